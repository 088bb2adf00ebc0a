"""Fitted routes as plain lists, for a graph file, and a tracker's scene as arrays by name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from netcp_core.errors import InputError
from netcp_core.routes.habits import Habits
from netcp_core.routes.table import SIZES, STOP, UNKNOWN, Loudness, Records, Routes, new_channels
from netcp_core.routes.tracker import Cascade, Scene
from netcp_core.routes.verdict import Verdict
from netcp_core.routes.weighing import Accounts
from netcp_core.routes.worries import FEATURES, Calibration

_OF_CHANNELS = ("strays", "level", "level_spread")
_COUNTERS = ("base", "settled", "born")


@dataclass(frozen=True, eq=False)
class FittedRoutes:
    routes: Routes
    calibration: Calibration
    delay: float  # ticks after which an onset was usually known
    cascades: int  # that they were learned from

    def select(self, channels: Sequence[int]) -> FittedRoutes | None:
        """As these channels see them, numbered in the order given."""
        routes, number = self.routes, np.full(len(self.routes.channels), UNKNOWN)
        number[list(channels)] = np.arange(len(channels))
        stops = routes.stops[number[routes.stops["channel"]] != UNKNOWN]
        stops["channel"] = number[stops["channel"]]
        routes = replace(routes, stops=stops, channels=routes.channels[list(channels)])
        routes = routes.only(np.flatnonzero(routes.breadth >= 2))
        return replace(self, routes=routes) if len(routes) else None

    def to_dict(self) -> dict[str, Any]:
        """An unknown level is NaN, which JSON writers give as null."""
        routes = self.routes
        return {
            "cascades": self.cascades,
            "delay": self.delay,
            "calibration": self.calibration._asdict(),
            "kinds": dict(routes.kinds),
            "loudness": routes.loudness._asdict(),
            "sizes": routes.sizes.tolist(),
            "rate": routes.rate.tolist(),
            "channels": {name: routes.channels[name].tolist() for name in _OF_CHANNELS},
            "stops": {name: routes.stops[name].tolist() for name in STOP.names or ()},
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> FittedRoutes:
        """Raises LookupError, TypeError or ValueError for anything that kernels could trip on."""
        channels = new_channels(len(stored["channels"]["strays"]), 0.0)
        stops = np.zeros(len(stored["stops"]["lag"]), STOP)
        _fill(channels, stored["channels"], _OF_CHANNELS)
        _fill(stops, stored["stops"], STOP.names or ())
        rate, sizes = np.array(stored["rate"], float), np.array(stored["sizes"], float)
        kinds = {str(name): float(share) for name, share in stored["kinds"].items()}
        loudness = Loudness(**{name: float(value) for name, value in stored["loudness"].items()})
        given = Calibration(**stored["calibration"])
        within, timely = (tuple(map(float, each)) for each in (given.within, given.timely))
        calibration = Calibration(within, timely, float(given.low), float(given.high))
        routes = Routes(stops, rate, channels, sizes, kinds, loudness)
        fitted = cls(routes, calibration, float(stored["delay"]), int(stored["cascades"]))
        fitted._check()
        return fitted

    def _check(self) -> None:
        routes, stops, (within, timely, low, high) = (
            self.routes,
            self.routes.stops,
            self.calibration,
        )
        positive = stops["spread"], stops["odds"], routes.rate, routes.sizes, routes.loudness[1:]
        positive += routes.channels["strays"], routes.channels["level_spread"]  # type: ignore[assignment]
        numbers = np.concatenate([*positive, [*routes.kinds.values()]])
        faults = {
            "a number is not positive": not (np.isfinite(numbers) & (numbers > 0)).all(),
            "a lag is missing": not np.isfinite(stops["lag"]).all() or not self.delay >= 0,
            "they do not match their rates": np.unique(stops["route"]).tolist()
            != list(range(max(len(routes), 1))),
            "a stop names no channel": not np.isin(
                stops["channel"], range(len(routes.channels))
            ).all(),
            "a stop names no kind": not np.isin(stops["kind"], range(-1, len(routes.kinds))).all(),
            "they have other sizes": routes.sizes.shape != SIZES.shape,
            "the calibration has another form": {len(within), len(timely)} != {FEATURES}
            or not 0 <= low < high <= 1,
        }
        for fault, found in faults.items():
            if found:
                raise InputError(f"routes: {fault}")


def _fill(records: Records, columns: Mapping[str, Any], names: Sequence[str]) -> None:
    for name in names:
        if len(columns[name]) != len(records):
            raise InputError(f"routes: the column {name} has another length")
        records[name] = np.array(columns[name], records.dtype[name])


def scene_to_arrays(scene: Scene) -> dict[str, Records]:
    parts: dict[str, Any] = {name: getattr(scene, name) for name in _COUNTERS}
    parts["tidied"] = np.nan if scene.tidied is None else scene.tidied
    parts["cascades"] = [(each.number, each.base, each.searched) for each in scene.cascades]
    parts |= {f"habits.{each.name}": getattr(scene.habits, each.name) for each in fields(Habits)}
    for k, each in enumerate(scene.cascades):
        both = each.accounts._asdict() | each.verdict._asdict()
        parts |= {f"{k}.{name}": value for name, value in both.items() if name != "claim"}
        parts |= {f"{k}.claim": each.verdict.claim, f"{k}.claims": each.accounts.claim}
    return {name: np.array(value) for name, value in (parts | {"onsets": scene.onsets}).items()}


def scene_from_arrays(arrays: Mapping[str, Records]) -> Scene:
    held: dict[str, Any] = {k: v.copy() if v.ndim else v.item() for k, v in arrays.items()}
    habits = Habits(**{each.name: held[f"habits.{each.name}"] for each in fields(Habits)})
    scene = Scene(habits, held["onsets"], **{name: held[name] for name in _COUNTERS})
    scene.tidied = None if np.isnan(held["tidied"]) else held["tidied"]
    for k, (number, base, searched) in enumerate(held["cascades"].tolist()):
        accounts = Accounts._make(held[f"{k}.{name}"] for name in Accounts._fields)
        verdict = Verdict._make(held[f"{k}.{name}"] for name in Verdict._fields)
        accounts = accounts._replace(claim=held[f"{k}.claims"])
        scene.cascades.append(Cascade(number, base, accounts, verdict, searched))
    return scene
