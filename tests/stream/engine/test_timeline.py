"""One channel's timeline. Each sample's value is its own number, so its right time is known."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from netcp_stream.engine.history import KEPT_SAMPLES, KEPT_SPANS
from netcp_stream.engine.settings import Timing
from netcp_stream.engine.tally import FAULTS, Tally
from netcp_stream.engine.timeline import MAX_WAITING, Chunk, Seam, Timeline
from netcp_stream.presets import get_preset

TIMING = Timing.of(get_preset("seismic"))
PERIOD = 10_000_000
SECOND = 10**9
seeds = st.integers(0, 2**32)


@dataclass
class Network:
    time_ns: int | None = None
    pace_ns: int = 0

    def is_near(self, time_ns):
        return self.time_ns is not None and abs(time_ns - self.time_ns) < TIMING.window


def cut(first, end, error=0, rate=100.0):
    start = first * PERIOD + round(error)
    end_ns = start + round((end - first) * SECOND / rate)
    return Chunk(start, end_ns, rate, np.arange(first, end, dtype=float))


def even(count, first=0, length=25):
    return [cut(first + k * length, first + (k + 1) * length) for k in range(count)]


class Channel:
    def __init__(self, runs, flush=True):
        self.network, self.tally, self.out = Network(), Tally(), []
        self.timeline = Timeline("a", runs[0], TIMING, self.network, self.tally)
        self.send(runs)
        if flush:
            self.out += self.timeline.flush()

    def send(self, runs):
        for run in runs:
            self.out += self.timeline.accept(run)

    @property
    def values(self):
        return np.concatenate([run.samples for run in self.out]).tolist()

    @property
    def seams(self):
        return [run.seam for run in self.out if run.seam]

    @property
    def faults(self):
        return {name: self.tally.counts[name] for name in FAULTS if self.tally.counts[name]}

    @property
    def worst_error(self):
        return max(abs(run.start_ns - run.samples[0] * PERIOD) for run in self.out)


@given(seeds, st.floats(0, 0.3), st.floats(0, 0.5))
def test_loss_repeats_and_disorder_give_each_sample_sent_once_in_order(seed, loss, repeats):
    rng = np.random.default_rng(seed)
    cuts = np.cumsum([0, *rng.integers(15, 30, 80)]).tolist()
    runs = [cut(first, end) for first, end in pairwise(cuts)]
    kept = [runs[0], *(run for run in runs[1:] if rng.random() >= loss)]
    sent = kept[1:] + [run for run in kept if rng.random() < repeats]
    sent.sort(key=lambda run: run.start_ns + rng.uniform(0, 0.8 * SECOND))
    channel = Channel([kept[0], *sent])
    assert channel.values == sorted({value for run in kept for value in run.samples})
    assert channel.worst_error == 0
    holes = sum(before.end_ns != after.start_ns for before, after in pairwise(kept))
    assert channel.seams == [Seam.GAP] * holes
    assert channel.faults.get("duplicate", 0) == len(sent) + 1 - len(kept)


@given(seeds)
def test_overlaps_of_any_length_are_trimmed(seed):
    rng = np.random.default_rng(seed)
    ends = np.cumsum(rng.integers(20, 30, 60)).tolist()
    overlaps = rng.choice([0, 2, 3, 10, 60, 300], len(ends)).tolist()
    runs = [
        cut(max(0, a - back), b)
        for (a, b), back in zip(pairwise([0, *ends]), overlaps, strict=True)
    ]
    channel = Channel(runs)
    assert channel.values == list(range(ends[-1]))
    assert (channel.seams, channel.worst_error) == ([], 0)


@given(seeds, st.floats(0, 4), st.floats(-0.01, 0.01), st.floats(0, 0.02))
def test_jitter_drift_and_a_wavering_rate_leave_one_channel(seed, jitter, drift, waver):
    rng = np.random.default_rng(seed)
    errors = PERIOD * (rng.uniform(-jitter, jitter, 200) + drift * 25 * np.arange(200))
    rates = 100 * (1 + rng.uniform(-waver, waver, 200))
    runs = [cut(25 * k, 25 * k + 25, errors[k], rates[k]) for k in range(200)]
    channel = Channel(runs)
    assert channel.values == list(range(5000))
    assert (channel.seams, channel.faults) == ([], {})
    assert abs(channel.out[-1].start_ns - runs[-1].start_ns) < (2 * jitter + 3) * PERIOD


@given(
    st.lists(
        st.tuples(
            st.one_of(st.integers(-300, 300), st.integers(-(10**11), 10**11)),
            st.integers(1, 120),
            st.sampled_from([100.0, 100.0, 100.3, 50.0, 1.0]),
        ),
        min_size=1,
        max_size=80,
    )
)
def test_whatever_arrives_time_only_jumps_at_a_seam(steps):
    runs, first = [], 0
    for jump, length, rate in steps:
        runs.append(cut(first + jump, first + jump + length, rate=rate))
        first += length + (jump if abs(jump) < 300 else 0)
    channel = Channel(runs)
    assert len(channel.values) <= sum(len(run.samples) for run in runs)
    for before, after in pairwise(channel.out):
        if after.seam is Seam.NONE:
            assert abs(after.start_ns - before.end_ns) <= max(0.07 * SECOND, SECOND / after.rate)
        elif after.seam is Seam.GAP:
            assert after.start_ns >= before.end_ns


def test_an_exact_clock_shows_a_gap_of_one_sample_without_waiting():
    channel = Channel(even(20) + even(1, first=501), flush=False)
    assert channel.seams == [Seam.GAP]
    assert channel.worst_error == 0


def test_a_resend_with_jittered_stamps_is_still_a_repeat():
    errors = np.random.default_rng(0).uniform(-3, 3, 60) * PERIOD
    runs = [cut(25 * k, 25 * k + 25, error) for k, error in enumerate(errors)]
    channel = Channel(runs[:40] + runs[20:])
    assert channel.values == list(range(1500))
    assert channel.faults == {"duplicate": 20}


def test_a_resend_of_minutes_is_dropped_while_the_network_goes_on():
    runs = even(1300)
    channel = Channel(runs[:1200])
    for k, run in enumerate(runs[:1200]):
        channel.network.time_ns = 300 * SECOND + k * SECOND // 40  # ten times real time
        channel.send([run])
    channel.send(runs[1200:])
    assert channel.values == list(range(1300 * 25))


def test_a_clock_that_steps_back_minutes_is_followed_when_the_network_goes_on():
    channel = Channel(even(1200))
    for run in even(60, first=30_000):
        channel.network.time_ns = run.end_ns
        channel.send([cut(int(run.samples[0]), int(run.samples[-1]) + 1, -200 * SECOND)])
    assert channel.seams == [Seam.STEP_BACK]
    assert channel.values[-1] == 31_499


@pytest.mark.parametrize("length", [1, 25, 100])
def test_a_step_back_of_two_seconds_loses_nothing(length):
    later = [cut(t, t + length, -2 * SECOND) for t in range(2000, 3000, length)]
    channel = Channel(even(2000 // length, length=length) + later)
    assert channel.values == list(range(3000))
    assert channel.seams == [Seam.STEP_BACK]


def test_one_packet_from_the_far_future_is_dropped():
    runs = even(40)
    channel = Channel([*runs[:20], cut(0, 25, 7 * 10**18), *runs[20:]])
    assert channel.values == list(range(1000))
    assert (channel.seams, channel.faults) == ([], {"stray": 1})


def test_a_packet_after_the_horizon_is_counted_late():
    runs = even(40)
    channel = Channel([*runs[:10], *runs[11:], runs[10]])
    assert (channel.seams, channel.faults) == ([Seam.GAP], {"late": 1})


def test_a_hole_is_given_up_when_only_the_rest_of_the_network_goes_on():
    runs = even(12)
    channel = Channel([*runs[:10], runs[11]], flush=False)
    assert channel.timeline.expire() == []
    channel.network.pace_ns += 3 * SECOND
    assert [run.start_ns for run in channel.timeline.expire()] == [runs[11].start_ns]


def test_every_buffer_is_bounded():
    fast = [cut(k * 100, k * 100 + 1, rate=1e6) for k in range(3 * MAX_WAITING)]
    timeline = Channel(fast, flush=False).timeline
    assert len(timeline.ahead) <= MAX_WAITING
    assert len(timeline._history) <= KEPT_SAMPLES
    assert len(timeline._history.spans) <= KEPT_SPANS
