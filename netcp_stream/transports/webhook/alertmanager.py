"""Alerts for Alertmanager's API v2, which knows an alert by its labels and stores none.

So what is firing is sent again at intervals, and what is resolved for five minutes more. The labels
hold nothing that a revision changes, except the severity, and do not name the daemon.

It forgets what is resolved, so a replica that catches up after a stop would page it all again.
`replicas` prevents that, and has them agree on the labels.
"""

import asyncio
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

from netcp_stream.alerts.display import printable
from netcp_stream.channels.selection import list_names
from netcp_stream.incidents.likeness import outline
from netcp_stream.message import format_time, parse_time
from netcp_stream.packet import NS_PER_SECOND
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
from netcp_stream.transports.webhook.replicas import Replicas
from netcp_stream.transports.webhook.settings import WebhookSettings

RESEND_SECONDS = 30.0
RESOLVED_SECONDS = 300.0
LEASE_SECONDS = 900.0  # It fires for this long with no word from us, which outlasts an upgrade.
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
        self._replicas = Replicas(settings.replicas)
        self.paged = self._replicas.ours

    async def keep_up(self, receiver: Receiver) -> None:
        """A replica may be gone by the time that we come to what it has paged."""
        while self.settings.replicas:
            await self._replicas.ask(receiver)
            await asyncio.sleep(_POLL_SECONDS)

    async def prepare(self, receiver: Receiver, notices: Collection[Notice]) -> None:
        status, _ = await asyncio.gather(
            receiver.alertmanager_status(), self._agree(receiver, notices)
        )
        with suppress(LookupError, TypeError, ValueError):  # A proxy may pass only the alerts.
            self._longest_wait = longest_wait(status["config"]["original"])
            started_ns = parse_time(status["uptime"])
            if 0 < self._started_ns < started_ns:  # It has forgotten them, and waits afresh.
                for notice in notices:
                    notice.firing_since = notice.ends_at = None
            self._started_ns = max(started_ns, self._started_ns)

    async def _agree(self, receiver: Receiver, notices: Collection[Notice]) -> None:
        listed = list(filter(_is_unsettled, notices))
        await self._replicas.ask(receiver)
        for notice in listed:
            self._replicas.settle(notice)
        for notice in notices:
            self._replicas.follow(notice)

    def batches(self, due: list[Notice]) -> list[list[Notice]]:
        """One that came while the replicas were being asked waits until they are asked again."""
        return super().batches([notice for notice in due if not _is_unsettled(notice)])

    def note(self, notice: Notice | None, alert: Alert, now: float) -> Notice | None:
        ended = self._replicas.ended(alert)
        if ended is not None and not (is_open(alert) and outline(alert)["until"] > ended):
            return notice  # A replica has seen past this to its end.
        if notice and notice.resolved_at is None:
            notice.ends_at = None
        if noted := super().note(notice, alert, now):
            if ended is not None:
                noted.revived = outline(alert)["until"]
            self._replicas.remember(noted)
        return noted

    def due_again(self, notice: Notice) -> float | None:
        resend = (notice.told_at // RESEND_SECONDS + 1) * RESEND_SECONDS  # all at the same moments
        if notice.resolved_at is not None:
            return resend if resend < notice.resolved_at + RESOLVED_SECONDS else None
        if (ends_at := self._ends_at(notice)) is not None:
            # Firing just before it could cross a replica's resolving.
            return resend if resend < ends_at - _AGREEING_SECONDS else ends_at
        return resend if notice.is_told and notice.firing_since is not None else 0.0

    def body(self, batch: Sequence[Notice], now: float) -> Any:
        posted = []
        for notice in batch:
            level = severity(notice.alert)
            if notice.told_severity not in ("", level):
                posted.append(self.posted(notice, notice.told_severity, now, now))
            end = self._resolved_at(notice, now) or now + LEASE_SECONDS
            posted.append(self.posted(notice, level, now, end))
        return posted

    def taken(self, notice: Notice, alert: Alert, now: float) -> None:
        notice.resolved_at = self._resolved_at(notice, now)
        if notice.firing_since is None or severity(alert) != notice.told_severity:
            notice.firing_since = now
        super().taken(notice, alert, now)
        if notice.ends_at is None and notice.is_told and not is_open(alert):
            heard_by = notice.firing_since + 1.1 * self._longest_wait + 1  # It may be busy.
            notice.ends_at = max(heard_by, now + _AGREEING_SECONDS * bool(self.settings.replicas))
        self._replicas.remember(notice)

    def _ends_at(self, notice: Notice) -> float | None:
        return None if notice.ends_at is None or self._replicas.is_held(notice) else notice.ends_at

    def _resolved_at(self, notice: Notice, now: float) -> float | None:
        is_due = (ends_at := self._ends_at(notice)) is not None and ends_at <= now
        return notice.resolved_at or (now if is_due else None)

    def posted(self, notice: Notice, level: str, now: float, end: float) -> dict[str, Any]:
        """`startsAt` is not the data's time, which may be years ago or ahead of the clock."""
        alert, publisher = notice.alert, self.publisher
        labels = {"network": publisher.network, "channel": notice.channel, "severity": level}
        if is_fault(alert):
            labels["alertname"] = "NetcpSensorFault"
        else:
            labels["alertname"] = "Netcp" + alert["kind"].title().replace("_", "")
            labels["key"] = notice.key or str(alert.get("key", alert["id"]))
        annotations = {name: alert[name] for name in ("id", "source", "time")}
        annotations["summary"] = printable(summary(alert))
        annotations |= {"condition": alert["condition"]} if is_fault(alert) else {}
        annotations |= {k: list_names(alert[k]) for k in ("suspects", "reasons") if alert.get(k)}
        link = {"generatorURL": address} if (address := publisher.address_of(alert)) else {}
        start = min(notice.firing_since or now, end)
        times = {"startsAt": _rfc3339(start), "endsAt": _rfc3339(end)}
        return {"labels": labels, "annotations": annotations, **times, **link}


def _is_unsettled(notice: Notice) -> bool:
    return "key" in notice.alert and not notice.key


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
