"""What a fit and a comparison both begin with: the channels, the candidate edges and the ticks."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import netcp_core as nc
from netcp_core.errors import InputError
from netcp_stream.channels.selection import ChannelFilter, list_names
from netcp_stream.channels.stations import Position, locate
from netcp_stream.detectors.registry import with_detector
from netcp_stream.message import format_time
from netcp_stream.presets import Preset, choose_preset, default_channels, get_preset
from replay_tools.fitting.candidates import Pairs, candidate_edges
from replay_tools.fitting.preprocessing import Prepared, time_range
from replay_tools.fitting.settings import FitSettings
from replay_tools.fitting.stretches import Stretch, read_stretches
from replay_tools.recording import Recording

log = logging.getLogger(__name__)


class Watcher:
    """Hears how a fit is going. This one ignores it."""

    def reading(self, share: float) -> None:
        """`share` of the samples has been read."""

    def starting(self) -> None:
        """All is read, and the chains are being set up."""

    def sampling(self, progress: nc.Progress) -> None:
        """A round of sweeps has ended."""

    def annealing(self, runs: int, planned: int) -> None:
        """A comparison has finished this many of its runs."""


@dataclass(frozen=True)
class Material:
    """Channels are numbered as in `names`."""

    preset: Preset
    names: list[str]
    positions: dict[str, Position]
    allowed: Pairs
    required: Pairs
    stretches: list[Stretch]

    @property
    def ticks(self) -> list[nc.Ticks]:
        return [stretch.ticks for stretch in self.stretches]


def prepare(recordings: Sequence[Recording], settings: FitSettings, watcher: Watcher) -> Material:
    """Match the recordings' channels by name, and read them. Settings are checked first."""
    preset, names = _choose(recordings, settings)
    positions = _positions(names, settings)
    allowed, required = candidate_edges(names, positions, settings)
    stretches = _read(recordings, names, preset, settings, watcher)
    watcher.starting()
    return Material(preset, names, positions, allowed, required, stretches)


def _choose(recordings: Sequence[Recording], settings: FitSettings) -> tuple[Preset, list[str]]:
    """The preset, and the channels to fit."""
    rates = {each.name: each.rate for recording in recordings for each in recording.channels}
    names = ChannelFilter(settings.channels, settings.exclude).choose(list(rates))
    sampled = [rates[name] / settings.preprocessing.decimate for name in names]
    preset, earlier = settings.preset, settings.warm_start
    if earlier and preset in (None, earlier.preset.name):
        preset = earlier.preset
    elif preset is None:
        preset = "raw" if settings.preprocessing else choose_preset(names, sampled)
        log.info("chose the %s preset; --preset names another", preset)
    if isinstance(preset, str):
        preset = get_preset(preset, sampled)
    if not settings.channels:
        kept = {*default_channels(preset, names), *(earlier.channels if earlier else ())}
        names = [name for name in names if name in kept]
    preset = preset.replace(sensitivity=settings.sensitivity)
    return with_detector(preset, settings.detector, settings.detector_settings), names


def _positions(names: Sequence[str], settings: FitSettings) -> dict[str, Position]:
    table = settings.positions or (settings.warm_start.positions if settings.warm_start else {})
    positions = locate(names, table)
    if settings.positions and not positions:
        raise InputError(
            f"--stations names none of the channels: it has {list_names(list(table))}, "
            f"and the channels are {list_names(names)}"
        )
    if table and (lost := [name for name in names if name not in positions]):
        log.warning("no position for %s, which may link with any channel", list_names(lost))
    return positions


def _read(
    recordings: Sequence[Recording],
    names: Sequence[str],
    preset: Preset,
    settings: FitSettings,
    watcher: Watcher,
) -> list[Stretch]:
    chosen = [each for recording in recordings if (each := recording.select(names)).channels]
    sources = [
        Prepared(each, settings.preprocessing, *time_range(each, settings.start, settings.end))
        for each in chosen
    ]
    if not (expected := sum(source.expected_samples() for source in sources)):
        first, last = min(each.start_ns for each in chosen), max(each.end_ns for each in chosen)
        raise InputError(
            "--start and --end leave no samples: the data runs from "
            f"{format_time(first)} to {format_time(last)}"
        )
    read = 0

    def on_read(samples: int) -> None:
        nonlocal read
        read += samples
        watcher.reading(min(read / expected, 1.0))

    return read_stretches(sources, names, preset, on_read)
