import json

from netcp_stream.message import format_time
from replay_tools.scoring import KnownOnset
from replay_tools.scoring.network import NetworkScore
from tests.support.commands import netcp


def ns(seconds):
    return round((1e9 + seconds) * 1000) * 10**6


def warning(channel, issued, time, probability):
    times = {"issued": issued, "time": time, "time_low": time - 0.5, "time_high": time + 0.5}
    fields = {"id": channel, "revision": 0, "horizon": 5, "status": "open", "channel": channel}
    texts = {name: format_time(ns(value)) for name, value in times.items()}
    return {"kind": "warning", "probability": probability} | fields | texts


def test_each_figure_by_hand():
    times = dict(zip("abcdefg", (0, 0.1, 0.2, 1.0, 3.0, 4.0, 5.0), strict=True))
    picks = [KnownOnset(name, ns(time), event="1", phase="P") for name, time in times.items()]
    members = [
        {"channel": name, "time": format_time(ns(times[name])), "phase": phase}
        for name, phase in zip("abcde", "PPPPS", strict=True)
    ]
    alerts = [
        warning("e", 1.0, 3.2, 0.9),  # foretold
        warning("f", 1.0, 5.0, 0.3),  # came, but a second early
        warning("g", 4.5, 5.0, 0.9),  # right, but not a second ahead
        warning("a", 30, 32, 0.3),  # nothing came
        {"kind": "event", "id": "x", "channel": "a", "members": members},
    ]
    score = NetworkScore()
    score.add(alerts, [*picks, KnownOnset("a", ns(90), event="2")], picks)
    assert score.summary() == {
        "warnings": 4,
        "came_true": 0.75,
        "calibration_gap": None,
        "interval_coverage": 0.667,
        "foretold": 0.333,
        "amplitude_error": None,
        "amplitude_coverage": None,
        "events": 1,
        "events_matched": 0.5,
        "phases_right": 0.8,
    }


def test_an_amplitude_is_judged_as_it_stood_a_second_ahead():
    def life(channel, came, *said):
        change = {"kind": "change", "id": f"at {channel}", "channel": channel, "amplitude": came}
        told = [
            warning(channel, issued, 5, 0.9)
            | {"amplitude": it, "amplitude_low": it / 2, "amplitude_high": 2 * it}
            for issued, it in said
        ]
        ending = {"status": "confirmed", "outcome": "confirmed", "change_id": change["id"]}
        return [
            *told,
            change | {"time": format_time(ns(5))},
            warning(channel, 5.2, 5, 0.9) | ending,
        ]

    score = NetworkScore()
    score.add([*life("a", 10, (1, 1), (3, 10), (4.5, 1e3)), *life("b", 1, (1, 100))], [])
    assert [score.summary()[f"amplitude_{it}"] for it in ("error", "coverage")] == [1.0, 0.5]


def test_the_command_scores_events_from_a_table_of_onsets(tmp_path):
    rows = [f"S{k},{format_time(ns(100 * e + 0.4 * k))},{e}" for e in range(3) for k in range(5)]
    (picks := tmp_path / "picks.csv").write_text("\n".join(["channel,time,event", *rows]))
    figures = json.loads(netcp("score", picks, "--onsets", picks, "--preset", "seismic", "--json"))
    assert (figures["found"], figures["events"], figures["events_matched"]) == (15, 3, 1)
