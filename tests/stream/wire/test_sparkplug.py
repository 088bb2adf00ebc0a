import json
import math
import sys

import numpy as np
import pytest

from netcp_stream.refusal import PacketError
from netcp_stream.wire import Decoder, SensorSettings
from tests.support.readings import nanoseconds, play
from tests.support.sparkplug import Node, Payload, Type, message, tahu

FLOW = "plant/edge/pump/flow"


def running(node, seconds):
    """Births at the first second, then a flow that equals the time."""
    first, *rest = seconds
    return node.births(first, {"flow": first}) + [node.data(s, {"flow": s}) for s in rest]


@pytest.fixture
def node():
    return Node({"flow": Type.Double, "on": Type.Boolean})


@pytest.mark.parametrize(
    ("kind", "sent", "read"),
    [
        *[(kind, -5, -5) for kind in (Type.Int8, Type.Int16, Type.Int32, Type.Int64)],
        (Type.UInt8, 200, 200),
        (Type.UInt32, 2**32 - 1, 2**32 - 1),
        (Type.UInt64, 2**63, 2**63),
        (Type.Float, 0.25, 0.25),
        (Type.Boolean, True, 1),
        (Type.String, "ON", 1),
        (Type.String, "auto", None),
        (Type.DateTime, 10**12, None),
    ],
)
def test_aliases_take_their_name_and_type_from_the_birth(kind, sent, read):
    node = Node({"flow": kind})
    channels = play([*node.births(0, {"flow": sent}), node.data(5, {"flow": sent})], rate=0.2)
    expected = {} if read is None else {FLOW: [read, read]}
    assert {name: each.values for name, each in channels.items()} == expected


def test_a_value_reported_by_exception_holds_on_its_neighbours_grid(node):
    messages = node.births(0, {"flow": 0, "on": False})
    messages += [
        node.data(s, {"flow": s} | ({"on": True} if s == 50 else {})) for s in range(1, 200)
    ]
    channels = play(messages, until=300)
    assert channels[FLOW].values == [*range(200), *[199] * 98]
    assert channels["plant/edge/pump/on"].values == [0] * 50 + [1] * 248


@pytest.mark.parametrize("dies", [False, True])
def test_a_first_change_does_not_wait_long_and_is_not_lost_with_its_node(node, dies):
    messages = node.births(0, {"flow": 0, "on": False})
    messages += [node.data(s, {"flow": s}) for s in range(1, 50)]
    messages.append(node.data(50, {"on": not dies, "flow": 50}))
    messages += [node.data(51, {"on": True}), node.death(51)] * dies
    values = play(messages, until=56)["plant/edge/pump/on"].values
    assert values[: 51 + dies] == [0] * (50 + dies) + [1]


@pytest.mark.parametrize("rate", [20, 128, 250])
def test_a_waveform_with_its_repeats_left_out_comes_back_whole(rate):
    node, counts = Node({"flow": Type.Int32}), np.random.default_rng(0).integers(-9, 9, 10 * rate)
    counts[-1] = 100
    messages = node.births(0, {"flow": int(counts[0])})
    for k in np.flatnonzero(np.diff(counts)) + 1:
        messages.append(node.data(k / rate, {"flow": int(counts[k])}))
    channel = play(messages)[FLOW]
    assert channel.values == counts.tolist()
    np.testing.assert_allclose(channel.times, np.arange(len(counts)) / rate, atol=0.4 / rate)


@pytest.mark.parametrize("death", [Node.death, Node.device_death])
def test_a_death_is_a_gap_until_the_next_birth(node, death):
    messages = [*running(node, range(20)), death(node, 20), *running(node, range(100, 120))]
    assert play(messages, until=120)[FLOW].times == [*range(20), *range(100, 120)]


def test_the_late_will_of_an_earlier_session_is_no_death(node):
    messages = [*running(node, range(20)), node.death(20, session=7), node.data(30, {"flow": 30})]
    assert play(messages, until=30)[FLOW].values == [*range(20), *[19] * 10, 30]


@pytest.mark.parametrize("live_first", [False, True])
def test_history_fills_the_gap_that_a_death_left(node, live_first):
    messages = [*running(node, range(20)), node.death(20)]
    messages += running(node, range(100, 102 if live_first else 101))
    for first in (20, 60):
        stored = node.payload(101)
        for second in reversed(range(first, first + 40)):
            node.add(stored, second, {"flow": second}, historical=True)
        messages.append(message(101, stored, "DDATA"))
    messages += [node.data(s, {"flow": s}) for s in range(102 if live_first else 101, 120)]
    channel = play(messages, until=120)[FLOW]
    assert channel.times == channel.values == list(range(120))


def test_a_null_and_a_value_of_bad_quality_are_missing(node):
    messages = running(node, range(6))
    null, stale = (node.add(node.payload(s), s, {"flow": s}) for s in (6, 7))
    null.metrics[0].is_null = True
    stale.metrics[0].properties.keys.append("Quality")
    stale.metrics[0].properties.values.add(type=3, int_value=500)
    messages += [message(6, null, "DDATA"), message(7, stale, "DDATA"), node.data(8, {"flow": 8})]
    np.testing.assert_equal(play(messages)[FLOW].values[5:], [5, math.nan, math.nan, 8])


def test_the_members_of_a_template_instance_are_channels_and_its_definition_is_not():
    birth = Payload()
    for name, definition in (("Motor", None), ("M1", "Motor")):
        template = tahu.initTemplateMetric(birth, name, None, definition)
        tahu.addMetric(template, "amps", None, Type.Float, 2.0, 10**12)
    assert play([message(0, birth, "NBIRTH")], until=5, rate=1).keys() == {"plant/edge/M1/amps"}


@pytest.mark.parametrize("allowed", [False, True])
def test_a_missed_birth_is_refused_and_asked_for_only_if_that_is_allowed(node, allowed):
    decoder = Decoder(sensors=SensorSettings(request_rebirth=allowed))
    asked = []
    for second in range(40):
        with pytest.raises(PacketError) as refusal:
            play([node.data(second, {"flow": 1})], decoder=decoder)
        assert refusal.value.reason == "no_birth"
        asked += decoder.take_requests()
    assert len(asked) == 2 * allowed
    for topic, payload in asked:
        (metric,) = Payload.FromString(payload).metrics
        assert topic == "spBv1.0/plant/NCMD/edge"
        assert (metric.name, metric.boolean_value) == ("Node Control/Rebirth", True)


def test_aliases_outlive_a_restart_and_a_lost_message_is_counted(node):
    before, after = Decoder(), Decoder()
    play(running(node, range(3)), decoder=before)
    after.recall(json.loads(json.dumps(before.memory())))
    later = [node.data(second, {"flow": second}) for second in range(10, 300)]
    del later[100]
    assert play(later, decoder=after)[FLOW].times == [*range(10, 110), *range(111, 300)]
    assert after.dropped == {"sequence_break": 1}


def test_commands_and_host_states_are_not_data(node):
    _, payload, _ = node.births(0, {"flow": 1})[1]
    others = [(0, payload, "spBv1.0/plant/DCMD/edge/pump"), (0, b"ONLINE", "spBv1.0/STATE/scada")]
    assert play(others, until=10, rate=1) == {}


def nested(depth):
    payload = container = Payload()
    for _ in range(depth):
        container = tahu.initTemplateMetric(container, "a", None, "A")
    tahu.addMetric(container, "b", None, Type.Float, 1.0)
    return payload.SerializeToString()


@pytest.mark.parametrize(
    ("payload", "topic", "reason"),
    [
        (b"\x12\xff", "NDATA/edge", "malformed"),
        (b"", "DDATA/edge", "malformed"),
        (Payload(timestamp=10**18, metrics=[{}]).SerializeToString(), "NDATA/edge", "bad_time"),
        (b"\x12\x00" * 50_001, "NDATA/edge", "too_many_channels"),
        (nested(8), "NDATA/edge", "too_deep"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_payload_is_refused_with_its_reason(payload, topic, reason):
    with pytest.raises(PacketError) as refusal:
        Decoder().decode(payload, f"spBv1.0/plant/{topic}", arrival_ns=nanoseconds(0))
    assert refusal.value.reason == reason


def test_without_the_extra_the_refusal_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "google.protobuf.message", None)
    with pytest.raises(PacketError, match=r"pip install 'netcp\[sparkplug\]'"):
        Decoder().decode(b"", "spBv1.0/plant/NDATA/edge")
