"""Sensors that report only on change, in bursts, or after a wait in the broker."""

import json

import numpy as np
import pytest

from netcp_stream.wire import Decoder, SensorSettings
from tests.support.readings import EPOCH, Outage, gather, nanoseconds, play

CHANGES = [0, 45, 50, 65, 75, 80, 85, 250, 255, 400]
REPORTS = [(second, {"value": second}) for second in CHANGES]


def in_force(times, changes=CHANGES):
    return [max(change for change in changes if change <= time) for time in times]


@pytest.mark.parametrize("stamped", [False, True])
@pytest.mark.parametrize("until", [None, 500])
def test_a_value_holds_until_the_next_reading_or_until_now(stamped, until):
    channel = play(REPORTS, stamped, until)["t"]
    assert channel.times == list(range(0, 495 if until else 405, 5))
    assert channel.values == in_force(channel.times)


def test_a_sensor_that_has_died_falls_silent_unless_it_is_known_to_report_on_change():
    assert play(REPORTS, until=3000)["t"].times[-1] == 995
    assert play(REPORTS, until=3000, on_change=("t",))["t"].times[-1] == 2990
    assert play(REPORTS, until=3000, periodic=("t",))["t"].times == CHANGES


def test_a_switch_is_a_channel_from_its_first_change():
    messages = [(0, b"OFF"), (0, b"ON", "other"), (3600, b"ON")]
    channels = play(messages, until=3700)
    assert channels.keys() == {"t"}
    assert channels["t"].times == list(range(0, 3700, 10))
    assert channels["t"].values == [0] * 360 + [1] * 10


def test_a_set_point_is_watched_in_the_end_and_soon_if_it_is_named():
    messages = [(0, b"20"), (900, b"24")]
    assert play(messages, until=3500) == {}
    assert play(messages, until=3700)["t"].values == [20] * 90 + [24] * 280
    assert play(messages, until=1000, on_change=("t",))["t"].values == [20] * 90 + [24] * 10


def test_a_switch_keeps_up_with_its_neighbours_backlog():
    messages = [(second, "flow", 1.5) for second in range(1000)]
    messages = sorted([*messages, (0, "pump", "OFF"), (700, "pump", "ON")])
    decoder, packets = Decoder(), []
    for second, topic, value in messages:
        payload = json.dumps({"ts": EPOCH + second, "value": value}).encode()
        packets += decoder.decode(payload, topic, arrival_ns=nanoseconds(5000 + second / 1000))
    pump = gather(packets)["pump"]
    assert pump.times == list(range(998))
    assert pump.values == [0] * 700 + [1] * 298


def test_a_neighbours_fast_clock_does_not_carry_a_held_value_ahead():
    fast = [(s, b'{"ts": %d, "a": 1}' % (EPOCH + s + 120), "fast") for s in range(500)]
    channel = play(sorted(REPORTS + fast, key=lambda message: message[0]), until=500)["t"]
    assert channel.values == in_force(channel.times)


def test_one_wild_stamp_does_not_blind_a_held_channel():
    wild = (410, b'{"ts": %d, "value": -1}' % (EPOCH + 10**7))
    later = [(second, {"value": second}) for second in (420, 430, 445, 480)]
    channel = play([*REPORTS, wild, *later], on_change=("t",))["t"]
    assert (channel.times[-8:], channel.values[-1]) == (list(range(445, 485, 5)), 480)


@pytest.mark.parametrize("stamped", [False, True])
@pytest.mark.parametrize("spread", [0, 0.2, 0.5])
def test_a_message_that_is_sent_three_times_is_one_reading(stamped, spread):
    messages = [(30 * k + spread * copy, {"value": k}) for k in range(60) for copy in range(3)]
    channel = play(messages, stamped)["t"]
    assert (channel.values, channel.rates) == (list(range(60)), {1 / 30})


def test_readings_at_any_times_come_out_evenly_and_soon():
    seconds = np.cumsum(np.random.default_rng(0).exponential(20, 300)).tolist()
    channel = play([(second, {"value": second}) for second in seconds], until=seconds[-1])["t"]
    settled = np.array(channel.times) > seconds[15]  # By then chance cannot pass for a rhythm.
    times, values = np.array(channel.times)[settled], np.array(channel.values)[settled]
    period = np.median(np.diff(times))
    assert period < 20
    np.testing.assert_allclose(np.diff(times), period, rtol=0.05)
    assert np.all(in_force(times - period, seconds) <= values)
    assert np.all(values <= times + 0.55 * period)


@pytest.mark.parametrize("chance", [0.1, 0.3, 0.5])
def test_a_polled_value_that_changes_by_chance_is_soon_held_without_gaps(chance):
    for changes in np.random.default_rng(0).random((20, 400)) < chance:
        seconds = np.flatnonzero(changes).tolist()
        channel = play((second, {"value": second}) for second in seconds)["t"]
        steps = np.diff([time for time in channel.times if time > seconds[20]])
        assert np.mean(steps > 1.5 * np.median(steps)) < 0.05


@pytest.mark.parametrize("period", [1.5, 2.5, 3.3, 10.2])
def test_a_period_that_whole_seconds_cannot_show_is_still_even(period):
    channel = play((int(k * period), {"value": k}) for k in range(300))["t"]
    assert channel.values == list(range(300))


def test_what_waited_in_the_broker_is_used_only_if_it_has_its_own_time():
    decoder, packets = Decoder(), []
    for k in range(500):
        for topic, payload in (("a", b"1"), ("b", b'{"value": 1, "ts": %d}' % (EPOCH + k))):
            packets += decoder.decode(payload, topic, arrival_ns=nanoseconds(500), delayed=True)
    assert {name: len(each.times) for name, each in gather(packets).items()} == {"b": 500}
    assert decoder.dropped == {"untimed_backlog": 500}


@pytest.mark.parametrize("stamped", [False, True])
def test_no_value_is_held_through_an_outage(stamped):
    channel = play([*REPORTS, (420, Outage(300)), (800, {"value": 800})], stamped, until=800)["t"]
    assert channel.times == [*range(0, 420, 5), *range(720, 805, 5)]


def test_a_flood_of_readings_with_no_time_shows_no_rate():
    flood = [(k / 10_000, b"%d" % k) for k in range(1000)]
    channel = play([*flood, *((60 * k, b"-1") for k in range(1, 10))])["t"]
    assert channel.rates == {1 / 60}


def test_a_restarted_decoder_keeps_grids_and_names():
    before, after = Decoder(), Decoder()
    play([*REPORTS, *((k, {"id": k % 2, "a": 1}, "shared") for k in range(4))], decoder=before)
    after.recall(json.loads(json.dumps(before.memory())))
    later = [(1000, {"value": 1}), *((1000 + k, {"id": 0, "a": 1}, "shared") for k in range(6))]
    channels = play(later, until=1020, decoder=after)
    assert channels.keys() == {"t", "shared/0/a"}
    assert channels["t"].times == [1000, 1005, 1010]


@pytest.mark.parametrize("periodic", [(), ("t",)])
def test_a_restarted_decoder_passes_on_a_slow_gauges_first_reading(periodic):
    before, after = Decoder(), Decoder(sensors=SensorSettings(periodic=periodic))
    play([(3600 * k, {"value": k}) for k in range(6)], decoder=before)
    after.recall(json.loads(json.dumps(before.memory())))
    channel = play([(6 * 3600, {"value": 9})], decoder=after)["t"]
    assert (channel.values, channel.rates) == ([9], {before.sampler.clocks()["t"].rate})
