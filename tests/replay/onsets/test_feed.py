import math

import numpy as np
import pytest

from netcp_core.errors import InputError
from netcp_stream import Clock, Onset, Packet
from replay_tools import Feed, OnsetTable, ReadOptions, open_recording
from replay_tools.feed import open_feed
from replay_tools.replay import Faults, Replay, ReplaySettings, Shift

SECOND = 10**9
LATE = SECOND // 4


def table(*pairs):
    return OnsetTable.of(Onset(name, round(at * SECOND)) for name, at in pairs)


def replayed(source, **settings):
    sent = []
    Replay(source, ReplaySettings(speed=math.inf, **settings)).run(sent.append)
    return sent


def only(kind, items):
    return [item for item in items if isinstance(item, kind)]


def test_each_onset_comes_just_after_the_clock_at_which_it_is_known():
    items = list(table(("b", 7), ("a", 1), ("c", 7)).packets())
    assert items[:2] == [Clock(SECOND + LATE), Onset("a", SECOND)]
    at = items.index(Onset("b", 7 * SECOND))
    assert items[at - 1 : at + 2] == [Clock(7 * SECOND + LATE), items[at], Onset("c", 7 * SECOND)]
    clocks = [clock.time_ns for clock in only(Clock, items)]
    assert clocks == sorted(set(clocks))
    assert clocks[-1] == 27 * SECOND + LATE  # so that warnings and events end


def test_clocks_are_close_after_an_onset_and_few_in_a_quiet_month():
    items = table(("a", 0), ("a", 30 * 86_400)).packets(end_ns=30 * 86_400 * SECOND)
    silence = np.array([clock.time_ns for clock in only(Clock, items)]) - LATE
    assert list(silence[:8] / SECOND) == [0, 0.25, 0.5, 0.75, 1, 2, 4, 8]
    assert len(silence) < 30


def test_replay_sends_what_detect_is_fed():
    onsets = table(("a", 1), ("b", 2.5), ("a", 900))
    assert replayed(onsets) == list(onsets.packets())


def test_replay_takes_a_part_and_loops_it_with_times_running_on():
    sent = replayed(table(("a", 0), ("b", 12), ("a", 90)), start="10", end="20", passes=2)
    assert only(Onset, sent) == [Onset("b", 12 * SECOND), Onset("b", 22 * SECOND)]
    assert sent[-1] == Clock(30 * SECOND)


def test_faults_fall_on_onsets_and_not_on_clocks():
    onsets = table(("a", 1), ("b", 2))
    assert replayed(onsets, faults=Faults(loss=1)) == only(Clock, onsets.packets())
    faults = Faults(delays=[Shift("a", 5)], clock_offsets=[Shift("b", 1)])
    assert only(Onset, replayed(onsets, faults=faults)) == [
        Onset("b", 3 * SECOND),
        Onset("a", SECOND),
    ]


@pytest.fixture
def samples(tmp_path):
    np.save(tmp_path / "flow.npy", np.zeros((1, 400)))
    return tmp_path / "flow.npy"


def test_samples_and_onsets_are_merged_in_time(samples):
    feed = Feed(open_recording(samples, ReadOptions(rate=40)), table(("a", 3.1)))
    items = list(feed.packets())
    at = items.index(Onset("a", round(3.1 * SECOND)))
    assert only(Packet, items[:at])[-1].end_ns == 3.25 * SECOND
    assert only(Packet, items[at:])[0].end_ns == 3.5 * SECOND
    assert only(Clock, items)[-1] == Clock(10 * SECOND)


def test_a_glob_may_match_on_one_side_only_but_a_name_not_on_both(samples, tmp_path):
    (name,) = open_recording(samples, ReadOptions(rate=40)).names
    path = tmp_path / "onsets.csv"
    path.write_text("channel,time\nalarm,3\n")
    assert open_feed([samples], path, ReadOptions(rate=40, channels=("al*",))).names == ["alarm"]
    path.write_text(f"channel,time\n{name},3\n")
    with pytest.raises(InputError, match="these have both"):
        open_feed([samples], path, ReadOptions(rate=40))
