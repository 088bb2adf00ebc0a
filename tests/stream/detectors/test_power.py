"""The power detector beside plain versions of its parts, and at each of its time scales."""

import numpy as np
import pytest
from scipy import signal

from netcp_stream.detectors.power import triggers
from netcp_stream.detectors.power.detector import PowerDetector, _run
from netcp_stream.detectors.power.state import (
    COLUMNS,
    HIGH_BANDS,
    HIGH_PASSED,
    KEPT_SAMPLES,
    LOW_BANDS,
    WIDE,
    PowerTuning,
)
from tests.support.detectors import clock, feed, findings, noise, started

ICEQUAKE = np.array([-4, 18, -22, 8, 3])


def times(samples, rate=100.0, **settings):
    return [told.time for told in findings("seismic", samples, rate, **settings)]


def after(samples, rate=100.0):
    detector = started("seismic", rate)
    feed(detector, samples)
    return detector


def test_coloured_noise_is_whitened():
    coloured = signal.lfilter([1], [1, -1.0, 0.6], noise(6 * KEPT_SAMPLES, 1))
    white = after(coloured).table["channel"]["whitened"][0]
    correlations = [np.corrcoef(each[1:], each[:-1])[0, 1] for each in (coloured, white)]
    assert abs(correlations[1]) < 0.2 < 0.6 < correlations[0]


def test_a_steps_powers_are_those_of_scipys_filters():
    def passed(samples, low, high=None):
        samples = signal.lfilter(*signal.butter(2, low, "high", fs=200), samples)
        return signal.lfilter(*signal.butter(2, high, fs=200), samples) if high else samples

    samples = 1e4 + noise(2.4, 200)
    table = after(samples, 200.0).table
    channel, plain = table["channel"][0], passed(samples - samples[0], 4)
    white = channel["whitened"][: len(samples)]
    expected = {
        HIGH_PASSED: plain,
        WIDE: passed(samples - samples[0], 0.25),
        HIGH_BANDS: passed(plain, 36),
    }
    for column, edges in enumerate([(2, 8), (5, 20), (12, 45)], LOW_BANDS):
        expected[column] = passed(white, *edges)
    for column, filtered in expected.items():
        ours = table["powers"][0, channel["steps"] - 1, column]
        assert ours == pytest.approx(np.mean(filtered[-8:] ** 2), rel=1e-3)


def test_the_score_of_a_rise_is_a_likelihood_ratio_of_two_variances():
    detector = after(noise(20, 100))
    channel, plan, age = detector.table["channel"].view(np.recarray)[0], detector._plan, 10
    channel.noise[:], bands = 0, slice(LOW_BANDS, HIGH_BANDS)
    powers = np.random.default_rng(0).uniform(1, 2, (60, COLUMNS))  # newest first
    powers[:age] *= 3
    newer, older = powers[:age, bands], powers[age : age + plan.reference, bands]

    def fit(steps):
        return -len(steps) / 2 * channel.weight[bands] @ np.log(steps.mean(axis=0))

    totals = np.vstack([np.zeros(COLUMNS), powers.cumsum(axis=0)])
    expected = fit(newer) + fit(older) - fit(np.vstack([newer, older]))
    assert triggers.rise_score(channel, totals, age, age, 0, plan.reference) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("rate", [20.0, 31.25, 100.0])
@pytest.mark.parametrize("swelling", [5, 20, 90])
def test_strong_shaking_is_found_however_gently_it_comes(rate, swelling):
    t = clock(80 + swelling, rate)
    gain = 50 ** np.clip((t - 60) / swelling, 0, 1)
    first = findings("seismic", gain * noise(t[-1] + 1, rate)[: len(t)], rate)[0]
    assert 60 < first.issued < t[gain > 10][0] + 3
    assert 58 < first.time < first.issued
    if swelling >= 20:
        assert first.low < t[gain > 2][0]
        assert first.high - first.low > swelling / 5


def test_long_period_waves_are_a_swell():
    t = clock(120, 31.25)
    waves = 10 * np.clip((t - 60) / 20, 0, 1) * np.sin(2 * np.pi * 0.4 * t)
    assert 60 < times(noise(120, 31.25) + waves, 31.25)[0] < 80


@pytest.mark.parametrize("rate", [20.0, 100.0, 1000.0])
def test_drift_of_a_hundredfold_an_hour_raises_nothing(rate):
    seconds = 30_000 / rate + 100
    assert times(noise(seconds, rate) * 100 ** (clock(seconds, rate) / 3600), rate, packet=9) == []


def test_short_pulses_are_timed_and_stay_apart():
    samples = noise(20, 250)
    for onset in (10.0, 11.0, 15.02):
        samples[round(250 * onset) :][:5] += ICEQUAKE
    assert times(samples, 250.0) == pytest.approx([10.0, 11.0, 15.02], abs=0.02)


@pytest.mark.parametrize("glitch", [[40], [4000], [30, 60, 20, 10], [50] * 9, [-300] * 2000])
@pytest.mark.parametrize("place", range(2500, 2510, 3))
def test_a_one_sided_glitch_is_no_pulse(glitch, place):
    samples = noise(20, 250)
    samples[place : place + len(glitch)] += glitch
    assert times(samples[:4400], 250.0) == []


def test_a_knock_is_seldom_an_arrival():
    knock = np.where(np.abs(clock(20, 100) - 15.045) < 0.05, 6, 1)
    assert sum(len(times(noise(20, 100, seed) * knock)) for seed in range(30)) <= 4


def test_power_is_not_compared_across_a_long_gap():
    detector = after(noise(30, 100))
    detector.gap(0)
    assert feed(detector, 8 * noise(20, 100, 1), start=3600) == []


def test_a_slight_rise_is_no_change_however_many_samples_show_it():
    assert times(noise(12, 48_000) * np.where(clock(12, 48_000) < 8, 1, 1.1), 48_000.0) == []


def test_other_tuning_takes_effect_without_compiling_again():
    class Strict(PowerDetector):
        tuning = PowerTuning(pulse_balance=0.5)

    samples, usual = noise(12, 250), started("seismic", 250.0)
    samples[2500:2505] += ICEQUAKE
    strict = Strict(usual.preset, usual.settings)
    strict.start(0, "a", 250.0)
    assert (len(feed(usual, samples)), len(feed(strict, samples))) == (1, 0)
    assert len(_run.signatures) == 1


@pytest.mark.parametrize("source", ["broadband", "gear", "shaft"])
def test_a_machine_whose_vibration_doubles(source):
    rate, t = 48_000.0, clock(12, 48_000)
    tones = {"gear": 3170.0, "shaft": 24.7}
    shaking = 20 * np.sin(2 * np.pi * tones[source] * t) if source in tones else noise(12, rate, 1)
    samples = shaking * np.where(t < 8, 1, 2) + noise(12, rate) / 10
    (told,) = findings("seismic", samples, rate)
    assert told.low <= 8.001 <= told.high + 0.01
    assert told.issued < 10.5


@pytest.mark.parametrize("duration", [0.6, 1.0, 4.0])
def test_a_minimum_duration_delays_an_onset_and_does_not_move_it(duration):
    t = clock(50, 100)
    brief, long = (t > 15) & (t < 15 + duration / 2), (t > 30) & (t < 30 + 2 * duration)
    samples = noise(50, 100) * np.where(brief | long, 20, 1)
    (told,) = findings("seismic", samples, 100.0, min_duration=duration)
    assert told.time == times(samples)[-1] == pytest.approx(30, abs=0.02)
    assert told.issued == pytest.approx(30 + duration, abs=0.3)
