"""Which channels are watched, and the row that each has in every array."""

import logging
from bisect import insort
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.channels.names import station_of, vertical_name
from netcp_stream.channels.selection import ChannelFilter
from netcp_stream.channels.sites import Sites, Unplaced
from netcp_stream.engine.settings import EngineSettings
from netcp_stream.engine.tally import Tally
from netcp_stream.presets import Preset, default_channels
from netcp_stream.snapshots import Kept, Part

log = logging.getLogger("netcp_stream.engine")


class Roster(Part):
    """A retired channel's row goes to another only when there is no room for a new one."""

    names: Kept[list[str]]  # by row, with those retired
    rows: Kept[dict[str, int]]  # without them
    sends_onsets: Kept[NDArray[np.bool_]]  # by row; the others send samples

    def __init__(self, preset: Preset, settings: EngineSettings, tally: Tally) -> None:
        self.names, self.rows = [], {}
        self.sends_onsets = np.zeros(settings.max_channels, bool)
        self.wanted: Collection[str] = ()  # the graph's channels, which no default leaves out
        self.sensitivities: dict[int, float] = {}  # by row, beyond the preset's
        self._vacant: list[int] = []
        self._unheard: list[str] = []
        self._preset, self._settings, self._tally = preset, settings, tally
        self._filter = ChannelFilter(tuple(settings.channels), tuple(settings.exclude))
        self._stations: defaultdict[str, list[str]] = defaultdict(list)  # their sampled channels
        self._passed_over: set[str] = set()  # only a cache
        self._told_of_spares = False
        self._sites = Sites(settings.positions)
        self.unplaced = Unplaced(self._sites)
        self._packet: Sequence[str] = ()
        self._packet_spares: set[str] = set()

    @property
    def is_full(self) -> bool:
        return len(self.rows) >= self._settings.max_channels

    def chooses(self, name: str, arriving: Sequence[str] | None = None) -> bool:
        """Whether a channel is one to watch.

        `arriving` are the channels of its packet. With none, it is a channel of onsets.
        """
        if arriving is None:
            return self._filter(name)
        if name in self._passed_over:
            return False
        chosen = self._filter(name) and not self._is_spare(name, arriving)
        if not chosen and len(self._passed_over) < 4 * self._settings.max_channels:
            self._passed_over.add(name)
            if self._filter(name) and not self._told_of_spares:
                self._told_of_spares = True
                log.info("%r is a horizontal, and no channel unless --channels names it", name)
        return chosen

    def admits(self, name: str, arriving: Sequence[str] | None = None) -> bool:
        """Whether a channel with no row can have one. A refusal is counted."""
        if not self.chooses(name, arriving):
            self._tally.counts["unselected"] += 1
            return False
        if self.is_full:
            self._tally.note("channel_limit", name)
        return not self.is_full

    def add(self, name: str, sends_onsets: bool = False) -> int:
        """A channel that was taken for one of onsets keeps its row when it sends samples."""
        if name not in self.rows:
            self._tally.counts["no_position"] += self.unplaced.note(name)
        if name in self.rows:
            row = self.rows[name]
        elif (row := len(self.names)) < self._settings.max_channels:
            self.names.append(name)
        else:
            self.names[row := self._vacant.pop()] = name
        self.rows[name], self.sends_onsets[row] = row, sends_onsets
        self.sensitivities[row] = self._settings.sensitivity_of(name)
        if not sends_onsets:
            self._stations[station_of(name)].append(name)
        return row

    def retire(self, row: int) -> None:
        name = self.names[row]
        if not self.sends_onsets[row]:
            self._stations[station_of(name)].remove(name)
        self.sends_onsets[row] = False
        insort(self._vacant, self.rows.pop(name))

    def unchosen(self, gone: Collection[str], is_relayed: Callable[[int], bool]) -> list[int]:
        """The rows of a restored roster that are `gone`, or that the present settings leave out."""
        return [
            row
            for name, row in self.rows.items()
            if name in gone
            or not self.chooses(name, None if self.sends_onsets[row] or is_relayed(row) else ())
        ]

    def onset_rows(self) -> NDArray[np.int64]:
        return self.sends_onsets[: len(self.names)].nonzero()[0]

    def is_known_to_exist(self, name: str) -> bool:
        """Whether the graph or the list of stations has it."""
        return name in self.wanted or self._sites.listed_as(name) is not None

    def spares_beside(self, name: str) -> list[int]:
        """The rows of horizontal components that came before this, their station's vertical."""
        siblings = self._stations[station_of(name)]
        return [self.rows[other] for other in siblings if self._is_spare(other, ())]

    def vertical_of(self, name: str) -> int | None:
        """The row of the same sensor's vertical, if this is a horizontal that is not a channel."""
        row = self.rows.get(vertical_name(name) or "")
        is_spare = row is not None and not self.chooses(name, ()) and self._filter(name)
        return row if is_spare else None

    def want(self, names: Iterable[str]) -> None:
        self._unheard = list(names)
        self.wanted = frozenset(self._unheard)
        self._passed_over.clear()

    def unheard(self) -> list[str]:
        """The graph's channels that have no row. Each is named once for each graph."""
        names, self._unheard = self._unheard, []
        return [name for name in names if name not in self.rows and self._filter(name)]

    def restored(self) -> None:
        if len(self.names) > self._settings.max_channels:
            raise InputError("the checkpoint has more channels than max_channels allows")
        self._tally.counts["no_position"] += sum(map(self.unplaced.note, self.rows))
        self.sensitivities.update(enumerate(map(self._settings.sensitivity_of, self.names)))
        self._vacant = sorted({*range(len(self.names))} - {*self.rows.values()})
        for row in sorted({*self.rows.values()} - {*self.onset_rows().tolist()}):
            self._stations[station_of(self.names[row])].append(self.names[row])

    def _is_spare(self, name: str, arriving: Sequence[str]) -> bool:
        if self._settings.channels or name in self.wanted:
            return False
        if arriving is not self._packet:  # Once a packet, which may name thousands of channels.
            selected = list(filter(self._filter, arriving))
            self._packet = arriving
            self._packet_spares = set(selected) - set(default_channels(self._preset, selected))
        station = [name, *self._stations.get(station_of(name), ())]
        return name in self._packet_spares or name not in default_channels(self._preset, station)
