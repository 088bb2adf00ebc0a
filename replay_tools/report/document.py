"""Putting a report together: one HTML file that holds its own style, script and data."""

import hashlib
import re
from base64 import b64encode
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from string import Template
from typing import Any

import orjson

from netcp_stream import page
from netcp_stream.channels.stations import Position
from netcp_stream.files.atomic import write_atomically
from netcp_stream.graph.file import GraphFile
from netcp_stream.packet import NS_PER_SECOND
from replay_tools.fitting.preprocessing import Preprocessing
from replay_tools.fitting.wording import edge_cells
from replay_tools.report.lapses import Lapse, describe_lapses
from replay_tools.report.signals import ReportPart, pack_parts

MAX_EDGE_ROWS = 1_000
TABLED_PROBABILITY = 0.2

_OWN = Path(__file__).with_name("static")
_SHARED = Path(page.__file__).with_name("static")
_SCRIPTS = [
    *(_SHARED / f"{name}.js" for name in ("common", "times", "alerts", "feed", "record")),
    *(_SHARED / f"{name}.js" for name in ("lanes", "scalp", "layout", "map")),
    *(_OWN / f"{name}.js" for name in ("heat", "timeline", "report")),
]


@dataclass(frozen=True)
class Report:
    """`trust` is agreed, doubtful or plain. `steps` is how the signals are filtered for show.

    `record` is how the run's warnings ended, as record.js takes it. `lapses` are the spans in which
    a channel was at fault or warming up.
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
    graph: GraphFile | None
    positions: Mapping[str, Position]
    record: Mapping[str, Any] | None = None
    lapses: Sequence[Lapse] = ()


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
        "without_lapses": "" if report.lapses else "hidden",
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
    drawn = "edges above 0.5" if report.graph else "none was given"
    return {
        "signal_note": report.steps.describe(),
        "graph_note": drawn,
        "health_note": describe_lapses(report.lapses),
        "edge_note": f"{which} of probability {TABLED_PROBABILITY} or more",
    }


def _data(report: Report) -> dict[str, Any]:
    index = {name: k for k, name in enumerate(report.channels)}
    edges = report.graph.edges if report.graph else ()
    edges = tuple(edge for edge in edges if edge.leader in index and edge.follower in index)
    return {
        "tick": 1e3 * report.tick_ns / NS_PER_SECOND,
        "channels": list(report.channels),
        "positions": dict(report.positions),
        "edges": [edge.model_dump() for edge in edges if edge.probability > 0.5],
        "heat": [[index[edge.leader], index[edge.follower], edge.probability] for edge in edges],
        "record": report.record,
        "lapses": report.lapses,
        "parts": pack_parts(report.parts, report.steps, report.tick_ns),
    }


def _edge_rows(graph: GraphFile | None) -> str:
    edges = sorted(graph.edges if graph else (), key=lambda edge: -edge.probability)
    return "".join(
        "<tr>" + "".join(f"<td>{escape(cell)}" for cell in edge_cells(edge))
        for edge in edges[:MAX_EDGE_ROWS]
        if edge.probability >= TABLED_PROBABILITY
    )
