"""Pick tables with several phases in a row, as EQTransformer writes them, made one to a row."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from netcp_stream.files.columns import count_roles, find_header, find_roles
from netcp_stream.files.tables import trim
from netcp_stream.files.values import is_blank

from .delimited.grid import CellGrid, Row
from .source import Source

_PHASE = re.compile(r"(?:^|[ _])([ps][gnb]?)(?:[ _]|$|(?=time))", re.IGNORECASE)
_ROLES = ("time", "probability", "amplitude")


def a_row_for_each_phase(grid: CellGrid, source: Source, roles: Collection[str]) -> CellGrid:
    """The grid itself, unless it has headings such as `p_arrival_time` and `s_probability`."""
    rows = {line: kept for line, cells in grid.first_rows() if (kept := trim(cells))}
    header_line, headings = find_header(rows, roles, grid.separator)
    phases = _phase_columns(headings)
    # Alone, `time_s` is a time in seconds.
    if not any(phase[0] == "P" for phase in phases) or len(source.options.time_column) == 1:
        return grid
    own_roles = sorted({role for own in phases.values() for role in own})
    taken = {column for own in phases.values() for column in own.values()}
    shared = [
        column
        for column, heading in enumerate(headings)
        if column not in taken and not count_roles([heading], (*own_roles, "phase"))
    ]
    source.options = replace(source.options, time_column=())
    source.note(f"each row gives a pick for each of {', '.join(phases)}")

    def split() -> Iterator[Row]:
        yield header_line, [*(headings[column] for column in shared), "phase", *own_roles]
        for line, cells in grid.rows():
            if line <= header_line or trim(cells) == rows[header_line]:
                continue
            # Cells beyond the header go along, so that the row is refused as any other would be.
            cells, beyond = cells + [""] * len(headings), cells[len(headings) :]
            for phase, own in phases.items():
                if not is_blank(cells[own["time"]]):
                    picked = (cells[own[role]] if role in own else "" for role in own_roles)
                    yield line, [*(cells[column] for column in shared), phase, *picked, *beyond]

    return grid._replace(rows=split)


def _phase_columns(headings: Sequence[str]) -> dict[str, dict[str, int]]:
    """For each phase that has a time, the column of each of its roles."""
    phases: dict[str, dict[str, int]] = {}
    for column, heading in enumerate(headings):
        if found := _PHASE.search(heading):
            rest = _PHASE.sub(" ", heading, count=1).strip()
            for role in find_roles(["time" if rest.lower() == "arrival" else rest], _ROLES):
                phases.setdefault(found[1].capitalize(), {})[role] = column
    return {phase: own for phase, own in phases.items() if "time" in own}
