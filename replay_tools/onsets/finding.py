"""The onsets that a detector finds in samples, as a table."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from netcp_stream.detectors.batch import TickBlock
from netcp_stream.engine import EngineSettings, Frontend
from netcp_stream.engine.lookout import Lookout
from netcp_stream.engine.sightings import Sighting
from netcp_stream.engine.steps import Advanced
from netcp_stream.packet import Packet
from netcp_stream.presets import Preset
from replay_tools.onsets.table import MAX_ONSETS, OnsetTable

PACKET_TICKS = 125  # Longer packets than the daemon's give the same ticks for less work.

_RECENT = 32  # A new view of an onset never replaces one that is more of them back.


class Scan:
    """One pass of the daemon's front end over packets whose channels are chosen already."""

    def __init__(self, preset: Preset, names: Sequence[str]) -> None:
        """The packets may also hold the horizontal components of these channels."""
        channels = 3 * len(names)  # A horizontal has a row until its vertical comes.
        self._frontend = Frontend(preset, EngineSettings(preset, max_channels=channels))
        self._frontend.roster.want(names)
        self._lookout = Lookout(preset, self._frontend.names, channels, MAX_ONSETS, prompt=True)
        self.packet_seconds = min(max(PACKET_TICKS * preset.tick, 0.01), 3600)

    @property
    def names(self) -> list[str]:
        """By row of a block."""
        return self._frontend.names

    def blocks(self, packets: Iterable[Packet]) -> Iterator[TickBlock]:
        for step in chain(self._frontend.feed(packets), self._frontend.flush()):
            self._lookout.take(step)
            if isinstance(step, Advanced):
                yield step.block

    def onsets(self) -> OnsetTable:
        """The last view of each onset in the blocks that were taken."""
        seen, views = self._lookout.hand_over(), dict[str, list[Sighting]]()
        for onset in seen.onsets:
            own = views.setdefault(onset.channel, [])
            own[-_RECENT:] = [
                o for o in own[-_RECENT:] if abs(o.time_ns - onset.time_ns) >= seen.gap_ns
            ]
            own.append(onset)
        wanted = self._frontend.roster.wanted
        onsets = (each for each in chain(*views.values()) if each.channel in wanted)
        watches = [each for each in seen.watches if each.channel in wanted]
        return OnsetTable.from_sightings(onsets, watches)
