"""Alerts for Alertmanager's API v2, which knows an alert by its labels and stores none.

So what is firing is sent again at intervals, and what is resolved for five minutes more. The labels
hold nothing that a revision changes, except the severity, and do not name the daemon.

Alertmanager forgets what is resolved, so a replica that catches up after a stop would page it all
again. Each therefore asks the others what they have `paged`, and takes over their labels.
"""

import asyncio
import logging
import math
import re
import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from itertools import product
from typing import Any

from netcp_stream.alerts.display import printable
from netcp_stream.channels.selection import list_names
from netcp_stream.message import format_time, parse_time
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.transports.throttle import ThrottledLog
from netcp_stream.transports.webhook.formats import (
    Alert,
    ForPeople,
    Notice,
    Publisher,
    is_fault,
    is_open,
    severity,
    summary,
)
from netcp_stream.transports.webhook.receiver import Receiver
from netcp_stream.transports.webhook.settings import WebhookSettings

log = logging.getLogger(__name__)

RESEND_SECONDS = 30.0
RESOLVED_SECONDS = 300.0
LEASE_SECONDS = 900.0  # It fires for this long with no word from us, which outlasts an upgrade.
_KEYS_REMEMBERED = 1000
_POLL_SECONDS = 1.0
_AGREEING_SECONDS = 2.5  # In this time each replica learns when another is going to resolve.

_DEFAULT_WAITS = {"group_wait": 30.0, "group_interval": 300.0}  # Alertmanager's own
_UNITS = {"ms": 1e-3, "s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800, "y": 31_536_000}


class Alertmanager(ForPeople):
    """Alertmanager pages nobody for an alert that resolves while its group is still waiting.

    An earthquake is often over by then. So an alert fires for longer than any wait of any route.
    """

    faults_at_once = 200

    def __init__(self, settings: WebhookSettings, publisher: Publisher) -> None:
        super().__init__(settings, publisher)
        self._longest_wait, self._started_ns = max(_DEFAULT_WAITS.values()), 0
        self._of_replicas: dict[str, Any] = {}  # The last answer of each.
        self._log = ThrottledLog(log)

    async def keep_up(self, receiver: Receiver) -> None:
        """A replica may be gone by the time that we come to what it has paged."""
        while replicas := self.settings.replicas:
            await asyncio.gather(*(self._ask(receiver, replica) for replica in replicas))
            await asyncio.sleep(_POLL_SECONDS)

    async def prepare(self, receiver: Receiver, notices: Collection[Notice]) -> None:
        asking = (self._ask(receiver, replica) for replica in self.settings.replicas)
        status, *_ = await asyncio.gather(receiver.alertmanager_status(), *asking)
        for notice, paged in product(notices, self._of_replicas.values()):
            with suppress(LookupError, TypeError, ValueError):
                self._follow(notice, paged[notice.alert["key"]])
        with suppress(LookupError, TypeError, ValueError):  # A proxy may pass only the alerts.
            self._longest_wait = longest_wait(status["config"]["original"])
            started_ns = parse_time(status["uptime"])
            if 0 < self._started_ns < started_ns:  # It has forgotten them, and waits afresh.
                for notice in notices:
                    notice.firing_since = notice.ends_at = None
            self._started_ns = max(started_ns, self._started_ns)

    async def _ask(self, receiver: Receiver, replica: str) -> None:
        if (paged := await receiver.ask(f"{replica.rstrip('/')}/paged")) is not None:
            self._of_replicas[replica] = paged
        else:
            self._log.warning(replica, "the replica %s does not say what it has paged", replica)

    def _follow(self, notice: Notice, theirs: dict[str, Any]) -> None:
        alert = notice.alert
        ours = self.paged.get(alert["key"])
        if notice.resolved_at is not None or (ours and ours["id"] != alert["id"]):
            return  # Ours is resolved too, or else what they know of is an earlier one.
        if notice.told_seq is None:
            notice.channel = str(theirs["channel"])
        if theirs["severity"] == "critical":
            notice.alert = alert | {"severity": "critical"}
        if theirs["ends_at"] is not None:  # It only remains to resolve it, when they do.
            notice.ends_at = min(theirs["ends_at"], notice.ends_at or math.inf)
            notice.alert = notice.alert | {"status": "closed"}
            notice.told_seq, notice.told_severity = alert["seq"], severity(notice.alert)
            notice.told_at = notice.told_at or time.time()
            notice.resolved_at = -math.inf if theirs["resolved"] else None
            self._remember(notice)

    def _remember(self, notice: Notice) -> None:
        if key := notice.alert.get("key"):
            self.paged[key] = {
                "id": notice.alert["id"],
                "channel": notice.channel,
                "severity": severity(notice.alert),
                "ends_at": notice.ends_at,
                "resolved": notice.resolved_at is not None,
            }
            if len(self.paged) > _KEYS_REMEMBERED:
                del self.paged[next(iter(self.paged))]

    def note(self, notice: Notice | None, alert: Alert, now: float) -> Notice | None:
        ours = self.paged.get(alert.get("key", ""), {})
        if ours.get("ends_at") and ours["id"] == alert["id"] and "retracted" not in alert:
            return notice  # A replica saw it end sooner.
        if notice and notice.resolved_at is None:
            notice.ends_at = None
        return super().note(notice, alert, now)

    def due_again(self, notice: Notice) -> float | None:
        resend = (notice.told_at // RESEND_SECONDS + 1) * RESEND_SECONDS  # all at the same moments
        if notice.resolved_at is not None:
            return resend if resend < notice.resolved_at + RESOLVED_SECONDS else None
        if notice.ends_at is not None:  # Firing just before it could cross a replica's resolving.
            return resend if resend < notice.ends_at - _AGREEING_SECONDS else notice.ends_at
        return resend if notice.is_told and notice.firing_since is not None else 0.0

    def body(self, batch: Sequence[Notice], now: float) -> Any:
        posted = []
        for notice in batch:
            level = severity(notice.alert)
            if notice.told_severity not in ("", level):
                posted.append(self.posted(notice, notice.told_severity, now, now))
            end = _resolved_at(notice, now) or now + LEASE_SECONDS
            posted.append(self.posted(notice, level, now, end))
        return posted

    def taken(self, notice: Notice, alert: Alert, now: float) -> None:
        notice.resolved_at = _resolved_at(notice, now)
        if notice.firing_since is None or severity(alert) != notice.told_severity:
            notice.firing_since = now
        super().taken(notice, alert, now)
        if notice.ends_at is None and notice.is_told and not is_open(alert):
            heard_by = notice.firing_since + 1.1 * self._longest_wait + 1  # It may be busy.
            notice.ends_at = max(heard_by, now + _AGREEING_SECONDS * bool(self.settings.replicas))
        self._remember(notice)

    def posted(self, notice: Notice, level: str, now: float, end: float) -> dict[str, Any]:
        """`startsAt` is not the data's time, which may be years ago or ahead of the clock."""
        alert, publisher = notice.alert, self.publisher
        labels = {"network": publisher.network, "channel": notice.channel, "severity": level}
        if is_fault(alert):
            labels["alertname"] = "NetcpSensorFault"
        else:
            labels["alertname"] = "Netcp" + alert["kind"].title().replace("_", "")
            labels["key"] = str(alert.get("key", alert["id"]))
        annotations = {name: alert[name] for name in ("id", "source", "time")}
        annotations["summary"] = printable(summary(alert))
        annotations |= {"condition": alert["condition"]} if is_fault(alert) else {}
        annotations |= {k: list_names(alert[k]) for k in ("suspects", "reasons") if alert.get(k)}
        link = {"generatorURL": address} if (address := publisher.address_of(alert)) else {}
        start = min(notice.firing_since or now, end)
        times = {"startsAt": _rfc3339(start), "endsAt": _rfc3339(end)}
        return {"labels": labels, "annotations": annotations, **times, **link}


def _resolved_at(notice: Notice, now: float) -> float | None:
    is_due = notice.ends_at is not None and notice.ends_at <= now
    return notice.resolved_at or (now if is_due else None)


def longest_wait(config: str) -> float:
    """Seconds, from the config as Alertmanager prints it, which leaves out its defaults."""
    found = re.findall(r"^([ -]*)(group_wait|group_interval): (\w+)$", config, re.MULTILINE)
    at_the_root = {name for indent, name, _ in found if len(indent) == 2}
    waits = [seconds for name, seconds in _DEFAULT_WAITS.items() if name not in at_the_root]
    for _, _, duration in found:
        parts = re.findall(r"(\d+)(ms|[smhdwy])", duration)
        waits.append(sum(int(count) * _UNITS[unit] for count, unit in parts))
    return max(waits)


def _rfc3339(seconds: float) -> str:
    return format_time(round(seconds * NS_PER_SECOND))
