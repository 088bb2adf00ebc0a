"""An MQTT broker of a test's own, on a free loopback port: mosquitto, or else amqtt."""

import getpass
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from paho.mqtt import publish

from tests.support.waiting import free_port, wait_until

MOSQUITTO = shutil.which(
    "mosquitto", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/usr/local/sbin"
)

needs_mosquitto = pytest.mark.skipif(MOSQUITTO is None, reason="mosquitto is not installed")

_AMQTT = """
import asyncio, json, sys
from amqtt.broker import Broker

async def serve():
    await Broker(json.loads(sys.argv[1])).start()
    await asyncio.Event().wait()

asyncio.run(serve())
"""


class Broker:
    """`users` maps names to passwords, `tls` is (certificate, key), `options` are lines of config
    and `acl` is the text of an access list. All need mosquitto.
    """

    def __init__(
        self,
        folder,
        *options,
        users=None,
        tls=None,
        acl=None,
        persistent=False,
        amqtt=MOSQUITTO is None,
    ):
        self.port = free_port()
        self.url = f"{'mqtts' if tls else 'mqtt'}://127.0.0.1:{self.port}"
        self.folder = Path(folder) / f"broker-{self.port}"
        self.folder.mkdir(parents=True)
        self._options = list(options)
        if acl is not None:
            (self.folder / "acl").write_text(acl)
            self._options.append(f"acl_file {self.folder / 'acl'}")
        self._command = self._amqtt() if amqtt else self._mosquitto(users, tls, persistent)
        self.process = None

    def _amqtt(self):
        config = {
            "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{self.port}"}},
            "plugins": {
                "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}
            },
        }
        return [sys.executable, "-c", _AMQTT, json.dumps(config)]

    def _mosquitto(self, users, tls, persistent):
        lines = [
            f"user {getpass.getuser()}",
            f"listener {self.port} 127.0.0.1",
            f"allow_anonymous {'false' if users else 'true'}",
            "set_tcp_nodelay true",
            *self._options,
        ]
        if users:
            passwords = self.folder / "passwords"
            passwords.touch(0o600)
            for name, password in users.items():
                subprocess.run(["mosquitto_passwd", "-b", passwords, name, password], check=True)
            lines.append(f"password_file {passwords}")
        if tls:
            lines += [f"certfile {tls[0]}", f"keyfile {tls[1]}"]
        if persistent:
            lines += ["persistence true", f"persistence_location {self.folder}/"]
        (self.folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")
        return [MOSQUITTO, "-c", self.folder / "mosquitto.conf"]

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def start(self):
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(self._command, stdout=log, stderr=log)
        wait_until(self._listening)
        return self

    def _listening(self):
        assert self.process.poll() is None, f"the broker exited:\n{self.log}"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def publish(self, messages, retain=False):
        """Send each (topic, payload) at QoS 1, as a sensor that knows nothing of NetCP does."""
        publish.multiple([(*each, 1, retain) for each in messages], "127.0.0.1", self.port)

    def change_acl(self, acl):
        (self.folder / "acl").write_text(acl)
        self.process.send_signal(signal.SIGHUP)

    def stop(self):
        self.process.terminate()
        self.process.wait(30)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()


def make_certificate(folder, name):
    """A self-signed certificate for 127.0.0.1, and its key."""
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    certificate, key = Path(folder) / f"{name}.pem", Path(folder) / f"{name}-key.pem"
    request = "openssl req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1"
    names = ["-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1"]
    command = [*request.split(), *names, "-out", certificate, "-keyout", key]
    subprocess.run(command, check=True, capture_output=True)
    return certificate, key
