"""What one JSON message says: its measurements, and the times and ids that go with each."""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from reprlib import repr as brief
from typing import Any, NamedTuple

from netcp_stream.files.quality import QualityCodes
from netcp_stream.refusal import PacketError
from netcp_stream.wire.limits import ChannelMemory, LeftOut, SensorSettings
from netcp_stream.wire.readings import fields, identity, upkeep
from netcp_stream.wire.readings.dating import Stamp
from netcp_stream.wire.readings.fields import TIME_FIELDS, Field, Measurement
from netcp_stream.wire.readings.identity import Id, Listed
from netcp_stream.wire.readings.stamps import read_time

# When a value last changed or a server got it. The newest of these dates what has no other time.
_LESSER_TIMES = frozenset(
    {"received_at", "source_timestamp", "last_updated", "time_fired", "measured_at", "published_at"}
)
_LEAST_EPOCH_MS = 10**11

UNSOUND = Measurement(None, is_state=True)
"""Stands for every value of an object that is marked as bad, since it may leave them out."""


class Value(NamedTuple):
    """`path` is below its part. Of its `stamps`, the likeliest is first."""

    path: str
    measured: Measurement
    stamps: tuple[Stamp, ...]


class Part(NamedTuple):
    """The values of one object in a list, or of all that is in none."""

    listed: Listed
    values: list[Value]


class Message(NamedTuple):
    sensor: str  # What joins its names from the start, if anything.
    ids: list[Id]
    parts: list[Part]


def join(*parts: str) -> str:
    return "/".join(filter(None, parts))


class MessageReader:
    def __init__(
        self, settings: SensorSettings, left_out: LeftOut, qualities: ChannelMemory[QualityCodes]
    ) -> None:
        self.time_fields = {settings.time_field.lower()} if settings.time_field else TIME_FIELDS
        self._settings, self._left_out, self._qualities = settings, left_out, qualities

    def read(self, document: Any, name: str, arrival_ns: int) -> Message:
        """Raises PacketError if it has no number, or a time that cannot be read."""
        found, keys = fields.flatten(document), self._settings.id_fields
        top = document if type(document) is dict else {}
        listed = identity.listed_objects(found, self._is_any_time) if keys is None else {}
        measured = self._measured(found, name, identity.id_keys(top) if keys is None else keys)
        if measured is None:
            raise PacketError("bad_samples", f"the reading holds no number: {brief(document)}")
        own, lesser = self._stamps(found, arrival_ns)
        # A header dates them all.
        is_header = len(own) == 1 and not any(id(o) in own for f, _ in measured for o in f.objects)
        parts: dict[tuple[str, ...], Part] = {}
        for field, value in measured:
            item = field.item if field.item in listed else ()
            if item not in parts:
                parts[item] = Part(listed.get(item) or Listed((), (), []), [])
            around = own if is_header else map(id, field.objects[::-1])
            stamps = [stamp for each in around for stamp in own.get(each, ())]
            if last := lesser.get(field.item) or lesser.get(()):
                stamps.append(last)
            parts[item].values.append(Value(_name(field.path[len(item) :]), value, tuple(stamps)))
        if keys is not None:
            return Message(identity.stated_ids(top, keys), [], list(parts.values()))
        radio = identity.radio_id(top, name)
        ids = [] if radio else identity.ids_in(top, (each for each in found if not each.item))
        return Message(radio, ids, list(parts.values()))

    def is_kept(self, name: str) -> bool:
        return any(fnmatchcase(name, glob) for glob in self._settings.keep)

    def _measured(
        self, found: list[Field], name: str, ids: tuple[str, ...]
    ) -> list[tuple[Field, Measurement]] | None:
        """None if there is no number at all, not even one to leave out."""
        marks = [fields.quality(field, lambda: self._qualities[name]) for field in found]
        bad = {id(f.objects[-1]) for f, good in zip(found, marks, strict=True) if good is False}
        values, passed_over = [], False
        for field, good in zip(found, marks, strict=True):
            if good is False:
                values.append((field._replace(path=field.path[:-1]), UNSOUND))
            if good is not None or self._is_any_time(field):
                continue
            path = _name(field.path)
            if (measured := fields.measurement(field.value)) is None:
                self._left_out.note(join(name, path), _why_not(field.value), "field_not_a_number")
            elif (path in ids or upkeep.is_bookkeeping(path)) and not self.is_kept(
                join(name, path)
            ):
                self._left_out.note(join(name, path), "is an id, a counter or the device's upkeep")
                passed_over = True
            elif not bad or bad.isdisjoint(map(id, field.objects)):
                values.append((field, measured))
        return values if values or passed_over else None

    def _stamps(
        self, found: Iterable[Field], arrival_ns: int
    ) -> tuple[dict[int, list[Stamp]], dict[tuple[str, ...], Stamp]]:
        """Each object's own, by its `id()`, and the newest lesser one in each part."""
        own: dict[int, list[Stamp]] = {}
        lesser: dict[tuple[str, ...], Stamp] = {}
        refusal = None
        for field in filter(self._is_any_time, found):
            if upkeep.is_aside(join(*field.path)) and not self._settings.time_field:
                continue
            path, is_own = join(*field.path[len(field.item) :]), self._is_time(field)
            try:
                time = read_time(field.value, arrival_ns, self._settings)
            except PacketError as error:
                refusal = error if is_own and len(field.path) == 1 else refusal
                continue
            if time and is_own:
                own.setdefault(id(field.objects[-1]), []).append(Stamp(path, time))
            elif time and (field.item not in lesser or time > lesser[field.item].time):
                lesser[field.item] = Stamp(field.path[-1], time)
        if refusal and not own:
            raise refusal
        return own, lesser

    def _is_time(self, field: Field) -> bool:
        if not field.objects:
            return False
        if field.path[-1] == "t" and not self._settings.time_field:  # {"v": 1, "t": 1700000000000}
            is_epoch = type(field.value) is int and field.value > _LEAST_EPOCH_MS
            return is_epoch and "v" in field.objects[-1]
        return field.path[-1].lower() in self.time_fields

    def _is_any_time(self, field: Field) -> bool:
        is_lesser = bool(field.objects) and fields.plain_words(field.path[-1]) in _LESSER_TIMES
        return (is_lesser and not self._settings.time_field) or self._is_time(field)


def _name(path: tuple[str, ...]) -> str:
    return join(*(path[:-1] if path[-1:] == ("value",) else path))


def _why_not(value: Any) -> str:
    if type(value) is list and len(value) > fields.MAX_LISTED_NUMBERS:
        return f"lists over {fields.MAX_LISTED_NUMBERS} values; send samples as a packet"
    return f"is not a number: {brief(value)}"
