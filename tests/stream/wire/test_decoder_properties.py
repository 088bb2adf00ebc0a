"""Whatever the bytes, the decoder gives packets that the engine can take, or PacketError."""

import json

import msgpack
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from benchmarks.fuzz import EXAMPLES, check_payloads
from netcp_stream import Packet
from netcp_stream.wire import Decoder, encode
from tests.support.sensor_formats import as_json

NAMES = st.lists(st.text(min_size=1, max_size=12), min_size=1, max_size=4, unique=True).map(tuple)
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=6,
)
STATES = (b"OFF", b"ON")
DOCUMENTS = [json.loads(example) for example in EXAMPLES if example.startswith(b'{"')]


@st.composite
def packets(draw):
    names = draw(NAMES)
    dtype = draw(st.sampled_from(["<i2", "<i4", "<f4", "<f8"]))
    samples = draw(arrays.arrays(dtype, (len(names), draw(st.integers(1, 20)))))
    return Packet(
        names, draw(st.integers(-8 * 10**18, 8 * 10**18)), draw(st.floats(1e-5, 1e5)), samples
    )


@given(packets())
def test_a_packet_survives_both_encodings(packet):
    (binary,) = Decoder().decode(encode(packet))
    (text,) = Decoder().decode(as_json(packet))
    for got in (binary, text):
        assert (got.channels, got.start_ns, got.rate) == (
            packet.channels,
            packet.start_ns,
            packet.rate,
        )
    assert binary.samples.dtype == packet.samples.dtype
    assert binary.samples.tobytes() == packet.samples.tobytes()
    np.testing.assert_equal(
        text.samples, np.where(np.isfinite(packet.samples), packet.samples, np.nan)
    )


def test_every_example_is_accepted_so_that_damage_to_it_reaches_its_decoder():
    assert all(check_payloads([example] * 3) for example in EXAMPLES)


@settings(max_examples=500)
@given(st.sampled_from(EXAMPLES), st.integers(0, 130), st.integers(0, 4), st.binary(max_size=4))
def test_damaged_bytes_give_only_the_declared_error(example, at, cut, inserted):
    check_payloads([example, example[:at] + inserted + example[at + cut :], example[:at]], rate=1)


@settings(max_examples=300)
@given(st.sampled_from(DOCUMENTS), st.integers(0, 100), VALUES)
def test_any_value_in_any_field_gives_only_the_declared_error(document, field, value):
    changed = document | {list(document)[field % len(document)]: value}
    check_payloads([json.dumps(changed).encode(), msgpack.packb(changed)], rate=1)


@given(st.lists(st.integers(0, 3000) | st.integers(0, 10**13), min_size=10, max_size=60))
def test_any_order_of_times_gives_only_the_declared_error(milliseconds):
    check_payloads(b"{'EHZ', %.3f, 1, 2}" % (ms / 1000) for ms in milliseconds)
    check_payloads(b'{"a": 1, "ts": %d}' % (10**12 + ms) for ms in milliseconds)
    check_payloads(b'{"on": "%s", "ts": %d}' % (STATES[ms % 2], 10**12 + ms) for ms in milliseconds)
