"""A hub with three forwarders beside one daemon, and the hub alone on a very large network.

The first runs in one process, joined by the wire format, so its delays are in data time. The second
is given digests of a simulated network, and is timed in processor seconds.
"""

import argparse
import logging
import time
from collections.abc import Iterator, Sequence

import numpy as np
import orjson

from benchmarks.recordings import data_folder
from netcp_stream import Engine, EngineSettings
from netcp_stream.channels.stations import read_stations
from netcp_stream.digest import PEAK, SPAN, Digest, digest_message
from netcp_stream.engine.forwarder import MOST_CHANNELS
from netcp_stream.message import parse_time
from netcp_stream.pick import Pick
from netcp_stream.wire import Decoder
from replay_tools import open_recording
from tests.support.hub import digests, run_hub, shared_out
from tests.support.streams import run

SECOND = 10**9
START_NS = 1_700_000_000 * SECOND


def beside_one_daemon(seconds: int) -> None:
    folder = data_folder() / "bardarbunga"
    recording = open_recording([folder / "bardarbunga_20140824.mseed"])
    stream = list(recording.packets(end_ns=recording.start_ns + seconds * SECOND))
    settings = {"positions": read_stations(folder / "stations.csv"), "probabilities": False}
    hub = run_hub(digests(stream, **settings), **settings)
    alone = run((packet for _, packet in shared_out(stream)), None, **settings)
    for kind in ("change", "event", "warning"):
        ours, theirs = (
            [alert for alert in each.alerts(kind) if alert["revision"] == 0]
            for each in (hub, alone)
        )
        delays = list(_delays(ours, theirs))
        print(
            f"{kind}s: {len(theirs)} from one daemon and {len(ours)} from the hub, which has",
            f"{len(delays)} of the first; later by a median of {np.median(delays):.2f} s,",
            f"and by over 0.3 s for {np.mean(np.array(delays) > 0.3):.1%}",
        )


def _delays(ours: list[dict], theirs: list[dict]) -> Iterator[float]:
    """An alert is the same if it is on that channel, and its time is within half a second."""
    for alert in theirs:
        time_ns, issued_ns = parse_time(alert["time"]), parse_time(alert["issued"])
        later_ns = [
            parse_time(each["issued"]) - issued_ns
            for each in ours
            if each["channel"] == alert["channel"]
            and abs(parse_time(each["time"]) - time_ns) < SECOND / 2
        ]
        if later_ns:
            yield min(later_ns, key=abs) / SECOND


def simulated(channels: int, seconds: int) -> Iterator[bytes]:
    """Each channel sends a packet a second, and has one pick a minute at a random time."""
    rng, count = np.random.default_rng(0), 0
    groups = np.array_split(np.arange(channels), -(-channels // MOST_CHANNELS))
    for start_ns in range(START_NS, START_NS + seconds * SECOND, SECOND):
        for group in groups:
            spans, peaks = np.zeros(len(group), SPAN), np.zeros(len(group), PEAK)
            spans["start_ns"], spans["end_ns"] = start_ns, start_ns + SECOND
            spans["burst_ns"], spans["rate"], spans["ready"] = SECOND, 100, True
            spans["row"] = peaks["row"] = np.arange(len(group))
            peaks["swing"], peaks["time_ns"] = rng.uniform(2, 3, len(group)), start_ns
            rows = np.flatnonzero(rng.random(len(group)) < 1 / 60).tolist()
            times_ns = (start_ns + rng.integers(SECOND, size=len(rows))).tolist()
            picks = [
                Pick(row, at, at, at, 2.0, "power", 30.0, amplitude=20.0)
                for row, at in zip(rows, times_ns, strict=True)
            ]
            names = tuple(f"N{k // 1000}.S{k % 1000}..HHZ" for k in group)
            body = digest_message(Digest("seismic", names, spans, peaks=peaks, findings=picks), "a")
            yield orjson.dumps(body.body | {"journal": "j", "seq": (count := count + 1)})


def hub_alone(channels: int, seconds: int) -> None:
    payloads = list(simulated(channels, seconds))
    settings = EngineSettings("seismic", max_channels=channels, probabilities=False)
    Engine.compile(settings)
    engine, decoder, began, alerts = Engine(settings), Decoder(), 0.0, 0
    for k, payload in enumerate(payloads):
        if k == len(payloads) // 4:  # The channels have joined.
            began, alerts = time.process_time(), 0
        messages = engine.feed_many((each, None) for each in decoder.decode(payload))
        alerts += len([message.payload() for message in messages])
    share = (time.process_time() - began) / (0.75 * seconds)
    print(f"{channels:,} channels take {share:.2f} of a core, for {alerts:,} messages")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args(argv).quick
    logging.disable(logging.WARNING)
    beside_one_daemon(120 if quick else 540)
    hub_alone(*((5000, 12) if quick else (50_000, 40)))


if __name__ == "__main__":
    main()
