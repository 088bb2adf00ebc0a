"""What a webhook posts to: a receiver that records, or the real Alertmanager in front of one."""

import json
import shutil
import subprocess
import threading
import time
import urllib.request
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from typing import NamedTuple

import pytest
import yaml

from netcp_stream.message import format_time
from tests.support.daemon import Probe, free_port, wait_until

ALERTMANAGER = shutil.which("prometheus-alertmanager") or shutil.which("alertmanager")
needs_alertmanager = pytest.mark.skipif(not ALERTMANAGER, reason="Alertmanager is not installed")

_SHIPPED = Path(__file__).parents[2] / "deploy/alertmanager/alertmanager.yml"
_WHEN = "2004-09-28T22:32:10.000000Z"


def incident(name, revision=0, **fields):
    head = {"v": 1, "kind": "incident", "id": name, "key": f"key-{name}", "revision": revision}
    head |= {"channel": "flow", "time": _WHEN, "issued": _WHEN, "status": "open", "alerts": []}
    told = {"summary": name, "severity": "warning", "reasons": ["rare"], "suspects": ["flow"]}
    return head | told | fields


def fault(channel, status="open", condition="silent"):
    head = {"v": 1, "kind": "health", "id": f"{channel}-{condition}", "channel": channel}
    head |= {"revision": int(status != "open"), "time": _WHEN, "issued": _WHEN}
    return head | {"status": status, "condition": condition, "detail": f"it is {condition}"}


class Post(NamedTuple):
    body: object
    status: int
    path: str
    authorization: str
    time: float


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body, server = json.loads(self.rfile.read(int(self.headers["Content-Length"]))), self.server
        status = server.answers.pop(0) if server.answers else server.answer(body)
        post = Post(body, status, self.path, self.headers["Authorization"], time.monotonic())
        server.posts.append(post)
        self.send_response(status)
        for name, value in server.headers.items() if status >= 300 else ():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(b"ok" if status < 300 else server.error)

    def log_message(self, *_):
        pass


class Receiver(HTTPServer):
    """Gives the statuses in `answers`, and then `answer(body)`."""

    request_queue_size = 128  # Alertmanager connects for all its groups at once.

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.answers, self.answer, self.posts = [], lambda body: 200, []
        self.headers, self.error = {"Location": "/elsewhere"}, b"Cannot POST /hook/s3cret"
        self.url = f"http://127.0.0.1:{self.server_port}/hook/s3cret"

    @property
    def taken(self):
        return [post.body for post in self.posts if post.status < 300]

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.02]).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class Alertmanager(Probe):
    """On the shipped config, with short waits and with `receiver` in the place of Slack."""

    def __init__(self, folder, receiver, group_wait="200ms"):
        self.http, self._receiver = f"http://127.0.0.1:{free_port()}", receiver
        self._folder = folder / "alertmanager"
        self._folder.mkdir()
        config = yaml.safe_load(_SHIPPED.read_text())
        for route in (config["route"], *config["route"]["routes"]):
            route |= {"group_wait": group_wait, "group_interval": "200ms"}
        (self._folder / "slack-url").write_text(receiver.url)
        config["receivers"][0]["slack_configs"][0]["api_url_file"] = f"{self._folder}/slack-url"
        (self._folder / "config.yml").write_text(yaml.dump(config))

    def start(self):
        flags = [f"--config.file={self._folder}/config.yml", f"--storage.path={self._folder}"]
        flags += [f"--web.listen-address={self.http[7:]}", "--cluster.listen-address="]
        self._process = subprocess.Popen([ALERTMANAGER, *flags, "--log.level=warn"])
        wait_until(self._is_ready)
        return self

    def _is_ready(self):
        assert self._process.poll() is None, "Alertmanager exited"
        try:
            return self.request("/-/ready")[0] == 200
        except OSError:
            return False

    def stop(self):
        self._process.terminate()
        self._process.wait(30)

    def alerts(self):
        return json.loads(self.get("/api/v2/alerts"))

    def told(self):
        """What people have been sent, as (Firing or Resolved, text)."""
        messages = (body["attachments"][0] for body in self._receiver.taken)
        return [(each["title"].partition(":")[0], each["text"].strip()) for each in messages]

    def silence(self, **labels):
        matchers = [{"name": key, "value": it, "isRegex": False} for key, it in labels.items()]
        now = time.time_ns()
        body = {"matchers": matchers, "createdBy": "test", "comment": "maintenance"}
        body |= {"startsAt": format_time(now), "endsAt": format_time(now + 3600 * 10**9)}
        headers = {"Content-Type": "application/json"}
        url = f"{self.http}/api/v2/silences"
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        opener.open(urllib.request.Request(url, json.dumps(body).encode(), headers)).close()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()
