"""What a stream of messages comes to, once every revision and restatement is in.

The messages come from a run of the engine, or from a file that was saved from `netcp watch --json`,
`netcp detect --json` or the daemon's `/alerts`.
"""

import io
import logging
import sys
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any, NotRequired

import numpy as np
import orjson
from pydantic import AfterValidator, ConfigDict, Field, TypeAdapter, ValidationError, with_config
from typing_extensions import TypedDict

from netcp_core.errors import InputError
from netcp_stream.alerts.kinds import RULES
from netcp_stream.files.text import MAX_TEXT_BYTES, open_text
from netcp_stream.message import VERSION, format_time, parse_time
from netcp_stream.packet import NS_PER_SECOND
from replay_tools.tick_table import TickTable

Alert = Mapping[str, Any]

log = logging.getLogger(__name__)


class Findings:
    """`add` the body of each alert and `probabilities` message. Others are passed over.

    `ticks` keeps the change probabilities that are not zero, which is few of them. `alarms` has, by
    id, the first revision of each exceedance that called it likely before it was passed.
    """

    def __init__(self) -> None:
        self.ticks, self.tick_ns = TickTable(width=1), 0
        self.alarms: dict[str, Alert] = {}
        self._latest: dict[str, Alert] = {}

    def add(self, body: Mapping[str, Any]) -> None:
        if "kind" in body:
            self._add_alert(body)
        elif "tick" in body and isinstance(body.get("channels"), Mapping):
            self._add_probabilities(body)

    def alerts(self, retracted: bool = False) -> list[Alert]:
        """Each alert's last revision, by time, with `first_issued`. Retracted ones if asked."""
        wanted = (each for each in self._latest.values() if retracted or not each.get("retracted"))
        return sorted(wanted, key=lambda alert: parse_time(alert["time"]))

    def _add_alert(self, body: Alert) -> None:
        held = self._latest.get(body["id"], body)
        # Files may be given in any order, or overlap.
        newer = body if body["revision"] >= held["revision"] else held
        issued = (each.get("first_issued") or each["issued"] for each in (held, body))
        self._latest[body["id"]] = {**newer, "first_issued": min(issued, key=parse_time)}
        if body.get("passed") is False and body["probability"] >= RULES.likely:
            self.alarms.setdefault(body["id"], body)

    def _add_probabilities(self, body: Mapping[str, Any]) -> None:
        tick_ns = round(body["tick"] * NS_PER_SECOND)
        if self.tick_ns not in (0, tick_ns):
            raise InputError(
                f"the probabilities have ticks of both {self.tick_ns / NS_PER_SECOND:g} s and "
                f"{body['tick']:g} s, which one table cannot hold; export them apart"
            )
        self.tick_ns = tick_ns
        for name, entry in body["channels"].items():
            first = (parse_time(entry["start"]) + tick_ns // 2) // tick_ns
            probability = np.asarray(entry["ticks"])
            self.ticks.write(name, first, probability, probability > 0)


def _checked_time(text: str) -> str:
    try:
        return format_time(parse_time(text))
    except OverflowError:
        raise ValueError("the time is out of range") from None


_Time = Annotated[str, AfterValidator(_checked_time)]


@with_config(ConfigDict(extra="allow"))
class _Member(TypedDict):
    channel: str
    time: _Time
    change_id: str
    residual: NotRequired[float]
    distance: NotRequired[float]
    azimuth: NotRequired[float]


@with_config(ConfigDict(extra="allow"))
class _Origin(TypedDict):
    time: _Time
    depth: float
    depth_error: NotRequired[float]
    horizontal_error: NotRequired[float]


@with_config(ConfigDict(extra="allow"))
class _Alert(TypedDict):
    """The fields that are computed with. The others are only copied."""

    kind: str
    id: str
    revision: int
    source: str
    channel: str
    time: _Time
    issued: _Time
    first_issued: NotRequired[_Time]
    time_low: NotRequired[_Time]
    time_high: NotRequired[_Time]
    change_id: NotRequired[str | None]
    what: NotRequired[str | None]
    direction: NotRequired[str | None]
    condition: NotRequired[str | None]
    members: NotRequired[Annotated[list[_Member], Field(min_length=1)]]
    later: NotRequired[list[_Member]]
    origin: NotRequired[_Origin]
    apparent_speed: NotRequired[float]


class _Ticks(TypedDict):
    start: _Time
    ticks: list[float]


class _Probabilities(TypedDict):
    tick: Annotated[float, Field(ge=1e-6, le=1e6)]
    channels: dict[str, _Ticks]


_ALERT, _PROBABILITIES = TypeAdapter(_Alert), TypeAdapter(_Probabilities)


def read_messages(path: Path) -> Iterator[dict[str, Any]]:
    """The alerts and probabilities in a file, or in standard input if `path` is `-`.

    A line that cannot be read, such as one cut short by a crash, loses only itself.
    """
    read, bad, first_fault = 0, 0, ""
    for line, text in _documents(path):
        try:
            document = orjson.loads(text)
            listed = document if isinstance(document, list) else [document]
            bodies = [_checked(body) for body in listed]
        except ValueError as error:
            bad, first_fault = bad + 1, first_fault or f"line {line}: {_explain(error)}"
            continue
        read += 1
        yield from filter(None, bodies)
    if bad and not read:
        raise InputError(f"{path} holds no alerts as `netcp watch --json` prints ({first_fault})")
    if bad:
        log.warning("%s: skipped lines: %d (first %s)", path, bad, first_fault)


def _documents(path: Path) -> Iterator[tuple[int, str]]:
    """Each line, or each indented document as `jq` prints them, with its first line's number."""
    with nullcontext(sys.stdin.buffer) if str(path) == "-" else path.open("rb") as source:
        lines = open_text(io.BufferedReader(source))
        held, size = list[str](), 0
        for number, line in enumerate(iter(lambda: lines.readline(MAX_TEXT_BYTES), ""), 1):
            if held or line.strip() in ("[", "{"):
                held.append(line)
                size += len(line)
                if line.rstrip() in ("]", "}") or size > MAX_TEXT_BYTES:
                    yield number + 1 - len(held), "".join(held)
                    held, size = [], 0
            elif line.strip():
                yield number, line.lstrip("\ufeff")
        if held:
            yield number + 1 - len(held), "".join(held)


def _checked(body: object) -> Any:
    """The message, or None if it is of a topic that is not exported."""
    if not isinstance(body, dict) or "v" not in body:
        raise ValueError("not a NetCP message")
    if body["v"] != VERSION:
        raise ValueError(f"its format version is {body['v']!r}, and this NetCP reads {VERSION}")
    if body.get("kind") == "event" and "members" not in body:
        raise ValueError("an event with no members")
    if "kind" in body:
        return _ALERT.validate_python(body)
    if "tick" in body and isinstance(body.get("channels"), dict):
        return _PROBABILITIES.validate_python(body)
    return None


def _explain(error: ValueError) -> str:
    if isinstance(error, ValidationError):
        fault = error.errors()[0]
        return f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}"
    return "not JSON" if isinstance(error, orjson.JSONDecodeError) else str(error)
