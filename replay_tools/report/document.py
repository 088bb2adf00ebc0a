"""Putting a report together: one HTML file that holds its own style, script and data."""

import hashlib
import re
from base64 import b64encode
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from string import Template
from typing import Any

import orjson

from netcp_stream import page
from netcp_stream.channels.selection import list_names
from netcp_stream.channels.stations import Place, Positions
from netcp_stream.files.atomic import write_atomically
from netcp_stream.graph.file import GraphFile
from netcp_stream.message import format_duration, parse_time
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.page.scales import Scales
from replay_tools.exports.findings import Alert
from replay_tools.fitting.preprocessing import Preprocessing
from replay_tools.fitting.wording import edge_cells
from replay_tools.recording import ChannelInfo
from replay_tools.report.signals import ReportPart, pack_parts

MAX_FAULTS = 5_000
WARMING_UP = "warming up"

MAX_EDGE_ROWS = 1_000
TABLED_PROBABILITY = 0.2

_OWN = Path(__file__).with_name("static")
_SHARED = Path(page.__file__).with_name("static")
_SCRIPTS = [
    *(_SHARED / f"{name}.js" for name in ("common", "times", "alerts", "wording", "feed")),
    *(_SHARED / f"{name}.js" for name in ("record", "strips", "lane", "lanes")),
    *(_SHARED / f"{name}.js" for name in ("scalp", "layout", "map")),
    *(_OWN / f"{name}.js" for name in ("heat", "timeline", "report")),
]


@dataclass(frozen=True)
class Outage:
    """Times are in milliseconds, as the report's script has them."""

    channel: str
    label: str
    start: float
    end: float


def warm_ups(channels: Sequence[ChannelInfo], seconds: float) -> list[Outage]:
    """`seconds` is what the detector needs of a new channel."""
    starts = {each.name: each.start_ns / 1e6 for each in channels if seconds}
    return [Outage(name, WARMING_UP, at, at + 1e3 * seconds) for name, at in starts.items()]


def faults(alerts: Sequence[Alert], end_ns: int) -> list[Outage]:
    """From each `health` alert's last revision. Of too many, the longest are kept."""
    found = [
        Outage(
            alert["channel"],
            alert["condition"].replace("_", " "),
            parse_time(alert["time"]) / 1e6,
            (end_ns if alert["status"] == "open" else parse_time(alert["issued"])) / 1e6,
        )
        for alert in alerts
        if alert["kind"] == "health"
    ]
    return sorted(found, key=lambda outage: outage.start - outage.end)[:MAX_FAULTS]


def describe_outages(outages: Sequence[Outage]) -> str:
    """A sentence for each condition."""
    by_label = defaultdict(list)
    for outage in outages:
        by_label[outage.label].append(outage)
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


@dataclass(frozen=True)
class Report:
    """`trust` is agreed, doubtful or plain. `steps` is how the signals are filtered for show.

    `record` is how the run's warnings ended, as record.js takes it. `outages` are the spans in
    which a channel was at fault or warming up.
    """

    title: str
    trust: str
    headline: str
    verdict: str
    facts: Mapping[str, str]
    channels: Sequence[str]
    tick_ns: int
    parts: Sequence[ReportPart]
    steps: Preprocessing
    scales: Scales
    graph: GraphFile | None
    positions: Mapping[str, Place]
    record: Mapping[str, Any] | None = None
    outages: Sequence[Outage] = ()


def write_report(path: Path | str, report: Report) -> None:
    script = _bundle(_SCRIPTS)
    words = {
        "title": report.title,
        "trust": report.trust,
        "headline": report.headline,
        "verdict": report.verdict,
        **_notes(report),
    }
    markup = {
        "style": _read(_SHARED / "style.css") + _read(_OWN / "report.css"),
        "script": script,
        "script_hash": "sha256-" + b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        # With no "<" left in it, nothing in the data can end its element.
        "data": orjson.dumps(_data(report)).decode().replace("<", "\\u003c"),
        "facts": "".join(
            f"<div><dt>{escape(name)}</dt><dd>{escape(value)}</dd></div>"
            for name, value in report.facts.items()
        ),
        "edge_rows": _edge_rows(report.graph),
        "without_outages": "" if report.outages else "hidden",
        "without_graph": "" if report.graph else "hidden",
    }
    filled = {**{name: escape(text) for name, text in words.items()}, **markup}
    write_atomically(path, Template(_read(_OWN / "report.html")).substitute(filled).encode())


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8")


def _bundle(modules: Sequence[Path]) -> str:
    """The modules as one script. They import only each other, and no two declare the same name."""
    return re.sub(r"^(import .*\n|export )", "", "\n".join(map(_read, modules)), flags=re.MULTILINE)


def _notes(report: Report) -> dict[str, str]:
    edges = report.graph.edges if report.graph else ()
    tabled = sum(edge.probability >= TABLED_PROBABILITY for edge in edges)
    which = f"the likeliest {MAX_EDGE_ROWS:,} of {tabled:,}" if tabled > MAX_EDGE_ROWS else "those"
    drawn = "edges above 0.5" if report.graph else "no graph was given"
    return {
        "signal_note": report.steps.describe(),
        "graph_note": drawn,
        "health_note": describe_outages(report.outages),
        "edge_note": f"{which} of probability {TABLED_PROBABILITY} or more",
    }


def _data(report: Report) -> dict[str, Any]:
    index = {name: k for k, name in enumerate(report.channels)}
    edges = report.graph.edges if report.graph else ()
    edges = tuple(edge for edge in edges if edge.leader in index and edge.follower in index)
    return {
        "tick": 1e3 * report.tick_ns / NS_PER_SECOND,
        "channels": list(report.channels),
        "positions": Positions.of(report.positions).on_the_map(),
        "edges": [edge.model_dump() for edge in edges if edge.probability > 0.5],
        "heat": [[index[edge.leader], index[edge.follower], edge.probability] for edge in edges],
        "record": report.record,
        "outages": report.outages,
        "parts": pack_parts(report.parts, report.steps, report.scales, report.tick_ns),
    }


def _edge_rows(graph: GraphFile | None) -> str:
    edges = sorted(graph.edges if graph else (), key=lambda edge: -edge.probability)
    return "".join(
        "<tr>" + "".join(f"<td>{escape(cell)}" for cell in edge_cells(edge))
        for edge in edges[:MAX_EDGE_ROWS]
        if edge.probability >= TABLED_PROBABILITY
    )
