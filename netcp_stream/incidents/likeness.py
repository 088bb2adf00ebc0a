"""Whether two replicas' incidents are one, where they have given them different keys.

Each learns by itself what is rare, so they can date an incident differently or blame another of
its channels. Whoever pairs them must do so one to one. There are then never fewer pages than
either replica has incidents.
"""

import math
from collections.abc import Mapping
from typing import Any

from typing_extensions import TypedDict

from netcp_stream.message import parse_time
from netcp_stream.packet import NS_PER_SECOND

_SLACK_SECONDS = 180.0  # One daemon takes causes this close for one incident.
_LEADING, _LISTED = 3, 10  # suspects


class Outline(TypedDict):
    """Times are the data's, in seconds."""

    key: str
    suspects: list[str]
    began: float
    until: float  # when it was last revised, or ended


def outline(incident: Mapping[str, Any]) -> Outline:
    began, until = sorted(parse_time(incident[name]) / NS_PER_SECOND for name in ("time", "issued"))
    suspects = list(incident["suspects"][:_LISTED])
    return {"key": incident["key"], "suspects": suspects, "began": began, "until": until}


def distance(ours: Outline, theirs: Outline, goes_on: bool = False) -> float:
    """Least for the likeliest match, and infinite for none. `goes_on` is of theirs, as of now."""
    if ours["key"] == theirs["key"]:
        return -1.0
    pairs = (ours["suspects"], theirs["suspects"]), (theirs["suspects"], ours["suspects"])
    is_here = any({*one[:_LEADING]} & {*other} for one, other in pairs)
    is_before = theirs["until"] + _SLACK_SECONDS < ours["began"] and not goes_on
    is_after = ours["until"] + _SLACK_SECONDS < theirs["began"]
    return (
        math.inf if is_before or is_after or not is_here else abs(ours["began"] - theirs["began"])
    )
