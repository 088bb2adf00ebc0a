"""Tick statistics in, messages out: the rolling window, and the alerts that are read from it.

Every channel that advanced is swept and judged once a hop. A packet that brings evidence of a new
onset does not wait for that, and is judged at once. When an event reaches hundreds of channels,
such packets are judged in ever larger groups, so the work in a hop stays bounded.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

import netcp_core as nc
from netcp_stream.alerts.changes import Change, ChangeDetector
from netcp_stream.alerts.ledger import Ledger
from netcp_stream.alerts.network import NetworkAlerts
from netcp_stream.alerts.spikes import SharedSpikes
from netcp_stream.detectors import TickBlock
from netcp_stream.engine.frontend import Frontend, Listener
from netcp_stream.engine.graphs import GraphInUse
from netcp_stream.engine.health import Health
from netcp_stream.engine.probabilities import Probabilities
from netcp_stream.engine.quorum import Rows
from netcp_stream.engine.settings import EngineSettings
from netcp_stream.engine.snapshots import Arrays, part, under
from netcp_stream.engine.timeline import Seam
from netcp_stream.message import Message, alert_message

if TYPE_CHECKING:
    from netcp_stream.graph.file import GraphFile

SWEEPS = 2
_LONE_PASSES = 16  # in one hop, before packets with onsets are grouped
_NEVER = -(2**62)


class Analysis(Listener):
    """Messages gather in `outbox`."""

    def __init__(self, frontend: Frontend, settings: EngineSettings) -> None:
        self._frontend = frontend
        self._preset = preset = frontend.preset
        self._publishes = settings.probabilities
        self._sparse = isinstance(preset.segments(), nc.Onsets)
        ledger, capacity = Ledger(settings.source), settings.max_channels
        self.window = nc.Window(
            preset.segments(),
            preset.ticks(preset.window),
            preset.background_rate,
            seed=settings.seed,
        )
        self.detector = ChangeDetector(preset, ledger)
        self.spikes = SharedSpikes(preset, ledger)
        self.network = NetworkAlerts(preset, ledger)
        self.health = Health(frontend, ledger)
        self.probabilities = Probabilities(preset, settings.source, capacity)
        self.outbox: list[Message] = []
        self.sweeps = SWEEPS
        self.hurries = True
        self._graph = GraphInUse(frontend, self.window, settings.source)
        self._linked = np.zeros(capacity, bool)  # as the window has it
        self._alerted_until = np.full(capacity, _NEVER)  # Evidence before this tick is not news.
        self._urgent: list[int] = []
        self._passes = 0

    def set_graph(self, graph: GraphFile) -> None:
        self.outbox.append(self._graph.swap(graph))
        self.network.set_graph(graph)

    def on_channel(self, row: int, tick: int) -> None:
        self.window.add_channel(tick)
        self.window.link(row, False)
        self.probabilities.begin(row, tick)
        self.health.add_channel(row)

    def on_break(self, row: int, tick: int, seam: Seam) -> None:
        if seam is not Seam.GAP or tick - self.window.head[row] > self._preset.ticks(
            self._preset.window
        ):
            self.window.reset(row, tick)
            self.detector.reset(row)
            self.probabilities.begin(row, tick)
            self._alerted_until[row] = _NEVER
        self._relink()

    def on_ticks(self, block: TickBlock, packet_of: Sequence[int]) -> None:
        written = 0
        urgent = self._with_new_onsets(block)
        for k, index in enumerate(urgent):
            self._urgent.append(int(block.rows[index]))
            end = bisect_right(packet_of, packet_of[index])
            last_of_packet = k + 1 == len(urgent) or urgent[k + 1] >= end
            if last_of_packet and len(self._urgent) >= 2 ** (self._passes - _LONE_PASSES):
                # Later packets stay out of the window, as they would had they come one by one.
                self._write(block, written, end)
                written = end
                self._hurry()
        self._write(block, written, len(packet_of))

    def on_round(self) -> None:
        if self._urgent:
            self._hurry()

    def on_hop(self, rows: Rows) -> None:
        self._urgent, self._passes = [], 0
        self._relink()
        self.outbox += self._graph.roll_call()
        self.outbox += map(alert_message, self.health.review(rows))
        frontend, changes = self._frontend, self._judge(rows)
        spikes = self.spikes.update(frontend.conditioner.spikes, frontend.names, frontend.heads_ns)
        self.outbox += (alert_message(spike.body) for spike in spikes)
        self._tell_network(changes + spikes, frontend.quorum.time_ns or 0)
        if self._publishes:
            names, forecast = self._frontend.names, self.network.forecast.probability
            self.outbox.append(self.probabilities.message(self.window, rows, names, forecast))

    def _with_new_onsets(self, block: TickBlock) -> list[int]:
        if not (self._sparse and self.hurries and block.statistics.size):
            return []
        evidence = block.statistics[:, :, 0]
        if not evidence.max() > 0:
            return []
        index, offset = np.nonzero(evidence > 0)
        is_new = block.first_ticks[index] + offset >= self._alerted_until[block.rows[index]]
        return sorted(set(index[is_new & (offset < block.counts[index])].tolist()))

    def _write(self, block: TickBlock, first: int, end: int) -> None:
        if first < end:
            some = slice(first, end)
            self.window.write(
                block.rows[some],
                block.first_ticks[some],
                block.counts[some],
                block.statistics[some],
            )

    def _hurry(self) -> None:
        rows, self._urgent = np.array(self._urgent, np.int64), []
        self._passes += 1
        quorum = self._frontend.quorum
        if (changes := self._judge(rows)) and quorum.time_ns is not None:
            # The vote was held a hop ago. Time has moved since, but by no more than another hop.
            latest_ns = min(
                int(self._frontend.heads_ns[rows].max()), quorum.time_ns + quorum.step_ns
            )
            self._tell_network(changes, max(quorum.time_ns, latest_ns))

    def _judge(self, rows: Rows) -> list[Change]:
        frontend = self._frontend
        self._graph.apply()
        self.window.sweep(rows, self.sweeps)
        frontend.tally.counts["sweeps"] += self.sweeps * len(rows)
        frontend.tally.counts["sweeps_shed"] += (SWEEPS - self.sweeps) * len(rows)
        changes = self.detector.update(
            self.window, frontend.conditioner, rows, frontend.names, frontend.heads_ns[rows]
        )
        for change in changes:
            self.outbox.append(alert_message(change.body))
            until = change.time_ns // self._preset.tick_ns + self._preset.ticks(
                self._preset.min_gap
            )
            self._alerted_until[change.row] = max(until, self._alerted_until[change.row])
        return changes

    def _tell_network(self, changes: list[Change], now_ns: int) -> None:
        names = self._frontend.names
        linked = self._linked[: len(names)]
        self.outbox += self.network.update(self.window, changes, names, linked, now_ns)

    def _relink(self) -> None:
        quorum = self._frontend.quorum
        for row in np.flatnonzero(quorum.linked[: quorum.size] != self._linked[: quorum.size]):
            self._linked[row] = quorum.linked[row]
            self.window.link(int(row), bool(quorum.linked[row]))

    def snapshot(self) -> tuple[dict[str, Any], Arrays]:
        size = len(self._frontend.names)
        state = {
            "detector": self.detector.snapshot(),
            "spikes": self.spikes.snapshot(),
            "network": self.network.snapshot(),
            "health": self.health.snapshot(),
            "urgent": list(self._urgent),
            "passes": self._passes,
        }
        arrays = {
            "linked": self._linked[:size].copy(),
            "alerted_until": self._alerted_until[:size].copy(),
            "published": self.probabilities.ticks[:size].copy(),
        }
        return state, arrays | under("window", self.window.snapshot())

    def restore(self, state: dict[str, Any], arrays: Arrays) -> None:
        """Take up a snapshot, after the frontend has taken up its own."""
        size = len(self._frontend.names)
        self.window.restore(part("window", arrays))
        self.detector.restore(state["detector"])
        self.spikes.restore(state["spikes"])
        self.network.restore(state["network"])
        self.health.restore(state["health"])
        self._urgent, self._passes = list(state["urgent"]), state["passes"]
        self._linked[:size] = arrays["linked"]
        self._alerted_until[:size] = arrays["alerted_until"]
        self.probabilities.ticks[:size] = arrays["published"]
