"""Fits routes to the onsets that the edges were fitted to."""

import numpy as np

from netcp_core.routes.fitting import compile_fitting, fit_routes
from netcp_core.routes.history import SPAN, History
from netcp_core.routes.table import UNKNOWN, FittedRoutes, new_onsets
from netcp_core.routes.tuning import LEARNING
from netcp_stream.channels.names import station_of
from netcp_stream.graph.routes import level_of, route_timing, usual_delay
from replay_tools.fitting.budget import Budget
from replay_tools.fitting.material import Material

TIMED_ONSETS = 2_500  # Under a budget, these show how many there is time to learn from.
# Routes cannot stop at once: from wherever they are told to, this share of their time remains.
WINDING_UP = 0.3


def learn_routes(material: Material, budget: Budget) -> FittedRoutes | None:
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
    compile_fitting()

    def learn(count: int) -> FittedRoutes | None:
        newest = history if count == len(onsets) else history.between(history.times[-count], np.inf)
        reserve = WINDING_UP * budget.left() if budget.left() < np.inf else 0.0
        threshold = preset.network.warning_probability
        return fit_routes(newest, timing, threshold, lambda: budget.is_spent(reserve))

    return budget.newest(min(len(onsets), LEARNING.max_onsets), TIMED_ONSETS, learn)
