"""Which stations' changes may be joined by coincidence alone.

A small network is one region. In a large one something is always happening somewhere, so each
connected part of the graph is a region, and the stations in none make up one more.
"""

from collections import Counter
from collections.abc import Iterable

from netcp_stream.channels.names import station_of

REST = 0
_SMALL_NETWORK = 32  # stations


def find_regions(edges: Iterable[tuple[str, str]], stations: int, fewest: int) -> dict[str, int]:
    """The region of each station that is not in `REST`. A region has at least `fewest`."""
    if stations <= _SMALL_NETWORK:
        return {}
    parent: dict[str, str] = {}

    def root(station: str) -> str:
        while parent.setdefault(station, station) != station:
            parent[station] = parent[parent[station]]
            station = parent[station]
        return station

    for leader, follower in edges:
        parent[root(station_of(follower))] = root(station_of(leader))
    sizes = Counter(root(station) for station in sorted(parent))
    numbers = {top: k for k, top in enumerate(sizes, REST + 1) if sizes[top] >= fewest}
    return {station: numbers[top] for station in parent if (top := root(station)) in numbers}
