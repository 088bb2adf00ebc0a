"""Steps in, messages out: the rolling window, and the alerts that are read from it.

Every channel that advanced is swept and judged once a hop. A packet that brings evidence of a new
onset does not wait for that, and is judged at once. When an event reaches hundreds of channels,
such packets are judged in ever larger groups, so the work in a hop stays bounded.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

import netcp_core as nc
from netcp_stream.alerts.changes import Change, Changes
from netcp_stream.alerts.ledger import Ledger
from netcp_stream.alerts.network import NetworkAlerts
from netcp_stream.alerts.spikes import SharedSpikes
from netcp_stream.detectors.base import Proposer
from netcp_stream.detectors.batch import Integers, TickBlock
from netcp_stream.engine import steps
from netcp_stream.engine.graphs import GraphInUse
from netcp_stream.engine.probabilities import Probabilities
from netcp_stream.engine.settings import EngineSettings
from netcp_stream.engine.tally import Tally
from netcp_stream.engine.timeline import Seam
from netcp_stream.message import Message, alert_message
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_stream.graph.file import GraphFile
    from netcp_stream.presets import Preset

SWEEPS = 2
TOLERANCE = 0.01  # Neighbouring ticks with less probability than this in all are swept as one.
_LONE_PASSES = 16  # in one hop, before packets with onsets are grouped
_NEVER = -(2**62)


class Analysis(Part):
    window: Kept[nc.Window]
    network: Kept[NetworkAlerts]
    probabilities: Kept[Probabilities]
    _proposer: Kept[Proposer]
    _changes: Kept[Changes]
    _spikes: Kept[SharedSpikes]
    _graph: Kept[GraphInUse]
    _names: Kept[list[str]]  # by row, as are the arrays
    _heads_ns: Kept[Integers]
    _linked: Kept[NDArray[np.bool_]]
    _alerted_until: Kept[Integers]  # Evidence before this tick is not news.
    _time_ns: Kept[int | None]  # the network's, at the last hop
    _step_ns: Kept[int]
    _urgent: Kept[list[int]]
    _passes: Kept[int]

    def __init__(
        self,
        preset: Preset,
        segments: nc.Segments,
        proposer: Proposer,
        settings: EngineSettings,
        tally: Tally,
    ) -> None:
        self._preset, self._proposer, self._tally = preset, proposer, tally
        self._publishes = settings.probabilities
        ledger, capacity = Ledger(settings.source), settings.max_channels
        length = preset.ticks(preset.window)
        self.window = nc.Window(
            segments, length, preset.background_rate, seed=settings.seed, tolerance=TOLERANCE
        )
        self._changes = Changes(preset, ledger, capacity)
        self._spikes = SharedSpikes(preset, ledger)
        self.network = NetworkAlerts(preset, ledger, settings.positions)
        self.probabilities = Probabilities(
            preset, proposer.settles_slowly, settings.source, capacity
        )
        self.sweeps, self.hurries = SWEEPS, True
        self._graph = GraphInUse(preset, settings.source)
        self._names, self._heads_ns = [], np.zeros(capacity, np.int64)
        self._linked = np.zeros(capacity, bool)
        self._alerted_until = np.full(capacity, _NEVER)
        self._time_ns, self._step_ns, self._urgent, self._passes = None, 0, [], 0

    def set_graph(self, graph: GraphFile) -> Message:
        self.network.set_graph(graph)
        return self._graph.swap(graph)

    def take(self, step: steps.Step) -> Iterator[Message]:
        match step:
            case steps.Advanced():
                yield from self._advance(step)
            case steps.Hop():
                yield from self._hop(step)
            case steps.RoundEnded() if self._urgent:
                yield from self._hurry()
            case steps.Heard(row, time_ns) if self.hurries:
                self._link(row, True)
                if changes := self._judge(np.array([row], np.int64)):
                    yield from self._tell(changes, time_ns)
            case steps.Broke():
                self._break(step)
            case steps.Joined():
                self._join(step)
            case steps.Left(row, health):
                self._graph.leave(self._names[row])
                self._link(row, False)
                yield from map(alert_message, health)

    def _join(self, joined: steps.Joined) -> None:
        row, name, tick = joined
        if row == len(self._names):
            self._names.append(name)
            self.window.add_channel(tick)
        self._names[row], self._linked[row] = name, False
        self.window.link(row, False)
        self._graph.join(name, row)
        self._forget(row)
        self._restart(row, tick)

    def _break(self, broke: steps.Broke) -> None:
        row, tick, seam, linked = broke
        if seam is Seam.NEW_RATE:
            self._forget(row)
        if seam is not Seam.GAP or tick - self.window.head[row] > self.window.length:
            self._restart(row, tick)
        self._link(row, linked)

    def _forget(self, row: int) -> None:
        self._proposer.forget(row)
        self._spikes.forget(row)

    def _restart(self, row: int, tick: int) -> None:
        self.window.reset(row, tick)
        self._changes.reset(row, tick)
        self.probabilities.begin(row, tick)
        self._alerted_until[row] = _NEVER

    def _advance(self, advanced: steps.Advanced) -> Iterator[Message]:
        block, heads_ns, packet_of = advanced
        self._heads_ns[block.rows] = heads_ns
        self._proposer.take(block)
        if block.findings:
            self._changes.reopen(block)
        for finding in block.asides:
            name, head_ns = self._names[finding.row], int(self._heads_ns[finding.row])
            if finding.what == "spike":
                self._spikes.add(finding)
            elif change := self._changes.tell_aside(finding, name, head_ns):
                yield alert_message(change.body)
        written = 0
        urgent = self._with_new_onsets(block) if packet_of else []
        for k, index in enumerate(urgent):
            self._urgent.append(int(block.rows[index]))
            end = bisect_right(packet_of, packet_of[index])
            last_of_packet = k + 1 == len(urgent) or urgent[k + 1] >= end
            if last_of_packet and len(self._urgent) >= 2 ** (self._passes - _LONE_PASSES):
                # Later packets stay out of the window, as they would had they come one by one.
                self._write(block, written, end)
                written = end
                yield from self._hurry()
        self._write(block, written, len(block.rows))

    def _hop(self, hop: steps.Hop) -> Iterator[Message]:
        self._time_ns, self._step_ns, self._urgent, self._passes = hop.time_ns, hop.step_ns, [], 0
        for row in np.flatnonzero(hop.linked != self._linked[: len(hop.linked)]).tolist():
            self._link(row, bool(hop.linked[row]))
        yield from self._graph.roll_call(hop.pace_ns)
        yield from map(alert_message, hop.health)
        changes = self._judge(hop.rows) + self._spikes.update(self._names, self._heads_ns)
        yield from self._tell(changes, hop.time_ns)
        if self._publishes:
            forecast = self.network.forecast
            yield self.probabilities.message(self.window, hop.rows, self._names, forecast)

    def _with_new_onsets(self, block: TickBlock) -> list[int]:
        promising = self._proposer.promising(block) if self.hurries else {}
        return [k for k, tick in promising.items() if tick >= self._alerted_until[block.rows[k]]]

    def _write(self, block: TickBlock, first: int, end: int) -> None:
        if end - first == len(block.rows):
            self.window.write(*block[:4])
        elif first < end:
            some = slice(first, end)
            self.window.write(
                block.rows[some],
                block.first_ticks[some],
                block.counts[some],
                block.statistics[some],
            )

    def _hurry(self) -> Iterator[Message]:
        rows, self._urgent = np.array(self._urgent, np.int64), []
        self._passes += 1
        changes = self._judge(rows)
        if changes and self._time_ns is not None:
            # The vote was held a hop ago. Time has moved since, but by no more than another hop.
            latest_ns = min(int(self._heads_ns[rows].max()), self._time_ns + self._step_ns)
            yield from self._tell(changes, max(self._time_ns, latest_ns), hurried=True)
        else:
            yield from (alert_message(change.body) for change in changes)

    def _judge(self, rows: Integers) -> list[Change]:
        if rows_of_graph := self._graph.due():
            self.window.set_graph(*rows_of_graph)
        self.network.lift(self.window, self._proposer, rows, self._names, self._linked)
        self.window.sweep(rows, self.sweeps)
        self._tally.counts["sweeps"] += self.sweeps * len(rows)
        self._tally.counts["sweeps_shed"] += (SWEEPS - self.sweeps) * len(rows)
        changes = self._changes.update(
            self.window, self._proposer, rows, self._names, self._heads_ns
        )
        preset = self._preset
        for change in changes:
            until = change.time_ns // preset.tick_ns + preset.ticks(preset.min_gap)
            self._alerted_until[change.row] = max(until, self._alerted_until[change.row])
        return changes

    def _tell(self, changes: list[Change], now_ns: int, hurried: bool = False) -> Iterator[Message]:
        """The changes themselves, and what they mean for the network."""
        yield from (alert_message(change.body) for change in changes)
        linked = self._linked[: len(self._names)]
        yield from self.network.update(self.window, changes, self._names, linked, now_ns, hurried)

    def _link(self, row: int, linked: bool) -> None:
        self._linked[row] = linked
        self.window.link(row, linked)
