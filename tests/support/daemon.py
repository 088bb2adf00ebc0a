"""A real `netcp serve` process on free loopback ports."""

import json
import os
import subprocess
import sys
import threading
import urllib.error
import urllib.request
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from netcp_stream import Sender
from tests.support.waiting import free_port, wait_until

__all__ = ["NETCP", "Daemon", "Probe", "free_port", "wait_until"]

NETCP = [sys.executable, "-m", "netcp_cli"]

_NO_PROXY = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Probe:
    """Asks the daemon at `self.http`."""

    def request(self, path, method="GET", headers=None):
        """The status and the text of the answer."""
        request = urllib.request.Request(self.http + path, method=method, headers=headers or {})
        try:
            with _NO_PROXY.open(request, timeout=60) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            with error:
                return error.code, error.read().decode()

    def get(self, path):
        status, text = self.request(path)
        assert status == 200, f"{path} answered {status}: {text}"
        return text

    def samples(self):
        """Every sample of every metric, from one scrape."""
        families = text_string_to_metric_families(self.get("/metrics"))
        return [sample for family in families for sample in family.samples]

    def metric(self, name, **labels):
        """The sum over the series that have these labels; 0 if there is none."""
        families = text_string_to_metric_families(self.get(f"/metrics?name[]={name}"))
        found = (sample for family in families for sample in family.samples)
        return sum(s.value for s in found if s.name == name and labels.items() <= s.labels.items())

    def alerts(self, since=0):
        """The whole journal after `since`."""
        alerts = []
        while page := json.loads(self.get(f"/alerts?since={since}")):
            alerts += page
            since = page[-1]["seq"]
        return alerts

    def wait_for_samples(self, count, timeout=300):
        """Once the samples are counted, the alerts that they raised are in the journal."""
        wait_until(lambda: self.metric("netcp_samples_total") >= count, timeout, interval=0.1)


class Daemon(Probe):
    """`flags` go to `netcp serve`, `config` is TOML text, and `wrapper` precedes the command."""

    def __init__(
        self,
        folder,
        *flags,
        config="",
        ingest=None,
        publish=None,
        env=None,
        wrapper=(),
        wait=True,
        host="127.0.0.1",
    ):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.state = self.folder / "state"
        self.ingest = ingest or f"tcp://127.0.0.1:{free_port()}"
        self.publish = publish or f"tcp://127.0.0.1:{free_port()}"
        self.http = f"http://{host}:{free_port()}"
        (self.folder / "netcp.toml").write_text(config)
        self.command = [
            *(*wrapper, *NETCP, "serve", "--config", self.folder / "netcp.toml"),
            *("--ingest", self.ingest, "--state", self.state),
            *(() if publish is False else ("--publish", self.publish)),
            *("--http", self.http.removeprefix("http://"), *map(str, flags)),
        ]
        self._environment = {**os.environ, **(env or {})}
        self._wait = wait
        self._lines = []
        self.process = None

    def feed(self, packets):
        """Send a list of packets, and wait until their alerts are in the journal."""
        before = self.metric("netcp_samples_total")
        with Sender(self.ingest, timeout=120) as sender:
            for packet in packets:
                sender.send(packet)
        self.wait_for_samples(before + sum(packet.samples.size for packet in packets))

    def start(self, wait=True):
        """Start, or start again on the same ports and state folder."""
        self.process = subprocess.Popen(
            self.command, stderr=subprocess.PIPE, text=True, env=self._environment
        )
        # A pipe and not a file, so that the log survives the tests of a full disk.
        self._reader = threading.Thread(target=self._read, args=[self.process.stderr], daemon=True)
        self._reader.start()
        if wait:
            try:
                wait_until(self.ready, timeout=500)  # The first start compiles the kernels.
            except BaseException:
                self.kill()
                raise
        return self

    def _read(self, stream):
        with stream:
            for line in stream:
                self._lines.append(line)

    @property
    def log(self):
        return "".join(self._lines)

    def ready(self):
        if self.process.poll() is not None:
            self._reader.join(5)
            raise AssertionError(f"the daemon exited with {self.process.returncode}:\n{self.log}")
        try:
            return self.request("/readyz")[0] == 200
        except OSError:
            return False

    def stop(self):
        """SIGTERM. Returns the exit status."""
        self.process.terminate()
        return self._reap()

    def kill(self):
        self.process.kill()
        self._reap()

    def _reap(self):
        try:
            return self.process.wait(90)
        finally:
            self.process.kill()
            self._reader.join(5)

    def __enter__(self):
        return self.start(self._wait)

    def __exit__(self, kind, *_):
        self.stop()
        if kind is not None:
            print(self.log, file=sys.stderr)
