"""The live page in Chromium, against a real daemon."""

import signal
from dataclasses import replace
from itertools import pairwise

import numpy as np
import zmq

from netcp_stream import Clock, Onset, Packet, Sender
from netcp_stream.graph.file import write_graph
from netcp_stream.message import format_time
from netcp_stream.page.view import STATIC
from replay_tools.synthetic import START_NS, wave_network
from tests.support.browser import HOSTILE, Tab
from tests.support.daemon import Daemon, free_port, wait_until
from tests.support.graphs import known_graph

NAMES = ("north", HOSTILE, "__proto__", "south")
LANES = "#lanes canvas"


class Replay:
    """Fronts that cross `NAMES` a second apart, from 20 s on, sent up to any moment."""

    def __init__(self, daemon):
        network = wave_network(len(NAMES), 70, together=True, follow=1, amplitude=(30, 40))
        self.packets = [replace(packet, channels=NAMES) for packet in network.packets(0.25)]
        self.daemon, self.sent = daemon, 0

    def until(self, seconds, silent=()):
        kept = [name not in silent for name in NAMES]
        names = tuple(name for name in NAMES if name not in silent)
        with Sender(self.daemon.ingest, timeout=120) as sender:
            for packet in self.packets[self.sent : round(4 * seconds)]:
                sender.send(replace(packet, channels=names, samples=packet.samples[kept]))
        self.sent = round(4 * seconds)


def test_a_cascade_from_an_empty_page_to_its_onsets(browser, tmp_path):
    write_graph(tmp_path / "graph.json", known_graph(NAMES, pairwise(NAMES)))
    with Daemon(tmp_path, "--graph", tmp_path / "graph.json") as daemon:
        tab, replay = Tab(browser, daemon.http), Replay(daemon)
        tab.wait_for_text("#link", "Waiting for data")
        assert "netcp replay" in tab.page.inner_text("#empty")

        replay.until(1)
        tab.wait_for_text("#health-note", "4 warming up")
        wait_until(lambda: tab.drawn_texts(LANES).count("warming up") == 4)
        assert daemon.metric("netcp_channels_warming_up") == 4

        replay.until(19)
        wait_until(lambda: tab.text("#health-note") == "no faults")
        assert daemon.metric("netcp_channels_warming_up") == 0
        wait_until(lambda: tab.pixels(LANES, "trace") > 2000)
        assert tab.pixels("#map", "change") == 0

        replay.until(20.75)
        tab.wait_for_text("#warnings", HOSTILE)
        assert "after north" in tab.text("#warnings")
        wait_until(lambda: tab.pixels("#map", "change") and tab.pixels("#map", "warning"))
        # The page's clock coasts past a burst of data before it settles on the last sample.
        tab.wait_for_text("#warnings", f"{HOSTILE}in ")

        replay.until(28)
        tab.page.click("#event-tab")
        tab.wait_for_text("#feed", "Event on 4 stations")
        wait_until(lambda: tab.pixels(LANES, "change") > 100 and not tab.text("#warnings"))
        tab.wait_for_text("#record", "Of the last 3 warnings of an onset, 100% came true")
        tab.page.click("#feed .event button")
        tab.wait_for_text("#route", "It ran from north")
        assert tab.text("#feed ol").count("warned") == 3
        assert tab.page.locator("#feed ol li > :nth-child(2)").all_text_contents() == list(NAMES)
        wait_until(lambda: "first" in tab.drawn_texts(LANES))

        axis = tab.drawn_texts(LANES)[:3]
        replay.until(44, silent=["south"])
        tab.wait_for_text("#health", "southsilent")
        assert tab.drawn_texts(LANES)[:3] == axis
        tab.page.click("#now")
        wait_until(lambda: tab.drawn_texts(LANES)[:3] != axis)

        tab.page.fill("#filter", "*th, nothing(")
        wait_until(lambda: {*tab.drawn_texts(LANES)} & {*NAMES} == {"north", "south"})
        assert tab.text("#channel-count") == "2 of 4 channels"

        tab.page.set_viewport_size({"width": 360, "height": 700})
        assert not tab.overflows()
        assert tab.page.locator("img").count() == 0
        assert tab.errors == []
        assert all(url.startswith(daemon.http) for url in tab.requests)
        tab.page.close()


def test_says_that_the_daemon_is_gone_and_recovers_when_it_returns(browser, tmp_path):
    with Daemon(tmp_path) as daemon:
        tab, replay = Tab(browser, daemon.http, color_scheme="dark"), Replay(daemon)
        replay.until(30)
        tab.page.click("#event-tab")
        tab.wait_for_text("#feed", "Event on 4 stations")
        assert tab.page.get_attribute("html", "data-theme") == "dark"
        assert tab.errors == []

        daemon.stop()
        tab.wait_for_text("#link", "Disconnected")
        daemon.start()
        replay.until(70)
        wait_until(lambda: tab.page.locator("#feed .event").count() >= 2)
        tab.wait_for_text("#clock", "00:01:10")
        wait_until(lambda: tab.pixels(LANES, "trace") > 2000)
        assert "Disconnected" not in tab.text("#link")
        # The browser itself logs each request that finds no daemon, and no page can stop it.
        assert [error for error in tab.errors if "net::ERR_" not in error] == []
        tab.page.close()


def test_of_two_thousand_channels_only_those_on_screen_are_fetched_and_drawn(browser, tmp_path):
    names = [f"c{k}" for k in range(2000)]
    samples = np.random.default_rng(0).standard_normal((250, 100))
    with Daemon(tmp_path, "--preset", "seismic") as daemon:
        with Sender(daemon.ingest, timeout=120) as sender:
            for first in range(0, len(names), 250):
                sender.send(Packet(tuple(names[first : first + 250]), START_NS, 100.0, samples))
        tab = Tab(browser, daemon.http)
        tab.wait_for_text("#channel-count", "2,000 channels")
        tab.page.locator(".scroller").press("End")
        wait_until(lambda: "c1999" in tab.drawn_texts(LANES) and tab.pixels(LANES, "trace"))
        assert len({*tab.drawn_texts(LANES)} & {*names}) < 20
        assert 5 < max(url.count("%2C") for url in tab.requests) < 30
        assert tab.errors == []
        tab.page.close()


_HEAR_A_BURST = """async ([source, span]) => {
  const { DataClock } = await import(`data:text/javascript,${encodeURIComponent(source)}`);
  const [clock, readings] = [new DataClock(), []];
  let wall = 0;
  performance.now = () => wall;
  for (; wall < 10000; wall += 10) {
    clock.hear(wall < 250 ? 1000 : 20000);
    clock.advance(span);
    readings.push(clock.now);
  }
  delete performance.now;
  return readings;
}"""


def test_the_clock_stays_near_the_data_after_a_burst(browser):
    page = browser.new_page()
    readings = page.evaluate(_HEAR_A_BURST, [(STATIC / "link.js").read_text(), 30_000])
    page.close()
    assert readings[0] == 1000
    assert max(readings) <= 20_000 + 30_000 / 20
    assert readings[-1] == 20_000


def test_channels_of_onsets_get_lanes_and_a_clock_and_a_refit_its_verdict(browser, tmp_path):
    with Daemon(tmp_path, config="[refresh]\npoll = 0.1") as daemon:
        tab = Tab(browser, daemon.http)
        with Sender(daemon.ingest, timeout=120) as sender:
            for k, name in enumerate(NAMES):
                sender.send(Onset(name, START_NS + k * 10**9, 0.9, phase=HOSTILE if k else "P"))
            sender.send(Clock(START_NS + 10 * 10**9))
        tab.page.click("#event-tab")
        tab.wait_for_text("#feed", "Event on 4 stations")
        wait_until(lambda: {"P", HOSTILE, "north"} <= set(tab.drawn_texts(LANES)))
        tab.wait_for_text("#clock", format_time(START_NS + 10 * 10**9)[11:19])
        daemon.process.send_signal(signal.SIGUSR1)
        tab.wait_for_text("#verdict", "The data holds 1 cascade, and it takes 8")
        assert tab.page.locator("img").count() == 0
        assert tab.errors == []


def test_a_forwarder_shows_signals_and_does_not_say_that_all_is_well(browser, tmp_path):
    hub = f"tcp://127.0.0.1:{free_port()}"
    forwarder = Daemon(tmp_path, "--preset", "seismic", "--forward", hub, publish=False)
    with zmq.Context() as context, context.socket(zmq.PULL) as sink, sink.bind(hub), forwarder:
        tab = Tab(browser, forwarder.http)
        Replay(forwarder).until(10)
        wait_until(lambda: tab.pixels(LANES, "trace") > 500)
        shown = tab.page.inner_text("main")
        assert "on its hub's page" in shown
        assert not any(it in shown for it in ("no faults", "No cascade", "Warnings", "Events"))
        assert tab.errors == []
