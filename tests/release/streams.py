"""The simulated streams behind the stored files: fronts that cross five sensors in order.

The stored checkpoints stop part of the way through these samples, so they must never change. That
is why nothing here comes from NetCP's own simulators.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netcp_stream import Packet
from netcp_stream.message import parse_time

START_NS = 1_704_067_200 * 10**9
FRONTS = 12
CUT_FRONT = 2  # The release was stopped while this front, counted from 0, was on its way
CUT_CHANNEL = 4  # and was about to reach this channel.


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

    def onset(self, front, channel):
        wobble = 0.07 * np.sin(np.arange(1, channel + 1) ** 2 * (front + 1)).sum()
        return (front + 1) * self.interval + (channel + wobble) * self.delay

    @property
    def cut(self):
        return (self.onset(CUT_FRONT, CUT_CHANNEL) - self.delay / 20) // self.packet * self.packet

    @property
    def resumed_until(self):
        """When the front that was cut is well over, and the next has not begun."""
        return self.onset(CUT_FRONT + 1, 0) - self.delay

    @cached_property
    def samples(self):
        times = np.arange(round((FRONTS + 1) * self.interval * self.rate)) / self.rate
        # The one generator whose numbers NumPy promises to keep.
        noise = np.random.RandomState(0).standard_normal((len(self.names), times.size))
        level, spread = np.zeros_like(noise), np.ones_like(noise)
        for channel, front in np.ndindex(len(self.names), FRONTS):
            age = times - self.onset(front, channel)
            if self.coda:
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
            Packet(
                self.names,
                START_NS + round(first * 1e9 / self.rate),
                self.rate,
                self.samples[:, first : first + size].copy(),
            )
            for first in range(round(start * self.rate), round(end * self.rate), size)
        ]

    def is_onset(self, alert, front, channel):
        """Whether a change, or an event's member, is that front's arrival at that channel."""
        error = (parse_time(alert["time"]) - START_NS) / 1e9 - self.onset(front, channel)
        return alert["channel"] == self.names[channel] and abs(error) < self.delay / 4


def _numbered(pattern):
    return tuple(pattern.format(k) for k in range(5))


# One name does not fit miniSEED, so that the record has to keep it apart.
_STATIONS = (*_numbered("SY.S{}..HHZ")[:4], "borehole geophone")
STREAMS = {
    stream.preset: stream
    for stream in [
        Stream("seismic", _STATIONS, 100.0, 0.25, interval=20, delay=1.5, coda=1.0),
        Stream("eeg", ("Fp1", "F3", "C3", "P3", "O1"), 128.0, 0.5, 150, delay=7, coda=8.0),
        Stream("process", _numbered("pump/{}"), 1.0, 1.0, interval=500, delay=40, coda=None),
        Stream("raw", _numbered("y{}"), 1.0, 5.0, interval=300, delay=24, coda=None),
    ]
}
SEISMIC = STREAMS["seismic"]


def with_a_dead_sensor(packets):
    """The same packets with the first channel flat, which raises a `health` alert."""
    for packet in packets:
        packet.samples[0] = 0
    return packets
