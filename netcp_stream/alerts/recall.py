"""What earlier runs published, so that a crash gives no occurrence a second id.

After a crash the engine resumes from a checkpoint that is older than the journal. It raises again
what was published since, perhaps a tick to one side, and may never hear again of what it left open.
"""

import math
from collections.abc import Container, Iterable, Mapping
from typing import Any

from netcp_stream.alerts.kinds import Body, Kind, in_nanoseconds


class Recall:
    """`alerts` are the end of the journal, oldest first. Nothing here grows after that.

    The ids `known` are those that the ledger holds, which at first are the checkpoint's.
    """

    def __init__(
        self, alerts: Iterable[Mapping[str, Any]], kinds: Mapping[str, Kind], known: Container[str]
    ) -> None:
        ours = [alert for alert in alerts if alert["kind"] in kinds]
        self._kinds, self._known = kinds, known
        self._last = {key: in_nanoseconds(it) for key, it in {it["id"]: it for it in ours}.items()}
        self._open = {key: it for key, it in self._last.items() if it.get("status") == "open"}
        self._unclaimed = {alert_id for alert_id in self._last if alert_id not in known}
        self._said: dict[tuple[str, str], list[Body]] = {}  # by kind and subject
        for alert_id, first in {it["id"]: it for it in reversed(ours)}.items():
            last = self._last[alert_id]
            ending = {key: last[key] for key in ("status", "issued") if key in last}
            for said in (in_nanoseconds(first) | ending, last):
                for subject in kinds[said["kind"]].subjects(said):
                    self._said.setdefault((said["kind"], subject), []).append(said)

    def has_ended(self, alert_id: str, before_ns: float = math.inf) -> bool:
        last = self._last.get(alert_id, {})
        return bool(last.get("status", "open") != "open" and last["issued"] < before_ns)

    def left_open(self, kind: str) -> list[Body]:
        """Those that this run has neither taken up nor ended."""
        return [it for it in self._open.values() if it["kind"] == kind]

    def release(self, alert_id: str) -> None:
        """The checkpoint's view of this alert has been given up."""
        self._unclaimed.add(alert_id)

    def claim(self, kind: str, fields: Body, issued_ns: int, own_id: str) -> str:
        """The id under which this occurrence was published, or else its own."""
        rules, alert_id = self._kinds[kind], own_id
        if self._said and own_id not in self._last:
            said = (it for key in rules.subjects(fields) for it in self._said.get((kind, key), ()))
            # Data that is sent again can raise an occurrence that the checkpoint already has.
            same = [
                it
                for it in said
                if rules.is_same(it, fields, issued_ns)
                if it["id"] in self._unclaimed
                or (it["id"] in self._known and rules.is_surely_same(it, fields))
            ]
            if same:
                alert_id = min(same, key=lambda it: abs(it["time"] - fields["time"]))["id"]
        self._unclaimed.discard(alert_id)
        return alert_id

    def revision_of(self, body: Body) -> int | None:
        """The number to publish a revision under, or None if the journal is past it."""
        if (last := self._last.get(body["id"])) is None:
            return int(body["revision"])
        behind_ns = last["issued"] - (body["issued"] + 500) // 1000 * 1000  # as it is published
        is_behind = (behind_ns, last["revision"]) >= (0, body["revision"])
        is_behind &= behind_ns <= self._kinds[body["kind"]].memory_ns  # and not a wrong clock's
        if is_behind or self.has_ended(body["id"]):
            return None
        del self._last[body["id"]]
        self._open.pop(body["id"], None)
        return int(last["revision"]) + 1

    def abandoned(self, now_ns: int | None, still_open: Container[str]) -> list[Body]:
        """The last revisions of those left open that this run has not taken up in time.

        With no time, it is the end, and only a sensor's fault can stay open.
        """
        endings = []
        for alert_id, last in list(self._open.items()):
            kind = self._kinds[last["kind"]]
            age_ns = 0 if now_ns is None else now_ns - last["issued"]
            is_due = (
                not kind.lasts if now_ns is None else not -kind.memory_ns <= age_ns <= kind.lease_ns
            )
            if is_due and alert_id not in still_open:
                ended = {"revision": last["revision"] + 1, "issued": now_ns or last["issued"]}
                self._last[alert_id] = self._open.pop(alert_id) | kind.ending | ended
                endings.append(self._last[alert_id])
        return endings
