"""An alarm journal has a row when an alarm is raised, acknowledged and cleared. One is an onset."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain, dropwhile, islice, pairwise

import numpy as np

from netcp_stream.files.columns import split_heading
from netcp_stream.files.values import STATES
from replay_tools.readers.delimited.grid import SAMPLE_ROWS, Row
from replay_tools.readers.records import RecordTable

_HEADING = re.compile(
    r"(alarm|event|new|to)?(state|status|transition|type|action|condition)|event|active|zustand"
)
_OVER = re.compile(
    r"ack(ed|nowledge\w*)?|clear(ed)?|rtn|return\w*|normal|ok|reset|resolved|gone"
    r"|(un)?shelved?|suppressed|(dis|en)abled|deactivated"
)
_STILL_ON = re.compile(r"(not|no|non|un|off)[\W_]+(ack[a-z]*|normal|ok|cleared|reset)")
_NOT_ON = re.compile(r"not[\W_]+(active|in[\W_]+alarm)")
# A raising is followed by an acknowledgement, a clearing and perhaps one more. A list of alarms
# with the state that each has ended in has far more of those.
_ROWS_AN_ALARM = 4


def onset_rows(table: RecordTable) -> Iterator[Row]:
    """The table's rows, less those that a column of states shows to raise nothing."""
    rows = table.rows()
    first = list(islice(rows, SAMPLE_ROWS))
    for column, heading in enumerate(table.layout.headings):
        is_free = column not in (*table.channel, *map(table.columns.get, ("phase", "recording")))
        is_state = is_free and _HEADING.fullmatch(split_heading(heading)[0])
        if is_state and (others := _other_states(table, first, column)):
            table.columns["state"] = column
            what = f"skipped rows whose {heading!r} raises no alarm"
            for row in chain(first, rows):
                if (state := row[1][column]) in others or _is_over(state):
                    table.source.tally(what, f"line {row[0]}: {state[:40]!r}")
                else:
                    yield row
            return
    yield from chain(first, rows)


def _other_states(table: RecordTable, rows: Sequence[Row], column: int) -> set[str]:
    """The states that are no onsets, or none if this is no journal's column of states."""
    counts = Counter(cells[column] for _, cells in rows)
    others = {"0"} if set(counts) == {"0", "1"} else set(filter(_is_over, counts))
    if split_heading(table.layout.headings[column])[0] == "event" and "0" in others:
        others = set()  # Events are numbered from 0 too.
    if not others and 1 < len(counts) <= _ROWS_AN_ALARM:
        first = _first_in_turn(table, rows, column)
        others = set(counts) - {first} if first else set()
    raised = len(rows) - sum(counts[state] for state in others)
    return others if len(rows) <= _ROWS_AN_ALARM * raised else set()


def _first_in_turn(table: RecordTable, rows: Sequence[Row], column: int) -> str | None:
    """In any language or code, an alarm's states take turns, and the first raises it."""
    alarms = defaultdict(list)
    for at in np.argsort(table.times(rows), kind="stable").tolist():
        alarms[table.name(rows[at])].append(rows[at][1][column])
    turns = [one != other for own in alarms.values() for one, other in pairwise(own)]
    ((first, count),) = Counter(own[0] for own in alarms.values()).most_common(1)
    # The ids of a few events differ from row to row as well, but never come round again.
    comes_round = any(own[0] in dropwhile(own[0].__eq__, own) for own in alarms.values())
    in_turn = comes_round and len(turns) >= 8 and sum(turns) > 0.9 * len(turns)
    return first if in_turn and count > 0.7 * len(alarms) else None


@lru_cache(maxsize=256)
def _is_over(state: str) -> bool:
    """`UNACK_ALM` and `Off Normal` raise an alarm, and `ACK_ALM` and `Not Active` do not."""
    words = re.findall(r"[^\W_]+", _NOT_ON.sub("inactive", _STILL_ON.sub("", state.lower())))
    return any(STATES.get(word) == 0 or _OVER.fullmatch(word) for word in words)
