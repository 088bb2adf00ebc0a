"""The engine once its preset is known: the frontend's steps, handed on to the analysis."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from netcp_stream.channels.sites import GRACE_NS, REMINDER_NS
from netcp_stream.detectors.registry import detector_of
from netcp_stream.digest import Received
from netcp_stream.engine.analysis import SWEEPS, Analysis
from netcp_stream.engine.forwarder import Forwarder
from netcp_stream.engine.frontend import Frontend
from netcp_stream.engine.pick_recorder import PickRecorder
from netcp_stream.engine.settings import EngineSettings
from netcp_stream.engine.steps import Step
from netcp_stream.engine.tally import Tally
from netcp_stream.message import Message
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_stream.graph.file import GraphFile

_SHED_STRETCH = 4


class Stages(Part):
    frontend: Kept[Frontend]
    analysis: Kept[Analysis]

    def __init__(
        self, preset: Preset, settings: EngineSettings, graph: GraphFile | None, tally: Tally
    ) -> None:
        settings.check_fits(preset)
        self.untuned, self.preset = preset, settings.tuned(preset)
        self.frontend = Frontend(self.preset, settings, tally)
        segments, detector = (
            detector_of(self.preset).segments(),
            self.frontend.samples.detector,
        )
        self.analysis = Analysis(self.preset, segments, detector.proposer(), settings, graph, tally)
        self._unfinished: Iterator[Step] = iter(())
        self._settings = settings
        self._roll_call_ns: int | None = None
        self.restored()

    def restored(self) -> None:
        wanted = self._settings.record_picks and self.frontend.samples.detector.takes_onsets
        self.recorder = PickRecorder(self.frontend) if wanted else None
        rates = {row: timeline.rate for row, timeline in self.frontend.samples.timelines.items()}
        self.analysis.resume(dict.fromkeys(self.frontend.roster.rows.values(), 0.0) | rates)

    def succeed(self, former: Stages) -> None:
        """Take over what a snapshot leaves out, from stages that had other settings."""
        self.analysis.ledger.outcomes = former.analysis.ledger.outcomes
        if self.recorder and former.recorder:
            self.recorder = former.recorder
            self.recorder.frontend = self.frontend

    def feed(self, items: Iterable[Received]) -> Iterator[Message]:
        return self._analyse(self.frontend.feed(items))

    def flush(self) -> Iterator[Message]:
        yield from self._analyse(self.frontend.flush())
        yield from self.analysis.end()
        self._log_unmatched()

    def recall(self, alerts: Sequence[Mapping[str, Any]]) -> list[Message]:
        self.analysis.ledger.recall(alerts)
        return self.analysis.report(self.frontend.health.standing(self.frontend.samples.heads_ns))

    def drop_unchosen(self, gone: Collection[str] = ()) -> Iterator[Message]:
        return self._analyse(self.frontend.drop_unchosen(gone))

    def set_graph(self, graph: GraphFile) -> Message:
        self.frontend.roster.want(graph.channels)
        return self.analysis.set_graph(graph)

    def roll_call(self, now_ns: int) -> None:
        """Name the thresholds that match nothing, once channels have had time to come."""
        if self._roll_call_ns is None:
            self._roll_call_ns = now_ns + GRACE_NS
        elif now_ns >= self._roll_call_ns:
            self._roll_call_ns = now_ns + REMINDER_NS
            self._log_unmatched()

    def shed(self, level: int) -> None:
        self.analysis.sweeps = SWEEPS if level < 1 else 1
        self.analysis.hurries = level < 2
        self.frontend.samples.hops.stretch = 1 if level < 2 else _SHED_STRETCH

    def _log_unmatched(self) -> None:
        if thresholds := self.analysis.exceedances.thresholds:
            thresholds.log_unmatched(list(self.frontend.roster.rows), self._settings.positions)

    def _analyse(self, steps: Iterator[Step]) -> Iterator[Message]:
        # A fault in one step must not lose the next ones, which the frontend counts as done.
        for remaining in (self._unfinished, steps):
            self._unfinished = remaining
            for step in remaining:
                if self.recorder:
                    self.recorder.take(step)
                yield from self.analysis.take(step)


Running = Stages | Forwarder


def start(
    preset: Preset, settings: EngineSettings, graph: GraphFile | None, tally: Tally
) -> Running:
    if settings.forwards:
        return Forwarder(preset, settings, tally)
    return Stages(preset, settings, graph, tally)
