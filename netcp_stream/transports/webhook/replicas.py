"""How replicas come to page one incident under the same labels, and to resolve it together.

Each lists its incidents at `/paged` as soon as it has them, and reads the others' lists before it
posts. So of two that raise an incident at once, at least one sees the other's. A page that is
*settled* is followed, and of two that are not, the one whose labels sort first.
"""

import asyncio
import logging
import math
import time
from collections.abc import Iterator, Sequence

from pydantic import TypeAdapter, ValidationError

from netcp_stream.incidents.likeness import Outline, distance, outline
from netcp_stream.transports.throttle import ThrottledLog
from netcp_stream.transports.webhook.formats import Alert, Notice, is_open, severity
from netcp_stream.transports.webhook.receiver import Receiver

log = logging.getLogger(__name__)

_REMEMBERED = 1000


class Page(Outline):
    """One replica's incident. `key` and `channel` are its labels, which may be another's."""

    id: str
    channel: str
    severity: str
    is_settled: bool
    is_open: bool
    ends_at: float | None
    is_resolved: bool


Pages = dict[str, Page]
_PAGES = TypeAdapter(Pages)


class Replicas:
    def __init__(self, addresses: Sequence[str]) -> None:
        self.ours: Pages = {}  # by the incident's own key
        self._addresses, self._log = addresses, ThrottledLog(log)
        self._theirs: dict[str, Pages] = {}  # the last answer of each, by label
        self._live: set[str] = set()  # those that answered when they were last asked

    async def ask(self, receiver: Receiver) -> None:
        await asyncio.gather(*(self._ask(receiver, address) for address in self._addresses))

    def remember(self, notice: Notice) -> None:
        alert = notice.alert
        if not (key := alert.get("key")):
            return
        known = self.ours.get(key)
        own = outline(alert)
        if notice.revived is not None:
            own["began"] = notice.revived
        if known and known["id"] == alert["id"]:
            own["until"] = max(own["until"], known["until"])
        self.ours[key] = {
            **own,
            "key": notice.key or key,
            "id": alert["id"],
            "channel": notice.channel,
            "severity": severity(alert),
            "is_settled": bool(notice.key),
            "is_open": is_open(alert),
            "ends_at": notice.ends_at,
            "is_resolved": notice.resolved_at is not None,
        }
        if len(self.ours) > _REMEMBERED:
            del self.ours[next(iter(self.ours))]

    def ended(self, alert: Alert) -> float | None:
        """The data's time at which its page was ended, perhaps by a replica that is ahead."""
        ours = self.ours.get(alert.get("key", ""))
        return ours["until"] if ours and ours["id"] == alert["id"] and not ours["is_open"] else None

    def is_held(self, notice: Notice) -> bool:
        """Whether a replica that is running still has it open."""
        return any(page["is_open"] and is_live for page, is_live in self._same(notice))

    def settle(self, notice: Notice) -> None:
        """Choose its labels. It must have been remembered before the replicas were asked."""
        self.remember(notice)
        ours = self.ours[notice.alert["key"]]
        taken = {page["key"] for page in self.ours.values() if page is not ours}
        matches = [
            (distance(ours, page, is_live and page["is_open"]), page["key"], page["channel"])
            for page, is_live in self._pages()
            if page["key"] not in taken and not _is_outlived(page, notice)
            if page["is_settled"] or (page["key"], page["channel"]) < (ours["key"], ours["channel"])
        ]
        gap, key, channel = min(matches, default=(math.inf, "", ""))
        if gap < math.inf:
            notice.key, notice.channel = key, channel
        else:  # Its own key may be on loan to another of our incidents, and each must page.
            notice.key = ours["id"] if ours["key"] in taken else ours["key"]
        self.remember(notice)

    def follow(self, notice: Notice) -> None:
        """Take over the severity of the same page, and its end."""
        for page, _ in self._same(notice):
            if notice.resolved_at is not None:
                return
            if page["severity"] == "critical":
                notice.alert = notice.alert | {"severity": "critical"}
            if page["ends_at"] is not None:
                self._follow_end(notice, page, page["ends_at"])
            self.remember(notice)

    def _follow_end(self, notice: Notice, page: Page, ends_at: float) -> None:
        alert = notice.alert
        if is_open(alert) and (until := outline(alert)["until"]) > page["until"]:
            notice.revived = until
        if _is_outlived(page, notice):
            return
        if page["is_resolved"] or notice.told_seq is None:  # To fire it now would page again.
            notice.alert = alert | {"status": "closed"}
            notice.told_seq, notice.told_severity = alert["seq"], severity(alert)
            notice.told_at, notice.ends_at = notice.told_at or time.time(), ends_at
            notice.resolved_at = -math.inf if page["is_resolved"] else None
            if ours := self.ours.get(alert["key"]):
                ours["until"] = max(ours["until"], page["until"])
        elif notice.ends_at is not None:
            notice.ends_at = max(notice.ends_at, ends_at)

    async def _ask(self, receiver: Receiver, address: str) -> None:
        answer = await receiver.ask(f"{address.rstrip('/')}/paged")
        try:
            self._theirs[address] = {
                it["key"]: it for it in _PAGES.validate_python(answer).values()
            }
            self._live.add(address)
        except ValidationError:
            self._live.discard(address)
            self._log.warning(address, "the replica %s does not say what it has paged", address)

    def _pages(self) -> Iterator[tuple[Page, bool]]:
        for address, pages in self._theirs.items():
            yield from ((page, address in self._live) for page in pages.values())

    def _same(self, notice: Notice) -> Iterator[tuple[Page, bool]]:
        for address, pages in self._theirs.items():
            if notice.key in pages:
                yield pages[notice.key], address in self._live


def _is_outlived(page: Page, notice: Notice) -> bool:
    """Whether our fault has come back since that page ended."""
    return not page["is_open"] and notice.revived is not None and notice.revived > page["until"]
