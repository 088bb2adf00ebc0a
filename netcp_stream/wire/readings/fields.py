"""Which values in a JSON message are measurements, and what each is called."""

import math
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from netcp_stream.channels.states import STATES
from netcp_stream.refusal import PacketError

MAX_FIELDS = 1000
MAX_DEPTH = 8
MAX_LISTED_NUMBERS = 8  # Phases or axes. A longer list is likelier to be samples in time.

_ABSENT = frozenset({"", "null", "none", "n/a", "unavailable", "unknown"})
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
        if word in _ABSENT:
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
