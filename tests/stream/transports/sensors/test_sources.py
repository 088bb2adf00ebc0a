import asyncio
import socket
import sys
from contextlib import suppress
from urllib.parse import urlsplit

import pytest

from netcp_core import InputError
from netcp_stream.daemon.inbox import Inbox, InputPort
from netcp_stream.transports.sensors import open_source, udp
from netcp_stream.transports.sensors.source import SensorInput


def collect(source, count, once_open=lambda: None):
    async def run():
        queue = asyncio.Queue()
        await source.open()
        once_open()
        task = asyncio.create_task(source.run(lambda *delivery: queue.put(delivery)))
        try:
            return [await asyncio.wait_for(queue.get(), 60) for _ in range(count)]
        finally:
            task.cancel()
            with suppress(asyncio.CancelledError):
                await task

    return asyncio.run(run())


@pytest.mark.parametrize(
    ("query", "station"),
    [
        ("", "127-0-0-1_{port}"),
        ("?station=R1", "R1"),
        ("?station=R1@127.0.0.2,AM.R2@127.0.0.1&station=R3", "AM.R2"),
    ],
)
def test_udp_names_the_station_by_sender_or_port(query, station):
    source = open_source(f"udp://127.0.0.1:0{query}")

    def send():
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.sendto(b"data", ("127.0.0.1", urlsplit(source.url).port))

    assert collect(source, 1, send) == [(b"data", station.format(port=urlsplit(source.url).port))]
    assert not source.connected


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells")
def test_datagrams_that_the_system_drops_are_counted(monkeypatch):
    monkeypatch.setattr(udp, "_BUFFER_BYTES", 4096)
    inbox = Inbox(2**20, 2**20)
    link = SensorInput(open_source("udp://127.0.0.1:0"), InputPort(inbox, "udp"))

    async def run():
        await link.open()
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            for _ in range(100):
                sender.sendto(bytes(1000), ("127.0.0.1", urlsplit(link.url).port))
        reading = asyncio.create_task(link.run())
        while inbox.received["udp"] + inbox.rejected["queue_full"] < 100:
            await asyncio.wait_for(inbox.take(), 10)
        reading.cancel()

    asyncio.run(run())
    assert 50 < inbox.rejected["queue_full"] == 100 - inbox.received["udp"]


def test_a_busy_udp_port_is_reported():
    with socket.socket(type=socket.SOCK_DGRAM) as holder:
        holder.bind(("127.0.0.1", 0))
        source = open_source(f"udp://127.0.0.1:{holder.getsockname()[1]}")
        with pytest.raises(InputError, match="cannot listen"):
            asyncio.run(source.open())


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("udp://:8888", "form"),
        ("udp://127.0.0.1:99999", "not valid"),
        ("udp://127.0.0.1?name=R1", "form"),
        ("udp://127.0.0.1?station=R1,R2", "apart"),
        ("udp://127.0.0.1?station=R1@shake", "not an IP address"),
        ("udp://127.0.0.1?station=a.b.c.d", "not a station"),
        ("seedlink://127.0.0.1", "names no station"),
        ("seedlink://127.0.0.1?select=IU.COLA", "such as"),
        ("seedlink://127.0.0.1?select=IU_COLA:BHZ%0D%0ABYE", "such as"),
        (
            "seedlink://me:secret@127.0.0.1?select=IU_COLA",
            "^seedlink:// takes no user name or password$",
        ),
    ],
)
def test_a_bad_url_is_refused_before_any_socket_is_made(url, cause):
    with pytest.raises(InputError, match=cause):
        open_source(url)
