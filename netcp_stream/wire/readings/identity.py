"""Which sensor a message is from, where several share a topic.

A topic with one sensor names its channels alone. Once a second one shows itself, each sensor's id
is added to its names. A bare `id` may also number the messages, so it has to come back first.
"""

from collections import OrderedDict
from enum import StrEnum
from typing import Any, Generic, TypeVar

from netcp_stream.wire.readings.fields import measurement, plain_words
from netcp_stream.wire.readings.stamps import TIME_FIELDS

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

_PATIENCE = 32  # Messages, each with a new id, before ids are taken to number the messages.
_SURELY_COUNTING = 64
_REMEMBERED_IDS = 256
_MOST_WAITING_FIELDS = 2000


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
            # More sensors than there was patience for. A counter that starts again is no sign.
            if self._returns >= _PATIENCE and self._steps < _SURELY_COUNTING:
                self.verdict = Verdict.SHARED
            return [("", item)]
        if len(self._seen) == 1:
            self._first = self._first or [(sensor_id, item)]
            return [("", item)]
        self._waiting.append((sensor_id, item))
        self._waiting_fields += fields
        if came_back or self._sure:
            self.verdict, ready = Verdict.SHARED, self._first + self._waiting
        elif len(self._waiting) >= _PATIENCE or self._waiting_fields > _MOST_WAITING_FIELDS:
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
