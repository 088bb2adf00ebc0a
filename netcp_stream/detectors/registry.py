"""Finds a detector by name.

A plug-in is loaded only when the user asks for it. The name in a graph file or a checkpoint is
looked up among the detectors known by then, so no file can make NetCP import anything.
"""

from __future__ import annotations

from collections.abc import Mapping
from importlib.metadata import entry_points
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NamedTuple

from netcp_core.errors import InputError
from netcp_stream.detectors.base import Detector, DetectorSettings
from netcp_stream.files.settings import validate
from netcp_stream.presets import DetectorChoice, Preset

if TYPE_CHECKING:
    from netcp_core import Segments
    from netcp_core.impulses.base import Impulse

ENTRY_POINTS = "netcp.detectors"

# By path, because importing one loads the compiler.
BUILT_IN = {
    "power": "netcp_stream.detectors.power.detector:PowerDetector",
    "rhythm": "netcp_stream.detectors.rhythm.detector:RhythmDetector",
    "level": "netcp_stream.detectors.level.detector:LevelDetector",
    "raw": "netcp_stream.detectors.raw.detector:RawDetector",
}

_plugged_in: dict[str, type[Detector]] = {}


class Chosen(NamedTuple):
    """A preset's detector, with its settings checked."""

    kind: type[Detector]
    preset: Preset
    settings: DetectorSettings

    def make(self) -> Detector:
        return self.kind(self.preset, self.settings)

    def compile(self) -> None:
        self.kind.compile(self.preset, self.settings)

    def segments(self) -> Segments:
        return self.kind.segments(self.preset, self.settings)

    def impulse(self) -> Impulse:
        return self.kind.impulse(self.preset, self.settings)


def is_known(name: str) -> bool:
    return name in BUILT_IN or name in _plugged_in


def detector_of(preset: Preset) -> Chosen:
    name = preset.conditioning.kind
    if not is_known(name):
        raise InputError(
            f"the graph or preset is for the plug-in detector {name!r}, which is loaded only on "
            "request: install it, and name it with --detector"
        )
    kind = resolve_name(BUILT_IN[name]) if name in BUILT_IN else _plugged_in[name]
    settings = validate(kind.Settings, preset.conditioning.settings, f"the {name} detector")
    return Chosen(kind, preset, settings)


def with_detector(
    preset: Preset, detector: str | type | None = None, settings: Mapping[str, Any] | None = None
) -> Preset:
    """The preset with the user's detector and settings, if any, and with every setting in full."""
    own = preset.conditioning
    name = own.kind if detector is None else plug_in(detector)
    given = {**(own.settings if name == own.kind else {}), **(settings or {})}
    checked = detector_of(preset.replace(conditioning=DetectorChoice.of(name, given))).settings
    return preset.replace(conditioning=DetectorChoice.of(name, checked.model_dump(mode="json")))


def plug_in(detector: str | type) -> str:
    """Make a class, or the entry point of that name, known. Returns its name."""
    if isinstance(detector, str) and is_known(detector):
        return detector
    if isinstance(detector, str):
        name, found = detector, _load(detector)
    else:
        name, found = getattr(detector, "name", detector.__name__), detector
    if name in BUILT_IN and found is not resolve_name(BUILT_IN[name]):
        raise InputError(f"{name!r} is the name of one of NetCP's own detectors")
    if isinstance(found, type) and issubclass(found, Detector):
        _plugged_in[name] = found
    elif isinstance(found, type) and callable(getattr(found, "pick", None)):
        from netcp_stream.detectors.picker import PickerDetector

        _plugged_in[name] = PickerDetector.around(found, name)
    else:
        raise InputError(f"the {name} detector must be a Detector, or a class with a pick method")
    return name


def _load(name: str) -> Any:
    installed = entry_points(group=ENTRY_POINTS)
    if name not in installed.names:
        known = ", ".join([*BUILT_IN, *sorted(installed.names)])
        raise InputError(f"no detector is called {name!r}; those installed are {known}")
    try:
        return installed[name].load()
    except Exception as error:
        raise InputError(f"the {name} detector could not be loaded: {error!r}") from error
