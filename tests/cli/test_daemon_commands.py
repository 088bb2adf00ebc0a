import socket
import subprocess
import sys

from tests.support.daemon import NETCP


def netcp(folder, *arguments):
    return subprocess.run([*NETCP, *arguments], cwd=folder, capture_output=True, text=True)


def test_a_starting_config_with_new_keys_passes_the_check(tmp_path):
    assert len(netcp(tmp_path, "keys", "daemon", "clients/one").stdout.split()) == 4
    text = netcp(tmp_path, "init-config").stdout
    text = text.replace("#secret_key_file =", 'secret_key_file = "daemon.key_secret"')
    text = text.replace("#allowed_keys = []", 'allowed_keys = ["clients"]')
    (tmp_path / "netcp.toml").write_text(
        text.replace('#ingest = ["tcp://127.0.0.1', 'ingest = ["tcp://*')
    )
    checked = netcp(tmp_path, "check-config", "netcp.toml")
    assert (checked.returncode, checked.stderr) == (0, "")
    assert "tcp://*:7550" in checked.stdout


def test_a_bad_config_is_one_line(tmp_path):
    (tmp_path / "netcp.toml").write_text("[engine]\nsed = 1")
    expected = "netcp: netcp.toml: engine.sed is not a setting (did you mean seed?)\n"
    for command in (["serve", "--config"], ["check-config"]):
        refused = netcp(tmp_path, *command, "netcp.toml")
        assert (refused.returncode, refused.stdout, refused.stderr) == (1, "", expected)


def test_a_port_in_use_is_one_line(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        anywhere = ["--ingest", "tcp://127.0.0.1:0", "--publish", "tcp://127.0.0.1:0"]
        refused = netcp(tmp_path, "serve", *anywhere, "--http", address)
    assert refused.returncode == 1
    assert refused.stderr == f"netcp: cannot listen for HTTP on {address}: address already in use\n"


_COUNT_COMPILES = """
import sys
from numba.core import event
from netcp_cli.main import app
from netcp_stream.engine import Engine, EngineSettings

with event.install_recorder("numba:compile") as compiles:
    Engine.compile(EngineSettings(preset="seismic"))
    app(sys.argv[1:], standalone_mode=False)
print("compiled", sorted({str(each.data["dispatcher"]) for _, each in compiles.buffer}))
"""


def test_after_compile_neither_a_start_nor_a_refit_compiles(tmp_path):
    done = netcp(tmp_path, "compile", "--preset", "seismic")
    assert done.returncode == 0 and "3 of 3" in done.stderr
    rows = (f"S{k},{1e9 + 60 * n + k + n % 3 / 50}" for n in range(40) for k in range(6))
    (tmp_path / "picks.csv").write_text("\n".join(["channel,time", *rows]))
    (tmp_path / "stations.csv").write_text(
        "\n".join(["name,x,y", *(f"S{k},{5 * k},{k % 2}" for k in range(6))])
    )
    refit = "fit --onsets picks.csv --stations stations.csv --refit verdict -o graph --budget 5"
    command = [sys.executable, "-c", _COUNT_COMPILES, *refit.split()]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.endswith("compiled []\n"), done.stdout + done.stderr
    assert (tmp_path / "graph").exists()
