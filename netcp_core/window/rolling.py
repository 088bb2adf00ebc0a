"""The window as its user sees it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from netcp_core.arrays import Indices
from netcp_core.errors import InputError, positive, whole
from netcp_core.impulses.delayed import Delayed
from netcp_core.impulses.geometric import Geometric
from netcp_core.model.graph import DelayedGraph, GraphDraws
from netcp_core.model.segments.base import Floats, Segments
from netcp_core.model.segments.onsets import FLAT
from netcp_core.sampler.filter import Workspace, new_workspace
from netcp_core.sampler.random import new_random
from netcp_core.state import NEVER
from netcp_core.window.causes import Cause, find_causes
from netcp_core.window.forecast import (
    Forecast,
    Rollouts,
    make_forecast,
    new_rollouts,
    quiet_probability,
)
from netcp_core.window.store import (
    Graphs,
    by_row,
    empty_store,
    graphs_on_rows,
    read_probability,
    read_totals,
    write_ticks,
)
from netcp_core.window.sweeping import (
    WEIGHING_BURN_IN,
    WEIGHING_SWEEPS,
    Plan,
    neighbourhood,
    new_group,
    sweep_rows,
)

DRIVEN_SPANS = 8  # of one row
_NEARLY_CERTAIN = 0.99


class _Sampler(NamedTuple):
    """All that depends on the graph. It is rebuilt, when next needed, after any change to it."""

    graphs: Graphs
    fitted: Graphs  # the same, with the background rates as they were given
    work: Workspace
    rollouts: Rollouts
    quiet: dict[int, Floats]  # for the last horizon asked
    neighbours: dict[int, Indices]  # by row, for those that have been weighed


def _largest(numbers: NDArray[Any]) -> int:
    """`max` costs as much as a small sweep, in setting itself up."""
    return int(numbers.item(numbers.argmax())) if numbers.size else -1


class Window:
    """The last `length` ticks of each channel, and the posterior of their changes.

    A channel is a row with its own head, the tick after its last, so none waits for another.

    Args:
        segments: the segment model.
        length: in ticks.
        background_rate: the chance of a change in each tick, for rows that no graph names.
        particles: the most segment starts that a sweep keeps for a row.
        seed: of the sampler.
        tolerance: neighbouring ticks whose probabilities add up to less than this may be swept as
            one, which is many times faster where every tick may hold a change.

    >>> window = nc.Window(nc.Onsets(), length=100, background_rate=0.001)
    >>> rows = [window.add_channel(tick=0), window.add_channel(tick=0)]
    >>> graph = nc.DelayedGraph([[0, 1], [0, 0]], 0.9, 8, 0.05, 0.001, max_delay=20)
    >>> window.set_graph(graph.draws(), rows)
    >>> evidence = np.full((2, 30, 1), -np.inf)
    >>> evidence[0, 28] = 20.0  # the leader changes at tick 28
    >>> window.write(rows, first_ticks=[0, 0], counts=[30, 30], statistics=evidence)
    >>> window.sweep(rows)
    >>> int(window.forecast(now=30, horizon=20).median[1])  # when the follower is due
    36
    >>> window.causes(row=0, first=27, last=29)  # nothing leads the leader
    []
    """

    def __init__(
        self,
        segments: Segments,
        length: int,
        background_rate: float,
        particles: int = 1024,
        seed: int = 0,
        tolerance: float = 0.0,
    ) -> None:
        self.segments, self.length = segments, whole("length", length, least=2)
        self._rate = positive("background_rate", background_rate)
        if self._rate >= 1:
            raise InputError(f"background_rate must be below 1, not {background_rate}")
        if not 0 <= tolerance < 1:
            raise InputError(f"tolerance must be at least 0 and below 1, not {tolerance}")
        self._particles = whole("particles", particles, least=2)
        self._random = new_random(whole("seed", seed, least=0))
        self._rows = 0
        self._store = empty_store(segments, 1, length)
        self._linked, self._drive = np.ones(1, bool), np.zeros((1, DRIVEN_SPANS, 3))
        self._group = new_group(segments, self.length, float(tolerance))
        self._draws: GraphDraws | None = None
        self._graph_rows, self._least_rate = np.zeros(0, np.int64), 0.0
        self._built: _Sampler | None = None

    @classmethod
    def compile(cls, segments: Segments) -> None:
        """Compile, or load, every kernel now and not when the first data arrive."""
        window = cls(segments, 4, 0.1)
        rows = np.array([window.add_channel(0), window.add_channel(0)])
        window.set_graph(DelayedGraph([[0, 1], [0, 0]], 0.5, 1, 0.1, 0.1, 4).draws(), rows)
        window.write(rows, [0, 0], [2, 2], np.zeros((2, 2, segments.width)))
        window.sweep(rows)
        window.probability(rows, 1)
        window.causes(1, 0, 1)
        window.forecast(2, 2)
        if segments.missing == 0.0:  # Onset evidence is never summed.
            window.totals(rows, [[0, 1], [0, 1]])

    @property
    def head(self) -> Indices:
        """By row. Do not write to it, or keep it past `add_channel`."""
        return self._store.paths.end[: self._rows]

    @property
    def begin(self) -> Indices:
        """By row, its first tick. Treat it as `head`."""
        return self._store.begin[: self._rows]

    @property
    def has_graph(self) -> bool:
        """If not, a row's posterior changes only with its own ticks and its `drive`."""
        return self._draws is not None

    def add_channel(self, tick: int) -> int:
        """A new row, whose first tick is `tick`."""
        if self._rows == self._linked.size:
            self._resize(2 * self._rows)
        self._rows += 1
        self.reset(self._rows - 1, tick)
        return self._rows - 1

    def reset(self, row: int, tick: int) -> None:
        """Forget a row's past and begin again at `tick`, which may be earlier."""
        store, row = self._store, self._checked(row)
        store.statistics[row] = self.segments.missing
        store.probability[row] = store.carried[row] = store.paths.count[row] = 0
        store.begin[row] = store.fresh[row] = store.paths.end[row] = tick
        store.last_evidence[row] = store.last_likely[row] = NEVER
        self._drive[row] = 0

    def link(self, row: int, linked: bool) -> None:
        """An unlinked row, such as one whose clock is wrong, neither leads nor follows."""
        if self._linked[self._checked(row)] != linked:
            self._linked[row] = linked
            if self._built and row in self._graph_rows:
                self._built = None

    def set_graph(
        self, draws: GraphDraws | None, rows: ArrayLike = (), least_rate: float = 0.0
    ) -> None:
        """Run on these draws. `rows[k]` is the row of their channel k, or -1 if it has none.

        Sweeps take no background rate to be below `least_rate`, and forecasts take each as it is.
        """
        places = np.array(() if draws is None else rows, np.int64)
        named = self._checked_rows(places[places != -1])
        if draws is not None and places.shape != (draws.channels,):
            raise InputError(f"the graph has {draws.channels} channels, but {places.size} rows")
        if np.unique(named).size < named.size:
            raise InputError("two channels of the graph have the same row")
        self._draws, self._graph_rows, self._built = draws, places, None
        self._least_rate = least_rate

    def drive(self, row: int, spans: Sequence[tuple[int, int, float]]) -> None:
        """Let something other than an edge, such as a cascade on a route, raise a row's hazard.

        A span is a first tick, a last tick and a hazard a tick. The last 8 replace those that the
        row had. They act on `Onsets`, unless the graph's edges are geometric.
        """
        drive, spans = self._drive[self._checked(row)], spans[-DRIVEN_SPANS:]
        drive[:] = 0
        drive[: len(spans)] = np.reshape(spans, (-1, 3))
        drive[:, 2] = drive[:, 2].clip(0, _NEARLY_CERTAIN)

    def write(
        self, rows: ArrayLike, first_ticks: ArrayLike, counts: ArrayLike, statistics: ArrayLike
    ) -> None:
        """Give row `rows[i]` the `counts[i]` ticks of `statistics[i]` from `first_ticks[i]` on.

        Ticks inside the window are overwritten, older ones are ignored, skipped ones are missing.
        """
        rows = self._checked_rows(rows)
        firsts, counts = np.array(first_ticks, np.int64), np.array(counts, np.int64)
        block = np.array(statistics, float, order="C")
        if not (rows.shape == firsts.shape == counts.shape == block.shape[:1]):
            raise InputError("each row needs one first tick, one count and one set of statistics")
        if block.shape[2:] != (self.segments.width,) or _largest(counts) > block.shape[1]:
            raise InputError(
                f"statistics must be (rows, ticks, {self.segments.width}), not {block.shape}"
            )
        write_ticks(self._store, self.segments.missing, rows, firsts, counts, block)

    def sweep(self, rows: ArrayLike, sweeps: int = 2) -> None:
        """Bring these rows' paths and probabilities up to date."""
        self._sweep(self._checked_rows(rows), Plan(max(int(sweeps), 1)))

    def probability(self, rows: ArrayLike, ticks: int) -> NDArray[np.float32]:
        """(rows, ticks): of a change in each tick before a row's head, given all data so far."""
        rows = self._checked_rows(rows)
        probability = np.zeros((rows.size, ticks), np.float32)
        read_probability(self._store, rows, probability)
        return probability

    def totals(self, rows: ArrayLike, bounds: ArrayLike) -> Floats:
        """(rows, spans, width): the sums of the statistics between each row's ticks in `bounds`.

        Ticks that are not in the window add nothing.
        """
        rows, bounds = self._checked_rows(rows), np.array(bounds, np.int64, ndmin=2, order="C")
        if bounds.ndim != 2 or len(bounds) != len(rows):
            raise InputError(f"bounds must be (rows, ticks), not {bounds.shape}")
        totals = np.zeros((len(rows), max(bounds.shape[1] - 1, 0), self.segments.width))
        read_totals(self._store, rows, bounds, totals)
        return totals

    def weigh(self, row: int, first: int, last: int) -> float:
        """The chance of any change in ticks `first` to `last`, at the cost of many sweeps.

        A sum of `probability` is noisier, and counts two changes close together twice.
        """
        row, (graphs, *_, neighbours) = self._checked(row), self._sampler()
        if row not in neighbours:
            neighbours[row] = neighbourhood(graphs.edges, graphs.present.mean(axis=0), row)
        return self._sweep(
            neighbours[row], Plan(WEIGHING_SWEEPS, WEIGHING_BURN_IN, int(first), int(last))
        )

    def causes(self, row: int, first: int, last: int) -> list[Cause]:
        """The leaders that may have caused a change in ticks `first` to `last`, likeliest first."""
        graphs = self._sampler().graphs
        return find_causes(self._store, graphs, self._checked(row), int(first), int(last))

    def forecast(self, now: int, horizon: int, near: ArrayLike | None = None) -> Forecast:
        """Each row's next change, up to `horizon` ticks after tick `now`.

        Given the rows `near`, it follows cascades only in the parts of the graph that hold those.
        """
        graphs, fitted, _, rollouts, quiet, _ = self._sampler()
        if horizon not in quiet:
            quiet.clear()
            quiet[horizon] = quiet_probability(fitted, whole("horizon", horizon, least=1))
        near = np.arange(self._rows) if near is None else self._checked_rows(near)
        asked = quiet[horizon][: self._rows], near, int(now), int(horizon)
        return make_forecast(self._store, graphs, rollouts, *asked)

    def snapshot(self) -> dict[str, NDArray[Any]]:
        """Copies of all state but the graph."""
        rows = {name: array[: self._rows].copy() for name, array in self._by_row().items()}
        return {**rows, "random": self._random.copy()}

    def restore(self, snapshot: Mapping[str, NDArray[Any]]) -> None:
        """Continue from a snapshot of a window with the same settings. Set the graph afterwards."""
        rows = len(snapshot.get("head", ()))
        snapshot = {"drive": np.zeros((rows, DRIVEN_SPANS, 3)), **snapshot}  # 0.1 stored none
        shapes = {name: (rows, *array.shape[1:]) for name, array in self._by_row().items()}
        for name, shape in {**shapes, "random": self._random.shape}.items():
            if name not in snapshot or snapshot[name].shape != shape:
                raise InputError(f"the snapshot's {name} does not suit this window")
        counts = snapshot["change_count"]
        if ((counts < 0) | (counts > self.length + 1)).any():
            raise InputError("the snapshot has more changes than ticks")
        self._rows = 0
        self._resize(max(rows, 1))
        for name, array in self._by_row().items():
            array[:rows] = snapshot[name]
        self._rows, self._random[:] = rows, snapshot["random"]
        self.set_graph(None)

    def _sweep(self, rows: Indices, plan: Plan) -> float:
        sampler = self._sampler()
        return sweep_rows(self._store, sampler.graphs, self._group, sampler.work, rows, plan)

    def _by_row(self) -> dict[str, NDArray[Any]]:
        return {**by_row(self._store), "linked": self._linked, "drive": self._drive}

    def _resize(self, capacity: int) -> None:
        old = self._by_row()
        self._store = empty_store(self.segments, capacity, self.length)
        self._linked, self._built = np.ones(capacity, bool), None
        self._drive = np.zeros((capacity, DRIVEN_SPANS, 3))
        for name, array in self._by_row().items():
            array[: self._rows] = old[name][: self._rows]

    def _sampler(self) -> _Sampler:
        if self._built is None:
            capacity = self._linked.size
            rows = np.where(self._linked[self._graph_rows], self._graph_rows, -1)
            lattice = self._group.nodes.lattice
            idle = Delayed(1) if lattice.density == FLAT else Geometric()
            fitted = graphs_on_rows(self._draws, rows, self._drive, self._rate, idle)
            background = np.maximum(fitted.background, (0.0, self._least_rate))
            graphs = fitted._replace(background=background)
            lattice.roots[1:] = self.length + 2  # the most that a sweep may load for a row
            work = new_workspace(lattice, graphs.edges, self._particles, self._random, exact=True)
            rollouts = new_rollouts(graphs.edges, capacity)
            self._built = _Sampler(graphs, fitted, work, rollouts, {}, {})
        return self._built

    def _checked(self, row: int) -> int:
        if not 0 <= row < self._rows:
            raise InputError(f"there is no row {row}: the window has {self._rows}")
        return int(row)

    def _checked_rows(self, rows: ArrayLike) -> Indices:
        """Kernels do not check their indices."""
        checked = np.array(rows, np.int64, ndmin=1)
        if _largest(checked.view(np.uint64)) >= self._rows:
            raise InputError(f"rows must be from 0 to {self._rows - 1}, not {checked}")
        return checked
