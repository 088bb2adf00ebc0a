"""The lowest of many keys, in compiled code, where numba's own sorts take seconds to compile."""

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import inline, part, step


@part
def lowest(keys: Floats, most: int) -> Indices:
    """The indices of a few of thousands, lowest first. Ties go by index."""
    best, count = np.empty(min(most, len(keys)), np.int64), 0
    for index in range(len(keys) if most else 0):
        if count < len(best) or keys[index] < keys[best[-1]]:
            count = min(count + 1, len(best))
            place = count - 1
            while place and keys[index] < keys[best[place - 1]]:
                best[place], place = best[place - 1], place - 1
            best[place] = index
    return best


@step
def heapify(keys: Floats, heap: Indices) -> None:
    """`heap` is as long as `keys`."""
    for place in range(len(heap)):
        heap[place] = place
    for place in range(len(heap) // 2 - 1, -1, -1):
        _sift_down(keys, heap, place, len(heap))


@step
def pop_lowest(keys: Floats, heap: Indices, taken: int) -> int:
    """The index of the lowest key, now that `taken` lower ones are gone. Ties go by index."""
    lowest, left = int(heap[0]), len(heap) - taken - 1
    heap[0] = heap[left]
    _sift_down(keys, heap, 0, left)
    return lowest


@step
def _sift_down(keys: Floats, heap: Indices, place: int, size: int) -> None:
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
