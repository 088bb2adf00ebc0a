"""Incidents from the engine, on a plant that is read once a minute."""

from dataclasses import replace
from functools import cache

import numpy as np
import orjson
import pytest

from netcp_core import InputError
from netcp_stream import (
    Engine,
    EngineSettings,
    Onset,
    Packet,
    Threshold,
    get_preset,
    read_graph,
    write_graph,
)
from netcp_stream.alerts.kinds import Incident
from replay_tools import FitSettings, fit_recordings, open_recording
from tests.support.levels import MINUTE, PRESET, START, minute, packets


def noise(length, seed=0, level=32):
    return np.random.default_rng(seed).normal(level, 0.1, length)


def trip(length=400, at=300):
    """Two flags drop in one minute, and the flow two minutes later. All are back in an hour."""
    minutes = np.arange(length)
    is_down = (at <= minutes) & (minutes < at + 60)
    flow = noise(length) - 28 * np.roll(is_down, 2)
    return {"flow": flow, "pump_ok": ~is_down, "error": is_down, "heartbeat": minutes // 9 % 2}


def new_engine(graph=None, **settings):
    return Engine(EngineSettings(PRESET, probabilities=False, **settings), graph)


def alerts(engine, stream):
    return [it.body for it in engine.feed_many((each, None) for each in stream) if it.is_alert]


def incidents(engine, stream):
    return [alert for alert in alerts(engine, stream) if alert["kind"] == "incident"]


def opened(told):
    return [minute(alert["time"]) for alert in told if alert["revision"] == 0]


def test_a_trip_is_one_incident_that_ranks_its_suspects_and_ends():
    every = alerts(new_engine(), packets(trip()))
    told = [alert for alert in every if alert["kind"] == "incident"]
    assert opened(told) == [300]
    assert len(told) <= 4
    last = told[-1]
    assert (last["status"], last["reasons"]) == ("closed", ["rare"])
    assert (last["suspects"], last["ranks"]) == (["error", "pump_ok", "flow"], [1, 1, 2])
    assert last["summary"] == "error rose from 0 to 1 at 03:14 UTC, with 2 other channels"
    changes = {it["id"]: it for it in every if it["kind"] == "change"}
    assert {changes[it]["channel"] for it in last["alerts"] if it in changes} == {*last["suspects"]}
    periods = {
        it["channel"]: it["return_period"] for it in changes.values() if it["id"] in last["alerts"]
    }
    beat = [it["return_period"] for it in changes.values() if it["channel"] == "heartbeat"][-1]
    assert beat < 3600 < 300 * 60 < periods["pump_ok"]


def test_a_lasting_step_is_told_once_in_its_own_units():
    flow = noise(900) - 28 * (np.arange(900) >= 200)
    told = incidents(new_engine(), packets({"flow": flow}))
    assert [it["summary"] for it in told] == ["flow fell from 32 to 4 at 01:34 UTC"] * 2


def test_noise_and_a_square_wave_raise_none():
    minutes = np.arange(900)
    series = {f"tag{k}": noise(900, k) for k in range(8)}
    series["wave"] = noise(900, 9) + 20 * (minutes // 30 % 2)
    assert not incidents(new_engine(), packets(series))


def dips(length, *faults, seed=0):
    """Each is (minute, drop), and lasts for five."""
    flow = noise(length, seed)
    for at, drop in faults:
        flow[at : at + 5] -= drop
    return flow


def test_a_fault_that_flaps_is_one_incident_that_counts_its_returns():
    flow = dips(750, *((at, 9) for at in range(300, 600, 25)))
    told = incidents(new_engine(), packets({"flow": flow}))
    assert opened(told) == [300]
    assert 4 <= len(told) <= 10
    assert (told[-1]["status"], told[-1]["returns"]) == ("closed", 11)
    assert told[-1]["summary"].endswith("; it has come 12 times")
    assert minute(told[-1]["issued"]) > 580


@pytest.mark.parametrize("thresholds", [[], [Threshold("flow", low=25)]])
def test_a_fault_that_is_back_after_its_end_pages_once_more_and_each_return_is_told(thresholds):
    flow = dips(700, *((at, 9) for at in range(300, 700, 80)))
    told = incidents(new_engine(thresholds=thresholds), packets({"flow": flow}))
    assert opened(told) == [300, 380]
    assert [minute(it["issued"]) // 80 for it in told if it["status"] == "open"] == [3, 4, 5, 6, 7]


def test_a_short_incident_every_waits_less_for_a_return():
    flow = dips(600, (300, 9), (380, 9), (460, 9), (540, 9))
    told = incidents(new_engine(incident_every=3600), packets({"flow": flow}))
    assert opened(told) == [300, 380, 460, 540]


def test_a_fault_that_never_rests_hides_neither_another_nor_its_own_worsening():
    flow = dips(500, *((at, 9) for at in range(300, 500, 10)), (440, 20))
    series = {"flow": flow, "pump_ok": np.arange(500) < 371}
    told = incidents(new_engine(), packets(series))
    firsts = [(minute(it["time"]), it["channel"]) for it in told if it["revision"] == 0]
    assert firsts == [(300, "flow"), (371, "pump_ok"), (440, "flow")]


def test_steps_that_add_up_and_a_spike_that_stays_are_worse():
    minutes, spike = np.arange(400), noise(400)
    stairs = noise(400) - 6 * sum(minutes >= at for at in range(300, 400, 20))
    assert opened(incidents(new_engine(), packets({"flow": stairs}))) == [300, 320, 360]
    spike -= 28 * ((minutes == 300) | (minutes >= 320))
    assert opened(incidents(new_engine(), packets({"flow": spike}))) == [300, 320]


def test_a_creep_is_one_incident_and_its_threshold_another():
    creep = noise(1800) + 0.01 * (np.arange(1800) - 500).clip(0)
    stream = packets({"filter": creep}, length=10)
    told = incidents(new_engine(thresholds=[Threshold("filter", high=44)]), stream)
    assert [it["reasons"] for it in told if it["revision"] == 0] == [["rare"], ["exceedance"]]


def test_wild_readings_in_the_warm_up_hide_no_step():
    probe = noise(400) + 2 * (np.arange(400) >= 350)
    probe[[90, 170, 260]] = 85
    assert opened(incidents(new_engine(), packets({"probe": probe}))) == [350]


@pytest.mark.parametrize(("every", "severity"), [(600, "critical"), (1800, "warning")])
def test_rarity_is_critical_only_after_a_watch_that_can_vouch_for_it(every, severity):
    (first, *_) = incidents(new_engine(incident_every=every), packets(trip(360, 350)))
    assert first["return_period"] > 30 * every
    assert first["severity"] == severity


def test_a_mark_covers_only_the_like_of_its_incident_and_can_be_handed_on():
    stream = packets({"flow": dips(900, (300, 9), (400, 25), (500, 9), (600, 9), (800, 25))})
    engine, fresh = new_engine(), new_engine()
    told = incidents(engine, stream[:480])
    assert opened(told) == [300, 400]
    assert engine.mark_routine(told[0]["id"]) == []
    assert opened(incidents(engine, stream[480:])) == [800]
    fresh.marks = engine.marks
    assert opened(incidents(fresh, stream[:480])) == [400]


def test_a_crash_with_no_checkpoint_leaves_a_flood_its_incident():
    stream = packets({"tank": noise(200) + 9 * (np.arange(200) >= 50)})
    crashed, fresh = (new_engine(thresholds=[Threshold("tank", high=40)]) for _ in range(2))
    before = alerts(crashed, stream[:100])
    fresh.recall(before)
    told = [it for it in before + alerts(fresh, stream[100:]) if it["kind"] == "incident"]
    assert len({(it["id"], it["key"], it["time"]) for it in told}) == 1


def test_a_crash_that_loses_a_trips_first_cause_leaves_it_one_incident():
    minutes = np.arange(330)
    stream = packets({"pump_ok": minutes // 3 != 100, "valve_ok": minutes < 305, "x": noise(330)})
    engine, restarted = new_engine(), new_engine()
    alerts(engine, stream[:290])
    state, arrays = engine.snapshot()
    restarted.restore(orjson.loads(orjson.dumps(state)), arrays)
    restarted.recall(before := alerts(engine, stream[290:303]))
    after = alerts(restarted, stream[303:])
    told = [it for it in before + after if it["kind"] == "incident"]
    assert (told[0]["channel"], told[1]["channel"]) == ("pump_ok", "valve_ok")
    assert len({(it["id"], it["key"]) for it in told}) == 1


def test_an_earthquakes_incident_gets_its_settled_magnitude_in_six_messages():
    rules, told = Incident(get_preset("seismic")), []
    for second in range(300):
        magnitude = np.interp(second, [0, 5, 10, 15, 22, 60], [1, 2, 3, 6.1, 6.9, 6.8])
        fields = {"severity": "critical", "reasons": ["rare"], "magnitude": magnitude, "time": 0}
        if not told or rules.is_news(told[-1], fields, second * 10**9):
            told.append(fields | {"issued": second * 10**9, "revision": len(told)})
    assert len(told) <= 5  # and one to end it
    assert told[-1]["magnitude"] == pytest.approx(6.8, abs=0.1)


def test_marking_closes_an_open_incident_and_refuses_an_unknown_one():
    engine = new_engine()
    told = incidents(engine, packets(trip())[:304])
    (closed,) = (message.body for message in engine.mark_routine(told[0]["id"]))
    assert (closed["id"], closed["status"], closed["routine"]) == (told[0]["id"], "closed", True)
    with pytest.raises(InputError, match="no recent incident"):
        engine.mark_routine("0123")


def test_a_long_exceedance_is_one_critical_incident_and_hides_no_other():
    minutes = np.arange(400)
    series = {
        "tank": noise(400) + 9 * (minutes >= 50),
        "flow": noise(400, 1) - 28 * (minutes >= 300),
    }
    told = incidents(new_engine(thresholds=[Threshold("tank", high=40)]), packets(series))
    first, second = (it for it in told if it["revision"] == 0)
    assert (first["severity"], first["reasons"]) == ("critical", ["exceedance"])
    assert first["summary"] == "tank went over 40 at 23:04 UTC, to about 41"
    assert second["suspects"] == ["flow"]
    assert [it["id"] for it in told if it["status"] == "closed"] == [second["id"]]


@pytest.mark.parametrize("dips", [False, True])
def test_an_open_incident_tells_of_a_far_higher_peak(dips):
    minutes = np.arange(160)
    level = noise(160) + 9 * (minutes >= 50) + 49 * (minutes >= 100)
    level[70:100] -= 9 * dips
    told = incidents(new_engine(thresholds=[Threshold("tank", high=40)]), packets({"tank": level}))
    assert opened(told) == [50]
    assert told[0]["excess"] == pytest.approx(1, abs=0.5)
    assert (told[-1]["status"], told[-1]["excess"]) == ("open", pytest.approx(50, abs=1))
    assert told[-1]["summary"].startswith("tank went over 40 at 23:04 UTC, to about 90")
    assert minute(told[-1]["issued"]) <= 103 and len(told) <= 3


def test_an_event_of_hours_before_is_no_part_of_an_incident():
    minutes = np.arange(200)
    series = {name: noise(200, k) + 3 * (minutes >= 30 + k) for k, name in enumerate("abc")}
    series["a"] += 9 * (minutes >= 110)
    every = alerts(new_engine(thresholds=[Threshold("a", high=40)]), packets(series))
    events = {it["id"] for it in every if it["kind"] == "event"}
    gathered = {each for it in every if it["kind"] == "incident" for each in it["alerts"]}
    assert events and gathered and not events & gathered


@pytest.mark.parametrize(("later", "pages"), [(0, 1), (2, 2), (60, 2)])
def test_a_further_stage_is_an_incident_unless_it_comes_at_once(later, pages):
    minutes, stages = np.arange(150), [Threshold("river", 102.35), Threshold("river", 105)]
    level = 102 + 0.4 * (minutes >= 52) + 3 * (minutes >= 52 + later)
    told = incidents(new_engine(thresholds=stages), packets({"river": level}))
    summaries = {it["key"]: it["summary"] for it in told if it["revision"] == 0}
    assert len(summaries) == len({it["id"] for it in told}) == pages
    if later:
        minor, major = summaries.values()
        assert minor == "river went over 102.35 at 23:06 UTC, to about 102.4"
        assert "river went over 105 at" in major


def pump(length, dry=None):
    runs = np.arange(length) // 30 % 2
    flow = noise(length, level=0) + 30 * np.roll(runs, 3) * (np.arange(length) > 3)
    if dry:
        flow[dry : dry + 40] = noise(40, level=0)
    return {"pump": runs, "flow": flow, "pump_ok": np.ones(length)}


@pytest.fixture(scope="module")
def graph(tmp_path_factory):
    folder, series = tmp_path_factory.mktemp("routine"), pump(1200)
    np.savez(folder / "past.npz", y=np.array([*series.values()]), rate=1 / 60, names=[*series])
    settings = FitSettings(PRESET, sweeps=10, chains=1)
    write_graph(
        folder / "graph.json", fit_recordings([open_recording(folder / "past.npz")], settings).graph
    )
    return read_graph(folder / "graph.json")


def test_a_follower_that_fails_to_come_is_the_first_suspect(graph):
    told = incidents(new_engine(graph), packets(pump(300, dry=150)))
    assert opened(told)[0] == 153
    assert (told[0]["reasons"], told[0]["suspects"]) == (["did_not_follow"], ["flow", "pump"])
    assert told[0]["summary"] == "flow did not rise after pump rose from 0 to 1 at 00:44 UTC"
    assert not incidents(new_engine(graph), packets(pump(300)))


def test_a_leader_that_moves_far_less_than_ever_need_not_be_followed(graph):
    series = pump(300, dry=150)
    series["pump"] = series["pump"] * np.where(np.arange(300) // 30 == 5, 0.2, 1)
    told = incidents(new_engine(graph), packets(series))
    assert not [it["summary"] for it in told if "0.2" in it["summary"]]


def test_a_trip_two_minutes_after_another_is_told_by_itself():
    seconds = np.arange(1200)
    samples = np.array([seconds < 900, seconds < 905, seconds < 1020], float)
    stream = (Packet(("a", "b", "c"), START + k * 10**9, 1.0, samples[:, [k]]) for k in range(1200))
    told = incidents(Engine(EngineSettings("process", probabilities=False)), stream)
    assert [it["channel"] for it in told if it["revision"] == 0] == ["a", "c"]


def test_a_follower_that_sends_nothing_has_not_failed_to_come(graph):
    stream = packets(pump(300, dry=150))
    stream[145:] = [replace(it, channels=("pump",), samples=it.samples[:1]) for it in stream[145:]]
    assert not incidents(new_engine(graph), stream)


def test_a_fitted_history_tells_at_once_and_a_new_tag_can_be_the_suspect(graph):
    series = pump(80) | {"pressure": 100.0 - 50 * (np.arange(80) >= 48)}
    series["pump_ok"][50:] = 0
    told = incidents(new_engine(graph), packets(series))
    assert len(opened(told)) == 1
    assert told[-1]["suspects"][:2] == ["pressure", "pump_ok"]
    assert not incidents(new_engine(replace(graph, routine=None)), packets(pump(300)))


def test_a_graph_or_a_checkpoint_with_no_routine_learns_it_afresh(graph):
    series, old = pump(400), replace(graph, routine=None)
    series["pump_ok"][350:] = 0
    stream, engine = packets(series), new_engine(old)
    alerts(engine, stream[:100])
    state, arrays = engine.snapshot()
    fresh = new_engine(old).snapshot()[0]["parts"]["analysis"]
    state["parts"]["analysis"] |= {key: fresh[key] for key in ("routine", "incidents")}
    engine = new_engine(old)
    engine.restore(state, arrays)
    assert opened(incidents(engine, stream[100:])) == [350]


def restarted(engine, **settings):
    state, arrays = engine.snapshot()
    engine = new_engine(**settings)
    engine.restore(orjson.loads(orjson.dumps(state)), arrays)
    return engine


@cache
def whole_trip():
    return incidents(new_engine(), packets(trip()))


def test_a_restart_changes_no_incident():
    engine, told, stream = new_engine(), [], packets(trip())
    for first, end in [(0, 301), (301, 303), (303, 330), (330, 400)]:
        told += incidents(engine, stream[first:end])
        engine = restarted(engine)
    assert told == whole_trip()


def test_a_replica_that_was_down_a_little_earlier_gives_the_same_key():
    engine, stream = new_engine(source="spare"), packets(trip())
    alerts(engine, stream[:270])
    ours, theirs = whole_trip()[0], incidents(restarted(engine, source="spare"), stream[290:])[0]
    assert ours["id"] != theirs["id"]
    assert all(ours[key] == theirs[key] for key in ("key", "channel", "severity"))


def test_a_rare_alarm_in_a_log_does_not_wait_for_the_next():
    engine = new_engine()
    alerts(engine, (Onset("door", START + 20 * k * MINUTE) for k in range(200)))
    (told,) = incidents(engine, [Onset("fire", START + 3990 * MINUTE)])
    assert told["summary"].startswith("fire triggered")


@pytest.mark.parametrize("every", [0, -1, float("nan"), float("inf")])
def test_a_bad_incident_every_is_refused(every):
    with pytest.raises(InputError, match="incident_every"):
        EngineSettings(incident_every=every)
