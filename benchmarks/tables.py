"""Plant and river tables as they are written, and NetCP's alerts on them, in seconds."""

import csv
import gzip
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from netcp_stream import EngineSettings, read_graph
from netcp_stream.message import parse_time
from replay_tools import ReadOptions, detect, open_recording


class Table(NamedTuple):
    times: np.ndarray
    columns: dict[str, np.ndarray]

    def matrix(self, without: Sequence[str] = ()) -> np.ndarray:
        """(rows, columns)"""
        return np.stack([v for name, v in self.columns.items() if name not in without], axis=1)


def seconds(text: str) -> float:
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


def read_table(path: Path, delimiter: str = ",") -> Table:
    """Its first column is the time."""
    text = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    stamps, *columns = zip(
        *csv.reader(text.decode().splitlines(), delimiter=delimiter), strict=True
    )
    numbers = {name: np.array([float(c or "nan") for c in cells]) for name, *cells in columns}
    return Table(np.array(list(map(seconds, stamps[1:]))), numbers)


@cache
def alerts_on(path: Path, exclude: tuple[str, ...] = (), graph: Path | None = None) -> list[dict]:
    """Every revision of every alert, with `at` for when it was issued."""
    recording = open_recording([path], ReadOptions(exclude=exclude), quiet=True)
    messages = detect(recording, EngineSettings(probabilities=False), graph and read_graph(graph))
    return [{**m.body, "at": parse_time(m.body["issued"]) / 1e9} for m in messages if m.is_alert]


def raised_at(alerts: Sequence[dict], kind: str = "change") -> np.ndarray:
    return np.array([a["at"] for a in alerts if a["kind"] == kind and a["revision"] == 0])
