"""Steps in, messages out: the window, its sweeps, association, and the alerts that follow.

A new onset does not wait for the hop. Its row is swept at once, and it goes on to be associated.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

import netcp_core as nc
from netcp_stream.alerts.changes import PUBLISH_ABOVE, Changes
from netcp_stream.alerts.events import Events
from netcp_stream.alerts.exceedances import Exceedances
from netcp_stream.alerts.health import Report, state_health
from netcp_stream.alerts.kinds import RULES as REVISIONS
from netcp_stream.alerts.ledger import Ledger
from netcp_stream.alerts.warnings import Warnings
from netcp_stream.association.choice import Associators
from netcp_stream.association.masking import Masking
from netcp_stream.association.route_table import sites_for
from netcp_stream.association.values import Association, Network
from netcp_stream.channels.gains import Gains
from netcp_stream.channels.thresholds import Thresholds
from netcp_stream.detectors.base import Proposer
from netcp_stream.detectors.batch import Integers, TickBlock
from netcp_stream.engine import steps
from netcp_stream.engine.graphs import GraphInUse
from netcp_stream.engine.levels import Levels
from netcp_stream.engine.probabilities import Probabilities
from netcp_stream.engine.settings import EngineSettings, Timing
from netcp_stream.engine.tally import Tally
from netcp_stream.engine.timeline import Seam
from netcp_stream.incidents.incidents import Incidents
from netcp_stream.message import Message
from netcp_stream.pick import Pick
from netcp_stream.routine.network import Routine
from netcp_stream.routine.tuning import Spans
from netcp_stream.shaking.watch import Shaking
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_stream.graph.file import GraphFile
    from netcp_stream.presets import Preset

SWEEPS = 2
TOLERANCE = 0.01  # Neighbouring ticks with less probability than this in all are swept as one.
_LONE_PASSES = 16  # in one hop, before packets with onsets are grouped
_MOST_UNLINKED = 4  # picks of one row that wait for it to be linked
_NEVER = -(2**62)


class Analysis(Part):
    window: Kept[nc.Window]
    ledger: Kept[Ledger]
    probabilities: Kept[Probabilities]
    exceedances: Kept[Exceedances]
    _levels: Kept[Levels]
    _routine: Kept[Routine]
    _incidents: Kept[Incidents]
    _proposer: Kept[Proposer]
    _changes: Kept[Changes]
    _associators: Kept[Associators]
    _masking: Kept[Masking]
    _warnings: Kept[Warnings]
    _events: Kept[Events]
    _shaking: Kept[Shaking]
    _graph: Kept[GraphInUse]
    _names: Kept[list[str]]  # by row, as are the arrays
    _heads_ns: Kept[Integers]
    _linked: Kept[NDArray[np.bool_]]
    _sends_onsets: Kept[NDArray[np.bool_]]
    _alerted_until: Kept[Integers]  # Evidence before this tick is not news.
    _unlinked: Kept[dict[int, list[Pick]]]  # by row, in case the network's time comes to theirs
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
        graph: GraphFile | None,
        tally: Tally,
    ) -> None:
        self._preset, self._proposer, self._tally = preset, proposer, tally
        self._publishes, self._timing = settings.probabilities, Timing.of(preset)
        # Onset evidence assumes the preset's rate. Under a lower one, a quiet history would
        # explain away changes that stand with no graph. The paper's model has its rates as fitted.
        self._least_rate = preset.background_rate if isinstance(segments, nc.Onsets) else 0.0
        self.ledger, capacity = Ledger(preset, settings.source), settings.max_channels
        length = preset.ticks(preset.window)
        self.window = nc.Window(
            segments, length, preset.background_rate, seed=settings.seed, tolerance=TOLERANCE
        )
        self.gains = Gains(settings.positions)
        self._routine = routine = Routine(Spans.of(preset, settings.incident_every), capacity)
        self._incidents = Incidents(preset, self.ledger, routine, self.gains, self._heard_ns)
        self._changes = Changes(preset, self.ledger, proposer, capacity, self.gains, routine.rate)
        self._associators = Associators(preset, settings.positions, graph, settings.velocity)
        self._warnings = Warnings(preset, self.ledger, self.gains)
        self._masking = Masking(preset, capacity)
        self._events = Events(self.ledger, self._associators.site_of, routine.period_of_cascade)
        thresholds = Thresholds(settings.thresholds)
        self.exceedances = Exceedances(preset, self.ledger, thresholds, self._heard_ns)
        self._levels = Levels(preset.tick_ns, capacity, self.exceedances, self.gains)
        self._levels.set_models(graph.peaks if graph else {})
        sites = sites_for(preset, settings.positions, graph)
        self._shaking = Shaking(preset, sites, self.gains, self.exceedances, capacity)
        self.probabilities = Probabilities(preset, proposer, settings.source, capacity)
        self.sweeps, self.hurries = SWEEPS, True
        self._graph = GraphInUse(preset, settings.source)
        self._names, self._heads_ns, self._unlinked = [], np.zeros(capacity, np.int64), {}
        self._linked, self._sends_onsets = np.zeros((2, capacity), bool)
        self._alerted_until = np.full(capacity, _NEVER)
        self._time_ns, self._step_ns, self._urgent, self._passes = None, 0, [], 0

    def set_graph(self, graph: GraphFile) -> Message:
        if graph is not self._associators.graph:
            self._associators.set_graph(graph)
            self._levels.set_models(graph.peaks)
        self._warnings.calibration.use(graph.created)
        self._routine.set_history(graph.routine)
        self._routine.followers.set_leaders(graph.likely_edges())
        return self._graph.swap(graph)

    def restored(self) -> None:
        for row, name in enumerate(self._names):
            self._associators.join(row, name)
            self._levels.watch(row, name)
            self._routine.join(name, bool(self._sends_onsets[row]))
        if self._time_ns is not None and self._routine.is_blank:  # as 0.2.0 left it
            ticks = min((self.window.head - self.window.begin).max(), self.window.length)
            self._routine.presume(int(ticks) * self._preset.tick, self._changes.in_window())

    def resume(self, rates: Mapping[int, float]) -> None:
        """After a restore, the rate of each row that is watched, which is 0 for onsets."""
        for row, rate in rates.items():
            self.gains.note(self._names[row], rate)
            self._shaking.join(row, self._names[row], is_new=False)

    def take(self, step: steps.Step) -> Iterator[Message]:
        match step:
            case steps.Advanced():
                self._advance(step)
            case steps.Read():
                self._levels.take(step)
            case steps.Swung():
                self._shaking.take_peaks(step, self._names, self._heads_ns)
                self._masking.take(step.rows, step.swings, step.times_ns)
            case steps.Hop():
                yield from self._hop(step)
            case steps.RoundEnded() if self._urgent:
                self._hurry()
            case steps.Heard(row, time_ns, linked):
                self._link(row, linked)
                self.ledger.now_ns = time_ns
                picks = self._judge(np.array([row], np.int64)) if self.hurries else []
                if picks:
                    self._associate(picks, self._network(time_ns))
                    self._incidents.hurry(time_ns)  # The next hop may wait for the next onset.
            case steps.Broke():
                self._break(step)
            case steps.Joined():
                self._join(step)
            case steps.Left(row, report):
                self._graph.leave(self._names[row])
                self._shaking.leave(row)
                self._link(row, False)
                yield from self.report([report])
        yield from self._alerts()

    @property
    def routine(self) -> Routine:
        return self._routine

    def mark_routine(self, incident_id: str) -> list[Message]:
        self._incidents.mark_routine(incident_id, self.ledger.now_ns or 0)
        return self.ledger.take()

    def report(self, reports: Sequence[Report]) -> list[Message]:
        for report in reports:
            state_health(self.ledger, report)
        return self._alerts()

    def end(self) -> list[Message]:
        """No more data is coming, so no event or warning stays open."""
        messages: list[Message] = []
        if self._time_ns is not None:
            now_ns = max(self._time_ns, self.ledger.now_ns or self._time_ns)
            ended = self._shaking.update(
                self._associators.end(now_ns), self._network(now_ns), False
            )
            self._events.update(ended, now_ns)
            self._warnings.end_all(self._network(now_ns))
            self.exceedances.end_all(now_ns)
            messages = self._alerts()
            self._incidents.end_all(now_ns)
            self.ledger.end_all(now_ns)
        return [*messages, *self.ledger.take()]

    def _alerts(self) -> list[Message]:
        """Those that have been raised, and then the incidents that exceedances among them open."""
        if self.ledger.stated:
            self._incidents.take(list(self.ledger.stated))
        return self.ledger.take()

    def _join(self, joined: steps.Joined) -> None:
        row, name, tick, self._sends_onsets[joined.row], rate = joined
        self.gains.note(name, rate)
        if row == len(self._names):
            self._names.append(name)
            self.window.add_channel(tick)
        self._names[row] = name
        self._link(row, False)
        self._graph.join(name, row)
        self._associators.join(row, name)
        self._levels.join(row, name)
        self._shaking.join(row, name)
        self._routine.join(name, bool(self._sends_onsets[row]))
        self._proposer.forget(row)
        self._restart(row, tick)

    def _break(self, broke: steps.Broke) -> None:
        row, tick, seam, linked = broke
        if seam is Seam.NEW_RATE:
            self._proposer.forget(row)
        if seam is not Seam.GAP or tick - self.window.head[row] > self.window.length:
            self._restart(row, tick)
        self._link(row, linked)

    def _restart(self, row: int, tick: int) -> None:
        self.window.reset(row, tick)
        self._changes.reset(row, tick)
        self._masking.forget(row)
        self.probabilities.begin(row, tick)
        self._alerted_until[row] = _NEVER

    def _advance(self, advanced: steps.Advanced) -> None:
        block, heads_ns, packet_of, _ = advanced
        self._heads_ns[block.rows] = heads_ns
        self._proposer.take(block)
        for swing in block.swings:
            self._routine.rate(swing._replace(channel=self._names[swing.row]))
        self._hold(self._changes.take(block, self._names, self._heads_ns))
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
                self._hurry()
        self._write(block, written, len(block.rows))

    def _hop(self, hop: steps.Hop) -> Iterator[Message]:
        self._time_ns, self._step_ns, self._urgent, self._passes = hop.time_ns, hop.step_ns, [], 0
        self.ledger.now_ns = hop.time_ns
        self._routine.advance(hop.time_ns, hop.pace_ns if hop.step_ns else None)
        for row in (hop.linked != self._linked[: len(hop.linked)]).nonzero()[0].tolist():
            self._link(row, bool(hop.linked[row]))
        yield from self._graph.roll_call(hop.pace_ns)
        yield from self.report(hop.health)
        picks = self._judge(hop.rows) + self._changes.shared_spikes(self._names, self._heads_ns)
        picks, network = [*self._now_linked(hop.time_ns), *picks], self._network(hop.time_ns)
        chances = self._associate(picks, network, is_hop=True).chances
        self._levels.forecast(hop.time_ns)
        self.exceedances.retract_unlisted(hop.time_ns)
        yield from self._alerts()
        self._incidents.update(hop.time_ns)
        self.ledger.expire(
            {
                "warning": lambda told: self._warnings.lapsed(told, network),
                "exceedance": self.exceedances.lapsed,
            }
        )
        yield from self._alerts()
        if self._publishes and hop.rows.size:
            assert chances is not None
            yield self.probabilities.message(self.window, hop.rows, self._names, chances)

    def _with_new_onsets(self, block: TickBlock) -> list[int]:
        promising = self._proposer.promising(block) if self.hurries else {}
        return [k for k, tick in promising.items() if tick >= self._alerted_until[block.rows[k]]]

    def _write(self, block: TickBlock, first: int, end: int) -> None:
        if end - first == len(block.rows):
            self.window.write(*block[:4])
        elif first < end:
            self.window.write(*(each[first:end] for each in block[:4]))

    def _hurry(self) -> None:
        rows, self._urgent = np.array(self._urgent, np.int64), []
        self._passes += 1
        if (picks := self._judge(rows)) and self._time_ns is not None:
            # The vote was held a hop ago. Time has moved since, but by no more than another hop.
            latest_ns = min(int(self._heads_ns[rows].max()), self._time_ns + self._step_ns)
            self._associate(picks, self._network(max(self._time_ns, latest_ns)))

    def _judge(self, rows: Integers) -> list[Pick]:
        """Sweep these rows, under the hazards that cascades give them, and raise their changes."""
        if rows_of_graph := self._graph.due():
            self.window.set_graph(*rows_of_graph, self._least_rate)
        window, preset = self.window, self._preset
        # A route lifts only weak picks. An edge lifts any, which is news if it goes far enough.
        enough = 1 - REVISIONS.change_probability if window.has_graph else PUBLISH_ABOVE
        due = self._proposer.unsettled(window, rows, enough)
        if due.size and self._associators.can_lift:
            weak = self._proposer.weak(window, due[self._linked[due]])
            for row, spans in self._associators.hazards(weak, window.head).items():
                window.drive(row, spans)
        if (swept := rows if window.has_graph else due).size:
            window.sweep(swept, self.sweeps)
        self._tally.counts["sweeps"] += self.sweeps * len(rows)
        self._tally.counts["sweeps_shed"] += (SWEEPS - self.sweeps) * len(rows)
        picks = self._changes.update(window, due, self._names, self._heads_ns) if due.size else []
        self._changes.note_heads(window, rows)
        for pick in picks:
            until = pick.time_ns // preset.tick_ns + preset.ticks(preset.min_gap)
            self._alerted_until[pick.row] = max(until, self._alerted_until[pick.row])
        return picks

    def _associate(
        self, picks: Sequence[Pick], network: Network, is_hop: bool = False
    ) -> Association:
        """What these changes mean for the network. Those that are far from its time wait."""
        self._hold([pick for pick in picks if not self._linked[pick.row]])
        linked = [pick for pick in picks if self._linked[pick.row]]
        association = self._associators.update(self.window, linked, network, is_hop)
        self.ledger.now_ns = now_ns = network.now_ns
        self._shaking.take_picks(picks, network)
        association = self._shaking.update(association, network, is_hop)
        self._warnings.update(association, network)
        self._events.update(association, now_ns)
        return association

    def _hold(self, picks: Sequence[Pick]) -> None:
        for pick in picks:
            held = [each for each in self._unlinked.get(pick.row, ()) if each.id != pick.id]
            self._unlinked[pick.row] = [*held[1 - _MOST_UNLINKED :], pick]

    def _now_linked(self, now_ns: int) -> list[Pick]:
        """The picks that waited on rows that are linked now, if they are still in the window."""
        picks = (
            pick
            for row in [row for row in self._unlinked if self._linked[row]]
            for pick in self._unlinked.pop(row)
            if pick.channel == self._names[row]
        )
        window_ns, patience_ns = self._timing.window, self._timing.patience
        return [pick for pick in picks if -window_ns <= pick.time_ns - now_ns <= patience_ns]

    def _heard_ns(self, channel: str) -> int | None:
        row = self._graph.rows.get(channel)
        return None if row is None else self._levels.heard_ns(row) or int(self._heads_ns[row])

    def _network(self, now_ns: int) -> Network:
        rows = slice(len(self._names))
        by_row = self._linked[rows], self._sends_onsets[rows], self.window.begin, self.window.head
        masked = self._masking.spans[rows]
        return Network(int(now_ns), self._names, *by_row, masked, self._warnings.is_open_on)

    def _link(self, row: int, linked: bool) -> None:
        self._linked[row] = linked
        self.window.link(row, linked)
