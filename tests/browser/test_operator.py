"""What an operator asks of the live page, on one daemon that has been restarted since a flood."""

import re

import numpy as np
import pytest

from netcp_stream.message import format_time
from tests.support.browser import HOSTILE, Tab
from tests.support.daemon import Daemon, wait_until
from tests.support.levels import MINUTE, START, packets

LANES = "#lanes canvas"
LEVEL = "basin/level of the north basin, behind the second sluice"
STORM = ["a-lower", "b-middle", "c-upper"]  # They rise in the same minute.
END = 900


def readings():
    """The level is sent in cm. It creeps past 3 m at minute 400, and peaks at 3.6 m."""
    noise = np.random.default_rng(0).normal(0, 0.5, (5, END + 100))
    level = 100 + np.interp(np.arange(END + 100), [300, 430, 460], [0, 260, 0])
    level[END + 50 :] = 500
    series = {LEVEL: level + noise[0], HOSTILE: 20 + noise[1]}
    series[HOSTILE][[380, END + 10]] = -9999
    for name, own in zip(STORM, noise[2:], strict=True):
        series[name] = 50 + own + 30 * (np.arange(END + 100) >= 700)
    series["c-upper"][100:160] = np.nan
    return packets(series)


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    folder = tmp_path_factory.mktemp("operator")
    (folder / "limits.csv").write_text(f'channel,high\n"{LEVEL}",3\n')
    places = "".join(f"{name},{k},{k % 2},,\n" for k, name in enumerate(STORM, 1))
    (folder / "stations.csv").write_text(f'name,x,y,gain,unit\n"{LEVEL}",0,0,100,m\n{places}')
    tables = "--thresholds", folder / "limits.csv", "--stations", folder / "stations.csv"
    with Daemon(folder, "--preset", "process", *tables) as running:
        running.feed(readings()[:END])
        running.stop()
        running.start()
        alerts = running.alerts()
        passed = next(alert for alert in alerts if alert.get("passed"))
        running.flood = [it for it in alerts if passed["id"] in it.get("alerts", ())][-1]
        yield running


@pytest.fixture
def tab(browser, daemon):
    opened = Tab(browser, f"{daemon.http}/#alert={daemon.flood['id']}")
    opened.wait_for_text("#feed", "over 3 m, peak 3.6")
    yield opened
    assert opened.errors == []
    assert opened.page.locator("img").count() == 0
    assert all(url.startswith(daemon.http) and "NaN" not in url for url in opened.requests)
    opened.page.close()


def test_a_link_opens_its_incident_with_values_thresholds_and_the_forecast(tab, daemon):
    chosen = tab.text("#feed .chosen")
    assert daemon.flood["summary"] in chosen
    assert chosen.startswith("critical · over")
    assert re.search(r"warned \d+ min ahead", chosen)
    assert tab.page.locator(".alerts").bounding_box()["height"] > 600

    wait_until(lambda: any(it.startswith("forecast peak") for it in tab.drawn_texts(LANES)))
    wait_until(lambda: tab.pixels(LANES, "trace") > 500)
    texts = tab.drawn_texts(LANES)
    assert any(re.fullmatch(r"(3\.[6-9]|4) m", text) for text in texts)
    assert tab.pixels(LANES, "alarm") > 100
    assert not any(re.search("−[19]", text) for text in texts), "-9999 is no value"

    # The flood's channel is first. The readout gives its whole name, and its level in metres.
    box = tab.page.locator(".scroller").bounding_box()
    tab.page.mouse.move(box["x"] + 300, box["y"] + 40)
    name, value, moment = tab.page.locator(".readout > *").all_text_contents()
    minute = (np.datetime64(moment.removesuffix(" UTC"), "ns").astype(int) - START) // MINUTE
    assert name == LEVEL
    assert float(value.removesuffix(" m")) == pytest.approx(
        readings()[minute].samples[0, 0] / 100, abs=0.01
    )
    tab.page.set_viewport_size({"width": 360, "height": 700})
    assert not tab.overflows()


def test_the_past_is_there_by_time_and_channel_and_says_only_what_is_known(tab):
    assert tab.page.locator("#empty").is_hidden()
    wait_until(lambda: set(STORM) <= set(tab.drawn_texts("#map")))
    tab.page.click("#health-tab")
    tab.wait_for_text("#feed", "recovered")
    assert re.search(r"c-upper.*missing for [\d.]+ (min|h), recovered", tab.text("#feed"))

    tab.page.click("#event-tab")
    tab.page.locator("#feed .event button", has_text="a-lower").click()
    assert "at once: a-lower, b-middle, c-upper" in tab.text("#feed .chosen")
    assert not re.search("glitch|electrical|first", tab.text("#feed .chosen"))
    tab.wait_for_text("#route", "no direction")
    assert tab.drawn_texts(LANES).count("tied") == 3

    tab.page.click("#now")
    tab.page.select_option("#span", "3600")
    tab.page.fill("#go", format_time(START + 130 * MINUTE)[:16])
    wait_until(lambda: "missing" in tab.drawn_texts(LANES) and tab.pixels(LANES, "trace") > 500)
    assert tab.text("#feed-note").startswith("Up to")
    assert tab.text("#feed") == "", "The storm is yet to come."

    tab.page.evaluate("location.hash = 'alert=0123'")
    tab.wait_for_text("#feed-note", "not in the journal")


def test_the_controls_do_what_they_say(tab, daemon):
    tab.page.select_option("#span", "86400")
    assert daemon.flood["summary"] in tab.text("#feed .chosen")
    tab.page.click("#now")

    tab.page.click("#change-tab")
    assert tab.page.locator("#feed .name", has_text=LEVEL).first.get_attribute("title") == LEVEL
    tab.page.fill("#filter", "upper")
    assert set(tab.page.locator("#feed button > :first-child").all_text_contents()) == {"c-upper"}
    tab.page.locator("#feed button").first.click()
    tab.page.click("#theme")
    tab.page.reload()
    tab.wait_for_text("#feed", "Link to this change")
    tab.wait_for_text("#channel-count", "1 of 5 channels")
    assert tab.page.get_attribute("html", "data-theme") == "dark"
    tab.page.fill("#filter", "")
    tab.page.click("#now")
    tab.page.click("#incident-tab")
    tab.wait_for_text("#feed", daemon.flood["summary"])

    tab.page.click("#pause")
    panels = "#feed", "#warnings", "#clock"
    before = list(map(tab.text, panels))
    daemon.feed(readings()[END:])
    tab.wait_for_text("#link", "Paused, with 1 new incident")
    # The filter sends new searches to the journal, whose answers hold the news too.
    for text in ("basin", ""):
        with tab.page.expect_response(lambda answer: "kind=exceedance" in answer.url):
            tab.page.fill("#filter", text)
    tab.page.wait_for_timeout(500)
    assert list(map(tab.text, panels)) == before
    tab.page.click("#pause")
    tab.wait_for_text("#feed", "critical · open")
    tab.wait_for_text("#warnings", "over 3 mpassed")
    wait_until(lambda: any(re.fullmatch(r"[56](\.\d)? m", it) for it in tab.drawn_texts(LANES)))
    assert not any(re.search("−[19]", text) for text in tab.drawn_texts(LANES))
