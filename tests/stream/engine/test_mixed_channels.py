"""Vibration beside slow tags: each channel gets the detector that suits it."""

import numpy as np
import pytest

from netcp_stream import Engine, EngineSettings, Packet, Threshold
from netcp_stream.presets import choose_preset
from tests.support.onsets import START_NS
from tests.support.streams import SECOND, Outcome

LENGTH, HUM, STEP = 150, 100, 120  # seconds


def plant(period=1, rate=200):
    """A tone joins the vibration, which its mean over a second hides. Then a pressure steps."""
    rng = np.random.default_rng(0)
    times = np.arange(LENGTH * rate) / rate
    shaking = rng.normal(size=(2, len(times))) + (times >= HUM) * 20 * np.sin(50 * np.pi * times)
    for second in range(LENGTH):
        start_ns, span = START_NS + second * SECOND, slice(second * rate, (second + 1) * rate)
        yield Packet(("vib_x",), start_ns, rate, shaking[:1, span])
        yield Packet(("vib_y",), start_ns, rate, shaking[1:, span])
        if second % period == 0:
            values = rng.normal([[5 + 0.2 * (second >= STEP)], [60]], 0.01)
            yield Packet(("pressure", "heat"), start_ns, 1 / period, values)


def run(stream, restart_at=None, **settings):
    engine, messages = Engine(EngineSettings(**settings)), []
    for k, packet in enumerate(stream):
        if k == restart_at:
            saved, engine = engine.snapshot(), Engine(engine.settings)
            engine.restore(*saved)
        messages += engine.feed(packet)
    return Outcome(engine, messages + engine.flush())


@pytest.mark.parametrize("preset", [None, "seismic", "process"])
def test_both_kinds_of_change_are_found_under_either_preset(preset):
    thresholds = [Threshold("vib_x", 10), Threshold("pressure", 5.1)]
    outcome = run(plant(), preset=preset, thresholds=thresholds)
    assert outcome.onsets("pressure") == pytest.approx([STEP], abs=1)
    assert outcome.onsets("vib_x") == outcome.onsets("vib_y") == pytest.approx([HUM], abs=0.1)
    assert not outcome.onsets("heat") and not outcome.health()
    assert outcome.alerts("exceedance", "pressure")


def test_neither_batching_nor_a_restart_changes_an_alert():
    engine = Engine(EngineSettings("seismic"))
    at_once = engine.feed_many((packet, None) for packet in plant()) + engine.flush()
    restarted = run(plant(), restart_at=3 * STEP - 4, preset="seismic")
    assert Outcome(engine, at_once).alerts() == restarted.alerts()


def test_a_tag_far_slower_than_the_window_is_not_refused():
    outcome = run(plant(period=30), preset="seismic")
    assert outcome.stats["rate_too_low"] == 0 and len(outcome.engine.channels()) == 4
    assert not outcome.health()


def test_a_named_detector_takes_every_channel_until_it_is_no_longer_named():
    stream, named = list(plant()), Engine(EngineSettings("seismic", detector="power"))
    assert not run(stream, preset="seismic", detector="power").onsets("pressure")
    named.feed_many((packet, None) for packet in stream[:60])
    messages = named.reconfigure(EngineSettings("seismic"))
    messages += named.feed_many((packet, None) for packet in stream[60:])
    assert Outcome(named, messages).onsets("pressure") == pytest.approx([STEP], abs=1)


def test_a_network_of_which_half_is_tags_has_a_plants_timings():
    assert (
        choose_preset(["vib_x", "vib_y", "vib_z", "a", "b", "c"], [1000] * 3 + [1] * 3) == "process"
    )
    assert choose_preset(["vib_x", "vib_y", "vib_z", "a"], [1000] * 3 + [1]) == "seismic"
