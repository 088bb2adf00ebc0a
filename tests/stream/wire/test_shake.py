import numpy as np
import pytest

from netcp_stream import Packet
from netcp_stream.refusal import PacketError
from netcp_stream.wire import Decoder, Limits
from tests.support.sensor_formats import as_shake

START_NS = 1582315130_292_000_000


def datagram(number, size=25, rate=100.0, shift_ns=0):
    start_ns = START_NS + round(number * size * 1e9 / rate) + shift_ns
    return as_shake(Packet(("EHZ",), start_ns, rate, np.arange(size)[None] + number * size))


def decode(datagrams, decoder=None, sender="R1"):
    decoder = decoder or Decoder()
    return [packet for one in datagrams for packet in decoder.decode(one, sender=sender)]


@pytest.mark.parametrize(("size", "rate"), [(25, 100), (50, 50), (25, 50), (100, 100), (32, 128)])
def test_the_rate_is_measured_and_no_datagram_is_lost_to_measuring(size, rate):
    packets = decode(datagram(k, size, rate) for k in range(12))
    assert {(packet.channels, packet.rate) for packet in packets} == {(("AM.R1.00.EHZ",), rate)}
    assert packets[0].start_ns == START_NS
    assert np.hstack([packet.samples[0] for packet in packets]).tolist() == list(range(12 * size))


@pytest.mark.parametrize("first", [[0, 2, 3], [0, 2, 4, 5], [0, 3, 6, 7], [2, 0, 1], [0, 0, 2, 2]])
def test_early_loss_repeats_or_reordering_never_lower_the_rate(first):
    numbers = [*first, *range(8, 14)]
    packets = decode(map(datagram, numbers))
    assert [packet.rate for packet in packets] == [100.0] * len(numbers)


def test_jitter_and_a_clock_step_leave_the_rate_alone():
    jitter_ns = np.random.default_rng(0).integers(-1, 2, 60) * 10**6
    step_ns = np.where(np.arange(60) >= 30, -2_100_000_000, 0)
    packets = decode(datagram(k, shift_ns=int(jitter_ns[k] + step_ns[k])) for k in range(60))
    assert [packet.rate for packet in packets] == [100.0] * 60


def test_a_real_change_of_rate_is_followed():
    slow = [datagram(k, 50, 50.0) for k in range(10)]
    packets = decode(slow + [datagram(k) for k in range(40, 50)])
    assert (packets[9].rate, packets[-1].rate) == (50.0, 100.0)


@pytest.mark.parametrize(
    ("sender", "name"), [("GE.X", "GE.X.00.EHZ"), ("GE.X.", "GE.X..EHZ"), (None, "AM.SHAKE.00.EHZ")]
)
def test_the_sender_names_the_station(sender, name):
    assert decode(map(datagram, range(3)), sender=sender)[0].channels == (name,)


def test_what_waits_for_a_rate_is_bounded_and_counted():
    decoder = Decoder(Limits(max_packet_channels=2))
    assert decode([datagram(0)] * 20, decoder) == []
    for sender in "AB":
        decode([datagram(0)], decoder, sender)
    assert decoder.dropped == {"unknown_rate": 4, "forgotten_channel": 1}


@pytest.mark.parametrize(
    "payload",
    [
        datagram(0)[:-3],
        b"{'EHZ', 1582315130.292}",
        b"{'EHZ', 1.0, 1.5}",
        b"{'EHZ', 1.0, 9999999999}",
    ],
)
def test_a_broken_datagram_is_refused(payload):
    with pytest.raises(PacketError):
        decode([payload])
