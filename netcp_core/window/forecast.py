"""Which channels change next, and when: cascades rolled forward from the changes seen so far.

A rollout takes one draw of the graph and one guess at each channel's last change, and finds every
channel's first arrival as a shortest path. An impulse that has gone unanswered up to its
follower's head is conditioned on that. Rollouts use a fixed Latin hypercube, so a forecast is
precise with few of them, does not jitter from hop to hop, and uses up no random numbers.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from netcp_core.arrays import Floats, Indices
from netcp_core.impulses import kernels
from netcp_core.jit import lean_kernel, step
from netcp_core.state import FOREVER, NEVER, Network
from netcp_core.window.store import Graphs, Store, network_of, oldest_tick

MOST_ROLLOUTS, FEWEST_ROLLOUTS = 128, 32  # powers of two
BUSY = 200  # channels with a live impulse, past which the fewest are used
_SHUFFLES = np.random.default_rng(0).random((251, MOST_ROLLOUTS))
_STRATA, _FEW_STRATA = (
    (np.argsort(_SHUFFLES[:, :n], axis=1) + 0.5) / n for n in (MOST_ROLLOUTS, FEWEST_ROLLOUTS)
)
# A summary has a row for each field of `Forecast` from `low` on. These are its last three.
_LEADER, _ORIGIN, _ORIGIN_TICK = 3, 4, 5
_QUANTILES = (0.05, 0.5, 0.95)


class Forecast(NamedTuple):
    """Each row's next change. See `Window` for an example.

    The ticks and rows are -1 where `excited` is 0.

    Args:
        probability: of a change between the row's head and the horizon.
        excited: the chance of one that comes from a change already seen.
        low, median, high: the tick of that arrival: its 5% point, median and 95% point.
        leader: the row on the last edge of its usual path.
        origin, origin_tick: the row whose change starts that path, and the tick of that change.
    """

    probability: Floats
    excited: Floats
    low: Indices
    median: Indices
    high: Indices
    leader: Indices
    origin: Indices
    origin_tick: Indices


class Rollouts(NamedTuple):
    """Working memory, (rows, rollouts), of which only the rows in `reached` are in use."""

    last: Indices  # the row's last change
    arrival: Indices
    leader: Indices
    origin: Indices
    reached: NDArray[np.bool_]
    waiting: NDArray[np.bool_]  # by row: it is in the queue
    is_wanted: NDArray[np.bool_]  # by part
    queue: Indices
    sources: Indices
    parts: Indices  # by row, a number that it shares with all that edges join it to
    strata: Floats
    few_strata: Floats


def new_rollouts(edges: Network, rows: int) -> Rollouts:
    last, arrival, leader, origin = np.empty((4, rows, MOST_ROLLOUTS), np.int64)
    reached, waiting, is_wanted = np.zeros((3, rows), bool)
    queue, sources = np.zeros((2, rows + 1), np.int64)
    links = coo_array((np.ones(edges.leader.size), (edges.leader, edges.follower)), (rows, rows))
    parts = connected_components(links, directed=False)[1].astype(np.int64)
    by_row = last, arrival, leader, origin, reached, waiting, is_wanted, queue, sources, parts
    return Rollouts(*by_row, _STRATA, _FEW_STRATA)


def quiet_probability(graphs: Graphs, horizon: int) -> Floats:
    """The chance of a change within `horizon` ticks that owes nothing to any change so far."""
    edges, (weight, rate) = graphs.edges, np.moveaxis(graphs.background, 2, 0)
    follow = graphs.parameters[..., 0] * graphs.present
    delay = kernels.usual_lag(edges, graphs.parameters[..., 1])
    if edges.traits.weighted:
        total = weight.copy()
        np.add.at(total.T, edges.follower, follow.T)
        rate, follow = rate * weight / total, follow / total[:, edges.follower]
    # A leader's change counts only if it leaves time for the delay.
    passed_on = (follow * np.maximum(1 - delay / horizon, 0)).mean(axis=0)
    own = expected = -np.log1p(-rate).mean(axis=0) * horizon
    for _ in range(2):
        caused = -np.log1p(passed_on * np.expm1(-expected[edges.leader]) * (1 - 1e-9))
        expected = own + np.bincount(edges.follower, caused, minlength=own.size)
    return -np.expm1(-expected)


def make_forecast(
    store: Store,
    graphs: Graphs,
    rollouts: Rollouts,
    quiet: Floats,
    near: Indices,
    now: int,
    horizon: int,
) -> Forecast:
    """For as many rows as `quiet`, the result of `quiet_probability`, has."""
    chances, summary = np.zeros((2, quiet.size)), np.full((6, quiet.size), -1)
    _forecast(store, graphs, rollouts, quiet, near, now, now + horizon, chances, summary)
    return Forecast(chances[0], chances[1], *summary)


@lean_kernel
def _forecast(
    store: Store,
    graphs: Graphs,
    rollouts: Rollouts,
    quiet: Floats,
    near: Indices,
    now: int,
    deadline: int,
    chances: Floats,
    summary: Indices,
) -> None:
    sources = rollouts.sources[: _find_sources(store, graphs.edges, rollouts, near, now)]
    strata = rollouts.few_strata if len(sources) > BUSY else rollouts.strata
    _roll_out(store, graphs, rollouts, sources, strata, deadline)
    for row in range(len(quiet)):
        if rollouts.reached[row]:
            _usual_path(rollouts, row, strata.shape[1], summary)
        if summary[_LEADER, row] >= 0:
            # The paper's impulse often goes unanswered, so the background is no small part of when
            # its follower next changes. A delayed edge's interval is for its answer alone.
            rival = quiet[row] * graphs.edges.traits.weighted
            arrivals, head = rollouts.arrival[row, : strata.shape[1]], store.paths.end[row]
            chances[1, row] = _summarise(arrivals, rival, head, deadline, summary, row)
        chances[0, row] = chances[1, row] + (1 - chances[1, row]) * quiet[row]


@step
def _find_sources(store: Store, edges: Network, rollouts: Rollouts, near: Indices, now: int) -> int:
    """List the rows, in the same parts as `near`, whose last change may yet be answered."""
    length, count = store.probability.shape[1], 0
    for row in range(len(rollouts.parts)):
        rollouts.reached[row] = rollouts.is_wanted[row] = False
    for row in near:
        rollouts.is_wanted[rollouts.parts[row]] = True
    for row in range(len(rollouts.parts)):
        seen = store.last_likely[row]
        if rollouts.is_wanted[rollouts.parts[row]] and seen > now - length:
            for edge in edges.out_edges[edges.out[row] : edges.out[row + 1]]:
                if store.paths.end[edges.follower[edge]] - seen <= (edges.max_delay or length):
                    rollouts.sources[count], count = row, count + 1
                    break
    return count


@step
def _summarise(
    arrivals: Indices, rival: float, head: int, deadline: int, summary: Indices, row: int
) -> float:
    """Note the quantiles of the row's next change, if it has one. Returns the chance of an arrival.

    It is the sooner of its arrival and a change at a steady rate, of chance `rival`.
    """
    excited, earliest = _share_before(arrivals, FOREVER), head
    for tick in arrivals:
        earliest = min(earliest, tick)
    rate = math.log1p(-min(rival, 1.0 - 1e-9)) / max(deadline - head, 1)
    total = 1.0 - (1.0 - excited) * (1.0 - rival)
    for field in range(len(_QUANTILES)):
        low, high = earliest, deadline - 1
        while low < high:
            tick = (low + high) >> 1
            unanswered = 1.0 - _share_before(arrivals, tick + 1)
            quiet = math.exp(rate * max(tick + 1 - head, 0))
            reached = 1.0 - unanswered * quiet > _QUANTILES[field] * total + 1e-12
            low, high = (low, tick) if reached else (tick + 1, high)
        summary[field, row] = low
    return excited


@step
def _share_before(ticks: Indices, end: int) -> float:
    count = 0
    for index in range(len(ticks)):
        count += ticks[index] < end
    return count / len(ticks)


@step
def _roll_out(
    store: Store,
    graphs: Graphs,
    rollouts: Rollouts,
    sources: Indices,
    strata: Floats,
    deadline: int,
) -> None:
    count, queue = strata.shape[1], rollouts.queue
    for row in sources:
        _reach(store, rollouts, row, strata)
    for turn in range(count if len(sources) else 0):
        network = network_of(graphs, turn * len(graphs.present) // count)
        # First the seen changes, then arrivals, again whenever one is brought forward.
        seen, front, back = 0, 0, 0
        while seen < len(sources) or front != back:
            if seen < len(sources):
                row = origin = sources[seen]
                tick, seen = rollouts.last[row, turn], seen + 1
            else:
                row, front = queue[front], (front + 1) % len(queue)
                tick, origin = rollouts.arrival[row, turn], rollouts.origin[row, turn]
                rollouts.waiting[row] = False
            for edge in network.out_edges[network.out[row] : network.out[row + 1]]:
                follower = network.follower[edge]
                if tick == NEVER or not network.present[edge]:
                    continue
                if not rollouts.reached[follower]:
                    _reach(store, rollouts, follower, strata)
                if network.traits.ends_when_answered and rollouts.last[follower, turn] >= tick:
                    continue
                passed = max(store.paths.end[follower] - 1 - tick, 0)
                room = min(deadline, rollouts.arrival[follower, turn]) - tick
                chance = strata[(2 * edge + 1) % len(strata), turn]
                lag = kernels.first_answer(network, edge, passed, room, chance)
                if lag < room:
                    rollouts.arrival[follower, turn] = tick + lag
                    rollouts.leader[follower, turn], rollouts.origin[follower, turn] = row, origin
                    if not rollouts.waiting[follower]:
                        rollouts.waiting[follower] = True
                        queue[back], back = follower, (back + 1) % len(queue)


@step
def _reach(store: Store, rollouts: Rollouts, row: int, strata: Floats) -> None:
    """Start using a row: no arrivals yet, and a last change for each rollout."""
    count, chances = strata.shape[1], strata[(2 * row + len(strata) // 2) % len(strata)]
    rollouts.reached[row] = True
    by_stratum, filled, mass = rollouts.arrival[row], 0, 0.0
    tick, length = store.last_likely[row], store.probability.shape[1]
    slot = tick % length
    while filled < count:
        inside = tick >= oldest_tick(store, row)
        mass += store.probability[row, slot] if inside else 1.0
        while filled < count and filled + 0.5 < mass * count:
            by_stratum[filled], filled = tick if inside else NEVER, filled + 1
        tick, slot = tick - 1, slot - 1 if slot else length - 1
    for turn in range(count):
        rollouts.last[row, turn] = by_stratum[int(chances[turn] * count)]
    for turn in range(count):
        rollouts.arrival[row, turn] = FOREVER


@step
def _usual_path(rollouts: Rollouts, row: int, count: int, summary: Indices) -> None:
    """The origin of most arrivals, and its usual leader and tick, by Boyer-Moore votes."""
    for field in (_ORIGIN, _LEADER, _ORIGIN_TICK):
        choice, lead, origin = -1, 0, summary[_ORIGIN, row]
        for turn in range(count):
            vote = rollouts.origin[row, turn]
            if rollouts.arrival[row, turn] == FOREVER or (field != _ORIGIN and vote != origin):
                continue
            if field == _LEADER:
                vote = rollouts.leader[row, turn]
            elif field == _ORIGIN_TICK:
                vote = rollouts.last[origin, turn]
            choice = vote if lead == 0 else choice
            lead += 1 if vote == choice else -1
        summary[field, row] = choice
