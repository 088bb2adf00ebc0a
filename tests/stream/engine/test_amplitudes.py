"""How large a change is, and the meter that says so."""

import numpy as np
import pytest
from scipy import signal

from netcp_stream import Batch, Engine, EngineSettings, Onset
from netcp_stream.channels.gains import Gain, Gains
from netcp_stream.channels.stations import Positions
from netcp_stream.engine.meter import Meter
from netcp_stream.engine.settings import Timing
from netcp_stream.presets import get_preset
from tests.support.onsets import START_NS, seconds
from tests.support.streams import RATE, noise, packets, run, span

Z, N, E = AXES = ("XX.A..HNZ", "XX.A..HNN", "XX.A..HNE")


def listed(**gains):
    positions = Positions({"XX.A": (0, 0)})
    positions.gains = {f"XX.A..{code}": Gain(gain, "m/s2") for code, gain in gains.items()}
    return positions


def wave(length, hertz=5.0):
    return np.sin(2 * np.pi * hertz * np.arange(round(length * RATE)) / RATE)


def changes(samples, **settings):
    return run(packets(samples, AXES), None, **settings).alerts("change")


@pytest.mark.parametrize("unit", ["m", "m/s", "m/s2"])
def test_the_meters_peaks_are_those_of_scipys_filters(unit):
    positions = Positions({"a": (0, 0)})
    positions.gains = {"a": Gain(-2000.0, unit)}
    meter = Meter(Timing.of(get_preset("seismic")), Gains(positions))
    meter.start(0, 0, "a", RATE)
    samples = 1e5 + noise(20, 1)[0] * np.where(np.arange(2000) > 1600, 100, 1)
    meter._take(Batch.gather([0], [0], [samples]))
    (swung,) = meter.swung(np.array([0]))

    def passed(values):
        return signal.lfilter(*signal.butter(2, 1 / 3, "high", fs=RATE), values)

    motions = [passed(samples - samples[1]) / 2000]
    for _ in range(order := ["m", "m/s", "m/s2"].index(unit)):
        motions.insert(0, passed(motions[0].cumsum() / RATE))
    for _ in range(2 - order):
        motions.append(np.diff(motions[-1]) * RATE)
    assert swung.motions[0] == pytest.approx([abs(each).max() for each in motions], rel=1e-3)
    assert swung.swings[0] == pytest.approx(abs(samples - 1e5).max(), rel=1e-3)
    assert swung.times_ns[0] == abs(samples - 1e5).argmax() * 10**7


def test_an_amplitude_is_in_the_stations_unit_on_any_component_and_grows():
    samples = noise(30, 3) + np.array([[3e6], [-1e6], [0]])
    samples[0, span(15, 22)] += 4e3 * wave(7)
    samples[1, span(15, 22)] += np.linspace(3e4, 8e4, 700) * wave(7)
    told = changes(samples, positions=listed(HNZ=1e5, HNN=2e5, HNE=1e5))
    sizes = [each["amplitude"] for each in told if each["id"] == told[0]["id"]]
    assert sizes == sorted(sizes)
    assert 3 <= len(sizes) <= 7
    assert sizes[0] == pytest.approx(0.04, rel=0.1)
    assert 0.4 / 1.3 < sizes[-1] < 0.42
    assert {(each["unit"], "clipped" in each) for each in told} == {("m/s2", False)}


def test_an_amplitude_ends_where_the_next_change_begins():
    samples = noise(30, 1)
    samples[0, span(15, 25)] += 1e3 * wave(10)
    samples[0, span(18, 25)] *= 50
    last = {each["id"]: each for each in changes(samples)}
    assert [each["amplitude"] for each in last.values()] == pytest.approx([1100, 55e3], rel=0.15)
    assert not any("unit" in each for each in last.values())


@pytest.mark.parametrize("hertz", [0.7, 2.0, 8.0])
def test_clipping_from_the_first_swing_is_a_change_with_a_lower_bound(hertz):
    samples = noise(30, 1)
    samples[0, span(15, 25)] += 1e6 * wave(10, hertz)
    told = changes(samples.clip(-8192, 8191).round())
    assert seconds(told[0]["time"]) == pytest.approx(15, abs=0.02)
    last = [each for each in told if each["id"] == told[0]["id"]][-1]
    assert last["clipped"]
    assert 8000 < last["amplitude"] < 1e6


def test_amplitudes_do_not_depend_on_how_packets_are_handed_in():
    samples = noise(25, 3)
    samples[:, span(15, 25)] *= np.geomspace(10, 1000, 1000) * [[1], [3], [2]]
    engine, stream = Engine(EngineSettings("seismic")), packets(samples, AXES)
    singly = [message for packet in stream for message in engine.feed(packet)] + engine.flush()
    assert [message.body for message in singly if message.is_alert] == run(stream, None).alerts()


@pytest.mark.parametrize("preset", ["seismic", "eeg", "process", "raw"])
def test_every_detector_gives_an_amplitude(preset):
    rate = {"seismic": RATE, "eeg": RATE}.get(preset, 1.0)
    samples = noise(50, 1)[:, : round(50 * rate) if rate > 1 else 400] / 50
    samples[0, -1500 if rate > 1 else -100 :] += 30 * wave(15) if rate > 1 else 30
    told = run(packets(samples, rate=rate), None, preset=preset).alerts("change")
    assert told[0]["amplitude"] == pytest.approx(30, rel=0.25)
    assert all(each["amplitude"] > 0 for each in told)


def test_a_gain_applies_to_onsets():
    outcome = run([Onset(Z, START_NS, amplitude=500.0)], None, positions=listed(HNZ=1e5))
    assert [(it["amplitude"], it["unit"]) for it in outcome.alerts("change")] == [(0.005, "m/s2")]


def test_noise_of_a_few_counts_is_never_clipped():
    meter = Meter(Timing.of(get_preset("seismic")), Gains({}))
    meter.start(0, 0, "a", RATE)
    meter._take(Batch.gather([0], [0], (noise(3000, 1) / 5).round()))
    (swung,) = meter.swung(np.array([0]))
    assert swung.swings[0] > 40
    assert not swung.clipped[0]
