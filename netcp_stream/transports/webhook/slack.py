"""Messages for a Slack incoming webhook, which can post but cannot edit what it has posted."""

import html
import math
from collections.abc import Sequence
from typing import Any

from netcp_stream.alerts.display import printable
from netcp_stream.channels.selection import list_names
from netcp_stream.transports.webhook.formats import (
    Alert,
    ForPeople,
    Notice,
    is_fault,
    is_open,
    severity,
    summary,
)

UPDATE_SECONDS = 60.0  # The fewest between an incident's updates, unless it turns critical.
_TEXT_LIMIT = 3000  # Slack refuses a longer text in a block.
_FAULTS_LISTED = 15
_SUSPECTS_LISTED = 5


class Slack(ForPeople):
    spacing = 1.0  # Slack's rate limit for a webhook
    faults_at_once = 100_000
    _gathering_until = 0.0

    def note(self, notice: Notice | None, alert: Alert, now: float) -> Notice | None:
        """Faults that begin or end at about the same time are given one time, and one message."""
        if is_fault(alert) and (not notice or notice.told_seq is not None):
            if now > self._gathering_until:
                self._gathering_until = now + self.settings.fault_seconds / 4
            now = self._gathering_until
            if notice:
                notice.noted_at = now
        return super().note(notice, alert, now)

    def due_again(self, notice: Notice) -> float | None:
        alert = notice.alert
        if notice.is_told:
            return math.inf if is_open(alert) else None
        if is_fault(alert):
            return math.inf if is_open(alert) else notice.noted_at
        is_urgent = not is_open(alert) or severity(alert) != notice.told_severity
        is_urgent |= "magnitude" in alert  # An earthquake has few revisions, and is soon over.
        return 0.0 if is_urgent else notice.told_at + UPDATE_SECONDS

    def body(self, batch: Sequence[Notice], now: float) -> Any:
        """Names come from the network. As plain text they can neither mention, link nor format."""
        alerts = [notice.alert for notice in batch]
        lines = _faults(alerts) if is_fault(alerts[0]) else _occurrence(batch[0])
        publisher = self.publisher
        footer = [_plain([f"NetCP {publisher.network}/{publisher.source}"])]
        if address := publisher.address_of(alerts[0]):
            link = f"<{_escaped(address)}|Open the page>"
            footer.append({"type": "mrkdwn", "text": link, "verbatim": True})
        return {
            "text": _plain(lines[:2])["text"],  # for the notification
            "mrkdwn": False,
            "unfurl_links": False,
            "blocks": [
                {"type": "section", "text": _plain(lines)},
                {"type": "context", "elements": footer},
            ],
        }


def _occurrence(notice: Notice) -> list[str]:
    alert = notice.alert
    state = severity(alert).capitalize()
    if alert.get("retracted"):
        state = "Withdrawn"
    elif not is_open(alert) and "status" in alert:
        state = "Over" if notice.told_seq is not None else f"{state}, and now over"
    elif severity(alert) == notice.told_severity:
        state = "Update"
    lines = [f"{state}: {summary(alert)}"]
    if suspects := alert.get("suspects"):
        lines.append(f"Look first at {list_names(suspects[:_SUSPECTS_LISTED])}")
    return [*lines, f"Began {alert['time'][:19].replace('T', ' ')} UTC, id {alert['id']}"]


def _faults(alerts: Sequence[Alert]) -> list[str]:
    begun = [summary(alert) for alert in alerts if is_open(alert)]
    ended = [f"{alert['channel']}: {alert['status']}" for alert in alerts if not is_open(alert)]
    lines = []
    for heading, listed in (("Sensor faults", begun), ("Sensor faults that are over", ended)):
        if listed:
            lines += [f"{heading}: {len(listed):,}", *listed[:_FAULTS_LISTED]]
            lines += ["..."] * (len(listed) > _FAULTS_LISTED)
    return lines


def _plain(lines: Sequence[str]) -> dict[str, Any]:
    text = "\n".join(_escaped(printable(line)) for line in lines)
    if len(text) > _TEXT_LIMIT:
        text = text[: _TEXT_LIMIT - 1] + "…"
    return {"type": "plain_text", "text": text, "emoji": False}


def _escaped(text: str) -> str:
    """Slack decodes the entities of &, < and >, and no others."""
    return html.escape(text, quote=False)
