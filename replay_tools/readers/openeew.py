"""OpenEEW archives: JSON Lines, one device message a line, or a JSON list of messages."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from netcp_core.errors import InputError
from netcp_stream.files.text import head_text, read_text
from netcp_stream.pacing import UNSEEN_SLIP, Pacer
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.wire import openeew

from ..catalogue import NotARecording
from .source import Source, read_lines

_WRONG_CLOCK_SECONDS = 60
_BAD_LINES_BEFORE_REFUSAL = 1000
_BATCH_TRACES, _BATCH_SAMPLES = 256, 2**15
_LEAST_SHARE_OF_STATED = 0.7  # Slower than this, messages are likelier to be missing.


def recognises(head: bytes) -> bool:
    text = head_text(head)
    starts = {line.lstrip()[:1] for line in text.splitlines()}
    return '"device_id"' in text and not starts.isdisjoint("{[")


def read(source: Source) -> None:
    devices: dict[tuple[tuple[str, ...], float | None], _Device] = {}
    messages: Counter[str] = Counter()
    mistimed: Counter[str] = Counter()
    for message, traces in _messages(source):
        for trace in traces:
            if (key := (trace.channels, trace.rate)) not in devices:
                source.catalogue.declare(trace.channels)
                devices[key] = _Device(source)
            devices[key].add(trace)
        messages[trace.device] += 1
        if isinstance(arrival := message.get("cloud_t"), int | float):
            delay = arrival - trace.last_ns / NS_PER_SECOND
            mistimed[trace.device] += abs(delay) > _WRONG_CLOCK_SECONDS
    if not messages:
        raise NotARecording("; ".join(["holds no OpenEEW message a line", *source.all_notes()]))
    for device in devices.values():
        device.store()
    for name, count in messages.items():
        if 2 * mistimed[name] > count:
            source.note(f"the clock of device {name!r} is over a minute from cloud_t")


class _Device:
    """One device's traces, stored a batch at a time. The first batch shows its real rate.

    A recording is cut into short packets, between which a stamp's error would pass for a gap.
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        self._waiting: list[openeew.Trace] = []
        self._splicer: openeew.Splicer | None = None

    def add(self, trace: openeew.Trace) -> None:
        self._waiting.append(trace)
        if len(self._waiting) >= min(_BATCH_TRACES, _BATCH_SAMPLES / trace.length):
            self.store()

    def store(self) -> None:
        traces, self._waiting = sorted(self._waiting, key=lambda trace: trace.last_ns), []
        if self._splicer is None:
            self._splicer = openeew.Splicer(traces, self._rate(traces), Pacer(UNSEEN_SLIP, pull=1))
        for trace in traces:
            self._source.catalogue.store(self._splicer.packet(trace))

    def _rate(self, traces: list[openeew.Trace]) -> float:
        first, measured = traces[0], openeew.measure_rate(traces)
        stated = first.rate or openeew.USUAL_RATE
        if measured is None or abs(measured / stated - 1) * first.length < UNSEEN_SLIP / 2:
            return stated
        if first.rate and measured < _LEAST_SHARE_OF_STATED * stated:
            return stated
        rate = float(f"{measured:.5g}")
        if first.rate and abs(rate / stated - 1) > 0.01:
            text = f"device {first.device!r} states {stated:g} Hz, but its times show {rate:g} Hz"
            self._source.note(f"{text}, which is used")
        return rate


def _messages(source: Source) -> Iterator[tuple[dict[str, Any], list[openeew.Trace]]]:
    found = False
    for number, line in enumerate(_lines(source), 1):
        if not found and number > _BAD_LINES_BEFORE_REFUSAL:
            break
        if not line.strip():
            continue
        try:
            message = json.loads(line.strip().removesuffix(","))  # orjson would refuse NaN.
            if not isinstance(message, dict):
                raise InputError("not a JSON object")
            traces = openeew.traces_in(message)
        except (ValueError, RecursionError) as error:
            source.tally("skipped lines", f"line {number}: {error}")
        else:
            found = True
            yield openeew.unwrap(message), traces


def _lines(source: Source) -> Iterator[str]:
    """A list is read whole, so it has the size limit of a small file."""
    with source.path.open("rb") as file:
        listed = re.match(r"\s*\[\s*\{", head_text(file.read(4096)))
    if not listed:
        return read_lines(source)
    try:
        return map(json.dumps, json.loads(read_text(source.path)))
    except (ValueError, RecursionError) as error:
        raise InputError(f"it begins as a JSON list, but cannot be read as one: {error}") from None
