"""Edges in the user's terms, for the terminal and the report alike."""

from collections.abc import Sequence

from netcp_stream.graph.file import GraphEdge

HEADINGS = ("leader", "follower", "probability", "follows", "delay", "90% of delays")

_DAY = 86_400
# A delay is given by the first of these that it reaches: (seconds, the unit's seconds, its name).
_UNITS = ((2 * _DAY, _DAY, "d"), (3600, 3600, "h"), (120, 60, "min"))


def edge_cells(edge: GraphEdge) -> tuple[str, ...]:
    """One text under each of `HEADINGS`. What a graph does not say is left blank."""
    follows = "" if edge.follow_probability is None else f"{edge.follow_probability:.0%}"
    delay = interval = ""
    if edge.delay is not None:
        _, size, unit = next((each for each in _UNITS if edge.delay >= each[0]), (0, 1, "s"))
        median = edge.delay / size
        decimals = 0 if median >= 10 else 1 if size > 1 else 2 if median >= 0.1 else 3
        delay = f"{median:.{decimals}f} {unit}"
        if edge.delay_low is not None and edge.delay_high is not None:
            low, high = edge.delay_low / size, edge.delay_high / size
            interval = f"{low:.{decimals}f} to {high:.{decimals}f} {unit}"
    return edge.leader, edge.follower, f"{edge.probability:.2f}", follows, delay, interval


def edge_table(edges: Sequence[GraphEdge]) -> str:
    """A name's control characters are shown and not obeyed."""
    return columns([HEADINGS, *([_printable(cell) for cell in edge_cells(edge)] for edge in edges)])


def columns(rows: Sequence[Sequence[str]]) -> str:
    """Aligned plain text: two columns of words, then numbers."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    layout = "  ".join(f"{{:{'<' if k < 2 else '>'}{width}}}" for k, width in enumerate(widths))
    return "\n".join(layout.format(*row).rstrip() for row in rows)


def _printable(text: str) -> str:
    return text if text.isprintable() else repr(text)
