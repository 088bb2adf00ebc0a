"""The channels that send samples: packets in, steps out.

Chunks of different channels go to a detector in one batch, for speed. A batch holds a channel at
most once, and ends before anything that other channels could notice. So the steps say the same
things in the same order however the packets were handed in, only in larger or smaller blocks.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_stream.detectors.base import Detector
from netcp_stream.detectors.batch import Batch, Integers
from netcp_stream.engine.detection import Detection
from netcp_stream.engine.health import Health, Signs
from netcp_stream.engine.hops import HopCounter
from netcp_stream.engine.pieces import pieces, refusal
from netcp_stream.engine.quality import Quality
from netcp_stream.engine.quorum import Delivery, Quorum
from netcp_stream.engine.roster import Roster
from netcp_stream.engine.settings import EngineSettings, Timing
from netcp_stream.engine.steps import Broke, Hop, Joined, Left, RoundEnded, Step
from netcp_stream.engine.tally import Tally
from netcp_stream.engine.timeline import Chunk, Seam, Timeline
from netcp_stream.packet import NS_PER_SECOND, Packet
from netcp_stream.presets import Preset
from netcp_stream.presets.choice import suits
from netcp_stream.snapshots import Kept, Part

log = logging.getLogger("netcp_stream.engine")

# A row, a packet's number, a chunk's start and end, and its samples as the bytes of float64.
_Entry = tuple[int, int, int, int, bytes]
_FLOAT = np.dtype(np.float64)


class SampleFeed(Part):
    timelines: Kept[dict[int, Timeline]]  # by row
    quality: Kept[Quality]
    main: Kept[Detection]  # by the preset's detector
    second: Kept[Detection | None]  # of the channels that it does not suit
    _for_second: Kept[set[int]]  # their rows
    hops: Kept[HopCounter]
    heads_ns: Kept[Integers]  # by row, as far as the detector has got
    _bursts_ns: Kept[Integers]
    _round: Kept[set[int]]
    _expired_at: Kept[int]  # the pace at which holes were last looked at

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
        shared, second = (settings, roster, tally, self._timeline), settings.second(preset)
        self.main, self._for_second = Detection(preset, *shared), set()
        self.second = Detection(second, *shared) if second else None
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
        if self._for_second and not self._suits_batch(row):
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
        if reason := refusal(packet, self.timing, self._longest_period_ns(packet)):
            self._tally.note(reason, packet.channels[0], len(packet.channels))
            return
        burst_ns = packet.end_ns - packet.start_ns
        for piece in pieces(packet, burst_ns, self.timing.stride):
            self._accept(packet.channels, piece, burst_ns)
            if self._steps:
                yield from self._take_steps()

    def drain(self) -> list[Step]:
        self._detect()
        for each in self._detections:
            if each.components:
                each.components.drain()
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
        self._detection(row).forget(row)
        self._for_second.discard(row)
        return Left(row, health)

    def new_part(self) -> Timeline:
        return self._timeline("", Chunk.empty())

    def restored(self) -> None:
        self._waiting = {row for row, timeline in self.timelines.items() if timeline.ahead}
        for row, timeline in self.timelines.items():
            if self._needs_second(timeline.name, timeline.rate) == (row in self._for_second):
                self._detection(row).resume(row, timeline.rate)
            else:
                self.start(row, timeline.rate)
        for each in self._detections:
            each.resume_horizontals()

    def start(self, row: int, rate: float) -> None:
        """Begin to watch a row afresh, with the detector that suits it."""
        if self._needs_second(self._roster.names[row], rate):
            self._for_second.add(row)
        else:
            self._for_second.discard(row)
        self._detection(row).start(row, rate)

    def ready(self, rows: Integers) -> NDArray[np.bool_]:
        """Which could raise a change now."""
        return self._ask(rows, lambda detector, own: detector.ready(own))

    @property
    def _detections(self) -> list[Detection]:
        return [self.main, self.second] if self.second else [self.main]

    def _detection(self, row: int) -> Detection:
        return self.second if self.second and row in self._for_second else self.main

    def _needs_second(self, name: str, rate: float) -> bool:
        return bool(self.second) and not suits(self._preset, name, rate)

    def _suits_batch(self, row: int) -> bool:
        return not self._batch or self._detection(row) is self._detection(self._batch[0][0])

    def _shares(self, rows: Integers) -> list[tuple[Detection, Any]]:
        """Each detection that has some of these rows, and an index of those."""
        if not (self.second and self._for_second):
            return [(self.main, slice(None))]
        others = np.isin(rows, list(self._for_second))
        return [pair for pair in ((self.main, ~others), (self.second, others)) if pair[1].any()]

    def _ask(self, rows: Integers, question: Callable[[Detector, Integers], Any]) -> Any:
        answers = np.empty(len(rows), bool)
        for detection, own in self._shares(rows):
            answers[own] = question(detection.detector, rows[own])
        return answers

    def _longest_period_ns(self, packet: Packet) -> int:
        """A plant has hourly tags beside fast ones. A seismometer's slow channels are upkeep."""
        timing, rate = self.timing, packet.rate
        is_rare = rate * timing.patience < NS_PER_SECOND and self._preset.tick < 1
        is_refused = is_rare and not all(self._needs_second(it, rate) for it in packet.channels)
        return timing.patience if is_refused else timing.latest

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
        self.start(row, first.rate)
        self.timelines[row] = self._timeline(name, first)
        self.quorum.size = max(self.quorum.size, row + 1)
        self.quality.clear(row)
        self.hops.expect_another()
        self.health.add_channel(row)
        self._steps.append(Joined(row, name, first.start_ns // self._tick_ns, rate=first.rate))
        for spare in self._roster.spares_beside(name):
            log.info("%r is no longer a channel, now that %r is", self._roster.names[spare], name)
            self._steps.append(self.retire(spare))
        return row

    def _joins(self, name: str, chunk: Chunk) -> bool:
        """Whether these samples have been taken as a component of their station's vertical."""
        if (row := self._roster.vertical_of(name)) is None:
            return False
        if not (detection := self._detection(row)).components:
            return False
        if detection.meter and detection.meter.is_crowded:
            self._detect()
        return detection.components.take(row, name, chunk, self._packet_number)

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
            if self._for_second and not self._suits_batch(row):
                self._detect()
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
            self.start(row, chunk.rate)
        else:
            self._detection(row).detector.gap(row)
        self.quorum.linked[row] &= self.quorum.is_near(chunk.end_ns)
        tick, linked = chunk.start_ns // self._tick_ns, bool(self.quorum.linked[row])
        self._steps.append(Broke(row, tick, chunk.seam, linked))

    def _detect(self) -> None:
        if not self._batch:
            for each in self._detections:
                if each.meter:
                    each.meter.drain()
            return
        rows, packet_of, starts_ns, ends_ns, runs = zip(*self._batch, strict=True)
        self._batch = []
        lengths = [len(run) // 8 for run in runs]
        count, samples = len(rows), np.frombuffer(bytearray().join(runs))
        numbers = np.array((*rows, *starts_ns, *ends_ns, 0, *accumulate(lengths)), np.int64)
        batch = Batch(numbers[:count], numbers[count : 2 * count], numbers[3 * count :], samples)
        self.heads_ns[batch.rows] = heads_ns = numbers[2 * count : 3 * count]
        self._tally.counts["samples"] += len(samples)
        self._steps += self._detection(rows[0]).process(batch, packet_of, heads_ns)
        self.quality.add(rows, lengths, samples)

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
        for detection, own in self._shares(rows):
            self._steps += detection.meter.swung(rows[own]) if detection.meter else ()
        self._steps.append(Hop(rows, time_ns, quorum.step_ns, quorum.pace_ns, linked, health))
        if self.health.has_faults:
            silent = self.health.silent()
            self._retire_silent(silent[quorum.idle_for(self._retire_ns)[silent]])

    def _signs(self, rows: Integers) -> Signs:
        is_steady = self._ask(rows, lambda detector, own: detector.may_stand_still(own))
        warm_up = max(each.detector.warm_up for each in self._detections)
        return Signs(self.quality.state[rows], self.ready(rows), is_steady, warm_up)
