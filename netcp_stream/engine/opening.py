"""The first packets, held until they show which channels there are and a preset can be chosen."""

import logging
from dataclasses import dataclass

import numpy as np

from netcp_stream.channels.selection import ChannelFilter
from netcp_stream.digest import Digest, Received
from netcp_stream.engine.settings import EngineSettings
from netcp_stream.engine.tally import Tally
from netcp_stream.onset import Clock, Onset
from netcp_stream.packet import Packet
from netcp_stream.presets import Preset, choose_preset, get_preset
from netcp_stream.presets.choice import TELLING_SAMPLES, settled_preset
from netcp_stream.snapshots import Kept, Part, Samples

log = logging.getLogger("netcp_stream.engine")

_ENOUGH_SECONDS = 10  # A packet this long and this large is not kept waiting for another.
_ENOUGH_SAMPLES = 200


@dataclass(frozen=True, slots=True)
class _Held:
    channels: tuple[str, ...]
    start_ns: int
    rate: float
    samples: Samples


class Opening(Part):
    """An onset is never kept waiting, so with no packets before it the preset is `seismic`."""

    _packets: Kept[list[_Held]]
    _clock: Kept[Clock | None]

    def __init__(self, settings: EngineSettings, tally: Tally) -> None:
        self._settings, self._tally = settings, tally
        self._filter = ChannelFilter(tuple(settings.channels), tuple(settings.exclude))
        self._packets, self._clock = [], None
        self._onsets: list[Onset | Digest] = []
        self._rates: dict[str, float] = {}
        self._signals: dict[str, Samples] = {}  # the first samples of each
        self.samples, self.complete = 0, False

    def add(self, item: Received) -> None:
        if isinstance(item, Clock):
            self._clock = item
        elif isinstance(item, Onset | Digest):
            self._onsets, self.complete = [item], True
        elif any(map(self._filter, item.channels)):
            samples = item.samples.astype(np.float64)
            self._packets.append(_Held(item.channels, item.start_ns, item.rate, samples))
            self._count(self._packets[-1])
        else:
            self._tally.counts["unselected"] += len(item.channels)

    def choose(self) -> Preset:
        name, rates = self._settings.preset, list(self._rates.values())
        for digest in (each for each in self._onsets if isinstance(each, Digest)):
            name, rates = name or digest.preset, [*rates, *digest.spans["rate"].tolist()]
        if not isinstance(name, str):
            name = choose_preset(self._rates, rates, self._signals) if rates else "seismic"
            log.info("chose the %s preset from the first input; --preset names another", name)
        return get_preset(name, rates)

    def release(self) -> list[Received]:
        """All that was held, which it then forgets."""
        packets = [Packet(p.channels, p.start_ns, p.rate, p.samples) for p in self._packets]
        held: list[Received] = [*packets, *filter(None, [self._clock]), *self._onsets]
        self._packets, self._clock, self._onsets = [], None, []
        return held

    def restored(self) -> None:
        for packet in self._packets:
            self._count(packet)

    def _count(self, packet: _Held) -> None:
        names, length = list(filter(self._filter, packet.channels)), packet.samples.shape[1]
        self.samples += len(names) * length
        came_round = any(name in self._rates for name in names)
        self._rates |= dict.fromkeys(names, packet.rate)
        for name, samples in zip(packet.channels, packet.samples, strict=True):
            if name in self._rates:
                earlier = self._signals.get(name, samples[:0])
                self._signals[name] = np.r_[earlier, samples[:TELLING_SAMPLES]][:TELLING_SAMPLES]
        self.complete = (
            (came_round and self._can_choose(names))
            or length >= max(_ENOUGH_SAMPLES, _ENOUGH_SECONDS * packet.rate)
            or len(self._rates) >= self._settings.max_channels
        )

    def _can_choose(self, latest: list[str]) -> bool:
        return (
            self._settings.preset is not None
            or len(self._signals[latest[0]]) == TELLING_SAMPLES
            or settled_preset(self._rates, self._rates.values()) is not None
        )
