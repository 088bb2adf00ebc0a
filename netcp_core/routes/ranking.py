"""Indices in the order of their keys, one at a time, from a binary heap.

Callers want only the first few of thousands. numba's own sorts also take seconds to compile.
"""

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import inline, step


@step
def begin_ranking(keys: Floats, heap: Indices) -> None:
    """`heap` is as long as `keys`."""
    for place in range(len(heap)):
        heap[place] = place
    for place in range(len(heap) // 2 - 1, -1, -1):
        _sink(keys, heap, place, len(heap))


@step
def next_lowest(keys: Floats, heap: Indices, taken: int) -> int:
    """The index of the lowest key, now that `taken` lower ones are gone. Ties go by index."""
    lowest, left = int(heap[0]), len(heap) - taken - 1
    heap[0] = heap[left]
    _sink(keys, heap, 0, left)
    return lowest


@step
def _sink(keys: Floats, heap: Indices, place: int, size: int) -> None:
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and _precedes(keys, heap[child + 1], heap[child]):
            child += 1
        if not _precedes(keys, heap[child], heap[place]):
            return
        heap[place], heap[child], place = heap[child], heap[place], child


@inline
def _precedes(keys: Floats, one: int, other: int) -> bool:
    return bool(keys[one] < keys[other] or (keys[one] == keys[other] and one < other))
