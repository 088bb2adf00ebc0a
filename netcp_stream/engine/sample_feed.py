"""The channels that send samples: packets and forwarders' spans in, steps out.

This decides which row takes each, and puts them in order. `stepper` does the rest.
"""

from collections.abc import Iterator, Sequence
from itertools import repeat

import numpy as np

from netcp_stream.detectors.batch import Integers
from netcp_stream.digest import Digest
from netcp_stream.engine.detection import RELAYED, Detection
from netcp_stream.engine.health import Health
from netcp_stream.engine.pieces import pieces, refusal
from netcp_stream.engine.quorum import Quorum
from netcp_stream.engine.relayed import picks_by_place, swung
from netcp_stream.engine.roster import Roster
from netcp_stream.engine.settings import EngineSettings
from netcp_stream.engine.stepper import Stepper
from netcp_stream.engine.steps import Left, Step
from netcp_stream.engine.tally import Tally
from netcp_stream.engine.timeline import Chunk, Seam
from netcp_stream.packet import NS_PER_SECOND, Packet
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept

_FLOAT = np.dtype(np.float64)


class SampleFeed(Stepper):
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
        super().__init__(preset, settings, roster, quorum, health, tally)
        self._expired_at = 0
        self._waiting: set[int] = set()  # rows that hold packets back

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
        if self.detections.others and not (self._is_local(row) and self._suits_batch(row)):
            return False
        samples = packet.samples
        duration_ns = round(samples.size * NS_PER_SECOND / rate)
        is_next = duration_ns <= self.timing.stride and timeline.awaits(start_ns, rate)
        if not (is_next and self.hops.add_within(row, duration_ns)):
            return False
        run = (samples if samples.dtype is _FLOAT else samples.astype(_FLOAT)).tobytes()
        timeline.extend(duration_ns, end_ns := start_ns + duration_ns, run)
        self._packet_number += 1
        self.bursts_ns[row] = duration_ns
        self._gather(row, start_ns, end_ns, run)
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

    def relay(self, digest: Digest) -> Iterator[Step]:
        """A forwarder's spans go the way of chunks that are in order, and bring their picks."""
        self._packet_number += 1
        rows = self._relayed_rows(digest.channels)
        if not self._relay_usual(digest, rows[digest.spans["row"]]):
            self._relay_each(digest)
            rows = self._relayed_rows(digest.channels)
        self._detect()
        if digest.left:
            self._steps += map(self.retire, rows[rows >= 0].tolist())
        else:
            self._steps += swung(digest, rows)
        if self.hops.complete:
            self._end_hop()
        yield from self._take_steps()

    def flush(self) -> list[Step]:
        """Wait no longer for anything."""
        for row in sorted(self._waiting):
            self._release(row, self.timelines[row].flush())
        self._waiting.clear()
        self._end_hop()
        return self._take_steps()

    def retire(self, row: int) -> Left:
        self._waiting.discard(row)
        return super().retire(row)

    def restored(self) -> None:
        self._waiting = {row for row, timeline in self.timelines.items() if timeline.ahead}
        super().restored()

    def detect_here(self, name: str, next_ns: int, rate: float) -> int:
        """The row of a channel that has been detected elsewhere up to `next_ns`."""
        if (row := self._roster.rows.get(name)) is None:
            row = self._add_channel(name, Chunk(next_ns, next_ns, rate, np.empty(0)))
            self.heads_ns[row] = next_ns
        else:
            self.detections.start(row, rate, is_relayed=False)
        return row

    def relay_all(self) -> None:
        """Every channel is detected elsewhere from now on."""
        for row in filter(self._is_local, self.timelines):
            self.detections.start(row, self.timelines[row].rate, is_relayed=True)
            self.timelines[row].forget_samples()
        self._waiting.clear()
        self.detections.renew()
        self.detector = self.detections.main.detector

    def _longest_period_ns(self, packet: Packet) -> int:
        """A plant has hourly tags beside fast ones. A seismometer's slow channels are upkeep."""
        timing, rate = self.timing, packet.rate
        is_rare = rate * timing.patience < NS_PER_SECOND and self._preset.tick < 1
        are_tags = (self.detections.needs_second(name, rate) for name in packet.channels)
        return timing.patience if is_rare and not all(are_tags) else timing.latest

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
            elif not self._is_local(row):
                if row not in self.health.silent():
                    self._tally.note("forwarded", name)
                    continue
                self._detect()
                self._steps.append(self.retire(row))
                row = self._add_channel(name, chunk)
            timeline = self.timelines[row]
            self.bursts_ns[row] = burst_ns
            self._release(row, timeline.accept(chunk))
            if timeline.ahead:
                self._waiting.add(row)
        if self.hops.complete:
            self._end_hop()
        if self._waiting:
            self._expire_holes()

    def _relayed_rows(self, names: Sequence[str]) -> Integers:
        """-1 for those that are not relayed."""
        rows = np.fromiter(map(self._roster.rows.get, names, repeat(-1)), np.int64, len(names))
        return np.where(self.detections.kinds(rows) == RELAYED, rows, -1)

    def _relay_usual(self, digest: Digest, rows: Integers) -> bool:
        """`_relay_each` all at once, if each span simply comes next in the middle of a round.

        `rows` is by span. Otherwise nothing is touched, and False is returned.
        """
        spans, listed = digest.spans, rows.tolist()
        if (rows < 0).any() or spans["seam"].any() or not self._round.isdisjoint(listed):
            return False
        timelines = [self.timelines[row] for row in listed]
        starts_ns, ends_ns, rates = spans["start_ns"], spans["end_ns"], spans["rate"]
        lengths_ns, offsets_ns = ends_ns - starts_ns, starts_ns - [it.next_ns for it in timelines]
        is_next = (abs(offsets_ns) * rates <= NS_PER_SECOND) & (lengths_ns > abs(offsets_ns))
        is_next &= (rates == [it.rate for it in timelines]) & (lengths_ns <= self.timing.window)
        if not (is_next.all() and self.hops.add_all(listed, lengths_ns)):
            return False
        self._detect()
        for timeline, end_ns in zip(timelines, ends_ns.tolist(), strict=True):
            timeline.next_ns = end_ns
        self.bursts_ns[rows] = spans["burst_ns"]
        self._gather_all(rows, starts_ns, ends_ns, spans["readings"], digest.readings.tobytes())
        self.detections.relayed.expect_all(rows, digest)
        return True

    def _relay_each(self, digest: Digest) -> None:
        """New channels all join first, or each would end a batch."""
        told, taken, first = picks_by_place(digest), [], 0
        for span in digest.spans.tolist():
            start_ns, end_ns, _, rate, place, count, seam, *_ = span
            readings, first = digest.readings[first : first + count], first + count
            chunk = Chunk(start_ns, end_ns, rate, readings, Seam(min(seam, Seam.NEW_RATE)))
            name, period_ns = digest.channels[place], NS_PER_SECOND / rate
            if period_ns > self.timing.latest:
                self._tally.note("rate_too_low", name)
            elif chunk.duration_ns > self.timing.window + period_ns:
                self._tally.note("too_long", name)
            elif self._relayed_row(name, chunk) >= 0:
                taken.append((name, chunk, span))
        for name, chunk, (_, _, burst_ns, _, place, _, _, state, is_ready) in taken:
            row = self._relayed_row(name, chunk)  # A hop that has ended since may have retired it.
            if row >= 0 and (ready := self.timelines[row].follow(chunk)):
                self.bursts_ns[row] = burst_ns
                self._release(row, ready)
                self.detections.relayed.expect(row, state, is_ready, told.get(place))

    def _relayed_row(self, name: str, first: Chunk) -> int:
        """-1 if it is not taken. A forwarder takes over a channel whose samples come here too."""
        row = self._roster.rows.get(name, -1)
        if self.detections.is_relayed(row):
            return row
        if row in self.timelines:
            self._detect()
            self._steps.append(self.retire(row))
        elif row < 0 and not self._admits(name, None):
            return -1
        return self._add_channel(name, first, is_relayed=True)

    def _expire_holes(self) -> None:
        if self._expired_at != self.quorum.pace_ns:
            self._expired_at = self.quorum.pace_ns
            for row in sorted(self._waiting):
                self._release(row, self.timelines[row].expire())
            self._waiting = {row for row in self._waiting if self.timelines[row].ahead}

    def _joins(self, name: str, chunk: Chunk) -> bool:
        """Whether these samples have been taken as a component of their station's vertical."""
        if (row := self._roster.vertical_of(name)) is None:
            return False
        if not (
            isinstance(detection := self.detections.of(row), Detection) and detection.components
        ):
            return False
        if detection.meter and detection.meter.is_crowded:
            self._detect()
        return detection.components.take(row, name, chunk, self._packet_number)

    def _admits(self, name: str, arriving: Sequence[str] | None) -> bool:
        """A full roster makes room by giving up the channel that has been silent longest."""
        if self._roster.is_full and self._roster.chooses(name, arriving):
            self._retire_silent(self.health.silent()[:1])
        return self._roster.admits(name, arriving)
