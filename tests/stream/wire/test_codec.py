import json
import struct

import msgpack
import numpy as np
import pytest

from netcp_stream import Packet
from netcp_stream.refusal import PacketError
from netcp_stream.wire import Decoder, Limits, encode

FIELDS = {
    "v": 1,
    "channels": ["BP.FROB..BP1", "b"],
    "start_ns": 1096410720008636000,
    "rate": 20.0,
    "dtype": "<i4",
    "samples": struct.pack("<6i", 1, 2, 3, 4, 5, -6),
}
LISTED = {k: v for k, v in FIELDS.items() if k != "dtype"} | {"samples": [[1, 2, 3], [4, 5, -6]]}


def binary(**changes):
    return msgpack.packb(FIELDS | changes)


def text(**changes):
    return json.dumps(LISTED | changes).encode()


def decode(payload, **limits):
    (packet,) = Decoder(Limits(**limits)).decode(payload)
    return packet


@pytest.mark.parametrize(
    "payload",
    [
        binary(),
        binary(rate=20, firmware="1.2"),
        text(),
        b"\xef\xbb\xbf \n" + text() + b"\r\n\0",
    ],
)
def test_the_published_format_is_read_row_by_row(payload):
    packet = decode(payload)
    assert packet.channels == ("BP.FROB..BP1", "b")
    assert (packet.start_ns, packet.rate) == (1096410720008636000, 20.0)
    assert packet.samples.tolist() == [[1, 2, 3], [4, 5, -6]]


def test_encode_writes_the_published_format_whatever_the_memory_layout():
    samples = np.array([[1, 4], [2, 5], [3, -6]], dtype=">i4").T
    packet = Packet(("BP.FROB..BP1", "b"), np.int64(1096410720008636000), 20, samples)
    assert msgpack.unpackb(encode(packet)) == FIELDS


@pytest.mark.parametrize("dtype", ["i1", "u1", "u2", "u4", "f2", ">f4", ">f8"])
def test_other_sample_types_are_widened_without_loss(dtype):
    bounds = np.finfo(dtype) if "f" in dtype else np.iinfo(dtype)
    samples = np.array([[bounds.min, bounds.max]], dtype)
    assert decode(encode(Packet(("a",), 0, 1.0, samples))).samples.tolist() == samples.tolist()


def test_masked_samples_are_sent_as_missing():
    samples = np.ma.array([[1, 999, 3]], mask=[[False, True, False]])
    np.testing.assert_equal(
        decode(encode(Packet(("a",), 0, 1.0, samples))).samples, [[1, np.nan, 3]]
    )


@pytest.mark.parametrize("samples", [np.zeros(2), np.zeros((5, 2)), np.zeros((2, 5), complex)])
def test_encode_refuses_samples_that_would_be_misread(samples):
    with pytest.raises(PacketError, match="samples must"):
        encode(Packet(("a", "b"), 0, 1.0, samples))


def test_null_and_nan_are_missing_samples_in_json():
    packet = decode(text(samples=[[None, 2, np.nan], [np.inf, 5, 6]]))
    np.testing.assert_equal(packet.samples, [[np.nan, 2, np.nan], [np.nan, 5, 6]])
    assert packet.start_ns == LISTED["start_ns"]


@pytest.mark.parametrize("start_ns", [0, -(10**18), 7_620_000_000 * 10**9, 1.7e18])
def test_odd_but_possible_times_are_left_to_the_engine(start_ns):
    assert decode(binary(start_ns=start_ns)).start_ns == start_ns


REFUSED = {
    "unknown_format": [b"", b"hello", b"\xc1", b"[1, 2]", b"21.5", b'{"temperature": 3}'],
    "malformed": [
        binary()[:-1],
        binary() + b"\0",
        b"\x81\xa1v\xdd\xff\xff\xff\xff",
        b"\x81\xa1v" + b"\x91" * 5000,
        b"\x81\x01\x02",
        b"\x81\xa1\xff\x01",
        msgpack.packb({"v": 1}),
        text()[:-1],
        b'{"channels": ' + b"[" * 5000 + b"NaN",
        text(channels=["\ud800", "b"], note=np.nan),
        b"000001D " + bytes(100),
        b'{"device_id": "7", "x": [1], "sr": 0}',
    ],
    "bad_version": [binary(v=2), binary(v="1"), text(v=True)],
    "bad_channels": [
        binary(channels=[]),
        binary(channels="ab"),
        binary(channels=["a", "a"]),
        binary(channels=["a", ""]),
        binary(channels=["a", b"b"]),
        binary(channels=["a", "b" * 201]),
        text(channels=["a", ["b"]]),
    ],
    "bad_time": [
        binary(start_ns=1.7e9),
        binary(start_ns=np.nan),
        binary(start_ns=2**63),
        binary(start_ns=None),
        text(start_ns="2004-09-28"),
        text(start_ns=10**30),
        binary(rate=1e-5, samples=bytes(800_000)),
    ],
    "bad_rate": [binary(rate=rate) for rate in (0, -1, np.nan, np.inf, 1e9, 1e-300, "20", True)],
    "bad_samples": [
        binary(samples=b""),
        binary(samples=bytes(12)),
        binary(dtype=">i4"),
        binary(dtype="O"),
        binary(dtype=["<i4"]),
        text(samples=[[1, 2], [3]]),
        text(samples=[[1, 2, 3]]),
        text(samples=[1, 2]),
        text(samples=[[], []]),
        text(samples=[["1"], ["2"]]),
        text(samples=[[True], [False]]),
    ],
    "too_many_channels": [binary(channels=list(map(str, range(10_001))), samples=bytes(40_004))],
    "too_large": [binary(samples=bytes(2**23))],
}


@pytest.mark.parametrize("reason", REFUSED)
def test_a_bad_payload_is_refused_with_its_reason_in_one_short_line(reason):
    for payload in REFUSED[reason]:
        with pytest.raises(PacketError) as refusal:
            decode(payload)
        assert refusal.value.reason == reason, payload[:200]
        assert str(refusal.value).isprintable()
        assert len(str(refusal.value)) < 200


def test_limits_can_be_raised():
    assert decode(binary(rate=1e6), max_rate=1e6).rate == 1e6


@pytest.mark.parametrize(
    "change",
    [
        {},
        *({"v": v} for v in (True, 1.0, 2, None)),
        *({"channels": names} for names in ([], "a", ["a", "b"], [""], [1], ["é"], ["x" * 201])),
        *({"rate": rate} for rate in (100, 0.0, float("nan"), 1e6, 1e-6, None)),
        *({"start_ns": time} for time in (1.7e18, 2**63, True, "1")),
        *({"dtype": dtype} for dtype in ("<f8", ">i4", {}, None)),
        *({"samples": samples} for samples in (b"", b"12345", "1234", [[1, 2]], None)),
        {"kind": "clock", "time_ns": 0},
    ],
)
def test_the_short_path_decodes_or_refuses_as_the_careful_one_does(change, monkeypatch):
    fields = {"v": 1, "channels": ["a"], "start_ns": 5, "rate": 2.0, "dtype": "<i4"}
    fields |= {"samples": bytes(range(16))} | change

    def outcome():
        try:
            return repr(Decoder().decode(msgpack.packb(fields)))
        except PacketError as error:
            return error.reason, str(error)

    quick = outcome()
    monkeypatch.setattr("netcp_stream.wire.codec.usual_packet", lambda fields: None)
    assert quick == outcome()
