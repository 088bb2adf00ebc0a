"""The reports in Chromium, opened as files."""

import csv
import json
import math

import numpy as np
import pytest
from typer.testing import CliRunner

from netcp_cli.main import app
from netcp_stream import read_graph
from replay_tools.synthetic import wave_network
from tests.support.browser import HOSTILE, Tab
from tests.support.commands import netcp
from tests.support.waiting import wait_until

NAMES = ["north", HOSTILE, "</script><!-- $data", "south"]
LANES = "#lanes canvas"
GUTTER = 136  # pixels, for the channels' names
YEAR_2020 = 1_577_836_800


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Both reports of six fronts that cross `NAMES`, from a file whose own name is markup."""
    folder = tmp_path_factory.mktemp("reports")
    network = wave_network(len(NAMES), 155, rate=50, together=True, follow=1, amplitude=(30, 40))
    assert len(network.arrivals) == 6
    recording, graph = folder / f"{HOSTILE}.csv", folder / "graph.json"
    with recording.open("w", newline="") as file:
        samples = np.hstack([block.samples for block in network.blocks()])
        csv.writer(file).writerows([NAMES, *samples.T.tolist()])
    for command, *flags in [("fit", "-o", graph), ("detect", "--graph", graph)]:
        arguments = [
            command,
            recording,
            "--rate",
            50,
            *flags,
            "--report",
            folder / f"{command}.html",
        ]
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == 0, result.output
    return folder


@pytest.mark.parametrize("command", ["fit", "detect"])
def test_shows_signals_events_and_edges_and_keeps_names_as_text(browser, folder, command):
    tab = Tab(browser, address := (folder / f"{command}.html").as_uri())
    assert "chains agree" in tab.text("#verdict")
    assert HOSTILE in tab.text("h1")
    for canvas, colour in [(LANES, "trace"), (LANES, "change"), ("#heat", "warning")]:
        assert tab.pixels(canvas, colour) > 300
    assert sum(text.endswith(" s") for text in tab.drawn_texts("#map")) >= 3
    tab.page.click("#event-tab")
    assert tab.page.locator("#feed .event").count() == 6
    assert f"north{HOSTILE}" in tab.text("tbody")

    tab.page.locator("#feed .event button").first.click()
    assert tab.page.locator("#feed ol li > :nth-child(2)").all_text_contents() == NAMES
    assert "first" in tab.drawn_texts(LANES)

    tab.page.set_viewport_size({"width": 360, "height": 700})
    assert not tab.overflows()
    assert tab.page.locator("img").count() == 0
    assert tab.errors == []
    assert [url for url in tab.requests if not url.startswith("data:")] == [address]


def test_dragging_zooms_and_the_theme_switches(browser, folder):
    tab = Tab(browser, (folder / "fit.html").as_uri())
    whole = tab.drawn_texts(LANES)
    ends = {"source_position": {"x": 200, "y": 50}, "target_position": {"x": 260, "y": 50}}
    tab.page.drag_and_drop(".scroller", ".scroller", **ends)
    assert "00:00:20" in tab.drawn_texts(LANES)
    assert "00:02:00" in set(whole) - set(tab.drawn_texts(LANES))
    tab.page.click("#whole")
    assert tab.drawn_texts(LANES) == whole

    tab.page.click("#theme")
    assert tab.page.get_attribute("html", "data-theme") == "dark"
    wait_until(lambda: tab.pixels(LANES, "trace") > 300)


def test_channels_of_onsets_are_drawn_beside_those_of_samples(browser, tmp_path):
    network = wave_network(2, 155, rate=50, follow=1, amplitude=(30, 40))
    alarms = network.onsets[network.names[1]] + 10**9
    table = tmp_path / "alarms.csv"
    table.write_text("channel,time_ns,phase\n" + "".join(f"alarm,{time},S\n" for time in alarms))
    given, graph = (network.write(tmp_path / "waves"), "--onsets", table), tmp_path / "graph.json"
    netcp("fit", *given, "-o", graph, "--sweeps", 300, "--report", tmp_path / "fit.html")
    netcp("detect", *given, "--graph", graph, "--report", tmp_path / "detect.html")
    assert (network.names[1], "alarm") in read_graph(graph).likely_edges()
    for command in ("fit", "detect"):
        tab = Tab(browser, (tmp_path / f"{command}.html").as_uri())
        wait_until(lambda: tab.drawn_texts(LANES).count("S") == len(alarms))  # noqa: B023
        assert {"alarm", *network.names} <= set(tab.drawn_texts(LANES))
        assert tab.pixels(LANES, "trace") > 300
        assert f"{network.names[1]}alarm" in tab.text("tbody")
        assert tab.errors == []


def write_onsets(path, onsets):
    """Each is a channel and its seconds into 2020."""
    rows = (f"{name},{round((YEAR_2020 + time) * 1e3) * 10**6}\n" for name, time in onsets)
    path.write_text("channel,time_ns\n" + "".join(rows))
    return path


def test_hourly_gauges_get_dates_hours_and_the_record_of_their_warnings(browser, tmp_path):
    hours = {"rain": 9, "upper": 12, "lower": 17}
    floods = [(name, 3600 * (1440 * k + hour)) for k in range(12) for name, hour in hours.items()]
    given, graph = ("--onsets", write_onsets(tmp_path / "log.csv", floods)), tmp_path / "graph.json"
    netcp("fit", *given, "-o", graph, "--sweeps", 200)
    netcp("detect", *given, "--graph", graph, "--report", tmp_path / "river.html")
    tab = Tab(browser, (tmp_path / "river.html").as_uri())
    assert "days from 2020-01-01" in tab.text("dl")
    assert "Of 24 warnings of an onset, 100% came true" in tab.text("#record")
    tab.page.click("#whole")
    tab.page.click("#event-tab")
    tab.page.select_option("#order", "time")
    assert tab.page.locator("#feed time").nth(1).text_content() == "2020-03-01 09:00"
    assert "2021-01" in tab.drawn_texts(LANES)
    tab.page.locator("#feed .event button").nth(1).click()
    assert {"+3 h", "+8 h"} <= set(tab.drawn_texts(LANES))
    assert "Route 0, from rain to lower" in tab.text("#route")
    assert tab.errors == []
    netcp("detect", *given, "--start", "2020-03-01", "--report", tmp_path / "later.html")
    assert "days from 2020-03-01" in (tmp_path / "later.html").read_text()


def test_an_event_is_chosen_on_the_timeline_and_shows_its_origin(browser, tmp_path):
    places = {f"S{x}_{y}": (x, y) for x in (0, 10, 20) for y in (0, 10, 20)}
    stations = tmp_path / "stations.csv"
    stations.write_text("name,x,y\n" + "".join(f"{n},{x},{y}\n" for n, (x, y) in places.items()))
    onsets = [
        (name, start + math.dist((*place, 0), source) / 5)
        for start, source in [(0, (4, 6, 5)), (100, (15, 12, 5))]
        for name, place in places.items()
    ]
    table, report = write_onsets(tmp_path / "picks.csv", onsets), tmp_path / "quakes.html"
    netcp("detect", "--onsets", table, "--stations", stations, "--report", report)
    tab = Tab(browser, report.as_uri())
    tab.page.click("#event-tab")
    wait_until(lambda: tab.pixels("#timeline", "change"))
    width = tab.page.locator("#timeline").bounding_box()["width"]
    (part,) = json.loads(tab.text("#data"))["parts"]
    share = (1e3 * (YEAR_2020 + 101) - part["start"]) / (part["end"] - part["start"])
    tab.page.click("#timeline", position={"x": GUTTER + (width - GUTTER) * share, "y": 40})
    assert "Origin x 15 km, y 12 km" in tab.text("#route")
    assert tab.errors == []


def test_the_largest_flood_comes_first_though_it_reached_fewest_channels(browser, tmp_path):
    rows = np.random.default_rng(0).normal(10, 0.05, (1200, 3))
    for start, size, reached in [(300, 3, 3), (600, 40, 1), (900, 4, 3)]:
        rows[start : start + 20, :reached] += size
    rows[[590, 1000], 0] = -9999
    recording, limits = tmp_path / "river.csv", tmp_path / "limits.csv"
    np.savetxt(recording, rows, "%.3f", ",", header="outlet,upper,side", comments="")
    limits.write_text("channel,high\noutlet,12\n")
    flags = "--rate", 1 / 60, "--thresholds", limits, "--report", tmp_path / "river.html"
    netcp("detect", recording, *flags)
    tab = Tab(browser, (tmp_path / "river.html").as_uri())
    assert "3 incidents, 3 of them critical" in tab.text("#verdict")
    assert "outlet over 12, peak 50" in tab.text("#feed > :first-child.chosen")
    wait_until(lambda: {"0", "60", "12"} <= set(tab.drawn_texts(LANES)))
    tab.page.fill("#filter", "side")
    assert tab.text("#feed-note") == "3 listed"  # The chosen one stays.
    tab.page.click("#whole")
    assert tab.text("#feed-note") == "2 of 3 listed"
    assert tab.errors == []


def test_a_dead_electrode_and_the_warm_up_are_shaded(browser, tmp_path):
    samples = np.random.default_rng(0).standard_normal((2, 6000))
    samples[1, 3000:4500] = 7.0
    np.savez(tmp_path / "eeg.npz", samples=samples, channels=["Fp1", "Fp2"], rate=100)
    netcp("detect", tmp_path / "eeg.npz", "--report", tmp_path / "eeg.html")
    tab = Tab(browser, (tmp_path / "eeg.html").as_uri())
    assert "warming up for its first 20 s" in tab.text("#outages")
    assert "Flat once, for 15" in tab.text("#outages")
    wait_until(lambda: {"warming up", "flat"} <= set(tab.drawn_texts(LANES)))
    assert tab.errors == []
