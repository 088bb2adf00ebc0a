"""Input in, steps out: the part of the engine that `netcp fit` shares."""

from collections.abc import Collection, Iterable, Iterator
from itertools import chain

from netcp_stream.detectors.batch import TickBlock
from netcp_stream.digest import Digest, Received
from netcp_stream.engine.health import Health
from netcp_stream.engine.onset_feed import OnsetFeed
from netcp_stream.engine.quorum import Quorum
from netcp_stream.engine.roster import Roster
from netcp_stream.engine.sample_feed import SampleFeed
from netcp_stream.engine.settings import EngineSettings, Timing
from netcp_stream.engine.steps import Advanced, Hop, Step
from netcp_stream.engine.tally import Tally
from netcp_stream.onset import Clock, Input
from netcp_stream.packet import Packet
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept, Part


class Frontend(Part):
    """Joins the channels of samples and those of onsets into one network with one time."""

    roster: Kept[Roster]
    quorum: Kept[Quorum]
    health: Kept[Health]
    samples: Kept[SampleFeed]
    onsets: Kept[OnsetFeed]

    def __init__(
        self, preset: Preset, settings: EngineSettings | None = None, tally: Tally | None = None
    ) -> None:
        settings, timing = settings or EngineSettings(), Timing.of(preset)
        self.preset, self._tally = preset, tally or Tally()
        self.roster = Roster(preset, settings, self._tally)
        self.quorum = Quorum(timing, settings.max_channels, lambda row: self.roster.names[row])
        self.health = Health(timing, self.quorum, self.roster, settings.max_channels)
        shared = settings, self.roster, self.quorum, self.health, self._tally
        self.samples = SampleFeed(preset, *shared)
        self.onsets = OnsetFeed(preset, *shared)

    @property
    def names(self) -> list[str]:
        """By row, with those that are no longer watched."""
        return self.roster.names

    def feed(self, items: Iterable[Received]) -> Iterator[Step]:
        """Takes each item only when the steps before it have been taken."""
        take_usual = self.samples.take_usual
        for item in items:
            if isinstance(item, Packet):
                if not take_usual(item):
                    yield from self._with_onsets(self.samples.feed(item))
            elif not self.samples.detector.takes_onsets:
                if not isinstance(item, Clock):
                    self._tally.note("onset_unsupported", getattr(item, "channel", "a forwarder"))
            elif isinstance(item, Digest):
                yield from self._with_onsets(self.samples.relay(item))
                yield from self.feed(item.reports) if item.reports else ()
            else:
                yield from self.samples.drain()
                yield from self.onsets.feed(item)
        yield from self.samples.drain()

    def flush(self) -> Iterator[Step]:
        """Wait no longer for anything."""
        yield from self._with_onsets(self.samples.flush())
        yield from self.onsets.flush()

    def drop_unchosen(self, gone: Collection[str] = ()) -> Iterator[Step]:
        """After a restore, let go of the channels that the settings no longer select."""
        for row in self.roster.unchosen(gone, self.samples.detections.is_relayed):
            yield (self.onsets if self.roster.sends_onsets[row] else self.samples).retire(row)

    def blocks(self, items: Iterable[Input]) -> Iterator[TickBlock]:
        """All of a recording's ticks. A later block may restate ticks of an earlier one."""
        steps = chain(self.feed(items), self.flush())
        return (step.block for step in steps if isinstance(step, Advanced))

    def _with_onsets(self, steps: Iterable[Step]) -> Iterator[Step]:
        for step in steps:
            yield from self.onsets.follow(step) if isinstance(step, Hop) else (step,)
