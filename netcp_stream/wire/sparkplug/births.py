"""What an edge node and its devices have declared, without which their data cannot be read."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from netcp_stream.wire.sparkplug.payload import MAX_METRICS, Message, Nested, value_of


@dataclass
class Births:
    """Names are keyed as `device/alias`, and types as `device/name`."""

    names: dict[str, str] = field(default_factory=dict)
    types: dict[str, int] = field(default_factory=dict)
    session: float | None = None  # bdSeq, which ties a death to its birth

    def learn(self, birth: Message, longest_name: int) -> int:
        """Returns how many metrics there was no room for."""
        if not birth.device:
            self.session = session_of(birth)
        left_out = 0
        for path, metric in _declared(birth, longest_name):
            if len(self.types) >= MAX_METRICS or len(self.names) >= MAX_METRICS:
                left_out += 1
                continue
            self.types[f"{birth.device}/{path}"] = metric.datatype
            if metric.HasField("alias"):
                self.names[f"{birth.device}/{metric.alias}"] = path
        return left_out

    def differ_from(self, birth: Message, longest_name: int) -> bool:
        """Whether it gives a known alias to another metric, or a known metric another type."""
        device = birth.device
        return any(
            (metric.HasField("alias") and self.names.get(f"{device}/{metric.alias}", path) != path)
            or self.types.get(f"{device}/{path}", metric.datatype) != metric.datatype
            for path, metric in _declared(birth, longest_name)
        )

    def path_of(self, nested: Nested, device: str) -> str:
        """A metric's name below its device, or "" if it has only an alias that is not known."""
        *around, metric = nested
        if not metric.name:
            has_alias = metric.HasField("alias")
            return self.names.get(f"{device}/{metric.alias}", "") if has_alias else ""
        own = metric.name.decode(errors="replace")
        if not around:
            return own
        outer = self.path_of(tuple(around), device)
        return outer and f"{outer}/{own}"


def session_of(message: Message) -> float | None:
    return next((value_of(m[0], 0) for m in message.metrics if m[0].name == b"bdSeq"), None)


def _declared(birth: Message, longest_name: int) -> Iterator[tuple[str, Any]]:
    unborn = Births()
    for nested in birth.metrics:
        if path := unborn.path_of(nested, birth.device):
            yield path[:longest_name], nested[-1]
