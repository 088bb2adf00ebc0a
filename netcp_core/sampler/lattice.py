"""The data as the sampler sees it: where changes may fall, and how well each segment fits.

A series is a row of nodes: a root, whose segment is open when the data begin; one for each tick
that may hold a change; and a terminal. A path is a chain of segments from root to terminal.

A segment's density depends on neither the graph nor the other channels, so it is computed once.
Densities span thousands of orders of magnitude, so what is kept is a *level*: the density of the
best path that ends with this segment, over that of the best path of all. Levels fit in float32, and
the rescaling cancels along a path. Those too long or too poor to be worth caching are computed when
asked for.

The intrinsics at the end do what numba has no Python for: calls by address, and prefetching.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from netcp_core.arrays import Floats, Indices
from netcp_core.elementary import exp
from netcp_core.jit import inline, lean_kernel, step
from netcp_core.model.segments.base import Segments
from netcp_core.model.segments.onsets import FLAT
from netcp_core.model.ticks import Ticks

CHANGE_COST = 10.0  # what the best path pays for a change, in nats; any value gives the same answer
MIN_LOG_LEVEL = -80.0  # a floor near the smallest float32
WORTH_CACHING = math.exp(-30.0)
GRACE = 48  # nodes; the filter keeps poor particles until it next resamples
MAX_LOG_ODDS = 100.0
MAX_BAND = 2048  # nodes in a cached segment
MAX_CACHE_BYTES = 512 * 2**20


class Lattice(NamedTuple):
    """Series s has the nodes from its root, `roots[s]`, to its terminal, `roots[s + 1] - 1`."""

    roots: Indices
    tick: Indices
    odds: Floats  # multiplies the prior odds of a change at the node
    visit_chance: Floats  # that a sweep considers a new change at the node
    reach: Indices  # a segment that begins at the node is worth following up to this one
    totals: Floats  # (nodes, width): the sum of the series' statistics before the node
    best: Floats  # the log density of the best path up to the node
    oldest: Indices  # the first start whose segment to this node is cached
    row: Indices  # that segment's level is `levels[row[node] + start]`
    levels: NDArray[np.float32]
    density: int  # the address of the segment model's log marginal density
    densities: int  # and of one that gives many at once, or 0
    scores: Floats  # room for those
    constants: Floats
    min_gap: int


def empty_lattice(segments: Segments, series: int, nodes: int, band: int) -> Lattice:
    density, constants = segments.density()
    flat = density == FLAT
    return Lattice(
        roots=np.zeros(series + 1, np.int64),
        tick=np.zeros(nodes, np.int64),
        odds=np.ones(nodes),
        visit_chance=np.ones(nodes),
        reach=np.zeros(nodes, np.int64),
        totals=np.zeros((0 if flat else nodes, segments.width)),
        best=np.zeros(nodes),
        oldest=np.zeros(nodes, np.int64),
        row=np.zeros(nodes, np.int64),
        levels=np.empty(0 if flat else nodes * band, np.float32),  # untouched pages cost no memory
        density=density,
        densities=segments.densities(),
        scores=np.zeros(band),
        constants=constants,
        min_gap=segments.min_gap,
    )


def node_ticks(recordings: Sequence[Ticks]) -> list[Indices]:
    """The ticks of each series' nodes, root and terminal included."""
    return [
        np.concatenate([[0], ticks[_may_change(ticks, statistics)], [recording.length]])
        for recording in recordings
        for ticks, statistics in map(recording.of_channel, range(recording.channels))
    ]


def build_lattice(recordings: Sequence[Ticks], segments: Segments) -> Lattice:
    nodes = node_ticks(recordings)
    sizes = np.array([len(ticks) for ticks in nodes])
    band = int(min(MAX_BAND, sizes.max(), MAX_CACHE_BYTES // 4 // sizes.sum()))
    lattice = empty_lattice(segments, len(nodes), int(sizes.sum()), band)
    lattice.roots[1:], lattice.tick[:] = np.cumsum(sizes), np.concatenate(nodes)
    for series in range(len(nodes)):
        recording, channel = divmod(series, recordings[0].channels)
        ticks, statistics = recordings[recording].of_channel(channel)
        is_node = _may_change(ticks, statistics)
        first, terminal = lattice.roots[series] + 1, lattice.roots[series + 1] - 1
        if lattice.density == FLAT:
            lattice.odds[first:terminal] = np.exp(np.minimum(statistics[is_node, 0], MAX_LOG_ODDS))
        else:
            running = np.cumsum(np.pad(statistics, ((1, 0), (0, 0))), axis=0)
            lattice.totals[first : terminal + 1] = running[np.append(is_node, True)]
    if lattice.density != FLAT:
        _cache_all_levels(lattice, band, np.empty(segments.width))
    return lattice


def _may_change(ticks: Indices, statistics: Floats) -> NDArray[np.bool_]:
    return (ticks > 0) & (statistics[:, 0] > -np.inf)


@lean_kernel
def _cache_all_levels(lattice: Lattice, band: int, scratch: Floats) -> None:
    used = 0
    for series in range(len(lattice.roots) - 1):
        used = cache_levels(lattice, series, band, used, scratch)


@step
def cache_levels(lattice: Lattice, series: int, band: int, used: int, scratch: Floats) -> int:
    """Fill a series' `best` and its levels from `levels[used]` on. Returns the next free place."""
    root = lattice.roots[series]
    lattice.best[root] = CHANGE_COST
    oldest, champion = root, root
    for node in range(root + 1, lattice.roots[series + 1]):
        oldest = max(oldest, node - band)
        levels, scores = (
            lattice.levels[used : used + node - oldest],
            lattice.scores[: node - oldest],
        )
        _log_densities(lattice, oldest, node, scores, scratch)
        before, top, best = lattice.best[oldest:node], 0, -math.inf
        for index in range(len(scores)):
            scores[index] += before[index] - CHANGE_COST
        for index in range(len(scores)):
            if scores[index] > best:
                top, best = index, scores[index]
        if champion < oldest:  # a segment that has outgrown the band may still be the best
            best = max(best, _path_score(lattice, champion, node, scratch))
        champion = oldest + top if best == scores[top] else champion
        lattice.best[node], lattice.oldest[node], lattice.row[node] = best, oldest, used - oldest
        for index in range(len(levels)):
            levels[index] = exp(max(scores[index] - best, MIN_LOG_LEVEL))
        used += len(levels)
        earlier = node - GRACE
        while oldest < earlier and lattice.levels[lattice.row[earlier] + oldest] < WORTH_CACHING:
            oldest += 1
    return used


@inline
def _log_densities(lattice: Lattice, oldest: int, node: int, out: Floats, scratch: Floats) -> None:
    """Of the segments that end at `node`, from each start since `oldest`."""
    if lattice.densities:
        call_densities(lattice.densities, lattice.totals[oldest], len(out), lattice.constants, out)
        return
    for index in range(len(out)):
        out[index] = _log_density(lattice, oldest + index, node, scratch)


@inline
def level(lattice: Lattice, start: int, node: int, scratch: Floats) -> float:
    """The level of the segment from node `start` up to `node`."""
    if lattice.density == FLAT:
        return 1.0
    if start >= lattice.oldest[node]:
        return lattice.levels[lattice.row[node] + start]
    return fresh_level(lattice, start, node, scratch)


@step
def fresh_level(lattice: Lattice, start: int, node: int, scratch: Floats) -> float:
    log_level = _path_score(lattice, start, node, scratch) - lattice.best[node]
    return math.exp(min(max(log_level, MIN_LOG_LEVEL), MAX_LOG_ODDS))


@inline
def _path_score(lattice: Lattice, start: int, node: int, scratch: Floats) -> float:
    return lattice.best[start] - CHANGE_COST + _log_density(lattice, start, node, scratch)


@inline
def _log_density(lattice: Lattice, start: int, node: int, scratch: Floats) -> float:
    for column in range(len(scratch)):
        scratch[column] = lattice.totals[node, column] - lattice.totals[start, column]
    return call_density(lattice.density, scratch, lattice.constants)


def _call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Call the C function at the first argument on the others. An array must be contiguous."""
    arguments = [
        context.make_array(kind)(context, builder, value).data
        if isinstance(kind, types.Array)
        else value
        for kind, value in zip(signature.args[1:], values[1:], strict=True)
    ]
    void = signature.return_type == types.void
    kinds = [argument.type for argument in arguments]
    function = ir.FunctionType(ir.VoidType() if void else ir.DoubleType(), kinds)
    result = builder.call(builder.inttoptr(values[0], function.as_pointer()), arguments)
    return context.get_dummy_value() if void else result


@intrinsic
def _call_density(typing: Any, address: Any, statistics: Any, constants: Any) -> Any:
    return types.float64(types.int64, statistics, constants), _call


@intrinsic
def _call_densities(
    typing: Any, address: Any, totals: Any, count: Any, constants: Any, out: Any
) -> Any:
    return types.void(types.int64, totals, types.int64, constants, out), _call


call_density = cast(Callable[[int, Floats, Floats], float], _call_density)
call_densities = cast(Callable[[int, Floats, int, Floats, Floats], None], _call_densities)


@intrinsic
def _prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to bring `array[index]` into the processor's cache. Any index is safe."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        read, keep, not_code = (cgutils.int32_t(flag) for flag in (0, 3, 1))
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, read, keep, not_code])
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


prefetch = cast(Callable[[NDArray[Any], int], None], _prefetch)
