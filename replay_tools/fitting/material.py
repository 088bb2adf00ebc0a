"""What a fit and a comparison both begin with: the channels, the candidate edges and the ticks."""

from __future__ import annotations

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import netcp_core as nc
from netcp_core.errors import InputError
from netcp_stream.channels.names import vertical_name
from netcp_stream.channels.selection import ChannelFilter, list_names
from netcp_stream.channels.sites import check_listed, locate
from netcp_stream.channels.stations import Positions
from netcp_stream.detectors.registry import detector_of, with_detector
from netcp_stream.engine.reading_recorder import Readings
from netcp_stream.message import format_duration, format_time
from netcp_stream.presets import Preset, choose_preset, default_channels, get_preset
from replay_tools.detection import check_takes_onsets
from replay_tools.feed import Feed, Source
from replay_tools.fitting.budget import Budget
from replay_tools.fitting.candidates import Pairs, candidate_edges
from replay_tools.fitting.preprocessing import Prepared, time_range
from replay_tools.fitting.reading import Read, read_newest, size_of
from replay_tools.fitting.settings import FitSettings
from replay_tools.fitting.stretches import Stretch, read_stretches, seconds_of
from replay_tools.onsets.table import OnsetTable

log = logging.getLogger(__name__)

_LATEST_NS = 7 * 10**18  # in the year 2191, well inside 64 bits


def has_no_evidence(material: Material) -> bool:
    """Whether no tick of any channel could hold an onset."""
    channels = range(len(material.names))
    listed = (ticks.of_channel(channel)[0] for ticks in material.ticks for channel in channels)
    return material.onsets is not None and not any(each.size for each in listed)


def why_nothing(material: Material, posterior: nc.Posterior) -> str | None:
    """In plain words, if not even one change is likely. Chains that agree on that show nothing."""
    if posterior.count_trace.sum(axis=2).mean() >= 0.5:
        return None
    length = format_duration(seconds_of(material.stretches, material.preset))
    preset, name = material.preset, material.preset.name
    warm_up = detector_of(preset).make().warm_up or preset.window / 2
    if all(each.source and seconds_of([each], preset) <= warm_up for each in material.stretches):
        return (
            f"The {length} of data lie wholly inside the warm-up of the {name} preset, up to "
            f"{format_duration(warm_up)}, so no onset was found. Give a longer recording."
        )
    return (
        f"No onset was found in {length} of data under the {name} preset, so there is nothing to "
        "learn edges from. Give a recording with events in it, or try a higher --sensitivity."
    )


class Watcher:
    """Hears how a fit is going. This one ignores it."""

    def reading(self, share: float) -> None:
        """`share` of the samples has been read."""

    def starting(self) -> None:
        """All is read, and the chains are being set up."""

    def sampling(self, progress: nc.Progress) -> None:
        """A round of sweeps has ended."""

    def trying(self) -> None:
        """A short fit to the older cascades has begun, to be tried on the newest."""

    def annealing(self, runs: int, planned: int) -> None:
        """A comparison has finished this many of its runs."""


@dataclass(frozen=True)
class Material:
    """Channels are numbered as in `names`, except in `onsets`, which has its own.

    `onsets` is what the ticks hold, on one timeline. A detector that lists none leaves it None.
    """

    preset: Preset
    names: list[str]
    positions: Positions
    allowed: Pairs
    required: Pairs
    stretches: list[Stretch]
    onsets: OnsetTable | None
    readings: Readings  # of slow channels, on the same timeline
    tables: Sequence[OnsetTable] = ()  # each recording's own onsets
    sampled: Collection[str] = ()  # the channels that send samples
    unread: float = 0.0  # the share of the data that a budget left

    def part(self, start_ns: int | None, end_ns: int | None) -> Material:
        """The same, with only the onsets between two times."""
        assert self.onsets is not None
        source = None, self.onsets.part(start_ns, end_ns)
        stretches, (onsets,) = read_stretches([source], self.names, self.preset)
        return replace(self, stretches=stretches, onsets=onsets)

    @property
    def ticks(self) -> list[nc.Ticks]:
        return [stretch.ticks for stretch in self.stretches]


def prepare(
    recordings: Sequence[Source],
    settings: FitSettings,
    watcher: Watcher,
    budget: Budget | None = None,
) -> Material:
    """Match the recordings' channels by name, and read them. Settings are checked first.

    If the `budget` is too small for all the data, the newest is read.
    """
    feeds = [Feed.of(each) for each in recordings]
    preset, names = _choose(feeds, settings)
    positions = _positions(names, settings)
    allowed, required = candidate_edges(names, positions, settings)
    stretches, tables, unread = _read(feeds, names, preset, settings, watcher, budget or Budget())
    whole = _on_one_timeline(tables, preset)
    onsets = whole if detector_of(preset).kind.takes_onsets else None
    watcher.starting()
    sampled = {name for feed in feeds for name in feed.rates}
    read = stretches, onsets, whole.readings, tables, sampled, unread
    return Material(preset, names, positions, allowed, required, *read)


def find_onsets(recording: Source, settings: FitSettings) -> tuple[OnsetTable, Preset]:
    """The onsets that a fit with these settings would learn from, and the preset used."""
    feeds = [Feed.of(recording)]
    preset, names = _choose(feeds, settings)
    if not detector_of(preset).kind.takes_onsets:
        raise InputError(f"the {preset.conditioning.kind} detector lists no onsets")
    return _read(feeds, names, preset, settings, Watcher(), Budget()).tables[0], preset


def _choose(feeds: Sequence[Feed], settings: FitSettings) -> tuple[Preset, list[str]]:
    """The preset, and the channels to fit."""
    rates = {name: rate for feed in feeds for name, rate in feed.rates.items()}
    tables = [feed.onsets for feed in feeds if feed.onsets]
    present = list(dict.fromkeys(name for feed in feeds for name in feed.names))
    names = ChannelFilter(settings.channels, settings.exclude).choose(present)
    sampled = {
        name: rates[name] / settings.preprocessing.decimate for name in names if name in rates
    }
    if settings.preprocessing and not sampled:
        raise InputError("--band, --decimate, --difference and --standardise need samples")
    preset, earlier = settings.preset, settings.warm_start
    if earlier and preset in (None, earlier.preset.name):
        preset = earlier.preset
    elif not sampled and not isinstance(preset, Preset):
        first, *others = (table.select(names) for table in tables)
        preset = first.preset(preset, say=True, others=others)
    elif preset is None:
        chosen = choose_preset(sampled, sampled.values(), feeds[0].first_samples(sampled))
        preset = "raw" if settings.preprocessing else chosen
        log.info("chose the %s preset; --preset names another", preset)
    if isinstance(preset, str):
        preset = get_preset(preset, sampled.values())
    if not settings.channels:
        kept = {*default_channels(preset, sampled), *(earlier.channels if earlier else ())}
        names = [name for name in names if name in kept or name not in rates]
    preset = preset.replace(sensitivity=settings.sensitivity)
    preset = with_detector(preset, settings.detector, settings.detector_settings)
    if tables:
        check_takes_onsets(preset)
    return preset, names


def _positions(names: Sequence[str], settings: FitSettings) -> Positions:
    table = settings.positions or (settings.warm_start.positions if settings.warm_start else {})
    check_listed(names, settings.positions)
    positions = locate(names, table)
    if table and (lost := [name for name in names if name not in positions]):
        log.warning("no position for %s, which may link with any channel", list_names(lost))
    return positions


def _read(
    feeds: Sequence[Feed],
    names: Sequence[str],
    preset: Preset,
    settings: FitSettings,
    watcher: Watcher,
    budget: Budget,
) -> Read:
    heard = [*names, *_components(feeds, {*names}, settings)]
    chosen = [each for feed in feeds if (each := feed.select(heard)).names]
    sources = [_between(each, settings) for each in chosen]
    if not size_of(sources):
        first, last = min(each.start_ns for each in chosen), max(each.end_ns for each in chosen)
        what = "samples" if chosen[0].recording else "onsets"
        raise InputError(
            f"--start and --end leave no {what}: the data runs from "
            f"{format_time(first)} to {format_time(last)}"
        )
    return read_newest(sources, names, preset, budget, watcher.reading)


def _components(feeds: Sequence[Feed], names: set[str], settings: FitSettings) -> list[str]:
    """The horizontals that the engine would hear through these channels."""
    is_selected = ChannelFilter(settings.channels, settings.exclude)
    sampled = (name for feed in feeds for name in feed.rates)
    return [name for name in sampled if vertical_name(name) in names and is_selected(name)]


def _between(feed: Feed, settings: FitSettings) -> tuple[Prepared | None, OnsetTable | None]:
    span = time_range(feed, settings.start, settings.end)
    samples = Prepared(feed.recording, settings.preprocessing, *span) if feed.recording else None
    return samples, feed.onsets.part(*span) if feed.onsets else None


def _on_one_timeline(tables: Sequence[OnsetTable], preset: Preset) -> OnsetTable:
    """Separate recordings may have the same times, and are then laid one after another.

    Those that would then pass the last time that can be held are left to the edges alone.
    """
    laid: list[OnsetTable] = []
    for table in sorted((each for each in tables if each.watches), key=lambda each: each.start_ns):
        overlap_ns = laid[-1].end_ns - table.start_ns if laid else 0
        ticks = overlap_ns // preset.tick_ns + 2 * preset.ticks(preset.window)
        if overlap_ns <= 0:
            laid.append(table)
        elif table.end_ns + ticks * preset.tick_ns < _LATEST_NS:
            laid.append(table.moved(ticks * preset.tick_ns))
    return laid[0] if len(laid) == 1 else OnsetTable.joined(laid)
