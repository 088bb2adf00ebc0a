import json

import numpy as np
import pytest

from netcp_stream.refusal import PacketError
from netcp_stream.wire import Decoder, SensorSettings

EPOCH = 1_700_000_000
TOPIC = "plant/pump"


def decode(document, topic=TOPIC, **settings):
    decoder = Decoder(sensors=SensorSettings(rate=1, **settings))
    (packet,) = decoder.decode(json.dumps(document).encode(), topic, arrival_ns=7)
    return packet


def stream(seconds, stamped=False):
    """Reading k has the value k. Returns each sample's value, time and rate, and the drops."""
    decoder, packets = Decoder(), []
    for k, second in enumerate(seconds):
        document = {"value": k, "ts": EPOCH + second} if stamped else k
        arrival_ns = 0 if stamped else EPOCH * 10**9 + round(second * 1e9)
        packets += decoder.decode(json.dumps(document).encode(), TOPIC, arrival_ns=arrival_ns)
    values = [packet.samples.item() for packet in packets]
    times = np.array([packet.start_ns / 1e9 - EPOCH for packet in packets])
    return values, times, np.array([packet.rate for packet in packets]), decoder.dropped


@pytest.mark.parametrize(
    ("topic", "document", "expected"),
    [
        (TOPIC, -21.5, {"plant/pump": -21.5}),
        ("netcp/default/data/pump/flow%20rate", 3, {"pump/flow rate": 3}),
        (TOPIC, {"value": 2, "unit": "bar"}, {"plant/pump": 2}),
        (TOPIC, {"t": 20, "v": 1, "on": "x", "x": {}}, {"plant/pump/t": 20, "plant/pump/v": 1}),
        ("netcp/default/data", {"flow": 1, "Time": 123456}, {"flow": 1}),
    ],
)
def test_the_topic_and_the_fields_name_the_channels(topic, document, expected):
    packet = decode(document, topic)
    assert dict(zip(packet.channels, packet.samples[:, 0], strict=True)) == expected
    assert packet.start_ns == 7


@pytest.mark.parametrize(
    "stamp",
    [
        1700000000.25,
        1700000000250,
        "1700000000250",
        1700000000250000,
        1700000000250000000,
        "2023-11-14T22:13:20.25Z",
        "2023-11-14 23:13:20.25+01:00",
        "1.70000000025E9",
    ],
)
def test_a_readings_own_time_is_used_in_any_unit(stamp):
    assert decode({"value": 1, "timestamp": stamp}).start_ns == 1700000000_250_000_000
    assert decode({"value": 1, "at": stamp}, time_field="at").start_ns == 1700000000_250_000_000


@pytest.mark.parametrize(
    ("topic", "document", "reason"),
    [
        (TOPIC, {"mode": "auto"}, "bad_samples"),
        (TOPIC, {"value": 1, "time": "03/04/2024 10:00"}, "bad_time"),
        (TOPIC, {"value": 1, "time": 1e300}, "bad_time"),
        (TOPIC, {"v": 1, "start_ns": 0, "rate": 5}, "malformed"),
        ("netcp/default/data", 1, "bad_channels"),
        ("netcp/default/alerts/event", {"seq": 1}, "unknown_format"),
    ],
)
def test_what_is_no_reading_is_refused(topic, document, reason):
    with pytest.raises(PacketError) as refusal:
        decode(document, topic)
    assert refusal.value.reason == reason


@pytest.mark.parametrize("period", [0.02, 0.1, 1.0, 1.013, 60.0])
def test_jittery_arrivals_from_a_drifting_sender_make_one_even_channel(period):
    true = period * (np.arange(1500) + 0.01 * np.arange(1500) ** 2 / 3000)
    delays = np.random.default_rng(1).exponential(min(0.03, period), len(true))
    values, times, rates, dropped = stream(np.maximum.accumulate(true + delays))
    assert values == list(range(len(true)))
    assert not dropped
    np.testing.assert_allclose(np.diff(times) * rates[1:], 1, atol=0.1)
    np.testing.assert_allclose(rates[300:] * period, 1, atol=0.04)
    assert np.abs(times - true)[300:].max() < 0.1 + period / 4


@pytest.mark.parametrize("stamped", [False, True])
def test_a_silence_is_a_gap_and_does_not_change_the_rate(stamped):
    seconds = [0, 2, *range(3, 50), *range(51, 60), *range(4000, 4100)]
    _, times, rates, _ = stream(seconds, stamped)
    assert times.tolist() == seconds
    assert set(rates) == {1.0}


@pytest.mark.parametrize("stamped", [False, True])
def test_readings_that_share_a_second_are_spread_over_it(stamped):
    values, times, rates, _ = stream([k // 4 for k in range(3, 600)], stamped)
    assert len(values) == 597
    assert set(rates) == {4.0}
    np.testing.assert_allclose(np.diff(times)[8:], 0.25, atol=0.02)


def test_a_sender_that_speeds_up_is_followed_and_the_excess_is_counted():
    values, _, rates, dropped = stream([*range(100), *(100 + np.arange(600) / 5)])
    assert (rates[0], rates[-1]) == (1.0, 5.0)
    assert 0 < dropped["too_fast"] == 700 - len(values) < 100


def test_a_burst_with_no_time_between_its_readings_waits_within_bounds():
    values, _, _, dropped = stream([0] * 1000)
    assert (values, dropped) == ([], {"unknown_rate": 600})
