import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from netcp_stream import Packet
from replay_tools.recording import packetise
from tests.support.waveforms import flatten

ORIGIN_NS = 1_700_000_000 * 10**9
CHANNELS = st.lists(
    st.tuples(
        st.sampled_from([0.1, 1, 31.25, 100, 256 / 3]),
        st.sampled_from([0, 8_636_000, 70 * 10**9]),
        st.lists(
            st.tuples(st.integers(1, 300), st.sampled_from([0, 0, 1, 5000])), min_size=1, max_size=5
        ),
    ),
    min_size=1,
    max_size=4,
)


def blocks_of(channels):
    """Each channel is a rate, a start, and records of some length with a gap before them."""
    blocks = []
    for number, (rate, offset_ns, records) in enumerate(channels):
        index = 0
        for length, gap in records:
            start_ns = ORIGIN_NS + offset_ns + round((index + gap) * 1e9 / rate)
            samples = np.arange(index + gap, index + gap + length)[None]
            blocks.append(Packet((f"c{number}",), start_ns, rate, samples))
            index += gap + length
    return sorted(blocks, key=lambda block: block.start_ns)


def cut(blocks, seconds=0.25):
    return list(packetise(blocks, seconds, {name: b.rate for b in blocks for name in b.channels}))


@given(CHANNELS, st.sampled_from([0.04, 0.25, 7]))
def test_every_sample_comes_once_at_its_own_time_and_in_order(channels, seconds):
    blocks = blocks_of(channels)
    packets = cut(blocks, seconds)
    starts = [packet.start_ns for packet in packets]
    assert starts == sorted(starts)
    assert all((packet.samples.shape[1] - 1) / packet.rate <= seconds for packet in packets)
    found = flatten(packets)
    for name, (times, values) in flatten(blocks).items():
        np.testing.assert_array_equal(found[name][1], values)
        assert np.abs(found[name][0] - times).max() <= 3


def test_packets_do_not_depend_on_the_records():
    whole = cut(blocks_of([(100, 8_636_000, [(9000, 0)])]))
    pieces = cut(blocks_of([(100, 8_636_000, [(1, 0), (412, 0), (8000, 0), (587, 0)])]))
    assert [(p.start_ns, p.samples.tolist()) for p in pieces] == [
        (p.start_ns, p.samples.tolist()) for p in whole
    ]


def test_a_duplicate_record_never_shares_a_packet_with_its_original():
    packets = cut(2 * blocks_of([(100, 0, [(25, 0)]), (100, 0, [(25, 0)])]))
    assert [packet.channels for packet in packets] == [("c0", "c1"), ("c0", "c1")]


def test_many_fast_channels_are_spread_over_packets_of_modest_size():
    names = tuple(map(str, range(2000)))
    packets = cut([Packet(names, 0, 2000.0, np.zeros((2000, 500), "i2"))])
    assert sum((packet.channels for packet in packets), ()) == names
    assert max(packet.samples.size for packet in packets) <= 2**15
