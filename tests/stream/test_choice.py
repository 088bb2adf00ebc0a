"""Which preset is chosen when the user names none, live and from a file alike."""

import numpy as np
import pytest

from netcp_stream import Engine, Packet
from netcp_stream.presets import choose_preset
from replay_tools.feed import Feed
from tests.support.recordings import array_recording

NOISE = np.random.default_rng(0).normal(size=100)
IMPLANT = [f"POL {electrode}{k}" for electrode in ("LAD", "LH", "G") for k in range(1, 7)]


@pytest.mark.parametrize(
    ("names", "rate", "preset"),
    [
        (["BP.FROB..BP1"], 1, "seismic"),
        (["a"], 10, "process"),
        (["line/pressure", "PT-101", "a"], 100, "process"),
        (["011.x"], 12.5, "seismic"),
        (["pump_vibration"], 2000, "seismic"),
        (IMPLANT, 512, "eeg"),
        ([f"ch{k}" for k in range(32)], 512, "seismic"),
    ],
)
def test_names_and_rates_come_first(names, rate, preset):
    assert choose_preset(names, [rate], dict.fromkeys(names, NOISE)) == preset


@pytest.mark.parametrize(
    ("samples", "preset"),
    [
        (NOISE, "seismic"),
        (NOISE + 1e6, "seismic"),
        (np.round(16_000 + 200 * NOISE), "seismic"),
        (np.zeros(100), "seismic"),
        (4.2 + 0.05 * NOISE, "process"),
        (np.repeat(NOISE[:10], 10), "process"),
    ],
    ids=["waveform", "offset", "counts", "dead", "level", "held"],
)
def test_else_the_first_samples_decide(samples, preset, tmp_path):
    engine = Engine()
    for k in range(0, 100, 5):
        engine.feed(Packet(("a",), k * 20_000_000, 50.0, samples[None, k : k + 5]))
    assert engine.preset.name == preset
    feed = Feed.of(array_recording(tmp_path / "a.npy", samples[None], 50.0))
    assert choose_preset(feed.names, [50.0], feed.first_samples(feed.names)) == preset
