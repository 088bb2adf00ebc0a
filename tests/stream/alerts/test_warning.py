import pytest

import netcp_core as nc
from replay_tools.synthetic import wave_network
from tests.support.graphs import known_graph
from tests.support.onsets import Rig, delayed_graph, final, seconds, stations
from tests.support.streams import run

A, B, C, D = NAMES = stations(4)


def chain(**edge):
    return Rig(NAMES, delayed_graph(NAMES, [(0, 1), (1, 2), (2, 3)], **edge))


def history(alerts, kind, channel):
    return [alert for alert in alerts if (alert["kind"], alert["channel"]) == (kind, channel)]


def test_a_change_warns_every_channel_down_the_path():
    rig = chain()
    rig.onset(0, 10.02)
    warnings = {warning["channel"]: warning for warning in final(rig.run(10.4), "warning")}
    assert list(warnings) == [B, C, D]
    for edges, (warning, via) in enumerate(zip(warnings.values(), NAMES, strict=False), 1):
        assert (warning["leader"], warning["via"], warning["status"]) == (A, via, "open")
        assert warning["probability"] == pytest.approx(0.95**edges, abs=0.02)
        assert warning["lag"] == pytest.approx(edges, abs=0.08)
        assert seconds(warning["time"]) == pytest.approx(10.02 + warning["lag"])
        assert warning["time_low"] < warning["time"] < warning["time_high"]


def test_an_arrival_confirms_its_warning_through_a_lead_lag_alert():
    rig = chain()
    for row, at in enumerate([10.02, 11.07, 12.0]):
        rig.onset(row, at)
    alerts = rig.run(20)
    first, last = history(alerts, "warning", C)  # B's change, when it was due, is no news.
    (claim,) = history(alerts, "lead_lag", C)
    assert first["id"] == last["id"] == claim["warning_id"]
    assert (first["leader"], claim["leader"]) == (A, B)
    assert (last["status"], last["lead_lag_id"], last["lead_time"]) == (
        "confirmed",
        claim["id"],
        1.6,
    )
    assert (claim["lag"], claim["change_id"], claim["leader_change_id"]) == (
        0.93,
        "2@12.0",
        "1@11.07",
    )
    assert claim["probability"] > 0.95
    assert +rig.network.ledger.outcomes == {"confirmed": 2, "expired": 1}


def test_a_warning_is_revised_when_the_front_proves_slower():
    rig = chain(delay=2.0, spread=0.12)
    rig.onset(0, 10.02)
    rig.onset(1, 12.6)
    first, *_, nearer = history(rig.run(13), "warning", C)
    assert (first["id"], first["leader"], nearer["leader"]) == (nearer["id"], A, B)
    assert seconds(nearer["time"]) == pytest.approx(14.6, abs=0.08)


def test_warnings_expire_once_the_front_has_died_out():
    rig = chain()
    rig.onset(0, 10.02)
    warnings = final(rig.run(20), "warning")
    assert [warning["status"] for warning in warnings] == ["expired"] * 3
    assert 11.2 < seconds(warnings[0]["issued"]) < 14


def test_a_silent_station_does_not_count_against_its_warning():
    rig = Rig(NAMES, delayed_graph(NAMES, [(0, 1)]))
    rig.run(9)
    rig.silent.add(1)
    rig.onset(0, 10.02)
    (warning,) = final(rig.run(40), "warning")
    assert (warning["status"], warning["outcome"]) == ("expired", "unobserved")


@pytest.mark.parametrize("revision", [{"retracted": True}, {"what": "spike"}])
def test_warnings_are_retracted_with_their_leaders_change(revision):
    rig = chain()
    rig.onset(0, 10.02)
    rig.onset(0, 10.02, first_at=10.02, reported=10.6, **revision)
    alerts = rig.run(20)
    assert not final(alerts, "warning")
    assert len(alerts) == 6


def test_a_weak_edge_gives_no_warning():
    rig = chain(follow=0.1)
    rig.onset(0, 10.02)
    assert not rig.run(20)


def test_a_change_at_the_wrong_delay_is_not_attributed():
    rig = chain()
    rig.onset(0, 10.02)
    rig.onset(1, 15.0)
    assert not history(rig.run(20), "lead_lag", B)


def test_a_leader_that_reports_late_is_still_credited():
    rig = chain()
    rig.onset(0, 10.02, reported=15)
    rig.onset(1, 11.02)
    (claim,) = history(rig.run(20), "lead_lag", B)
    assert (claim["leader"], claim["lag"], seconds(claim["issued"])) == (A, 1.0, 15.0)


def test_a_claim_is_retracted_with_its_leaders_change():
    rig = chain()
    rig.onset(0, 10.02)
    rig.onset(1, 11.02)
    rig.onset(0, 10.02, first_at=10.02, reported=12, retracted=True)
    assert [c.get("retracted") for c in history(rig.run(20), "lead_lag", B)] == [None, True]


def test_each_front_has_its_own_warning():
    rig = chain()
    for start in (10.02, 14.02):
        rig.onset(0, start)
        rig.onset(1, start + 1)
    warnings = history(final(rig.run(20), "warning"), "warning", B)
    assert [warning["status"] for warning in warnings] == ["confirmed"] * 2


@pytest.mark.parametrize("heard_seconds", [1, 1.5, 2])
def test_a_warning_that_outlasts_a_gap_is_not_made_over_to_the_next_front(heard_seconds):
    network = wave_network(4, 30, first=8, interval=10, follow=1)
    first, second = network.arrivals[:2, 0]

    def is_kept(packet):
        return not first + heard_seconds < (packet.start_ns - network.start_ns) / 1e9 < second - 1

    stream = filter(is_kept, network.packets(0.25, channels=1))
    warnings = run(stream, known_graph(network.names, network.edges)).standing("warning")
    lost, *met = (each for each in warnings if each["channel"] == network.names[3])
    assert lost["status"] == "expired"
    assert met and all(each["status"] == "confirmed" and each["lead_time"] < 4 for each in met)


def test_revisions_do_not_grow_with_the_length_of_the_path():
    names = stations(40)
    rig = Rig(names, delayed_graph(names, [(k, k + 1) for k in range(39)], 0.99, delay=0.5))
    for row in range(40):
        rig.onset(row, 10.02 + 0.5 * row)
    warnings = final(rig.run(30), "warning")
    assert [warning["status"] for warning in warnings] == ["confirmed"] * 39
    assert max(warning["revision"] for warning in warnings) <= 8


def test_a_busy_network_forecasts_less_often_between_hops_and_warns_all_the_same(monkeypatch):
    network = wave_network(32, 22, together=True, first=10, interval=100, follow=1)
    graph = known_graph(network.names, network.edges)
    forecast, calls = nc.Window.forecast, []
    monkeypatch.setattr(nc.Window, "forecast", lambda *given: calls.append(1) or forecast(*given))

    def warned_and_forecasts():
        calls.clear()
        warnings = run(network.packets(1.0, channels=1), graph).standing("warning")
        return {(each["channel"], each["status"]) for each in warnings}, len(calls)

    warned, forecasts = warned_and_forecasts()
    monkeypatch.setattr("netcp_stream.association.edges._BUSY", 2)
    busy_warned, busy_forecasts = warned_and_forecasts()
    assert len(warned) == 28 and busy_warned == warned
    assert busy_forecasts < forecasts - 10
