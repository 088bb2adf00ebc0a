"""Packets in, tick statistics out: the part of the engine that `netcp fit` shares.

Runs of different channels are conditioned in one batch, for speed. A batch holds a channel at most
once, and ends before anything that other channels could notice. So a listener is told the same
things in the same order however the packets were handed in, only in larger or smaller blocks.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from netcp_stream.channels.names import station_of
from netcp_stream.detectors import Conditioner, TickBlock
from netcp_stream.engine.hops import HopCounter
from netcp_stream.engine.pieces import pieces, refusal
from netcp_stream.engine.quality import Quality
from netcp_stream.engine.quorum import Quorum, Rows
from netcp_stream.engine.roster import Roster
from netcp_stream.engine.settings import EngineSettings, Timing
from netcp_stream.engine.snapshots import Arrays, SampleStore, part, under
from netcp_stream.engine.tally import Tally
from netcp_stream.engine.timeline import Run, Seam, Timeline
from netcp_stream.packet import Packet
from netcp_stream.presets import Preset

log = logging.getLogger("netcp_stream.engine")


class Listener:
    """What a `Frontend` tells. Each method may be left as it is."""

    def on_channel(self, row: int, tick: int) -> None:
        """A new channel has the next row, and begins at `tick`."""

    def on_break(self, row: int, tick: int, seam: Seam) -> None:
        """A channel's next ticks, from `tick`, do not continue its last."""

    def on_ticks(self, block: TickBlock, packet_of: Sequence[int]) -> None:
        """Rows of the block that came in one packet have the same number in `packet_of`."""

    def on_round(self) -> None:
        """A channel is about to be conditioned for a second time since the last round or hop."""

    def on_hop(self, rows: Rows) -> None:
        """These channels have advanced since the last hop, and the quorum is up to date."""


class Frontend:
    def __init__(
        self,
        preset: Preset,
        settings: EngineSettings | None = None,
        listener: Listener | None = None,
        tally: Tally | None = None,
    ) -> None:
        settings = settings or EngineSettings()
        self.preset = preset
        self.listener = listener or Listener()
        self.tally = tally or Tally()
        self.timing = Timing.of(preset)
        self.roster = Roster(preset, settings, self.tally)
        self.timelines: list[Timeline] = []
        self.quorum = Quorum(self.timing, settings.max_channels, self._station_of)
        self.quality = Quality(settings.max_channels)
        self.conditioner = Conditioner(preset)
        self.hops = HopCounter(self.timing)
        self.heads_ns = np.zeros(settings.max_channels, np.int64)  # as far as conditioned
        self._bursts_ns = np.zeros(settings.max_channels, np.int64)
        self._round: set[int] = set()
        self._waiting: set[int] = set()  # rows that hold packets back
        self._batch: list[tuple[int, int, Run]] = []  # row, packet number, run
        self._packet_number = 0
        self._expired_at = 0  # the pace at which holes were last looked at

    @property
    def names(self) -> list[str]:
        """By row. A horizontal whose vertical came later is here, but not in `watched`."""
        return self.roster.names

    @property
    def watched(self) -> dict[str, int]:
        return self.roster.rows

    def blocks(self, packets: Iterable[Packet]) -> Iterator[TickBlock]:
        """All of a recording's ticks. A later block may restate ticks of an earlier one."""
        self.listener = collector = _Collector()
        remaining = iter(packets)
        while some := list(islice(remaining, 256)):
            self.feed(some)
            yield from collector.take()
        self.flush()
        yield from collector.take()

    def feed(self, packets: Iterable[Packet]) -> None:
        for packet in packets:
            if packet.samples.size == 0:
                continue
            if reason := refusal(packet, self.timing):
                self.tally.note(reason, packet.channels[0], len(packet.channels))
                continue
            burst_ns = packet.end_ns - packet.start_ns
            for piece in pieces(packet, burst_ns, self.timing.stride):
                self._accept(packet.channels, piece, burst_ns)
        self._condition()

    def flush(self) -> None:
        """Wait no longer for anything."""
        for row in sorted(self._waiting):
            self._release(row, self.timelines[row].flush())
        self._waiting.clear()
        self._end_hop()

    def _accept(self, names: Sequence[str], piece: Run, burst_ns: int) -> None:
        self._packet_number += 1
        start_ns, end_ns, rate = piece[:3]
        for k, name in enumerate(names):
            run = Run(start_ns, end_ns, rate, piece.samples[k])
            row = self.roster.rows.get(name)
            if row is None:
                if not self.roster.admits(name, names):
                    continue
                row = self._add_channel(name, run)
            timeline = self.timelines[row]
            self._bursts_ns[row] = burst_ns
            self._release(row, timeline.accept(run))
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

    def _add_channel(self, name: str, first: Run) -> int:
        self._condition()
        row = self.roster.add(name)
        self.timelines.append(Timeline(name, first, self.timing, self.quorum, self.tally))
        self.conditioner.add_channel(first.rate)
        self.quorum.size += 1
        self.hops.expect_another()
        self.listener.on_channel(row, first.start_ns // self.preset.tick_ns)
        for spare in self.roster.retire_spares(name):
            log.info("leaving out %r, now that its station has %r", self.names[spare], name)
            self.quorum.retire(spare)
            self.hops.delivered_ns.pop(spare, None)
            self._waiting.discard(spare)
        return row

    def _release(self, row: int, runs: list[Run]) -> None:
        for run in runs:
            duration_ns = run.end_ns - run.start_ns
            if self.hops.ends_before(row, duration_ns):
                self._end_hop()
            elif row in self._round:
                self._end_round()
            if run.seam:
                self._cross(row, run)
            self._round.add(row)
            self._batch.append((row, self._packet_number, run))
            self.hops.add(row, duration_ns)

    def _cross(self, row: int, run: Run) -> None:
        # What the channel showed before the break is judged before it leaves the window.
        far = (
            run.seam is not Seam.GAP or run.start_ns - int(self.heads_ns[row]) > self.timing.stride
        )
        self._condition()
        if far and row in self.hops.delivered_ns:
            self._end_hop()
        if run.seam is Seam.NEW_RATE:
            self.conditioner.reset(row, run.rate)
        else:
            self.conditioner.gap(row)
        self.quorum.linked[row] &= self.quorum.is_near(run.end_ns)
        self.listener.on_break(row, run.start_ns // self.preset.tick_ns, run.seam)

    def _condition(self) -> None:
        if not self._batch:
            return
        row_list, packet_of, runs = zip(*self._batch, strict=True)
        self._batch = []
        starts_ns, ends_ns, _, samples, _ = zip(*runs, strict=True)
        rows = np.array(row_list, np.int64)
        self.heads_ns[rows] = ends_ns
        self.tally.counts["samples"] += sum(map(len, samples))
        self.quality.add(row_list, samples)
        block = self.conditioner.process(rows, np.array(starts_ns, np.int64), list(samples))
        self.listener.on_ticks(block, packet_of)

    def _end_round(self) -> None:
        self._condition()
        self._round.clear()
        self.listener.on_round()

    def _end_hop(self) -> None:
        self._condition()
        self._round.clear()
        self._measure_quality()
        delivered = self.hops.delivered_ns
        if not delivered:
            return
        rows = np.array(sorted(delivered), np.int64)
        delivered_ns = np.array([delivered[row] for row in rows.tolist()], np.int64)
        self.quorum.hop(rows, self.heads_ns[rows], delivered_ns, self._bursts_ns[rows])
        self.hops.begin(self.quorum.voters)
        self.tally.counts["hops"] += 1
        self.listener.on_hop(rows)

    def _measure_quality(self) -> None:
        count, row = self.quality.measure()
        if count:
            self.tally.note("non_finite", self.names[row], count)

    def _station_of(self, row: int) -> str:
        return station_of(self.names[row])

    def snapshot(self) -> tuple[dict[str, Any], Arrays]:
        store, size = SampleStore(), len(self.names)
        numbers, quorum_arrays = self.quorum.snapshot()
        state = {
            "names": list(self.names),
            "retired": [name for name in self.names if name not in self.watched],
            "timelines": [timeline.snapshot(store) for timeline in self.timelines],
            "unmeasured": self.quality.unmeasured(store),
            "quorum": numbers,
            "hops": self.hops.snapshot(),
            "round": sorted(self._round),
            "expired_at": self._expired_at,
        }
        arrays = {
            "samples": store.packed(),
            "heads": self.heads_ns[:size].copy(),
            "bursts": self._bursts_ns[:size].copy(),
            "quality": self.quality.state[:size].copy(),
        }
        conditioner = under("conditioner", self.conditioner.snapshot())
        return state, arrays | under("quorum", quorum_arrays) | conditioner

    def restore(self, state: dict[str, Any], arrays: Arrays) -> None:
        """Take up a snapshot. This frontend must be new."""
        store, size = SampleStore(arrays["samples"]), len(state["names"])
        for name, saved in zip(state["names"], state["timelines"], strict=True):
            self.roster.add(name)
            blank = Run(0, 0, 1.0, np.empty(0))
            self.timelines.append(Timeline(name, blank, self.timing, self.quorum, self.tally))
            self.timelines[-1].restore(saved, store)
        for name in state["retired"]:
            del self.roster.rows[name]
        self.heads_ns[:size], self._bursts_ns[:size] = arrays["heads"], arrays["bursts"]
        self.quality.restore(arrays["quality"], state["unmeasured"], store)
        self.quorum.restore(state["quorum"], part("quorum", arrays))
        self.hops.restore(state["hops"])
        self.conditioner.restore(part("conditioner", arrays))
        self._round, self._expired_at = set(state["round"]), state["expired_at"]
        self._waiting = {row for row in self.watched.values() if self.timelines[row].ahead}


class _Collector(Listener):
    def __init__(self) -> None:
        self._blocks: list[TickBlock] = []

    def on_ticks(self, block: TickBlock, packet_of: Sequence[int]) -> None:
        self._blocks.append(block)

    def take(self) -> list[TickBlock]:
        blocks, self._blocks = self._blocks, []
        return blocks
