"""The power and level filters beside plain versions of their parts, and what they report."""

import numpy as np
import pytest
from scipy import signal

from netcp_stream import Batch
from netcp_stream.detectors.power import scan
from netcp_stream.detectors.power.state import KEPT_SAMPLES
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


def test_coloured_noise_is_whitened():
    coloured = signal.lfilter([1], [1, -1.0, 0.6], noise(6 * KEPT_SAMPLES))
    white = conditioned("seismic", coloured).table["channel"]["whitened"][0]
    correlations = [np.corrcoef(each[1:], each[:-1])[0, 1] for each in (coloured, white)]
    assert abs(correlations[1]) < 0.2 < 0.6 < correlations[0]


def test_a_steps_powers_are_those_of_scipys_band_filters():
    table = conditioned("seismic", noise(500)).table
    channel = table["channel"][0]
    white, last = channel["whitened"][: 4 * channel["steps"]], channel["steps"] - 1
    for band, edges in enumerate([(2, 8), (5, 20), (12, None)]):
        passed = white
        for corner, kind in zip(edges, ("high", "low"), strict=True):
            passed = (
                signal.lfilter(*signal.butter(2, corner, kind, fs=100), passed)
                if corner
                else passed
            )
        ours = table["powers"][0, last % table["powers"].shape[1], band]
        assert ours == pytest.approx(np.mean(passed[-4:] ** 2), rel=1e-3)


def test_the_score_of_a_rise_is_a_likelihood_ratio_of_two_variances():
    finder = conditioned("seismic", noise(2000))
    channel, plan, age = finder.table["channel"].view(np.recarray)[0], finder._plan, 10
    channel.noise[:], channel.unrest[:] = 0, 1
    powers = np.random.default_rng(0).uniform(1, 2, (len(finder._totals) - 1, 4))  # newest first
    powers[:age] *= 3
    after, before = powers[:age, :3], powers[age : age + plan.reference, :3]

    def fit(steps):
        return -len(steps) / 2 * channel.freedom[:3] @ np.log(steps.mean(axis=0))

    totals = np.vstack([np.zeros(4), powers.cumsum(axis=0)])
    expected = fit(after) + fit(before) - fit(np.vstack([after, before]))
    assert scan.rise_score(channel, totals, age, 0, plan) == pytest.approx(expected)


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
