"""How near the amplitudes that warnings gave were to those of the changes that came."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from netcp_stream.message import parse_time


class Sized(NamedTuple):
    """A warning that came true."""

    channel: str
    came: float  # its change's amplitude, as last revised
    error: float  # in factors of ten
    is_covered: bool


def sized_warnings(alerts: Iterable[Mapping[str, Any]], ahead_ns: float = 0) -> list[Sized]:
    """Each by its last revision at least `ahead_ns` before the change, if that gave one."""
    lives: dict[str, list[Mapping[str, Any]]] = {}
    for alert in alerts:
        lives.setdefault(alert["id"], []).append(alert)
    sized = []
    for life in lives.values():
        if life[-1]["kind"] != "warning" or life[-1].get("outcome") != "confirmed":
            continue
        change = lives.get(life[-1]["change_id"], [{}])[-1]
        if not change.get("amplitude") or change.get("clipped"):
            continue
        came, until_ns = abs(change["amplitude"]), parse_time(change["time"]) - ahead_ns
        told = [each for each in life if parse_time(each["issued"]) <= until_ns]
        if told and (said := told[-1].get("amplitude")):
            is_covered = told[-1]["amplitude_low"] <= came <= told[-1]["amplitude_high"]
            sized.append(Sized(change["channel"], came, abs(math.log10(said / came)), is_covered))
    return sized


def amplitude_figures(sized: Sequence[Sized]) -> dict[str, float | None]:
    """The median error in factors of ten, and the share that the 90% intervals held."""
    if not sized:
        return dict.fromkeys(("amplitude_error", "amplitude_coverage"))
    return {
        "amplitude_error": round(float(np.median([each.error for each in sized])), 3),
        "amplitude_coverage": round(float(np.mean([each.is_covered for each in sized])), 3),
    }
