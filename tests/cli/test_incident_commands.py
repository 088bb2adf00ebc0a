"""What a person sees first, and marking an incident as routine."""

import json
import subprocess

import numpy as np
from typer.testing import CliRunner

from netcp_cli.main import app
from netcp_stream import Engine, EngineSettings
from netcp_stream.alerts.digest import Highlights, Tally
from tests.support.commands import netcp
from tests.support.daemon import NETCP, Daemon, wait_until
from tests.support.levels import packets
from tests.support.scripted import Scripted, packet, send
from tests.support.webhook import fault, incident


def flow(length, *steps):
    """Each step lasts for 30 readings."""
    values = np.random.default_rng(0).normal(32, 0.5, length)
    for at in steps:
        values[at : at + 30] -= 20
    return values


def detect(folder, values, *flags):
    np.savetxt(folder / "plant.csv", values, header="flow", comments="")
    return netcp("detect", folder / "plant.csv", "--rate", 1, *flags).splitlines()


def kinds(lines):
    return {line.split()[2] for line in lines}


def test_detect_leads_with_incidents_and_a_flag_gives_the_rest(tmp_path):
    values = flow(400, 300)
    brief, whole = detect(tmp_path, values), detect(tmp_path, values, "--all")
    alerts = [json.loads(line) for line in detect(tmp_path, values, "--json")]
    assert kinds(brief) == {"incident"} and set(brief) < set(whole)
    assert kinds(whole) == {alert["kind"] for alert in alerts} == {"incident", "change"}
    first = next(alert for alert in alerts if alert["kind"] == "incident")
    assert first["summary"] in brief[0] and first["id"] in brief[0]


def test_a_recording_with_no_incident_shows_its_changes(tmp_path):
    heading, *lines = detect(tmp_path, flow(45, 25))
    assert heading.startswith("Nothing was rare enough") and kinds(lines) == {"change"}


def test_the_rarest_that_stand_are_kept_from_any_number():
    highlights = Highlights()
    for k in np.random.default_rng(0).permutation(5000).tolist():
        change = fault(str(k)) | {"kind": "change", "return_period": k, "time": f"{k:04} -"}
        highlights.add(change)
        if k % 2:
            highlights.add(change | {"retracted": True})
    assert [int(line[:4]) for line in highlights.lines()[1:]] == list(range(4960, 5000, 2))


def test_what_is_left_out_is_counted_soon_and_then_once_a_minute():
    tally, told = Tally(), {}
    for second in range(100):
        tally.add({"kind": "change", "revision": second % 2}, second)
        told[second] = tally.take(second)
    assert {at: it for at, it in told.items() if it} == {3: "2 change", 63: "30 change"}


def test_watch_shows_incidents_and_faults(tmp_path):
    with Scripted(tmp_path) as daemon:
        send(daemon.ingest, [packet(0)])
        daemon.wait_for_samples(10)
        daemon.tell(incident("a", summary="Flow fell"), fault("b"))
        command = [*NETCP, "watch", daemon.publish, "--since", "0"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, **pipes) as watch:
            try:
                wait_until(lambda: "without --all: 1 change" in watch.stderr.readline())
            finally:
                watch.terminate()
            first, second = watch.stdout
    assert first.endswith("incident  flow  warning: Flow fell [a]\n") and "health" in second


def test_the_like_of_an_incident_marked_as_routine_is_not_raised_again(tmp_path):
    readings = packets({"flow": flow(700, 250, 600)}, length=10)
    config = '[http]\ntoken = "sesame"\n[engine]\npreset = "process"'

    def mark(daemon, name, token):
        arguments = ["mark-routine", name, "--http", daemon.http]
        result = CliRunner().invoke(app, arguments, env={"NETCP_HTTP__TOKEN": token})
        return str(result.exception or result.stdout)

    def incidents(daemon):
        return list({it["id"]: None for it in json.loads(daemon.get("/alerts?kind=incident"))})

    with Daemon(tmp_path, config=config) as daemon:
        daemon.feed(readings[:35])
        first = incidents(daemon)
        assert "answered 401: wrong token" in mark(daemon, first[0], "guess")
        assert "answered 404: no recent incident" in mark(daemon, "a/b", "sesame")
        assert "give the daemon's token" in mark(daemon, first[0], "")
        assert all("is routine" in mark(daemon, each, "sesame") for each in first)
        daemon.kill()
        (daemon.state / "checkpoint.npz").unlink(missing_ok=True)  # as a new preset would
        daemon.start()
        daemon.feed(readings[35:])
        assert incidents(daemon) == first
    assert "no daemon answers" in mark(daemon, first[0], "sesame")
    unmarked = Engine(EngineSettings("process")).feed_many((each, None) for each in readings)
    assert len({it.body["id"] for it in unmarked if it.levels[-1] == "incident"}) > len(first)
