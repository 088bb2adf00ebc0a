"""One edge node's session: births name its metrics, data changes them, and deaths end them.

A metric is reported by exception, so its value holds only for as long as every message is heard.
After a lost message or a lost broker it is stale, and a birth may have been among what was lost.
"""

import math
import re
from collections import Counter
from enum import Enum, auto
from typing import Any, NamedTuple

from netcp_stream.packet import NS_PER_SECOND, Packet
from netcp_stream.refusal import PacketError
from netcp_stream.wire.limits import LeftOut, Limits
from netcp_stream.wire.readings.clock import Hold, Reading
from netcp_stream.wire.readings.sampler import Entry, Sampler
from netcp_stream.wire.sparkplug import payload
from netcp_stream.wire.sparkplug.births import Births, session_of
from netcp_stream.wire.sparkplug.devices import Devices
from netcp_stream.wire.sparkplug.payload import MAX_METRICS, Message
from netcp_stream.wire.sparkplug.sequence import Sequence

_UPKEEP = re.compile(r"bdSeq|((Node|Device) (Control|Info)|Properties)/.*", re.DOTALL)
_REQUEST_INTERVAL_NS = 30 * NS_PER_SECOND
_REBIRTH_WAIT_NS = 5 * NS_PER_SECOND
_ADVICE = "its birth was not seen; restart the node, or set sensors.request_rebirth"


class Host(NamedTuple):
    """What all nodes share. `requests` collects rebirth commands by topic, if it `may_ask`."""

    limits: Limits
    sampler: Sampler
    dropped: Counter[str]
    left_out: LeftOut
    may_ask: bool
    requests: dict[str, bytes]


class _Link(Enum):
    UP = auto()
    LOST = auto()  # Nothing has been heard from the node since the broker was lost.
    UNSURE = auto()  # Only its next live message can show that none was missed.


class Node:
    """A message may wait for those before it, then for a rebirth, and then for history."""

    def __init__(self, host: Host) -> None:
        self.births = Births()
        self._host = host
        self._sequence = Sequence()
        self._devices = Devices(host.sampler, host.limits.max_packet_channels, host.dropped)
        self._link = _Link.UP
        self._lacks_birth, self._has_asked = True, False
        self._asked_ns = -_REQUEST_INTERVAL_NS
        self._doubted: list[Message] = []
        self._doubted_metrics = self._doubt_until_ns = 0
        self._unreadable: Message | None = None

    def receive(self, message: Message) -> list[Packet]:
        now_ns = message.arrival_ns
        packets = self._admit(self._sequence.poll(now_ns) + self._sequence.put(message), now_ns)
        if self._unreadable is message and not packets:
            raise PacketError("no_birth", f"its metrics have only aliases, and {_ADVICE}")
        return packets

    def poll(self, name: str, now_ns: int) -> list[Packet]:
        if self._lacks_birth and not (self._has_asked or self._sequence.early):
            self._ask_for_births(name, now_ns)
        return self._admit(self._sequence.poll(now_ns), now_ns)

    def interrupt(self) -> None:
        """The broker was lost, or the daemon was stopped."""
        self._link, self._lacks_birth, self._has_asked = _Link.LOST, True, False
        self._devices.pause(True)

    def _admit(self, messages: list[Message], now_ns: int) -> list[Packet]:
        for message in messages:
            if message.after_break:
                self._host.dropped["sequence_break"] += 1
                self._lacks_birth, self._has_asked = True, False
            if message.is_nodes("BIRTH"):
                self._lacks_birth = False
            elif self._lacks_birth and (message.after_break or not message.delayed):
                self._ask_for_births(message.node, now_ns)
            self._doubted.append(message)
            self._doubted_metrics += 1 + len(message.metrics)
        packets = []
        if now_ns >= self._doubt_until_ns or self._doubted_metrics > 2 * MAX_METRICS:
            for message in self._end_doubt():
                packets += self._devices.poll(message.arrival_ns) + self._follow(message)
        if not (in_doubt := bool(self._doubted or self._sequence.early)):
            packets += self._devices.poll(now_ns)
        self._devices.pause(in_doubt or self._link is not _Link.UP)
        return packets

    def _ask_for_births(self, name: str, now_ns: int) -> None:
        """The first time, data waits for the answer, which shows if its aliases still stand."""
        if self._host.may_ask and now_ns - self._asked_ns >= _REQUEST_INTERVAL_NS:
            self._host.requests.update([payload.rebirth_request(name, now_ns)])
            if self.births.names and not self._has_asked:
                self._doubt_until_ns = now_ns + _REBIRTH_WAIT_NS
            self._asked_ns, self._has_asked = now_ns, True

    def _end_doubt(self) -> list[Message]:
        """The messages that waited, less the data that a later birth shows would be misread."""
        messages, self._doubted, self._doubted_metrics = self._doubted, [], 0
        changed, longest = set(), self._host.limits.max_name_length
        for place in reversed(range(len(messages))):
            message = messages[place]
            if message.kind == "BIRTH" and place and self.births.differ_from(message, longest):
                changed.add(message.device)
            elif message.kind == "DATA" and message.device in changed:
                self._host.dropped["unknown_alias"] += len(message.metrics)
                messages[place] = message._replace(metrics=[])
        return messages

    def _follow(self, message: Message) -> list[Packet]:
        if message.is_nodes("DEATH"):
            return self._on_death(message)
        if is_birth := message.is_nodes("BIRTH"):
            self.births = Births()
        was_lost = self._link is _Link.LOST and not message.delayed
        packets = self._devices.go_stale() if is_birth or was_lost or message.after_break else []
        self._link = _Link.UNSURE if message.delayed else _Link.UP
        if message.kind == "DEATH":
            return packets + self._devices.end(message)
        if message.kind == "BIRTH" and (
            surplus := self.births.learn(message, self._host.limits.max_name_length)
        ):
            self._host.dropped["too_many_metrics"] += surplus
        return packets + self._devices.add(message, *self._entries(message))

    def _on_death(self, death: Message) -> list[Packet]:
        session, born = session_of(death), self.births.session
        if session is None or born is None or session == born:
            self.births = Births()
            return self._devices.end(death)
        # Another bdSeq may be an earlier connection's will, so only pause until the next data.
        self._link = _Link.UNSURE if self._link is _Link.UP else self._link
        return self._devices.release()

    def _entries(self, message: Message) -> tuple[list[Entry], list[Entry]]:
        """The historical readings and the others, each in time order."""
        device, dropped = message.device, self._host.dropped
        prefix = f"{message.node}/{device}/" if device else f"{message.node}/"
        past: list[Entry] = []
        present: list[Entry] = []
        paths = [self.births.path_of(nested, device) for nested in message.metrics]
        for path, nested in zip(paths, message.metrics, strict=True):
            if not path or _UPKEEP.fullmatch(path) or nested[-1].HasField("template_value"):
                continue
            datatype = nested[-1].datatype or self.births.types.get(f"{device}/{path}")
            value = self._value(prefix + path, nested[-1], datatype, message)
            time_ns = payload.stamp_of(nested) or message.sent_ns
            if not time_ns and message.delayed:
                dropped["untimed_backlog"] += 1
            elif value is not None:
                reading = Reading(time_ns or message.arrival_ns, bool(time_ns), value)
                is_past = any(metric.is_historical for metric in nested)
                (past if is_past else present).append((prefix + path, Hold.ALWAYS, reading))
        if unnamed := paths.count(""):
            self._ask_for_births(message.node, message.arrival_ns)
            dropped["unknown_alias"] += unnamed
        self._unreadable = message if paths and unnamed == len(paths) else None
        return sorted(past, key=_entry_time), sorted(present, key=_entry_time)

    def _value(
        self, channel: str, metric: Any, datatype: int | None, message: Message
    ) -> float | None:
        left_out, value = self._host.left_out, payload.value_of(metric, datatype or 0)
        if value is None:
            left_out.note(channel, "is not a number", "field_not_a_number")
        elif len(channel) > self._host.limits.max_name_length:
            left_out.note(channel, "has too long a name", "name_too_long")
            return None
        elif datatype is None and payload.needs_type(metric):
            left_out.note(
                channel, f"has values that may be negative, and {_ADVICE}", "unknown_type"
            )
            self._ask_for_births(message.node, message.arrival_ns)
            return math.nan
        return value


def _entry_time(entry: Entry) -> int:
    return entry[2].time_ns
