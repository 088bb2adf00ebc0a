"""Work for the engine and the decoder, in CPU time, that both today's code and the release can do.

As a script, it calls the function that is named with the JSON arguments that follow, and prints
the result. So it imports nothing that the release lacks.
"""

import gc
import json
import sys
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

import netcp_core as nc
from netcp_core.model.graph import GraphDraws
from netcp_stream import Engine, EngineSettings, GraphFile, Packet, write_graph
from netcp_stream.presets import get_preset
from netcp_stream.wire import Decoder
from netcp_stream.wire.codec import encode
from replay_tools.synthetic import START_NS, WaveNetwork, wave_network

SECOND = 10**9
EVENT_DELAY = 0.25  # seconds between stations, so that a front crosses a line of 8 within two


def true_graph(network: WaveNetwork, delay: float = 1.0) -> GraphFile:
    """The graph that a default `wave_network` was made from."""
    return graph_of(network.names, network.edges, delay)


def graph_of(names: Sequence[str], edges: Sequence[Sequence[str]], delay: float) -> GraphFile:
    """Made from one edge's draw, since the matrices of 10,000 channels would take gigabytes."""
    preset, row = get_preset("seismic"), {name: k for k, name in enumerate(names)}
    edge = 0.95, delay / preset.tick, 0.06
    longest = preset.ticks(preset.max_delay)
    one = nc.DelayedGraph([[0, 1], [0, 0]], *edge, preset.background_rate, longest).draws()
    ends = np.array(sorted([row[a], row[b]] for a, b in edges), np.int64).reshape(-1, 2).T.copy()
    by_edge = one.present.repeat(len(edges), 1), one.parameters.repeat(len(edges), 1)
    background = one.background[:, :1].repeat(len(names), 1)
    draws = GraphDraws(one.impulse, len(names), *ends, *by_edge, background)
    return GraphFile.from_draws(names, draws, preset)


def store_graph(path: str) -> None:
    """Replace a file of `graph_of`'s arguments by the graph, in the format of the code in use."""
    write_graph(Path(path), graph_of(*json.loads(Path(path).read_text())))


def event_network(channels: int, seconds: float, first: float) -> WaveNetwork:
    """One front, which reaches every channel within two seconds of `first`."""
    shape = {"together": True, "interval": 1000, "follow": 1, "jitter": 0.02}
    return wave_network(channels, seconds, first=first, delay=EVENT_DELAY, **shape)


def time_rounds(engine: Engine, rounds: Iterable[list[Packet]], batch: int) -> dict[str, Any]:
    """Feed `batch` packets to a call. Encoding every message as JSON is included."""
    taken, to_alert, alerts = [], [], Counter[str]()
    gc.freeze()  # As the daemon does, or each full collection would walk all of numba.
    for packets in rounds:
        arrivals = [(packet, packet.end_ns) for packet in packets]
        began = time.thread_time()
        for first in range(0, len(arrivals), batch):
            called = time.thread_time()
            messages = engine.feed_many(arrivals[first : first + batch])
            for message in messages:
                message.payload()
            if new := [m.body["kind"] for m in messages if m.is_alert and not m.body["revision"]]:
                alerts.update(new)
                to_alert += [time.thread_time() - called] * new.count("change")
        taken.append(time.thread_time() - began)
    speed = engine.stats["samples"] / sum(taken)
    return {"speed": speed, "rounds": taken, "to_alert": to_alert, "alerts": alerts}


def rounds_of(network: WaveNetwork, seconds: float) -> Iterator[list[Packet]]:
    """A packet from each channel, again and again."""
    packets = network.packets(seconds, channels=1)
    return (list(round_) for _, round_ in groupby(packets, lambda packet: packet.start_ns))


def time_waves(network: WaveNetwork, delay: float, length: float, batch: int) -> dict[str, Any]:
    graph = true_graph(network, delay)
    Engine.compile(EngineSettings(), graph)
    return time_rounds(Engine(EngineSettings(), graph), rounds_of(network, length), batch)


def waves(channels: int, seconds: float, length: float, batch: int) -> dict[str, Any]:
    """A front on each line of stations every 25 s or so, in packets of `length` seconds."""
    return time_waves(wave_network(channels, seconds, first=8), 1.0, length, batch)


def flood(channels: int) -> dict[str, Any]:
    return time_waves(event_network(channels, 22, first=10), EVENT_DELAY, 1.0, 512)


def plant(channels: int, seconds: int) -> np.ndarray:
    """A reading a second of white noise. A tenth of the channels step, by 6 deviations, once."""
    rng = np.random.default_rng(0)
    values = rng.normal(20, 1, (channels, seconds))
    for row in values[::10]:
        row[rng.integers(seconds // 3, seconds) :] += 6
    return values.round(3)


def readings(channels: int, seconds: int) -> dict[str, Any]:
    """The `process` preset, with one reading to a packet."""
    Engine.compile(settings := EngineSettings("process"))
    names, values = [(f"plant/{k}",) for k in range(channels)], plant(channels, seconds)
    rounds = (
        [
            Packet(name, START_NS + t * SECOND, 1.0, values[k, None, t, None])
            for k, name in enumerate(names)
        ]
        for t in range(seconds)
    )
    return time_rounds(Engine(settings), rounds, 512)


def reading_payload(value: float, time_ns: int) -> bytes:
    return json.dumps({"time": time_ns // 10**6, "value": value}).encode()


def decoding(channels: int, seconds: int) -> dict[str, float]:
    """Microseconds for a packet of 100 samples, and for a JSON reading with its time."""
    packets = [
        (encode(each), None, None, 0) for each in wave_network(channels, seconds).packets(1, 1)
    ]
    telemetry = [
        (reading_payload(value, time_ns), f"plant/{k}", None, time_ns)
        for time_ns, values in zip(
            range(START_NS, 2**63, SECOND), plant(channels, seconds).T.tolist(), strict=False
        )
        for k, value in enumerate(values)
    ]
    costs = {}
    for name, arrivals in (("packet", packets), ("reading", telemetry)):
        decoder, began = Decoder(), time.thread_time()
        count = sum(len(decoder.decode(*arrival)) for arrival in arrivals)
        costs[name] = 1e6 * (time.thread_time() - began) / count
    return costs


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*map(json.loads, sys.argv[2:]))))
