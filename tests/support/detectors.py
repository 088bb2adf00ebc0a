"""Drives a preset's detector on one channel, without the engine."""

from typing import NamedTuple

import numpy as np

from netcp_stream import Batch
from netcp_stream.detectors.registry import detector_of
from netcp_stream.presets import get_preset


class Told(NamedTuple):
    """A finding, in seconds. `issued` is the end of the packet that made it sure."""

    time: float
    low: float
    high: float
    issued: float
    size: float
    band: tuple[float, float]


def noise(seconds, rate, seed=0):
    return np.random.default_rng(seed).normal(size=round(seconds * rate))


def clock(seconds, rate):
    return np.arange(round(seconds * rate)) / rate


def started(preset, rate, **settings):
    detector = detector_of(get_preset(preset).replace(**settings)).make()
    detector.start(0, "a", rate)
    return detector


def feed(detector, samples, packet=0.25, start=0.0):
    """Each finding as it first became likelier than not."""
    rate, told = detector.rates[0], []
    length = max(1, round(packet * rate))
    for first in range(0, len(samples), length):
        batch = Batch.gather(
            [0], [round((start + first / rate) * 1e9)], samples[None, first : first + length]
        )
        for found in detector.find(batch):
            times = [each / 1e9 for each in (found.time_ns, found.low_ns, found.high_ns)]
            new = all(abs(times[0] - old.time) >= detector.preset.min_gap for old in told)
            if found.strength >= 1 and found.what != "spike" and new:
                issued = start + (first + length) / rate
                told.append(Told(*times, issued, found.size, (found.band_low, found.band_high)))
    return told


def findings(preset, samples, rate, packet=0.25, **settings):
    return feed(started(preset, rate, **settings), samples, packet)


def is_ready(detector):
    return bool(detector.ready(np.array([0]))[0])
