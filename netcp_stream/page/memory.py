"""What the daemon remembers for viewers. All of it is bounded, and none of it is per viewer."""

from __future__ import annotations

import statistics
from collections import defaultdict, deque
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any

import numpy as np

from netcp_stream.message import Message, parse_time
from netcp_stream.onset import Onset
from netcp_stream.packet import NS_PER_SECOND, Packet
from netcp_stream.page.peaks import Peaks
from netcp_stream.page.ring import Ring, first_finite
from netcp_stream.page.strips import pack_picks, pack_strip

MAX_CHANNELS = 8_000
ROOMY_CHANNELS = 128  # The first channels to be heard from keep five times as much.
SAMPLES_KEPT = 6_400  # a minute at 100 Hz
ONSETS_KEPT = 200  # of each channel of onsets
PEAKS_KEPT = 500  # ticks that may hold a change
JITTER = 2  # samples
QUORUM = 101  # channels whose median time is the page's clock

EVENTS_KEPT = 100
ALERTS_KEPT = 4_000  # of each other kind


@dataclass(slots=True, eq=False)
class Lane:
    """One channel. It has no `probability` until the engine has reported on it."""

    name: str
    samples: Ring
    roominess: int
    probability: Peaks | None = None

    def strip(self, start_ns: int, step_ns: int, columns: int) -> dict[str, Any]:
        low, high = self.samples.outline(start_ns, step_ns, columns)
        changes = _changes(self.probability, start_ns, step_ns, columns)
        interval, last = 1e3 / self.samples.rate, self.samples.end_ns / 1e6
        held = {"first": last - interval * self.samples.capacity, "last": last}
        strip = pack_strip(low, high, changes, self.samples.offset)
        return {**strip, **held, "interval": interval}


@dataclass(slots=True, eq=False)
class OnsetLane:
    """A channel that sends onsets in place of samples."""

    name: str
    onsets: deque[Onset] = field(default_factory=lambda: deque(maxlen=ONSETS_KEPT))
    roominess: int = 1
    probability: Peaks | None = None

    def strip(self, start_ns: int, step_ns: int, columns: int) -> dict[str, Any]:
        end_ns = start_ns + columns * step_ns
        shown = [onset for onset in self.onsets if start_ns <= onset.time_ns < end_ns]
        return pack_picks(shown, _changes(self.probability, start_ns, step_ns, columns))


def _changes(probability: Peaks | None, start_ns: int, step_ns: int, columns: int) -> np.ndarray:
    return probability.highest(start_ns, step_ns, columns) if probability else np.empty(0)


class Lanes:
    """Each channel's recent samples and change probabilities, in the order first heard from."""

    def __init__(self) -> None:
        self.rows: list[Lane | OnsetLane] = []
        self.version = 0  # grows when a channel appears or is first analysed
        self.tick: float | None = None
        self.unshown_packets = 0  # of channels past MAX_CHANNELS
        self._by_name: dict[str, Lane | OnsetLane] = {}
        self._sampled: list[Lane] = []

    def add_packet(self, packet: Packet) -> None:
        start_ns, rate = packet.start_ns, packet.rate
        for k, name in enumerate(packet.channels):
            lane, samples = self._by_name.get(name), packet.samples[k]
            if type(lane) is Lane and lane.samples.append(start_ns, rate, samples, JITTER):
                continue
            if type(lane) is OnsetLane and not lane.onsets:  # It was known only from the graph.
                lane = self._sample(self.rows.index(lane), name, packet, samples)
            elif lane is None and self._add(name):
                lane = self._sample(len(self.rows) - 1, name, packet, samples)
            self.unshown_packets += lane is None
            if type(lane) is Lane:
                if not lane.samples.suits(start_ns, rate):
                    lane.samples = _ring_for(lane.samples.capacity, packet, samples)
                lane.samples.write(start_ns, samples, JITTER)

    def add_onset(self, onset: Onset) -> None:
        lane = self._by_name.get(onset.channel) or self._add(onset.channel)
        self.unshown_packets += lane is None
        if isinstance(lane, OnsetLane):
            lane.onsets.append(onset)

    def add_probabilities(self, body: dict[str, Any]) -> None:
        """A channel of onsets is watched, and may be warned, before it has sent any."""
        self.tick = body["tick"]
        tick_ns = round(body["tick"] * NS_PER_SECOND)
        times: dict[str, int] = {}  # Most channels share a start, and parsing one is slow.
        for name, entry in body["channels"].items():
            if (lane := self._by_name.get(name) or self._add(name)) is None:
                continue
            if (start_ns := times.get(entry["start"])) is None:
                start_ns = times[entry["start"]] = parse_time(entry["start"])
            if lane.probability is None:
                self.version += 1
                lane.probability = Peaks(PEAKS_KEPT * lane.roominess)
            lane.probability.write(start_ns, tick_ns, np.asarray(entry["ticks"]))

    def _add(self, name: str) -> OnsetLane | None:
        if len(self.rows) >= MAX_CHANNELS:
            return None
        lane = self._by_name[name] = OnsetLane(name)
        self.rows.append(lane)
        self.version += 1
        return lane

    def _sample(self, row: int, name: str, packet: Packet, samples: np.ndarray) -> Lane:
        """Make an empty lane one of samples."""
        roominess = 5 if row < ROOMY_CHANNELS else 1
        ring = _ring_for(SAMPLES_KEPT * roominess, packet, samples)
        lane = self.rows[row] = self._by_name[name] = Lane(name, ring, roominess)
        self._sampled.append(lane)
        self.version += 1
        return lane

    def now_ns(self) -> int | None:
        """The median of the newest sample times, so that no one clock moves the page."""
        asked = self._sampled[:: len(self._sampled) // QUORUM + 1]
        return statistics.median_high(lane.samples.end_ns for lane in asked) if asked else None


def _ring_for(capacity: int, packet: Packet, samples: np.ndarray) -> Ring:
    return Ring(capacity, packet.rate, packet.start_ns, first_finite(samples))


class RecentAlerts:
    """The latest revision of recent alerts, numbered so that a viewer can ask for what is new.

    Each kind has its own bound, so that a flood of changes pushes out no event or health alert.
    """

    def __init__(self) -> None:
        self.count = 0
        self._kinds: dict[str, dict[str, tuple[int, bytes]]] = defaultdict(dict)

    def add(self, message: Message) -> None:
        kind, key = message.body["kind"], message.body["id"]
        kept = self._kinds[kind]
        self.count += 1
        kept.pop(key, None)
        # A copy, because orjson's buffer is several times the size of a short alert.
        kept[key] = self.count, memoryview(message.payload()).tobytes()
        if len(kept) > (EVENTS_KEPT if kind == "event" else ALERTS_KEPT):
            del kept[next(iter(kept))]

    def since(self, number: int, max_bytes: int) -> tuple[int, list[bytes]]:
        """The alerts after `number`, oldest first, and the number to ask from next time."""
        newer = sorted(
            entry
            for kept in self._kinds.values()
            for entry in takewhile(lambda entry: entry[0] > number, reversed(kept.values()))
        )
        payloads = []
        for reached, payload in newer:
            payloads.append(payload)
            max_bytes -= len(payload)
            if max_bytes <= 0:
                return reached, payloads
        return self.count, payloads
