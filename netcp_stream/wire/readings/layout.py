"""The short path for a topic whose messages all have one plain shape."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from netcp_stream.wire.readings import fields, identity

_NUMBERS = frozenset({int, float})
_TIMES = _NUMBERS | {str}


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
    marks = map(fields.plain_words, document)
    if not fields.QUALITY_FIELDS.isdisjoint(marks) or {"t", "v"} <= document.keys():
        return None
    supposed = (dict.fromkeys(document, value) for value in (0, "text"))
    may_name_one = any(identity.id_keys(each) or identity.bare_id(each) for each in supposed)
    return None if may_name_one else layout
