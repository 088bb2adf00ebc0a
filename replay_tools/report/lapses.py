"""The spans in which channels were at fault or still warming up, which a report shades."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from netcp_stream.channels.selection import list_names
from netcp_stream.message import format_duration, parse_time
from replay_tools.exports.findings import Alert
from replay_tools.recording import ChannelInfo

MAX_FAULTS = 5_000
WARMING_UP = "warming up"


@dataclass(frozen=True)
class Lapse:
    """Times are in milliseconds, as the report's script has them."""

    channel: str
    label: str
    start: float
    end: float


def warm_ups(channels: Sequence[ChannelInfo], seconds: float) -> list[Lapse]:
    """`seconds` is what the detector needs of a new channel."""
    starts = {each.name: each.start_ns / 1e6 for each in channels if seconds}
    return [Lapse(name, WARMING_UP, at, at + 1e3 * seconds) for name, at in starts.items()]


def faults(alerts: Sequence[Alert], end_ns: int) -> list[Lapse]:
    """From each `health` alert's last revision. Of too many, the longest are kept."""
    found = [
        Lapse(
            alert["channel"],
            alert["condition"].replace("_", " "),
            parse_time(alert["time"]) / 1e6,
            (end_ns if alert["status"] == "open" else parse_time(alert["issued"])) / 1e6,
        )
        for alert in alerts
        if alert["kind"] == "health"
    ]
    return sorted(found, key=lambda lapse: lapse.start - lapse.end)[:MAX_FAULTS]


def describe_lapses(lapses: Sequence[Lapse]) -> str:
    """A sentence for each condition."""
    by_label = defaultdict(list)
    for lapse in lapses:
        by_label[lapse.label].append(lapse)
    sentences = []
    for label, spans in by_label.items():
        longest = format_duration(max(each.end - each.start for each in spans) / 1e3)
        if label == WARMING_UP:
            sentences.append(f"Each channel was warming up for its first {longest}.")
        else:
            names = list_names(sorted({each.channel for each in spans}))
            when = "once, for" if len(spans) == 1 else f"{len(spans):,} times, for up to"
            sentences.append(f"{label.capitalize()} {when} {longest}: {names}.")
    return " ".join(sentences)
