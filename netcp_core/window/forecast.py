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
from netcp_core.state import FOREVER, NEVER, Network, count_before
from netcp_core.window.store import Graphs, Store, network_of, oldest_tick

MOST_ROLLOUTS, FEWEST_ROLLOUTS = 128, 32  # powers of two
BUSY = 200  # channels with a live impulse, past which the fewest are used
_SHUFFLES = np.random.default_rng(0).random((251, MOST_ROLLOUTS))
_STRATA = {
    n: (np.argsort(_SHUFFLES[:, :n], axis=1) + 0.5) / n for n in (MOST_ROLLOUTS, FEWEST_ROLLOUTS)
}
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
    queue: Indices


def new_rollouts(rows: int) -> Rollouts:
    last, arrival, leader, origin = np.empty((4, rows, MOST_ROLLOUTS), np.int64)
    flags = np.zeros(rows, bool), np.zeros(rows, bool)
    return Rollouts(last, arrival, leader, origin, *flags, np.zeros(rows + 1, np.int64))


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


def connected_parts(edges: Network, rows: int) -> Indices:
    links = coo_array((np.ones(edges.leader.size), (edges.leader, edges.follower)), (rows, rows))
    return np.asarray(connected_components(links, directed=False)[1], np.int64)


def make_forecast(
    store: Store,
    graphs: Graphs,
    rollouts: Rollouts,
    quiet: Floats,
    may_lead: NDArray[np.bool_],
    now: int,
    horizon: int,
) -> Forecast:
    """For as many rows as `quiet`, the result of `quiet_probability`, has."""
    excited, summary = np.zeros(quiet.size), np.full((6, quiet.size), -1)
    edges = graphs.edges
    if edges.leader.size:
        length, seen = store.probability.shape[1], store.last_likely[edges.leader]
        unheard = store.paths.end[edges.follower] - seen <= (edges.max_delay or length)
        is_source = np.zeros(len(may_lead), bool)
        is_source[edges.leader[unheard & (seen > now - length)]] = True
        if (sources := (is_source & may_lead).nonzero()[0]).size:
            strata = _STRATA[FEWEST_ROLLOUTS if sources.size > BUSY else MOST_ROLLOUTS]
            _roll_out(store, graphs, rollouts, sources, strata, now + horizon, summary)
            # The paper's impulse often goes unanswered, so the background is no small part of when
            # its follower next changes. A delayed edge's interval is for its answer alone.
            rows, rival = (summary[_LEADER] >= 0).nonzero()[0], quiet * edges.traits.weighted
            arrivals = rollouts.arrival[rows, : strata.shape[1]]
            arrivals.sort()
            _summarise(rows, arrivals, rival, store.paths.end, now + horizon, excited, summary)
    return Forecast(excited + (1 - excited) * quiet, excited, *summary)


@lean_kernel
def _summarise(
    rows: Indices,
    arrivals: Indices,
    rival: Floats,
    heads: Indices,
    deadline: int,
    excited: Floats,
    summary: Indices,
) -> None:
    """The quantiles of each row's next change, given that there is one.

    It is the sooner of its sorted `arrivals` and a change at a steady rate, of chance `rival`.
    """
    count = arrivals.shape[1]
    for place in range(len(rows)):
        row, arrived = rows[place], count_before(arrivals[place], FOREVER)
        excited[row] = arrived / count
        rate = math.log1p(-min(rival[row], 1.0 - 1e-9)) / max(deadline - heads[row], 1)
        total = 1.0 - (1.0 - excited[row]) * (1.0 - rival[row])
        for field in range(len(_QUANTILES)):
            low, high = min(heads[row], arrivals[place, 0]), deadline - 1
            while low < high:
                tick = (low + high) >> 1
                unanswered = 1.0 - count_before(arrivals[place], tick + 1) / count
                quiet = math.exp(rate * max(tick + 1 - heads[row], 0))
                reached = 1.0 - unanswered * quiet > _QUANTILES[field] * total + 1e-12
                low, high = (low, tick) if reached else (tick + 1, high)
            summary[field, row] = low


@lean_kernel
def _roll_out(
    store: Store,
    graphs: Graphs,
    rollouts: Rollouts,
    sources: Indices,
    strata: Floats,
    deadline: int,
    summary: Indices,
) -> None:
    count, queue = strata.shape[1], rollouts.queue
    for row in range(len(rollouts.reached)):
        rollouts.reached[row] = False
    for row in sources:
        _reach(store, rollouts, row, strata)
    for turn in range(count):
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
    for row in range(summary.shape[1]):
        if rollouts.reached[row]:
            _usual_path(rollouts, row, count, summary)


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
