"""How a warning ends."""

from netcp_stream.alerts.ledger import Body
from netcp_stream.alerts.recent import Seen
from netcp_stream.message import parse_time
from netcp_stream.packet import NS_PER_SECOND

OUTCOMES = ("confirmed", "late", "unattributed", "expired", "unobserved", "retracted")


def ended(outcome: str) -> Body:
    """The fields of a warning's last revision."""
    status = "confirmed" if outcome == "confirmed" else "expired"
    return {"status": status, "outcome": outcome, "change_id": None}


def came_true(warning: Body, seen: Seen, claim: Body | None) -> tuple[str, Body]:
    """The outcome and further fields of a warning that this change fulfils."""
    lead_ns = seen.time_ns - parse_time(warning["first_issued"])
    fields = {"change_id": seen.id, "lead_time": round(lead_ns / NS_PER_SECOND, 6)}
    fields |= {"lead_lag_id": claim["id"]} if claim else {}
    return "confirmed" if lead_ns > 0 else "late", fields
