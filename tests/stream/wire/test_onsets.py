import json

import msgpack
import numpy as np
import pytest
import zmq

from netcp_stream import Clock, Onset, Packet, Sender
from netcp_stream.onset import check_input
from netcp_stream.refusal import PacketError
from netcp_stream.wire import Decoder, SensorSettings, encode

TIME = 1476446400030000001
BARE = {"v": 1, "kind": "onset", "channel": "IV.ARRO", "time_ns": TIME}
FULL = BARE | {"probability": 0.85, "phase": "P", "amplitude": 2.1e-7}
CLOCK = {"v": 1, "kind": "clock", "time_ns": TIME}
PAIRS = [
    (BARE, Onset("IV.ARRO", TIME)),
    (FULL, Onset("IV.ARRO", TIME, 0.85, "P", 2.1e-7)),
    (CLOCK, Clock(TIME)),
]
ENCODINGS = pytest.mark.parametrize("pack", [msgpack.packb, lambda f: json.dumps(f).encode()])


@ENCODINGS
@pytest.mark.parametrize("topic", [None, "netcp/default/data/x", "plant/picks"])
@pytest.mark.parametrize(("fields", "item"), PAIRS)
def test_the_published_format_is_read_and_written(pack, topic, fields, item):
    assert Decoder().decode(pack(fields | {"picker": "mine"}), topic) == [item]
    assert msgpack.unpackb(encode(item)) == fields


@ENCODINGS
@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        (BARE | {"v": 2}, "bad_version"),
        (BARE | {"kind": "pick"}, "malformed"),
        *[({k: BARE[k] for k in BARE if k != lost}, "malformed") for lost in BARE],
        ({"v": 1, "kind": "clock"}, "malformed"),
        *[(BARE | {"channel": bad}, "bad_channels") for bad in ("", 7, ["a"], "a" * 201)],
        *[(BARE | {"time_ns": bad}, "bad_time") for bad in (1.5e9, "2016", None, True, 2**63)],
        (CLOCK | {"time_ns": np.inf}, "bad_time"),
        *[(BARE | {"probability": bad}, "bad_probability") for bad in (85, -0.1, np.nan, "1")],
        *[(BARE | {"phase": bad}, "bad_phase") for bad in (1, "P" * 65)],
        *[(BARE | {"amplitude": bad}, "bad_amplitude") for bad in (np.inf, "big", True)],
    ],
)
def test_a_bad_one_is_refused_and_never_taken_for_a_plain_reading(pack, fields, reason):
    with pytest.raises(PacketError) as refusal:
        Decoder().decode(pack(fields), "plant/picks")
    assert refusal.value.reason == reason


def test_a_reading_may_have_a_kind_of_its_own():
    decoder = Decoder(sensors=SensorSettings(rate=1))
    (packet,) = decoder.decode(b'{"kind": "clock", "drift": 0.2}', "plant/a")
    assert packet.channels == ("plant/a/drift",)


def test_numpys_values_become_plain_ones():
    onset = check_input(Onset(np.str_("a"), np.int64(TIME), np.float32(0.5), "", np.nan))
    assert onset == Onset("a", TIME, 0.5)
    assert (type(onset.channel), type(onset.time_ns), type(onset.probability)) == (str, int, float)
    packet = check_input(Packet(["a"], np.int64(5), 2, np.ma.array([[1, 9]], mask=[[0, 1]])))
    assert (packet.channels, type(packet.samples)) == (("a",), np.ndarray)
    np.testing.assert_equal(packet.samples, [[1, np.nan]])


@pytest.mark.parametrize("names", ["ab", ("a", "\ud800"), None])
def test_names_that_only_python_can_get_wrong_are_refused(names):
    with pytest.raises(PacketError, match="channel"):
        check_input(Packet(names, 0, 1.0, np.zeros((2, 1))))


def test_a_sender_sends_them():
    with zmq.Context() as context, context.socket(zmq.PULL) as socket:
        socket.rcvtimeo = 30_000
        with Sender(f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}") as sender:
            for fields, item in PAIRS:
                sender.send(item)
                assert msgpack.unpackb(socket.recv()) == fields
