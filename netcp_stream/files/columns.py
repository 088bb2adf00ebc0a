"""What the columns of onsets, picks and stations are called: the one table of synonyms.

A *role* is NetCP's own name for a column. A reader asks for the roles that it has a use for.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from netcp_core.errors import InputError

# Each role's other names, the likeliest first. Case, spaces, `_` and a unit make no difference.
SYNONYMS = {
    # Which channel or station a row is about.
    "channel": "",
    "seed_id": "station_id trace_id",
    "network": "network_code net",
    "station": "station_code sta station_name",
    "location": "",
    "sensor": "tag sensor_id device_id tag_name",
    "alarm": "alarm_name alarm_tag source",
    "name": "",
    "code": "",
    "id": "",
    # When.
    "time": "phase_time peak_time pick_time onset arrival_time timestamp datetime pick event_time"
    + " active_time",
    "date": "",
    "issued": "",
    "time_low": "",
    "time_high": "",
    "until": "",
    "quiet_from": "",
    "quiet_to": "",
    # What.
    "kind": "",
    "probability": "phase_score peak_value prob",
    "phase": "phase_type phase_hint",
    "amplitude": "phase_amplitude phase_amp amp",
    "power_ratio": "",
    "type": "",
    "event": "event_id evid",
    "file": "filename recording",
    # Beside an alarm limit, a maximum or a minimum is the instrument's range.
    "high": "hi high_alarm alarm_high hi_alarm high_limit hi_limit upper_limit upper max maximum",
    "low": "lo low_alarm alarm_low lo_alarm low_limit lo_limit lower_limit lower min minimum",
    # Where.
    "latitude": "lat stla",
    "longitude": "lon long lng stlo",
    "x": "east easting",
    "y": "north northing",
    "depth": "top top_depth depth_top z",
    "vp": "p_velocity p_speed",
    "vs": "s_velocity s_speed",
    "magnitude": "mag",
    "gain": "sensitivity scale",
    "unit": "units scale_units input_units",
    "elevation": "elev altitude alt height stel",
}

_HEADER_ROWS = 1000  # A header is looked for in this many.
_UNIT = re.compile(
    r"\s*[(\[](?P<bracketed>.*)[)\]]$|[\s_]+(?P<bare>utc|[mun]?s|[kcm]?m|ft|masl|deg(rees)?|°[nsew]?)$"
)


def split_heading(heading: str) -> tuple[str, str]:
    """A heading's letters and its unit, in lower case: `Easting (m)` gives `easting` and `m`."""
    text = unicodedata.normalize("NFKC", heading).strip().lower()
    unit = _UNIT.search(text)
    letters = re.sub(r"[\W_]", "", text[: unit.start()] if unit else text)
    return letters, (unit["bracketed"] or unit["bare"] or "").strip() if unit else ""


def spellings(role: str) -> list[str]:
    """The letters of each heading that has this role. A name that is no role stands for itself."""
    return [split_heading(name)[0] for name in (role, *SYNONYMS.get(role, "").split())]


def find_roles(headings: Sequence[str], roles: Collection[str]) -> dict[str, int]:
    """The column of each of these roles that the table has."""
    split, found = list(map(split_heading, headings)), {}
    letters = [each for each, _ in split]
    for role in roles:
        if name := next((name for name in spellings(role) if name in letters), None):
            if letters.count(name) > 1 and split.count((name, "")) != 1:
                raise InputError(f"{letters.count(name)} columns are called {name!r}; rename one")
            found[role] = split.index((name, "")) if (name, "") in split else letters.index(name)
    return found


def count_roles(cells: Sequence[str], roles: Collection[str]) -> int:
    known = {name for role in roles for name in spellings(role)}
    return len(known.intersection(split_heading(cell)[0] for cell in cells))


def find_header(
    rows: Mapping[int, Sequence[str]], roles: Collection[str], separator: str = ","
) -> tuple[int, list[str]]:
    """The line and the headings of the row that names the most of `roles`, or else of the first.

    `rows` are trimmed, and by line. A header may be written as a comment, as FDSN lists do. Among
    equals, one that is as wide as most rows wins, and then one that is no comment.
    """
    if not rows:
        raise InputError("the file is empty")
    ((usual, _),) = Counter(map(len, rows.values())).most_common(1)
    known = {name for role in roles for name in spellings(role)}

    def rank(line: int) -> tuple[int, bool, bool]:
        named = known.intersection(split_heading(cell)[0] for cell in rows[line])
        return len(named), len(rows[line]) >= usual, not rows[line][0].startswith("#")

    line = max(list(rows)[:_HEADER_ROWS], key=rank)
    headings = [" ".join(cell.split()) for cell in rows[line]]
    if headings[0] == "#" and separator.isspace() and len(headings) > 1:
        del headings[0]
    return line, [headings[0].lstrip("#% "), *headings[1:]]
