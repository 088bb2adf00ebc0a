"""One channel's routine: the precedents of each sort of move, and the faults it has lately had.

A *move* is a change or a swing. It is measured by its size and by the level that it reaches, each
against the channel's earlier moves, and is as rare as the rarer of the two.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import WEAKEST, Pick
from netcp_stream.routine.precedents import Measure, Precedents
from netcp_stream.routine.tuning import DAY, TUNING, Spans

SWINGS = ("jump", "extreme")
ABSENT = "absent"  # the `what` of a change that failed to come
_OPPOSITE = {"up": "down", "down": "up"}


@dataclass(slots=True)
class Move:
    """A pick with its rarity."""

    pick: Pick
    at: float  # seconds of watching
    count: float  # of those as unusual, in the history
    period: float  # its return period in seconds
    beyond: float = 0.0  # the logarithm of how many times it outdoes every precedent
    is_routine: bool = False  # a habit, the way back from a fault, or marked by a person
    began: float | None = None  # when it first came, if it is a fault that has come back
    is_precedent: bool = True
    leader: Pick | None = None  # the change that it nearly always follows
    seen: float = 0.0  # when it was reviewed

    @property
    def is_clear(self) -> bool:
        """Whether noise could not have made it."""
        return not self.pick.is_weak


@dataclass(slots=True)
class Extent:
    """How far some moves of one channel went, in one direction."""

    values: dict[str, float]  # the largest of each measure
    before: float | None  # where the first set out

    def widen(self, pick: Pick) -> None:
        for name, measure in measures_of(pick).items():
            self.values[name] = max(measure.value, self.values.get(name, -math.inf))

    def excess(self, measures: Mapping[str, Measure]) -> float:
        """The logarithm of how many times further a move goes. NaN if they cannot be compared."""
        shared = ((it, self.values[name]) for name, it in measures.items() if name in self.values)
        return max(((it.value - value) / it.unit for it, value in shared), default=math.nan)

    def is_undone_by(self, pick: Pick) -> bool:
        """Of a move in the other direction, whether it is only the way back."""
        if self.before is None or pick.before is None or not (pick.has_shift and pick.shift):
            return pick.what == "variance"
        return (pick.before + pick.shift - self.before) / pick.shift <= TUNING.slack


Marks = dict[str, dict[str, Extent]]  # what people have marked as routine, by channel and label


def is_marked(pick: Pick, marks: Mapping[str, Extent]) -> bool:
    own, opposite = marks.get(label := label_of(pick)), marks.get(_OPPOSITE.get(label, ""))
    is_alike = own and own.excess(measures_of(pick)) <= TUNING.marked_margin
    return bool(is_alike or (opposite and opposite.is_undone_by(pick)))


@dataclass(slots=True)
class Fault(Extent):
    """Moves that were part of an incident. Times are seconds of watching."""

    began: float
    until: float  # when it stops being held apart from routine
    counted: float  # when it last became a precedent

    def count(self, at: float, spans: Spans) -> bool:
        """Whether it is a precedent. It is once in `spans.every`, however often it comes back."""
        if at - self.counted >= spans.every:
            self.counted = at
        return at - self.counted < spans.quiet


@dataclass(slots=True)
class Channel:
    since: float
    sends_onsets: bool = False
    precedents: dict[str, Precedents] = field(default_factory=dict)  # by measure
    faults: dict[str, Fault] = field(default_factory=dict)  # by label

    def rate(self, pick: Pick, at: float, spans: Spans) -> Move:
        """Judge a move, and learn from it."""
        measures, second = measures_of(pick), pick.time_ns / NS_PER_SECOND % DAY
        move = Move(pick, at, 1.0, 0.0)
        if self.faults:
            self._recognise(move, measures, spans)
        span, is_habit = (self.since, at if move.began is None else move.began), False
        # A drift is reported only now and then, so the hours of its precedents say nothing.
        of_day = None if pick.what == "extreme" else second
        for name, measure in measures.items():
            if (precedents := self.precedents.get(name)) is None:
                precedents = self.precedents[name] = Precedents()
            rarity = precedents.rarity(measure, span, spans.apart, TUNING.counted, of_day)
            if rarity.period > move.period:
                move.count, move.period, is_habit = rarity.count, rarity.period, rarity.is_habit
            move.beyond = max(move.beyond, rarity.beyond)
            if move.is_precedent:
                precedents.add(measure.value, at, second, spans.apart, TUNING.counted)
        move.is_routine |= is_habit
        return move

    def note(self, move: Move, until: float) -> None:
        """Hold a move apart from routine until then."""
        label, at = label_of(move.pick), move.at
        if not (fault := self._fault(label, at)):
            fault = self.faults[label] = Fault({}, move.pick.before, at, until, at)
        fault.widen(move.pick)

    def _recognise(self, move: Move, measures: dict[str, Measure], spans: Spans) -> None:
        """Set what the channel's faults make of a move."""
        label = label_of(move.pick)
        own, opposite = (self._fault(each, move.at) for each in (label, _OPPOSITE.get(label, "")))
        if own and (excess := own.excess(measures)) >= -TUNING.slack:
            move.began, move.is_precedent = own.began, own.count(move.at, spans)
            # A drift that has been told of is told again only once it has gone much further.
            move.is_routine = move.pick.what == "extreme" and excess <= TUNING.slack
        if opposite and not (own and own.began <= opposite.began):
            move.is_routine |= opposite.is_undone_by(move.pick)

    def _fault(self, label: str, at: float) -> Fault | None:
        fault = self.faults.get(label)
        return fault if fault and at <= fault.until else None

    def moved(self, seconds: float) -> Channel:
        """What it has learned, for a clock that is so much further on."""
        precedents = {name: each.moved(seconds) for name, each in self.precedents.items()}
        return Channel(self.since + seconds, self.sends_onsets, precedents)


def label_of(pick: Pick) -> str:
    return f"no {pick.phase}" if pick.what == ABSENT else pick.label or "onset"


def measures_of(pick: Pick) -> dict[str, Measure]:
    """By name. A strength is a score, which grows as the square of a size."""
    label, measures = label_of(pick), {}
    margin = math.log(max(pick.strength / WEAKEST, 1.0)) / 2
    if pick.amplitude and pick.what != "extreme":
        size = math.log(abs(pick.amplitude))
        # A waveform's amplitude means the same whatever showed it. A step's and a slope's differ.
        sort = pick.what if pick.before is not None or pick.has_shift else pick.phase or "size"
        measures[sort] = Measure(size, 1.0, size - margin)
    if pick.has_shift and pick.shift and pick.before is not None:
        level, unit = (pick.before + pick.shift) * math.copysign(1, pick.shift), abs(pick.shift)
        # A move gets credit for no more new ground than it covered, as after a counter's outage.
        # A drift has covered little since the last reading, which was not reported.
        covered = unit * (TUNING.alike if pick.what == "extreme" else -math.expm1(-margin))
        measures[f"level {label}"] = Measure(level, unit, level - covered, covered)
    return measures or {label: Measure(0.0, 1.0, -margin)}
