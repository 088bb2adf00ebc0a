"""Whatever a waveform has been through, a plain change is found after a stated clean stretch."""

import numpy as np
import pytest

from tests.support.detectors import clock, feed, findings, is_ready, noise, started

CLEAN = {"seismic": 10.0, "eeg": 30.0}  # seconds, as the manual gives them
OFFSET = 5000.0


def spoil(samples, rate, random):
    """One fault, anywhere in the samples, of any length."""
    first = random.choice([0, random.integers(len(samples))])
    part = samples[first:][: random.choice([1, 2, 10, round(2 * rate), len(samples)])]
    wild = random.choice([-1, 1]) * 10 ** random.choice([2.0, 5.0, 30.0, 99.0])
    faults = [0.0, np.nan, part[0], wild, wild * random.normal(size=len(part))]
    faults += [OFFSET + (part - OFFSET) / 1000, wild * (np.arange(len(part)) % 100 < 10)]
    part[:] = faults[random.integers(len(faults))]


def plain_change(preset, rate, seed):
    if preset == "seismic":
        return 10 * noise(8, rate, seed)
    return noise(8, rate, seed) + 10 * np.sin(2 * np.pi * 6 * clock(8, rate))


@pytest.mark.parametrize("preset", CLEAN)
def test_a_plain_change_is_found_after_any_faults(preset):
    for seed in range(150):
        random = np.random.default_rng(seed)
        rate, spoiled = random.choice([40.0, 100.0, 250.0]), random.choice([1, 8, 60])
        samples = OFFSET + noise(spoiled + CLEAN[preset], rate, seed)
        for _ in range(random.integers(1, 4)):
            spoil(samples[: round(spoiled * rate)], rate, random)
        detector, onset = started(preset, rate), spoiled + CLEAN[preset]
        feed(detector, samples, packet=20)
        assert is_ready(detector), seed
        told = feed(detector, OFFSET + plain_change(preset, rate, seed + 1), 20, start=onset)
        assert [each.time for each in told[:1]] == pytest.approx([onset], abs=2), seed


@pytest.mark.parametrize("preset", CLEAN)
@pytest.mark.parametrize("length", [2, 10, 200])
def test_a_gap_filled_with_zeros_is_a_gap(preset, length):
    samples = OFFSET + np.r_[noise(40, 100), plain_change(preset, 100, 1)]
    samples[3650 - length : 3650] = 0
    (told,) = findings(preset, samples, 100.0)
    assert told.low - 0.02 <= 40 <= told.high + 0.02


@pytest.mark.parametrize("preset", CLEAN)
def test_faults_give_the_same_findings_however_they_are_cut_into_packets(preset):
    random, samples = np.random.default_rng(3), OFFSET + noise(40, 100)
    for first in range(2500, 3400, 60):
        spoil(samples[first : first + 30], 100.0, random)
    samples = np.r_[samples, OFFSET + noise(30, 100, 2), OFFSET + plain_change(preset, 100, 1)]
    whole, pieces = ([t.time for t in findings(preset, samples, 100.0, n)] for n in (99, 0.07))
    assert whole == pytest.approx(pieces, abs=1e-8)
    assert whole[-1] == pytest.approx(70, abs=2)


@pytest.mark.parametrize("preset", CLEAN)
def test_it_is_not_ready_while_warming_up_or_while_gaps_keep_coming(preset):
    detector = started(preset, 100.0)
    feed(detector, noise(4, 100))
    assert not is_ready(detector)
    feed(detector, noise(20, 100), start=4)
    assert is_ready(detector)
    for second in range(25, 30):
        detector.gap(0)
        feed(detector, noise(0.5, 100, second), start=second)
        assert not is_ready(detector)
    feed(detector, noise(2, 100), start=29.5)
    assert is_ready(detector)
