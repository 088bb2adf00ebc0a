"""Strips of a time that the page's memory no longer holds, from what the daemon has on disk."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np

from netcp_core.peaks.learning import Series
from netcp_stream.onset import Onset
from netcp_stream.page.scales import Scales
from netcp_stream.page.strips import Outline, pack_picks, pack_strip

# Gives what some channels sent between two times, in pieces. It raises InputError if it cannot.
Recall = Callable[[Collection[str], int, int], Iterable[tuple[str, Series | Onset]]]


def past_strips(
    recall: Recall, rates: Mapping[str, float], scales: Scales, window: tuple[int, int, int]
) -> list[list[Any]]:
    """`window` is a start and a step in nanoseconds, and a number of columns.

    A channel with no samples on disk, as on a hub, is given as its onsets.
    """
    start_ns, step_ns, columns = window
    outlines: dict[str, Outline] = defaultdict(lambda: Outline(*window))
    onsets: dict[str, list[Onset]] = defaultdict(list)
    screens = {name: scales.screen(name, rate) for name, rate in rates.items()}
    for name, piece in recall(rates, start_ns, start_ns + columns * step_ns):
        if isinstance(piece, Onset):
            onsets[name].append(piece)
        else:
            screen = screens[name]
            outlines[name].add(piece.times_ns, screen(piece.values) if screen else piece.values)
    strips, no_changes = [], np.empty(0)
    tick = scales.preset.tick if scales.preset else 0.0
    for name, rate in rates.items():
        if outline := outlines.get(name):
            # Where the record has ended, a slow channel has one reading a tick.
            interval = 1e3 * max(1 / rate if rate else 0.0, tick * bool(screens[name]))
            strip = pack_strip(outline.low, outline.high, no_changes) | {"interval": interval}
        else:
            strip = pack_picks(onsets[name], no_changes)
        strips.append([name, strip])
    return strips
