"""From a table of onsets to tick statistics, by the engine's own rules of evidence."""

from dataclasses import replace

import numpy as np

from netcp_stream.detectors.batch import tick_of
from netcp_stream.detectors.evidence import Evidence
from netcp_stream.pick import Pick
from netcp_stream.presets import Preset
from replay_tools.onsets.table import OnsetTable
from replay_tools.tick_table import TickTable

# A longer silence tells a fit nothing more, and may be only a wrong clock's.
LONGEST_QUIET = 2**24  # ticks


def rasterise(onsets: OnsetTable, preset: Preset, ticks: TickTable) -> OnsetTable:
    """Write the onsets into `ticks`. Returns those that the engine would hold apart."""
    rows, gap = {name: k for k, name in enumerate(onsets.names)}, preset.ticks(preset.min_gap)
    evidence, kept = Evidence(preset), np.zeros(len(onsets), bool)
    last: dict[int, tuple[int, int]] = {}  # by row, the time and the place of its last onset
    picked = [onset for _, onset in onsets.onsets()]
    intervals = onsets.rows[["low_ns", "high_ns"]].tolist()
    for place in np.argsort(onsets.rows["time_ns"], kind="stable").tolist():
        each, (low_ns, high_ns) = picked[place], intervals[place]
        pick = Pick.from_onset(row := rows[each.channel], each, preset.sensitivity)
        pick = replace(pick, low_ns=low_ns, high_ns=high_ns)
        if evidence.offer(pick, each.time_ns):
            continue
        if row in last and each.time_ns - last[row][0] < gap * preset.tick_ns:
            kept[last[row][1]] = False
        kept[place], last[row] = True, (each.time_ns, place)
        tick = tick_of(each.time_ns, preset.tick_ns)
        block = evidence.block(np.array([row]), [tick], [tick + gap // 2 + 1])
        statistics = block.statistics[0]
        ticks.write(each.channel, int(block.first_ticks[0]), statistics, statistics[:, 0] > -np.inf)
    _cover(onsets, preset.tick_ns, ticks)
    return replace(onsets, rows=onsets.rows[kept], watches=onsets.all_watches())


def _cover(onsets: OnsetTable, tick_ns: int, ticks: TickTable) -> None:
    """Mark the ticks that were watched, except those that are very far from any onset."""
    times = np.sort(onsets.rows["time_ns"]) // tick_ns
    runs = np.split(times, np.flatnonzero(np.diff(times) > 2 * LONGEST_QUIET) + 1)
    near = [(int(run[0]) - LONGEST_QUIET, int(run[-1]) + LONGEST_QUIET) for run in runs if run.size]
    for name, start_ns, end_ns in onsets.all_watches():
        for low, high in near:
            # A tick early, because the model allows no change at a recording's first.
            ticks.cover(name, max(start_ns // tick_ns - 1, low), min(-(-end_ns // tick_ns), high))
