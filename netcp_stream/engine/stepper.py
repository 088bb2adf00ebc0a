"""Each channel's chunks, already in order, made into steps: batches, rounds and hops.

Chunks of different channels go to a detector in one batch, for speed. A batch holds a channel at
most once, and ends before anything that other channels could notice. So the steps say the same
things in the same order however the packets were handed in, only in larger or smaller blocks.
"""

import logging
import struct

import numpy as np

from netcp_stream.detectors.batch import Batch, Integers
from netcp_stream.engine.detection import Detections
from netcp_stream.engine.health import Health
from netcp_stream.engine.hops import HopCounter
from netcp_stream.engine.quality import Quality
from netcp_stream.engine.quorum import Delivery, Quorum
from netcp_stream.engine.roster import Roster
from netcp_stream.engine.settings import EngineSettings, Timing
from netcp_stream.engine.steps import Broke, Hop, Joined, Left, RoundEnded, Step
from netcp_stream.engine.tally import Tally
from netcp_stream.engine.timeline import Chunk, Seam, Timeline
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept, Part

log = logging.getLogger("netcp_stream.engine")

# Of a chunk in the batch: its row, its packet's number, its start and end, and how many samples.
_ENTRY = struct.Struct("=5q")


class Stepper(Part):
    """The half of `SampleFeed` that comes after ordering."""

    timelines: Kept[dict[int, Timeline]]  # by row
    quality: Kept[Quality]
    detections: Kept[Detections]
    hops: Kept[HopCounter]
    heads_ns: Kept[Integers]  # by row, as far as the detector has got
    bursts_ns: Kept[Integers]
    _round: Kept[set[int]]

    def __init__(
        self,
        preset: Preset,
        settings: EngineSettings,
        roster: Roster,
        quorum: Quorum,
        health: Health,
        tally: Tally,
    ) -> None:
        capacity = settings.max_channels
        self._preset, self._roster, self._tally = preset, roster, tally
        self._tick_ns, self.timing = preset.tick_ns, (timing := Timing.of(preset))
        self._retire_ns = settings.retire_ns(timing)
        self.timelines, self.quorum, self.health = {}, quorum, health
        self.quality = Quality(capacity)
        self.detections = Detections(preset, settings, roster, tally, self._timeline)
        self.detector = self.detections.main.detector  # the preset's
        self.hops = HopCounter(timing)
        self.heads_ns, self.bursts_ns = np.zeros((2, capacity), np.int64)
        self._round = set()
        self._entries, self._samples = bytearray(), bytearray()  # the batch
        self._packet_number = 0
        self._steps: list[Step] = []

    def drain(self) -> list[Step]:
        self._detect()
        self.detections.drain(horizontals=True)
        return self._take_steps()

    def retire(self, row: int) -> Left:
        health = self.health.retire(row)
        self._roster.retire(row)
        self.quorum.retire(row)
        self.hops.delivered_ns.pop(row, None)
        del self.timelines[row]
        self.detections.forget(row)
        return Left(row, health)

    def new_part(self) -> Timeline:
        return self._timeline("", Chunk.empty())

    def restored(self) -> None:
        self.detections.resume(self.timelines)

    def _add_channel(self, name: str, first: Chunk, is_relayed: bool = False) -> int:
        self._detect()
        self.quorum.forget(name)
        row = self._roster.add(name)
        self.detections.start(row, first.rate, is_relayed)
        self.timelines[row] = self._timeline(name, first)
        self.quorum.size = max(self.quorum.size, row + 1)
        self.quality.clear(row)
        self.hops.expect_another()
        self.health.add_channel(row)
        self._steps.append(Joined(row, name, first.start_ns // self._tick_ns, rate=first.rate))
        for spare in filter(self._is_local, self._roster.spares_beside(name)):
            log.info("%r is no longer a channel, now that %r is", self._roster.names[spare], name)
            self._steps.append(self.retire(spare))
        return row

    def _retire_silent(self, rows: Integers) -> None:
        for row in rows.tolist():
            log.info("retiring %r, which has long been silent", self._roster.names[row])
            self._steps.append(self.retire(row))

    def _release(self, row: int, chunks: list[Chunk]) -> None:
        for chunk in chunks:
            duration_ns = chunk.end_ns - chunk.start_ns
            if self.hops.ends_before(row, duration_ns):
                self._end_hop()
            elif row in self._round:
                self._end_round()
            if chunk.seam:
                self._cross(row, chunk)
            if self.detections.others and not self._suits_batch(row):
                self._detect()
            self._gather(row, chunk.start_ns, chunk.end_ns, chunk.samples.tobytes())
            self.hops.add(row, duration_ns)

    def _gather(self, row: int, start_ns: int, end_ns: int, run: bytes) -> None:
        self._round.add(row)
        self._samples += run
        self._entries += _ENTRY.pack(row, self._packet_number, start_ns, end_ns, len(run) // 8)

    def _cross(self, row: int, chunk: Chunk) -> None:
        # What the channel showed before the break is judged before it leaves the window.
        skipped_ns = chunk.start_ns - int(self.heads_ns[row])
        far = chunk.seam is not Seam.GAP or skipped_ns > self.timing.stride
        self._detect()
        if far and row in self.hops.delivered_ns:
            self._end_hop()
        if chunk.seam is Seam.NEW_RATE:
            self.detections.start(row, chunk.rate, not self._is_local(row))
        else:
            self.detections.of(row).gap(row)
        self.quorum.linked[row] &= self.quorum.is_near(chunk.end_ns)
        tick, linked = chunk.start_ns // self._tick_ns, bool(self.quorum.linked[row])
        self._steps.append(Broke(row, tick, chunk.seam, linked))

    def _gather_all(
        self, rows: Integers, starts_ns: Integers, ends_ns: Integers, counts: Integers, runs: bytes
    ) -> None:
        self._round.update(rows.tolist())
        self._samples += runs
        numbers = np.full(len(rows), self._packet_number)
        self._entries += np.column_stack([rows, numbers, starts_ns, ends_ns, counts]).tobytes()

    def _detect(self) -> None:
        if not self._entries:
            self.detections.drain()
            return
        entries, samples = np.frombuffer(self._entries, np.int64), np.frombuffer(self._samples)
        self._entries, self._samples = bytearray(), bytearray()
        rows, packet_of, starts_ns, heads_ns, lengths = entries.reshape(-1, 5).T.copy()
        bounds = np.zeros(len(rows) + 1, np.int64)
        np.add.accumulate(lengths, out=bounds[1:])
        self.heads_ns[rows] = heads_ns
        self._tally.counts["samples"] += len(samples)
        batch, first = Batch(rows, starts_ns, bounds, samples), rows.item(0)
        self._steps += self.detections.of(first).process(batch, packet_of.tolist(), heads_ns)
        if self._is_local(first):
            self.quality.add(rows.tolist(), lengths.tolist(), samples)

    def _end_round(self) -> None:
        self._detect()
        self._round.clear()
        self._steps.append(RoundEnded())

    def _end_hop(self) -> None:
        self._detect()
        self._round.clear()
        missing, culprit = self.quality.measure()
        if missing:
            self._tally.note("non_finite", self._roster.names[culprit], missing)
        delivered, quorum = self.hops.delivered_ns, self.quorum
        if not delivered:
            return
        listed, timelines = sorted(delivered), self.timelines
        rows = np.fromiter(listed, np.int64, count := len(listed))
        lengths_ns = np.fromiter(map(delivered.__getitem__, listed), np.int64, count)
        rates = np.fromiter([timelines[row].rate for row in listed], float, count)
        delivery = Delivery(rows, self.heads_ns[rows], lengths_ns, self.bursts_ns[rows], rates)
        time_ns = quorum.hop(delivery)
        self.hops.begin(quorum.punctual or quorum.voters)
        self._tally.counts["hops"] += 1
        signs = self.detections.signs(rows, self.quality.state.take(rows))
        health = self.health.review(delivery, signs, self.heads_ns)
        linked = quorum.linked[: quorum.size].copy()
        self._steps += self.detections.swung(rows)
        self._steps.append(Hop(rows, time_ns, quorum.step_ns, quorum.pace_ns, linked, health))
        if self.health.has_faults:
            silent = self.health.silent()
            self._retire_silent(silent[quorum.idle_for(self._retire_ns)[silent]])

    def _take_steps(self) -> list[Step]:
        steps, self._steps = self._steps, []
        return steps

    def _is_local(self, row: int) -> bool:
        return not self.detections.is_relayed(row)

    def _suits_batch(self, row: int) -> bool:
        of = self.detections.of
        return not self._entries or of(row) is of(_ENTRY.unpack_from(self._entries)[0])

    def _timeline(self, name: str, first: Chunk) -> Timeline:
        return Timeline(name, first, self.timing, self.quorum, self._tally)
