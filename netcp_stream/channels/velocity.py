"""The table behind `--velocity`: the speeds of P and S in flat layers."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from netcp_core.errors import InputError
from netcp_stream.files.columns import find_roles, split_heading
from netcp_stream.files.tables import number_column, read_table
from netcp_stream.files.values import COMMA, POINT, NumberColumn, split_unit

Layer = tuple[float, float, float]  # its top in km below sea level, and P's and S's speeds in km/s

_ROLES = ("depth", "vp", "vs")
_KM_PER_UNIT = {"": 1.0, "km": 1.0, "m": 1e-3, "km/s": 1.0, "m/s": 1e-3}
_FASTEST = 15.0  # km/s: more than anywhere in the Earth
_MOST_LAYERS = 100  # The time to trace a ray grows as the square of their number.


def read_velocity(path: Path | str) -> tuple[Layer, ...]:
    """Read a table of `depth`, `vp` and `vs`, in km and km/s unless a heading or a cell differs."""
    header, rows, separator = read_table(path, _ROLES)
    try:
        columns = find_roles(header, _ROLES)
        if len(columns) < len(_ROLES):
            raise InputError(f"it needs the columns depth, vp and vs; it has {', '.join(header)}")
        if not rows:
            raise InputError("it lists no layers")
        read = [_column(header[k], [row[k] for row in rows], separator) for k in columns.values()]
        layers = tuple(sorted(zip(*read, strict=True)))
        check_layers(layers)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return layers


def check_layers(layers: Sequence[Layer]) -> None:
    if len(layers) > _MOST_LAYERS:
        raise InputError(f"a velocity model has at most {_MOST_LAYERS} layers, not {len(layers)}")
    above = -np.inf
    for depth, vp, vs in layers:
        if not above < depth < np.inf:
            raise InputError(f"each layer must begin below the last, unlike that at {depth:g} km")
        if not 0 < vs < vp <= _FASTEST:
            raise InputError(
                f"the layer at {depth:g} km has vp {vp:g} and vs {vs:g}: speeds are in km/s, "
                f"with 0 < vs < vp <= {_FASTEST:g}"
            )
        above = depth


def _column(heading: str, cells: list[str], separator: str) -> list[float]:
    """Only a number of metres can run to thousands."""
    numbers = NumberColumn(COMMA if any(COMMA in cell for cell in cells) else POINT)
    if {split_heading(heading)[1], *(split_unit(cell)[1] for cell in cells)} & {"m", "m/s"}:
        numbers = number_column(cells, separator)
    values, _, own_units = numbers.measure(cells)
    found = []
    for cell, value, own in zip(
        cells, values.tolist(), own_units or [""] * len(cells), strict=True
    ):
        unit = (own or split_heading(heading)[1]).lower()
        if not np.isfinite(value) or unit not in _KM_PER_UNIT:
            raise InputError(f"{cell!r} under {heading!r} is no number of km, m, km/s or m/s")
        found.append(value * _KM_PER_UNIT[unit])
    return found
