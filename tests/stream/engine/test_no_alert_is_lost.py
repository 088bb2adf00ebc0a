"""No graph, late source or wrong clock costs an alert."""

import threading
import tracemalloc
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from netcp_stream import Clock, Engine, EngineSettings, Onset, Packet, get_preset
from netcp_stream.detectors import guard
from netcp_stream.engine.pick_recorder import Coverage
from netcp_stream.message import format_time
from netcp_stream.refresh.onset_archive import row_of
from replay_tools import FitSettings, OnsetTable, fit_recordings
from replay_tools.fitting import refit_recordings
from tests.support.onsets import START_NS, seconds
from tests.support.streams import SECOND, noise, packets, run

NAMES = [f"S{k}" for k in range(8)]
MINUTE, HOUR, DAY = 60, 3600, 86_400
MONTH, YEAR = 30 * DAY, 365 * DAY
PRESETS = {name: get_preset(name, [1.0]) for name in ("seismic", "eeg", "process")}
LAGS = {"seismic": 1.0, "eeg": 2.0, "process": 8.0}


def ns(time):
    return START_NS + round(time * SECOND)


def cascades(starts, lag=1.0, probability=0.95, seed=0):
    random = np.random.default_rng(seed)
    return [
        Onset(name, ns(start + lag * (k + random.normal(0, 0.02))), probability)
        for start in starts
        for k, name in enumerate(NAMES)
    ]


@cache
def fitted(every, preset="seismic"):
    history = cascades([every * k for k in range(-20, 0)], LAGS[preset])
    chosen = FitSettings(PRESETS[preset], sweeps=150, chains=1)
    return fit_recordings([OnsetTable.of(history)], chosen).graph


def arriving(onsets, late=None, fast=None, clocks=0.5, end=60):
    """In the order of arrival. `late` and `fast` are seconds by name, with "" for the clock."""
    late, fast = late or {}, fast or {}
    first, last = (each(it.time_ns - START_NS for it in onsets) / SECOND for each in (min, max))
    ticking = np.arange(first - 5 * clocks, last + end, clocks) if clocks else ()
    stream = [(ns(at), Clock(ns(at + fast.get("", 0)))) for at in ticking]
    for it in onsets:
        stamped = replace(it, time_ns=it.time_ns + round(fast.get(it.channel, 0) * SECOND))
        stream.append((it.time_ns + round((0.25 + late.get(it.channel, 0)) * SECOND), stamped))
    return in_order(stream)


def changes(outcome):
    return [(it["channel"], seconds(it["time"])) for it in outcome.standing("change")]


def events_at(outcome, starts, length=8):
    """For each cascade, the stations of the largest event that began during it."""
    events = [(seconds(it["time"]), it["stations"]) for it in outcome.standing("event")]
    return [max((n for at, n in events if -1 < at - t < length), default=0) for t in starts]


@pytest.mark.parametrize("every", [MINUTE, HOUR, DAY, 7 * DAY, MONTH])
def test_a_quiet_history_is_learned_and_its_graph_loses_nothing(every):
    graph, starts = fitted(every), [every * k for k in range(5)]
    assert graph.likely_edges() == {(f"S{k}", f"S{k + 1}") for k in range(7)}
    worth = graph.verdict.worth
    assert (worth.onsets, worth.lost) == (40, 0) and worth.unwarned <= 10
    assert f"Of their 40 onsets, {worth.unwarned} came unwarned." in graph.verdict.summary
    outcome = run(OnsetTable.of(cascades(starts, seed=1)).packets(), graph)
    assert len(changes(outcome)) == 40
    assert events_at(outcome, starts) == [8] * 5
    assert outcome.engine.warning_outcomes["confirmed"] >= 30


def test_a_leader_whose_followers_stay_silent_is_still_a_change():
    outcome = run(arriving([Onset("S3", ns(0), 0.6)]), fitted(MONTH))
    assert [(it["probability"], it["revision"]) for it in outcome.alerts("change")] == [(0.6, 0)]
    published = (it.body["channels"] for it in outcome.messages if it.levels == ("probabilities",))
    masses = [float(it["S3"]["ticks"].sum()) for it in published if "S3" in it]
    assert max(masses) == pytest.approx(0.6, abs=0.01) == masses[np.nonzero(masses)[0][-1]]


@pytest.mark.parametrize("late", [NAMES, NAMES[1::2]], ids=["all", "half"])
def test_a_source_that_is_always_late_is_not_taken_for_silent(late):
    starts = [MINUTE * k for k in range(5)]
    outcome = run(arriving(cascades(starts), dict.fromkeys(late, 10)), fitted(MINUTE))
    assert len(changes(outcome)) == 40
    assert events_at(outcome, starts)[1:] == [8] * 4
    ends = [it for it in outcome.standing("warning") if seconds(it["time"]) > MINUTE]
    assert not [it for it in ends if it["outcome"] in ("expired", "unobserved")]
    assert outcome.health() == []


@pytest.mark.parametrize("late", [12, 19])
def test_a_late_onset_does_not_retract_the_one_before_it(late):
    outcome = run(arriving([Onset("S0", ns(at), 0.95) for at in (0, 9)], {"S0": late}), None)
    assert changes(outcome) == [("S0", 0), ("S0", 9)]


def test_old_onsets_are_changes_unless_they_have_been_sent_before():
    first, between = ([Onset("S0", ns(MINUTE * k + at)) for k in range(100)] for at in (0, 30))
    outcome = run([*first, *between, Onset("S0", ns(YEAR)), *first], None)
    assert (len(outcome.alerts("change")), outcome.stats["old"]) == (201, 100)


@pytest.mark.parametrize("age", [0, 100])
def test_a_weak_pick_does_not_erase_a_sure_one_of_another_phase(age):
    picks = [Onset("S0", ns(0), 0.1, "P"), Onset("S0", ns(0.5), 0.99, "S")]
    [change] = run([Clock(ns(age)), *picks], None).standing("change")
    assert (change["phase"], seconds(change["time"])) == ("S", 0.5)


@pytest.mark.parametrize("clocks", [0.5, 0])
@pytest.mark.parametrize("fast", [30, 9 * MINUTE, YEAR])
@pytest.mark.parametrize("wrong", ["S0", "S3", ""])
def test_one_fast_clock_is_named_and_stops_nothing(wrong, fast, clocks):
    starts = [MINUTE * k for k in range(6)]
    stream = arriving(cascades(starts), fast={wrong: fast}, clocks=clocks)
    outcome = run(stream, fitted(MINUTE))
    assert len(changes(outcome)) == 48
    assert min(events_at(outcome, starts)[1:]) >= 7
    assert outcome.engine.warning_outcomes["confirmed"] >= 25
    named = [(it["channel"], it["condition"]) for it in outcome.alerts("health")]
    assert named == ([(wrong or "clock", "wrong_clock")] if wrong or clocks else [])


def test_a_clock_that_is_put_right_recovers():
    first, then = ([MINUTE * k for k in range(*span)] for span in ((4,), (4, 8)))
    stream = arriving(cascades(first), fast={"S3": 30}, end=50) + arriving(cascades(then))
    outcome = run(stream, fitted(MINUTE))
    assert outcome.health("S3") == [("wrong_clock", "open"), ("wrong_clock", "recovered")]
    assert events_at(outcome, then) == [8] * 4


def test_the_fault_of_a_clock_sender_ends_once_it_is_gone():
    stream = arriving(cascades([0, MINUTE, 2 * MINUTE]), fast={"": 540}, clocks=1)
    outcome = run(stream + cascades([HOUR * k for k in range(1, 60)]), None)
    assert outcome.health("clock") == [("wrong_clock", "open"), ("wrong_clock", "recovered")]


def test_the_fault_of_a_channel_of_onsets_ends_once_it_sends_samples():
    stream = arriving(cascades([-3 * MINUTE, -2 * MINUTE, -MINUTE]), fast={"S3": 540}, end=50)
    outcome = run([*stream, *packets(noise(5, 1), ["S3"])], None)
    assert outcome.health("S3") == [("wrong_clock", "open"), ("wrong_clock", "recovered")]


def poisoned(clocks):
    before, after = (cascades([MINUTE * k for k in range(*span)]) for span in ((3,), (3, 12)))
    poison = [Onset("S2", ns(YEAR)), Clock(ns(YEAR + 1)), Onset("S5", ns(YEAR + 2))][: 2 + clocks]
    return arriving(before, clocks=clocks, end=40) + poison, arriving(after, clocks=clocks)


@pytest.mark.parametrize("clocks", [1, 0])
def test_stamps_a_year_ahead_stop_nothing_even_across_a_restart(clocks):
    (before, after), graph = poisoned(clocks), fitted(MINUTE)
    engine, resumed = (Engine(EngineSettings(), graph) for _ in range(2))
    engine.feed_many((item, None) for item in before)
    resumed.restore(*engine.snapshot())
    outcome = replace(run([]), messages=resumed.feed_many((item, None) for item in after))
    outcome.messages += resumed.flush()
    assert len(changes(outcome)) == 72
    assert min(events_at(outcome, [MINUTE * k for k in range(3, 12)])) >= 7
    assert resumed.network_time_ns < ns(HOUR)


def recorded(stream, **given):
    engine, picks, coverage = Engine(EngineSettings("seismic", record_picks=True, **given)), [], []
    for item in stream:
        engine.feed(item)
        taken = engine.take_picks()
        picks, coverage = [*picks, *taken.picks], [*coverage, *taken.coverage]
    return engine, picks, coverage


@pytest.mark.parametrize("poison", [[Clock(ns(YEAR))], [Clock(ns(YEAR)), Onset("S2", ns(YEAR))]])
def test_a_leap_that_is_undone_was_not_watched(poison):
    before, after = (arriving(cascades([start]), clocks=2, end=50) for start in (0, MINUTE))
    coverage = recorded([*before, *poison, *after])[2]
    assert max(span.end_ns for span in coverage) == pytest.approx(ns(2 * MINUTE), abs=10 * SECOND)


def test_a_minority_of_clocks_a_year_ahead_adds_no_watched_time():
    before, after = cascades([0, MINUTE]), cascades([MINUTE * k for k in (2, 3, 4)])
    fast = dict.fromkeys(NAMES[:3], YEAR)
    coverage = recorded(arriving(before, clocks=0) + arriving(after, fast=fast, clocks=0))[2]
    assert ns(4 * MINUTE) < max(span.end_ns for span in coverage) < ns(5 * MINUTE)


def test_a_quiet_month_was_watched():
    coverage = recorded(OnsetTable.of(cascades([0, MONTH])).packets())[2]
    watched = sum(span.end_ns - span.start_ns for span in coverage if span.channel == "S4")
    assert watched == pytest.approx(MONTH * SECOND, rel=1e-4)


def test_onsets_in_the_future_do_not_stop_later_refits():
    def table(count):
        future = [Onset("S1", ns(YEAR)), Onset("S2", ns(YEAR + 1))]
        onsets = cascades([MINUTE * k for k in range(count)]) + future
        watches = [Coverage(name, ns(0), ns(MINUTE * count)) for name in NAMES]
        return replace(OnsetTable.of(onsets), watches=watches)

    chosen = FitSettings(sweeps=100, chains=1)
    graph = fit_recordings([table(12)], chosen).graph
    # An earlier version's verdict says that its graph has seen the future.
    verdict = graph.verdict.model_copy(update={"until": format_time(ns(YEAR + 1))})
    rival = replace(chosen, warm_start=replace(graph, verdict=verdict))
    assert refit_recordings([table(24)], rival)[0].outcome == "success"
    assert refit_recordings([table(12)], rival)[0].outcome == "too_few"


def test_a_retired_channel_of_samples_keeps_the_span_that_it_was_watched():
    stream = [
        it for it in packets(noise(90, 3)) if ".S0." not in it.channels[0] or it.start_ns < ns(30)
    ]
    engine = Engine(EngineSettings("seismic", record_picks=True, retire_after=20))
    engine.feed_many((item, None) for item in stream)
    assert len(engine.channels()) == 2
    lengths = [(it.end_ns - it.start_ns) / SECOND for it in engine.take_picks().coverage]
    assert sorted(lengths) == pytest.approx([30, 90, 90], abs=0.1)


def test_channels_of_onsets_are_retired_and_were_watching_if_they_come_back():
    busy = [Onset("busy", ns(HOUR * k)) for k in range(1, 60)]
    stream = [*cascades([0]), *busy]
    assert [it.name for it in recorded(stream)[0].channels()] == ["busy"]
    assert len(run(stream, fitted(MINUTE)).engine.channels()) == 9  # The graph's stay.
    _, picks, coverage = recorded([*stream, *cascades([60 * HOUR])])
    table = OnsetTable.from_stored(map(row_of, picks), coverage)
    assert sum(end - start for start, end in table.spans_of("S0")) > 59.9 * HOUR * SECOND


def test_a_new_channel_of_onsets_takes_the_place_of_the_longest_silent():
    outcome = run([Onset(f"tag {k}", ns(MINUTE * k)) for k in range(30)], None, max_channels=4)
    assert (len(changes(outcome)), outcome.stats["channel_limit"]) == (30, 0)


def test_a_hop_sweeps_only_so_many_quiet_channels_and_publishes_all_in_turn():
    engine = run(
        [Onset(f"tag {k}", ns(0), 0.01) for k in range(1000)] + [Clock(ns(100))], None
    ).engine
    before = engine.stats["sweeps"]
    messages = engine.feed_many((Clock(ns(101 + k)), None) for k in range(4))
    assert engine.stats["sweeps"] - before <= 4 * 2 * 256
    assert len({name for it in messages for name in it.body["channels"]}) == 1000


def test_a_packet_that_spans_many_hops_takes_bounded_memory():
    names, engine = tuple(f"c{k}" for k in range(400)), Engine(EngineSettings("seismic"))
    samples = np.random.default_rng(0).integers(-99, 99, (400, 300)).astype(np.int16)
    engine.feed(Packet(names, ns(0), 0.1, samples[:, :2]))
    tracemalloc.start()
    messages = engine.feed(Packet(names, ns(20), 0.1, samples))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 80e6 and engine.stats["probabilities_shed"] > 200
    assert seconds(messages[-1].body["channels"]["c0"]["start"]) > 2980


def test_a_plug_in_that_blocks_on_many_channels_is_waited_for_about_once(monkeypatch):
    class Blocks:
        history, patience = 1.0, 5.0

        def pick(self, recent):
            entered.release()
            released.wait()
            return []

    def wait(futures, limit):
        waits.append(limit)
        assert entered.acquire(timeout=60)
        return real(futures, 0)

    entered = threading.Semaphore(0)
    released, waits, real = threading.Event(), [], guard.wait
    monkeypatch.setattr(guard, "wait", wait)
    monkeypatch.setattr(guard, "time", SimpleNamespace(monotonic=lambda: sum(waits)))
    names = [f"c{k}" for k in range(30)]
    outcome = run(packets(noise(2, 30), names), None, detector=Blocks)
    released.set()
    assert outcome.stats["detector_stall"] == 30
    assert waits[0] == 5 and sum(waits) < 15


def samples_of(preset, starts, length, late, fast):
    """Packets with their times of arrival. Each cascade is a burst, a rhythm or a step."""
    rate, seconds_each = (1.0, 4) if preset == "process" else (100.0, 1)
    at, random = np.arange(round(length * rate)) / rate, np.random.default_rng(0)
    stream = []
    for k, name in enumerate(NAMES):
        values = random.normal(size=len(at))
        for n, start in enumerate(starts):
            since = at - start - LAGS[preset] * k
            size = (1.0, 0.45, 0.3)[(n + k) % 3]  # Some are barely changes.
            if preset == "process":
                values += 12 * size * (since >= 0)
            elif preset == "eeg":
                values += 5 * size * np.sin(2 * np.pi * 7 * since) * ((since >= 0) & (since < 15))
            else:
                values += (
                    14 * size * random.normal(size=len(at)) * (since >= 0) / np.exp(since.clip(0))
                )
        for first in range(0, len(at), count := round(seconds_each * rate)):
            start_ns = ns(at[first] + fast.get(name, 0))
            packet = Packet((name,), start_ns, rate, values[None, first : first + count])
            stream.append((at[first] + late.get(name, 0), packet))
    return stream


def in_order(stream):
    return [item for _, item in sorted(stream, key=lambda pair: pair[0])]


@pytest.mark.parametrize("fast", [-30, 9 * MINUTE])
def test_onsets_outvote_most_channels_of_samples_for_good(fast):
    starts, sampled = [30, 90, 150], NAMES[:3]
    stream = samples_of("seismic", starts, 170, {}, dict.fromkeys(sampled[:2], fast))
    stream = [(at + 1, it) for at, it in stream if it.channels[0] in sampled]
    stream += [(seconds(format_time(it.time_ns)), it) for it in cascades(starts)]
    stream = [(at, it) for at, it in stream if getattr(it, "channel", "") not in sampled]
    outcome = run(in_order(stream + [(at, Clock(ns(at))) for at in range(170)]), None)
    assert min(events_at(outcome, starts)[1:]) >= 5
    assert outcome.stats["clock_step"] <= 1


@pytest.mark.parametrize("sends", ["onsets", "samples"])
@pytest.mark.parametrize("preset", PRESETS)
@settings(max_examples=5)
@given(data=st.data())
def test_a_graph_only_adds_and_events_come_back_by_the_second_cascade(preset, sends, data):
    window, lag = PRESETS[preset].window, LAGS[preset]
    every = data.draw(st.sampled_from([3 * window, DAY, MONTH]), label="history")
    share = st.floats(0, 0.5).map(lambda it: it * window)
    late = data.draw(st.dictionaries(st.sampled_from(NAMES), share), label="late")
    errors = st.sampled_from([1.5 * window, 27 * window, YEAR, -27 * window, -YEAR])
    clocks = (
        data.draw(st.sampled_from([0, window / 20]), label="clocks") if sends == "onsets" else 0
    )
    sources = st.sampled_from([*NAMES, *[""] * bool(clocks)])
    fast = data.draw(st.dictionaries(sources, errors, max_size=3), label="fast")
    starts = [window * (1 + 2.5 * k) for k in range(3)]
    if sends == "onsets":
        chances = st.lists(st.floats(0.5, 1), min_size=24, max_size=24)
        pairs = zip(cascades(starts, lag), data.draw(chances, label="probabilities"), strict=True)
        weak = [Onset(name, ns(starts[0] + 1.4 * window), 0.1) for name in NAMES[::3]]
        onsets = [replace(it, probability=chance) for it, chance in pairs] + weak
        stream = arriving(onsets, late, fast, clocks, end=window)
    else:
        stream = in_order(samples_of(preset, starts, starts[-1] + window, late, fast))
    given = {"preset": PRESETS[preset], "probabilities": False}
    alone, helped = (run(stream, graph, **given) for graph in (None, fitted(every, preset)))
    assert len(changes(alone)) >= (24 if sends == "onsets" else 12)
    for channel, at in changes(alone):
        near = [t for name, t in changes(helped) if name == channel]
        assert min(abs(t - at) for t in near) < PRESETS[preset].min_gap
    for outcome in (alone, helped):
        assert min(events_at(outcome, starts, 8 * lag)[1:]) >= 3
