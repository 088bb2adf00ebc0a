"""The channels that send samples: packets in, steps out.

Chunks of different channels go to the detector in one batch, for speed. A batch holds a channel at
most once, and ends before anything that other channels could notice. So the steps say the same
things in the same order however the packets were handed in, only in larger or smaller blocks.
"""

import logging
from collections.abc import Iterator, Sequence
from itertools import accumulate

import numpy as np

from netcp_stream.channels.gains import Gains
from netcp_stream.detectors.base import Detector
from netcp_stream.detectors.batch import Batch, Integers
from netcp_stream.detectors.onset_detector import OnsetDetector
from netcp_stream.engine.codes import CodeScreen
from netcp_stream.engine.components import Components, place_of
from netcp_stream.engine.health import Health, Signs
from netcp_stream.engine.hops import HopCounter
from netcp_stream.engine.meter import Meter
from netcp_stream.engine.pieces import pieces, refusal
from netcp_stream.engine.quality import Quality
from netcp_stream.engine.quorum import Delivery, Quorum
from netcp_stream.engine.roster import Roster
from netcp_stream.engine.settings import EngineSettings, Timing
from netcp_stream.engine.steps import Advanced, Broke, Hop, Joined, Left, Read, RoundEnded, Step
from netcp_stream.engine.tally import Tally
from netcp_stream.engine.timeline import Chunk, Seam, Timeline
from netcp_stream.packet import NS_PER_SECOND, Packet
from netcp_stream.snapshots import Kept, Part

log = logging.getLogger("netcp_stream.engine")

# A row, a packet's number, a chunk's start and end, and its samples as the bytes of float64.
_Entry = tuple[int, int, int, int, bytes]
_FLOAT = np.dtype(np.float64)


class SampleFeed(Part):
    timelines: Kept[dict[int, Timeline]]  # by row
    codes: Kept[CodeScreen]
    quality: Kept[Quality]
    detector: Kept[Detector]
    meter: Kept[Meter | None]
    components: Kept[Components | None]
    hops: Kept[HopCounter]
    heads_ns: Kept[Integers]  # by row, as far as the detector has got
    _bursts_ns: Kept[Integers]
    _round: Kept[set[int]]
    _expired_at: Kept[int]  # the pace at which holes were last looked at

    def __init__(
        self,
        detector: Detector,
        settings: EngineSettings,
        roster: Roster,
        quorum: Quorum,
        health: Health,
        tally: Tally,
    ) -> None:
        capacity = settings.max_channels
        self.detector, self._roster, self._tally = detector, roster, tally
        self._tick_ns = detector.preset.tick_ns
        self.timing = timing = Timing.of(detector.preset)
        self._retire_ns = settings.retire_ns(timing)
        self.timelines, self.quorum, self.health = {}, quorum, health
        self.codes, self.quality = CodeScreen(capacity), Quality(capacity)
        self.meter, self.components = None, None
        if not detector.reads_levels:
            self.meter = Meter(timing, Gains(settings.positions), bool(settings.thresholds))
        if isinstance(detector, OnsetDetector):
            detector.evidence.sensitivities = roster.sensitivities
        if self.meter and isinstance(detector, OnsetDetector) and detector.hears_horizontals:
            self.components = Components(detector, self.meter, self._timeline)
        self.hops = HopCounter(timing)
        self.heads_ns, self._bursts_ns = np.zeros((2, capacity), np.int64)
        self._round, self._expired_at = set(), 0
        self._waiting: set[int] = set()  # rows that hold packets back
        self._batch: list[_Entry] = []
        self._packet_number = 0
        self._steps: list[Step] = []

    def take_usual(self, packet: Packet) -> bool:
        """What `feed` does, at a fraction of the cost, for a packet that gives rise to no step.

        That is one channel's next samples, in the middle of a round and of a hop. Any other packet
        is left untouched, and False is returned.
        """
        names, start_ns, rate = packet.channels, packet.start_ns, packet.rate
        row = self._roster.rows.get(names[0], -1)
        timeline = self.timelines.get(row)
        if timeline is None or len(names) > 1 or row in self._round:
            return False
        if self._waiting and self._expired_at != self.quorum.pace_ns:
            return False
        samples = packet.samples
        duration_ns = round(samples.size * NS_PER_SECOND / rate)
        is_next = duration_ns <= self.timing.stride and timeline.awaits(start_ns, rate)
        if not (is_next and self.hops.add_within(row, duration_ns)):
            return False
        run = (samples if samples.dtype is _FLOAT else samples.astype(_FLOAT)).tobytes()
        timeline.extend(duration_ns, end_ns := start_ns + duration_ns, run)
        self._packet_number += 1
        self._bursts_ns[row] = duration_ns
        self._round.add(row)
        self._batch.append((row, self._packet_number, start_ns, end_ns, run))
        return True

    def feed(self, packet: Packet) -> Iterator[Step]:
        """The last of its samples may wait in the batch, until more come or `drain` is called."""
        if reason := refusal(packet, self.timing):
            self._tally.note(reason, packet.channels[0], len(packet.channels))
            return
        burst_ns = packet.end_ns - packet.start_ns
        for piece in pieces(packet, burst_ns, self.timing.stride):
            self._accept(packet.channels, piece, burst_ns)
            if self._steps:
                yield from self._take_steps()

    def drain(self) -> list[Step]:
        self._detect()
        if self.components:
            self.components.drain()
        return self._take_steps()

    def flush(self) -> list[Step]:
        """Wait no longer for anything."""
        for row in sorted(self._waiting):
            self._release(row, self.timelines[row].flush())
        self._waiting.clear()
        self._end_hop()
        return self._take_steps()

    def retire(self, row: int) -> Left:
        health = self.health.retire(row)
        self._roster.retire(row)
        self.quorum.retire(row)
        self.hops.delivered_ns.pop(row, None)
        self._waiting.discard(row)
        del self.timelines[row]
        if self.components:
            self.components.forget(row)
        return Left(row, health)

    def new_part(self) -> Timeline:
        return self._timeline("", Chunk.empty())

    def restored(self) -> None:
        self._waiting = {row for row, timeline in self.timelines.items() if timeline.ahead}
        if self.meter:
            for row, timeline in self.timelines.items():
                self.meter.resume(row, 0, timeline.name, timeline.rate)
            for own, timeline in self.components.timelines.items() if self.components else ():
                self.meter.resume(*place_of(own), timeline.name, timeline.rate)

    def _timeline(self, name: str, first: Chunk) -> Timeline:
        return Timeline(name, first, self.timing, self.quorum, self._tally)

    def _take_steps(self) -> list[Step]:
        steps, self._steps = self._steps, []
        return steps

    def _accept(self, names: Sequence[str], piece: Chunk, burst_ns: int) -> None:
        self._packet_number += 1
        start_ns, end_ns, rate = piece[:3]
        for k, name in enumerate(names):
            chunk = Chunk(start_ns, end_ns, rate, piece.samples[k])
            row = self._roster.rows.get(name, -1)
            if row not in self.timelines:
                if row < 0 and (self._joins(name, chunk) or not self._admits(name, names)):
                    continue
                row = self._add_channel(name, chunk)
            timeline = self.timelines[row]
            self._bursts_ns[row] = burst_ns
            self._release(row, timeline.accept(chunk))
            if timeline.ahead:
                self._waiting.add(row)
        if self.hops.complete:
            self._end_hop()
        if self._waiting:
            self._expire_holes()

    def _expire_holes(self) -> None:
        if self._expired_at != self.quorum.pace_ns:
            self._expired_at = self.quorum.pace_ns
            for row in sorted(self._waiting):
                self._release(row, self.timelines[row].expire())
            self._waiting = {row for row in self._waiting if self.timelines[row].ahead}

    def _add_channel(self, name: str, first: Chunk) -> int:
        self._detect()
        self.quorum.forget(name)
        row = self._roster.add(name)
        self._start(row, first.rate)
        self.timelines[row] = self._timeline(name, first)
        self.quorum.size = max(self.quorum.size, row + 1)
        self.codes.clear(row)
        self.quality.clear(row)
        self.hops.expect_another()
        self.health.add_channel(row)
        self._steps.append(Joined(row, name, first.start_ns // self._tick_ns, rate=first.rate))
        for spare in self._roster.spares_beside(name):
            log.info("%r is no longer a channel, now that %r is", self._roster.names[spare], name)
            self._steps.append(self.retire(spare))
        return row

    def _start(self, row: int, rate: float) -> None:
        self.detector.start(row, name := self._roster.names[row], rate)
        if self.meter:
            self.meter.start(row, 0, name, rate)

    def _joins(self, name: str, chunk: Chunk) -> bool:
        """Whether these samples have been taken as a component of their station's vertical."""
        if not self.components or (row := self._roster.vertical_of(name)) is None:
            return False
        if self.meter and self.meter.is_crowded:
            self._detect()
        return self.components.take(row, name, chunk, self._packet_number)

    def _admits(self, name: str, arriving: Sequence[str]) -> bool:
        """A full roster makes room by giving up the channel that has been silent longest."""
        if self._roster.is_full and self._roster.chooses(name, arriving):
            self._retire_silent(self.health.silent()[:1])
        return self._roster.admits(name, arriving)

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
            self._round.add(row)
            self._batch.append((row, self._packet_number, *chunk[:2], chunk.samples.tobytes()))
            self.hops.add(row, duration_ns)

    def _cross(self, row: int, chunk: Chunk) -> None:
        # What the channel showed before the break is judged before it leaves the window.
        skipped_ns = chunk.start_ns - int(self.heads_ns[row])
        far = chunk.seam is not Seam.GAP or skipped_ns > self.timing.stride
        self._detect()
        if far and row in self.hops.delivered_ns:
            self._end_hop()
        if chunk.seam is Seam.NEW_RATE:
            self._start(row, chunk.rate)
        else:
            self.detector.gap(row)
        self.quorum.linked[row] &= self.quorum.is_near(chunk.end_ns)
        tick, linked = chunk.start_ns // self._tick_ns, bool(self.quorum.linked[row])
        self._steps.append(Broke(row, tick, chunk.seam, linked))

    def _detect(self) -> None:
        if not self._batch:
            if self.meter:
                self.meter.drain()
            return
        rows, packet_of, starts_ns, ends_ns, runs = zip(*self._batch, strict=True)
        self._batch = []
        lengths = [len(run) // 8 for run in runs]
        count, samples = len(rows), np.frombuffer(bytearray().join(runs))
        numbers = np.array((*rows, *starts_ns, *ends_ns, 0, *accumulate(lengths)), np.int64)
        batch = Batch(numbers[:count], numbers[count : 2 * count], numbers[3 * count :], samples)
        self.heads_ns[batch.rows] = heads_ns = numbers[2 * count : 3 * count]
        self._tally.counts["samples"] += len(samples)
        if self.detector.screens_codes:
            self._screen(batch)
        unaltered = samples.copy()  # A detector may write to its batch.
        self.quality.add(rows, lengths, unaltered)
        if self.components and self.components.timelines:
            block = self.components.process(batch, packet_of, ends_ns)
        else:
            block = self.detector.process(batch)
        if self.meter:
            block = self.meter.measure(Batch(*batch[:3], unaltered), packet_of, ends_ns, block)
        for row, reason in block.faults:
            self._tally.note(reason, self._roster.names[row])
        self._steps.append(Advanced(block, heads_ns, packet_of))
        if self.detector.reads_levels:
            self._steps.append(Read(Batch(*batch[:3], unaltered), heads_ns))

    def _screen(self, batch: Batch) -> None:
        for row, count in self.codes.screen(batch):
            state, name = self.codes.state[row], self._roster.names[row]
            if state["dropped"] == count:
                log.warning("%r: took %.10g for a code that means no value", name, state["code"])
            self._tally.counts["no_value_code"] += count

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
        listed = sorted(delivered)
        rows = np.array(listed, np.int64)
        lengths_ns = np.array([delivered[row] for row in listed], np.int64)
        rates = np.array([self.timelines[row].rate for row in listed])
        delivery = Delivery(rows, self.heads_ns[rows], lengths_ns, self._bursts_ns[rows], rates)
        time_ns = quorum.hop(delivery)
        self.hops.begin(quorum.punctual or quorum.voters)
        self._tally.counts["hops"] += 1
        health = self.health.review(delivery, self._signs(rows), self.heads_ns)
        linked = quorum.linked[: quorum.size].copy()
        self._steps += self.meter.swung(rows) if self.meter else ()
        self._steps.append(Hop(rows, time_ns, quorum.step_ns, quorum.pace_ns, linked, health))
        if self.health.has_faults:
            silent = self.health.silent()
            self._retire_silent(silent[quorum.idle_for(self._retire_ns)[silent]])

    def _signs(self, rows: Integers) -> Signs:
        detector, quality = self.detector, self.quality.state[rows]
        return Signs(
            quality, detector.ready(rows), detector.may_stand_still(rows), detector.warm_up
        )
