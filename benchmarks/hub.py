"""A hub with three forwarders beside one daemon, and the hub alone on a very large network.

The first runs in one process, joined by the wire format, so its delays are in data time. The second
is a whole `netcp serve` with its defaults, but for room for the channels. It is sent the digests of
a simulated network in real time, and its journal, archive, checkpoints and probabilities are on.
"""

import argparse
import logging
import time
from collections.abc import Iterator, Sequence

import numpy as np
import orjson

from benchmarks.daemon import cpu_seconds, peak_megabytes
from benchmarks.live import one_ahead, serving
from benchmarks.recordings import data_folder
from netcp_stream import Sender
from netcp_stream.channels.stations import read_stations
from netcp_stream.digest import PEAK, SPAN, Digest, digest_message
from netcp_stream.engine.forwarder import MOST_CHANNELS
from netcp_stream.message import parse_time
from netcp_stream.pick import Pick
from replay_tools import open_recording
from tests.support.hub import digests, run_hub, shared_out
from tests.support.streams import run
from tests.support.waiting import wait_until

SECOND = 10**9
START_NS = 1_700_000_000 * SECOND
JOINING = 20  # seconds at the start that are not timed
HOPS = "netcp_hop_duration_seconds_count"  # The simulated network has one a second.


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


def simulated(channels: int, seconds: int) -> Iterator[list[bytes]]:
    """Each channel sends a packet a second, and has one pick a minute at a random time."""
    rng, count = np.random.default_rng(0), 0
    groups = np.array_split(np.arange(channels), -(-channels // MOST_CHANNELS))
    for start_ns in range(START_NS, START_NS + seconds * SECOND, SECOND):
        payloads = []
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
            count += 1
            payloads.append(orjson.dumps(body.body | {"journal": "j", "seq": count}))
        yield payloads


def hub_alone(channels: int, seconds: int) -> None:
    config = f"[engine]\npreset = 'seismic'\nmax_channels = {channels}\n"
    rounds = one_ahead(simulated(channels, JOINING + seconds))
    with serving(None, config=config) as hub, Sender(hub.ingest, timeout=60) as to:
        began, behind = time.monotonic(), []
        for k, payloads in enumerate(rounds):
            time.sleep(max(0.0, began + k - time.monotonic()))
            if k == JOINING:
                cpu = cpu_seconds(hub)
            behind.append(time.monotonic() - began - hub.metric(HOPS))
            for payload in payloads:
                to.send_bytes(payload)
        wait_until(lambda: hub.metric(HOPS) >= len(behind), 600, interval=0.2)
        print(
            f"{channels:,} channels take {(cpu_seconds(hub) - cpu) / seconds:.2f} of a core and",
            f"{peak_megabytes(hub):,.0f} MB, for {hub.metric('netcp_alerts_total'):,.0f} alerts.",
            f"The hub was at most {max(behind[JOINING:]):.0f} s behind,",
            f"and shed {hub.metric('netcp_sweeps_shed_total'):,.0f} sweeps.",
        )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--alone", action="store_true", help="only the simulated network")
    parser.add_argument("--channels", type=int, help="default 50,000")
    parser.add_argument("--seconds", type=int, help="default 120")
    options = parser.parse_args(argv)
    logging.disable(logging.WARNING)
    if not options.alone:
        beside_one_daemon(120 if options.quick else 540)
    channels, seconds = (5000, 10) if options.quick else (50_000, 120)
    hub_alone(options.channels or channels, options.seconds or seconds)


if __name__ == "__main__":
    main()
