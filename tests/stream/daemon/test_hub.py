"""Real forwarders and their hub, across network namespaces."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from netcp_core import InputError
from netcp_stream.daemon import load_config
from netcp_stream.message import parse_time
from tests.support.broker import needs_mosquitto
from tests.support.hub_trial import network

ISOLATED = ["unshare", "--map-root-user", "--net"]


@needs_mosquitto
def test_no_pick_is_lost_or_counted_twice_whichever_part_fails(tmp_path):
    tools = all(map(shutil.which, ("unshare", "nsenter", "ip")))
    if not tools or subprocess.run([*ISOLATED, "ip", "link", "add", "type", "veth"]).returncode:
        pytest.skip("this machine cannot join network namespaces with unshare, nsenter and ip")
    command = [*ISOLATED, sys.executable, "-m", "tests.support.hub_trial", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[3])
    assert done.returncode == 0, done.stderr
    trial = json.loads(done.stdout)
    changes = {alert["id"]: alert for alert in trial["alerts"] if alert["kind"] == "change"}
    for name, onsets_ns in network().onsets.items():
        found_ns = sorted(
            parse_time(it["time"]) for it in changes.values() if it["channel"] == name
        )
        assert found_ns == pytest.approx(list(onsets_ns), rel=0, abs=2e8)
    assert trial["lost"] == 0 and not any(it.get("retracted") for it in changes.values())


def test_a_forwarder_is_not_given_what_belongs_to_its_hub():
    flags = {"forward": "tcp://127.0.0.1:1", "graph": "graph.json", "publish": "mqtt://127.0.0.1"}
    with pytest.raises(InputError, match="give publish and graph to its hub"):
        load_config(flags=flags, environment={})
