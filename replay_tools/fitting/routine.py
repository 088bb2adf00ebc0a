"""What is routine in the data: its changes and swings, replayed to the engine's own learner."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from netcp_stream.pick import Pick
from netcp_stream.presets import Preset
from netcp_stream.routine.network import History, Routine
from netcp_stream.routine.tuning import Spans
from replay_tools.fitting.budget import Budget
from replay_tools.onsets.table import MOST_MOVES, OnsetTable

TIMED_MOVES = 2_000  # Under a budget, these show how many there is time to learn from.


def learn_routine(
    tables: Sequence[OnsetTable],
    sampled: Collection[str],
    preset: Preset,
    edges: Collection[tuple[str, str]] = (),
    budget: Budget | None = None,
) -> History:
    """Each table is a recording. The channels that are not `sampled` send onsets."""
    tables = sorted((each for each in tables if each.watches), key=lambda it: it.start_ns)
    sizes = [min(len(table.moves) or len(table), MOST_MOVES) for table in tables]

    def learn(count: int) -> History:
        routine = Routine(Spans.of(preset), capacity=sum(len(table.names) for table in tables))
        routine.followers.set_leaders(edges)
        pace_ns, skipped = 0, sum(sizes) - count
        for table, size in zip(tables, sizes, strict=True):
            if skipped < size or skipped <= 0:
                most = size - skipped if skipped > 0 else MOST_MOVES
                picks = _picks(table, sampled, preset, most)
                is_cut = picks and max(len(table.moves), len(table)) >= most
                newest = table.part(picks[0].time_ns, None) if is_cut else table
                pace_ns = _replay(routine, newest, picks, sampled, pace_ns)
            skipped -= size
        return routine.history()

    return (budget or Budget()).newest(sum(sizes), TIMED_MOVES, learn)


def _picks(table: OnsetTable, sampled: Collection[str], preset: Preset, most: int) -> list[Pick]:
    """The latest, in the order in which they became known."""
    picks = list(table.moves[-most:])
    given = table.select(name for name in table.names if name not in sampled)
    for known_ns, onset in replace(given, rows=given.rows[-most:]).onsets():
        if not (pick := Pick.from_onset(0, onset, preset.sensitivity)).is_weak:
            picks.append(pick._replace(known_ns=known_ns))
    return sorted(picks, key=_known)


def _replay(
    routine: Routine, table: OnsetTable, picks: list[Pick], sampled: Collection[str], pace_ns: int
) -> int:
    """Returns the pace at the table's end, which counts only time that was watched."""
    starts, ends = _watched(table)
    before = pace_ns + np.r_[0, np.cumsum(ends - starts)]

    def advance(time_ns: int) -> None:
        k = max(int(starts.searchsorted(time_ns, "right")) - 1, 0)
        routine.advance(time_ns, int(before[k] + max(min(time_ns, ends[k]) - starts[k], 0)))

    def heard(channel: str) -> int | None:
        return max((end for start, end in table.spans_of(channel) if start <= now_ns), default=None)

    joins = sorted(((table.spans_of(it) or [(ends[-1], 0)])[0][0], it) for it in table.names)[::-1]
    hop_ns = round(routine.spans.tick * 10**9)
    moments = [(k * hop_ns, list(it)) for k, it in groupby(picks, lambda it: _known(it) // hop_ns)]
    for now_ns, some in [*moments, (int(ends[-1]), [])]:
        while joins and joins[-1][0] <= now_ns + hop_ns:
            start_ns, name = joins.pop()
            advance(int(start_ns))
            routine.join(name, name not in sampled)
        advance(now_ns)
        routine.review(heard)  # Followers that were due before these came have been missed.
        for pick in some:
            routine.rate(pick)
        routine.review(heard)
    return int(before[-1])


def _watched(table: OnsetTable) -> tuple[np.ndarray, np.ndarray]:
    """The starts and ends of the spans in which any channel was."""
    starts, ends = np.array(sorted(each[1:] for each in table.watches)).T
    ends = np.maximum.accumulate(ends)
    is_first = np.r_[True, starts[1:] > ends[:-1]]
    return starts[is_first], ends[np.r_[is_first[1:], True]]


def _known(pick: Pick) -> int:
    return pick.known_ns or pick.time_ns
