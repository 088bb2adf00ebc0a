"""The changes still in the window, for the alerts that refer to them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from netcp_stream.detectors.findings import Marked
from netcp_stream.message import parse_time
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_stream.alerts.changes import Change

_AS_IN_THE_ALERT = ("size", "direction", "phase", "amplitude", "what", "shift", "revision")


@dataclass(slots=True)
class Seen(Marked):
    """A change as last reported. A `void` one was retracted or is a spike: it leads nothing."""

    id: str
    row: int
    channel: str
    time_ns: int
    first_tick: int
    last_tick: int
    time_low: str
    time_high: str
    retracted: bool
    void: bool
    size: float = 1.0  # as in the alert, as are the rest
    direction: str = "up"
    phase: str | None = None
    amplitude: float | None = None
    what: str = "onset"
    shift: float = 0.0
    revision: int = 0
    delay_ns: int = 0  # from its onset to this revision
    unaided: float = 1.0  # its probability on its own evidence

    @property
    def is_lifted(self) -> bool:
        """Whether it is believed only because of changes on other channels."""
        return self.unaided < 0.5

    @classmethod
    def of(cls, change: Change) -> Seen:
        body = change.body
        return cls(
            id=body["id"],
            row=int(change.row),
            channel=body["channel"],
            time_ns=int(change.time_ns),
            first_tick=int(change.first_tick),
            last_tick=int(change.last_tick),
            time_low=body["time_low"],
            time_high=body["time_high"],
            retracted=change.retracted,
            void=change.retracted or body["what"] == "spike",
            unaided=change.unaided,
            delay_ns=parse_time(body["issued"]) - int(change.time_ns),
            **{key: body[key] for key in _AS_IN_THE_ALERT if key in body},
        )


class RecentChanges(Part):
    _by_channel: Kept[dict[str, dict[str, Seen]]]

    def __init__(self, slack_ns: int) -> None:
        """A time within `slack_ns` of a change is taken to mean that change."""
        self._slack_ns = slack_ns
        self._by_channel = {}

    @property
    def channels(self) -> int:
        return len(self._by_channel)

    def add(self, seen: Seen) -> None:
        self._by_channel.setdefault(seen.channel, {})[seen.id] = seen

    def on(self, channel: str) -> list[Seen]:
        return list(self._by_channel.get(channel, {}).values())

    def near(self, channel: str, time_ns: int) -> Seen | None:
        close = [seen for seen in self.on(channel) if abs(seen.time_ns - time_ns) <= self._slack_ns]
        return min(
            close, key=lambda seen: (seen.retracted, abs(seen.time_ns - time_ns)), default=None
        )

    def all(self) -> list[Seen]:
        return [seen for changes in self._by_channel.values() for seen in changes.values()]

    def forget(self, now_ns: int, keep_ns: int) -> None:
        every = self.all()
        kept = [seen for seen in every if abs(now_ns - seen.time_ns) <= keep_ns]
        if len(kept) == len(every):
            return
        self._by_channel = {}
        for seen in kept:
            self.add(seen)
