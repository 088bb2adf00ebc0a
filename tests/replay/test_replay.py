import math
from collections import Counter

import numpy as np
import pytest

from netcp_core import InputError
from replay_tools import open_recording
from replay_tools.replay import Faults, Replay, ReplaySettings, Shift
from tests.support.waveforms import START, flatten, miniseed, noise

A, B = "XX.AAA..HHZ", "XX.BBB..HHZ"
SAMPLES = noise(10_000)
NOW_NS = 1_800_000_000_300_000_000


class FakeClock:
    now = 0.0

    def time_ns(self):
        return NOW_NS + round(self.now * 1e9)

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


@pytest.fixture
def recording(tmp_path):
    (tmp_path / "a").write_bytes(miniseed(SAMPLES, A) + miniseed(SAMPLES, B))
    return open_recording(tmp_path / "a")


def play(recording, cost=0.0, **settings):
    """When each packet was sent, and the packets."""
    clock, sent = FakeClock(), []

    def send(packet):
        sent.append((clock.now, packet))
        clock.sleep(cost)

    Replay(recording, ReplaySettings(**settings), clock).run(send)
    return np.array([moment for moment, _ in sent]), [packet for _, packet in sent]


def test_a_packet_leaves_when_its_last_sample_is_due_however_slow_sending_is(recording):
    moments, _ = play(recording, cost=0.02, speed=4)
    np.testing.assert_allclose(moments, (np.arange(400) * 0.25 + 0.24) / 4)
    assert not play(recording, speed=math.inf)[0].any()


@pytest.mark.parametrize(
    ("start", "end"), [("10.1", "20"), ("2024-01-31T10:00:10.1", "2024-01-31T11:00:20+01:00")]
)
def test_start_and_end_choose_a_part(recording, start, end):
    moments, packets = play(recording, start=start, end=end)
    times, values = flatten(packets)[A]
    assert times[0] == (START + 10.1).ns and moments[-1] < 10
    np.testing.assert_array_equal(values, SAMPLES[1010:2000])


def test_a_loop_runs_on_in_time(recording):
    times, values = flatten(play(recording, passes=3, end="5")[1])[B]
    np.testing.assert_array_equal(values, np.tile(SAMPLES[:500], 3))
    np.testing.assert_array_equal(times, START.ns + np.arange(1500) * 10**7)


def test_restamped_samples_bear_the_time_at_which_they_are_sent(recording):
    moments, packets = play(recording, restamp=True)
    lasts = [(packet.end_ns - 10**7 - NOW_NS) / 1e9 for packet in packets]
    np.testing.assert_allclose(moments, lasts, atol=1e-6)


def test_a_long_silence_is_not_waited_out_but_a_slow_sensor_is(tmp_path):
    (tmp_path / "gap").write_bytes(miniseed(SAMPLES[:100]) + miniseed(SAMPLES[:100], at=86_400))
    (tmp_path / "slow").write_bytes(miniseed(SAMPLES[:3], rate=1 / 60))
    assert play(open_recording(tmp_path / "gap"))[0][-1] < 3
    np.testing.assert_allclose(play(open_recording(tmp_path / "slow"))[0], [0, 60, 120])


def copies(packets):
    return Counter((name, packet.start_ns) for packet in packets for name in packet.channels)


def test_loss_and_duplicates_come_at_their_rates_and_follow_the_seed(recording):
    first, again, other = (
        copies(play(recording, faults=Faults(loss=0.2, duplicates=0.5, seed=seed))[1])
        for seed in (1, 1, 2)
    )
    assert first == again != other
    assert len(first) / 800 == pytest.approx(0.8, abs=0.05)
    assert first.total() / len(first) == pytest.approx(1.5, abs=0.07)


def test_reordering_is_bounded_and_loses_nothing(recording):
    _, packets = play(recording, faults=Faults(reorder=0.3, reorder_seconds=2))
    assert copies(packets) == copies(recording.packets())
    starts = np.array([packet.start_ns for packet in packets])
    assert 1e9 < (np.maximum.accumulate(starts) - starts).max() <= 2e9


def test_a_delay_moves_the_sending_and_a_clock_offset_moves_the_stamps(recording):
    faults = Faults(
        delays=[Shift.parse("*AAA*=3", "")], clock_offsets=[Shift.parse("*BBB*=-1800", "")]
    )
    moments, packets = play(recording, faults=faults)
    for moment, packet in zip(moments, packets, strict=True):
        latency = moment - (packet.start_ns - START.ns) / 1e9 - 0.24
        assert latency == pytest.approx(3 if packet.channels == (A,) else 1800)
    assert moments[-1] == pytest.approx(102.99)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (lambda: {"start": "500"}, "runs from 2024-01-31T10:00:00"),
        (lambda: {"end": "noon"}, "--end takes"),
        (lambda: {"speed": 0}, "--speed"),
        (lambda: {"packet_seconds": 0}, "packet"),
        (lambda: {"faults": Faults(loss=5)}, "--loss"),
        (lambda: {"faults": Faults(delays=[Shift("CCC", 1)])}, "the channels are"),
    ],
)
def test_settings_that_make_no_sense_are_refused(recording, settings, message):
    with pytest.raises(InputError, match=message):
        play(recording, **settings())
