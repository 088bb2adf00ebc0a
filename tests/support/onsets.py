"""Runs the alerts that span channels on onsets given by hand, with no waveforms."""

from collections import defaultdict

import numpy as np

import netcp_core as nc
from netcp_stream.alerts.events import Events
from netcp_stream.alerts.ledger import Ledger
from netcp_stream.alerts.warnings import Warnings
from netcp_stream.association.choice import Associators
from netcp_stream.association.values import Network
from netcp_stream.channels.gains import Gains
from netcp_stream.detectors.registry import detector_of
from netcp_stream.graph.file import GraphFile
from netcp_stream.message import parse_time
from netcp_stream.pick import Pick
from netcp_stream.presets import get_preset
from netcp_stream.snapshots import Kept, Part

START_NS = 1_700_000_000 * 10**9
SEISMIC = get_preset("seismic")
REPORT_DELAY = 0.2


def stations(count):
    return [f"XX.S{k}..HHZ" for k in range(count)]


def seconds(time):
    """An alert's time as seconds from the start."""
    return (parse_time(time) - START_NS) / 1e9


def delayed_graph(names, edges, follow=0.95, delay=1.0, spread=0.06):
    adjacency = np.zeros((len(names), len(names)), dtype=bool)
    adjacency[tuple(np.transpose(edges))] = True
    lags = (delay / SEISMIC.tick, spread, SEISMIC.background_rate, SEISMIC.ticks(SEISMIC.max_delay))
    return GraphFile.from_draws(names, nc.DelayedGraph(adjacency, follow, *lags).draws(), SEISMIC)


def final(alerts, kind):
    """The last revision of each occurrence that still stands."""
    last = {alert["id"]: alert for alert in alerts if alert["kind"] == kind}
    return [alert for alert in last.values() if not alert.get("retracted")]


class NetworkAlerts(Part):
    """All that follows the changes."""

    ledger: Kept[Ledger]
    associators: Kept[Associators]
    warnings: Kept[Warnings]
    events: Kept[Events]

    def __init__(self, names, graph):
        self.ledger, self.associators = Ledger(SEISMIC, "main"), Associators(SEISMIC, {}, graph)
        self.warnings = Warnings(SEISMIC, self.ledger, Gains({}))
        self.events = Events(self.ledger, self.associators.site_of, lambda periods, time_ns: 60.0)
        for row, name in enumerate(names):
            self.associators.join(row, name)

    def update(self, window, picks, network):
        association = self.associators.update(window, picks, network, is_hop=True)
        self.ledger.now_ns = network.now_ns
        self.warnings.update(association, network)
        self.events.update(association, network.now_ns)
        self.ledger.expire({"warning": lambda told: self.warnings.lapsed(told, network)})
        return [message.body for message in self.ledger.take()]


class Rig:
    """Schedule onsets, then `run` to a time in seconds. Each is reported soon after it begins."""

    def __init__(self, names, graph=None):
        self.names, self.graph = names, graph
        self.linked = np.ones(len(names), dtype=bool)
        self.silent = set()
        self.alerts = []
        self._tick = START_NS // SEISMIC.tick_ns
        self._due = defaultdict(list)
        length = SEISMIC.ticks(SEISMIC.window)
        self.window = nc.Window(detector_of(SEISMIC).segments(), length, SEISMIC.background_rate)
        self._rows = np.array([self.window.add_channel(self._tick) for _ in names])
        if graph:
            self.window.set_graph(graph.draws, self._rows)
        self.network = self.new_network()

    def new_network(self):
        return NetworkAlerts(self.names, self.graph)

    def onset(self, row, at, reported=None, what="power", first_at=None, retracted=False):
        """With `first_at`, this revises the onset that was first reported at that time."""
        time_ns = START_NS + round(at * 1e9)
        known_ns = START_NS + round((reported or at + REPORT_DELAY) * 1e9)
        known_ns += -known_ns % self._hop_ns  # It is told at the end of its hop.
        named = {"channel": self.names[row], "id": f"{row}@{at if first_at is None else first_at}"}
        told = {"known_ns": known_ns, "revision": int(first_at is not None), "retracted": retracted}
        pick = Pick(row, time_ns, time_ns, time_ns, 10.0, what, **named, **told)
        self._due[known_ns // self._hop_ns].append(pick)

    def run(self, until):
        hop = SEISMIC.ticks(SEISMIC.hop)
        while (self._tick + hop) * SEISMIC.tick_ns <= START_NS + until * 1e9:
            rows = np.setdiff1d(self._rows, list(self.silent))
            self._write(rows, self._tick, np.full((len(rows), hop, 1), -np.inf))
            self._tick += hop
            now_ns = self._tick * SEISMIC.tick_ns
            changes = self._due.pop(now_ns // self._hop_ns, [])
            for change in changes:
                evidence = np.full((1, 1, 1), -np.inf if change.retracted else 30.0)
                self._write(np.array([change.row]), change.time_ns // SEISMIC.tick_ns, evidence)
            self.window.sweep(self._rows)
            window, no = self.window, np.zeros(len(self.names), bool)
            watched = window.begin, window.head, np.zeros((len(self.names), 2))
            network = Network(now_ns, self.names, self.linked, no, *watched)
            picks = [pick for pick in changes if self.linked[pick.row]]
            self.alerts += self.network.update(window, picks, network)
        return self.alerts

    @property
    def _hop_ns(self):
        return SEISMIC.ticks(SEISMIC.hop) * SEISMIC.tick_ns

    def _write(self, rows, tick, statistics):
        counts = np.full(len(rows), statistics.shape[1])
        self.window.write(rows, np.full(len(rows), tick), counts, statistics)
