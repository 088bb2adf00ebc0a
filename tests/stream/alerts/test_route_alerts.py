"""Warnings and events from routes, through the engine, on simulated earthquakes' onsets."""

from dataclasses import replace

import numpy as np
import pytest

from netcp_stream import Engine, EngineSettings, Onset, get_preset, read_graph
from netcp_stream.channels.stations import Positions, on_the_globe, read_stations
from netcp_stream.graph.file import write_graph
from netcp_stream.message import parse_time
from replay_tools.fitting import FitSettings, fit_recordings
from replay_tools.onsets.table import OnsetTable

START = 1_700_000_000
_JITTER = np.random.default_rng(0).uniform(-2, 2, (16, 2))
STATIONS = {
    f"S{k:02}": tuple((np.array(divmod(k, 4)) * 10 + _JITTER[k]).tolist()) for k in range(16)
}
WEST, EAST = (3.0, 8.0, 6.0), (27.0, 22.0, 8.0)


def quake(at, source, rng, speed=6.0, amplitude=1.0):
    for name, place in STATIONS.items():
        distance = np.linalg.norm(np.array([*place, 0]) - source)
        for slowness in (1 / speed, 1.75 / speed):
            time = START + at + distance * slowness + rng.normal(0, 0.04)
            yield Onset(name, round(time * 1e9), amplitude=amplitude / distance)


def sequence(sources, seed=0, speed=6.0):
    rng = np.random.default_rng(seed)
    return [o for k, each in enumerate(sources) for o in quake(70 * k, each, rng, speed)]


def new_engine(graph=None, positions=None):
    settings = EngineSettings("seismic", positions=positions or {}, probabilities=False)
    return Engine(settings, graph)


def feed(engine, items):
    return [message.body for item in items for message in engine.feed(item) if message.is_alert]


def run(onsets, graph=None, positions=None):
    return feed(new_engine(graph, positions), OnsetTable.of(onsets).packets())


def final(alerts, kind):
    last = {alert["id"]: alert for alert in alerts if alert["kind"] == kind}
    return [alert for alert in last.values() if not alert.get("retracted")]


@pytest.fixture(scope="module")
def graph(tmp_path_factory):
    table = OnsetTable.of(sequence([WEST, EAST] * 8))
    settings = FitSettings(preset="seismic", sweeps=10, chains=1)
    path = tmp_path_factory.mktemp("routes") / "graph.json"
    write_graph(path, fit_recordings([table], settings).graph)
    return read_graph(path)


@pytest.mark.parametrize("speed", [6.0, 3.8])
def test_positions_alone_give_origins_phases_and_speeds(speed):
    sources = [WEST, EAST, (15.0, 15.0, 5.0)] * 2
    events = final(run(sequence(sources, speed=speed), positions=STATIONS), "event")
    assert len(events) == len(sources)
    event, origin = events[-1], events[-1]["origin"]
    assert [origin[axis] for axis in ("x", "y", "depth")] == pytest.approx(sources[-1], abs=1)
    assert parse_time(origin["time"]) / 1e9 == pytest.approx(START + 350, abs=0.15)
    assert origin["speeds"]["P"] == pytest.approx(speed, rel=0.04)
    assert [member["phase"] for member in event["members"]] == ["P"] * 16
    assert {arrival["phase"] for arrival in event["later"]} == {"S"}


def test_positions_alone_warn_and_say_when_s_is_expected():
    warnings = final(run(sequence([WEST] * 3), positions=STATIONS), "warning")
    confirmed = [each for each in warnings if each["outcome"] == "confirmed"]
    assert len(confirmed) > 0.8 * len(warnings)
    assert {each["phase"] for each in confirmed} == {"P", "S"}
    assert all(each["lead_time"] > 0 for each in confirmed)


@pytest.mark.parametrize("late", [12, 40])
def test_an_event_warns_a_far_channel_at_once_and_under_one_id(late):
    def cascade(at):
        lags = {f"near{k}": 0.5 * k for k in range(5)} | {"far": late}
        return [Onset(name, round((START + at + lag) * 1e9)) for name, lag in lags.items()]

    preset = get_preset("seismic").replace(max_delay=45, window=120)
    history = OnsetTable.of([onset for k in range(16) for onset in cascade(500 * k)])
    graph = fit_recordings([history], FitSettings(preset, sweeps=10, chains=1)).graph
    engine = Engine(EngineSettings(probabilities=False), graph)
    alerts = feed(engine, OnsetTable.of(cascade(0)).packets())
    first, *_, last = told = [a for a in alerts if a["kind"] == "warning" and a["channel"] == "far"]
    assert len({each["id"] for each in told}) == 1 and last["outcome"] == "confirmed"
    assert last["lead_time"] > late - 3 and first["horizon"] > late
    assert parse_time(first["time"]) / 1e9 == pytest.approx(START + late, abs=0.02 * late)


def test_onsets_too_far_apart_for_any_wave_are_no_event():
    near = {name: (x / 8, y / 8) for name, (x, y) in STATIONS.items()}
    onsets = [Onset(name, (START + 3 * k) * 10**9) for k, name in enumerate(list(near)[:7])]
    assert not final(run(onsets, positions=near), "event")


def test_a_fit_warns_of_each_front_at_its_own_time(graph):
    assert len(graph.routes.routes) == 2
    onsets = sequence([EAST, WEST, EAST], seed=1)
    alerts = run(onsets, graph)
    warned = [a for a in alerts if a["kind"] == "warning" and a["revision"] == 0]
    misses = [
        min(abs(parse_time(a["time"]) - o.time_ns) for o in onsets if o.channel == a["channel"])
        for a in warned
    ]
    assert len(warned) > 60 and np.quantile(misses, 0.9) < 0.25e9
    routes = [event["route"] for event in final(alerts, "event")]
    assert routes[0] == routes[2] != routes[1]


@pytest.mark.parametrize("with_graph", [False, True])
def test_a_larger_quake_in_the_wake_of_another_has_its_own_event(graph, with_graph):
    rng = np.random.default_rng(2)
    onsets = [*sequence([WEST, EAST]), *quake(140, WEST, rng), *quake(144, EAST, rng, amplitude=10)]
    alerts = run(onsets, graph) if with_graph else run(onsets, positions=STATIONS)
    events = final(alerts, "event")[2:]
    assert len(events) == 2 and all(event["stations"] >= 13 for event in events)
    assert events[0]["channel"] != events[1]["channel"]


@pytest.mark.parametrize(("late", "is_lifted"), [(0, True), (9, False)])
@pytest.mark.parametrize("place", [2, 20])
def test_a_weak_arrival_is_believed_only_where_a_cascade_is_due(place, late, is_lifted):
    onsets = sequence([WEST] * 2)
    onsets[32:] = sorted(onsets[32:], key=lambda onset: onset.time_ns)
    due = onsets.pop(32 + place)
    weak = replace(due, time_ns=due.time_ns + late * 10**9, probability=0.05)
    changes = final(run([*onsets, weak], positions=STATIONS), "change")
    times = [parse_time(each["time"]) for each in changes if each["channel"] == weak.channel]
    assert any(abs(time - weak.time_ns) < 1e6 for time in times) == is_lifted


def test_learned_routes_are_located_too(graph):
    origin = final(run(sequence([EAST, WEST] * 2), graph, STATIONS), "event")[-1]["origin"]
    assert (origin["x"], origin["y"]) == pytest.approx(WEST[:2], abs=1.5)


def test_channels_without_a_position_are_members_with_no_path(graph):
    placed = dict(list(STATIONS.items())[3:])
    event = final(run(sequence([EAST, WEST] * 2), graph, placed), "event")[-1]
    assert (event["stations"], event["origin"]["stations"]) == (16, 13)
    assert {each["channel"] for each in event["members"] if "distance" in each} == {*placed}


def test_a_restart_with_another_velocity_model_goes_on_with_that_one():
    items = list(OnsetTable.of(sequence([WEST, EAST])).packets())
    cut = [k for k, item in enumerate(items) if isinstance(item, Onset)][20]
    engine = new_engine(positions=STATIONS)
    feed(engine, items[:cut])
    resumed = Engine(EngineSettings("seismic", positions=STATIONS, velocity=[(0, 6, 6 / 1.75)]))
    resumed.restore(*engine.snapshot())
    events = final(feed(resumed, items[cut:]), "event")
    places = [[event["origin"][axis] for axis in ("x", "y", "depth")] for event in events]
    np.testing.assert_allclose(places, [WEST, EAST], atol=1)


def test_a_warning_issued_after_its_onset_ends_as_late(graph):
    table = OnsetTable.of(sequence([EAST, WEST], seed=3))
    rows = table.rows.copy()
    rows["known_ns"] += 2 * 10**9 * (np.arange(len(rows)) >= 32)
    ended = final(
        feed(new_engine(graph), table.from_rows(table.names, rows, ("",)).packets()), "warning"
    )
    came = [each for each in ended if "lead_time" in each]
    assert all((each["outcome"] == "confirmed") == (each["lead_time"] > 0) for each in came)
    assert all((each["status"] == "confirmed") == (each["lead_time"] > 0) for each in came)


@pytest.mark.parametrize("with_graph", [False, True])
def test_a_restart_in_mid_cascade_changes_nothing(graph, with_graph):
    given = graph if with_graph else None, STATIONS
    items = list(OnsetTable.of(sequence([WEST, EAST, WEST])).packets())
    cut = [k for k, item in enumerate(items) if isinstance(item, Onset)][72]
    engine, resumed = new_engine(*given), new_engine(*given)
    feed(engine, items[:cut])
    resumed.restore(*engine.snapshot())
    expected = feed(engine, items[cut:])
    assert feed(resumed, items[cut:]) == expected and final(expected, "warning")


def test_places_on_the_map_go_back_to_their_degrees(tmp_path):
    degrees = {"A": (64.5, 179.8), "B": (64.9, -179.5), "C": (64.1, 179.1)}
    rows = (f"{name},{lat},{lon}" for name, (lat, lon) in degrees.items())
    (tmp_path / "s.csv").write_text("\n".join(["name,latitude,longitude", *rows]))
    stations = read_stations(tmp_path / "s.csv")
    for name, expected in degrees.items():
        assert on_the_globe(stations[name], stations) == pytest.approx(expected)
    assert on_the_globe((0, 0), Positions({})) is None
