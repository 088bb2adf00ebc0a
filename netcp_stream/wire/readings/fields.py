"""Which values in a JSON message are measurements, what each is called, and whose it is.

A topic with one sensor names its channels alone. Once a second one shows itself, each sensor's id
is added to its names. A bare `id` may also number the messages, so it has to come back first.
"""

import math
import re
from collections import OrderedDict
from collections.abc import Iterator
from enum import StrEnum
from functools import lru_cache
from typing import Any, Generic, NamedTuple, TypeVar

from netcp_stream.files.values import STATES, is_missing
from netcp_stream.refusal import PacketError

MAX_FIELDS = 1000
MAX_DEPTH = 8
MAX_LISTED_NUMBERS = 8  # Phases or axes. A longer list is likelier to be samples in time.
TIME_FIELDS = frozenset({"time", "timestamp", "ts", "datetime", "last_seen", "unixtime"})

_NUMBER = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.ASCII)
_WORD_BREAK = re.compile(r"(?<=[a-z0-9])(?=[A-Z][a-zA-Z])|[-_. ]+")

# Matched against a field's path, in lower case and with _ between its words.
_BOOKKEEPING = re.compile(
    r"""(^|/)(
        (\w+_)?(id|uid|uuid|eui|seq|sequence|seqno|seqnum|crc|checksum|version|ts|timestamp)
      | (seq|sequence|serial)_(no|nr|num|number)
      | (msg|message|packet|pkt|frame|mqtt|link|boot|tx)s?_?(count|counter|cnt|no|num|number|id)
      | (device|sensor|node)id | f_?cnt | up_?time\w* | millis | elapsed | epoch | unixtime | time
      | last_seen | idx | mac | serial | model | subtype | channel | protocol | fw | firmware
    )$""",
    re.VERBOSE,
)
# Tasmota's, Shelly's and Zigbee2MQTT's reports on themselves, and their running totals.
_DEVICE_UPKEEP = re.compile(
    r"""(^|/)(
        energy/(total|today|yesterday|export_active|import_active)\w* | (ret_)?aenergy/\w+
      | wifi/(ap|b?ssid) | berry/\w+ | counts/\w+ | update/\w+ | device/\w*(address|addr)
      | params/(sys|mqtt|cloud|ws|ble)/.+
    )(/\d+)?$""",
    re.VERBOSE,
)
_COUNT = re.compile(r"(^|[/_])(n|i|nr|no|num|number|cnt|count|counter|index|msg|packet|frame)$")
_ITEM_NAMES = ("id", "name", "n", "key", "tag", "sensor", "channel", "type")

Item = TypeVar("Item")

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

_MOST_NEW_IDS = 32  # Messages, each with a new id, before ids are taken to number the messages.
_SURELY_COUNTING = 64
_REMEMBERED_IDS = 256
_MOST_WAITING_FIELDS = 2000


class Field(NamedTuple):
    """A value that holds no others. `objects` are those around it, outermost first."""

    path: tuple[str, ...]
    value: Any
    objects: tuple[dict[str, Any], ...]


class Measurement(NamedTuple):
    """`value` is None where the sensor says that it has none."""

    value: float | None
    is_state: bool = False


def flatten(document: Any) -> list[Field]:
    """Raises PacketError past MAX_FIELDS or MAX_DEPTH, without looking at the rest."""
    fields = []
    for count, field in enumerate(_walk(document, (), ()), 1):
        if count > MAX_FIELDS:
            raise PacketError("too_many_channels", f"a reading has over {MAX_FIELDS} fields")
        fields.append(field)
    return fields


def _walk(value: Any, path: tuple[str, ...], objects: tuple[Any, ...]) -> Iterator[Field]:
    if len(path) > MAX_DEPTH:
        raise PacketError("too_deep", f"a reading is nested over {MAX_DEPTH} deep")
    if type(value) is dict and value:
        inside = (*objects, value)
        for key, inner in value.items():
            yield from _walk(inner, (*path, key), inside)
    elif type(value) is list and value and _lists_channels(value):
        for name, item in zip(_item_names(value[: MAX_FIELDS + 1]), value, strict=False):
            yield from _walk(item, (*path, name), objects)
    else:
        yield Field(path, value, objects)


def _lists_channels(items: list[Any]) -> bool:
    return len(items) <= MAX_LISTED_NUMBERS or type(items[0]) is dict


def _item_names(items: list[Any]) -> list[str]:
    """By a field that tells them apart, since their order may change. Failing that, by place."""
    if all(type(item) is dict for item in items):
        for key in _ITEM_NAMES:
            names = [str(item[key]) for item in items if type(item.get(key)) in (str, int)]
            if len(set(names)) == len(items):
                return names
    return [str(place) for place in range(len(items))]


def measurement(value: Any) -> Measurement | None:
    """A number, quoted or not, or a state such as ON. None for anything else."""
    if type(value) is str:
        word = value.strip().lower()
        if word in STATES:
            return Measurement(STATES[word], is_state=True)
        if is_missing(word):
            return Measurement(None)
        if not _NUMBER.fullmatch(word):
            return None
        value = float(word)
    if type(value) is bool:
        return Measurement(float(value), is_state=True)
    if type(value) in (int, float):
        return Measurement(float(value) if math.isfinite(value) else math.nan)
    return Measurement(None) if value is None else None


def plain_words(name: str) -> str:
    """`MqttCount`, `mqtt-count` and `mqtt_count` alike as the last."""
    return _remembered_words(name[-200:])


@lru_cache(maxsize=4096)
def _remembered_words(name: str) -> str:
    return _WORD_BREAK.sub("_", name).lower()


def is_bookkeeping(path: str) -> bool:
    """Whether a field so named is an id, a count of messages, a time or a device's own upkeep."""
    return _is_bookkeeping(plain_words(path))


@lru_cache(maxsize=4096)
def _is_bookkeeping(words: str) -> bool:
    return bool(_BOOKKEEPING.search(words) or _DEVICE_UPKEEP.search(words))


def may_count_messages(channel: str) -> bool:
    """A `count` may be of people or of messages, and only its values can tell."""
    return bool(_COUNT.search(plain_words(channel)))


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
    return stated_ids(message, ("id", "ID", "Id", "idx"))


class Verdict(StrEnum):
    ONE_SENSOR = "one sensor"
    SHARED = "shared"
    NUMBERED = "numbered"


class Sharing(Generic[Item]):
    """Whether one kind of id tells the sensors on one topic apart. Items wait while in doubt."""

    def __init__(self, sure: bool) -> None:
        self.verdict = Verdict.ONE_SENSOR
        self._sure = sure
        self._seen: OrderedDict[str, int] = OrderedDict()
        self._first: list[tuple[str, Item]] = []
        self._waiting: list[tuple[str, Item]] = []
        self._waiting_fields = 0
        self._returns = self._steps = 0

    def sort(self, sensor_id: str, item: Item, fields: int) -> list[tuple[str, Item]]:
        """The items now ready, each with the id to add to its names, or with ""."""
        if not sensor_id or self.verdict is Verdict.SHARED:
            return [(sensor_id, item)]
        came_back = self._came_back(sensor_id)
        if self.verdict is Verdict.NUMBERED:
            self._returns = self._returns + 1 if came_back else 0
            # Ids that keep returning are sensors after all, unless they count up by one.
            if self._returns >= _MOST_NEW_IDS and self._steps < _SURELY_COUNTING:
                self.verdict = Verdict.SHARED
            return [("", item)]
        if len(self._seen) == 1:
            self._first = self._first or [(sensor_id, item)]
            return [("", item)]
        self._waiting.append((sensor_id, item))
        self._waiting_fields += fields
        if came_back or self._sure:
            self.verdict, ready = Verdict.SHARED, self._first + self._waiting
        elif len(self._waiting) >= _MOST_NEW_IDS or self._waiting_fields > _MOST_WAITING_FIELDS:
            self.verdict, ready = Verdict.NUMBERED, [("", held) for _, held in self._waiting]
        else:
            return []
        self._first, self._waiting = [], []
        return ready

    def _came_back(self, sensor_id: str) -> bool:
        """After another id, or again and again: one message delivered twice is neither."""
        sensor_id, last = sensor_id[:100], next(reversed(self._seen), "")
        if self._steps < _SURELY_COUNTING and sensor_id != last:
            counts = last.isdecimal() and sensor_id == str(int(last) + 1)
            self._steps = self._steps + 1 if counts else 0
        before = self._seen.pop(sensor_id, 0)
        self._seen[sensor_id] = before + 1
        if len(self._seen) > _REMEMBERED_IDS:
            self._seen.popitem(last=False)
        return before > (1 if sensor_id == last else 0)
