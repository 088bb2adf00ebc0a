"""Slow channels against their thresholds: what they have passed, and what they are expected to.

Every channel's course is kept, with or without a threshold, since it may lead one that has, or be
given one by a reload. On quiet data all the work is in two kernels.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from netcp_core.peaks import passage, regression, trend
from netcp_core.peaks.course import COURSE, latest
from netcp_core.peaks.passage import DANGER, LEARNED, MOST_DANGERS, PASSING, WATCH
from netcp_stream.alerts.exceedances import Exceedances, Measured, PeakForecast
from netcp_stream.detectors.batch import Batch
from netcp_stream.detectors.table import Table
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_core.peaks.learning import PeakModel
    from netcp_stream.channels.gains import Gains
    from netcp_stream.channels.thresholds import Limit
    from netcp_stream.engine.steps import Read


class Levels(Part):
    """Courses are in what their channels send, and alerts in their stations' units."""

    _table: Kept[Table]  # grows only as far as rows have readings

    def __init__(self, tick_ns: int, capacity: int, exceedances: Exceedances, gains: Gains) -> None:
        self._tick_ns, self._exceedances, self._gains = tick_ns, exceedances, gains
        self._table = Table(course=COURSE, trials=trend.TRIALS)
        self._names: dict[int, str] = {}
        self._watches = np.full(capacity, np.array(((np.inf, np.inf), -1), WATCH))
        self._watched: set[int] = set()
        self._passing, self._dangers = np.zeros(0, PASSING), np.zeros(0, DANGER)
        self._scratch = np.zeros(max(regression.WORK, trend.TUNING.errors), np.float32)
        self.set_models({})

    @staticmethod
    def compile() -> None:
        state = np.zeros(0, COURSE), np.zeros(0, trend.TRIALS), 0, np.zeros(0, WATCH)
        batch, scratch = Batch.gather([], [], []), np.zeros(0, np.float32)
        passage.take_readings(*state, tuple(batch), batch.rows, 1, scratch, np.zeros(0, PASSING))
        passage.find_dangers(*state, np.zeros(0, regression.MODEL), 0, scratch, np.zeros(0, DANGER))

    def set_models(self, models: Mapping[str, PeakModel]) -> None:
        used = [it for name, it in models.items() if self._exceedances.thresholds.limits(name)]
        self._models = np.zeros(len(used), regression.MODEL)
        self._inputs: dict[str, list[tuple[int, int]]] = {}  # by name: a model, and which input
        for place, model in enumerate(used):
            regression.pack(model.weights, model.stride, self._models[place])
            for k, name in enumerate(model.inputs):
                self._inputs.setdefault(name, []).append((place, k))
        for row, name in self._names.items():
            self.watch(row, name)

    def join(self, row: int, name: str) -> None:
        """A row begins afresh as this channel."""
        for place, k in self._inputs.get(self._names.get(row, ""), ()):
            if self._models["rows"][place, k] == row:
                self._models["rows"][place, k] = -1
        if row < self._table.size:
            self._table.clear(row)
        self.watch(row, name)

    def watch(self, row: int, name: str) -> None:
        self._names[row], nearest, own = name, [np.inf, np.inf], -1
        for limit in self._exceedances.thresholds.limits(name):
            side, value = self._as_sent(name, limit)
            nearest[side] = min(nearest[side], value)
        for place, k in self._inputs.get(name, ()):
            self._models["rows"][place, k], own = row, own if k else place
        self._watches[row] = nearest, own
        (self._watched.add if min(nearest) < np.inf else self._watched.discard)(row)

    def heard_ns(self, row: int) -> int | None:
        """When its last reading's step ends. What is missing does not count as heard."""
        course = self._table["course"][row] if row < self._table.size else None
        return int(course["time_ns"] + course["step_ns"]) if course and course["step_ns"] else None

    def take(self, read: Read) -> None:
        batch, table = read.batch, self._table
        if len(batch.samples) > len(self._passing):
            self._passing = np.zeros(2 * len(batch.samples), PASSING)
        given = (
            self._watches,
            tuple(batch),
            read.ends_ns,
            self._tick_ns,
            self._scratch,
            self._passing,
        )
        while (
            count := passage.take_readings(table["course"], table["trials"], table.size, *given)
        ) < 0:
            table.clear(int(batch.rows.max()))
        for packet, time_ns, value in self._passing[:count].tolist() if count else ():
            gain = self._gains.of(name := self._names[row := int(batch.rows[packet])])
            measured = Measured(name, time_ns, value / gain.counts, gain.label | self._horizon(row))
            self._exceedances.observe(measured, int(read.ends_ns[packet]))

    def forecast(self, now_ns: int) -> None:
        """State, for each threshold in danger, the forecast that gives it the greatest chance."""
        if not (self._watched and (table := self._table).size):
            return
        if len(self._dangers) < MOST_DANGERS * len(self._watched):
            self._dangers = np.zeros(2 * MOST_DANGERS * len(self._watched), DANGER)
        given = self._watches, self._models, now_ns, self._scratch, self._dangers
        if count := passage.find_dangers(table["course"], table["trials"], table.size, *given):
            found = [each for danger in self._dangers[:count] for each in self._forecasts(danger)]
            found.sort(key=lambda each: each[0].probability)
            for each in {each[0][:2]: each for each in found}.values():
                self._exceedances.expect(*each)

    def _horizon(self, row: int) -> dict[str, float]:
        """The preset's is too short for a slower channel to show that the danger is over."""
        step_ns = int(self._table["course"][row]["step_ns"])
        horizon = int(trend.HORIZONS[0]) * step_ns / NS_PER_SECOND
        return {"horizon": horizon} if step_ns > self._tick_ns else {}

    def _forecasts(self, danger: Any) -> list[tuple[PeakForecast, int]]:
        """Each with the time at which it is issued."""
        row, side, method, now_ns, leader, peaks = danger.tolist()
        name, course = self._names[row], self._table["course"].view(np.recarray)[row]
        gain, step_ns = self._gains.of(name), int(course.step_ns)
        if method == LEARNED:
            horizons = regression.HORIZONS * self._models["stride"][self._watches["model"][row]]
        else:
            horizons, peaks = trend.HORIZONS[method : method + 1], peaks[-1:]
        details = gain.label | ({"leader": self._names[leader]} if leader >= 0 else {})
        issued_ns, forecasts = max(now_ns, int(course.time_ns) + step_ns), []
        for limit in self._exceedances.thresholds.limits(name):
            its_side, value = self._as_sent(name, limit)
            if its_side == side:
                found = passage.passage((1 - 2 * side) * latest(course), horizons, peaks, value)
                first, likely, last = (issued_ns + (k - 1) * step_ns for k in found.steps)
                low, middle, high = sorted(limit.sign * it / abs(gain.counts) for it in found.peaks)
                horizon = int(horizons[-1]) * step_ns / NS_PER_SECOND
                told = found.probability, horizon, (first, likely, last), (low, middle, high)
                forecasts.append((PeakForecast(name, limit, *told, details), issued_ns))
        return forecasts

    def _as_sent(self, name: str, limit: Limit) -> tuple[int, float]:
        """Its side and its value for the kernels, which negate the lower side."""
        counts = self._gains.of(name).counts
        return int(limit.sign * counts < 0), limit.sign * limit.value * abs(counts)
