"""Which stations' changes may be joined by coincidence alone.

A small network is one region. In a large one something is always happening somewhere, so each
connected part of the graph is a region, and the stations in none make up one more.
"""

from collections.abc import Iterable

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from netcp_stream.channels.names import station_of

REST = 0
_SMALL_NETWORK = 32  # stations


def find_regions(edges: Iterable[tuple[str, str]], stations: int, fewest: int) -> dict[str, int]:
    """The region of each station that is not in `REST`. A region has at least `fewest`."""
    if stations <= _SMALL_NETWORK:
        return {}
    ends = [station_of(channel) for edge in edges for channel in edge]
    names, places = np.unique(ends, return_inverse=True)
    links = coo_array((np.ones(len(ends) // 2), (places[::2], places[1::2])), (len(names),) * 2)
    parts = connected_components(links, directed=False)[1]
    sizes = np.bincount(parts)[parts]
    pairs = zip(names[sizes >= fewest].tolist(), parts[sizes >= fewest].tolist(), strict=True)
    return {station: REST + 1 + part for station, part in pairs}
