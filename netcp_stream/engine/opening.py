"""The first packets, held until they show which channels there are and a preset can be chosen."""

import logging
from typing import Any

from netcp_stream.channels.selection import ChannelFilter
from netcp_stream.engine.settings import EngineSettings
from netcp_stream.engine.snapshots import SampleStore
from netcp_stream.packet import Packet
from netcp_stream.presets import Preset, choose_preset, get_preset

log = logging.getLogger("netcp_stream.engine")

_ENOUGH_SECONDS = 10  # A packet this long and this large is not kept waiting for another.
_ENOUGH_SAMPLES = 200


class Opening:
    def __init__(self, settings: EngineSettings) -> None:
        self.packets: list[Packet] = []
        self.samples = 0
        self._settings = settings
        self._filter = ChannelFilter(tuple(settings.channels), tuple(settings.exclude))
        self._rates: dict[str, float] = {}
        self.complete = False

    def add(self, packet: Packet) -> bool:
        """False for a packet that has nothing selected in it, which is not kept."""
        names = [name for name in packet.channels if self._filter(name)]
        length = packet.samples.shape[1]
        if not (names and length and 0 < packet.rate < float("inf")):
            return False
        self.packets.append(
            Packet(packet.channels, packet.start_ns, packet.rate, packet.samples.copy())
        )
        self.samples += len(names) * length
        came_round = any(name in self._rates for name in names)
        self._rates |= dict.fromkeys(names, packet.rate)
        self.complete = (
            came_round
            or length >= max(_ENOUGH_SAMPLES, _ENOUGH_SECONDS * packet.rate)
            or len(self._rates) >= self._settings.max_channels
        )
        return True

    def choose(self) -> Preset:
        name, rates = self._settings.preset, list(self._rates.values())
        if not isinstance(name, str):
            name = choose_preset(self._rates, rates)
            log.info("chose the %s preset from the channels' names and rates", name)
        return get_preset(name, rates)

    def snapshot(self, store: SampleStore) -> list[Any]:
        return [[list(p.channels), p.start_ns, p.rate, store.put(p.samples)] for p in self.packets]

    def restore(self, state: list[Any], store: SampleStore) -> None:
        for names, start_ns, rate, place in state:
            self.add(Packet(tuple(names), start_ns, rate, store.get(place).reshape(len(names), -1)))
