"""`health` alerts. A channel has at most one open, which a report of any other condition ends."""

from typing import NamedTuple

from netcp_stream.alerts.ledger import Ledger

_ENDINGS = {"ok": "recovered", "retired": "retired"}


class Report(NamedTuple):
    """A channel's condition, which is a fault, "ok" or "retired"."""

    channel: str
    condition: str
    time_ns: int  # when it began
    issued_ns: int
    detail: str = ""
    offset: float = 0.0


def state_health(ledger: Ledger, report: Report) -> None:
    told = ledger.latest("health", report.channel)
    if told and told["status"] == "open":
        if told["condition"] == report.condition:
            ledger.renew(told["id"], report.issued_ns)
            return
        ending = {"status": _ENDINGS.get(report.condition, "superseded")}
        ledger.end(told["id"], ending, report.issued_ns)
    if report.condition not in _ENDINGS:
        fields = {"channel": report.channel, "time": report.time_ns, "condition": report.condition}
        fields |= {"status": "open", "detail": report.detail, "offset": report.offset}
        ledger.open("health", fields, report.issued_ns)
