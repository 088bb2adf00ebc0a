"""Corrects warnings' probabilities in service, by how the earlier ones turned out.

A fit calibrates on its own record, but networks drift: stations are noisier by day, and a swarm
moves. So the log odds get an offset, which is linear between a few knots and is learned by online
Newton steps. A warning is judged as first raised, on whether its channel changed within `horizon`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from netcp_stream.association.values import Forecast, Network
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import Pick
from netcp_stream.snapshots import Kept, Part


@dataclass(frozen=True)
class CalibrationRules:
    # Knots in log odds, at 0.18, 0.5, 0.82, 0.95 and 0.99. Closer ones would each learn too slowly.
    lowest_knot: float = -1.5
    knot_step: float = 1.5
    knots: int = 5
    # Warnings, at each knot. Those of one cascade share their fate, so fewer would chase noise.
    memory: float = 400.0
    # The fit's own calibration has this information, which is that of about 80 warnings.
    prior: float = 15.0
    most_offset: float = 3.0  # so that a long fault is soon unlearned
    most_pending: int = 2**14  # Beyond this, a warning teaches nothing.


RULES = CalibrationRules()
_SUREST = 1 - 1e-6


@dataclass(slots=True)
class _Pending:
    row: int
    probability: float  # before any correction
    since_ns: int
    until_ns: int
    changes: list[str] = field(default_factory=list)  # their ids, since one may be retracted


@dataclass(slots=True)
class _Knot:
    offset: float = 0.0
    information: float = 0.0


class Calibration(Part):
    _knots: Kept[list[_Knot]]  # none until a warning has ended
    _pending: Kept[list[_Pending]]
    _reviewed_ns: Kept[int]
    _graph: Kept[str | None]  # when the graph that these correct was fitted

    def __init__(self, patience_ns: int) -> None:
        self._patience_ns = patience_ns
        self._knots, self._pending, self._graph, self._reviewed_ns = [], [], None, 0
        self.restored()

    def restored(self) -> None:
        self._by_row: dict[int, list[_Pending]] = {}
        for each in self._pending:
            self._by_row.setdefault(each.row, []).append(each)

    def use(self, created: str | None) -> None:
        """Another graph brings its own calibration, so the corrections start again."""
        if created != self._graph:
            self._knots, self._pending, self._graph = [], [], created
            self.restored()

    def corrected(self, probability: float) -> float:
        if not (knots := self._knots):
            return probability
        log_odds = _logit(probability)
        for k, share in _shares(log_odds):
            log_odds += share * knots[k].offset
        return 1 / (1 + math.exp(-log_odds))

    def raised(self, forecast: Forecast, now_ns: int) -> None:
        if len(self._pending) < RULES.most_pending:
            until_ns = now_ns + round(forecast.horizon * NS_PER_SECOND)
            said = forecast.row, forecast.probability
            self._pending.append(pending := _Pending(*said, forecast.since_ns, until_ns))
            self._by_row.setdefault(forecast.row, []).append(pending)

    def update(self, picks: Sequence[Pick], network: Network, tick_ns: int) -> None:
        for pick in picks:
            for each in self._by_row.get(pick.row, ()):
                each.changes = [other for other in each.changes if other != pick.id]
                if each.since_ns <= pick.time_ns <= each.until_ns and not pick.is_void:
                    each.changes.append(pick.id)
        if abs(network.now_ns - self._reviewed_ns) >= self._patience_ns:
            self._review(network, tick_ns)

    def _review(self, network: Network, tick_ns: int) -> None:
        """One that came true waits as long as one that failed, or the latest would all be true."""
        waiting, past_ns = [], network.now_ns - self._patience_ns
        for each in self._pending:
            if each.since_ns - self._patience_ns <= network.now_ns and past_ns < each.until_ns:
                waiting.append(each)
            elif network.head[each.row] * tick_ns >= each.until_ns:  # Its channel was heard.
                self._learn(each)
        self._pending, self._reviewed_ns = waiting, network.now_ns
        self.restored()

    def _learn(self, warning: _Pending) -> None:
        said = self.corrected(warning.probability)
        knots = self._knots = self._knots or [_Knot() for _ in range(RULES.knots + 1)]
        for k, share in _shares(_logit(warning.probability)):
            knot = knots[k]
            knot.information += share * (said * (1 - said) - knot.information / RULES.memory)
            step = share * (bool(warning.changes) - said) / (RULES.prior + knot.information)
            knot.offset = min(max(knot.offset + step, -RULES.most_offset), RULES.most_offset)


def _logit(probability: float) -> float:
    """No higher than the last knot, or no offset could bring down a warning that is too sure."""
    probability = min(max(probability, 1 - _SUREST), _SUREST)
    highest = RULES.lowest_knot + (RULES.knots - 1) * RULES.knot_step
    return min(math.log(probability / (1 - probability)), highest)


def _shares(log_odds: float) -> tuple[tuple[int, float], ...]:
    """The two knots around these log odds with each one's part in them, and the one after all.

    Every warning teaches that last one, so a drift that they share is learned soon.
    """
    place = max((log_odds - RULES.lowest_knot) / RULES.knot_step, 0)
    lower = min(int(place), RULES.knots - 2)
    return (lower, lower + 1 - place), (lower + 1, place - lower), (RULES.knots, 1.0)
