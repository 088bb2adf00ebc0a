"""The fields of the built-in detectors' records, from format 2 to format 3."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_stream.detectors.level import state as level
from netcp_stream.engine import quality
from netcp_stream.snapshots import Arrays

_RENAMED = {
    "power": {
        "unrest": "overdispersion",
        "fence": "segment_start",
        "floor_at_rest": "floor_before",
        "wander": "deviation",
        "calm": "near_floor_step",
        "lifted_until": "rebase_until",
    },
    "rhythm": {
        "thinning": "decimation",
        "usual": "baseline",
        "lessons": "epochs",
        "deafened": "overloaded",
        "gathered": "epoch_sums",
        "earned": "gained",
        "told": "reported",
    },
    "level": {
        "finest": "sample_quantum",
        "wavered": "analogue_step",
        "fall": "shower_sum",
        "wet": "nonzero_steps",
        "jolts": "differences",
        "jitter": "difference_variance",
        "unrest": "overdispersion",
        "unrest_count": "overdispersion_count",
        "move": "change",
        "hint": "weak_change",
        "steady": "trend",
        "reach": "amplitude",
        "told_strength": "reported_strength",
        "told_reach": "reported_amplitude",
        "louder": "raised_variance_ratio",
        "habit_reaches": "excursions",
        "habit_steps": "excursion_steps",
        "shower_reaches": "shower_amplitudes",
        "downpour": "least_shower",
    },
}


def renamed(state: Mapping[str, Any], arrays: Arrays) -> Arrays:
    """The horizontal components have a table of their own, which is renamed too."""
    kind = state["detector"]["conditioning"]["kind"] if "detector" in state else None
    if kind not in _RENAMED:
        return arrays
    return arrays | {
        key: array.view(_with_names(array.dtype, _RENAMED[kind]))
        for key, array in arrays.items()
        if key.endswith(".table.channel")
    }


def widened(state: Mapping[str, Any], arrays: Arrays) -> Arrays:
    """Records gain the fields that are new, as zeros. Call it once they are renamed."""
    layouts = {".quality.state": quality.STATE}
    if "detector" in state and state["detector"]["conditioning"]["kind"] == "level":
        layouts[".table.channel"] = level.CHANNEL
    return arrays | {
        key: _fill(np.zeros(len(array), dtype), array)
        for key, array in arrays.items()
        for ending, dtype in layouts.items()
        if key.endswith(ending)
    }


def _fill(new: NDArray[Any], old: NDArray[Any]) -> NDArray[Any]:
    if new.dtype.names is None:
        new[tuple(map(slice, old.shape))] = old
    for name in set(new.dtype.names or ()) & set(old.dtype.names or ()):
        _fill(new[name], old[name])
    return new


def _with_names(dtype: np.dtype[Any], names: Mapping[str, str]) -> np.dtype[Any]:
    """The same layout, with its fields renamed at every depth."""
    if dtype.subdtype:
        return np.dtype((_with_names(dtype.base, names), dtype.shape))
    if not dtype.fields:
        return dtype
    return np.dtype(
        {
            "names": [names.get(name, name) for name in dtype.fields],
            "formats": [_with_names(field[0], names) for field in dtype.fields.values()],
            "offsets": [field[1] for field in dtype.fields.values()],
            "itemsize": dtype.itemsize,
        }
    )
