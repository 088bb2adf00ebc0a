"""The short path for a topic's repeated shape of message, against the careful one."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from netcp_stream.refusal import PacketError
from netcp_stream.wire import Decoder, SensorSettings
from netcp_stream.wire.readings.telemetry import TelemetryDecoder
from tests.support.readings import EPOCH, nanoseconds

KEYS = ["value", "flow", "time", "ts", "id", "seq", "sensor", "channel", "model", "count", "v"]
ODD = st.sampled_from([None, True, "ON", "x", "2.5", [1], {"a": 1}, 7, "2023-11-14T23:13:20"])
SETTINGS = [{}, {"rate": 1.0}, {"id_fields": ("flow",)}, {"time_field": "model", "keep": ("*",)}]


def outcomes(payloads, sensors, careful):
    decoder, results = Decoder(sensors=SensorSettings(**sensors)), []
    if careful:
        decoder._telemetry.decode_plain = lambda *_: None
    for second, payload in enumerate(payloads):
        try:
            results.append(repr(decoder.decode(payload, "t", arrival_ns=nanoseconds(second))))
        except PacketError as error:
            results.append(str(error))
    return results, decoder.dropped, decoder.left_out.fields, decoder.memory()


@settings(max_examples=150, deadline=None)
@given(
    st.lists(st.sampled_from(KEYS), unique=True, max_size=3),
    st.dictionaries(st.tuples(st.integers(0, 11), st.integers(0, 2)), ODD, max_size=4),
    st.sampled_from(SETTINGS),
)
def test_both_paths_give_the_same_packets_whatever_the_values(keys, oddities, sensors):
    def document(second):
        usual = [EPOCH + second if key in ("time", "ts") else second / 4 for key in keys or [""]]
        values = [oddities.get((second, k), value) for k, value in enumerate(usual)]
        return dict(zip(keys, values, strict=True)) if keys else values[0]

    payloads = [json.dumps(document(second)).encode() for second in range(12)]
    assert outcomes(payloads, sensors, careful=False) == outcomes(payloads, sensors, careful=True)


@pytest.mark.parametrize("payload", [b"21.5", b'{"a": 1, "b": 2.5}', b'{"ts": 1700000000, "a": 1}'])
def test_a_plain_topic_is_worked_out_only_once(payload, monkeypatch):
    decoder = Decoder(sensors=SensorSettings(rate=1.0))
    decoder.decode(payload, "t", arrival_ns=nanoseconds(0))
    monkeypatch.delattr(TelemetryDecoder, "decode")
    assert decoder.decode(payload.replace(b"00,", b"01,"), "t", arrival_ns=nanoseconds(1))
