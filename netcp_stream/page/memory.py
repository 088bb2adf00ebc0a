"""What the daemon remembers for viewers. All of it is bounded, and none of it is per viewer."""

from __future__ import annotations

import statistics
from array import array
from bisect import bisect_left
from collections import defaultdict, deque
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_stream.engine.probabilities_message import Columns
from netcp_stream.files.values import FILL_VALUE
from netcp_stream.message import Message
from netcp_stream.onset import Onset
from netcp_stream.packet import NS_PER_SECOND, Packet
from netcp_stream.page.scales import Screen
from netcp_stream.page.strips import FAINTEST, pack_picks, pack_strip

MAX_CHANNELS = 8_000
LONG_HISTORY_CHANNELS = 128  # The first channels to be heard from keep five times as much.
SAMPLES_KEPT = 6_400  # a minute at 100 Hz
ONSETS_KEPT = 200  # of each channel of onsets
PEAKS_KEPT = 500  # ticks that may hold a change
JITTER = 2  # samples
QUORUM = 101  # channels whose median time is the page's clock

EVENTS_KEPT = 100
ALERTS_KEPT = 4_000  # of each other kind

RATE_TOLERANCE = 0.05  # A measured rate wobbles. Past this, the series starts afresh.
_MOST_UNWRITTEN = 4096  # bytes


class Ring:
    """Holds the `capacity` values before `head`, each in the slot for its time. NaN is missing.

    Values are kept as float32 less `offset`, so that a large constant does not swamp the signal.
    """

    __slots__ = (
        "_kind",
        "_unwritten",
        "_values",
        "anchor_ns",
        "capacity",
        "head",
        "offset",
        "rate",
    )

    def __init__(self, capacity: int, rate: float, anchor_ns: int, offset: float = 0.0) -> None:
        self.capacity, self.rate, self.anchor_ns, self.offset = capacity, rate, anchor_ns, offset
        self._values = np.full(capacity, np.nan, np.float32)
        # The newest values as they came, since a write costs much the same for one as for hundreds.
        self._unwritten, self._kind = bytearray(), self._values.dtype
        self.head = 0  # the slot after the newest, counted from the anchor

    @property
    def end_ns(self) -> int:
        return self.anchor_ns + round(self.head * NS_PER_SECOND / self.rate)

    def suits(self, start_ns: int, rate: float) -> bool:
        """Whether values from `start_ns` continue this series, or belong in a new one."""
        near = abs(self._slot(start_ns) - self.head) < self.capacity
        return near and abs(rate - self.rate) <= RATE_TOLERANCE * self.rate

    def append(self, start_ns: int, rate: float, values: NDArray, slack: int) -> bool:
        """What `write` does, at less cost, if the values come next. Else False."""
        slot = round((start_ns - self.anchor_ns) * self.rate / NS_PER_SECOND)
        if rate != self.rate or abs(slot - self.head) > slack:
            return False
        if values.dtype != self._kind:
            self._catch_up()
            self._kind = values.dtype
        self._unwritten += values.tobytes()
        self.head += len(values)
        if len(self._unwritten) >= _MOST_UNWRITTEN:
            self._catch_up()
        return True

    def write(self, start_ns: int, values: NDArray, slack: int = 0) -> None:
        """Store values. A start within `slack` slots of the head is taken to be jitter."""
        self._catch_up()
        first = round(self._slot(start_ns))
        if abs(first - self.head) <= slack:
            first = self.head
        elif first > self.head:
            self._put(self.head, np.full(first - self.head, np.nan))
        self.head = max(self.head, first + len(values))
        self._store(first, values)

    def outline(
        self, start_ns: int, step_ns: int, columns: int, screen: Screen | None = None
    ) -> tuple[NDArray, NDArray]:
        """The least and greatest value in each of `columns` steps of time; NaN where none."""
        self._catch_up()
        low, high = np.full((2, columns), np.nan, np.float32)
        steps = np.arange(columns + 1) * (step_ns * self.rate / NS_PER_SECOND)
        edges = np.ceil(self._slot(start_ns) + steps - 1e-6)
        edges = edges.clip(self.head - self.capacity, self.head).astype(np.int64)
        filled = edges[1:] > edges[:-1]
        if filled.any():
            values = self._values.take(np.arange(edges[0], edges[-1]) % self.capacity)
            if screen:
                sent = values.astype(np.float64) + self.offset
                # A code has at most two decimals, which float32 and the offset have blurred.
                values[np.isnan(screen(np.where(np.abs(sent) < 9, sent, sent.round(2))))] = np.nan
            starts = edges[:-1][filled] - edges[0]
            low[filled] = np.fmin.reduceat(values, starts)
            high[filled] = np.fmax.reduceat(values, starts)
        return low, high

    def _slot(self, time_ns: int) -> float:
        return (time_ns - self.anchor_ns) * self.rate / NS_PER_SECOND

    def _catch_up(self) -> None:
        if self._unwritten:
            values, self._unwritten = np.frombuffer(self._unwritten, self._kind), bytearray()
            self._store(self.head - len(values), values)

    def _store(self, first: int, values: NDArray) -> None:
        too_old = max(self.head - self.capacity - first, 0)
        with np.errstate(over="ignore"):  # A sample too large for float32 is drawn as missing.
            self._put(first + too_old, values[too_old:] - self.offset)

    def _put(self, first: int, values: NDArray) -> None:
        at = first % self.capacity
        room = self.capacity - at
        if len(values) <= room:
            self._values[at : at + len(values)] = values
        else:
            self._values[at:] = values[:room]
            self._values[: len(values) - room] = values[room:]


def first_finite(values: NDArray) -> float:
    """A level to measure a series from."""
    return next((float(value) for value in values[:64] if abs(float(value)) < FILL_VALUE), 0.0)


class Peaks:
    """A channel's latest `capacity` change probabilities, of those large enough to draw."""

    __slots__ = ("_capacity", "_chances", "_times_ns")

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._times_ns, self._chances = array("q"), array("f")

    def write(self, start_ns: int, tick_ns: int, chances: NDArray) -> None:
        """The ticks from `start_ns` to the channel's head, in place of what was said before."""
        self.erase(start_ns, tick_ns)
        for tick in (chances >= FAINTEST).nonzero()[0].tolist():
            self._times_ns.append(start_ns + tick * tick_ns)
            self._chances.append(chances[tick])
        del self._times_ns[: -self._capacity], self._chances[: -self._capacity]

    def erase(self, start_ns: int, tick_ns: int) -> None:
        """`write`, for ticks of which none is large enough."""
        times_ns = self._times_ns
        if times_ns and times_ns[-1] >= (restated_ns := start_ns - tick_ns // 2):
            kept = bisect_left(times_ns, restated_ns)
            del times_ns[kept:], self._chances[kept:]

    def highest(self, start_ns: int, step_ns: int, columns: int) -> NDArray:
        """The highest probability in each of `columns` steps of time."""
        highest, times_ns = np.zeros(columns, np.float32), self._times_ns
        for k in range(bisect_left(times_ns, start_ns), len(times_ns)):
            if (column := (times_ns[k] - start_ns) // step_ns) >= columns:
                break
            highest[column] = max(highest[column], self._chances[k])
        return highest


@dataclass(slots=True, eq=False)
class Lane:
    """One channel. It has no `probability` until the engine has reported on it."""

    name: str
    samples: Ring
    history_factor: int
    probability: Peaks | None = None

    @property
    def rate(self) -> float:
        return self.samples.rate

    def strip(
        self, start_ns: int, step_ns: int, columns: int, screen: Screen | None
    ) -> dict[str, Any]:
        low, high = self.samples.outline(start_ns, step_ns, columns, screen)
        changes = _changes(self.probability, start_ns, step_ns, columns)
        interval, last = 1e3 / self.samples.rate, self.samples.end_ns / 1e6
        first = max(last - interval * self.samples.capacity, self.samples.anchor_ns / 1e6)
        strip = pack_strip(low, high, changes, self.samples.offset)
        return {**strip, "first": first, "last": last, "interval": interval}


@dataclass(slots=True, eq=False)
class OnsetLane:
    """A channel that sends onsets in place of samples, or has sent nothing since the start."""

    name: str
    onsets: deque[Onset] = field(default_factory=lambda: deque(maxlen=ONSETS_KEPT))
    history_factor: int = 1
    probability: Peaks | None = None
    rate: float = (
        0.0  # of the samples that the engine has had, from a forwarder or before a restart
    )

    def strip(
        self, start_ns: int, step_ns: int, columns: int, screen: Screen | None
    ) -> dict[str, Any]:
        end_ns = start_ns + columns * step_ns
        shown = [onset for onset in self.onsets if start_ns <= onset.time_ns < end_ns]
        strip = pack_picks(shown, _changes(self.probability, start_ns, step_ns, columns))
        return strip | {"first": self.onsets[0].time_ns / 1e6 if self.onsets else None}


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
            if type(lane) is OnsetLane and not lane.onsets:  # It was known only to the engine.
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
            # A forwarder sends its latest pick again as the amplitude grows.
            if lane.onsets and lane.onsets[-1].time_ns == onset.time_ns:
                lane.onsets.pop()
            lane.onsets.append(onset)

    def add_probabilities(self, tick: float, columns: Columns) -> None:
        """A channel of onsets is watched, and may be warned, before it has sent any."""
        self.tick, tick_ns, ticks = tick, round(tick * NS_PER_SECOND), columns.ticks
        have_peaks = (ticks.max(axis=1) >= FAINTEST).tolist()
        entries = zip(columns.names, columns.starts_ns.tolist(), have_peaks, strict=True)
        for k, (name, start_ns, has_peaks) in enumerate(entries):
            if (lane := self._by_name.get(name) or self._add(name)) is None:
                continue
            if has_peaks:
                own = ticks[k, ticks.shape[1] - columns.counts[k] :]
                self._peaks(lane).write(start_ns, tick_ns, own)
            else:
                self._peaks(lane).erase(start_ns, tick_ns)

    def add_watched(self, name: str, rate: float) -> None:
        """A channel that the engine knows, though after a restart it may not have been heard."""
        if lane := self._by_name.get(name) or self._add(name):
            self._peaks(lane)
            if isinstance(lane, OnsetLane):
                lane.rate = rate

    def _peaks(self, lane: Lane | OnsetLane) -> Peaks:
        if lane.probability is None:
            self.version += 1
            lane.probability = Peaks(PEAKS_KEPT * lane.history_factor)
        return lane.probability

    def _add(self, name: str) -> OnsetLane | None:
        if len(self.rows) >= MAX_CHANNELS:
            return None
        history_factor = 5 if len(self.rows) < LONG_HISTORY_CHANNELS else 1
        lane = self._by_name[name] = OnsetLane(name, history_factor=history_factor)
        self.rows.append(lane)
        self.version += 1
        return lane

    def _sample(self, row: int, name: str, packet: Packet, samples: np.ndarray) -> Lane:
        """Make an empty lane one of samples."""
        history_factor = self.rows[row].history_factor
        ring = _ring_for(SAMPLES_KEPT * history_factor, packet, samples)
        known = self.rows[row]
        lane = self.rows[row] = self._by_name[name] = Lane(name, ring, history_factor)
        lane.probability = known.probability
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
