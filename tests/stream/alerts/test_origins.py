"""One event for each source, near or far, through the engine."""

from collections import Counter

import numpy as np
import pytest

from netcp_core.errors import InputError
from netcp_stream import Engine, EngineSettings, Onset
from netcp_stream.channels.stations import Position
from netcp_stream.channels.velocity import read_velocity
from replay_tools.onsets.table import OnsetTable
from tests.support.onsets import final

START = 1_700_000_000


def network(count, width, elevation=0.0):
    places = np.random.default_rng(0).uniform(-width / 2, width / 2, (count, 2)).tolist()
    return {f"S{k:03}": Position(*place, elevation) for k, place in enumerate(places)}


def onsets_at(stations, *waves):
    rng = np.random.default_rng(1)
    return [
        Onset(name, round((START + wave(np.array(place)) + rng.normal(0, 0.04)) * 1e9))
        for name, place in stations.items()
        for wave in waves
    ]


def point(at, epicentre, below, speed=6.0):
    def wave(slowness):
        return lambda place: at + np.hypot(np.linalg.norm(place - epicentre), below) * slowness

    return wave(1 / speed), wave(1.75 / speed)


def plane(at, bearing, speed):
    towards = np.array([np.sin(np.radians(bearing)), np.cos(np.radians(bearing))])
    return lambda place: at - place @ towards / speed


def alerts_of(stations, *waves, **settings):
    engine = Engine(EngineSettings("seismic", positions=stations, probabilities=False, **settings))
    packets = OnsetTable.of(onsets_at(stations, *waves)).packets()
    messages = [*(message for each in packets for message in engine.feed(each)), *engine.flush()]
    return [message.body for message in messages if message.is_alert]


def events_of(stations, *waves, **settings):
    last = {it["id"]: it for it in alerts_of(stations, *waves, **settings) if it["kind"] == "event"}
    events = [event for event in last.values() if not event.get("retracted")]
    return sorted(events, key=lambda event: event["time"])


def test_an_earthquake_that_outruns_its_route_is_one_event():
    alerts = alerts_of(network(200, 150), *point(0, (10, -20), 8))
    (event,) = final(alerts, "event")
    warned = Counter((it["channel"], it["phase"]) for it in final(alerts, "warning"))
    outcomes = Counter(it["outcome"] for it in final(alerts, "warning"))
    assert outcomes["confirmed"] > 0.95 * len(warned) > 130 and max(warned.values()) == 1
    assert event["stations"] >= 195 and len(event["later"]) >= 190
    assert (event["origin"]["x"], event["origin"]["y"]) == pytest.approx((10, -20), abs=1)


@pytest.mark.parametrize(("after", "count"), [(1.2, 1), (7, 2)])
def test_a_wave_picked_twice_is_one_event_and_one_in_its_coda_is_another(after, count):
    first, again = point(0, (10, -5), 8), point(after, (10, -5), 8)
    assert len(events_of(network(14, 80), *first, *again[:count])) == count


def test_distant_sources_have_a_bearing_and_no_origin_and_teach_nothing():
    stations, local = network(20, 80), point(300, (5, 5), 8)
    *distant, after = events_of(stations, plane(0, 300, 14), plane(150, 45, 22), *local)
    assert [(each["distant"], "origin" in each) for each in distant] == [(True, False)] * 2
    assert [each["bearing"] for each in distant] == pytest.approx([300, 45], abs=2)
    assert [each["apparent_speed"] for each in distant] == pytest.approx([14, 22], rel=0.05)
    (alone,) = events_of(stations, *local)
    assert after["origin"]["speeds"] == pytest.approx(alone["origin"]["speeds"], rel=0.02)


def test_a_source_in_a_slab_is_located():
    (event,) = events_of(network(20, 200), *point(0, (20, 10), 120, speed=7.3))
    origin = event["origin"]
    assert (origin["x"], origin["y"]) == pytest.approx((20, 10), abs=4)
    assert origin["depth"] == pytest.approx(120, abs=10)


def test_depth_is_from_sea_level_and_members_say_how_they_lie():
    stations = network(12, 30, elevation=2000.0)
    (event,) = events_of(stations, *point(0, (2, 3), 7, 4.0), velocity=[(0, 4.0, 4 / 1.75)])
    origin = event["origin"]
    assert origin["depth"] == pytest.approx(5, abs=0.4)
    assert origin["stations"] == 12 and origin["rms"] == pytest.approx(0.04, abs=0.02)
    azimuths = sorted(member["azimuth"] for member in event["members"])
    assert origin["gap"] == pytest.approx(max(np.diff([*azimuths, azimuths[0] + 360])), abs=0.2)
    for member in event["members"]:
        turn = np.radians(member["azimuth"])
        place = [origin["x"], origin["y"]] + member["distance"] * np.r_[np.sin(turn), np.cos(turn)]
        assert place == pytest.approx(tuple(stations[member["channel"]]), abs=0.05)
        assert abs(member["residual"]) < 0.15


@pytest.mark.parametrize(
    "text",
    [
        "depth,vp,vs\n0,4.5,2.6\n2.5,6,3.5\n",
        "Vs (m/s);Vp (m/s);Top (m)\n3500;6000;2500\n2600;4500;0\n",
        'depth (m),vp (m/s),vs (m/s)\n0,"4,500.0","2,600.0"\n"2,500.0","6,000","3,500"\n',
        "depth;vp;vs\n0;4,5;2,6\n2,5;6;3,5\n",
    ],
)
def test_a_velocity_table_is_read_in_its_own_units(tmp_path, text):
    (tmp_path / "v.csv").write_text(text)
    np.testing.assert_allclose(read_velocity(tmp_path / "v.csv"), [(0, 4.5, 2.6), (2.5, 6, 3.5)])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("depth,vp\n0,5\n", "needs the columns"),
        ("depth,vp,vs\n0,5000,2900\n", "speeds are in km/s"),
        ("depth (m);vp;vs\n0;5;3\n2,500;6;4\n", "'2,500' could"),
        ("depth,vp,vs\n0,3,5\n", "vs < vp"),
        ("depth,vp,vs\n0,5,3\n0,6,3.5\n", "below the last"),
        ("depth,vp,vs\n0,fast,3\n", "'fast' under 'vp'"),
    ],
)
def test_a_bad_velocity_table_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "v.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_velocity(tmp_path / "v.csv")
