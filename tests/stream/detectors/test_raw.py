"""The `raw` detector's kernels beside plain NumPy, and standardising as a user meets it."""

import numpy as np
import orjson
import pytest

import netcp_core as nc
from netcp_stream import Engine, EngineSettings
from netcp_stream.detectors.batch import Batch
from netcp_stream.detectors.raw.peaks import find_peaks
from netcp_stream.detectors.registry import detector_of, with_detector
from netcp_stream.graph.file import GraphFile
from netcp_stream.presets import get_preset
from tests.support.onsets import seconds
from tests.support.streams import packets, run

RATE, STANDARDISE = 20.0, {"standardise": True}


def statistics_of(y, cuts, rate=RATE, **settings):
    detector = detector_of(with_detector(get_preset("raw", [RATE]), settings=settings)).make()
    detector.start(0, "a", rate)
    ticks = {}
    for first, piece in zip([0, *cuts], np.split(y, cuts), strict=True):
        block = detector.process(Batch.gather([0], [round(first * 1e9 / rate)], [piece]))
        ticks |= dict(enumerate(block.statistics[0, : block.counts[0]], block.first_ticks[0]))
    return np.array([ticks[tick] for tick in sorted(ticks)])


@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("per_tick", [1, 4])
def test_statistics_are_the_models_however_packets_are_cut(order, per_tick):
    y = np.random.default_rng(0).normal(size=120)
    y[50] = np.nan
    expected = nc.AR(order).statistics(y[None]).reshape(120 // per_tick, per_tick, -1).sum(axis=1)
    ours = statistics_of(y, [1, 2, 2, 39, 51], RATE * per_tick, order=order)
    np.testing.assert_allclose(ours, expected, atol=1e-12)


def test_a_sample_is_standardised_by_those_before_it():
    y = 7 + 3 * np.random.default_rng(0).uniform(size=300)  # None is far enough out to be clipped.
    scaled = [(y[t] - y[:t].mean()) / y[:t].std() if t >= 50 else np.nan for t in range(300)]
    expected = nc.AR().statistics(np.array([scaled]))[0]
    np.testing.assert_allclose(statistics_of(y, [20, 77], **STANDARDISE), expected, atol=1e-9)


def test_neither_a_spike_nor_a_flat_spell_spoils_the_scale():
    y = np.random.default_rng(0).normal(size=3000)
    y[:200], y[600], y[1000:2500] = 0.0, 1e9, 0.5
    squares = statistics_of(y, [], memory=500, **STANDARDISE)[:, -1]
    assert squares[700:1000].mean() == pytest.approx(1, abs=0.25)
    assert squares[2500:].mean() == pytest.approx(1, abs=0.25)


def louder_from_20_s():
    y = np.random.default_rng(0).normal(size=(2, 600))
    y[0, 400:] *= 5
    y[1, 404:] *= 5
    return y


@pytest.mark.parametrize("scale, offset", [(1.0, 0.0), (1e-9, 0.0), (300.0, 1e6)])
def test_units_do_not_matter_once_standardised(scale, offset):
    stream = packets(louder_from_20_s() * scale + offset, "ab", length=5, rate=RATE)
    outcome = run(stream, None, preset="raw", detector_settings=STANDARDISE)
    sure = [change for change in outcome.standing("change") if change["probability"] > 0.9]
    assert [change["channel"] for change in sure] == ["a", "b"]
    np.testing.assert_allclose([seconds(change["time"]) for change in sure], [20, 20.2], atol=0.15)
    assert not outcome.health()


def test_a_standardising_engine_goes_on_from_a_snapshot_as_if_it_had_not_stopped():
    preset = with_detector(get_preset("raw", [RATE]), settings=STANDARDISE)
    draws = nc.Graph([[0, 1], [0, 0]], 5.0, 0.2, 1.0, 0.005).draws()
    graph = GraphFile.from_draws(["a", "b"], draws, preset)
    stream = [(packet, None) for packet in packets(louder_from_20_s(), "ab", 5, RATE)]
    engine, restored = Engine(EngineSettings(), graph), Engine(EngineSettings(), graph)
    engine.feed_many(stream[:10])
    assert all(channel.is_warming_up for channel in engine.channels())
    engine.feed_many(stream[10:165])
    state, arrays = engine.snapshot()
    restored.restore(orjson.loads(orjson.dumps(state)), arrays)
    ours, theirs = (
        [m.payload() for m in each.feed_many(stream[165:]) if m.levels[0] != "graph"]
        for each in (restored, engine)
    )
    assert ours == theirs


def test_settings_are_stored_as_before_unless_standardising_is_asked_for():
    preset = get_preset("raw")
    assert with_detector(preset).conditioning == preset.conditioning


def plain_peaks(probability, gap, lasting):
    reach = gap // 2
    masses = np.convolve(probability, np.ones(2 * reach + 1), "same")
    heights = np.where(masses >= 0.1, probability, 0.0)
    while heights.any():
        peak = heights.argmax()
        heights[max(0, peak - gap) : peak + gap + 1] = 0
        brief = probability[peak + 2 : peak + lasting].sum() > 0.5
        if reach <= peak < len(probability) - max(3, lasting) and not brief:
            cumulative = probability[peak - reach : peak + reach + 1].cumsum()
            low, high = (
                peak - reach + cumulative.searchsorted(np.array([0.05, 0.95]) * masses[peak])
            )
            yield peak, min(low, peak), max(high, peak) + 1, min(masses[peak], 1.0)


@pytest.mark.parametrize("lasting", [0, 20])
def test_peaks_are_taken_from_the_highest_down(lasting):
    recent = (0.6 * np.random.default_rng(0).random((20, 200)) ** 25).astype(np.float32)
    lengths = np.arange(200, 20, -9)
    peaks, masses = find_peaks(recent, lengths, 10, lasting)
    expected = [
        (row, *peak)
        for row, length in enumerate(lengths)
        for peak in sorted(plain_peaks(recent[row, -length:].astype(float), 10, lasting))
    ]
    np.testing.assert_allclose(np.column_stack([peaks, masses]), expected)
