"""`netcp serve` under a supervisor, with a scripted engine."""

import resource
import socket
import sys
from pathlib import Path

import pytest

from tests.support.daemon import NETCP, Daemon
from tests.support.scripted import packet, send

HANG = 99
SCRIPTED = f"""
import re, resource, sys
sys.path.insert(0, {str(Path(__file__).parents[3])!r})
from netcp_cli.main import main
from netcp_stream.daemon import service
from tests.support.scripted import ScriptedEngine

class Hanging(ScriptedEngine):
    def _obey(self, packet):
        if packet.samples[0, 0] == {HANG}:
            re.fullmatch("(a*)*b", "a" * 99)  # This never ends, nor lets another thread run.
        return super()._obey(packet)

service.Engine = Hanging
resource.setrlimit(resource.RLIMIT_NOFILE, (256, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
del sys.argv[1 : {len(NETCP) + 1}]
main()
"""


def scripted(folder, **options):
    return Daemon(folder, wrapper=[sys.executable, "-c", SCRIPTED], **options)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_a_supervised_daemon_reports_until_it_is_stuck(tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(30)
        env = {"NOTIFY_SOCKET": systemd.getsockname(), "NETCP_WATCHDOG__EXIT_SECONDS": "5"}
        with scripted(tmp_path, env=env) as daemon:
            assert systemd.recv(99) == b"READY=1"
            assert resource.prlimit(daemon.process.pid, resource.RLIMIT_NOFILE)[0] > 256
            assert [systemd.recv(99) for _ in range(7)] == [b"WATCHDOG=1"] * 7
            send(daemon.ingest, [packet(0, HANG)])
            assert daemon.process.wait(60) == 1
    assert "in _obey" in daemon.log
