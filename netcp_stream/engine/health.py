"""`health` alerts. A channel has at most one condition, and its recovery is a revision."""

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_stream.alerts.ledger import Body, Ledger
from netcp_stream.engine.quorum import Delivery, Quorum, Rows
from netcp_stream.engine.roster import Roster
from netcp_stream.engine.settings import Timing
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.snapshots import Kept, Part

_FEWEST_FLAT_SAMPLES = 30
_LONGEST_WARM_UP = 250  # samples, for a channel so slow that they outlast the window


class Condition(IntEnum):
    """In rising order of precedence. NumPy is given the `value`, for a member slows it tenfold."""

    ok = 0
    clipped = 1
    blind = 2
    flat = 3
    missing = 4
    late = 5
    wrong_clock = 6
    repeating = 7
    silent = 8


_DETAILS = {
    Condition.clipped: "the signal is clipped",
    Condition.blind: "samples arrive, but the detector could not raise a change",
    Condition.flat: "the signal is a flat line",
    Condition.missing: "every sample is NaN or infinite",
    Condition.late: "data is {distance:.1f} s behind the network: late, or a slow clock",
    Condition.wrong_clock: "the clock is {distance:.1f} s {side} the network's",
    Condition.repeating: "all that arrives is dated before what has been received, and is dropped",
    Condition.silent: "no data is arriving",
}


class Signs(NamedTuple):
    """What is known of the signal of each row that advanced in a hop."""

    quality: NDArray[np.void]
    ready: NDArray[np.bool_]
    may_stand_still: NDArray[np.bool_]
    warm_up: float  # the detector's, in seconds


class Health(Part):
    """The arrays are by row."""

    _open: Kept[dict[int, Body]]
    _ended: Kept[dict[int, dict[str, Body]]]  # the last alert of each condition
    _on_time_ns: Kept[Rows]  # the pace when last in step
    _unready_ns: Kept[Rows]  # how much data it has delivered since it could last raise a change
    _warmed_up: Kept[NDArray[np.bool_]]

    def __init__(
        self, timing: Timing, quorum: Quorum, roster: Roster, ledger: Ledger, capacity: int
    ) -> None:
        self._timing, self._quorum, self._roster, self._ledger = timing, quorum, roster, ledger
        self._open, self._ended = {}, {}
        self._conditions, self._on_time_ns, self._unready_ns = np.zeros((3, capacity), np.int64)
        self._warmed_up = np.zeros(capacity, bool)

    @property
    def has_faults(self) -> bool:
        return bool(self._open)

    def conditions(self, rows: Rows) -> list[str]:
        names = [condition.name for condition in Condition]
        return [names[found] for found in self._conditions[rows].tolist()]

    def add_channel(self, row: int) -> None:
        self._on_time_ns[row] = self._quorum.pace_ns
        self._unready_ns[row] = self._warmed_up[row] = 0

    def review(self, delivery: Delivery, signs: Signs, heads_ns: Rows) -> list[Body]:
        """After a hop. `heads_ns` is by row."""
        rows, quorum, patience = delivery.rows, self._quorum, self._timing.patience
        found = self._conditions[: quorum.size].copy()
        signal = self._judge_signal(signs, delivery.rates)
        self._unready_ns[rows[signal > Condition.blind.value]] = (
            0  # Its cause has been named already.
        )
        signal = np.maximum(signal, self._judge_sight(delivery, signs))
        found[rows] = np.maximum(signal, self._judge_clock(rows))
        # Both tests, so that neither one channel's flood nor a jump of the network is enough.
        distance = np.abs(quorum.head_ns[: quorum.size] - float(quorum.time_ns or 0))
        found[quorum.idle_for(patience) & (distance > patience)] = Condition.silent
        found[quorum.retired()] = Condition.ok
        bodies = []
        for row in np.flatnonzero(found != self._conditions[: quorum.size]).tolist():
            condition, head_ns = Condition(found[row]), int(heads_ns[row])
            lasted_ns = self._lasted_ns(row, condition, delivery, signs)
            bodies += self._report(row, condition, head_ns, lasted_ns)
        return bodies

    def impose(self, faults: Iterable[tuple[int, Condition]], heads_ns: Rows) -> list[Body]:
        """For conditions that are known by arrival times."""
        return [
            body
            for row, condition in faults
            if self._conditions[row] != condition
            for body in self._report(row, condition, int(heads_ns[row]))
        ]

    def silent(self) -> Rows:
        """The rows that are, the longest first."""
        rows = np.flatnonzero(self._conditions[: self._quorum.size] == Condition.silent)
        return rows[np.argsort(self._quorum.heard_ns[rows], kind="stable")]

    def retire(self, row: int) -> list[Body]:
        self._conditions[row], body = Condition.ok, self._open.pop(row, None)
        self._ended.pop(row, None)
        now_ns = self._quorum.time_ns or 0
        return [self._ledger.revise(body, now_ns, status="retired")] if body else []

    def restored(self) -> None:
        for row, body in self._open.items():
            self._conditions[row] = Condition[body["condition"]]

    def _judge_signal(self, signs: Signs, rates: NDArray[np.float64]) -> Rows:
        state, lasting = signs.quality, rates * (self._timing.stride / NS_PER_SECOND)
        flat = state["repeats"] >= np.maximum(lasting, _FEWEST_FLAT_SAMPLES)
        found = np.where(state["since_clip"] < lasting, Condition.clipped.value, Condition.ok.value)
        found[signs.may_stand_still] = Condition.ok
        if flat.any():
            found[flat & ~signs.may_stand_still] = Condition.flat
            found[flat & np.isnan(state["last"])] = Condition.missing
        return found

    def _judge_sight(self, delivery: Delivery, signs: Signs) -> Rows | int:
        """A first warm-up is no fault, unless it is long overdue."""
        rows, delivered_ns = delivery.rows, delivery.lengths_ns
        self._warmed_up[rows] |= signs.ready
        if signs.ready.all():
            self._unready_ns[rows] = 0
            return Condition.ok.value
        self._unready_ns[rows] = (self._unready_ns[rows] + delivered_ns) * ~signs.ready
        usual_ns = np.maximum(2 * signs.warm_up, _LONGEST_WARM_UP / delivery.rates) * NS_PER_SECOND
        first_ns = np.maximum(usual_ns, self._timing.window)
        allowed_ns = np.where(self._warmed_up[rows], self._timing.reorder, first_ns)
        return (self._unready_ns[rows] > allowed_ns) * Condition.blind.value

    def _judge_clock(self, rows: Rows) -> Rows:
        quorum, timing = self._quorum, self._timing
        offset, burst = quorum.offset_ns[rows], quorum.burst_ns[rows]
        # A late channel must halve its lag to recover, so that it does not flap at the limit.
        limit = timing.reorder / (1 + (self._conditions[rows] == Condition.late.value))
        late = offset < -(limit + burst)
        wrong = (offset > timing.patience + burst) | (offset < -timing.latest)
        self._on_time_ns[rows[~(late | wrong)]] = quorum.pace_ns
        # Being out of step for a moment is normal: after an outage, someone has to be back first.
        lasted = quorum.pace_ns - self._on_time_ns[rows] > timing.reorder + burst
        return np.where(wrong, Condition.wrong_clock.value, late * Condition.late.value) * lasted

    def _lasted_ns(self, row: int, condition: Condition, delivery: Delivery, signs: Signs) -> int:
        """How much of the channel's latest data shows a fault of its signal."""
        if condition is Condition.blind:
            return int(self._unready_ns[row])
        if condition not in (Condition.clipped, Condition.flat, Condition.missing):
            return 0
        place = delivery.rows.searchsorted(row)
        count = signs.quality[place]["since_clip" if condition is Condition.clipped else "repeats"]
        return round(int(count) * NS_PER_SECOND / float(delivery.rates[place]))

    def _report(
        self, row: int, condition: Condition, head_ns: int, lasted_ns: int = 0
    ) -> list[Body]:
        quorum, bodies = self._quorum, []
        now_ns = head_ns if quorum.time_ns is None else quorum.time_ns
        if earlier := self._open.pop(row, None):
            status = "recovered" if condition is Condition.ok else "superseded"
            bodies.append(self._ledger.revise(earlier, now_ns, status=status))
            self._ended.setdefault(row, {})[earlier["condition"]] = bodies[0]
        self._conditions[row] = condition
        if condition is Condition.ok:
            return bodies
        offset = float(quorum.offset_ns[row]) / NS_PER_SECOND
        side = "ahead of" if offset > 0 else "behind"
        body = self._ledger.open(
            "health",
            self._roster.names[row],
            now_ns if condition in (Condition.late, Condition.wrong_clock) else head_ns - lasted_ns,
            now_ns,
            condition=condition.name,
            status="open",
            detail=_DETAILS[condition].format(distance=abs(offset), side=side),
            offset=round(offset, 3),
        )
        # A fault that another had hidden, such as a flat line behind an outage, is the same one.
        ended = self._ended.get(row, {}).get(condition.name)
        if ended and ended["id"] == body["id"]:
            body["revision"] = ended["revision"] + 1
        self._open[row] = body
        return [*bodies, body]
