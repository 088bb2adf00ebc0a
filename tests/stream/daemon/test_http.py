"""Clients that hold connections to the daemon's HTTP server, and do little with them."""

import select
import socket
from contextlib import ExitStack, closing, suppress
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from netcp_core import InputError
from tests.support.daemon import wait_until
from tests.support.scripted import Scripted


def connect(daemon):
    return socket.create_connection(("127.0.0.1", urlsplit(daemon.http).port), 60)


def is_closed(client):
    with suppress(ConnectionError):
        while select.select([client], [], [], 0)[0]:
            if not client.recv(2**16):
                return True
        return False
    return True


def test_a_crowd_of_idle_clients_is_bounded_and_a_probe_gets_through(tmp_path, caplog):
    with Scripted(tmp_path) as daemon, ExitStack() as stack:
        crowd = [stack.enter_context(connect(daemon)) for _ in range(300)]
        assert daemon.request("/healthz") == (200, "ok\n")
        assert list(map(is_closed, crowd)) == [True] * 101 + [False] * 199
        assert daemon.metric("netcp_http_connections_closed_total", reason="crowded") >= 101
    assert caplog.text.count("idle longest") == 1


def test_only_a_whole_request_keeps_a_connection_open(tmp_path):
    with Scripted(tmp_path, http={"idle_seconds": 2}) as daemon, ExitStack() as stack:
        busy = stack.enter_context(closing(HTTPConnection(urlsplit(daemon.http).netloc)))
        busy.connect()
        mute, served, dribbling = (stack.enter_context(connect(daemon)) for _ in range(3))
        served.sendall(b"GET /healthz HTTP/1.1\r\nHost: test\r\n\r\n")
        dribbling.sendall(b"GET /healthz HTTP/1.1\r\nHost: ")

        def only_the_busy_one_is_left():
            busy.request("GET", "/healthz")
            assert busy.getresponse().read() == b"ok\n"
            with suppress(ConnectionError):
                dribbling.sendall(b"x")
            return all(map(is_closed, (mute, served, dribbling)))

        wait_until(only_the_busy_one_is_left, timeout=20, interval=0.2)
        assert daemon.metric("netcp_http_connections_closed_total", reason="idle") == 3


def test_a_busy_port_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as holder:
        bind = f"127.0.0.1:{holder.getsockname()[1]}"
        with pytest.raises(InputError, match=f"HTTP on {bind}: address already in use$"):
            Scripted(tmp_path, http={"bind": bind}).start()
