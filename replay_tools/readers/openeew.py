"""OpenEEW archives: JSON Lines, one device message a line, or a JSON list of messages."""

import json
import re
from collections import Counter
from collections.abc import Iterator

from netcp_core.errors import InputError
from netcp_stream.files.text import read_text
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.wire import openeew

from .catalogue import NotARecording
from .lines import head_text, read_lines
from .source import Source

_WRONG_CLOCK_SECONDS = 60
_BAD_LINES_BEFORE_REFUSAL = 1000


def recognises(head: bytes) -> bool:
    text = head_text(head)
    starts = {line.lstrip()[:1] for line in text.splitlines()}
    return '"device_id"' in text and not starts.isdisjoint("{[")


def read(source: Source) -> None:
    messages: Counter[str] = Counter()
    mistimed: Counter[str] = Counter()
    for number, line in enumerate(_lines(source), 1):
        if not messages and number > _BAD_LINES_BEFORE_REFUSAL:
            break
        if not line.strip():
            continue
        try:
            message = json.loads(line.strip().removesuffix(","))  # orjson would refuse NaN.
            if not isinstance(message, dict):
                raise InputError("not a JSON object")
            message = openeew.unwrap(message)
            traces = openeew.traces_in(message)
            packets = [trace.packet(trace.rate or openeew.USUAL_RATE) for trace in traces]
        except (ValueError, RecursionError) as error:
            source.tally("skipped lines", f"line {number}: {error}")
            continue
        for packet in packets:
            source.catalogue.store(packet)
        device = str(message["device_id"])
        messages[device] += 1
        if isinstance(arrival := message.get("cloud_t"), int | float):
            delay = arrival - packets[-1].end_ns / NS_PER_SECOND
            mistimed[device] += abs(delay) > _WRONG_CLOCK_SECONDS
    if not messages:
        raise NotARecording("; ".join(["holds no OpenEEW message a line", *source.all_notes()]))
    for device, count in messages.items():
        if 2 * mistimed[device] > count:
            source.note(f"the clock of device {device!r} is over a minute from cloud_t")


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
