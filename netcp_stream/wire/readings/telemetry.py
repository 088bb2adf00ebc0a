"""Plain MQTT telemetry: a value or a JSON document in each message, named by its topic."""

import logging
import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase
from reprlib import repr as brief
from typing import Any, NamedTuple

import orjson

from netcp_stream.files.zones import zone_setting
from netcp_stream.packet import Packet
from netcp_stream.refusal import PacketError
from netcp_stream.wire import topics
from netcp_stream.wire.limits import ChannelMemory, LeftOut, Limits, SensorSettings
from netcp_stream.wire.readings import fields
from netcp_stream.wire.readings.clock import Hold, Reading
from netcp_stream.wire.readings.fields import TIME_FIELDS, Field, Measurement, Sharing, Verdict
from netcp_stream.wire.readings.sampler import Entry, Sampler
from netcp_stream.wire.readings.stamps import LocalClock, StatedTime, read_time

log = logging.getLogger(__name__)

_NOT_SENSORS = re.compile(
    r"zigbee2mqtt/(bridge/.*|.*/(set|get)(/.*)?)|homeassistant/.*/config|tasmota/discovery/.*"
    r"|cmnd/.*|shellies/(.*/)?(announce|command)|.*/(LWT|availability)"
)

_NUMBERS = frozenset({int, float})
_TIMES = _NUMBERS | {str}


class _Value(NamedTuple):
    path: str
    measured: Measurement
    stamp: StatedTime | None


class _Message(NamedTuple):
    document: dict[str, Any]
    values: list[_Value]
    arrival_ns: int
    delayed: bool


def name_in(topic: str | None) -> str:
    """What follows `netcp/<network>/data/`, or the whole of a topic that is not NetCP's."""
    if topic is None or not topic.startswith(f"{topics.ROOT}/"):
        return topic or ""
    _, levels = topics.parse(topic)
    if levels[:1] != ("data",):
        raise PacketError("unknown_format", f"{brief(topic)} is NetCP's output, not a sensor's")
    return "/".join(levels[1:])


def _join(*parts: str) -> str:
    return "/".join(filter(None, parts))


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
        self._time_fields = {settings.time_field.lower()} if settings.time_field else TIME_FIELDS
        self._zone = zone_setting(settings.timezone) if settings.timezone else None
        room = limits.max_packet_channels
        self.local_clocks = ChannelMemory(LocalClock, room, dropped)
        self.by_name = ChannelMemory(lambda: Sharing[_Message](sure=True), room, dropped)
        self.by_id = ChannelMemory(lambda: Sharing[_Message](sure=False), room, dropped)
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
        stamp = None if found[0] is None else read_time(found[0], arrival_ns, self._settings)
        time_ns, stamped = self._time_of(layout.sensor, stamp, arrival_ns), stamp is not None
        entries = [
            (channel, Hold.IF_IRREGULAR, Reading(time_ns, stamped, float(value)))
            for channel, value in zip(layout.channels, found[1], strict=True)
        ]
        return self._sampler.add(layout.sensor, entries, arrival_ns)

    def decode(self, document: Any, topic: str, arrival_ns: int, delayed: bool) -> list[Packet]:
        """A list of objects is a message each. `delayed`: the arrival time says nothing."""
        name = name_in(topic)
        if self.passes_over(topic, type(document) not in (dict, list)):
            return []
        several = type(document) is list and {*map(type, document)} == {dict}
        if several:
            fields.flatten(document)  # The limits are for the payload as a whole.
        listed = document if several else [document]
        parts = [(each, self._values(each, name, arrival_ns)) for each in listed]
        if not several and parts[0][1]:
            self._note_layout(topic, name, *parts[0])
        packets = []
        for part, values in parts:
            timed = [value for value in values if value.stamp or not delayed]
            if len(timed) < len(values):
                self._dropped["untimed_backlog"] += 1
            if timed:
                ids = part if type(part) is dict else {}
                for sensor, message in self._sort(name, _Message(ids, timed, arrival_ns, delayed)):
                    packets += self._sample(name, sensor, message)
        return packets

    def passes_over(self, topic: str, bare: bool) -> bool:
        """Whether a topic is no sensor's. rtl_433 and others send each field `bare`, on its own."""
        name = name_in(topic)
        is_field = bare and fields.is_bookkeeping(name.rpartition("/")[2])
        if not (is_field or _NOT_SENSORS.fullmatch(name)) or self._is_kept(name):
            return False
        self._left_out.note(name, "carries commands, settings or a device's upkeep")
        return True

    def _note_layout(self, topic: str, name: str, document: Any, values: list[_Value]) -> None:
        channels = tuple(_join(name, value.path) for value in values)
        ids = self._settings.id_fields or ()
        if layout := layout_of(document, name, channels, self._time_fields, ids):
            if len(self._layouts) > self._limits.max_packet_channels:
                self._layouts.clear()
            self._layouts[topic] = layout

    def _values(self, document: Any, name: str, arrival_ns: int) -> list[_Value]:
        found = fields.flatten(document)
        stamps = self._stamps(found, arrival_ns)
        ids = self._settings.id_fields
        if ids is None:
            ids = fields.id_keys(document) if type(document) is dict else ()
        values, passed_over = [], False
        for field in found:
            if self._is_time(field):
                continue
            path = _join(*(field.path[:-1] if field.path[-1:] == ("value",) else field.path))
            measured = fields.measurement(field.value)
            if measured is None:
                self._left_out.note(_join(name, path), _why_not(field.value), "field_not_a_number")
            elif self._is_bookkeeping(name, path, ids):
                self._left_out.note(_join(name, path), "is an id, a counter or the device's upkeep")
                passed_over = True
            else:
                around = (stamps[id(each)] for each in field.objects[::-1] if id(each) in stamps)
                values.append(_Value(path, measured, next(around, None)))
        if not (values or passed_over):
            raise PacketError("bad_samples", f"the reading holds no number: {brief(document)}")
        if len(stamps) == 1 and not any(
            value.stamp for value in values
        ):  # A header dates them all.
            values = [value._replace(stamp=next(iter(stamps.values()))) for value in values]
        self._limits.check_names(tuple(_join(name, value.path) for value in values))
        return values

    def _stamps(self, found: list[Field], arrival_ns: int) -> dict[int, StatedTime]:
        """The time that each object states, by its `id()`."""
        stamps: dict[int, StatedTime] = {}
        refusal = None
        for field in filter(self._is_time, found):
            try:
                if stamp := read_time(field.value, arrival_ns, self._settings):
                    stamps.setdefault(id(field.objects[-1]), stamp)
            except PacketError as error:
                refusal = error if len(field.path) == 1 else refusal
        if refusal and not stamps:
            raise refusal
        return stamps

    def _is_time(self, field: Field) -> bool:
        return bool(field.objects) and field.path[-1].lower() in self._time_fields

    def _is_bookkeeping(self, name: str, path: str, ids: tuple[str, ...]) -> bool:
        looks_so = path in ids or fields.is_bookkeeping(path)
        return looks_so and not self._is_kept(_join(name, path))

    def _is_kept(self, name: str) -> bool:
        return any(fnmatchcase(name, glob) for glob in self._settings.keep)

    def _sort(self, name: str, message: _Message) -> list[tuple[str, _Message]]:
        """The messages now ready, each with its sensor's name."""
        if (keys := self._settings.id_fields) is not None:
            return [(_join(name, fields.stated_ids(message.document, keys)), message)]
        if radio := fields.radio_id(message.document, name):
            return [(_join(name, radio), message)]
        named = self._split(self.by_name, name, fields.sure_id(message.document), message)
        return [
            ready
            for sensor, each in named
            for ready in self._split(self.by_id, sensor, fields.bare_id(each.document), each)
        ]

    def _split(
        self, memory: ChannelMemory[Sharing[_Message]], name: str, sensor_id: str, message: _Message
    ) -> list[tuple[str, _Message]]:
        if not sensor_id:
            return [(name, message)]
        sharing = memory[name]
        before = sharing.verdict
        ready = sharing.sort(sensor_id, message, len(message.values))
        if sharing.verdict is Verdict.SHARED and before is not Verdict.SHARED:
            log.info("several sensors share %r, so their ids join their channels' names", name)
            self._sampler.forget(name)
        return [(_join(name, part), each) for part, each in ready]

    def _sample(self, topic: str, sensor: str, message: _Message) -> list[Packet]:
        entries: list[Entry] = []
        for path, (value, is_state), stamp in message.values:
            channel = _join(sensor, path)
            if value is None and not self._sampler.knows(sensor, channel):
                self._left_out.note(channel, "has had no value yet")
                continue
            time_ns = self._time_of(topic, stamp, message.arrival_ns, message.delayed)
            reading = Reading(time_ns, stamp is not None, math.nan if value is None else value)
            entries.append((channel, Hold.AS_STATE if is_state else Hold.IF_IRREGULAR, reading))
        self._limits.check_names(tuple(channel for channel, _, _ in entries))
        entries.sort(key=lambda entry: entry[2].time_ns)
        return self._sampler.add(sensor, entries, message.arrival_ns, message.delayed)

    def _time_of(
        self, topic: str, stamp: StatedTime | None, arrival_ns: int, delayed: bool = False
    ) -> int:
        if stamp is None or not stamp.local:
            return stamp.time_ns if stamp else arrival_ns
        clock = self.local_clocks[topic]
        if self._zone:
            return clock.in_zone(self._zone, stamp.time_ns, arrival_ns, delayed)
        if clock.learn_zone(topic, stamp.time_ns, arrival_ns):
            self._sampler.forget_under(topic)  # Its readings so far were dated hours wrong.
        return stamp.time_ns - clock.offset_ns


def _why_not(value: Any) -> str:
    if type(value) is list and len(value) > fields.MAX_LISTED_NUMBERS:
        return f"lists over {fields.MAX_LISTED_NUMBERS} values; send samples as a packet"
    return f"is not a number: {brief(value)}"


class Layout(NamedTuple):
    """A topic whose messages hold only numbers, and perhaps a time, under the same keys each time.

    What each field means then follows from its key alone, so it is worked out once, and later
    messages cost a fraction of the first. A bare number has no keys, and one channel.
    """

    sensor: str
    keys: tuple[str, ...]
    time_key: str | None
    channels: tuple[str, ...]  # for each of the other keys

    def read(self, document: Any) -> tuple[Any, Sequence[float]] | None:
        """The time as it is written and the values, or None for a message of another shape."""
        if type(document) is not dict:
            return (None, [document]) if type(document) in _NUMBERS and not self.keys else None
        if not self.keys or tuple(document) != self.keys:
            return None
        time, values = None, []
        for key, value in document.items():
            if key == self.time_key and type(value) in _TIMES:
                time = value
            elif type(value) in _NUMBERS:
                values.append(value)
            else:
                return None
        return time, values


def layout_of(
    document: Any,
    sensor: str,
    channels: tuple[str, ...],
    time_fields: Collection[str],
    id_fields: Collection[str],
) -> Layout | None:
    """Of a message that gave these channels. None if its values could change what a field means."""
    if type(document) is not dict:
        return None if type(document) is list else Layout(sensor, (), None, channels)
    times = [key for key in document if key.lower() in time_fields]
    if len(times) > 1 or len(times) + len(channels) != len(document):
        return None
    layout = Layout(sensor, tuple(document), times[0] if times else None, channels)
    if layout.read(document) is None or any(key in document for key in id_fields):
        return None
    supposed = (dict.fromkeys(document, value) for value in (0, "text"))
    may_name_one = any(fields.id_keys(each) or fields.bare_id(each) for each in supposed)
    return None if may_name_one else layout
