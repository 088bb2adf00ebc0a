"""Which channels are watched, and the row that each has in every array."""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

from netcp_stream.channels.names import station_of
from netcp_stream.channels.selection import ChannelFilter
from netcp_stream.engine.settings import EngineSettings
from netcp_stream.engine.tally import Tally
from netcp_stream.presets import Preset, default_channels

log = logging.getLogger("netcp_stream.engine")


class Roster:
    """A row is never given to another channel, so that no state can leak between two."""

    def __init__(self, preset: Preset, settings: EngineSettings, tally: Tally) -> None:
        self.names: list[str] = []  # by row, with those retired
        self.rows: dict[str, int] = {}  # without them
        self.wanted: Collection[str] = ()  # the graph's channels, which no default leaves out
        self._preset, self._settings, self._tally = preset, settings, tally
        self._filter = ChannelFilter(tuple(settings.channels), tuple(settings.exclude))
        self._stations: defaultdict[str, list[str]] = defaultdict(list)
        self._passed_over: set[str] = set()  # only a cache
        self._packet: Sequence[str] = ()
        self._packet_spares: set[str] = set()

    def admits(self, name: str, arriving: Sequence[str]) -> bool:
        """Whether a channel with no row should have one. `arriving` are those that came with it."""
        if name not in self._passed_over:
            if self._filter(name) and not self._is_spare(name, arriving):
                if len(self.names) < self._settings.max_channels:
                    return True
                self._tally.note("channel_limit", name)
                return False
            if len(self._passed_over) < 4 * self._settings.max_channels:
                self._passed_over.add(name)
        self._tally.counts["unselected"] += 1
        return False

    def add(self, name: str) -> int:
        self.rows[name] = len(self.names)
        self.names.append(name)
        self._stations[station_of(name)].append(name)
        return self.rows[name]

    def retire_spares(self, name: str) -> list[int]:
        """The rows of horizontal components that came before this, their station's vertical."""
        siblings = [other for other in self._stations[station_of(name)] if other in self.rows]
        return [self.rows.pop(other) for other in siblings if self._is_spare(other, ())]

    def want(self, names: Iterable[str]) -> None:
        self.wanted = frozenset(names)
        self._passed_over.clear()

    def _is_spare(self, name: str, arriving: Sequence[str]) -> bool:
        if self._settings.channels or name in self.wanted:
            return False
        if arriving is not self._packet:  # Once a packet, which may name thousands of channels.
            selected = list(filter(self._filter, arriving))
            self._packet = arriving
            self._packet_spares = set(selected) - set(default_channels(self._preset, selected))
        station = [name, *self._stations.get(station_of(name), ())]
        return name in self._packet_spares or name not in default_channels(self._preset, station)
