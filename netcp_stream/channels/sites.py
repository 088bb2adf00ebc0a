"""Which entry of a list of stations a channel belongs to, and which channels share a site."""

import logging
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np

from netcp_core.errors import InputError

from .names import is_seed, station_of
from .selection import list_names
from .stations import Place, Positions

# Sensors this close see a wave in the same tick. The share keeps those of a small array apart.
_SITE_KM, _SITE_SHARE = 0.05, 0.005  # of the network's width
_MOST_NAMED = 200  # channels with no position, after which the log only counts them
GRACE_NS, REMINDER_NS = 60 * 10**9, 3600 * 10**9

_log = logging.getLogger(__name__)


class Sites:
    """Matches channels' names to a list of stations.

    With `by_place`, entries that stand together are one site, whatever they are called. That suits
    sensors of one wave, but not a pump's pressure and flow, which are two pieces of evidence.
    """

    def __init__(self, stations: Mapping[str, Place], by_place: bool = False) -> None:
        self.positions, self._by_place = Positions.of(stations), by_place
        self._entries = self.positions.aliases | {name: name for name in self.positions}
        self._by_code: dict[str, dict[str, str]] = {}  # by station code, then by network code
        for name in sorted(self._entries, key=lambda name: (len(name), name)):
            entry, (network, code) = self._entries[name], _codes(name)
            self._by_code.setdefault(code, {}).setdefault(network, entry)
            if is_seed(name):  # Pickers name a sensor without its component.
                self._entries.setdefault(name[:-1], entry)
        self.site_of = lru_cache(maxsize=2**15)(self._site_of)

    def listed_as(self, channel: str) -> str | None:
        """The entry that gives a channel's position.

        `BP.FROB..BP1` is found under its whole name, `BP.FROB.`, `BP.FROB` or `FROB`, in that
        order. Then any entry of that station will do, unless its network differs or several fit.
        """
        ends = [match.start() for match in re.finditer(r"[./]", channel)]
        names = [channel, channel.rstrip("?*"), *(channel[:end] for end in reversed(ends))]
        if channel.count(".") == 3:
            names[-1] = channel.split(".")[1]  # The network's code alone names no station.
        for name in names:
            if name in self._entries:
                return self._entries[name]
        fitting = self.fitting(channel)
        return fitting[0] if len({self.positions[each] for each in fitting}) == 1 else None

    def fitting(self, channel: str) -> list[str]:
        """An entry for each listed station that the channel's codes could mean."""
        network, code = _codes(channel)
        by_network = self._by_code.get(code, {})
        if not network:
            return list(by_network.values())
        return [by_network[each] for each in (network, "") if each in by_network][:1]

    def first_at_site(self, entry: str) -> str:
        """The entry that stands for all those at its place."""
        return self._firsts.get(entry, entry)

    def _site_of(self, channel: str) -> str:
        """A name that is the same for all the channels that count as one station."""
        entry = self.listed_as(channel) if self._by_place else None
        return self._site_names[entry] if entry else station_of(channel)

    @cached_property
    def _site_names(self) -> dict[str, str]:
        """By entry. A station's sensors stay together even if one of them stands apart."""
        by_station: dict[str, str] = {}
        return {
            entry: by_station.setdefault(station_of(entry), station_of(self.first_at_site(entry)))
            for entry in sorted(self.positions)
        }

    @cached_property
    def _firsts(self) -> dict[str, str]:
        if not (self._by_place and self.positions):
            return {}
        from scipy.spatial import KDTree

        names = sorted(self.positions)
        points = np.array([(*at, at.elevation / 1000) for _, at in sorted(self.positions.items())])
        reach = min(_SITE_KM, _SITE_SHARE * float(np.ptp(points, axis=0).max()))
        if not reach:  # One place for all says nothing of where each is.
            return {}
        tree, firsts = KDTree(points), dict[str, str]()
        for name, point in zip(names, points, strict=True):
            if name not in firsts:
                near = tree.query_ball_point(point, reach)
                firsts |= {names[k]: name for k in near if names[k] not in firsts}
        return firsts


def _codes(name: str) -> tuple[str, str]:
    """A name's network, which may be empty, and its station."""
    network, code = ["", *station_of(name).split(".", 1)][-2:]
    return network, code


def locate(channels: Iterable[str], stations: Mapping[str, Place]) -> Positions:
    """The position of each channel that has one."""
    sites = Sites(stations)
    entries = {channel: sites.listed_as(channel) for channel in channels}
    places = {channel: sites.positions[entry] for channel, entry in entries.items() if entry}
    return Positions(places, sites.positions.centre)


def check_listed(channels: Sequence[str], stations: Mapping[str, Place]) -> None:
    """Refuses a list of stations that places none of the channels."""
    if stations and channels and not locate(channels, stations):
        raise InputError(_none_listed(channels, stations))


def _none_listed(channels: Iterable[str], stations: Iterable[str]) -> str:
    return (
        f"--stations names none of the channels: it has {list_names(list(stations))}, "
        f"and the channels are {list_names(list(channels))}"
    )


class Unplaced:
    """Tells the log of the channels that a list of stations leaves out, as they come."""

    def __init__(self, sites: Sites) -> None:
        self._sites, self._count = sites, 0
        self._is_usable = not sites.positions  # With no list, there is nothing to complain of.
        self._due_ns: int | None = None

    def note(self, channel: str) -> bool:
        """Returns whether a new channel is missing from the list."""
        if not self._sites.positions or self._sites.listed_as(channel):
            self._is_usable = True
            return False
        self._count += 1
        if self._count <= _MOST_NAMED or self._count.bit_count() == 1:
            fitting = self._sites.fitting(channel)
            why = f"it could be {' or '.join(fitting)}" if fitting else "it is not in --stations"
            _log.warning("%r has no position: %s (%d so far)", channel, why, self._count)
        return True

    def remind(self, channels: Collection[str], now_ns: int) -> None:
        """A daemon cannot know which channels are still to come, so it goes on and complains."""
        if self._is_usable or not channels:
            return
        if self._due_ns is None:
            self._due_ns = now_ns + GRACE_NS
        elif now_ns >= self._due_ns:
            self._due_ns = now_ns + REMINDER_NS
            cause = _none_listed(channels, self._sites.positions)
            _log.error("%s. No event can be located until the names agree", cause)
