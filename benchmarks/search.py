"""How long `/alerts` takes to search a journal of six months, and to index it first."""

import argparse
import math
import random
import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import orjson

from netcp_stream.daemon.state.database import Database
from netcp_stream.message import format_time
from netcp_stream.transports.base import Outgoing
from tests.support.scripted import START_NS, Scripted
from tests.support.waiting import wait_until

SPAN_NS = 180 * 86_400 * 10**9
CHANNELS = 1000
SEARCHES = [
    "kind=incident",
    "kind=exceedance",
    "channel=tag77",
    "channel=tag7*&from=2024-05-01",
    "from=2024-05-01T06:00Z&to=2024-05-01T07:00Z",
    "from=2024-02-01",
    "to=2024-05-01",
    "kind=change&channel=tag77&from=2024-04-01&to=2024-05-01",
    "kind=change&from=2024-05-01&to=2024-05-02",
    "kind=incident&channel=tag77",
    "kind=change&latest=500",
    "kind=change&latest=50&channel=tag77&to=2024-05-01",
    "kind=change&latest=50&channel=none",
    "id=7,70,7000",
]


def write_journal(path: Path, count: int) -> None:
    rng = random.Random(0)

    def alert(seq: int) -> Outgoing:
        kind = "incident" if seq % 2000 == 0 else rng.choice(["change", "warning", "lead_lag"])
        body = {"kind": kind, "id": str(seq), "revision": 0, "source": "main", "seq": seq}
        body |= {"channel": f"tag{rng.randrange(CHANNELS)}", "other fields": "x" * 300}
        body["time"] = format_time(START_NS + SPAN_NS * seq // count)
        return Outgoing(f"netcp/default/alerts/{kind}", orjson.dumps(body), seq)

    path.parent.mkdir()
    with closing(Database(path)) as database:
        for first in range(1, count, 20_000):
            database.write(map(alert, range(first, first + 20_000)), {}, math.inf)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the alerts")
    count = 100_000 if parser.parse_args(argv).quick else 1_000_000
    with TemporaryDirectory() as folder:
        write_journal(Path(folder) / "state/journal.sqlite", count)
        with Scripted(Path(folder)) as daemon:
            began, cpu = time.monotonic(), time.process_time()
            wait_until(lambda: daemon.request("/alerts?kind=event")[0] == 200, timeout=600)
            took, cpu = time.monotonic() - began, time.process_time() - cpu
            print(f"Indexing {count:,} alerts: {took:.1f} s, CPU {cpu:.1f} s")
            for query in SEARCHES:
                began, cpu = time.monotonic(), time.process_time()
                found = len(orjson.loads(daemon.get(f"/alerts?{query}")))
                took, cpu = time.monotonic() - began, time.process_time() - cpu
                print(f"{query:<58}{found:5} alerts {took:8.3f} s, CPU {cpu:7.3f} s")
        for name in ("journal.sqlite", "journal.index"):
            print(f"{name}: {(Path(folder) / 'state' / name).stat().st_size / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
