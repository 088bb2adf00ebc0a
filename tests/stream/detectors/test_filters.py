"""What the power and level detectors report of a plain change."""

import numpy as np
import pytest

from netcp_stream import Batch
from netcp_stream.detectors.registry import detector_of
from netcp_stream.presets import get_preset

RATES = {"seismic": 100.0, "process": 1.0}


def noise(length, seed=0):
    return np.random.default_rng(seed).normal(size=length)


def conditioned(name, samples, length=10**9):
    detector, rate = detector_of(get_preset(name)).make(), RATES[name]
    detector.start(0, "a", rate)
    for first in range(0, len(samples), length):
        start_ns = round(first * 1e9 / rate)
        detector.process(Batch.gather([0], [start_ns], samples[None, first : first + length]))
    return detector


def sure_onsets(detector):
    return [found for found in detector.evidence.findings.get(0, ()) if found.strength >= 1]


@pytest.mark.parametrize(
    ("name", "gain", "shift", "what"),
    [("seismic", 10, 0, "power"), ("process", 1, -8, "level"), ("process", 8, 0, "variance")],
)
def test_a_change_is_timed_and_named_however_it_is_cut_into_packets(name, gain, shift, what):
    samples = noise(1200)
    samples[1100:] = gain * samples[1100:] + shift
    (onset,) = sure_onsets(conditioned(name, samples))
    assert onset.what == what
    assert onset.time_ns * RATES[name] / 1e9 == pytest.approx(1100, abs=2)
    assert onset.shift == pytest.approx(shift, abs=1)
    assert sure_onsets(conditioned(name, samples, length=7)) == [onset]
