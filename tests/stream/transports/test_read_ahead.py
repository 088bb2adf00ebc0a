import asyncio
import socket

import aiomqtt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from netcp_stream.transports.mqtt.read_ahead import READ_BYTES, ReadAhead, read_ahead, skim_messages
from tests.support.broker import Broker, needs_mosquitto


@pytest.fixture
def ends():
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()) as sender,
        server.accept()[0] as receiver,
    ):
        yield sender, ReadAhead(receiver, skim=lambda buffer: 0)


def test_a_header_brings_what_follows_it_and_a_body_does_not(ends):
    sender, reader = ends
    sender.sendall(b"abcdef")
    assert (reader.recv(2), reader.pending()) == (b"ab", 0)
    assert (reader.recv(1), reader.pending()) == (b"c", 3)
    assert (reader.recv(9), reader.pending()) == (b"def", 0)
    sender.close()
    assert reader.recv(1) == b""


def skimmed(stream, has_properties=False):
    messages = []
    return *skim_messages(stream, has_properties, lambda *each: messages.append(each)), messages


AT_MOST_ONCE = b"\x31\x07\x00\x03a/bhi"  # retained
AT_LEAST_ONCE = b"\x3a\xcd\x01\x00\x01t\x12\x34" + b"x" * 200  # sent again


def test_whole_messages_are_skimmed_and_acknowledged_wherever_the_stream_is_cut():
    stream = AT_MOST_ONCE + AT_LEAST_ONCE
    first, second = ("a/b", b"hi", 0, True), ("t", b"x" * 200, 1, False)
    assert skimmed(stream) == (len(stream), b"\x40\x02\x12\x34", [first, second])
    for cut in range(len(stream)):
        expected = (len(AT_MOST_ONCE), b"", [first]) if cut >= len(AT_MOST_ONCE) else (0, b"", [])
        assert skimmed(stream[:cut]) == expected


@pytest.mark.parametrize(
    "other",
    [
        b"\xd0\x00",  # the answer to a ping
        b"\x34\x06\x00\x01t\x00\x01x",  # QoS 2
        b"\x30\x04\x00\x09ab",  # a topic longer than its message
        b"\x30\x04\x00\x01\xffx",  # not UTF-8
        b"\x30\x04\x00\x00ab",  # no topic
    ],
)
def test_anything_else_is_left_for_paho_with_all_that_follows_it(other):
    assert skimmed(AT_MOST_ONCE + other + AT_MOST_ONCE)[0] == len(AT_MOST_ONCE)


@given(
    st.sampled_from([0x30, 0x32]), st.lists(st.integers(0, 9) | st.integers(0, 255)), st.booleans()
)
def test_no_stream_makes_it_fail(flags, rest, has_properties):
    assert skimmed(bytes([flags, *rest]), has_properties)[0] <= 1 + len(rest)


@pytest.mark.parametrize("version", ["V311", pytest.param("V5", marks=needs_mosquitto)])
def test_messages_of_every_size_come_whole_and_in_order_by_either_way(tmp_path, version):
    """More go at QoS 1 than a broker sends ahead, so a missing acknowledgement would stall them."""
    sizes = [0, 1, 500, 2 * READ_BYTES, 127, 2**14 - 10, 2**14] * 12
    sent = [(f"echo/é{k}", bytes([k]) * size, min(k % 4, 1)) for k, size in enumerate(sizes)]
    received, by_paho = [], []

    class Queue(asyncio.Queue):
        def put_nowait(self, message):
            by_paho.append(message)
            received.append((message.topic.value, message.payload, message.qos))

    async def echo(port):
        protocol = aiomqtt.ProtocolVersion[version]
        client = aiomqtt.Client("127.0.0.1", port, protocol=protocol, queue_type=Queue)
        read_ahead(client._client, lambda *message: received.append(message[:3]))
        async with client, asyncio.timeout(60):
            await client.subscribe("echo/#", qos=1)
            for k, message in enumerate(sent):
                properties = Properties(PacketTypes.PUBLISH)
                properties.ContentType = "x" * 3 * k
                await client.publish(*message, properties=properties if version == "V5" else None)
                while len(received) <= k:
                    await asyncio.sleep(0.001)

    with Broker(tmp_path) as broker:
        asyncio.run(echo(broker.port))
    assert received == sent
    assert 0 < len(by_paho) < len(sent) - 20
