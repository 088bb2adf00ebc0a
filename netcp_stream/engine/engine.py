"""The engine: the one object that the daemon and `netcp detect` both drive."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

import netcp_core as nc
from netcp_core.errors import InputError
from netcp_stream.detectors import Conditioner
from netcp_stream.engine import graphs, snapshots
from netcp_stream.engine.analysis import SWEEPS, Analysis
from netcp_stream.engine.frontend import Frontend
from netcp_stream.engine.opening import Opening
from netcp_stream.engine.quality import Quality
from netcp_stream.engine.settings import EngineSettings
from netcp_stream.engine.snapshots import Arrays, SampleStore, part, under
from netcp_stream.engine.tally import Tally
from netcp_stream.message import Message, alert_message
from netcp_stream.packet import NS_PER_SECOND, Packet
from netcp_stream.presets import Preset, get_preset

if TYPE_CHECKING:
    from netcp_stream.graph.file import GraphFile

SILENCE_NS = 60 * NS_PER_SECOND  # by arrival time, for when no data is left to tell the time by
_SHED_STRETCH = 4


@dataclass(frozen=True, slots=True)
class ChannelStatus:
    name: str
    rate: float
    latency: float | None  # seconds from the end of its data to its last arrival, if that is known
    offset: float  # seconds by which its data was ahead of the network's time, when last heard
    health: str  # "ok", or the condition of its open `health` alert
    current: float  # the chance that it has just changed
    in_graph: bool


class Engine:
    """Not thread-safe. The same packets in the same order give the same messages."""

    def __init__(self, settings: EngineSettings | None = None, graph: GraphFile | None = None):
        self.settings = settings or EngineSettings()
        self.graph: GraphFile | None = None
        self._tally = Tally()
        self._opening = Opening(self.settings)
        self._running: tuple[Frontend, Analysis] | None = None
        self._arrivals_ns: dict[str, int] = {}
        self._shed_level = 0
        if isinstance(self.settings.preset, Preset):
            self._start(self.settings.preset)
        if graph:
            self.set_graph(graph)

    @staticmethod
    def compile(settings: EngineSettings | None = None, graph: GraphFile | None = None) -> None:
        """Load or compile the kernels that these settings may need, so that no packet waits."""
        preset = graph.preset if graph else (settings or EngineSettings()).preset
        if not isinstance(preset, Preset):
            names = [preset] if preset else ["seismic", "process"]  # eeg runs on seismic's
            presets = [get_preset(name) for name in names]
        else:
            presets = [preset]
        for each in presets:
            Conditioner.compile(each)
            nc.Window.compile(each.segments())
        Quality.compile()

    @property
    def preset(self) -> Preset | None:
        """None until the first packets have shown which one suits."""
        return self._running[0].preset if self._running else None

    @property
    def network_time_ns(self) -> int | None:
        return self._running[0].quorum.time_ns if self._running else None

    @property
    def stats(self) -> dict[str, int]:
        """Running totals: the keys of `tally.WORK` and `tally.REASONS`, and `unselected`."""
        counts = dict(self._tally.counts)
        counts["samples"] = max(counts["samples"], self._opening.samples)
        return counts

    @property
    def warning_outcomes(self) -> dict[str, int]:
        return dict(self._running[1].network.outcomes) if self._running else {}

    def feed(self, packet: Packet, arrival_ns: int | None = None) -> list[Message]:
        return self.feed_many([(packet, arrival_ns)])

    def feed_many(self, arrivals: Iterable[tuple[Packet, int | None]]) -> list[Message]:
        """The same as `feed` on each in turn, but faster. Arrival times serve only `poll`."""
        arrivals = list(arrivals)
        packets = [packet for packet, _ in arrivals]
        if not self._running:
            packets = self._open_with(packets)
        if not self._running:
            return []
        frontend = self._running[0]
        frontend.feed(packets)
        for packet, arrival_ns in arrivals:
            if arrival_ns is not None:
                for name in packet.channels:
                    if name in frontend.watched:
                        self._arrivals_ns[name] = arrival_ns
        return self._collect()

    def poll(self, now_ns: int) -> list[Message]:
        """`health` alerts for channels that have stopped arriving, even if all of them have."""
        if not self._running:
            return []
        frontend, analysis = self._running
        limit_ns = max(SILENCE_NS, frontend.timing.patience)
        stopped = [
            row
            for name, row in frontend.watched.items()
            if now_ns - self._arrivals_ns.setdefault(name, now_ns)
            > limit_ns + 2 * int(frontend.quorum.burst_ns[row])
        ]
        return list(map(alert_message, analysis.health.fall_silent(stopped)))

    def flush(self) -> list[Message]:
        """At the end of a recording: wait for nothing more, and end the hop."""
        if not self._running and self._opening.packets:
            self._start(self._opening.choose())
        if not self._running:
            return []
        frontend, analysis = self._running
        frontend.flush()
        return self._collect() + analysis.network.flush()

    def set_graph(self, graph: GraphFile) -> list[Message]:
        """Swap the graph between two packets. After an InputError the old one is still in use."""
        graphs.check_suits(self.preset or self.settings.preset, graph.preset, "the graph")
        self.graph = graph
        _, analysis = self._running or self._start(graph.preset)
        analysis.set_graph(graph)
        return self._collect()

    def shed(self, level: int) -> None:
        """0 is normal. 1 sweeps once and not twice. 2 also makes alerts wait for longer hops."""
        self._shed_level = level
        if self._running:
            frontend, analysis = self._running
            analysis.sweeps = SWEEPS if level < 1 else 1
            analysis.hurries = level < 2
            frontend.hops.stretch = 1 if level < 2 else _SHED_STRETCH

    def channels(self) -> list[ChannelStatus]:
        if not self._running or not self._running[0].watched:
            return []
        frontend, analysis = self._running
        rows = np.array(list(frontend.watched.values()), np.int64)
        currents = analysis.probabilities.current(analysis.window, rows).tolist()
        return [
            ChannelStatus(
                name,
                frontend.timelines[row].rate,
                self._latency(name, int(frontend.heads_ns[row])),
                float(frontend.quorum.offset_ns[row]) / NS_PER_SECOND,
                analysis.health.condition(row),
                current,
                name in frontend.roster.wanted,
            )
            for (name, row), current in zip(frontend.watched.items(), currents, strict=True)
        ]

    def snapshot(self) -> tuple[dict[str, Any], Arrays]:
        """All that is needed to go on, as copies. The graph and the counters are not in it."""
        state: dict[str, Any] = {"v": snapshots.VERSION, "settings": self._identity()}
        if not self._running:
            store = SampleStore()
            return state | {"opening": self._opening.snapshot(store)}, {"opening": store.packed()}
        frontend, analysis = self._running
        state["preset"] = frontend.preset.model_dump(mode="json")
        state["frontend"], frontend_arrays = frontend.snapshot()
        state["analysis"], analysis_arrays = analysis.snapshot()
        return state, under("frontend", frontend_arrays) | under("analysis", analysis_arrays)

    def restore(self, state: dict[str, Any], arrays: Arrays) -> None:
        """Go on from a snapshot. After an InputError the engine is as it was."""
        version = state.get("v")
        if version != snapshots.VERSION:
            raise InputError(
                f"the checkpoint has format version {version}, "
                f"and this NetCP reads version {snapshots.VERSION}"
            )
        if state.get("settings") != self._identity():
            raise InputError("the checkpoint was made with another source or other channels")
        restored = Engine(self.settings, self.graph)
        try:
            restored._load(state, arrays)
        except InputError:
            raise
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(f"the checkpoint is damaged: {error!r}") from None
        self._opening, self._running = restored._opening, restored._running
        restored._tally.counts.update(self._tally.counts)
        self._tally = restored._tally
        self.shed(self._shed_level)

    def _load(self, state: dict[str, Any], arrays: Arrays) -> None:
        if "opening" in state:
            self._opening.restore(state["opening"], SampleStore(arrays["opening"]))
            return
        preset = Preset.model_validate(state["preset"])
        graphs.check_suits(self.preset or self.settings.preset, preset, "the checkpoint")
        frontend, analysis = self._running or self._start(preset)
        if frontend.preset.window != preset.window:
            raise InputError("the checkpoint was made with a window of another length")
        if len(state["frontend"]["names"]) > self.settings.max_channels:
            raise InputError("the checkpoint has more channels than max_channels allows")
        frontend.restore(state["frontend"], part("frontend", arrays))
        analysis.restore(state["analysis"], part("analysis", arrays))

    def _identity(self) -> list[Any]:
        return [self.settings.source, list(self.settings.channels), list(self.settings.exclude)]

    def _open_with(self, packets: list[Packet]) -> list[Packet]:
        """Returns the packets that came after the preset was chosen."""
        for k, packet in enumerate(packets):
            if not self._opening.add(packet):
                self._tally.counts["unselected"] += len(packet.channels)
            if self._opening.complete:
                self._start(self._opening.choose())
                return packets[k + 1 :]
        return []

    def _start(self, preset: Preset) -> tuple[Frontend, Analysis]:
        frontend = Frontend(self.settings.tuned(preset), self.settings, tally=self._tally)
        frontend.listener = analysis = Analysis(frontend, self.settings)
        self._running = frontend, analysis
        self.shed(self._shed_level)
        held, self._opening.packets = self._opening.packets, []
        frontend.feed(held)
        return frontend, analysis

    def _collect(self) -> list[Message]:
        assert self._running
        analysis = self._running[1]
        messages, analysis.outbox = analysis.outbox, []
        return messages

    def _latency(self, name: str, head_ns: int) -> float | None:
        arrival_ns = self._arrivals_ns.get(name)
        return None if arrival_ns is None else (arrival_ns - head_ns) / NS_PER_SECOND
