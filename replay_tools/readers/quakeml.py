"""The picks of a QuakeML catalogue, or of SeisComP's XML, as a table of onsets."""

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element, ParseError, iterparse

from netcp_core.errors import InputError
from netcp_stream.files.text import head_text

from .delimited.grid import CellGrid, Row
from .source import Source

_ROOT = re.compile(r"<(\w+:)?(quakeml|seiscomp)[\s>]")
_CODES = ("networkCode", "stationCode", "locationCode", "channelCode")
_HEADINGS = ["channel", "time", "probability", "phase", "amplitude"]


def recognises(head: bytes) -> bool:
    text = head_text(head)
    return text.lstrip().startswith("<") and bool(_ROOT.search(text))


def grid(source: Source) -> CellGrid:
    """A row's line is the number of its pick."""
    try:
        picks = list(_read(source))
    except (ParseError, LookupError, ValueError) as error:
        raise InputError(f"the QuakeML is damaged: {error}") from None
    if not picks:
        raise InputError("the QuakeML holds no picks; ask its service to include arrivals")
    rows: list[Row] = list(enumerate([_HEADINGS, *picks]))
    return CellGrid(lambda: iter(rows))


def _read(source: Source) -> Iterator[list[str]]:
    """An arrival or an amplitude may come before the pick that it is about, or after."""
    picks: list[tuple[str, dict[str, str]]] = []
    phases, amplitudes = dict[str, str](), dict[str, str]()
    with source.path.open("rb") as file:
        for _, element in iterparse(file):
            tag = element.tag.rpartition("}")[2]
            if tag == "pick" and _text(element, "evaluationStatus") == "rejected":
                source.tally("skipped picks that were rejected", element.get("publicID", ""))
            elif tag == "pick":
                picks.append((element.get("publicID", ""), _pick(element)))
            elif tag == "arrival":
                phases[_text(element, "pickID")] = _text(element, "phase")
            elif tag == "amplitude" and (size := _text(element, "genericAmplitude/value")):
                amplitudes.setdefault(_text(element, "pickID"), size)
            if tag in ("pick", "arrival", "event"):
                element.clear()
    for key, cells in picks:
        cells["phase"] = cells["phase"] or phases.get(key, "")
        cells["amplitude"] = amplitudes.get(key, "") if key else ""
        yield [cells.get(heading, "") for heading in _HEADINGS]


def _pick(pick: Element) -> dict[str, str]:
    """NetCP's own QuakeML has the probability, and a name that is not SEED's, in comments."""
    stream = pick.find("{*}waveformID")
    codes = [] if stream is None else [stream.get(code, "").strip() for code in _CODES]
    comments = (_text(each, "text").partition(": ") for each in pick.iterfind("{*}comment"))
    time = _text(pick, "time/value")
    return {
        "channel": ".".join(codes).rstrip("."),
        "time": time + "Z" * bool(re.search(r"T[\d:.]+$", time)),  # Its times are always UTC.
        "phase": _text(pick, "phaseHint"),
    } | {name: value for name, _, value in comments if name in ("channel", "probability")}


def _text(element: Element, path: str) -> str:
    return element.findtext("/".join(f"{{*}}{tag}" for tag in path.split("/")), "").strip()
