"""How a fault has gone so far. That tells its return from a new fault, and how long to wait."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from netcp_stream.alerts.kinds import Body
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import Pick
from netcp_stream.routine.channel import ABSENT
from netcp_stream.routine.tuning import TUNING, Spans

_DRIFTS = ("slope", "extreme")
# A move's own sort, and then those that it accounts for: a step is a jump, but a jump is no step.
_LASTING = ("lasting", "jump")
_SORTS = {"level": _LASTING, "slope": _LASTING, "jump": ("jump",), "extreme": (), ABSENT: (ABSENT,)}


@dataclass(slots=True)
class Course:
    """A cause is some picks, or else an exceedance, which is given as no picks."""

    last_ns: int  # when it last had a cause, or an exceedance open
    gap_ns: int = 0  # the longest that it has taken to show, or to come back
    returns: int = 0
    is_drift: bool = False
    origins: dict[str, float | None] = field(default_factory=dict)  # by channel, where it set out
    reaches: dict[str, float] = field(default_factory=dict)  # by sort and channel, as last paged
    limits: list[str] = field(default_factory=list)  # the thresholds that it has come to

    def has_had(self, pick: Pick) -> bool:
        """Whether the fault has already gone about as far. A drift's new high is never news."""
        if not (sorts := _sorts(pick)):
            return pick.channel in self.origins
        return self._reach(pick) <= TUNING.worse * self.reaches.get(sorts[0], -1.0)

    def has_come_to(self, exceedance: Body) -> bool:
        return _limit(exceedance) in self.limits

    def widen(self, picks: Iterable[Pick]) -> None:
        for pick in picks:
            self.origins.setdefault(pick.channel, pick.before)
            if pick.what in _DRIFTS:  # It will get far from there without getting any worse.
                self.origins[pick.channel] = None
            for sort in _sorts(pick):
                self.reaches[sort] = max(self._reach(pick), self.reaches.get(sort, 0.0))

    def come_to(self, exceedance: Body) -> None:
        self.origins.setdefault(exceedance["channel"], None)
        if not self.has_come_to(exceedance):
            self.limits.append(_limit(exceedance))

    def go_on(self, picks: Sequence[Pick], now_ns: int, spans: Spans) -> None:
        if not (self.is_going_on(now_ns, spans) or self._drifts_on(picks)):
            self.returns += not picks or any(pick.time_ns > self.last_ns for pick in picks)
        is_drift = bool(picks) and all(pick.what in _DRIFTS for pick in picks)
        self.is_drift = is_drift or (self.is_drift and self._drifts_on(picks))
        since_ns = min([self.last_ns, *(pick.time_ns for pick in picks if not pick.revision)])
        self.last_ns, self.gap_ns = now_ns, max(self.gap_ns, now_ns - since_ns)

    def is_going_on(self, now_ns: int, spans: Spans) -> bool:
        return abs(now_ns - self.last_ns) <= spans.quiet * NS_PER_SECOND

    def may_go_on(self, now_ns: int, spans: Spans) -> bool:
        """Whether its incident is to stay open."""
        least, longest = _waits(self.is_drift, spans)
        wait = min(max(least, TUNING.wait_per_gap * self.gap_ns / NS_PER_SECOND), longest)
        return abs(now_ns - self.last_ns) <= wait * NS_PER_SECOND

    def is_in_time(self, picks: Sequence[Pick], now_ns: int, spans: Spans) -> bool:
        """Whether a cause comes soon enough to be this fault, and not another like it."""
        longest = _waits(self._drifts_on(picks), spans)[1]
        return abs(now_ns - self.last_ns) <= longest * NS_PER_SECOND

    def _drifts_on(self, picks: Sequence[Pick]) -> bool:
        """Whether these only show how far it has got. A new step or turn is a return."""
        shown_by = ("extreme", "jump") if self.is_drift else ("extreme",)
        return bool(picks) and all(pick.what in shown_by or pick.revision for pick in picks)

    def _reach(self, pick: Pick) -> float:
        """Its size, or its distance from where the fault set out, so that steps add up."""
        size, origin = abs(pick.amplitude or 0.0), self.origins.get(pick.channel)
        if origin is None or pick.before is None or not pick.has_shift:
            return size
        return max(size, abs(pick.before + pick.shift - origin))


def _waits(is_drift: bool, spans: Spans) -> tuple[float, float]:
    """The least and the longest, in seconds."""
    quiets, longest = TUNING.wait_for_drift if is_drift else TUNING.wait_for_return
    longest *= min(spans.every / TUNING.every, 1.0)  # Those who ask for more get more.
    return quiets * spans.quiet, max(longest, TUNING.wait_for_return[0] * spans.quiet)


def _sorts(pick: Pick) -> list[str]:
    return [f"{sort} {pick.channel}" for sort in _SORTS.get(pick.what, ["other"])]


def _limit(exceedance: Body) -> str:
    return f"{exceedance['direction']} {float(exceedance['threshold'])} {exceedance['channel']}"
