"""Reading recordings into tick statistics, through the same front end as the daemon's.

Only ticks that could hold a change are kept, and a recording is cut wherever every channel has a
long gap. So an archive costs by its activity, and the time between its files costs nothing.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

import netcp_core as nc
from netcp_core.errors import InputError
from netcp_stream.detectors.batch import tick_of
from netcp_stream.detectors.evidence import Evidence
from netcp_stream.detectors.registry import detector_of
from netcp_stream.packet import NS_PER_SECOND, Packet
from netcp_stream.pick import Pick
from netcp_stream.presets import Preset
from replay_tools.fitting.preprocessing import Prepared
from replay_tools.onsets.finding import Scan
from replay_tools.onsets.table import OnsetTable
from replay_tools.tick_table import Span, TickTable

# A longer silence tells a fit nothing more, and may be only a wrong clock's.
LONGEST_QUIET = 2**24  # ticks
SAMPLES_AN_ONSET = 200  # which take about as long to read


def rasterise(
    onsets: OnsetTable, preset: Preset, ticks: TickTable, on_read: Callable[[int], object]
) -> OnsetTable:
    """Write the onsets into `ticks`. Returns those that the engine would hold apart."""
    rows, gap = {name: k for k, name in enumerate(onsets.names)}, preset.ticks(preset.min_gap)
    evidence, kept = Evidence(preset), np.zeros(len(onsets), bool)
    last: dict[int, tuple[int, int]] = {}  # by row, the time and the place of its last onset
    picked = [onset for _, onset in onsets.onsets()]
    intervals = onsets.rows[["low_ns", "high_ns"]].tolist()
    for place in np.argsort(onsets.rows["time_ns"], kind="stable").tolist():
        on_read(SAMPLES_AN_ONSET)
        each, (low_ns, high_ns) = picked[place], intervals[place]
        pick = Pick.from_onset(row := rows[each.channel], each, preset.sensitivity)
        pick = pick._replace(low_ns=low_ns, high_ns=high_ns)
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


MAX_NUMBERS = 40_000_000  # of statistics: 320 MB, before the sampler's own tables
LONGEST_STRETCH = 2**30  # ticks; the sampler counts them in 32 bits


@dataclass(frozen=True)
class Stretch:
    """A span of absolute ticks with no long gap, which the sampler takes as one recording.

    It was read from the samples of `source`, from the table `picks`, or from both.
    """

    source: Prepared | None
    span: Span
    ticks: nc.Ticks
    picks: OnsetTable | None = None


def read_stretches(
    sources: Sequence[tuple[Prepared | None, OnsetTable | None]],
    names: Sequence[str],
    preset: Preset,
    on_read: Callable[[int], bool] = lambda _: True,
) -> tuple[list[Stretch], list[OnsetTable]]:
    """The stretches, whose channels are numbered as in `names`, and each source's onsets.

    `on_read` is told each packet's number of samples, and says whether to go on.
    """
    stretches: list[Stretch] = []
    onsets: list[OnsetTable] = []
    room = MAX_NUMBERS
    for source, picks in sources:
        table, found = TickTable(detector_of(preset).segments().width), []
        if source:
            scan = Scan(preset, names)
            _read_ticks(
                scan, _counted(source.packets(scan.packet_seconds), on_read), preset, table, room
            )
            found.append(scan.onsets())
        if picks is not None:
            found.append(rasterise(picks, preset, table, on_read))
        room -= table.kept * table.width
        onsets.append(found[0] if len(found) == 1 else OnsetTable.joined(found))
        for first, end in table.stretches(gap=preset.ticks(max(preset.window, preset.max_delay))):
            for span in pairwise([*range(first, end, LONGEST_STRETCH), end]):
                stretches.append(Stretch(source, span, _cut(table, names, span, preset), picks))
    if not stretches:
        raise InputError("there are no samples to fit: check --start, --end and --channels")
    if isinstance(detector_of(preset).segments(), nc.Onsets):
        _weigh_by_own_rates(stretches, onsets, names, preset)
    return stretches, onsets


def _weigh_by_own_rates(
    stretches: Sequence[Stretch], tables: Sequence[OnsetTable], names: Sequence[str], preset: Preset
) -> None:
    """Make each channel's evidence relative to its own rate of onsets, where that is the lower.

    Evidence is an onset's odds over the preset's prior. Against the far lower rates of a quiet
    history that would say that every onset is false, though their odds say that most are not.
    """
    expected, ticks = dict.fromkeys(names, 1.0), sum(each.ticks.length for each in stretches)
    for table in tables:
        chances = np.nan_to_num(table.rows["probability"], nan=1.0)
        sums = np.bincount(table.rows["channel"], chances, len(table.names))
        for name, count in zip(table.names, sums.tolist(), strict=True):
            expected[name] = expected.get(name, 1.0) + count
    for channel, name in enumerate(names):
        if (ratio := preset.background_rate * ticks / expected[name]) > 1:
            for evidence in (stretch.ticks.statistics[channel] for stretch in stretches):
                evidence += math.log(ratio)


def seconds_of(stretches: Iterable[Stretch], preset: Preset) -> float:
    return sum(stretch.ticks.length for stretch in stretches) * preset.tick_ns / NS_PER_SECOND


def _counted(packets: Iterable[Packet], on_read: Callable[[int], bool]) -> Iterator[Packet]:
    for packet in packets:
        if not on_read(packet.samples.size):
            return
        yield packet


def _read_ticks(
    scan: Scan, packets: Iterable[Packet], preset: Preset, table: TickTable, room: int
) -> None:
    segments = detector_of(preset).segments()
    for block in scan.blocks(packets):
        informative = (block.statistics != segments.missing).any(axis=2)
        spans = zip(block.rows.tolist(), block.first_ticks.tolist(), block.counts, strict=True)
        for k, (row, first, count) in enumerate(spans):
            table.write(scan.names[row], first, block.statistics[k], informative[k, :count])
        if table.kept * table.width > room:
            raise InputError(
                f"too much data for the {preset.name} preset, which would keep over "
                f"{MAX_NUMBERS // table.width:,} ticks: use --start and --end, --channels or "
                "--decimate, or another preset"
            )


def _cut(table: TickTable, names: Sequence[str], span: Span, preset: Preset) -> nc.Ticks:
    first, end = span
    ticks, statistics = zip(*(table.read(name, span) for name in names), strict=True)
    if isinstance(segments := detector_of(preset).segments(), nc.Onsets):
        return nc.Ticks(end - first, statistics, [listed - first for listed in ticks])
    # In the paper's model a change may also fall where there is no sample.
    dense = np.full((len(names), end - first, table.width), segments.missing)
    for channel, (listed, values) in enumerate(zip(ticks, statistics, strict=True)):
        dense[channel, listed - first] = values
    return nc.Ticks(end - first, dense)
