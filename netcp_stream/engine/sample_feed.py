"""The channels that send samples: packets and forwarders' spans in, steps out.

This decides which row takes each, and puts them in order. `stepper` does the rest.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from netcp_stream.digest import Digest
from netcp_stream.engine.detection import Detection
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
        told, timing, first = picks_by_place(digest), self.timing, 0
        self._packet_number += 1
        for span in digest.spans.tolist():
            start_ns, end_ns, burst_ns, rate, place, count, seam, state, is_ready = span
            name, readings = digest.channels[place], digest.readings[first : first + count]
            first += count
            period_ns = NS_PER_SECOND / rate
            if period_ns > timing.latest or end_ns - start_ns > timing.window + period_ns:
                self._tally.note("rate_too_low" if period_ns > timing.latest else "too_long", name)
                continue
            chunk = Chunk(start_ns, end_ns, rate, readings, Seam(min(seam, Seam.NEW_RATE)))
            if (row := self._relayed_row(name, chunk)) < 0:
                continue
            if ready := self.timelines[row].follow(chunk):
                self.bursts_ns[row] = burst_ns
                self._release(row, ready)
                self.detections.relayed.expect(row, state, is_ready, told.get(place))
        self._detect()
        rows = [self._roster.rows.get(name, -1) for name in digest.channels]
        if digest.left:
            self._steps += [self.retire(row) for row in rows if not self._is_local(row)]
        self._steps += swung(
            digest, np.array([-1 if self._is_local(it) else it for it in rows], int)
        )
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
