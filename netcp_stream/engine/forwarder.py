"""The stages of a forwarder: the frontend's steps, gathered into digests for a hub."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from netcp_core.errors import InputError
from netcp_stream.detectors.batch import Floats, TickBlock
from netcp_stream.digest import PEAK, SPAN, Digest, Received, digest_message
from netcp_stream.engine import steps
from netcp_stream.engine.frontend import Frontend
from netcp_stream.engine.settings import EngineSettings
from netcp_stream.engine.tally import Tally
from netcp_stream.engine.timeline import Seam
from netcp_stream.message import Message
from netcp_stream.onset import Clock, Onset
from netcp_stream.packet import Packet
from netcp_stream.pick import Pick
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept, Part

MOST_CHANNELS = 500  # in a digest, which then fits the smallest limit of a broker, 128 kB


@dataclass(slots=True)
class _Span:
    channel: str
    rate: float
    seam: Seam
    start_ns: int
    end_ns: int
    readings: list[Floats] = field(default_factory=list)
    picks: tuple[list[Pick], ...] = field(default_factory=lambda: ([], [], []))


class Forwarder(Part):
    """A digest is due at each hop, and as soon as there is a pick or someone else's onset."""

    frontend: Kept[Frontend]

    def __init__(self, preset: Preset, settings: EngineSettings, tally: Tally) -> None:
        settings.check_fits(preset)
        self.untuned, self.preset = preset, settings.tuned(preset)
        self.frontend, self._tally = Frontend(self.preset, settings, tally), tally
        if not self.frontend.samples.detector.takes_onsets:
            name = self.preset.conditioning.kind
            raise InputError(f"the {name} detector finds no picks, so there is nothing to forward")
        self._spans: dict[int, _Span] = {}  # by row, since the last digest
        self._seams: dict[int, Seam] = {}  # before a row's next span
        self._rates: dict[int, float] = {}
        self._sent: dict[int, list[Pick]] = {}  # each row's recent picks
        self._reports: list[Onset | Clock] = []
        self._left: list[str] = []  # channels that it has let go
        self._source, self._is_urgent = settings.source, False

    def feed(self, items: Iterable[Received]) -> Iterator[Message]:
        yield from self._messages(self.take(self.frontend.feed(self._packets(items))))
        if self._is_urgent:
            yield from self._messages(self.digests())

    def flush(self) -> Iterator[Message]:
        yield from self._messages(self.take(self.frontend.flush()))
        yield from self._messages(self.digests())

    def drop_unchosen(self, gone: Collection[str] = ()) -> Iterator[Message]:
        return self._messages(self.take(self.frontend.drop_unchosen(gone)))

    def _messages(self, digests: Iterable[Digest]) -> Iterator[Message]:
        return (digest_message(digest, self._source) for digest in digests)

    def restored(self) -> None:
        self._rates = {row: each.rate for row, each in self.frontend.samples.timelines.items()}

    def _packets(self, items: Iterable[Received]) -> Iterator[Packet]:
        for item in items:
            if isinstance(item, Packet):
                yield item
            elif isinstance(item, Onset) and not self.frontend.roster.chooses(item.channel):
                self._tally.counts["unselected"] += 1
            elif not isinstance(item, Digest):
                self._reports.append(item)
                self._tally.counts["onsets"] += isinstance(item, Onset)
                self._is_urgent = True

    def take(self, given: Iterable[steps.Step]) -> Iterator[Digest]:
        """The digests that these steps make due."""
        for step in given:
            match step:
                case steps.Advanced():
                    self._advance(step)
                case steps.Read(batch):
                    for k, row in enumerate(batch.rows.tolist()):
                        own = batch.samples[batch.bounds[k] : batch.bounds[k + 1]]
                        self._spans[row].readings.append(own)
                case steps.Swung():
                    yield from self.digests(step)
                case steps.Hop():
                    yield from self.digests()
                case steps.Joined() | steps.Broke() | steps.Left():
                    if step.row in self._spans:
                        yield from self.digests()
                    self._begin(step)

    def _begin(self, step: steps.Joined | steps.Broke | steps.Left) -> None:
        self._seams[step.row] = step.seam if isinstance(step, steps.Broke) else Seam.GAP
        if isinstance(step, steps.Left) and step.health.channel not in self._left:
            self._left.append(step.health.channel)
        if timeline := self.frontend.samples.timelines.get(step.row):
            self._rates[step.row] = timeline.rate

    def _advance(self, advanced: steps.Advanced) -> None:
        block, spans, names = advanced.block, self._spans, self.frontend.names
        columns = block.rows.tolist(), advanced.starts_ns.tolist(), advanced.heads_ns.tolist()
        for row, start_ns, end_ns in zip(*columns, strict=True):
            if row in spans:
                spans[row].end_ns = end_ns
            else:
                seam = self._seams.pop(row, Seam.NONE)
                spans[row] = _Span(names[row], self._rates[row], seam, start_ns, end_ns)
        for sort, picks in enumerate((self._news(block), block.asides, block.swings)):
            for pick in picks:
                spans[pick.row].picks[sort].append(pick)
                self._is_urgent = True

    def _news(self, block: TickBlock) -> Iterator[Pick]:
        for row, picks in block.findings.items():
            yield from (pick for pick in picks if pick not in self._sent.get(row, ()))
            self._sent[row] = picks

    def digests(self, swung: steps.Swung | None = None) -> Iterator[Digest]:
        """All that has been gathered, whether or not it is due."""
        spans, reports, left = self._spans, self._reports, self._left
        self._spans, self._reports, self._left, self._is_urgent = {}, [], [], False
        for first in range(0, len(left), MOST_CHANNELS):
            yield Digest(self.preset.name, tuple(left[first : first + MOST_CHANNELS]), left=True)
        peaks = np.zeros(len(swung.rows) if swung else 0, PEAK)
        for key, column in zip(PEAK.names or (), swung or (), strict=False):
            peaks[key] = column
        rows = list(dict.fromkeys([*spans, *peaks["row"].tolist()]))
        for first in range(0, len(rows), MOST_CHANNELS):
            yield self._digest(rows[first : first + MOST_CHANNELS], spans, peaks)
        for first in range(0, len(reports), MOST_CHANNELS):
            yield Digest(self.preset.name, reports=reports[first : first + MOST_CHANNELS])

    def _digest(self, rows: list[int], spans: dict[int, _Span], peaks: np.ndarray) -> Digest:
        frontend, places = self.frontend, {row: place for place, row in enumerate(rows)}
        own = {row: spans[row] for row in rows if row in spans}
        spanned, records = np.array(list(own), np.int64), np.zeros(len(own), SPAN)
        for key in ("start_ns", "end_ns", "rate", "seam"):
            records[key] = [getattr(span, key) for span in own.values()]
        records["row"] = [places[row] for row in own]
        records["readings"] = [sum(map(len, span.readings)) for span in own.values()]
        records["burst_ns"] = frontend.samples.bursts_ns[spanned]
        records["condition"] = frontend.health.of_signals(spanned)
        records["ready"] = frontend.samples.detections.ready(spanned)
        peaks = peaks[np.isin(peaks["row"], rows)]
        peaks["row"] = [places[row] for row in peaks["row"].tolist()]
        readings = np.concatenate([[], *(each for span in own.values() for each in span.readings)])
        findings, asides, swings = (
            [it._replace(row=places[row]) for row, span in own.items() for it in span.picks[sort]]
            for sort in range(3)
        )
        names = tuple(own[row].channel if row in own else frontend.names[row] for row in rows)
        return Digest(self.preset.name, names, records, readings, peaks, findings, asides, swings)
