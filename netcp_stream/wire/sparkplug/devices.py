"""The readings of one edge node's devices, on their way to the sampler.

Each device has a clock of its own, since a node passes on the stamps that its PLCs give. The
node's own metrics are those of a device with no name.
"""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from netcp_stream.packet import MAX_TIME_NS, NS_PER_SECOND, Packet
from netcp_stream.wire.limits import ChannelMemory
from netcp_stream.wire.readings.sampler import Entry, Sampler
from netcp_stream.wire.sparkplug.payload import MAX_METRICS, NAMESPACE, Message

# A node sends its stored history after its birth, so live values wait this long for any.
HISTORY_WAIT_NS = 3 * NS_PER_SECOND

_NEXT_BATCH_NS = 15 * NS_PER_SECOND  # History that stops short of the birth has more to come.
_OTHER_CLOCK_NS = 10 * NS_PER_SECOND  # A stamp is nearer than this to the sending of its message.
_MOST_WAITING = 2 * MAX_METRICS


@dataclass
class _Device:
    lead_ns: int = 0  # How far its stamps were last ahead of the node's.
    born_ns: int = 0
    birth: "_Batch | None" = None  # Until data shows that it was dated on the right clock.
    past: list[Entry] = field(default_factory=list)  # From before its birth.


class _Batch(NamedTuple):
    message: Message
    entries: list[Entry]
    historical: bool = False


class Devices:
    """They are keyed by their names in the sampler."""

    def __init__(self, sampler: Sampler, capacity: int, dropped: Counter[str]) -> None:
        self._sampler = sampler
        self._devices = ChannelMemory(_Device, capacity, dropped)
        self._waiting: list[_Batch] = []
        self._until_ns: int | None = None  # by arrival
        self._live = self._past = 0  # How many entries wait.
        self._paused = False

    def add(self, message: Message, past: list[Entry], present: list[Entry]) -> list[Packet]:
        """A message's historical readings and its others, each in time order."""
        device = self._devices[_sensor(message)]
        packets = []
        if message.kind == "BIRTH":
            self._date_birth(device, _Batch(message, present))
        elif present and message.sent_ns:
            packets = self._follow_clock(device, message, present)
        if self._until_ns is None:
            batches = (_Batch(message, past, historical=True), _Batch(message, present))
            return packets + [packet for batch in batches for packet in self._sample(batch)]
        if older := [entry for entry in past if _time(entry) < device.born_ns]:
            device.past += older
            self._past += len(older)
            is_all = device.born_ns - _time(older[-1]) <= HISTORY_WAIT_NS
            self._until_ns = message.arrival_ns + (HISTORY_WAIT_NS if is_all else _NEXT_BATCH_NS)
        batches = (_Batch(message, past[len(older) :], historical=True), _Batch(message, present))
        self._waiting += [batch for batch in batches if batch.entries]
        self._live += len(past) - len(older) + len(present)
        if self._live > _MOST_WAITING:
            return packets + self.release()
        return packets + self._release_past() if self._past > _MOST_WAITING else packets

    def poll(self, now_ns: int) -> list[Packet]:
        return self.release() if self._until_ns is not None and now_ns >= self._until_ns else []

    def release(self) -> list[Packet]:
        """Wait no longer for history."""
        if self._until_ns is None:
            return []
        waiting, self._waiting, self._until_ns, self._live = self._waiting, [], None, 0
        self.pause(False)  # So that a quiet device keeps up with what waited.
        return self._release_past() + [p for batch in waiting for p in self._sample(batch)]

    def pause(self, in_doubt: bool) -> None:
        """No value is repeated as time passes while a newer one may be waiting."""
        paused = in_doubt or self._until_ns is not None
        if paused != self._paused:
            for name, _ in self._devices.items():
                self._sampler.pause(name, paused)
        self._paused = paused

    def go_stale(self) -> list[Packet]:
        """Changes may have been missed, so each metric has a gap until its next reading."""
        packets = self.release()
        for name, device in self._devices.items():
            device.birth = None
            self._sampler.go_stale(name)
        return packets

    def end(self, message: Message) -> list[Packet]:
        """At a death: of the message's device, or if it is the node's, of them all."""
        packets = self.release()
        for name, device in self._devices.items():
            if not message.device or name == _sensor(message):
                device.birth = None
                packets += self._sampler.end(name)
        return packets

    def _date_birth(self, device: _Device, birth: _Batch) -> None:
        """Its values are the present ones, though their stamps say when each last changed."""
        message, entries, _ = birth
        newest_ns = _time(entries[-1]) if entries else 0
        device.born_ns = max(newest_ns, message.sent_ns + device.lead_ns)
        device.birth = birth if message.sent_ns and entries else None
        _redate(entries, device.born_ns)
        self._until_ns = max(self._until_ns or 0, message.arrival_ns + HISTORY_WAIT_NS)

    def _follow_clock(self, device: _Device, data: Message, present: list[Entry]) -> list[Packet]:
        """Only data shows a device's clock, so its first may move the birth onto that clock."""
        lead_ns = _time(present[-1]) - data.sent_ns
        device.lead_ns = lead_ns if abs(lead_ns) > _OTHER_CLOCK_NS else 0
        birth, device.birth = device.birth, None
        if not birth or abs(birth.message.sent_ns + lead_ns - device.born_ns) <= _OTHER_CLOCK_NS:
            return []
        device.born_ns = min(birth.message.sent_ns + lead_ns, _time(present[0]))
        _redate(birth.entries, device.born_ns)
        if any(batch.entries is birth.entries for batch in self._waiting):
            return []
        self._sampler.forget(_sensor(data))
        return self._sample(birth)

    def _release_past(self) -> list[Packet]:
        """Batches may come in any order."""
        packets, self._past = [], 0
        for name, device in self._devices.items():
            past, device.past = sorted(device.past, key=_time), []
            packets += self._sampler.add_history(name, past)
        return packets

    def _sample(self, batch: _Batch) -> list[Packet]:
        message, sensor = batch.message, _sensor(batch.message)
        if batch.historical:
            return self._sampler.add_history(sensor, batch.entries, message.arrival_ns)
        packets = self._sampler.add(sensor, batch.entries, message.arrival_ns, message.delayed)
        self._sampler.pause(sensor, self._paused)  # It may be new.
        return packets


def _sensor(message: Message) -> str:
    return f"{NAMESPACE}{message.node}/{message.device}"


def _time(entry: Entry) -> int:
    return entry[2].time_ns


def _redate(entries: list[Entry], time_ns: int) -> None:
    time_ns = max(0, min(time_ns, MAX_TIME_NS))
    entries[:] = [(name, hold, each._replace(time_ns=time_ns)) for name, hold, each in entries]
