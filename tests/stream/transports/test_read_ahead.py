import asyncio
import socket

import aiomqtt
import pytest

from netcp_stream.transports.mqtt.read_ahead import READ_BYTES, ReadAhead, read_ahead
from tests.support.broker import Broker


@pytest.fixture
def ends():
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()) as sender,
        server.accept()[0] as receiver,
    ):
        yield sender, ReadAhead(receiver)


def test_a_header_brings_what_follows_it_and_a_body_does_not(ends):
    sender, reader = ends
    sender.sendall(b"abcdef")
    assert (reader.recv(2), reader.pending()) == (b"ab", 0)
    assert (reader.recv(1), reader.pending()) == (b"c", 3)
    assert (reader.recv(9), reader.pending()) == (b"def", 0)
    sender.close()
    assert reader.recv(1) == b""


def test_messages_of_every_size_come_whole_and_in_order(tmp_path):
    sent = [bytes([k]) * size for k, size in enumerate([0, 1, 500, 3 * READ_BYTES, 127] * 20)]

    async def echo(port):
        client = aiomqtt.Client("127.0.0.1", port)
        read_ahead(client)
        async with client, asyncio.timeout(60):
            assert isinstance(client._client.socket(), ReadAhead)
            await client.subscribe("echo")
            for payload in sent:
                await client.publish("echo", payload)
            return [(await anext(client.messages)).payload for _ in sent]

    with Broker(tmp_path) as broker:
        assert asyncio.run(echo(broker.port)) == sent
