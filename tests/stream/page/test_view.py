"""The page's routes, without a browser."""

import asyncio
import re
from base64 import b64decode
from itertools import count

import numpy as np
import pytest
from aiohttp import test_utils, web

from netcp_core.errors import InputError
from netcp_stream import EngineSettings
from netcp_stream.digest import shown
from netcp_stream.engine.probabilities_message import Columns, ProbabilitiesMessage
from netcp_stream.message import Message, alert_message
from netcp_stream.packet import Packet
from netcp_stream.page import LiveView, memory, view
from netcp_stream.wire import Decoder
from tests.support.hub import digests

SECOND = 10**9


def visit(live, *queries):
    """The status and JSON of each request. `{run}` stands for the daemon's run."""

    async def ask():
        app = web.Application()
        app.add_routes(live.routes())
        async with test_utils.TestClient(test_utils.TestServer(app)) as client:
            run = (await (await client.get("/page/state")).json())["run"]
            answers = []
            for query in queries:
                response = await client.get("/page/" + query.format(run=run))
                answers.append((response.status, await response.json() if response.ok else None))
            return answers

    return asyncio.run(ask())


@pytest.fixture
def live():
    return LiveView(EngineSettings(positions={"FROB": (1.0, 2.0)}), clock=count(step=100).__next__)


def alert(kind, key, revision=0):
    return alert_message({"kind": kind, "id": key, "channel": "a", "revision": revision})


def probabilities(names, start_ns, ticks):
    """Each row begins with a tick from before its start."""
    rows, each = np.float32([[1, *ticks]] * len(names)), np.ones(len(names), int)
    columns = Columns(names, 0.0 * each, 0.0 * each, start_ns * each, len(ticks) * each, rows)
    return ProbabilitiesMessage("main", 0.2, columns)


def test_a_strip_holds_the_samples_and_the_latest_probabilities(live):
    live.on_packet(Packet(("a",), 5 * SECOND, 10.0, np.array([[0, 1, 2, 3, np.inf, 1e300, 8, 4]])))
    for ticks in ([0.0, 0.9, 0.0], [0.0, 0.0, 0.7]):
        live.on_message(probabilities("a", 5 * SECOND, ticks))
    [(_, state)] = visit(live, "state?run={run}&rows=0&start=5000&step=200&columns=5")
    [(name, strip)] = state["window"]["strips"]
    assert (name, strip["least"], strip["most"], state["now"]) == ("a", 0, 8, 5800)
    levels = np.frombuffer(b64decode(strip["outline"]), "<u2").astype(float)
    values = np.where(levels, 8 * (levels - 1) / 65534, np.nan)
    np.testing.assert_allclose(
        values, [0, 1, 2, 3, np.nan, np.nan, 4, 8, np.nan, np.nan], atol=1e-4
    )
    assert strip["changes"] == [[2, 70]]


def test_a_channel_that_has_sent_nothing_is_shown_and_may_yet_send_samples(live):
    live.on_message(probabilities("ab", 0, [0.0]))
    live.on_packet(Packet(("b",), 0, 10.0, np.array([[1, 2]])))
    [(_, state)] = visit(live, "state?run={run}&rows=0,1&start=0&step=100&columns=2")
    strips = dict(state["window"]["strips"])
    assert strips["a"]["picks"] == [] and (strips["b"]["least"], strips["b"]["most"]) == (1, 2)


def test_one_wrong_clock_does_not_move_the_page(live):
    for name, start in [("a", 10), ("b", 7_000_000_000), ("c", 10)]:
        live.on_packet(Packet((name,), start * SECOND, 1.0, np.ones((1, 1))))
    assert visit(live, "state")[0][1]["now"] == 11_000


def test_a_hub_draws_one_pin_for_a_pick_and_its_amplitude_grows(live):
    swing = np.interp(np.arange(1400), [999, 1000, 1300], [0, 30, 300]) * np.sin(np.arange(1400))
    samples = (swing + np.random.default_rng(0).normal(size=1400)).reshape(-1, 1, 25)
    packets = [Packet(("a",), k * SECOND // 4, 100.0, each) for k, each in enumerate(samples)]
    decoder = Decoder()
    for payload in digests(packets, parts=1):
        live.on_packet(*shown(decoder.decode(payload, arrival_ns=0)))
    [(_, state)] = visit(live, "state?run={run}&rows=0&start=9000&step=100&columns=15")
    [(_, strip)] = state["window"]["strips"]
    [(time, _, _, amplitude)] = strip["picks"]
    assert time == pytest.approx(10_000, abs=50)
    assert amplitude > 90


def test_the_layout_places_channels_and_keeps_likely_edges(live):
    live.on_packet(Packet(("BP.FROB..BP1", "b"), 0, 1.0, np.ones((2, 1))))
    edges = [{"leader": "b", "follower": "BP.FROB..BP1", "probability": p} for p in (0.3, 0.9)]
    live.on_message(Message(("graph", "main"), {"channels": ["b"], "edges": edges}))
    [(_, layout)] = visit(live, "layout")
    assert layout["positions"] == {"BP.FROB..BP1": [1, 2]}
    assert layout["edges"] == edges[1:]


def test_a_viewer_gets_each_latest_revision_once_and_all_again_after_a_restart(live):
    for message in [alert("change", "x"), alert("event", "y"), alert("change", "x", revision=1)]:
        live.on_message(message)
    answers = visit(live, *(f"state?run={run}&since=2" for run in ("{run}", "earlier")))
    news, everything = ([(a["id"], a["revision"]) for a in state["alerts"]] for _, state in answers)
    assert (news, everything) == ([("x", 1)], [("y", 0), ("x", 1)])


def test_a_flood_of_changes_is_bounded_and_paged_and_pushes_out_no_event():
    alerts = memory.RecentAlerts()
    alerts.add(alert("event", "first"))
    for k in range(2 * memory.ALERTS_KEPT):
        alerts.add(alert("change", str(k)))
    number, pages = 0, []
    while number < alerts.count:
        number, page = alerts.since(number, max_bytes=50_000)
        pages.append(page)
    assert len(pages) > 2
    assert sum(map(len, pages)) == memory.ALERTS_KEPT + 1
    assert b"first" in pages[0][0]


def test_channels_past_the_limit_are_left_out_and_the_page_is_told(live, monkeypatch):
    monkeypatch.setattr(memory, "MAX_CHANNELS", 2)
    live.on_packet(Packet(("a", "b", "c"), 0, 1.0, np.ones((3, 1))))
    [(_, layout)] = visit(live, "layout")
    assert (len(layout["channels"]), layout["complete"]) == (2, False)


@pytest.mark.parametrize(
    "query",
    ["rows=1&start=0&step=1&columns=1", "rows=0&start=0&step=0&columns=1", "rows=0", "since=x"],
)
def test_a_bad_query_is_refused(live, query):
    live.on_packet(Packet(("a",), 0, 1.0, np.ones((1, 1))))
    assert visit(live, "state?run={run}&" + query) == [(400, None)]


def test_viewers_past_their_share_of_the_processor_are_turned_away(monkeypatch):
    cost = 0.4 * view.MAX_DEBT * view.CORE_SHARE
    monkeypatch.setattr(view.time, "thread_time", count(step=cost).__next__)
    live = LiveView(EngineSettings(), clock=iter([0, 0, 0, 0, 60]).__next__)
    assert [status for status, _ in visit(live, *["state"] * 4)] == [200, 200, 429, 200]
    assert live.refused == 1


def test_reading_the_past_has_a_share_of_its_own_and_tells_what_it_cannot_do(monkeypatch):
    def recall(*_):
        raise InputError("too long")

    cost = 0.6 * view.MAX_PAST_DEBT * view.PAST_CORE_SHARE
    monkeypatch.setattr(view.time, "thread_time", count(step=cost).__next__)
    live = LiveView(EngineSettings(), recall, clock=lambda: 0)
    live.on_packet(Packet(("a",), 0, 1.0, np.ones((1, 1))))
    answers = visit(live, *["past?rows=0&start=0&step=1&columns=1"] * 3)
    assert [status for status, _ in answers] == [200, 200, 429]
    assert answers[0][1]["strips"] == [["a", {"problem": "too long"}]]


def test_the_page_loads_nothing_from_elsewhere_and_never_writes_markup():
    for path in view.STATIC.iterdir():
        text = path.read_text(encoding="utf-8").replace("http://www.w3.org/2000/svg", "")
        assert not re.search(r"https?://|innerHTML|insertAdjacentHTML", text), path.name
