"""Fits routes to the onsets that the edges were fitted to."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from netcp_core.impulses.base import Impulse
from netcp_core.impulses.delayed import Delayed
from netcp_core.routes.fitting import fit_routes
from netcp_core.routes.history import SPAN, History
from netcp_core.routes.table import UNKNOWN, FittedRoutes, new_onsets
from netcp_stream.channels.names import station_of
from netcp_stream.detectors.registry import detector_of
from netcp_stream.graph.routes import level_of, route_timing, usual_delay
from netcp_stream.presets import Preset
from replay_tools.fitting.material import Material


def learn_routes(material: Material, should_stop: Callable[[], bool]) -> FittedRoutes | None:
    """None if the detector lists no onsets, or no cascade comes often enough to have a route."""
    if material.onsets is None or not len(table := material.onsets.sure()):
        return None
    preset, names, rows = material.preset, material.names, table.rows
    number = {name: k for k, name in enumerate(names)}
    channel = np.array([number[name] for name in table.names])[rows["channel"]]
    kinds = sorted({table.phases[k] for k in np.unique(rows["phase"])} - {""})
    kind = np.array([kinds.index(name) if name in kinds else UNKNOWN for name in table.phases])
    levels = list(map(level_of, rows["amplitude"].tolist()))
    onsets = new_onsets(channel, rows["time_ns"] / preset.tick_ns, kind[rows["phase"]], levels)
    spans = [
        (number[name], first_ns / preset.tick_ns, last_ns / preset.tick_ns)
        for name, first_ns, last_ns in table.all_watches()
    ]
    history = History(onsets, np.array(spans, SPAN), len(names), tuple(kinds))
    delay = usual_delay(((rows["known_ns"] - rows["time_ns"]) / preset.tick_ns).tolist())
    timing = route_timing(preset, len(set(map(station_of, names))), delay)
    return fit_routes(history, timing, preset.network.warning_probability, should_stop)


def impulse_beside(routes: FittedRoutes | None, preset: Preset) -> Impulse:
    """The edges' family, in which no lag is sharper than the usual arrival on a route.

    Among many pairs of channels some line up more sharply by chance, and chains stick on those.
    """
    impulse = detector_of(preset).impulse()
    if routes and isinstance(impulse, Delayed) and routes.routes.spread > impulse.jitter:
        return replace(impulse, jitter=round(routes.routes.spread, 2))
    return impulse
