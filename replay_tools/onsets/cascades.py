"""Cuts a table into cascades, by time alone, so that a trial never splits one."""

from typing import NamedTuple

from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.presets import Preset
from replay_tools.onsets.table import OnsetTable


class CascadeSpan(NamedTuple):
    first_ns: int
    last_ns: int
    onsets: int


def find_cascades(table: OnsetTable, preset: Preset) -> list[CascadeSpan]:
    """Runs of likely onsets on several channels, each onset within an edge's reach of the last.

    A swarm has no such pauses, so a run also ends once it has outlasted the window.
    """
    rows = table.sure().rows
    reach_ns, longest_ns = (round(s * NS_PER_SECOND) for s in (preset.max_delay, preset.window))
    runs: list[list[tuple[int, int]]] = []
    channels: set[int] = set()
    for time_ns, channel in sorted(rows[["time_ns", "channel"]].tolist()):
        paused = not runs or time_ns - runs[-1][-1][0] > reach_ns
        if paused or (time_ns - runs[-1][0][0] > longest_ns and channel in channels):
            runs.append([])
            channels.clear()
        runs[-1].append((time_ns, channel))
        channels.add(channel)
    return [
        CascadeSpan(run[0][0], run[-1][0], len(run))
        for run in runs
        if any(channel != run[0][1] for _, channel in run)
    ]
