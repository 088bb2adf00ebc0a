import os
import subprocess
import sys
from pathlib import Path

from netcp_stream import read_graph
from replay_tools.synthetic import START_NS, wave_network
from tests.support.daemon import Daemon, wait_until

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_subscriber_prints_the_change_that_the_sender_sends(tmp_path):
    with Daemon(tmp_path) as daemon:
        subprocess.run([sys.executable, EXAMPLES / "send.py", daemon.ingest], check=True)
        daemon.wait_for_samples(3000)
        command = [sys.executable, EXAMPLES / "subscribe.py", daemon.publish]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as subscriber:
            try:
                wait_until(lambda: subscriber.stdout.readline().endswith(" bridge power up\n"))
            finally:
                subscriber.terminate()


def test_the_picker_is_installed_as_a_package_and_a_daemon_learns_and_warns_through_it(tmp_path):
    site = tmp_path / "site"
    install = ["pip", "install", "--no-deps", "--no-build-isolation", "--no-index", "--target"]
    subprocess.run([sys.executable, "-m", *install, site, EXAMPLES / "picker"], check=True)
    path = os.pathsep.join([str(site), *filter(None, [os.environ.get("PYTHONPATH")])])
    flags = "--detector", "stalta", "--detector-setting", "on=7"
    config = '[http]\ntoken = "secret"\n[refresh]\nevery = 0\npoll = 0.1\nbudget = 60'
    shape = {"first": 10, "interval": 15, "follow": 1, "amplitude": (25, 30)}
    lesson = wave_network(3, 300, 50, **shape)
    exam = wave_network(3, 30, 50, start_ns=START_NS + 300 * 10**9, **shape)
    with Daemon(tmp_path, *flags, config=config, env={"PYTHONPATH": path}) as daemon:
        daemon.feed(list(lesson.packets(1)))
        daemon.request("/refresh", "POST", {"Authorization": "Bearer secret"})
        wait_until(lambda: daemon.metric("netcp_refits_total"), timeout=400)
        graph = read_graph(daemon.state / "graph.json")
        daemon.feed(list(exam.packets(1)))
        alerts = daemon.alerts()
    assert dict(graph.preset.conditioning) == {"kind": "stalta", "short": 0.1, "long": 5, "on": 7}
    assert {alert["what"] for alert in alerts if alert["kind"] == "change"} == {"onset"}
    warned = {a["channel"] for a in alerts if a["kind"] == "warning" and a["status"] == "confirmed"}
    assert warned == set(exam.names[1:])
