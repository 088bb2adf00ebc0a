"""Whose a value is, where several sensors share a topic or a list.

One sensor is named by its topic alone. Once a second shows itself, each one's id is added to its
names. Some fields can only name a sensor. Others may as well number the messages or name the
present batch, and only how their values come and go can tell.
"""

import re
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable
from enum import Enum, StrEnum, auto
from functools import lru_cache
from typing import Any, Generic, NamedTuple, TypeVar

from netcp_stream.wire.readings.fields import (
    TIME_FIELDS,
    Field,
    label_field,
    measurement,
    plain_words,
)
from netcp_stream.wire.readings.upkeep import is_aside

Item = TypeVar("Item")

MOST_IDS = 8  # That are followed in one message, or in one object of a list.

# These name a sensor whatever their type. The labels do only as text: a `room` may be a reading.
_IDS = frozenset(
    f"{thing}{joint}id"
    for thing in ("device", "dev", "sensor", "node", "station", "machine", "asset", "meter", "tag")
    for joint in ("", "_")
) | {"device", "node", "station", "channel", "subtype", "serial", "mac", "dev_eui", "address"}
_LABELS = frozenset(
    {"model", "device_name", "sensor", "sensor_name", "sensor_type", "name", "src", "host", "type"}
    | {"location", "room", "zone", "machine", "probe", "tag", "key", "metric", "measurement"}
)
_RADIO_IDS = ("model", "subtype", "channel", "id")

_BARE_IDS = ("id", "ID", "Id", "idx")
_DEEP_IDS = {key for key in _IDS if key.endswith(("id", "eui"))} | {
    "entity_id",
    "data_set_writer_id",
}
_POSSIBLE_ID = re.compile(r"(\w+_)?(id|uid|uuid|eui)")
_POSSIBLE_LABEL = re.compile(
    r"\w*name|label|alias|variable|param(eter)?|quantity|field|point|signal|attribute|property"
)
# Ids of these take turns too, though one sensor sends them all.
_NO_SENSOR = re.compile(
    r"(^|[/_])(message|msg|request|correlation|context|session|user|gateway|event|alarm|error|fault"
    r"|state|status|mode|step|phase|recipe|program|product|part|tool|job|order|batch|lot|shift)s?"
    r"[/_](\w+_)?(id|uid|uuid|eui|name)$"
)

_MOST_NEW_IDS = 32  # Messages, each with a new id, before ids are taken to number the messages.
_SURELY_COUNTING = 64
_REMEMBERED_IDS = 256
_MOST_WAITING_FIELDS = 2000
_TURNS = 2  # Returns of a possible id, each after another, that show several sensors.
_REPLACED = 3  # Messages in a row with one possible id, after which the others are forgotten.


class Trust(Enum):
    SURE = auto()  # A second value is a second sensor.
    BARE = auto()  # An `id`. A new value waits for one to come back.
    POSSIBLE = auto()  # Such as `pump_id`. Nothing waits, and its values must take turns.


class Id(NamedTuple):
    """`field` says where it was found, and is empty for the ids at the top of a message."""

    field: str
    value: str
    trust: Trust


class Listed(NamedTuple):
    """An object in a list. Its ids follow `scope` in its names. Until they do, it is `alone`."""

    scope: tuple[str, ...]
    alone: tuple[str, ...]
    ids: list[Id]


def stated_ids(message: dict[str, Any], keys: tuple[str, ...]) -> str:
    return "/".join(str(message[key]) for key in keys if type(message.get(key)) in (str, int))


def radio_id(message: dict[str, Any], topic: str) -> str:
    """rtl_433 puts every sensor in earshot on one topic, so its ids are used from the start."""
    is_radio = type(message.get("model")) is str and ("id" in message or "channel" in message)
    if not is_radio or not {message["model"], str(message.get("id"))}.isdisjoint(topic.split("/")):
        return ""
    return stated_ids(message, _RADIO_IDS)


def id_keys(message: dict[str, Any]) -> tuple[str, ...]:
    """The fields that can only name a sensor."""
    keys = {key for key, value in message.items() if _names_a_sensor(key, value)}
    # A whole number called `sensor` is the reading, unless there is a likelier one beside it.
    others = (value for key, value in message.items() if key.lower() not in TIME_FIELDS)
    if type(message.get("sensor")) is int and ("value" in message or float in map(type, others)):
        keys.add("sensor")
    return tuple(sorted(keys))


def _names_a_sensor(key: str, value: Any) -> bool:
    if type(value) not in (str, int):
        return False
    words = plain_words(key)
    return words in _IDS or (words in _LABELS and measurement(value) is None)


def sure_id(message: dict[str, Any]) -> str:
    """From `id_keys`, from an object that describes the device, and from Telegraf's `tags`."""
    parts = [stated_ids(message, id_keys(message))]
    for key in ("device", "sensor", "tags"):
        if type(inner := message.get(key)) is dict:
            keys = tuple(sorted(inner)) if key == "tags" else ("id", *id_keys(inner))
            parts.append(stated_ids(inner, keys))
    return "/".join(filter(None, parts))


def bare_id(message: dict[str, Any]) -> str:
    return stated_ids(message, _BARE_IDS)


def ids_in(
    message: dict[str, Any], fields: Iterable[Field], depth: int = 0, label: str | None = None
) -> list[Id]:
    """Of an object whose own `fields` these are, `depth` down its message. The surest are first."""
    if not message:
        return []
    own = {key: value for key, value in message.items() if key != label} if label else message
    ids = [Id("", sure_id(own), Trust.SURE), Id("", bare_id(own), Trust.BARE)]
    taken = {label, *id_keys(own), *_BARE_IDS, "tags"}
    further = [
        Id(path, str(field.value), trust)
        for field in fields
        if type(field.value) in (str, int) and field.path[depth] not in taken
        if (trust := _trust(path := "/".join(field.path[depth:]), measurement(field.value) is None))
    ]
    further.sort(key=lambda each: each.trust is not Trust.SURE)
    return [each for each in ids + further if each.value][:MOST_IDS]


@lru_cache(maxsize=4096)
def _trust(path: str, is_text: bool) -> Trust | None:
    words = plain_words(path)
    key = words.rpartition("/")[2]
    if is_aside(path):
        return None
    if key in _DEEP_IDS:
        return Trust.SURE
    if key == "type" or _NO_SENSOR.search(words):
        return None
    is_label = is_text and (key in _LABELS or _POSSIBLE_LABEL.fullmatch(key))
    return Trust.POSSIBLE if is_label or key in _IDS or _POSSIBLE_ID.fullmatch(key) else None


def listed_objects(
    fields: Iterable[Field], is_time: Callable[[Field], bool]
) -> dict[tuple[str, ...], Listed]:
    """Each object in a list, by its path."""
    lists: dict[tuple[str, ...], dict[tuple[str, ...], list[Field]]] = defaultdict(dict)
    for field in fields:
        if field.item and field.path != field.item:
            lists[field.item[:-1]].setdefault(field.item, []).append(field)
    return {
        path: each for items in lists.values() for path, each in _tell_apart(items, is_time).items()
    }


def _tell_apart(
    items: dict[tuple[str, ...], list[Field]], is_time: Callable[[Field], bool]
) -> dict[tuple[str, ...], Listed]:
    """By label, ids and time. If any two values are alike in all three, only their place can."""
    depth = len(next(iter(items)))
    objects = {path: fields[0].item_object for path, fields in items.items()}
    label = label_field(list(objects.values()))
    named, firsts, seen = {}, dict[Any, tuple[str, ...]](), set()
    for path, fields in items.items():
        ids = ids_in(objects[path], fields, depth, label)
        scope = (*path[:-1], str(objects[path][label])) if label else path[:-1]
        who, when = (scope, *ids), tuple(str(field.value) for field in fields if is_time(field))
        shape = (who, when, tuple(field.path[depth:] for field in fields))
        if shape in seen or not (label or ids):
            return {path: Listed(path, path, []) for path in items}
        seen.add(shape)
        named[path] = Listed(scope, scope if label else firsts.setdefault(who, path), ids)
    return named


class Verdict(StrEnum):
    ONE_SENSOR = "one sensor"
    SHARED = "shared"
    NUMBERED = "numbered"


class Sharing(Generic[Item]):
    """Whether one kind of id tells the sensors on one topic apart.

    Items that were given no id while that was in doubt are given again, with theirs.
    """

    def __init__(self) -> None:
        self.verdict = Verdict.ONE_SENSOR
        self._seen: OrderedDict[str, int] = OrderedDict()
        self._first: list[tuple[str, Item]] = []
        self._waiting: list[tuple[str, Item]] = []
        self._waiting_fields = 0
        self._returns = self._steps = self._run = 0

    @property
    def is_settled(self) -> bool:
        return self.verdict is not Verdict.ONE_SENSOR

    def sort(self, sensor: Id, item: Item, fields: int) -> list[tuple[str, Item]]:
        """The items now ready, each with the id to add to its names, or with ""."""
        if self.verdict is Verdict.SHARED:
            return [(sensor.value, item)]
        self._count_returns(sensor.value[:100], sensor.trust)
        if self.verdict is Verdict.NUMBERED:
            # Ids that keep returning are sensors after all, unless they count up by one.
            if self._returns >= _MOST_NEW_IDS and self._steps < _SURELY_COUNTING:
                self.verdict = Verdict.SHARED
            return [("", item)]
        if len(self._seen) == 1:
            self._first, self._waiting = self._first or [(sensor.value, item)], []
            self._waiting_fields = 0
            return [("", item)]
        self._waiting.append((sensor.value, item))
        self._waiting_fields += fields
        waits = sensor.trust is Trust.BARE
        if sensor.trust is Trust.SURE or self._returns >= (1 if waits else _TURNS):
            self.verdict, ready = Verdict.SHARED, self._first + self._waiting
        elif len(self._waiting) >= _MOST_NEW_IDS or self._waiting_fields > _MOST_WAITING_FIELDS:
            self.verdict = Verdict.NUMBERED
            ready = [("", held) for _, held in self._waiting] if waits else [("", item)]
        else:
            return [] if waits else [("", item)]
        self._first, self._waiting = [], []
        return ready

    def _count_returns(self, sensor_id: str, trust: Trust) -> None:
        """After another id, or again and again: one message delivered twice is neither."""
        last = next(reversed(self._seen), "")
        if self._steps < _SURELY_COUNTING and sensor_id != last:
            counts = last.isdecimal() and sensor_id == str(int(last) + 1)
            self._steps = self._steps + 1 if counts else 0
        before = self._seen.pop(sensor_id, 0)
        self._run = self._run + 1 if sensor_id == last else 1
        if trust is not Trust.POSSIBLE or sensor_id != last:
            self._returns = self._returns + 1 if before > (sensor_id == last) else 0
        elif self._run >= _REPLACED and self._seen:
            self._seen, self._first, self._returns = OrderedDict(), [], 0
        self._seen[sensor_id] = before + 1
        if len(self._seen) > _REMEMBERED_IDS:
            self._seen.popitem(last=False)
