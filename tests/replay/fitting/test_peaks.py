"""From a history, or a daemon's archive, to alerts before a threshold is passed."""

from dataclasses import replace
from functools import cache

import numpy as np
import orjson
import pytest

from netcp_core.errors import InputError
from netcp_stream import Engine, EngineSettings, Threshold, read_graph, write_graph
from netcp_stream.refresh.onset_archive import OnsetKeeper
from replay_tools import FitSettings, fit_recordings, open_onsets
from replay_tools.fitting import refit_recordings
from tests.support.levels import PRESET, engine_for, exceedances, minute, of_kind, packets, river

SETTINGS = FitSettings(PRESET, sweeps=20, chains=1)


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """As a daemon writes it."""
    path = tmp_path_factory.mktemp("peaks") / "onsets.sqlite"
    keeper = OnsetKeeper(path, 1000, keep_readings=7500)
    engine = Engine(EngineSettings(PRESET, probabilities=False, record_picks=True))
    for first in range(0, 3000, 1000):
        engine.feed_many((it, None) for it in packets(river(3000, 0), 50)[first // 50 :][:20])
        keeper.write(engine.take_picks())
    keeper.close()
    return open_onsets(path)


@pytest.fixture(scope="module")
def graph(archive, tmp_path_factory):
    """Fitted with no thresholds, on showers of at most 2, and read back from its file."""
    path = tmp_path_factory.mktemp("peaks") / "graph.json"
    write_graph(path, fit_recordings([archive], SETTINGS).graph)
    return read_graph(path)


@cache
def storm():
    return river(260, 1, storms=[(200, 20)])


def alarms(told):
    return [it for it in told if it["probability"] >= 0.5 and not it["passed"]]


def test_the_archive_keeps_the_newest_readings(archive):
    assert sum(len(it.values) for it in archive.readings.values()) == 7500
    assert (
        archive.readings["other"].values[-2000:].tolist() == river(3000, 0)["other"][1000:].tolist()
    )


def test_a_flood_far_beyond_the_history_is_warned_from_its_rain(graph):
    told = exceedances(storm(), high=20, channel="gauge", graph=graph)
    first = alarms(told)[0]
    assert (minute(first["issued"]), first["leader"]) == (201, "rain")
    assert minute(first["time_low"]) <= minute(told[-1]["time"]) <= minute(first["time_high"])
    assert first["peak"] == pytest.approx(told[-1]["peak"], rel=0.2)
    assert (told[-1]["outcome"], len({it["id"] for it in told})) == ("confirmed", 1)


def test_a_low_threshold_is_warned_as_a_high_one_is(archive):
    turned = {"gauge": archive.readings["gauge"]._replace(values=-archive.readings["gauge"].values)}
    history = replace(archive, readings=archive.readings | turned)
    fitted = fit_recordings([history], replace(SETTINGS, exclude=["other"])).graph
    told = exceedances(storm() | {"gauge": -storm()["gauge"]}, None, -20, "gauge", fitted)
    assert minute(alarms(told)[0]["issued"]) == 201
    assert told[0]["peak_low"] < told[0]["peak"] < min(-20, told[0]["peak_high"])


def test_cutting_a_recording_short_changes_no_alert_issued_before_the_cut(graph):
    series = river(400, 2, storms=[(200, 20)])
    whole = exceedances(series, 11, channel="gauge", graph=graph)
    for cut in (201, 203, 207, 330):
        part = exceedances({k: it[:cut] for k, it in series.items()}, 11, None, "gauge", graph)
        before = [it for it in whole if minute(it["issued"]) <= cut]
        assert before and part[: len(before)] == before


def test_a_leader_that_is_late_still_warns(graph):
    rain, gauge = (packets({name: storm()[name]}) for name in ("rain", "gauge"))
    stream = [it for pair in zip(gauge[1:], rain, strict=False) for it in pair]
    engine = engine_for(Threshold("gauge", 20), graph=graph)
    assert (
        minute(alarms(of_kind(engine.feed_many((it, None) for it in stream)))[0]["issued"]) <= 203
    )


@pytest.mark.parametrize("fault", [np.nan, 1e5])
def test_a_leader_that_fails_raises_nothing_and_the_gauge_is_still_watched(graph, fault):
    rain = np.where(np.arange(260) > 100, fault, storm()["rain"])
    told = exceedances(storm() | {"rain": rain}, high=20, channel="gauge", graph=graph)
    assert minute(told[0]["issued"]) > 204 and told[-1]["passed"]


def test_a_refit_whose_edges_are_refused_still_learns_peaks_and_says_their_worth(archive, graph):
    rare = replace(archive, rows=archive.rows[:3])
    settings = replace(SETTINGS, thresholds=[Threshold("gauge", 11)], exclude=["other"])
    verdict, fit = refit_recordings([rare], settings)
    assert verdict.outcome == "success" and not fit.graph.edges
    assert fit.graph.peaks["gauge"].inputs == ("gauge", "rain")
    worth = verdict.exceedances
    assert (
        worth.warned >= 0.8 * worth.passed > 0 and f"passed {worth.passed} times" in verdict.summary
    )
    assert refit_recordings([rare], replace(settings, warm_start=fit.graph))[1] is None


def test_a_leader_that_is_forbidden_is_not_used(archive):
    settings = replace(SETTINGS, forbid=["rain:gauge"], exclude=["other"])
    assert fit_recordings([archive], settings).graph.peaks["gauge"].inputs == ("gauge",)


def test_a_damaged_model_is_refused(graph, tmp_path):
    write_graph(path := tmp_path / "graph.json", graph)
    document = orjson.loads(path.read_bytes())
    document["peaks"][0]["weights"]["first"].pop()
    path.write_bytes(orjson.dumps(document))
    with pytest.raises(InputError, match="not a usable graph"):
        read_graph(path)
