"""What `netcp inspect` says about a recording, or about a live input."""

from typing import Any

from netcp_stream.message import format_duration, format_time
from netcp_stream.packet import NS_PER_SECOND

from .recording import ChannelInfo, Recording

_HEADINGS = ("channel", "rate (Hz)", "samples", "start (UTC)", "end (UTC)", "gaps")
_RIGHT_ALIGNED = (1, 2, 5)
_MOST_LEFT_OUT = 40


def summarise(recording: Recording) -> dict[str, Any]:
    """The JSON form. `end` is the last sample's time, and `gaps` and `overlaps` are counts."""
    return {
        "channels": [_summarise(channel) for channel in recording.channels],
        "notes": recording.notes,
    }


def describe(recording: Recording) -> str:
    """A table of the channels, and a line of totals."""
    lines = _table([_HEADINGS, *(_row(_summarise(channel)) for channel in recording.channels)])
    count = len(recording.channels)
    length = format_duration((recording.end_ns - recording.start_ns) / NS_PER_SECOND)
    return "\n".join([*lines, f"{count:,} channel{'s' * (count != 1)} over {length}"])


def describe_input(summary: dict[str, Any]) -> str:
    """For what `daemon.listening.listen` returns: the channels, then all that is not one."""
    channels, left_out = summary["channels"], list(summary["left_out"].items())
    rows = [(*_HEADINGS, "kind"), *((*_row(channel), channel["kind"]) for channel in channels)]
    lines = _table(rows) if channels else []
    lines.append(
        f"{len(channels):,} channel{'s' * (len(channels) != 1)} from {summary['payloads']:,} "
        f"payloads in {summary['seconds']:g} s on {summary['url']}"
    )
    for each in summary["refused"]:
        origin = f" from {each['origin']!r}" if each["origin"] else ""
        lines.append(f"refused {each['count']:,}{origin} ({each['reason']}): {each['detail']}")
        lines.append(f"    such as {each['sample']!r}")
    lines += [f"left out {name!r}: it {why}" for name, why in left_out[:_MOST_LEFT_OUT]]
    if len(left_out) > _MOST_LEFT_OUT:
        lines.append(f"left out {len(left_out) - _MOST_LEFT_OUT:,} more, which --json lists")
    lines += [f"counted {count:,} as {reason}" for reason, count in summary["dropped"].items()]
    return "\n".join(lines)


def _table(rows: list[tuple[str, ...]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.rjust(width) if column in _RIGHT_ALIGNED else cell.ljust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def _summarise(channel: ChannelInfo) -> dict[str, Any]:
    return {
        "name": channel.name,
        "rate": channel.rate,
        "samples": channel.samples,
        "start": format_time(channel.start_ns),
        "end": format_time(channel.end_ns - round(NS_PER_SECOND / channel.rate)),
        "gaps": channel.gaps,
        "overlaps": channel.overlaps,
    }


def _row(channel: dict[str, Any]) -> tuple[str, ...]:
    name = channel["name"] if channel["name"].isprintable() else repr(channel["name"])
    start, end = (channel[key][:23].replace("T", " ") for key in ("start", "end"))
    return (
        name,
        f"{channel['rate']:.6g}" if channel["rate"] else "-",
        f"{channel['samples']:,}",
        start,
        end,
        str(channel["gaps"]),
    )
