"""The `probabilities` message, held as columns.

It has an entry of some fifty numbers for each channel at every hop, and most readers want only its
JSON. So that is written straight from the columns, and the body is made only if it is asked for.
"""

import math
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import inline, lean_kernel
from netcp_stream.message import VERSION, Message, format_time

DECIMALS = 4

Text = NDArray[np.uint8]

_SCALE = 10**DECIMALS
_CURRENT, _FORECAST, _START, _TICKS, _CLOSE, _ZERO, _NULL = (
    np.frombuffer(text, np.uint8)
    for text in (
        b':{"current":',
        b',"forecast":',
        b',"start":',
        b',"ticks":[',
        b"]},",
        b"0.0",
        b"null",
    )
)
_COMMA, _NEWLINE, _POINT, _DIGIT_0 = b",\n.0"
_ENTRY_BYTES, _NUMBER_BYTES = 96, DECIMALS + 3  # at most; an entry's are without its name and ticks


class Columns(NamedTuple):
    """By channel. Nothing has been rounded yet."""

    names: list[str]
    current: Floats
    forecast: Floats
    starts_ns: Indices
    counts: Indices  # A channel's ticks are the last so many of its row.
    ticks: NDArray[np.float32]


class ProbabilitiesMessage(Message):
    """`tick` is in seconds."""

    levels = ("probabilities",)
    source: str
    tick: float
    columns: Columns

    def __init__(self, source: str, tick: float, columns: Columns) -> None:
        vars(self).update(source=source, tick=tick, columns=columns)  # It is frozen.

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.source, self.tick, self.columns)

    @staticmethod
    def compile() -> None:
        chances, whole = np.zeros(1), np.zeros(1, np.int64)
        columns = Columns([""], chances, chances, whole, whole, np.zeros((1, 1), np.float32))
        ProbabilitiesMessage("", 1.0, columns).payload()

    @cached_property
    def body(self) -> dict[str, Any]:
        names, current, forecast, starts_ns, counts, ticks = self.columns
        entries = zip(
            names,
            current.round(DECIMALS).tolist(),
            forecast.round(DECIMALS).tolist(),
            map(format_time, starts_ns.tolist()),
            list(ticks.round(DECIMALS)),
            (ticks.shape[1] - counts).tolist(),
            strict=True,
        )
        channels = {
            name: {"current": now, "forecast": expected, "start": start, "ticks": row[skip:]}
            for name, now, expected, start, row, skip in entries
        }
        return self._around(channels)

    def payload(self) -> bytes:
        names, current, forecast, starts_ns, counts, ticks = self.columns
        keys = _lines(names)
        starts = _lines([format_time(start_ns) for start_ns, _ in groupby(starts_ns.tolist())])
        room = len(keys) + _ENTRY_BYTES * len(names) + _NUMBER_BYTES * ticks.size
        text = np.empty(room, np.uint8)
        length = _write_entries(keys, current, forecast, starts, starts_ns, counts, ticks, text)
        channels = b"".join((b"{", text.data[:length], b"}"))
        return orjson.dumps(self._around(orjson.Fragment(channels)))

    def _around(self, channels: object) -> dict[str, Any]:
        return {"v": VERSION, "source": self.source, "tick": self.tick, "channels": channels}


def _lines(texts: list[str]) -> Text:
    """Each as a JSON string, on a line of its own. No such string holds a newline."""
    indented = orjson.dumps(texts, option=orjson.OPT_INDENT_2)
    return np.frombuffer(indented.replace(b",\n  ", b"\n").removeprefix(b"[\n  "), np.uint8)


@lean_kernel
def _write_entries(
    keys: Text,
    current: Floats,
    forecast: Floats,
    starts: Text,
    starts_ns: Indices,
    counts: Indices,
    ticks: NDArray[np.float32],
    out: Text,
) -> int:
    """Returns how much of `out` it has filled.

    `keys` has a line for each channel, and `starts` one for each run of equal `starts_ns`.
    """
    at = key = start = next_start = 0
    for channel in range(len(counts)):
        at, key = _put_line(out, at, keys, key)
        at = _put_chance(out, _put(out, at, _CURRENT), current[channel] * _SCALE)
        at = _put_chance(out, _put(out, at, _FORECAST), forecast[channel] * _SCALE)
        if channel and starts_ns[channel] != starts_ns[channel - 1]:
            start = next_start
        at, next_start = _put_line(out, _put(out, at, _START), starts, start)
        at = _put(out, at, _TICKS)
        for chance in ticks[channel, ticks.shape[1] - counts[channel] :]:
            at = (
                _put_chance(out, at, chance * np.float32(_SCALE))
                if chance
                else _put(out, at, _ZERO)
            )
            out[np.uint64(at)], at = _COMMA, at + 1
        at = _put(out, at - (counts[channel] > 0), _CLOSE)
    return max(at - 1, 0)


@inline
def _put(out: Text, at: int, text: Text) -> int:
    """Like the others, it returns where the next byte goes."""
    for place in range(len(text)):
        out[np.uint64(at + place)] = text[place]  # An unsigned index needs no test for wrapping.
    return at + len(text)


@inline
def _put_line(out: Text, at: int, lines: Text, first: int) -> tuple[int, int]:
    """Also returns where the next line begins."""
    while lines[first] != _NEWLINE:
        out[at], at, first = lines[first], at + 1, first + 1
    return at, first + 1


@inline
def _put_chance(out: Text, at: int, scaled: float) -> int:
    """In as few decimals as it needs, but at least one."""
    if math.isnan(scaled):
        return _put(out, at, _NULL)
    whole, rest = divmod(int(np.rint(min(max(scaled, 0), _SCALE))), _SCALE)
    out[at], out[at + 1] = _DIGIT_0 + whole, _POINT
    for place in range(at + 2, at + 2 + DECIMALS):
        digit, rest = divmod(10 * rest, _SCALE)
        out[place] = _DIGIT_0 + digit
        if not rest:
            break
    return place + 1
