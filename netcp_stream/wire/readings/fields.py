"""The values in a JSON message: what each is called, what it means, and whether it is sound."""

import math
import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from netcp_stream.files.quality import QualityCodes
from netcp_stream.files.values import STATES, is_missing
from netcp_stream.refusal import PacketError

MAX_FIELDS = 1000
MAX_DEPTH = 8
MAX_LISTED_NUMBERS = 8  # Phases or axes. A longer list is likelier to be samples in time.
TIME_FIELDS = frozenset({"time", "timestamp", "ts", "datetime", "last_seen", "unixtime"})
_LABEL_FIELDS = ("id", "name", "n", "key", "tag", "sensor", "channel", "type")  # of listed objects
QUALITY_FIELDS = frozenset({"status_code", "status", "quality", "q"})

_NUMBER = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.ASCII)
_WORD_BREAK = re.compile(r"(?<=[a-z0-9])(?=[A-Z][a-zA-Z])|[-_. ]+")
_QUALITY_WORD = re.compile(r"(good)|bad|uncertain", re.IGNORECASE)
_VALUE_FIELDS = frozenset({"value", "Value", "v"})
_OPC_FIELDS = frozenset({"Value", "Payload", "SourceTimestamp"})
_OPC_SEVERITY = 0xC000_0000  # A status code's top bits are 0 if it is good (OPC UA Part 4).


class Field(NamedTuple):
    """A value that holds no others. `objects` are those around it, outermost first.

    In a list of objects, `item` is its object's path and `item_object` is that object. Of several
    such lists, the outermost counts.
    """

    path: tuple[str, ...]
    value: Any
    objects: tuple[dict[str, Any], ...]
    item: tuple[str, ...] = ()
    item_object: Any = None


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


def _walk(
    value: Any, path: tuple[str, ...], objects: tuple[Any, ...], *item: Any
) -> Iterator[Field]:
    if len(path) > MAX_DEPTH:
        raise PacketError("too_deep", f"a reading is nested over {MAX_DEPTH} deep")
    if type(value) is dict and value and _is_status_code(path, value):
        yield Field(path, value.get("Code", value.get("Symbol")), objects, *item)
    elif type(value) is dict and value:
        inside = (*objects, value)
        for key, inner in value.items():
            yield from _walk(inner, (*path, key), inside, *item)
    elif type(value) is list and value and _lists_channels(value):
        listed = value[: MAX_FIELDS + 1]
        are_objects = all(type(each) is dict for each in listed)
        for name, each in zip(_item_names(listed, are_objects), value, strict=False):
            own = ((*path, name), each) if are_objects and not item else item
            yield from _walk(each, (*path, name), objects, *own)
    else:
        yield Field(path, value, objects, *item)


def _is_status_code(path: tuple[str, ...], value: dict[str, Any]) -> bool:
    """OPC UA may write one as an object (Part 6)."""
    return path[-1:] in (("StatusCode",), ("Status",)) and value.keys() <= {"Code", "Symbol"}


def _lists_channels(items: list[Any]) -> bool:
    return len(items) <= MAX_LISTED_NUMBERS or type(items[0]) is dict


def _item_names(items: list[Any], are_objects: bool) -> list[str]:
    """By a field that tells them apart, since their order may change. Failing that, by place."""
    key = label_field(items) if are_objects else None
    names = [str(item[key]) for item in items] if key else []
    return names if len(set(names)) == len(items) else [str(place) for place in range(len(items))]


def label_field(items: list[dict[str, Any]]) -> str | None:
    """The field that names each object in a list. It differs in them all, if any does."""
    keys = [key for key in _LABEL_FIELDS if all(type(i.get(key)) in (str, int) for i in items)]
    apart = (key for key in keys if len({str(item[key]) for item in items}) == len(items))
    return next(apart, keys[0] if keys else None)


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


def quality(field: Field, codes: Callable[[], QualityCodes]) -> bool | None:
    """Whether the values in this field's object are good. None if it is no mark of quality.

    Alone, `status` and `quality` may well be measurements, so they count only beside a value.
    `codes` gives what the topic's numeric qualities have shown.
    """
    if not field.objects or (key := plain_words(field.path[-1])) not in QUALITY_FIELDS:
        return None
    around, mark = field.objects[-1], field.value
    is_opc = key.startswith("status") and not _OPC_FIELDS.isdisjoint(around)
    if type(mark) is int and key.startswith("q") and not _VALUE_FIELDS.isdisjoint(around):
        codes().learn([mark])
        mark = codes().word(mark)
    if type(mark) is int:
        if key == "status_code" or is_opc:
            return False if mark & _OPC_SEVERITY and mark > 0 else (is_opc or None)
    elif is_opc or not _VALUE_FIELDS.isdisjoint(around):
        if type(mark) is bool and key.startswith("q"):
            return mark
        if type(mark) is str and (word := _QUALITY_WORD.match(mark)):
            return bool(word[1])
    return None


def plain_words(name: str) -> str:
    """`MqttCount`, `mqtt-count` and `mqtt_count` alike as the last."""
    return _remembered_words(name[-200:])


@lru_cache(maxsize=4096)
def _remembered_words(name: str) -> str:
    return _WORD_BREAK.sub("_", name).lower()
