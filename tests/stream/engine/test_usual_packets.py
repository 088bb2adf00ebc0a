"""The short path for a channel's next packet, against the careful one that takes any packet."""

from dataclasses import replace

import numpy as np
import pytest

from netcp_stream import Packet
from netcp_stream.engine.sample_feed import SampleFeed
from tests.support.streams import NAMES, at, of, packets, run, shifted, signals


def faulty(stream, seed):
    """Some packets are lost, repeated, delayed, jittered, or cast to another type or rate."""
    rng, dated = np.random.default_rng(seed), []
    faults = [
        lambda packet: [],
        lambda packet: [packet, packet],
        lambda packet: [shifted(packet, rng.normal(0, 0.01))],
        lambda packet: [shifted(packet, rng.normal(0, 1e-4))],
        lambda packet: [replace(packet, rate=1.005 * packet.rate)],
        lambda packet: [replace(packet, samples=packet.samples.astype(">i4"))],
    ]
    for packet in stream:
        made = faults[rng.integers(len(faults))](packet) if rng.random() < 0.06 else [packet]
        dated += [(at(packet) + (rng.random() < 0.02) * rng.uniform(0, 3), each) for each in made]
    return [packet for _, packet in sorted(dated, key=lambda pair: pair[0])]


def of_mixed_lengths():
    lengths = 7, 25, 100, 600
    streams = [packets(signals()[[k]], [NAMES[k]], length) for k, length in enumerate(lengths)]
    pairs = [
        Packet((NAMES[4], "twin"), each.start_ns, each.rate, each.samples.repeat(2, axis=0))
        for each in packets(signals()[[4]], ["twin"])
    ]
    return sorted([each for stream in (*streams, pairs) for each in stream], key=lambda p: p.end_ns)


def with_a_hole_before_a_silence():
    return [p for p in packets() if not (of(p, NAMES[1], 41, 41.25) or of(p, NAMES[1], 41.75))]


def single_readings():
    values = np.random.default_rng(0).normal(size=(5, 150)) + 9 * (np.arange(150) >= 100)
    return faulty(packets(values, length=1, rate=1.0), 1)


@pytest.mark.parametrize(
    "stream, settings",
    [
        (lambda: faulty(packets(), 0), {}),
        (of_mixed_lengths, {}),
        (with_a_hole_before_a_silence, {}),
        (single_readings, {"preset": "process", "graph": None}),
    ],
)
def test_both_paths_give_the_same_messages_and_leave_the_same_state(stream, settings, monkeypatch):
    stream, take_usual, taken = stream(), SampleFeed.take_usual, []

    def counted(feed, packet):
        taken.append(take_usual(feed, packet))
        return taken[-1]

    monkeypatch.setattr(SampleFeed, "take_usual", counted)
    quick = run(stream, **settings)
    monkeypatch.setattr(SampleFeed, "take_usual", lambda feed, packet: False)
    careful = run(stream, **settings)

    assert 0.1 < np.mean(taken) < 1 and quick.alerts("change")
    assert [m.payload() for m in quick.messages] == [m.payload() for m in careful.messages]
    assert quick.stats == careful.stats
    np.testing.assert_equal(*(comparable(each.engine) for each in (quick, careful)))


def comparable(engine):
    state, arrays = engine.snapshot()
    return state, {name: array.tobytes() for name, array in arrays.items()}
