"""The amplitude that a warning states, with an interval calibrated on the warnings that came true.

A forecast gives a level, which is the logarithm of an amplitude, and a spread. Each outcome is so
many spreads from its forecast, and the quantiles of the latest of those errors make the next
interval. Edges know only their leader's amplitude, so its ratio to the follower's is learned too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from netcp_stream.alerts.kinds import Body
from netcp_stream.association.values import Level
from netcp_stream.channels.gains import Gains
from netcp_stream.graph.routes import level_of
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import Pick
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept, Part


@dataclass(frozen=True)
class AmplitudeRules:
    errors_kept: int = 400  # Each tail then has 20, which places it to about 1%.
    prior_errors: int = 40  # The errors are at first taken to be Student's t, with this weight.
    widest: float = 3.0  # A larger spread is an interval of over 100,000 to 1, which tells nothing.
    ratio_spread: float = 0.7  # of the log of an edge's ratio, until its own is known
    ratio_prior: float = 2.0  # the weight of that, in outcomes
    ratio_memory: float = 30.0
    most_ratios: int = 2**14


RULES = AmplitudeRules()


def _student(share: float) -> float:
    """A quantile of Student's t with four degrees of freedom."""
    root = math.sqrt(4 * share * (1 - share))
    return math.copysign(2 * math.sqrt(math.cos(math.acos(root) / 3) / root - 1), share - 0.5)


_PRIOR = [_student((k + 0.5) / RULES.prior_errors) for k in range(RULES.prior_errors)]


@dataclass(slots=True)
class _Outcome:
    """A warning has come true, and its change may still grow."""

    expected: Level
    pick: Pick


@dataclass(slots=True)
class _Ratio:
    """Of the logs of a follower's amplitude over its leader's."""

    mean: float
    variance: float = RULES.ratio_spread**2
    count: float = 1.0

    def add(self, value: float) -> None:
        self.count, miss = min(self.count + 1, RULES.ratio_memory), value - self.mean
        self.mean += miss / self.count
        square = miss**2 * (1 - 1 / self.count)
        self.variance += (square - self.variance) / (self.count - 1 + RULES.ratio_prior)


class ExpectedAmplitudes(Part):
    _outcomes: Kept[dict[str, _Outcome]]  # by the change's id, oldest first
    _errors: Kept[list[float]]  # in spreads
    _ratios: Kept[dict[str, _Ratio]]  # by `_edge`, the longest unused first

    def __init__(self, preset: Preset, gains: Gains) -> None:
        self._final_ns = round(preset.window / 2 * NS_PER_SECOND)  # as a change's alert is
        self._gains, self._outcomes, self._errors, self._ratios = gains, {}, [], {}
        self.restored()

    def restored(self) -> None:
        errors = sorted(_PRIOR + self._errors)
        self._quantiles = [errors[int(share * len(errors))] for share in (0.5, 0.05, 0.95)]

    def fields(self, expected: Level | None, channel: str) -> Body:
        """Empty where nothing tells."""
        if not (expected and (found := self._resolved(expected, channel))):
            return {}
        (level, spread), gain = found, self._gains.of(channel)
        amplitudes = (math.exp(min(level + each * spread, 700)) for each in self._quantiles)
        middle, low, high = (float(f"{gain.size(each):.3g}") for each in amplitudes)
        return {"amplitude": middle, "amplitude_low": low, "amplitude_high": high, **gain.label}

    def came(self, expected: Level | None, pick: Pick) -> None:
        if expected:
            self._outcomes[pick.id] = _Outcome(expected, pick)

    def update(self, picks: Sequence[Pick], now_ns: int) -> None:
        """Take revised picks, and learn from the outcomes that are final."""
        for pick in picks:
            if pick.id in self._outcomes:
                self._outcomes[pick.id].pick = pick
        before = len(self._outcomes)
        while outcome := next(iter(self._outcomes.values()), None):
            if abs(now_ns - outcome.pick.time_ns) < self._final_ns:
                break
            del self._outcomes[outcome.pick.id]
            self._learn(outcome.expected, outcome.pick)
        if len(self._outcomes) < before:
            self.restored()

    def _resolved(self, expected: Level, channel: str) -> tuple[float, float] | None:
        level, spread, leader = expected
        if leader:
            if not (ratio := self._ratios.get(_edge(leader, channel))):
                return None
            level, spread = level + ratio.mean, math.sqrt(ratio.variance * (1 + 1 / ratio.count))
        return (level, spread) if 0 < spread < RULES.widest else None

    def _learn(self, expected: Level, pick: Pick) -> None:
        if pick.is_void or pick.clipped or math.isnan(level := level_of(pick.amplitude)):
            return
        if found := self._resolved(expected, pick.channel):
            self._errors = [*self._errors[1 - RULES.errors_kept :], (level - found[0]) / found[1]]
        if expected.leader:
            edge, value = _edge(expected.leader, pick.channel), level - expected.mean
            if ratio := self._ratios.pop(edge, None):
                ratio.add(value)
            self._ratios[edge] = ratio or _Ratio(value)
            if len(self._ratios) > RULES.most_ratios:
                del self._ratios[next(iter(self._ratios))]


def _edge(leader: str, follower: str) -> str:
    return f"{leader}\n{follower}"
