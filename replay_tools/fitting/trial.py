"""A fit's trial of itself: learn from the older cascades, and forecast the newest.

The graph on trial runs in the engine that a daemon uses, so what is judged is the very warnings
that a user would have had.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_stream.engine import Engine, EngineSettings
from netcp_stream.graph.file import GraphFile
from netcp_stream.graph.worth import Outcome, TrialVerdict, Worth
from netcp_stream.message import format_time, parse_time
from netcp_stream.onset import Clock, Onset
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.presets import Preset
from replay_tools.detection import run_engine
from replay_tools.fitting import verdicts
from replay_tools.fitting.budget import SURE_SHARE, Budget
from replay_tools.onsets.table import CascadeSpan, OnsetTable, find_cascades
from replay_tools.scoring.amplitudes import amplitude_figures, sized_warnings
from replay_tools.scoring.forecasts import count_misses, judge_warnings, worth_of

FEWEST_LEARNED = 5  # cascades
FEWEST_HELD = 3
HELD_SHARE = 0.25
MOST_HELD_ONSETS = 1_500  # The engine's time goes by onsets, and more would tell little more.
FORGETTING = 3  # Each shorter memory that is tried is this many times shorter.
MOST_MEMORIES = 4
LEARNING_SHARE = 0.6  # of a budget; the rest is for running what was learned
NEARLY = 0.9  # A memory with this share of the gain forecasts nearly as well.

NO_CASCADES = TrialVerdict(
    outcome="too_few", summary=verdicts.too_few(0, 0, FEWEST_LEARNED, FEWEST_HELD), cascades=0
)
NO_TIME = TrialVerdict(outcome="too_few", summary="Its warnings were not tried.", cascades=0)

# Fits a graph, quickly, to the onsets from one time (or the first) up to another.
Learn = Callable[[int | None, int, Budget], GraphFile]


class Marks(NamedTuple):
    """How a graph did: in all, and the gain of its warnings on each cascade."""

    worth: Worth
    gains: NDArray[np.float64]


@dataclass(frozen=True)
class Exam:
    """The newest cascades. `onsets` begins in the pause before the first of them."""

    onsets: OnsetTable
    start_ns: int
    cascades: Sequence[CascadeSpan]

    def sit(self, graph: GraphFile, budget: Budget) -> Marks:
        """If the budget runs out, the later cascades are left out."""
        names = self.onsets.names
        settings = EngineSettings(channels=("*",), max_channels=len(names), probabilities=False)
        firsts = [cascade.first_ns for cascade in self.cascades]
        reached = len(firsts)

        def in_time(item: Onset | Clock) -> bool:
            nonlocal reached
            if reached == len(firsts) and budget.is_spent():
                reached = max(FEWEST_HELD, bisect_right(firsts, item.time_ns))
            return reached == len(firsts) or item.time_ns < firsts[reached]

        items = takewhile(in_time, self.onsets.packets())
        messages = run_engine(Engine(settings, graph), items)
        alerts = [each.body for each in messages if each.is_alert]
        judged = judge_warnings(alerts, onsets := self.first(reached).onsets)
        which = np.searchsorted(firsts[1:reached], [each.issued_ns for each in judged], "right")
        gains = np.bincount(which, [each.gain for each in judged], reached)
        misses, sized = count_misses(alerts, onsets, graph.preset), sized_warnings(alerts)
        worth = worth_of(judged, reached).model_copy(update=misses | amplitude_figures(sized))
        return Marks(worth, gains.astype(np.float64))

    def first(self, count: int) -> Exam:
        if count == len(self.cascades):
            return self
        onsets = self.onsets.part(None, self.cascades[count].first_ns)
        return Exam(onsets, self.start_ns, self.cascades[:count])


def hold_trial(
    onsets: OnsetTable,
    preset: Preset,
    learn: Learn,
    rival: GraphFile | None = None,
    may_forget: bool = False,
    budget: Budget | None = None,
) -> TrialVerdict:
    """Whether a graph learned from `onsets` deserves to replace `rival`, or no graph at all.

    With `may_forget`, shorter memories are tried too, and the verdict's `since` is where the one
    that forecasts best begins.
    """
    cascades = find_cascades(onsets, preset)
    unseen = _unseen_by(rival, cascades)
    if len(cascades) < FEWEST_LEARNED + FEWEST_HELD or unseen < FEWEST_HELD:
        summary = verdicts.too_few(len(cascades), unseen, FEWEST_LEARNED, FEWEST_HELD)
        return _verdict("too_few", summary, onsets, cascades)
    exam = _set_exam(onsets, cascades, unseen, preset)
    learned = cascades[: -len(exam.cascades)]
    budget = budget or Budget()
    memories = list(_shorter_memories(learned, preset)) if may_forget else []
    # Every graph sits the same cascades, so the first has only its share of the time for them.
    graphs = 1 + len(memories) + (rival is not None)
    chosen = learn(None, exam.start_ns, budget.part(LEARNING_SHARE / min(graphs, 1.5)))
    since_ns, best = None, exam.sit(chosen, budget.part(SURE_SHARE / graphs))
    exam = exam.first(best.worth.cascades)
    theirs = exam.sit(rival, Budget()) if rival else None
    for start_ns in takewhile(lambda _: not budget.is_spent(), memories):
        recent = learn(start_ns, exam.start_ns, budget.part(LEARNING_SHARE))
        if (marks := exam.sit(recent, budget)).worth.cascades < len(exam.cascades):
            break
        if _is_clear(marks.gains - best.gains) or (
            marks.gains.sum() >= NEARLY * best.gains.sum()
            and _has_moved_on(_oldest(onsets, learned, len(exam.cascades)), chosen, recent, budget)
        ):
            since_ns, best, chosen = start_ns, marks, recent
    outcome = _decide(best, theirs)
    worths = best.worth, theirs.worth if theirs else None
    kept = sum(since_ns is None or cascade.first_ns >= since_ns for cascade in cascades)
    summary = verdicts.tried(outcome, *worths, forgotten=len(cascades) - kept)
    return _verdict(outcome, summary, onsets.part(since_ns, None), cascades, *worths)


def _verdict(
    outcome: Outcome,
    summary: str,
    onsets: OnsetTable,
    cascades: Sequence[CascadeSpan],
    worth: Worth | None = None,
    rival: Worth | None = None,
) -> TrialVerdict:
    since, until = (onsets.start_ns, cascades[-1].last_ns) if cascades else (None, None)
    return TrialVerdict(
        outcome=outcome,
        summary=summary,
        cascades=len(cascades),
        worth=worth,
        rival=rival,
        since=None if since is None else format_time(since),
        until=None if until is None else format_time(until),
    )


def _unseen_by(rival: GraphFile | None, cascades: Sequence[CascadeSpan]) -> int:
    """How many of the newest cascades the rival was not fitted to."""
    if not (rival and rival.verdict and rival.verdict.since and rival.verdict.until):
        return len(cascades)
    since_ns, until_ns = parse_time(rival.verdict.since), parse_time(rival.verdict.until)
    seen = (k for k, each in enumerate(cascades[::-1]) if since_ns <= each.first_ns <= until_ns)
    # A wrong clock may have put `until` in the future, but the rival cannot have seen more than it
    # counted.
    more = sum(each.first_ns >= since_ns for each in cascades) - rival.verdict.cascades
    return max(next(seen, len(cascades)), more)


def _set_exam(
    onsets: OnsetTable, cascades: Sequence[CascadeSpan], unseen: int, preset: Preset
) -> Exam:
    """Half of the unseen cascades are left to learn from, in case the network has changed."""
    times_ns = np.sort(onsets.between(None, cascades[-1].last_ns + 1)["time_ns"])
    oldest_ns = int(times_ns[-MOST_HELD_ONSETS:][0])
    affordable = sum(each.first_ns >= oldest_ns for each in cascades)
    count = max(FEWEST_HELD, min(int(HELD_SHARE * len(cascades)), unseen // 2, affordable))
    start_ns = _pause_before(cascades, len(cascades) - count, preset)
    end_ns = cascades[-1].last_ns + round(preset.window * NS_PER_SECOND)
    return Exam(onsets.part(start_ns, end_ns), start_ns, cascades[-count:])


def _oldest(onsets: OnsetTable, cascades: Sequence[CascadeSpan], count: int) -> Exam:
    return Exam(onsets, onsets.start_ns, cascades).first(min(count, len(cascades) - 1))


def _has_moved_on(past: Exam, longer: GraphFile, recent: GraphFile, budget: Budget) -> bool:
    """Whether the oldest cascades are of a kind that has stopped coming.

    Routes can hold the old way and the new at no cost to either, so forecasts alone never tell.
    """
    if _is_clear((marks := past.sit(recent, budget.part(1 / 2))).gains):
        return False
    return _is_clear(past.first(marks.worth.cascades).sit(longer, budget).gains)


def _shorter_memories(cascades: Sequence[CascadeSpan], preset: Preset) -> Iterator[int]:
    """Where each begins. They count cascades and not days, so a quiet month forgets nothing."""
    count = len(cascades)
    for _ in range(MOST_MEMORIES - 1):
        if count > FEWEST_LEARNED:
            count = max(count // FORGETTING, FEWEST_LEARNED)
            yield _pause_before(cascades, len(cascades) - count, preset)


def _pause_before(cascades: Sequence[CascadeSpan], index: int, preset: Preset) -> int:
    first_ns = cascades[index].first_ns
    halfway_ns = (cascades[index - 1].last_ns + 1 + first_ns) // 2
    return max(halfway_ns, first_ns - round(preset.max_delay * NS_PER_SECOND))


def _decide(ours: Marks, theirs: Marks | None) -> Outcome:
    """A graph that foretells nothing never takes the place of one that warns."""
    if theirs and _is_clear(theirs.gains - ours.gains):
        return "worse"
    return "success" if _is_clear(ours.gains) else "no_gain"


def _is_clear(gains: NDArray[np.float64]) -> bool:
    """Whether their sum is above zero by more than its standard error."""
    return bool(gains.sum() > gains.std(ddof=1) * math.sqrt(len(gains)) + 1e-9)
