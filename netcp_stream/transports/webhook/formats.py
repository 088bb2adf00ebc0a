"""What a format decides: which alerts are one notice, when that is due, and what is posted.

Times are seconds on the wall clock, since they outlive the process and receivers go by it.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from netcp_stream.alerts.display import describe
from netcp_stream.transports.webhook.receiver import Receiver
from netcp_stream.transports.webhook.settings import WebhookSettings

Alert = dict[str, Any]


class Publisher(NamedTuple):
    """The daemon, as receivers know it. `page` is its public address, if it has one."""

    network: str
    source: str
    page: str | None = None

    def address_of(self, alert: Alert) -> str | None:
        """The page, opened at this alert."""
        return self.page and f"{self.page.rstrip('/')}/#alert={alert['id']}"


@dataclass(slots=True)
class Notice:
    """Something to tell the receiver, and how far that has got."""

    alert: Alert  # the latest revision
    channel: str  # of the first
    noted_at: float
    told_seq: int | None = None  # of the revision that the receiver last took
    told_severity: str = ""
    told_at: float = 0.0
    firing_since: float | None = None  # as Alertmanager has it
    ends_at: float | None = None  # when to resolve it, once it is over
    resolved_at: float | None = None
    key: str = ""  # an incident's label in Alertmanager, once replicas have settled on one
    revived: float | None = None  # the data's time, if it has come back since a replica ended it

    @property
    def is_told(self) -> bool:
        return bool(self.told_seq == self.alert["seq"])


class Format:
    """JSON, for programs: each revision of each alert as it is, in order."""

    spacing = 0.0  # the fewest seconds between posts

    def __init__(self, settings: WebhookSettings, publisher: Publisher) -> None:
        self.settings, self.publisher = settings, publisher
        self.paged: dict[str, Any] = {}  # By key: what replicas need to know of it.

    def subject(self, alert: Alert) -> str:
        """Alerts with the same subject make one notice."""
        return f"{alert['journal']}/{alert['seq']}"

    def note(self, notice: Notice | None, alert: Alert, now: float) -> Notice | None:
        """The subject's notice after this alert."""
        return notice or Notice(alert, alert["channel"], now)

    def due(self, notice: Notice) -> float | None:
        """When to post it next, or None if it is done with."""
        return None if notice.is_told else 0.0

    def is_left_open(self, notice: Notice) -> bool:
        """Whether the receiver is owed an end, which only a later alert can bring."""
        return False

    def batches(self, due: list[Notice]) -> list[list[Notice]]:
        """One for each post, in order."""
        return [[notice] for notice in due]

    async def keep_up(self, receiver: Receiver) -> None:
        """Whatever it has to do between posts."""

    async def prepare(self, receiver: Receiver, notices: Collection[Notice]) -> None:
        """Find out whatever the next posts depend on. `notices` can grow meanwhile."""

    def body(self, batch: Sequence[Notice], now: float) -> Any:
        return batch[0].alert

    def taken(self, notice: Notice, alert: Alert, now: float) -> None:
        """The receiver took the `body` of that moment, when the notice had this alert."""
        notice.told_seq, notice.told_severity, notice.told_at = alert["seq"], severity(alert), now


class ForPeople(Format):
    """One notice for an occurrence's whole life, and one for a sensor while it has any fault."""

    faults_at_once: int

    def subject(self, alert: Alert) -> str:
        return (
            f"health/{alert['channel']}" if is_fault(alert) else str(alert.get("key", alert["id"]))
        )

    def note(self, notice: Notice | None, alert: Alert, now: float) -> Notice | None:
        if alert.get("status") == "superseded":
            return notice  # The fault that takes its place comes next.
        if notice and notice.resolved_at is None:
            stays_critical = severity(notice.alert) == "critical"
            notice.alert = alert | {"severity": "critical"} if stays_critical else alert
            return notice
        if is_open(alert) or (not notice and (alert["revision"] == 0 or is_incident(alert))):
            return Notice(alert, alert["channel"], now)
        return notice

    def due(self, notice: Notice) -> float | None:
        alert = notice.alert
        if notice.told_seq is not None:
            return self.due_again(notice)
        if is_fault(alert):
            return notice.noted_at + self.settings.fault_seconds if is_open(alert) else None
        return None if alert.get("retracted") else 0.0

    def due_again(self, notice: Notice) -> float | None:
        raise NotImplementedError

    def is_left_open(self, notice: Notice) -> bool:
        return is_open(notice.alert)

    def batches(self, due: list[Notice]) -> list[list[Notice]]:
        """Faults go last and together, since a feed that stops gives every channel one."""
        faults, size = [each for each in due if is_fault(each.alert)], self.faults_at_once
        singles = [[each] for each in due if not is_fault(each.alert)]
        return singles + [faults[first : first + size] for first in range(0, len(faults), size)]


def is_open(alert: Alert) -> bool:
    return alert.get("status") == "open" and not alert.get("retracted")


def is_fault(alert: Alert) -> bool:
    return bool(alert["kind"] == "health")


def is_incident(alert: Alert) -> bool:
    return bool(alert["kind"] == "incident")


def severity(alert: Alert) -> str:
    return str(alert.get("severity", "warning"))


def summary(alert: Alert) -> str:
    if is_fault(alert):
        return f"{alert['channel']}: {alert['detail'] or alert['condition']}"
    return alert.get("summary") or describe(alert)
