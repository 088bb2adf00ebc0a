"""What holds for every command, and the demo."""

import re
import subprocess
import sys
from importlib.metadata import version

import pytest

from netcp_cli.main import app
from replay_tools.synthetic import wave_network
from tests.support.commands import netcp
from tests.support.daemon import NETCP
from tests.support.waiting import free_port

COMMANDS = [command.callback.__name__.replace("_", "-") for command in app.registered_commands]


@pytest.mark.parametrize("command", COMMANDS)
def test_help_says_what_a_command_does(command):
    usage, summary, *_ = netcp(command, "--help").split("\n\n")
    assert f"netcp {command}" in usage
    assert len(summary.split()) > 4


def test_no_summary_is_cut_short():
    assert not re.search(r"[a-z]\.\.\.$", netcp("--help"), re.MULTILINE)


def test_the_version_is_the_installed_one():
    assert netcp("--version").split() == ["netcp", version("netcp")]


def test_help_loads_no_numerical_library():
    probe = "import sys, netcp_cli.main; print({'numpy', 'numba', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", probe], text=True).strip() == "set()"


@pytest.mark.parametrize("command", ["detect", "replay", "inspect", "score", "split", "demo"])
def test_a_missing_file_is_one_line(command, tmp_path):
    done = subprocess.run([*NETCP, command, tmp_path / "absent"], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "")
    assert re.fullmatch(r"netcp: .*absent.*\n", done.stderr)


def test_a_reader_that_leaves_early_causes_no_traceback(tmp_path):
    command = [*NETCP, "detect", wave_network(8, 200).write(tmp_path / "waves.mseed"), "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        assert b'"kind"' in child.stdout.readline()
        child.stdout.close()
        assert b"Error" not in child.stderr.read()


def test_the_demo_lets_small_fronts_pass_and_warns_of_a_large_one_with_its_size():
    port = free_port()
    said = netcp("demo", "--speed", "max", "--port", port)
    assert int(re.search(r"Routes: (\d+),", said)[1]) >= 3
    assert set(re.findall(r"event +SY\.S(\d)", said)) == {"0", "3", "6"}
    assert f"Live page: http://127.0.0.1:{port}/" in said
    assert len(re.findall(r"may go over 0.05 m/s2 in .* peak [\d.]+ \(", said)) >= 4
    done = re.search(r"Done; alerts: 1 incident, .* warning \((\d+) came true.* (\d+) event", said)
    assert int(done[1]) >= 15 and int(done[2]) >= 10


def test_the_demo_takes_a_recording(tmp_path):
    recording = wave_network(3, 240, interval=12).write(tmp_path / "waves.mseed")
    assert "came true" in netcp("demo", recording, "--speed", "max")
