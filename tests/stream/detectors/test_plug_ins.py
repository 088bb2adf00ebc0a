"""Users' own detectors, in both forms, and what becomes of their faults."""

import sys
import threading
from dataclasses import replace

import numpy as np
import orjson
import pytest

from netcp_core import InputError
from netcp_stream import (
    DetectorSettings,
    Engine,
    EngineSettings,
    Finding,
    Kept,
    OnsetDetector,
    read_graph,
    write_graph,
)
from netcp_stream.presets import DetectorChoice
from tests.support.onsets import SEISMIC
from tests.support.streams import GRAPH, NAMES, Outcome, packets, run, signals, span

A, B, C, D, E = NAMES


class Loud:
    """The first sample of a burst, after a calm."""

    history = 2.0

    def __init__(self, factor: float = 12.0):
        self.factor = factor

    def pick(self, recent):
        size = np.abs(recent.samples - np.median(recent.samples))
        loud = np.flatnonzero(size > self.factor * size[:100].mean())
        return [recent.onset(index, phase="P") for index in loud[:1]]


class Crossing(OnsetDetector):
    """The first time that each channel strays further than `limit` from its first sample."""

    name = "crossing"

    class Settings(DetectorSettings):
        limit: float

    origins: Kept[dict[int, float]]

    def __init__(self, preset, settings):
        super().__init__(preset, settings)
        self.origins = {}

    def find(self, batch):
        for k, row in enumerate(batch.rows.tolist()):
            samples = batch.samples[batch.bounds[k] : batch.bounds[k + 1]]
            origin = self.origins.setdefault(row, samples[0])
            far = np.flatnonzero(np.abs(samples - origin) > self.settings.limit)
            if far.size and row not in self.evidence.findings:
                time_ns = int(batch.start_ns[k] + far[0] * 1e9 // self.rates[row])
                yield Finding(row, time_ns, time_ns, time_ns, strength=10)


def scaled():
    samples = signals()
    return samples / samples[:, :3000].std(axis=1, keepdims=True)


CASES = [{"detector": Loud}, {"detector": Crossing, "detector_settings": {"limit": 9}}]


@pytest.mark.parametrize("settings", CASES)
def test_a_plug_in_gets_warnings_and_its_state_is_restored(settings):
    stream, messages = packets(scaled()), []
    whole = run(stream, **settings)
    assert whole.finds_only_the_front()
    assert whole.engine.warning_outcomes["confirmed"] == 4
    assert whole.health() == []
    engine = Engine(EngineSettings(**settings), GRAPH)
    for first in range(0, len(stream), 277):
        messages += engine.feed_many((packet, None) for packet in stream[first : first + 277])
        state, arrays = engine.snapshot()
        engine = Engine(EngineSettings(**settings), GRAPH)
        engine.restore(orjson.loads(orjson.dumps(state)), arrays)
    assert Outcome(engine, messages + engine.flush()).alerts() == whole.alerts()


def test_a_picker_sees_the_same_samples_however_they_are_cut():
    def calls(length):
        seen = []

        class Watching(Loud):
            def pick(self, recent):
                seen.append((recent.start_ns, recent.samples.tolist()))

        samples = signals()[:1, span(0, 12)]
        samples[0, 500] = np.nan
        run(packets(samples, length=length), None, detector=Watching)
        return seen

    assert calls(7) == calls(25) == calls(400)
    assert len(calls(25)) == 51 - 10  # each 0.2 s from 2 s on, but for those with the NaN


def raises(recent):
    raise ZeroDivisionError


def spins(recent):
    while True:
        pass


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (raises, "detector_error"),
        (lambda recent: sys.exit(), "detector_error"),
        (lambda recent: [3], "detector_error"),
        (lambda recent: [recent.onset(10**6)], "detector_error"),
        (lambda recent: [recent.onset(5, probability=7)], "detector_error"),
        (lambda recent: threading.Event().wait(), "detector_stall"),
        (spins, "detector_stall"),
    ],
)
def test_a_fault_in_a_picker_costs_only_that_channel(fault, reason):
    healthy_until_ns = packets()[700].start_ns

    class Faulty(Loud):
        patience = 1.0

        def pick(self, recent):
            late = recent.start_ns > healthy_until_ns
            return fault(recent) if recent.channel == C and late else super().pick(recent)

    outcome = run(packets(), detector=Faulty)
    assert outcome.finds_only_the_front([A, B, D, E])
    assert outcome.stats[reason] > 0
    assert outcome.health() == outcome.health(C) == [("blind", "open")]
    assert [status.name for status in outcome.engine.channels() if not status.ready] == [C]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"detector": "nothing"}, "those installed are power, rhythm, level, raw"),
        ({"detector": "os:system"}, "no detector is called"),
        ({"detector": dict}, "a pick method"),
        ({"detector": Loud, "detector_settings": {"facter": 3}}, "did you mean factor"),
        ({"detector": Loud, "detector_settings": {"factor": "x"}}, "factor"),
        ({"preset": "process", "detector_settings": {"threshold": -1}}, "threshold"),
    ],
)
def test_a_bad_choice_is_refused_at_once(settings, cause):
    with pytest.raises(InputError, match=cause):
        EngineSettings(**settings)


@pytest.mark.parametrize("kind", ["this", "this:s", "this.s"])
def test_a_graph_file_cannot_have_anything_imported(kind, tmp_path):
    preset = SEISMIC.replace(conditioning=DetectorChoice.of(kind, {}))
    write_graph(tmp_path / "graph.json", replace(GRAPH, preset=preset))
    with pytest.raises(InputError, match="--detector"):
        Engine(graph=read_graph(tmp_path / "graph.json"))
    assert "this" not in sys.modules


def test_a_graph_is_refused_by_a_detector_of_another_family():
    with pytest.raises(InputError, match="cannot suit raw"):
        Engine(EngineSettings(detector="raw"), GRAPH)


def test_a_checkpoint_of_another_detector_keeps_all_but_the_detectors_state():
    stream = packets()
    before = run(stream[:500], detector=Loud, sensitivity=3.0).engine
    engine = Engine(EngineSettings())
    engine.restore(*before.snapshot())
    assert engine.preset == SEISMIC
    assert Outcome(engine, engine.feed_many((p, None) for p in stream)).finds_only_the_front()
    assert engine.stats["duplicate"] + engine.stats["old"] == 500
