"""The README and each story run as written, and end with a person being told."""

import re
import subprocess
from urllib.parse import urlsplit

import pytest

from tests.support.broker import Broker
from tests.support.stories import ROOT, Story, blocks, lay_out
from tests.support.waiting import wait_until
from tests.support.webhook import Alertmanager, Receiver, needs_alertmanager


@pytest.fixture
def folder(data, tmp_path, monkeypatch):
    lay_out(data, tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def slack(folder):
    with Receiver() as receiver:
        (folder / "slack-url").write_text(receiver.url)
        yield receiver


@pytest.fixture
def manager(folder, slack):
    with Alertmanager(folder, slack) as running:
        yield running


def wait_for(pattern, read):
    wait_until(lambda: re.search(pattern, str(read())), interval=0.2)


def test_the_readme_s_make_targets_run_the_demo_and_the_tests():
    """`make` is asked what it would do, since it is what runs this test."""
    targets = re.findall(r"^make (\w+)", blocks((ROOT / "README.md").read_text(), "sh")[0], re.M)
    plan = subprocess.check_output(["make", "-n", "-C", ROOT, *targets], text=True)
    assert "netcp demo" in plan
    assert "pytest" in plan


def test_the_readme_shows_a_flood(folder):
    with Story("README.md") as story:
        story.run_commands()
        assert "lower went over 0.6" in story.printed["detect"]
        wait_for("incident .* lower went over 0.6", lambda: story.terminals[-1].printed)


def test_slack_is_told_of_an_earthquake(slack, capsys):
    with Story("docs/story-seismic.md") as story:
        story.run_commands()
        assert re.search(r"WBM\S+ +is over 0.5 m/s2.* after the warning", story.printed["detect"])
        wait_for(r"Critical.*CI\.CLC\S* went over 0.5 m/s2", lambda: slack.taken)
        story.run_python()
        assert re.search(r"2016-10-14\S+ 4[23]\.\d+ 13\.\d+", capsys.readouterr().out)


def test_slack_is_told_of_a_flood(slack, capsys):
    with Story("docs/story-river.md") as story:
        story.run_commands()
        assert "thresholds were passed" in story.printed["fit"]
        wait_for("Critical.*lower went over 0.6", lambda: slack.taken)
        story.run_python()
        assert "may reach" in capsys.readouterr().out


@needs_alertmanager
def test_a_fault_in_a_plant_pages(manager):
    with Story("docs/story-plant.md", {9093: urlsplit(manager.http).port}) as story:
        story.run_commands()
        assert re.search("incident +Hyd_Pressure", story.printed["detect"])
        wait_for("Hyd_Pressure fell", manager.alerts)
        assert [state for state, _ in wait_until(manager.told)] == ["Firing"]
        wait_for("incident +Hyd_Pressure", lambda: story.terminals[-1].printed)


def test_a_seizure_is_shown(folder):
    with Story("docs/story-eeg.md") as story:
        story.run_commands()
        assert "came true" in story.printed["detect"]
        wait_for("incident +F8", lambda: story.terminals[-1].printed)


@needs_alertmanager
def test_two_hubs_page_as_one(folder, manager):
    def keys(hub):
        return {alert["key"] for alert in hub.alerts() if alert.get("severity") == "critical"}

    with Broker(folder) as broker:
        servers = {1883: broker.port, 9093: urlsplit(manager.http).port}
        with Story("docs/story-machines.md", servers) as story:
            story.run_commands()
            east, west = (wait_until(lambda hub=hub: keys(hub)) for hub in story.terminals[-2:])
            wait_for("Firing.*went over 0.5 m/s2", manager.told)
            assert len(east) == 1
            assert east == west == {alert["labels"]["key"] for alert in manager.alerts()}
