import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from netcp_core.errors import InputError
from netcp_stream.engine.pick_recorder import Coverage, Recorded
from netcp_stream.pick import Pick
from netcp_stream.refresh.onset_archive import OnsetArchive, OnsetKeeper
from replay_tools import open_onsets


def row(channel, time, probability=0.9):
    return (channel, time, time - 1, time + 1, time + 5, probability, "P", 2.5, None)


def recorded(channel, time):
    return Recorded([Pick(0, time, time, time, 2.0, channel=channel)])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "onsets.sqlite"


@pytest.fixture
def archive(path):
    with closing(OnsetArchive(path, writing=True)) as archive:
        yield archive


def test_a_later_view_of_an_onset_replaces_the_earlier_on_its_channel_only(archive):
    archive.add([row("a", 100), row("b", 100), row("a", 120)], [], gap_ns=10)
    for _ in range(2):
        archive.add([row("a", 104, 0.99)], [], gap_ns=10)
    assert sorted(archive.onsets()) == [
        row("a", 104, 0.99),
        row("a", 120),
        row("b", 100),
    ]


def test_spans_that_touch_are_joined_and_gaps_are_kept(archive):
    spans = [(0, 100), (100, 200), (500, 600), (300, 400), (390, 510)]
    archive.add([], [Coverage("a", *span) for span in spans] + [Coverage("b", 50, 60)], 1)
    assert archive.coverage() == [
        Coverage("a", 0, 200),
        Coverage("b", 50, 60),
        Coverage("a", 300, 600),
    ]
    assert archive.seconds() == 500e-9


def test_the_first_to_come_go_first_and_their_time_is_not_taken_for_quiet(archive):
    wrong_clock = row("b", 10**18)
    onsets = [wrong_clock, *(row("a", time) for time in (10, 20, 30, 40))]
    archive.add(onsets, [Coverage("a", 0, 100)], 1, keep=2)
    assert sorted(archive.onsets()) == onsets[-2:]
    assert archive.coverage() == [Coverage("a", 21, 100)]


def test_views_of_one_onset_count_once_towards_the_bound(archive):
    for probability in (0.6, 0.7, 0.8, 0.9):
        archive.add([row(name, 1, probability) for name in "abc"], [], 1, keep=3)
    archive.add([row("b", 1), row("b", 1), row("c", 1)], [], 1, keep=3)
    assert sorted(archive.onsets()) == [row(name, 1) for name in "abc"]


def test_a_newer_format_or_another_database_is_refused_and_left_alone(archive, path, tmp_path):
    with closing(sqlite3.connect(path)) as db, closing(sqlite3.connect(tmp_path / "x")) as other:
        db.execute("PRAGMA user_version = 9")
        other.execute("CREATE TABLE alerts (seq)")
    with pytest.raises(InputError, match="format version 9"):
        OnsetArchive(path, writing=True)
    with pytest.raises(InputError, match="not an onset archive"):
        OnsetArchive(tmp_path / "x", writing=True)


WRITER = """
import pathlib, sys
from netcp_stream.engine.pick_recorder import Coverage
from netcp_stream.refresh.onset_archive import OnsetArchive
archive = OnsetArchive(pathlib.Path(sys.argv[1]), writing=True)
def onsets(first):
    for time in range(first, first + 20_000):
        if first and time == first + 19_000:
            print("half way", flush=True)
            sys.stdin.read()
        yield ("a" * 200, time, time, time, time, 0.9, None, None, None)
for first in (0, 20_000):
    archive.add(onsets(first), [Coverage("a" * 200, first, first + 20_000)], 1)
"""


def test_a_kill_in_the_middle_of_a_write_loses_only_that_write(path):
    """The write is larger than SQLite's cache, so part of it is on the disk by then."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", WRITER, path], **pipes) as writer:
        assert writer.stdout.readline().strip() == b"half way"
        writer.kill()
    keeper = OnsetKeeper(path, keep=10**6)
    keeper.write(recorded("b", 1))
    keeper.close()
    assert (keeper.count, keeper.seconds, keeper.failures) == (20_001, 20e-6, 0)


def test_a_damaged_archive_is_set_aside_and_no_waiting_onset_is_lost(path):
    path.write_bytes(b"not a database" * 100)
    keeper = OnsetKeeper(path, keep=100)
    keeper.write(recorded("a", 1))
    keeper.write(recorded("a", 9))
    keeper.close()
    assert (keeper.count, keeper.failures, keeper.is_filled) == (2, 1, False)
    assert len(list(path.parent.glob("onsets-corrupt-*.sqlite"))) == 1


@pytest.mark.parametrize("page", [12, 30, 50])
def test_a_bad_page_costs_only_the_onsets_in_it(path, page, caplog):
    rows = [row("abc"[k % 3], 10**9 * k) for k in range(6000)]
    with closing(OnsetArchive(path, writing=True)) as archive:
        archive.add(rows, [Coverage(name, 0, 10**13) for name in "abc"], 1)
    leaves = [k for k in range(path.stat().st_size // 4096) if path.read_bytes()[4096 * k] == 13]
    with path.open("r+b") as file:
        file.seek(4096 * leaves[page])
        file.write(b"\xff" * 4096)
    read = list(open_onsets(path).stored())
    assert 5800 < len(read) < 6000 and {*read} <= {*rows}
    assert "is damaged" in caplog.text

    keeper = OnsetKeeper(path, keep=10**6)
    lost = min({*rows} - {*read})
    for _ in range(2):  # The first write meets the damage.
        keeper.write(recorded(*lost[:2]))
    keeper.close()
    assert (keeper.count, keeper.seconds, keeper.failures) == (len(read) + 1, 10**4, 1)
