"""Input in, steps out: the part of the engine that `netcp fit` shares."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from netcp_stream.detectors.batch import TickBlock
from netcp_stream.detectors.registry import detector_of
from netcp_stream.engine.onset_feed import OnsetFeed
from netcp_stream.engine.roster import Roster
from netcp_stream.engine.sample_feed import SampleFeed
from netcp_stream.engine.settings import EngineSettings
from netcp_stream.engine.steps import Advanced, Hop, Left, Step
from netcp_stream.engine.tally import Tally
from netcp_stream.onset import Input, Onset
from netcp_stream.packet import Packet
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept, Part


class Frontend(Part):
    """Joins the channels of samples and those of onsets into one network with one time."""

    roster: Kept[Roster]
    samples: Kept[SampleFeed]
    onsets: Kept[OnsetFeed]

    def __init__(
        self, preset: Preset, settings: EngineSettings | None = None, tally: Tally | None = None
    ) -> None:
        settings = settings or EngineSettings()
        self.preset, self._tally = preset, tally or Tally()
        self.roster = Roster(preset, settings, self._tally)
        self.samples = SampleFeed(detector_of(preset).make(), settings, self.roster, self._tally)
        self.onsets = OnsetFeed(preset, self.roster, self._tally)

    @property
    def names(self) -> list[str]:
        """By row, with those that are no longer watched."""
        return self.roster.names

    @property
    def time_ns(self) -> int | None:
        times = self.samples.quorum.time_ns, self.onsets.clock.now_ns
        return max((time for time in times if time is not None), default=None)

    def feed(self, items: Iterable[Input]) -> Iterator[Step]:
        """Takes each item only when the steps before it have been taken."""
        take_usual = self.samples.take_usual
        for item in items:
            if isinstance(item, Packet):
                if take_usual(item):
                    continue
                for step in self.samples.feed(item):
                    yield from self._with_onsets(step) if isinstance(step, Hop) else (step,)
            elif self.samples.detector.takes_onsets:
                yield from self.samples.drain()
                yield from map(self._with_samples, self.onsets.feed(item))
            elif isinstance(item, Onset):
                self._tally.note("onset_unsupported", item.channel)
        yield from self.samples.drain()

    def flush(self) -> Iterator[Step]:
        """Wait no longer for anything."""
        for step in self.samples.flush():
            yield from self._with_onsets(step) if isinstance(step, Hop) else (step,)
        yield from map(self._with_samples, self.onsets.flush())

    def drop_unchosen(self) -> Iterator[Step]:
        """After a restore, let go of the channels that the settings no longer select."""
        for row in self.roster.unchosen():
            if row in self.samples.timelines:
                yield self.samples.retire(row)
            else:
                self.roster.retire(row)
                yield Left(row)

    def blocks(self, items: Iterable[Input]) -> Iterator[TickBlock]:
        """All of a recording's ticks. A later block may restate ticks of an earlier one."""
        steps = chain(self.feed(items), self.flush())
        return (step.block for step in steps if isinstance(step, Advanced))

    def _with_onsets(self, hop: Hop) -> Iterator[Step]:
        yield from self.onsets.follow(hop.time_ns)
        if self.roster.picked:
            rows, time_ns = self.onsets.rows, max(hop.time_ns, self.onsets.clock.now_ns or 0)
            hop = self._linking(hop._replace(rows=np.union1d(hop.rows, rows), time_ns=time_ns))
        yield hop

    def _with_samples(self, step: Step) -> Step:
        if not isinstance(step, Hop):
            return step
        quorum = self.samples.quorum
        linked = quorum.linked[: quorum.size]
        return self._linking(step._replace(linked=linked, pace_ns=quorum.pace_ns or step.pace_ns))

    def _linking(self, hop: Hop) -> Hop:
        linked = np.zeros(len(self.names), bool)
        linked[: len(hop.linked)] = hop.linked
        linked[self.roster.picked] = True
        return hop._replace(linked=linked)
