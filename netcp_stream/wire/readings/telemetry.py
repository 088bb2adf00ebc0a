"""Plain MQTT telemetry: a value or a JSON document in each message, named by its topic."""

import logging
import math
from collections import Counter
from collections.abc import Callable
from itertools import groupby
from reprlib import repr as brief
from typing import Any, NamedTuple

import orjson

from netcp_stream.files.quality import QualityCodes
from netcp_stream.packet import Packet
from netcp_stream.refusal import PacketError
from netcp_stream.wire import topics
from netcp_stream.wire.limits import ChannelMemory, LeftOut, Limits, SensorSettings
from netcp_stream.wire.readings import fields, upkeep
from netcp_stream.wire.readings.clock import Hold
from netcp_stream.wire.readings.dating import Dating, Row, Stamp
from netcp_stream.wire.readings.identity import MOST_IDS, Id, Sharing, Trust, Verdict
from netcp_stream.wire.readings.layout import Layout, layout_of
from netcp_stream.wire.readings.message import UNSOUND, Message, MessageReader, Part, Value, join
from netcp_stream.wire.readings.sampler import Entry, Sampler
from netcp_stream.wire.readings.stamps import read_time

log = logging.getLogger(__name__)

_REFUSALS = 3  # Of a topic's text, before it is taken for no sensor's.


class _Arrived(NamedTuple):
    """A message, or one part of it."""

    parts: list[Part]
    ids: list[Id]  # that it has yet to be sorted by
    arrival_ns: int
    delayed: bool

    @property
    def size(self) -> int:
        return sum(len(part.values) for part in self.parts)


def name_in(topic: str | None) -> str:
    """What follows `netcp/<network>/data/`, or the whole of a topic that is not NetCP's."""
    if topic is None or not topic.startswith(f"{topics.ROOT}/"):
        return topic or ""
    _, levels = topics.parse(topic)
    if levels[:1] != ("data",):
        raise PacketError("unknown_format", f"{brief(topic)} is NetCP's output, not a sensor's")
    return "/".join(levels[1:])


class TelemetryDecoder:
    def __init__(
        self,
        settings: SensorSettings,
        limits: Limits,
        sampler: Sampler,
        dropped: Counter[str],
        left_out: LeftOut,
    ) -> None:
        self._settings, self._limits, self._sampler = settings, limits, sampler
        self._dropped, self._left_out = dropped, left_out
        room = limits.max_packet_channels
        self.qualities = ChannelMemory(QualityCodes, room, dropped)  # by topic
        self._reader = MessageReader(settings, left_out, self.qualities)
        self.dating = Dating(settings, sampler, room, dropped)
        self.sharing = {
            kind: ChannelMemory(Sharing[_Arrived], size, dropped)
            for kind, size in (("by_name", room), ("by_id", room), ("by_field", MOST_IDS * room))
        }
        self._refusals = ChannelMemory(Counter[str], room, dropped)
        self._layouts: dict[str, Layout] = {}  # by topic; only a cache

    def decode_plain(self, payload: bytes, topic: str, arrival_ns: int) -> list[Packet] | None:
        """What `decode` would give, for a message like the topic's last plain one. Else None."""
        layout = self._layouts.get(topic)
        try:
            found = layout and layout.read(orjson.loads(payload))
        except orjson.JSONDecodeError:
            return None
        if not (layout and found):
            return None
        sensor = layout.sensor
        time = None if found[0] is None else read_time(found[0], arrival_ns, self._settings)
        stamps = [Stamp(f"{sensor}/{layout.time_key}", time)] if time else []
        rows = [
            (channel, Hold.IF_IRREGULAR, float(value))
            for channel, value in zip(layout.channels, found[1], strict=True)
        ]
        entries = self.dating.entries(sensor, sensor, stamps, rows, arrival_ns, False)
        return self._sampler.add(sensor, entries, arrival_ns)

    def decode(self, document: Any, topic: str, arrival_ns: int, delayed: bool) -> list[Packet]:
        """A list of objects is a message each. `delayed`: the arrival time says nothing."""
        name = name_in(topic)
        if self.passes_over(topic, type(document) not in (dict, list)):
            return []
        several = type(document) is list and {*map(type, document)} == {dict}
        if several:
            fields.flatten(document)  # The limits are for the payload as a whole.
        messages = [
            self._read(each, name, arrival_ns) for each in (document if several else [document])
        ]
        if not several:
            self._note_layout(topic, name, document, messages[0])
        packets = []
        for message in messages:
            parts = self._timed(message.parts) if delayed else message.parts
            if parts:
                arrived = _Arrived(parts, message.ids, arrival_ns, delayed)
                for ready in self._sort(join(name, message.sensor), arrived, self._sampler.forget):
                    packets += self._sample(name, *ready)
        return packets

    def passes_over(self, topic: str, bare: bool) -> bool:
        """Whether a topic is no sensor's. A `bare` payload is one value."""
        name = name_in(topic)
        if not upkeep.is_upkeep_topic(name, bare) or self._reader.is_kept(name):
            return False
        self._left_out.note(name, "carries commands, settings or a device's upkeep")
        return True

    def excuses(self, topic: str, payload: bytes) -> bool:
        """Whether a payload that gave no reading is a device's talk, and so no fault to report."""
        if self.passes_over(topic, bare=b"{" not in payload[:8]):
            return True
        if topic.startswith(f"{topics.ROOT}/"):
            return False
        if not upkeep.is_log(topic, payload):
            if upkeep.may_hide_a_reading(payload):
                return False
            self._refusals[topic]["text"] += 1
            if self._refusals[topic]["text"] <= _REFUSALS:
                return False
        self._left_out.note(topic, "carries text, and no reading", "not_a_reading")
        return True

    def _read(self, document: Any, name: str, arrival_ns: int) -> Message:
        message = self._reader.read(document, name, arrival_ns)
        self._limits.check_names(_channels(name, message))
        return message

    def _note_layout(self, topic: str, name: str, document: Any, message: Message) -> None:
        channels, ids = _channels(name, message), self._settings.id_fields or ()
        layout = channels and layout_of(document, name, channels, self._reader.time_fields, ids)
        if layout:
            if len(self._layouts) > self._limits.max_packet_channels:
                self._layouts.clear()
            self._layouts[topic] = layout

    def _timed(self, parts: list[Part]) -> list[Part]:
        timed = [Part(listed, [each for each in values if each.stamps]) for listed, values in parts]
        if timed != parts:
            self._dropped["untimed_backlog"] += 1
        return [part for part in timed if part.values]

    def _sort(
        self, name: str, arrived: _Arrived, on_split: Callable[[str], object]
    ) -> list[tuple[str, _Arrived]]:
        """What is now ready, each with its sensor's name. An id joins it only if it has to."""
        if not arrived.ids:
            return [(name, arrived)]
        first, *rest = arrived.ids
        kind = "by_field" if first.field else "by_name" if first.trust is Trust.SURE else "by_id"
        sharing = self.sharing[kind][f"{name}#{first.field}" if first.field else name]
        before = sharing.verdict
        ready = sharing.sort(first, arrived._replace(ids=rest), arrived.size)
        if sharing.verdict is Verdict.SHARED and before is not Verdict.SHARED:
            log.info("several sensors share %r, so their ids join their channels' names", name)
            on_split(name)
        return [each for own, held in ready for each in self._sort(join(name, own), held, on_split)]

    def _sample(self, topic: str, sensor: str, arrived: _Arrived) -> list[Packet]:
        named: list[tuple[str, _Arrived]] = []
        for part in arrived.parts:
            scope, split = join(sensor, *part.listed.scope), list[str]()
            own = arrived._replace(parts=[part], ids=part.listed.ids)
            ready = self._sort(scope, own, split.append)
            for old in split:
                self._sampler.forget_channels(sensor, self._sampler.channels_under(sensor, old))
                named = [each for each in named if not f"{each[0]}/".startswith(f"{old}/")]
            for name, each in ready:
                alone = join(sensor, *each.parts[0].listed.alone)
                named.append((alone if name == scope else name, each))
        entries = [entry for each in named for entry in self._entries(topic, sensor, *each)]
        self._limits.check_names(tuple(channel for channel, _, _ in entries))
        entries.sort(key=lambda entry: entry[2].time_ns)
        return self._sampler.add(sensor, entries, arrived.arrival_ns, arrived.delayed)

    def _entries(self, topic: str, sensor: str, name: str, arrived: _Arrived) -> list[Entry]:
        entries = []
        for stamps, values in groupby(arrived.parts[0].values, lambda value: value.stamps):
            if rows := [row for value in values for row in self._rows(sensor, name, value)]:
                own = [Stamp(f"{name}/{field}", time) for field, time in stamps]
                entries += self.dating.entries(
                    topic, sensor, own, rows, arrived.arrival_ns, arrived.delayed
                )
        return entries

    def _rows(self, sensor: str, name: str, value: Value) -> list[Row]:
        channel, (number, is_state) = join(name, value.path), value.measured
        if value.measured is UNSOUND:
            known = self._sampler.channels_under(sensor, channel)
            return [(each, Hold.IF_IRREGULAR, math.nan) for each in known]
        if number is None and not self._sampler.knows(sensor, channel):
            self._left_out.note(channel, "has had no value yet")
            return []
        hold = Hold.AS_STATE if is_state else Hold.IF_IRREGULAR
        return [(channel, hold, math.nan if number is None else number)]


def _channels(name: str, message: Message) -> tuple[str, ...]:
    """Before any id joins them."""
    return tuple(
        join(name, *listed.alone, value.path)
        for listed, values in message.parts
        for value in values
    )
