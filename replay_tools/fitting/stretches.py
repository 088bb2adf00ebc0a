"""Reading recordings into tick statistics, through the same front end as the daemon's.

Only ticks that could hold a change are kept, and a recording is cut wherever every channel has a
long gap. So an archive costs by its activity, and the time between its files costs nothing.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

import netcp_core as nc
from netcp_core.errors import InputError
from netcp_stream.detectors.registry import detector_of
from netcp_stream.engine import EngineSettings, Frontend
from netcp_stream.packet import NS_PER_SECOND, Packet
from netcp_stream.presets import Preset
from replay_tools.fitting.preprocessing import Prepared
from replay_tools.tick_table import Span, TickTable

MAX_NUMBERS = 40_000_000  # of statistics: 320 MB, before the sampler's own tables
PACKET_TICKS = 125  # Longer packets than the daemon's give the same ticks for less work.


@dataclass(frozen=True)
class Stretch:
    """A span of absolute ticks with no long gap, which the sampler takes as one recording."""

    source: Prepared
    span: Span
    ticks: nc.Ticks


def read_stretches(
    sources: Sequence[Prepared],
    names: Sequence[str],
    preset: Preset,
    on_read: Callable[[int], None],
) -> list[Stretch]:
    """Channels are numbered as in `names`. `on_read` is told each packet's number of samples."""
    stretches: list[Stretch] = []
    room = MAX_NUMBERS
    for source in sources:
        seconds = min(max(PACKET_TICKS * preset.tick, 0.01), 3600)
        table = _read_ticks(_counted(source.packets(seconds), on_read), names, preset, room)
        room -= table.kept * table.width
        for span in table.stretches(gap=preset.ticks(max(preset.window, preset.max_delay))):
            stretches.append(Stretch(source, span, _cut(table, names, span, preset)))
    if not stretches:
        raise InputError("there are no samples to fit: check --start, --end and --channels")
    return stretches


def seconds_of(stretches: Iterable[Stretch], preset: Preset) -> float:
    return sum(stretch.ticks.length for stretch in stretches) * preset.tick_ns / NS_PER_SECOND


def _counted(packets: Iterable[Packet], on_read: Callable[[int], None]) -> Iterator[Packet]:
    for packet in packets:
        on_read(packet.samples.size)
        yield packet


def _read_ticks(
    packets: Iterable[Packet], names: Sequence[str], preset: Preset, room: int
) -> TickTable:
    segments = detector_of(preset).segments()
    # The channels are chosen already, and naming them all keeps the front end from choosing again.
    frontend = Frontend(preset, EngineSettings(preset, channels=("*",), max_channels=len(names)))
    table = TickTable(segments.width)
    for block in frontend.blocks(packets):
        informative = (block.statistics != segments.missing).any(axis=2)
        spans = zip(block.rows.tolist(), block.first_ticks.tolist(), block.counts, strict=True)
        for k, (row, first, count) in enumerate(spans):
            table.write(frontend.names[row], first, block.statistics[k], informative[k, :count])
        if table.kept * table.width > room:
            raise InputError(
                f"too much data for the {preset.name} preset, which would keep over "
                f"{MAX_NUMBERS // table.width:,} ticks: use --start and --end, --channels or "
                "--decimate, or another preset"
            )
    return table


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
