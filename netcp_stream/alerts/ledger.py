"""The one owner of every alert's id, revisions, expiry and outcome.

An alert opens at revision 0, is revised only when that could change what someone does, and ends
once. A retraction can be undone by a higher revision, and an end cannot. Those who make alerts
state what is now so, as often as they like, and hold only ids.

An id is a hash of what the alert first said, so the same input gives the same ids.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import orjson

from netcp_stream.alerts.kinds import OUTCOMES, TIMES, Body, Kind, kinds_for
from netcp_stream.alerts.recall import Recall
from netcp_stream.message import VERSION, Message, alert_message, format_time
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept, Part

_IDENTITY = ("v", "kind", "id", "revision", "source", "channel", "time", "issued")


@dataclass(slots=True)
class Entry:
    body: Body  # the last revision
    renewed_ns: int | None  # when it was last stated; None while it lasts until it is ended
    held: Body | None = None  # a statement that is to be published if nothing follows it,
    held_ns: int = 0  # and when that was made
    holds: int = 0  # Each doubles the next wait, since news can straggle in for long.

    @property
    def is_open(self) -> bool:
        return self.body.get("status") == "open"


class Ledger(Part):
    """Statements are fields that include `channel` and `time`. `take` gives what they came to."""

    _open: Kept[dict[str, Entry]]  # by id
    _others: Kept[dict[str, Entry]]  # ended, or with no status; the longest unstated first
    now_ns: Kept[int | None]  # the network's time, by which leases run; keep it up to date

    def __init__(self, preset: Preset, source: str) -> None:
        self._source, self._kinds = source, kinds_for(preset)
        self._settle_ns = round(preset.network.settle * NS_PER_SECOND)
        self._open, self._others, self.now_ns = {}, {}, None
        self._latest: dict[tuple[str, str], Entry] = {}  # by kind and channel
        self._recall = Recall((), self._kinds, ())
        self._outbox: list[Message] = []
        self.stated: list[Body] = []  # since the last `take`, with any that the journal has already
        self.outcomes: Counter[str] = Counter(dict.fromkeys(OUTCOMES, 0))  # of warnings

    def __contains__(self, alert_id: object) -> bool:
        return alert_id in self._open or alert_id in self._others

    def get(self, alert_id: str) -> Body | None:
        """An alert's last revision, until it is forgotten."""
        entry = self._entry(alert_id)
        return entry.body if entry else None

    def goes_on(self, alert_id: str, issued_ns: int) -> bool:
        """Whether it is open, and an earlier run had not ended it by this time.

        One that had is given up, or what is now stated under its id would never be published.
        """
        if self._recall.has_ended(alert_id, before_ns=issued_ns):
            self._open.pop(alert_id, None)
        return alert_id in self._open

    def latest(self, kind: str, channel: str) -> Body | None:
        """The last revision of a channel's newest alert of a kind."""
        entry = self._latest.get((kind, channel))
        return entry.body if entry else None

    def still_open(self, kind: str) -> Iterator[Body]:
        return (entry.body for entry in list(self._open.values()) if entry.body["kind"] == kind)

    def left_open(self, kind: str) -> list[Body]:
        """The last revisions of those that an earlier run left open."""
        return self._recall.left_open(kind)

    def take(self) -> list[Message]:
        messages, self._outbox, self.stated = self._outbox, [], []
        return messages

    def open(self, kind: str, fields: Body, issued_ns: int, taken: Container[str] = ()) -> str:
        """State an occurrence for the first time. Returns its id, which is none of `taken`."""
        rules = self._kinds[kind]
        identity = [self._source, kind, fields["channel"], format_time(fields["time"])]
        identity.append(rules.tells_apart(fields, issued_ns))
        while (
            alert_id := hashlib.blake2b(orjson.dumps(identity), digest_size=8).hexdigest()
        ) in taken or self._is_void(alert_id):
            identity.append(0)
        alert_id = self._recall.claim(kind, fields, issued_ns, alert_id)
        if alert_id in self:
            self.revise(alert_id, fields, issued_ns)
        else:
            head = {"v": VERSION, "kind": kind, "id": alert_id, "revision": 0}
            head |= {"source": self._source, "channel": "", "time": 0, "issued": issued_ns}
            self._file(entry := Entry(head | fields, None), issued_ns)
            self._latest[kind, fields["channel"]] = entry
            self._emit(entry)
        return alert_id

    def is_news(self, alert_id: str, fields: Body, issued_ns: int) -> bool:
        if not (told := self.get(alert_id)) or told.get("retracted"):
            return True
        return self._kind(told).is_news(told, fields, issued_ns)

    def revise(self, alert_id: str, fields: Body, issued_ns: int) -> None:
        """State all the fields again."""
        if not (entry := self._revisable(alert_id, issued_ns)):
            return
        if self.is_news(alert_id, fields, issued_ns):
            self._publish(entry, issued_ns, self._restated(entry, fields))
        elif not self._kind(entry.body).is_worth_holding(entry.body, fields):
            entry.held = None
        elif fields != entry.held:
            entry.held, entry.held_ns = fields, issued_ns

    def renew(self, alert_id: str, issued_ns: int) -> None:
        """State that nothing has changed."""
        self._revisable(alert_id, issued_ns)

    def retract(self, alert_id: str, issued_ns: int, **fields: Any) -> None:
        entry = self._revisable(alert_id, issued_ns)
        if entry and not entry.body.get("retracted"):
            self._publish(entry, issued_ns, entry.body | {"retracted": True} | fields)

    def end(self, alert_id: str, ending: Body, issued_ns: int, fields: Body | None = None) -> None:
        """The last revision: `ending` over `fields`, or else over those last stated."""
        if entry := self._revisable(alert_id, issued_ns):
            fields = fields or entry.held
            body = self._restated(entry, fields) if fields else entry.body
            self._publish(entry, issued_ns, body | ending)
            self.outcomes.update([ending["outcome"]] if body["kind"] == "warning" else [])

    def expire(self, endings: Mapping[str, Callable[[Body], Body | None]]) -> None:
        """End the open alerts that nothing has stated for their kind's lease, and forget the old.

        `endings` may give, by kind, a better ending than the usual, or None for "not yet".
        """
        now_ns = self.now_ns or 0
        for alert_id, entry in list(self._open.items()):
            kind = self._kind(entry.body)
            if entry.renewed_ns is not None and abs(now_ns - entry.renewed_ns) > kind.lease_ns:
                judge = endings.get(entry.body["kind"])
                if ending := judge(entry.body) if judge else kind.ending:
                    self.end(alert_id, ending, now_ns)
            elif entry.held and abs(now_ns - entry.held_ns) >= self._settle_ns << entry.holds:
                entry.holds += 1
                self._publish(entry, now_ns, self._restated(entry, entry.held))
        self._outbox += map(_published, self._recall.abandoned(now_ns, self._open))
        while entry := next(iter(self._others.values()), None):  # type: ignore[assignment]
            body = entry.body
            if abs(now_ns - (entry.renewed_ns or 0)) <= self._kind(body).memory_ns:
                break
            del self._others[body["id"]]
            if self._latest.get(key := (body["kind"], body["channel"])) is entry:
                del self._latest[key]

    def end_all(self, now_ns: int) -> None:
        """No more data is coming, so only a sensor's fault stays open."""
        for alert_id, entry in list(self._open.items()):
            if not (kind := self._kind(entry.body)).lasts:
                self.end(alert_id, kind.ending, now_ns)
        self._outbox += map(_published, self._recall.abandoned(None, self._open))

    def recall(self, alerts: Iterable[Mapping[str, Any]]) -> None:
        """Learn what earlier runs published, oldest first. What they left open is ours to end.

        State each lasting fault again afterwards, in case they have ended its alert.
        """
        ours = (alert for alert in alerts if alert["source"] == self._source)
        self._recall = Recall(ours, self._kinds, self)
        for alert_id, entry in list(self._open.items()):
            if self._kind(entry.body).lasts and self._recall.has_ended(alert_id):
                del self._open[alert_id]
                self._recall.release(alert_id)
        self.restored()

    def restored(self) -> None:
        entries = [*self._others.values(), *self._open.values()]
        entries.sort(key=lambda entry: (entry.is_open, entry.body["issued"]))
        self._latest = {(each.body["kind"], each.body["channel"]): each for each in entries}

    def _entry(self, alert_id: str) -> Entry | None:
        return self._open.get(alert_id) or self._others.get(alert_id)

    def _is_void(self, alert_id: str) -> bool:
        """Whether it has ended as retracted, so that nothing more can be said under its id."""
        told = self.get(alert_id) or {}
        return bool(told.get("retracted")) and told.get("status", "open") != "open"

    def _kind(self, body: Mapping[str, Any]) -> Kind:
        return self._kinds[body["kind"]]

    def _revisable(self, alert_id: str, issued_ns: int) -> Entry | None:
        """The entry, with its lease renewed, unless it has ended."""
        entry = self._entry(alert_id)
        if entry is None or entry.body.get("status", "open") != "open":
            return None
        self._file(entry, issued_ns)
        return entry

    def _restated(self, entry: Entry, fields: Body) -> Body:
        undone = {"retracted": False} if "retracted" in entry.body else {}
        return {key: entry.body[key] for key in _IDENTITY} | fields | undone

    def _publish(self, entry: Entry, issued_ns: int, body: Body) -> None:
        entry.body = body | {"revision": entry.body["revision"] + 1, "issued": issued_ns}
        entry.held = None
        self._file(entry, issued_ns)
        self._emit(entry)

    def _file(self, entry: Entry, issued_ns: int) -> None:
        alert_id, lasts = entry.body["id"], self._kind(entry.body).lasts
        entry.renewed_ns = issued_ns if self.now_ns is None else self.now_ns
        if entry.is_open:
            entry.renewed_ns = None if lasts else entry.renewed_ns
            self._open[alert_id] = entry
        else:
            self._open.pop(alert_id, None)
            self._others.pop(alert_id, None)
            self._others[alert_id] = entry

    def _emit(self, entry: Entry) -> None:
        self.stated.append(entry.body)
        if (revision := self._recall.revision_of(entry.body)) is not None:
            entry.body["revision"] = revision
            self._outbox.append(_published(entry.body))


def _published(body: Body) -> Message:
    return alert_message(body | {key: format_time(body[key]) for key in TIMES if key in body})
