"""The simulated streams behind the stored files: fronts that cross a few sensors in order.

The stored checkpoints stop part of the way through these samples, so they must never change. That
is why nothing here comes from NetCP's own simulators.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

import netcp_stream as ns

START_NS = 1_704_067_200 * 10**9
FRONTS = 12
CUT_FRONT = 2  # The release was stopped as this front, counted from 0, neared the last channel.


@dataclass(frozen=True)
class Stream:
    """Durations are in seconds. A front takes `delay` from each channel to the next."""

    preset: str
    names: tuple[str, ...]
    rate: float
    packet: float
    interval: float
    delay: float
    coda: float | None  # A front is a burst that fades over this long, or else a lasting step.
    rhythm: float = 0.0  # In Hz, if the burst is a sine wave and not noise.

    def onset(self, front, channel):
        wobble = 0.07 * np.sin(np.arange(1, channel + 1) ** 2 * (front + 1)).sum()
        return (front + 1) * self.interval + (channel + wobble) * self.delay

    @property
    def cut(self):
        due = self.onset(CUT_FRONT, len(self.names) - 1)
        return (due - self.delay / 20) // self.packet * self.packet

    @property
    def resumed_until(self):
        """When the front that was cut and the next are over, and a third has not begun."""
        return self.onset(CUT_FRONT + 2, 0) - self.delay

    @cached_property
    def samples(self):
        times = np.arange(round((FRONTS + 1) * self.interval * self.rate)) / self.rate
        # The one generator whose numbers NumPy promises to keep.
        noise = np.random.RandomState(0).standard_normal((len(self.names), times.size))
        level, spread = np.zeros_like(noise), np.ones_like(noise)
        for channel, front in np.ndindex(len(self.names), FRONTS):
            age = times - self.onset(front, channel)
            if self.rhythm:
                wave = np.sin(2 * np.pi * self.rhythm * age)
                level[channel] += 10 * wave * (age >= 0) * (age < self.coda)
            elif self.coda:
                spread[channel] += 25 * np.exp(-np.abs(age) / self.coda) * (age >= 0)
            elif self.preset == "raw":
                spread[channel, age >= 0] = 1 if front % 2 else 12
            else:
                level[channel, age >= 0] = 0 if front % 2 else 15
        signal = level + spread * noise
        return np.rint(signal * (1 if self.preset == "raw" else 10)).astype(np.int32)

    def packets(self, start, end):
        size = round(self.packet * self.rate)
        return [
            ns.Packet(
                self.names,
                START_NS + round(first * 1e9 / self.rate),
                self.rate,
                self.samples[:, first : first + size].copy(),
            )
            for first in range(round(start * self.rate), round(end * self.rate), size)
        ]

    def is_onset(self, alert, front, channel):
        """Whether a change, or an event's member, is that front's arrival at that channel."""
        error = seconds(alert["time"]) - self.onset(front, channel)
        return alert["channel"] == self.names[channel] and abs(error) < self.delay / 4


class ThreeComponents(Stream):
    """Each vertical has two horizontals, which alone show a second wave, two seconds later."""

    def packets(self, start, end):
        packets = []
        for vertical in super().packets(start, end):
            first = round((vertical.start_ns - START_NS) / 1e9 * self.rate)
            times = first + np.arange(vertical.samples.shape[1]) - 2 * round(self.rate)
            packets.append(vertical)
            for letter, sign in ("N", 1), ("E", -1):
                names = tuple(name[:-1] + letter for name in self.names)
                packets.append(
                    ns.Packet(names, vertical.start_ns, self.rate, sign * self.samples[:, times])
                )
        return packets


class WithAStuckSensor(Stream):
    """One more sensor, which no front reaches. It is flat from the first front until the cut."""

    def packets(self, start, end):
        noise = np.rint(10 * np.random.RandomState(1).standard_normal(self.samples.shape[1]))
        noise[round(self.interval * self.rate) : round(self.cut * self.rate)] = 3
        packets = []
        for packet in super().packets(start, end):
            first = round((packet.start_ns - START_NS) / 1e9 * self.rate)
            row = noise[None, first : first + packet.samples.shape[1]].copy()
            packets += [packet, ns.Packet((STUCK,), packet.start_ns, self.rate, row)]
        return packets


class Picks(Stream):
    """A picker's P and S onsets and its clock, for earthquakes 6 km under the origin of PLACES."""

    def onset(self, front, channel, speed=5.5):
        return (front + 1) * self.interval + np.hypot(np.hypot(*PLACES[channel]), 6) / speed

    def packets(self, start, end):
        timed = [
            (time + self.packet, ns.Onset(name, _nanoseconds(time), 0.95, phase, 1e-6 / (k + 1)))
            for front in range(FRONTS)
            for k, name in enumerate(self.names)
            for phase, time in (("P", self.onset(front, k)), ("S", self.onset(front, k, 3.2)))
        ]
        timed += [(t, ns.Clock(_nanoseconds(t))) for t in np.arange(0, end + 1, self.packet)]
        return [item for due, item in sorted(timed, key=lambda it: it[0]) if start < due <= end]


def seconds(time):
    """An alert's time, from the start of the streams."""
    return (int(np.datetime64(time.removesuffix("Z"), "ns").astype(np.int64)) - START_NS) / 1e9


def _nanoseconds(time):
    return START_NS + round(time * 1e9)


def _numbered(pattern, count=5):
    return tuple(pattern.format(k) for k in range(count))


PLACES = [(3, 2), (-8, 6), (2, -15), (17, 11), (-22, -13), (-5, 31), (33, -21)]  # km
STUCK = "SY.STUCK..HHZ"
_VERTICALS = _numbered("SY.S{}..HHZ")
# One name does not fit miniSEED, so that the record has to keep it apart.
SEISMIC = Stream("seismic", (*_VERTICALS[:4], "borehole geophone"), 100.0, 0.25, 20, 1.5, coda=1.0)
EEG = Stream("eeg", ("Fp1", "F3", "C3", "P3", "O1"), 128.0, 0.5, 150, delay=7, coda=8.0)
RHYTHM = replace(EEG, coda=20.0, rhythm=6.0)
PROCESS = Stream("process", _numbered("pump/{}"), 1.0, 1.0, interval=500, delay=40, coda=None)
RAW = Stream("raw", _numbered("y{}"), 1.0, 5.0, interval=300, delay=24, coda=None)
COMPONENTS = ThreeComponents("seismic", _VERTICALS, 100.0, 0.25, 30, delay=1.5, coda=1.0)
WITH_STUCK = WithAStuckSensor("seismic", _VERTICALS, 100.0, 0.25, 40, delay=1.5, coda=1.0)
PICKS = Picks("seismic", _numbered("SY.P{}", len(PLACES)), 0.0, 0.25, 60, delay=1.0, coda=None)


def with_a_dead_sensor(packets):
    """The same packets with the first channel flat, which raises a `health` alert."""
    for packet in packets:
        packet.samples[0] = 0
    return packets
