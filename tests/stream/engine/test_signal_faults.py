"""What real sensors do to their samples."""

import numpy as np
import orjson
import pytest

from netcp_core.errors import InputError
from netcp_stream.alerts.display import describe
from tests.support.onsets import seconds
from tests.support.streams import NAMES, ONSETS, RATE, clean, noise, packets, run, signals, span

A, B, C, D, E = NAMES


def burst(samples, row, start, size, decay):
    """Adds an arrival of `size` times the noise, which falls by a factor e in `decay` seconds."""
    tail = samples[row, round(start * RATE) :]
    envelope = size * np.exp(-np.arange(len(tail)) / (decay * RATE))
    tail += envelope * noise(len(tail) / RATE, 1, seed=round(100 * start) + row)[0]


def all_finite(outcome):
    return not any(
        value is None
        for message in outcome.messages
        if message.levels == ("probabilities",)
        for entry in orjson.loads(message.payload())["channels"].values()
        for value in (entry["current"], entry["forecast"], *entry["ticks"])
    )


@pytest.mark.parametrize("level", [0, 12_345])
@pytest.mark.parametrize("first", [0, 12])
def test_a_flat_line_is_a_matter_of_health(first, level):
    samples = signals()
    samples[2, span(first, 25)] = level
    outcome = run(packets(samples))
    assert outcome.finds_only_the_front()
    assert outcome.health() == outcome.health(C) == [("flat", "open"), ("flat", "recovered")]
    assert seconds(outcome.alerts("health")[0]["time"]) == pytest.approx(first)
    assert describe(outcome.alerts("health")[1]).endswith("flat: recovered")
    assert all_finite(outcome)


@pytest.mark.parametrize("step", [50, 150, 280])
def test_coarse_quantisation_is_neither_a_change_nor_clipping(step):
    outcome = run(packets(np.round(noise(60) / step)))
    assert len(outcome.standing("change")) <= 1
    assert ("clipped", "open") not in outcome.health()
    assert all_finite(outcome)


def test_clipping_is_a_matter_of_health():
    samples = noise(60)
    burst(samples, 2, 20, size=300, decay=2)
    outcome = run(packets(samples.clip(-2048, 2047).round()))
    assert outcome.onsets(C) == pytest.approx([20], abs=0.05)
    assert outcome.health() == [("clipped", "open"), ("clipped", "recovered")]


def test_a_smooth_quantised_wave_is_not_clipped():
    wave = np.round(40 * np.sin(2 * np.pi * 0.5 * np.arange(3000) / RATE))
    assert run(packets(wave[None])).health() == []


def test_absurd_values_leave_the_numbers_finite_and_the_channel_working():
    samples = signals()
    samples[2, 1200] = 1e300
    samples[3, 1500:1503] = -1e160
    outcome = run(packets(samples))
    assert all_finite(outcome)
    for name in NAMES:
        assert outcome.onsets(name)[-1] == pytest.approx(ONSETS[name], abs=0.1)


def test_a_spike_makes_no_event_and_a_minimum_duration_removes_it():
    samples = signals()
    samples[2, 2000] += 1e5
    assert len(run(packets(samples)).standing("event")) == 1  # the front's
    assert run(packets(samples), min_duration=0.3).finds_only_the_front()


def test_a_glitch_on_most_channels_is_common_mode():
    samples = noise(30)
    samples[:4, 2010] += 1e4
    outcome = run(packets(samples))
    [event] = outcome.standing("event")
    assert event["common_mode"]
    assert seconds(event["time"]) == pytest.approx(20.1, abs=0.05)
    assert outcome.alerts("lead_lag") == []


def test_a_long_event_keeps_one_id():
    samples = noise(80)
    for row in range(5):
        burst(samples, row, 15 + row, size=20, decay=30)
    outcome = run(packets(samples))
    assert len({alert["id"] for alert in outcome.alerts("event")}) == 1
    assert [len(outcome.onsets(name)) for name in NAMES] == [1] * 5
    assert len(outcome.alerts("change")) < 40


def test_a_larger_event_in_the_coda_is_found():
    samples = noise(50)
    burst(samples, 0, 20, size=15, decay=6)
    burst(samples, 0, 26, size=100, decay=3)
    assert run(packets(samples)).onsets(A) == pytest.approx([20, 26], abs=0.05)


def test_drifting_noise_raises_nothing():
    samples = noise(240, 1)
    assert run(packets(samples * np.geomspace(1, 8, samples.shape[1]), length=100)).alerts() == []


def test_noise_that_steps_up_for_good_is_one_change_and_then_the_new_normal():
    samples = noise(130, 1)
    samples[:, 2000:] *= 8
    burst(samples, 0, 110, size=80, decay=1)
    outcome = run(packets(samples, length=100))
    assert outcome.onsets(A) == pytest.approx([20, 110], abs=0.05)
    assert outcome.engine.channels()[0].current < 0.05


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1, 1e6), (1e12, -1e15)])
def test_units_change_no_alert(scale, offset):
    def essence(outcome):
        return [
            (a["kind"], a["id"], a["revision"], a["time"], a["issued"]) for a in outcome.alerts()
        ]

    assert essence(run(packets(signals() * scale + offset))) == essence(clean())


def test_the_window_stretches_to_hold_a_long_minimum_duration():
    samples = noise(70, 1)
    samples[:, span(10, 20)] *= 10
    samples[:, span(45, 70)] *= 10
    outcome = run(packets(samples, length=100), None, min_duration=15)
    assert outcome.onsets(A) == pytest.approx([45], abs=0.05)
    with pytest.raises(InputError, match="at most 320 s"):
        run([], None, min_duration=1000)


def test_pulses_two_seconds_apart_are_two_events():
    samples = noise(50)
    for row, onset in np.ndindex(5, 2):
        samples[row, 2500 + 500 * onset + 20 * row :][:5] += [-200, 900, -1100, 400, 150]
    events = run(packets(samples, rate=250.0), None).standing("event")
    assert [seconds(event["time"]) for event in events] == pytest.approx([10, 12], abs=0.02)
    assert [len(event["members"]) for event in events] == [5, 5]
