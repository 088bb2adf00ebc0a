"""A Sparkplug host's duties when messages are lost, swapped, stored or wrongly dated.

Rules are named as in the Sparkplug 3.0 specification, chapters 5 and 6.
"""

import gzip
import json
import math
import zlib

import numpy as np
import pytest

from netcp_stream.refusal import PacketError
from netcp_stream.wire import Decoder, Limits, SensorSettings
from tests.support.readings import EPOCH, Outage, gather, nanoseconds, play
from tests.support.sparkplug import Node, Payload, Type, message, tahu

FLOW, ON = "plant/edge/pump/flow", "plant/edge/pump/on"


@pytest.fixture
def node():
    return Node({"flow": Type.Double, "on": Type.Boolean})


def flows(node, seconds):
    return [node.data(second, {"flow": second}) for second in seconds]


def started(node, seconds=20):
    return node.births(0, {"flow": 0, "on": True}) + flows(node, range(1, seconds))


def asking(**settings):
    return Decoder(sensors=SensorSettings(request_rebirth=True, **settings))


def restarted(before, **settings):
    after = asking(**settings)
    after.recall(json.loads(json.dumps(before.memory())))
    return after


@pytest.mark.parametrize("missed", [0, 100, 256, 300])
def test_an_outage_is_a_gap_and_a_metric_is_stale_until_its_next_reading(node, missed):
    """Metrics are STALE when the host loses its connection to the server."""
    messages = [*started(node), (20, Outage(300))]
    flows(node, range(missed))
    messages += flows(node, range(330, 340))
    messages += [node.data(340, {"on": False}), *flows(node, range(341, 350))]
    channels = play(messages, until=350, rate=1)
    assert channels[FLOW].times == [*range(20), *range(330, 350)]
    assert channels[ON].times == [*range(19), *range(340, 348)]


def test_a_backlog_with_no_number_missing_leaves_no_gap(node):
    decoder = Decoder(sensors=SensorSettings(rate=1))
    before = play(started(node), until=20, decoder=decoder)
    decoder.interrupt()
    packets = []
    for _, payload, topic in flows(node, range(20, 300, 7)):
        packets += decoder.decode(payload, topic, arrival_ns=nanoseconds(300), delayed=True)
    packets += decoder.poll(nanoseconds(301))
    after = play(flows(node, [302]), decoder=decoder)
    assert before[ON].times + gather(packets)[ON].times + after[ON].times == list(range(301))


@pytest.mark.parametrize("lost", [1, 70, 200, 253])
def test_lost_messages_are_one_break_after_which_metrics_are_stale(node, lost):
    decoder, messages = asking(rate=1), started(node)
    flows(node, range(lost))
    channels = play(messages + flows(node, range(21, 60)), until=60, decoder=decoder)
    assert channels[FLOW].times == [*range(20), *range(21, 60)]
    assert channels[ON].times[-1] < 20
    assert decoder.dropped == {"sequence_break": 1}
    assert len(decoder.take_requests()) == 1


def test_a_switch_that_was_stale_still_shows_its_first_change(node):
    messages = started(node, 100)
    del messages[50]
    switch = play([*messages, node.data(100, {"on": False})], until=110)[ON]
    assert switch.times == [*range(48), *range(100, 108)]
    assert switch.values == [1] * 48 + [0] * 8


@pytest.mark.parametrize("first", [0, 1, 10, 255])
def test_swapped_messages_are_put_in_order(node, first):
    """operational-behavior-host-reordering-start and -success. The first two are births."""
    decoder, messages = asking(rate=1), started(node, 300)
    (early, *one), (late, *other) = messages[first : first + 2]
    messages[first : first + 2] = [(late, *other), (max(early, late) + 0.5, *one)]
    channels = play(messages, until=300, decoder=decoder)
    assert channels[FLOW].values == list(range(300))
    assert channels[ON].times == list(range(298))
    assert not decoder.dropped
    assert not decoder.take_requests()


def test_a_message_that_comes_twice_or_too_late_is_no_further_break(node):
    decoder, messages = Decoder(), started(node, 60)
    late = messages.pop(20)
    messages[30:30] = [(30, *late[1:]), (30, *messages[25][1:])]
    assert play(messages, decoder=decoder)[FLOW].values == [*range(19), *range(20, 60)]
    assert decoder.dropped == {"sequence_break": 1, "old_reading": 2}


def test_a_node_that_does_not_count_is_read_as_it_comes(node):
    messages = started(node, 1)
    for second in range(1, 30):
        node.seq = 0
        messages += flows(node, [second])
    assert play(messages, until=30, rate=1)[ON].times == list(range(28))


@pytest.mark.parametrize("swapped", [False, True])
def test_after_a_restart_data_waits_for_the_births_that_are_asked_for(swapped):
    node, before = Node({"a": Type.Double, "b": Type.Double}), Decoder()
    play(node.births(0, {"a": 1, "b": 2}), decoder=before)
    if swapped:
        node.aliases = {"a": 1, "b": 0}
    after = restarted(before, rate=1)
    assert not after.poll(nanoseconds(99))
    assert [topic for topic, _ in after.take_requests()] == ["spBv1.0/plant/NCMD/edge"]
    messages = [node.data(100, {"a": 1, "b": 2}), *node.births(101, {"a": 1, "b": 2})]
    channels = play(messages, until=110, decoder=after)
    assert {name[-1]: set(each.values) for name, each in channels.items()} == {"a": {1}, "b": {2}}
    assert channels["plant/edge/pump/a"].times[0] == 100 + swapped
    assert not after.take_requests()


def test_a_rebirth_among_the_first_readings_does_not_spoil_the_rate(node):
    messages = [*started(node, 3), *node.births(3, {"flow": 3}), *flows(node, range(4, 30))]
    assert play(messages, until=30)[FLOW].values == list(range(30))


def test_a_node_that_does_not_answer_is_read_under_the_names_that_it_had(node):
    play(started(node), decoder=(before := Decoder()))
    after = restarted(before)
    channel = play(flows(node, range(100, 140)), until=140, decoder=after)[FLOW]
    assert channel.values == list(range(100, 140))


@pytest.mark.parametrize(
    ("field", "read"), [(2**8 - 5, math.nan), (2**16 - 5, math.nan), (2**32 - 5, -5), (300, 300)]
)
def test_with_no_birth_a_number_whose_sign_is_in_doubt_is_missing(field, read):
    """payloads-metric-datatype-not-req: data need not repeat the type."""
    decoder, data = asking(rate=1), Payload(metrics=[{"name": "flow", "int_value": field}])
    np.testing.assert_equal(play([message(0, data, "DDATA")], decoder=decoder)[FLOW].values, [read])
    assert decoder.dropped["unknown_type"] == math.isnan(read)
    assert len(decoder.take_requests()) == 1


def test_a_births_values_are_the_present_ones_whenever_they_last_changed(node):
    messages = started(node)
    birth = Payload.FromString(messages[1][1])
    birth.metrics[0].timestamp -= 40_000
    birth.metrics[1].timestamp -= 86_400_000
    messages[1] = message(0, birth, "DBIRTH")
    channels = play(messages, until=20, rate=1)
    assert (channels[FLOW].times, channels[ON].times) == (list(range(20)), list(range(18)))


def with_a_plc(node, lead, seconds, first=1):
    """Beside the pump, whose flow changes each 10 s, a PLC whose stamps are `lead` s ahead."""

    def from_plc(second, kind):
        payload, stamp = node.payload(second), 1000 * (EPOCH + second + lead)
        tahu.addMetric(payload, "amps", None, Type.Double, second, stamp)
        return second, payload.SerializeToString(), f"spBv1.0/plant/{kind}/edge/plc"

    messages = [*node.births(0, {"flow": 0}), from_plc(0, "DBIRTH")]
    for second in range(1, seconds):
        messages += flows(node, [second] * (second % 10 == 0))
        messages += [from_plc(second, "DDATA")] if second >= first else []
    return messages


@pytest.mark.parametrize("first", [1, 10])
@pytest.mark.parametrize("lead", [120, -120])
def test_each_device_keeps_its_own_clock(node, lead, first):
    channels = play(with_a_plc(node, lead, 206, first), until=206, rate=1)
    assert channels[FLOW].values == [10 * (second // 10) for second in range(204)]
    times = channels["plant/edge/plc/amps"].times
    assert times[-206:] == list(range(lead, 206 + lead))


def test_a_fast_device_does_not_carry_the_others_ahead_in_a_backlog(node):
    sent = [(second / 1000, *rest) for second, *rest in with_a_plc(node, 120, 206)]
    flow = play(sent, until=5, rate=1)[FLOW]
    assert flow.values[:204] == [10 * (second // 10) for second in range(204)]


def stored(node, second, seconds, live=()):
    payload = node.payload(second)
    for each in seconds:
        node.add(payload, each, {"flow": each}, historical=True)
    return message(second, node.add(payload, second, dict(live)), "DDATA")


@pytest.mark.parametrize("every", [2, 5, 30])
@pytest.mark.parametrize("last_is_live", [False, True])
def test_batches_marked_historical_are_read_whole_beside_live_metrics(node, every, last_is_live):
    messages = started(node, 1)
    for second in range(1, 301):
        messages.append(node.data(second, {"on": second % 2}))
        if second % every == 0:
            seconds = range(second - every + 1, second + 1 - last_is_live)
            messages.append(stored(node, second, seconds, {"flow": second} if last_is_live else ()))
    channel = play(messages, until=301)[FLOW]
    assert channel.times == channel.values == list(range(301))


@pytest.mark.parametrize("firsts", [(20, 40, 60, 80), (80, 60, 40, 20)])
def test_history_may_trickle_in_among_live_data(node, firsts):
    pause = 10 if firsts[0] == 20 else 1
    batches = {101 + k * pause: range(first, first + 20) for k, first in enumerate(firsts)}
    messages = [*started(node), node.death(20), *node.births(100, {"flow": 100})]
    for second in range(101, 150):
        messages += flows(node, [second])
        messages += [stored(node, second, batches[second])] if second in batches else []
    channel = play(messages, until=150)[FLOW]
    assert channel.times == channel.values == list(range(150))


def compressed(body, algorithm="DEFLATE"):
    """As Eclipse Tahu's clients wrap a payload."""
    payload = Payload(uuid="SPBV1.0_COMPRESSED", body=body)
    tahu.addMetric(payload, "algorithm", None, Type.String, algorithm)
    return payload.SerializeToString()


@pytest.mark.parametrize(("name", "pack"), [("GZIP", gzip.compress), ("DEFLATE", zlib.compress)])
def test_compressed_payloads_are_read(node, name, pack):
    messages = [(at, compressed(pack(body), name), topic) for at, body, topic in started(node)]
    assert play(messages)[FLOW].values == list(range(20))


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        (zlib.compress(bytes(10**6)), "too_large"),
        (zlib.compress(b"flow" * 9)[:-5], "malformed"),
        (zlib.compress(compressed(zlib.compress(b""))), "unknown_format"),
    ],
    ids=["bomb", "cut short", "twice"],
)
def test_a_compressed_payload_that_cannot_be_read_is_refused(body, reason):
    with pytest.raises(PacketError) as refusal:
        Decoder(Limits(max_packet_bytes=10**5)).decode(compressed(body), "spBv1.0/plant/NDATA/edge")
    assert refusal.value.reason == reason
