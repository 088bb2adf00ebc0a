"""Alerts and change probabilities as tables: CSV that a spreadsheet opens safely, and `.npz`."""

import codecs
import csv
import io
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from typing import IO

import numpy as np
from numpy.typing import NDArray

from replay_tools.tick_table import TickTable

from .findings import Alert

COLUMNS = (
    *("time", "kind", "channel", "probability", "time_low", "time_high", "what", "direction"),
    *("size", "leader", "lag", "status", "condition", "members", "common_mode", "event"),
    *("first_issued", "issued", "source", "id", "revision"),
    *("amplitude", "unit", "magnitude", "magnitude_error"),
    *("threshold", "passed", "peak", "peak_low", "peak_high", "outcome"),
    *("severity", "summary", "suspects", "return_period"),
)

# A spreadsheet set to another separator begins a cell after a semicolon or a tab, quoted or not.
_FORMULA = re.compile(r'(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])')

BLOCK_VALUES = 2**18


def csv_bytes(rows: Iterable[Sequence[object]]) -> bytes:
    """An apostrophe goes before any text that a spreadsheet would run as a formula.

    Excel takes a file for UTF-8 only if it is marked, so one that is not plain ASCII is.
    """
    buffer = io.StringIO()
    csv.writer(buffer).writerows(
        [_FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell for cell in row]
        for row in rows
    )
    text = buffer.getvalue()
    return codecs.BOM_UTF8 * (not text.isascii()) + text.encode()


def alert_table(alerts: Sequence[Alert]) -> bytes:
    """A row for each alert. `event` ties an event's row to those about its members' changes."""
    event_of = {
        key: event["id"]
        for event in alerts
        if event["kind"] == "event"
        for key in (event["id"], *(member["change_id"] for member in event["members"]))
    }
    rows = [
        {
            **alert,
            "members": " > ".join(member["channel"] for member in alert.get("members", ())),
            "suspects": ", ".join(alert.get("suspects", ())),
            "event": event_of.get(alert.get("change_id") or alert["id"]),
        }
        for alert in alerts
    ]
    return csv_bytes([COLUMNS, *([row.get(column) for column in COLUMNS] for row in rows)])


def write_csv(file: IO[bytes], table: TickTable, tick_ns: int) -> None:
    """A row for each tick and a column for each channel. A blank cell had no data."""
    names = sorted(table.channels())
    file.write(csv_bytes([["time", *names]]))
    for ticks, block in _blocks(table, names):
        cells = np.where(np.isnan(block), "", "0").astype(object)
        likely = block > 0
        cells[likely] = [f"{value:.4g}" for value in block[likely].tolist()]
        times = np.datetime_as_string(_times(ticks, tick_ns), unit="us", timezone="UTC")
        rows = zip(times.tolist(), cells.tolist(), strict=True)
        file.write("".join(f"{time},{','.join(row)}\r\n" for time, row in rows).encode())


def write_npz(file: IO[bytes], table: TickTable, tick_ns: int) -> None:
    """`probability` (channels, ticks), NaN where there was no data; `time`; `channels`; `tick`."""
    names = sorted(table.channels())
    ticks = np.concatenate([np.arange(*span) for span in table.stretches(gap=0)])
    small = {"time": _times(ticks, tick_ns), "channels": names, "tick": tick_ns / 1e9}
    # In Fortran order the bytes run tick by tick, so the whole array need never be in memory.
    header = {"descr": "<f4", "fortran_order": True, "shape": (len(names), len(ticks))}
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        with archive.open("probability.npy", "w", force_zip64=True) as member:
            np.lib.format.write_array_header_1_0(member, header)
            for _, block in _blocks(table, names):
                member.write(block.astype("<f4").tobytes())
        for key, value in small.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                np.save(member, np.asarray(value), allow_pickle=False)


def _blocks(table: TickTable, names: Sequence[str]) -> Iterator[tuple[NDArray, NDArray]]:
    """Ticks (n,) and probabilities (n, channels). Ticks that no channel has are left out."""
    length = max(BLOCK_VALUES // len(names), 1)
    for start, stop in table.stretches(gap=0):
        for first in range(start, stop, length):
            end = min(first + length, stop)
            block = np.full((end - first, len(names)), np.nan)
            for column, name in enumerate(names):
                for low, high in table.covered(name, (first, end)):
                    block[low - first : high - first, column] = 0
                ticks, values = table.read(name, (first, end))
                block[ticks - first, column] = values[:, 0]
            yield np.arange(first, end), block


def _times(ticks: NDArray, tick_ns: int) -> NDArray:
    return (ticks * tick_ns).astype("datetime64[ns]")
