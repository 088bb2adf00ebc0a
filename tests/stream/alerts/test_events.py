import numpy as np
import orjson
import pytest

from netcp_stream import snapshots
from netcp_stream.alerts.events import Events
from netcp_stream.alerts.ledger import Ledger
from netcp_stream.association.values import Association, Cascade
from netcp_stream.pick import Pick
from tests.support.onsets import SEISMIC, Rig, delayed_graph, final, seconds, stations


def events_of(onsets, names=None, until=70, graph=None):
    rig = Rig(names or stations(10), graph)
    for row, at in onsets:
        rig.onset(row, at)
    return final(rig.run(until), "event")


def order(event):
    return [int(member["channel"].split(".")[1][1:]) for member in event["members"]]


def test_a_coincidence_is_an_event_with_its_order_and_lags():
    (event,) = events_of([(4, 10.0), (1, 10.3), (7, 10.9), (2, 12.0)])
    assert (event["channel"], seconds(event["time"])) == ("XX.S4..HHZ", 10.0)
    assert order(event) == [4, 1, 7, 2]
    assert [member["lag"] for member in event["members"]] == [0, 0.3, 0.9, 2.0]
    assert event["members"][1]["change_id"] == "1@10.3"
    assert (event["basis"], event["common_mode"], event["status"]) == (
        "coincidence",
        False,
        "closed",
    )


def test_two_stations_are_no_event_unless_they_are_the_whole_network():
    assert not events_of([(0, 10.0), (1, 10.2)])
    assert len(events_of([(0, 10.0), (1, 10.2)], stations(2))) == 1


def test_the_components_of_a_station_count_once():
    names = [name[:-1] + axis for name in stations(4) for axis in "ZNE"]
    two_stations = [(row, 10 + 0.1 * row) for row in range(6)]
    assert not events_of(two_stations, names)
    (event,) = events_of([*two_stations, (7, 11.0), (6, 11.1)], names)
    assert [m["channel"] for m in event["members"]] == ["XX.S0..HHZ", "XX.S1..HHZ", "XX.S2..HHN"]


def test_later_phases_stay_in_their_event_and_a_later_earthquake_has_its_own():
    p_waves = [(row, 10 + 0.3 * row) for row in range(5)]
    s_waves = [(row, 13 + 0.5 * row) for row in range(5)]
    second = [(row, 23 - 0.3 * row) for row in range(5)]
    first, later = events_of(p_waves + s_waves + second)
    assert (order(first), order(later)) == ([0, 1, 2, 3, 4], [4, 3, 2, 1, 0])


def test_one_long_event_keeps_one_id_and_is_revised_only_as_stations_join():
    rig = Rig(stations(10))
    for row, at in enumerate([10, 10.2, 10.4, 15, 22, 30, 41]):
        rig.onset(row, at)
    alerts = rig.run(140)
    assert len({alert["id"] for alert in alerts}) == 1
    assert [alert["stations"] for alert in alerts] == [3, 4, 5, 6, 7, 7]
    assert [alert["revision"] for alert in alerts] == list(range(6))


def test_an_earlier_stray_does_not_become_the_first_channel():
    (event,) = events_of([(9, 3.0), (0, 10.0), (1, 10.2), (2, 10.5)])
    assert order(event) == [0, 1, 2]


def test_a_late_station_takes_its_place_in_the_order():
    rig = Rig(stations(10))
    for row in range(3):
        rig.onset(row, 10 + 0.2 * row)
    rig.onset(5, 9.5, reported=18)
    (event,) = final(rig.run(20), "event")
    assert (event["channel"], seconds(event["time"]), event["revision"]) == ("XX.S5..HHZ", 9.5, 1)


def test_a_network_that_has_proved_quiet_accepts_arrivals_far_apart():
    assert not events_of([(0, 10), (1, 22), (2, 40)])
    (event,) = events_of([(0, 700), (1, 712), (2, 730)], until=735)
    assert order(event) == [0, 1, 2]


def test_strays_make_about_as_few_events_as_promised():
    rng = np.random.default_rng(0)
    strays = zip(rng.integers(10, size=200), rng.uniform(1, 1200, 200), strict=True)
    assert len(events_of(strays, until=1200)) <= 2  # 60 a station-hour; one event an hour allowed


def test_spikes_and_unlinked_channels_join_no_event():
    rig = Rig(stations(10))
    rig.linked[3] = False
    for row, what in enumerate(["power", "power", "spike", "power"]):
        rig.onset(row, 10 + 0.2 * row, what=what)
    assert not rig.run(15)


def test_an_event_follows_its_changes_through_revision_and_retraction():
    rig = Rig(stations(10))
    for row in range(3):
        rig.onset(row, 10 + row / 4)
    rig.onset(1, 9.9, first_at=10.25, reported=11)
    rig.onset(2, 10.5, first_at=10.5, reported=12, retracted=True)
    rig.onset(6, 13.0)
    alerts = rig.run(15)
    assert len({alert["id"] for alert in alerts}) == 1
    assert [alert.get("retracted") for alert in alerts] == [None, None, True, False]
    assert order(alerts[-1]) == [1, 0, 6]


@pytest.mark.parametrize("what", ["spike", "power"])
@pytest.mark.parametrize("stagger", [0.0, 0.2])
def test_a_glitch_is_one_common_mode_event_however_its_packets_arrive(what, stagger):
    names = stations(10)
    rig = Rig(names, delayed_graph(names, [(k, k + 1) for k in range(9)], delay=0.2, spread=0.5))
    for row in range(9):
        rig.onset(row, 9.99 + 0.002 * row, reported=10.3 + stagger * row, what=what)
    alerts = rig.run(15)
    (event,) = final(alerts, "event")
    assert (event["common_mode"], event["stations"]) == (True, 9)
    assert len({alert["id"] for alert in alerts if alert["kind"] == "event"}) == 1
    assert not final(alerts, "lead_lag")
    assert not [w for w in final(alerts, "warning") if w["status"] != "expired"]


def test_the_graph_joins_a_cascade_too_slow_for_coincidence():
    names, slow = stations(20), [(0, 10.0), (1, 16.0), (2, 22.0)]
    assert not events_of(slow, names)
    (event,) = events_of(slow, names, graph=delayed_graph(names, [(0, 1), (1, 2)], delay=6))
    assert (event["basis"], order(event)) == ("graph", [0, 1, 2])


def test_cascades_in_unconnected_parts_of_a_large_network_are_separate_events():
    names = stations(40)
    graph = delayed_graph(names, [(k, k + 1) for k in range(39) if k % 4 != 3])
    onsets = [(first + k, 10 + first / 50 + k) for first in (0, 20) for k in range(4)]
    events = events_of(onsets, names, until=16, graph=graph)
    assert sorted(map(order, events)) == [[0, 1, 2, 3], [20, 21, 22, 23]]


def test_an_event_of_2000_stations_is_published_in_linear_space():
    rig = Rig(stations(2000))
    for row in range(2000):
        rig.onset(row, 2 + row / 100)
    alerts = rig.run(40)
    assert len({alert["id"] for alert in alerts}) == 1
    assert (alerts[-1]["stations"], alerts[-1]["status"]) == (2000, "open")
    assert len(alerts) <= 20
    assert sum(len(alert["members"]) for alert in alerts) < 6 * 2000


@pytest.mark.parametrize("stop", [10.4, 11.4, 12.6, 21.0, 30.4])
def test_a_restored_snapshot_goes_on_with_the_same_alerts(stop):
    def rig():
        names = stations(8)
        rig = Rig(names, delayed_graph(names, [(k, k + 1) for k in range(4)]))
        for row in range(4):
            rig.onset(row, 10.0 + row)
        rig.onset(7, 2.0)
        for row in range(8):
            rig.onset(row, 30.0, reported=30.2 + 0.1 * row)
        return rig

    restarted = rig()
    restarted.run(stop)
    state, arrays = snapshots.take(restarted.network)
    restarted.network = restarted.new_network()
    snapshots.restore(restarted.network, orjson.loads(orjson.dumps(state)), arrays)
    assert restarted.run(90) == rig().run(90)
    assert {alert["kind"] for alert in restarted.alerts} == {"warning", "lead_lag", "event"}


@pytest.mark.parametrize("flaps", [False, True])
def test_an_event_has_few_revisions_however_its_cascade_wavers(flaps):
    ledger = Ledger(SEISMIC, "main")
    events = Events(ledger, str, lambda periods, time_ns: 60.0)
    picks = [Pick(k, k, k, k, 9.0, channel=f"S{k}", id=str(k)) for k in range(60)]
    for step in range(301):
        ledger.now_ns = now_ns = step * 10**9 // 2
        origin = {"x": 10.0 * step, "y": 0.0, "horizontal_error": 1.0}
        cascade = Cascade("a", "route", tuple(picks[: 30 + step // 10]), step == 300, origin=origin)
        events.update(Association([] if flaps and step % 2 else [cascade]), now_ns)
        ledger.expire({})
    alerts = [message.body for message in ledger.take()]
    assert max(alert["revision"] for alert in alerts) <= (15 if flaps else 11)
    (event,) = final(alerts, "event")
    assert (event["status"], event["stations"], event["origin"]["x"]) == ("closed", 60, 3000)


def test_a_rising_magnitude_is_told_when_drift_has_used_its_revisions():
    ledger = Ledger(SEISMIC, "main")
    events = Events(ledger, str, lambda periods, time_ns: 60.0)
    picks = tuple(Pick(k, k, k, k, 9.0, channel=f"S{k}", id=str(k)) for k in range(5))
    for step, size in enumerate([*[4.0] * 20, *np.arange(4, 8.1, 0.25).tolist()]):
        origin = {"x": 10.0 * step, "y": 0.0, "horizontal_error": 1.0}
        cascade = Cascade("a", "route", picks, origin=origin, magnitude=(size, 0.3))
        events.update(Association([cascade]), step * 10**10)
    assert [message.body["magnitude"] for message in ledger.take()] == [*[4] * 11, 5, 6, 7, 8]
