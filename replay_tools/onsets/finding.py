"""The onsets that a detector finds in samples, as a table."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

from netcp_stream.detectors.batch import TickBlock
from netcp_stream.engine import EngineSettings, Frontend
from netcp_stream.engine.pick_recorder import PickRecorder
from netcp_stream.engine.steps import Advanced
from netcp_stream.packet import Packet
from netcp_stream.pick import Pick
from netcp_stream.presets import Preset
from netcp_stream.refresh.onset_archive import row_of
from replay_tools.onsets.table import MAX_ONSETS, MOST_MOVES, OnsetTable

PACKET_TICKS = 125  # Longer packets than the daemon's give the same ticks for less work.

_RECENT = 32  # A new view of an onset never replaces one that is more of them back.


class Scan:
    """One pass of the daemon's front end over packets whose channels are chosen already."""

    def __init__(self, preset: Preset, names: Sequence[str]) -> None:
        """The packets may also hold the horizontal components of these channels."""
        channels = 3 * len(names)  # A horizontal has a row until its vertical comes.
        self._frontend = Frontend(preset, EngineSettings(preset, max_channels=channels))
        self._frontend.roster.want(names)
        self._recorder = PickRecorder(self._frontend, MAX_ONSETS, live=False)
        self._swings: deque[Pick] = deque(maxlen=MOST_MOVES)
        self.packet_seconds = min(max(PACKET_TICKS * preset.tick, 0.01), 3600)

    @property
    def names(self) -> list[str]:
        """By row of a block."""
        return self._frontend.names

    def blocks(self, packets: Iterable[Packet]) -> Iterator[TickBlock]:
        for step in chain(self._frontend.feed(packets), self._frontend.flush()):
            self._recorder.take(step)
            if isinstance(step, Advanced):
                named = (it._replace(channel=self.names[it.row]) for it in step.block.swings)
                self._swings.extend(named)
                yield step.block

    def onsets(self) -> OnsetTable:
        """The last view of each onset in the blocks that were taken."""
        picks, coverage, gap_ns, _, readings = self._recorder.hand_over()
        views: dict[str, list[Pick]] = {name: [] for name in self._frontend.roster.wanted}
        for pick in (pick for pick in picks if pick.channel in views):
            own = views[pick.channel]
            own[-_RECENT:] = [
                it for it in own[-_RECENT:] if abs(it.time_ns - pick.time_ns) >= gap_ns
            ]
            own.append(pick)
        coverage = [each for each in coverage if each.channel in views]
        table = OnsetTable.from_stored(map(row_of, chain(*views.values())), coverage)
        scale = self._frontend.preset.sensitivity  # which the recorder took out
        changes = (pick.with_odds_times(scale) for pick in chain(*views.values()))
        moves = [*(pick for pick in changes if not pick.is_weak), *self._swings]
        moves = sorted(moves, key=lambda it: it.time_ns)[-MOST_MOVES:]
        readings = {name: it for name, it in readings.items() if name in views}
        return replace(table, readings=readings, moves=moves)
