"""The rhythm detector on a made background, with seizures and with what passes for them."""

import numpy as np
import pytest
from scipy import signal

from netcp_stream.detectors.rhythm import spectra
from netcp_stream.detectors.rhythm.state import BINS
from tests.support.detectors import clock, feed, findings, noise, started

RATE, ONSET = 256.0, 40.0
T = clock(70, RATE)
DURING = (T >= ONSET) & (T < ONSET + 20)


def background(rate=RATE):
    red = signal.lfilter([1], [1, -np.exp(-2 * np.pi * 2 / rate)], noise(70, rate))
    return red / red.std()


def band(low, high):
    passed = signal.sosfilt(
        signal.butter(2, [low, high], "band", fs=RATE, output="sos"), noise(70, RATE, 1)
    )
    return passed / passed.std()


def wave(hertz, slowing=0.0, t=T):
    return np.sin(2 * np.pi * (hertz - slowing * (t - ONSET) / 2) * (t - ONSET))


def test_a_spectrum_is_that_of_a_windowed_fourier_transform():
    detector, samples = started("eeg", 200.0), noise(3, 200)
    feed(detector, samples)
    channel, powers = detector.table["channel"].view(np.recarray)[0], np.empty(BINS)
    spectra.measure(channel, np.empty((3, BINS)), powers)
    window = np.sin(np.pi * (np.arange(400) + 0.5) / 400) ** 2
    expected = np.abs(np.fft.rfft(window * np.diff(samples)[-400:])[:BINS]) ** 2
    np.testing.assert_allclose(powers, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("rate", [64.0, 100.0, 256.0, 2048.0])
def test_a_slowing_rhythm_is_one_change_at_any_rate(rate):
    t = clock(70, rate)
    samples = background(rate) + 2 * wave(7, 0.15, t) * (t >= ONSET)
    (told,) = findings("eeg", samples, rate)
    assert told.low <= ONSET <= told.high
    assert told.issued <= ONSET + 6
    assert 5.5 < np.mean(told.band) < 7.5


SEIZURES = {
    "spike and wave": background() + 4 * signal.sawtooth(6 * np.pi * T) * DURING,
    "a rhythm that falls through alpha": background() + 2 * wave(11, 0.4) * DURING,
    "a rhythm under muscle": background() + (3 * wave(6, 0.1) + 2 * band(20, 100)) * DURING,
    "low-voltage fast activity": np.where(
        DURING, 0.3 * (background() + band(20, 40)), background()
    ),
}


@pytest.mark.parametrize("name", SEIZURES)
def test_a_seizure_is_found(name):
    (told,) = findings("eeg", SEIZURES[name], RATE)
    assert told.time == pytest.approx(ONSET, abs=2)


ARTEFACTS = {
    "muscle": 10 * band(20, 100) * DURING,
    "chewing": 10 * band(20, 100) * DURING * (wave(1.4) > 0),
    "blinks": 10 * DURING * np.exp(-(((T % 0.9 - 0.45) / 0.08) ** 2) / 2),
    "pops": sum(50 * np.exp(-3 * np.abs(T - at)) * (at < T) for at in (40, 41.3, 43, 46)),
    "alpha": 2 * wave(10) * np.clip(T - ONSET, 0, 1),
    "a burst of theta": 3 * wave(6) * ((T > ONSET) & (T < ONSET + 1)),
    "a quiet spell": -0.7 * background() * DURING,
}


@pytest.mark.parametrize("name", ARTEFACTS)
def test_what_is_no_seizure_raises_nothing(name):
    assert findings("eeg", background() + ARTEFACTS[name], RATE) == []


@pytest.mark.parametrize("rate", [100.0, 128.0, 250.0, 500.0])
@pytest.mark.parametrize("mains", [50.0, 59.9])
def test_mains_hum_raises_nothing_and_hides_nothing(rate, mains):
    t = clock(70, rate)
    samples = background(rate) + 30 * wave(mains, t=t + 0.003) * (t > 28)
    (told,) = findings("eeg", samples + 2 * wave(7, 0.15, t) * (t >= 50), rate)
    assert told.time == pytest.approx(50, abs=2)
