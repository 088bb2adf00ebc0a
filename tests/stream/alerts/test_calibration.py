"""Warnings' probabilities follow what comes true in service."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from netcp_stream import Engine, EngineSettings
from netcp_stream.alerts.calibration import Calibration
from netcp_stream.pick import Pick
from replay_tools import OnsetTable
from tests.support.cascades import cascades
from tests.support.graphs import known_graph

SECOND = 10**9


def serve(truth, count=4000, is_heard=True, is_retracted=False):
    """Warns of one channel every 10 s, which changes with the chance `truth(stated)`."""
    calibration, rng = Calibration(patience_ns=SECOND), np.random.default_rng(0)
    for now_ns in range(0, count * 10 * SECOND, 10 * SECOND):
        stated, later_ns = rng.choice([0.3, 0.6, 0.9]), now_ns + 9 * SECOND
        said = {"row": 0, "probability": stated, "since_ns": now_ns, "horizon": 5}
        calibration.raised(SimpleNamespace(**said), now_ns)
        picks = [Pick(0, *[now_ns + SECOND] * 3, 9.0, id="a")] * bool(rng.random() < truth(stated))
        picks += [pick._replace(retracted=True) for pick in picks if is_retracted]
        calibration.update(picks, SimpleNamespace(now_ns=later_ns, head=[later_ns * is_heard]), 1)
    return calibration


@pytest.mark.parametrize("truth", [lambda p: p, lambda p: 0.8 * p, lambda p: 0.3 + 0.5 * p])
def test_the_stated_probability_becomes_the_true_one(truth):
    calibration = serve(truth)
    for stated in (0.3, 0.6, 0.9):
        assert calibration.corrected(stated) == pytest.approx(truth(stated), abs=0.05)


def test_a_silent_channel_teaches_nothing_and_a_retracted_change_did_not_come():
    assert serve(lambda p: 0, 100, is_heard=False).corrected(0.6) == 0.6
    assert serve(lambda p: 1, 100, is_retracted=True).corrected(0.6) < 0.5


def test_an_engine_lowers_warnings_that_keep_failing_until_it_has_a_new_graph():
    graph = known_graph("ab", ["ab"])
    engine = Engine(EngineSettings(channels=("*",), probabilities=False), graph)

    def stated(onsets):
        messages = [m for each in OnsetTable.of(onsets).packets() for m in engine.feed(each)]
        alerts = [message.body for message in messages if message.is_alert]
        return [a["probability"] for a in alerts if a["kind"] == "warning" and not a["revision"]]

    first, *_, last = stated(cascades("ab", 1, first=0) + cascades("a", 30))
    assert last < first - 0.1
    engine.set_graph(replace(graph, created="2030-01-01T00:00:00Z"))
    assert stated(cascades("a", 1, first=2000)) == [pytest.approx(first, abs=0.03)]
