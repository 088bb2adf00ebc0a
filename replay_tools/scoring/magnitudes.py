"""How well events and their magnitudes match a catalogue of earthquakes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean, median
from typing import Any, NamedTuple

from netcp_core.errors import InputError
from netcp_stream.channels.stations import EARTH_RADIUS_KM
from netcp_stream.message import parse_time
from netcp_stream.packet import NS_PER_SECOND
from replay_tools.readers.opening import log_notes
from replay_tools.readers.options import ReadOptions
from replay_tools.readers.records import open_records
from replay_tools.scoring.network import Alert, final

_NUMBERS = ("magnitude", "latitude", "longitude")
# An origin is an earthquake's within these, which allow for a sparse network.
_WITHIN_SECONDS, _WITHIN_KM = 5.0, 50.0
_FIRST_ARRIVAL = 15.0  # seconds after the earthquake, at most, for an event with no origin


class Earthquake(NamedTuple):
    time_ns: int
    magnitude: float
    latitude: float  # NaN if it is not given
    longitude: float


def read_catalogue(path: Path, options: ReadOptions | None = None) -> list[Earthquake]:
    """A table with `origin` or `time`, `magnitude`, and optionally `latitude` and `longitude`."""
    unset: dict[str, Any] = {"start_time": None, "delimiter": None, "encoding": None, "sheet": ()}
    options, notes = (
        replace(options or ReadOptions(), time_column=("origin",), **unset),
        list[str](),
    )
    with open_records(Path(path), options, _NUMBERS, notes, beside=True) as table:
        rows = list(table.rows())
        columns = [table.times(rows), *(table.values(rows, role) for role in _NUMBERS)]
        listed = map(Earthquake, *(column.tolist() for column in columns))
        if not (quakes := [quake for quake in listed if not math.isnan(quake.magnitude)]):
            raise InputError("it lists no earthquake with a magnitude")
    log_notes(notes)
    return quakes


@dataclass(frozen=True)
class MagnitudeScore:
    listed: int
    pairs: list[tuple[Earthquake, Alert]]

    @classmethod
    def of(cls, quakes: Sequence[Earthquake], alerts: Sequence[Alert]) -> MagnitudeScore:
        """One event for each earthquake at most. The largest has the first choice."""
        events = [it for it in final(alerts, "event") if not (it["common_mode"] or "distant" in it)]
        free = {k: parse_time(it.get("origin", it)["time"]) for k, it in enumerate(events)}
        pairs = []
        for quake in sorted(quakes, key=lambda quake: -quake.magnitude):
            lags = {k: (time_ns - quake.time_ns) / NS_PER_SECOND for k, time_ns in free.items()}
            near = [k for k, lag in lags.items() if _is_near(quake, events[k], lag)]
            if near:
                nearest = min(near, key=lambda k: abs(lags[k]))
                pairs.append((quake, events[nearest]))
                del free[nearest]
        return cls(len(quakes), pairs)

    def summary(self) -> dict[str, Any]:
        """Ready for JSON. A figure with nothing to go on is None."""
        sized = [(quake, event) for quake, event in self.pairs if "magnitude" in event]
        errors = [event["magnitude"] - quake.magnitude for quake, event in sized]
        stated = [event["magnitude_error"] for _, event in sized]
        covered = [abs(error) <= most for error, most in zip(errors, stated, strict=True)]
        return {
            "earthquakes": self.listed,
            "found": len(self.pairs),
            "with_magnitude": len(sized),
            "magnitude_error": round(median(map(abs, errors)), 2) if sized else None,
            "magnitude_bias": round(median(errors), 2) if sized else None,
            "magnitude_coverage": round(fmean(covered), 2) if sized else None,
            "largest": [sized[0][0].magnitude, sized[0][1]["magnitude"]] if sized else None,
        }

    def __str__(self) -> str:
        figures = self.summary()
        lines = [
            "Earthquakes found: {found:,} of {earthquakes:,}, {with_magnitude:,} with a magnitude"
        ]
        if figures["with_magnitude"]:
            lines += [
                "Median error of magnitude: {magnitude_error:.2f}, biased by {magnitude_bias:+.2f}",
                "Within the stated 90% error: {magnitude_coverage:.0%}",
                "The largest, of {largest[0]:.1f}, was given {largest[1]:.1f}",
            ]
        elif self.pairs:
            lines.append("Magnitudes need --stations with a gain and a unit of motion")
        return "\n".join(lines).format(**figures)


def _is_near(quake: Earthquake, event: Alert, lag: float) -> bool:
    if not (origin := event.get("origin")):
        return 0 <= lag <= _FIRST_ARRIVAL
    if abs(lag) > _WITHIN_SECONDS:
        return False
    north = origin.get("latitude", math.nan) - quake.latitude
    east = (origin.get("longitude", math.nan) - quake.longitude + 180) % 360 - 180
    angle = math.radians(math.hypot(north, east * math.cos(math.radians(quake.latitude))))
    return not angle * EARTH_RADIUS_KM > _WITHIN_KM
