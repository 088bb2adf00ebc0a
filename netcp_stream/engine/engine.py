"""The engine: the one object that the daemon and `netcp detect` both drive."""

from __future__ import annotations

from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

import netcp_core as nc
from netcp_core.errors import InputError
from netcp_core.routes.fitting import compile_association
from netcp_stream.detectors.registry import detector_of
from netcp_stream.digest import Digest, Received
from netcp_stream.engine import checkpoints, graphs
from netcp_stream.engine.detection import Detection
from netcp_stream.engine.health import Arrivals, clock_condition
from netcp_stream.engine.levels import Levels
from netcp_stream.engine.opening import Opening
from netcp_stream.engine.pick_recorder import Recorded
from netcp_stream.engine.probabilities_message import ProbabilitiesMessage
from netcp_stream.engine.quality import Quality
from netcp_stream.engine.settings import EngineSettings
from netcp_stream.engine.stages import Running, Stages, start
from netcp_stream.engine.tally import Tally
from netcp_stream.message import Message
from netcp_stream.onset import Input, check_input
from netcp_stream.packet import NS_PER_SECOND, Packet, is_plain
from netcp_stream.presets import Preset, get_preset
from netcp_stream.refusal import PacketError
from netcp_stream.routine.channel import Marks
from netcp_stream.shaking.stations import Stations
from netcp_stream.snapshots import Arrays

if TYPE_CHECKING:
    from netcp_stream.graph.file import GraphFile

# Of `probabilities` in what one call returns, each counted as its ticks and a hundred more for each
# channel. A packet can span a thousand hops, and all but the newest are stale once it is read.
_MOST_NUMBERS = 8_000_000


@dataclass(frozen=True, slots=True)
class ChannelStatus:
    name: str
    rate: float  # 0 for a channel of onsets
    latency: float | None  # seconds from the end of its data to its last arrival, if that is known
    offset: float  # seconds by which its data was ahead of the network's time, when last heard
    health: str  # "ok", or the condition of its open `health` alert
    current: float  # the chance that it has just changed
    ready: bool = True  # whether it could raise a change now, and is neither warming up nor blind

    @property
    def is_warming_up(self) -> bool:
        return not self.ready and self.health == "ok"


class Engine:
    """Packets and onsets in, messages out. The same input in the same order gives the same output.

    It is not thread-safe.

    Args:
        settings: what to detect, and on which channels.
        graph: what to warn from. With none, channels are independent.

    >>> engine = ns.Engine(ns.EngineSettings(preset="seismic"))
    >>> messages = engine.feed(ns.Onset("north", time_ns=10**9))
    >>> messages += engine.feed(ns.Clock(time_ns=2 * 10**9))
    >>> messages += engine.flush()  # what was still waiting
    >>> next(message.levels for message in messages if message.is_alert)
    ('alerts', 'change', 'north')
    """

    def __init__(self, settings: EngineSettings | None = None, graph: GraphFile | None = None):
        self.settings = settings or EngineSettings()
        self.graph: GraphFile | None = None
        self._tally = Tally()
        self._opening = Opening(self.settings, self._tally)
        self._stages: Running | None = None
        self._outbox = _Outbox(self._tally)
        self._recalled: Sequence[Mapping[str, Any]] = ()
        self._marks: Marks = {}  # until there are stages to hold them
        self._arrivals = Arrivals()
        self._shed_level = 0
        if graph:
            self.set_graph(graph)
        elif isinstance(self.settings.preset, Preset):
            self._start(self.settings.preset)

    @staticmethod
    def compile(settings: EngineSettings | None = None, graph: GraphFile | None = None) -> None:
        """Load or compile the kernels that these settings may need, so that no packet waits."""
        settings = settings or EngineSettings()
        preset = graph.preset if graph else settings.preset
        if not isinstance(preset, Preset):
            names = [preset] if preset else ["seismic", "eeg", "process"]
            presets = [get_preset(name) for name in names]
        else:
            presets = [preset]
        for each in presets:
            tuned = settings.tuned(each)
            Detection.compile(tuned)
            if second := settings.second(tuned):
                Detection.compile(second)
            if not settings.forwards:
                nc.Window.compile(detector_of(tuned).segments())
        Quality.compile()
        if settings.forwards:
            return
        compile_association(locating=bool(settings.positions or (graph and graph.positions)))
        Levels.compile()
        Stations.compile()
        ProbabilitiesMessage.compile()

    @property
    def preset(self) -> Preset | None:
        """None until the first packets have shown which one suits."""
        return self._stages.preset if self._stages else None

    @property
    def network_time_ns(self) -> int | None:
        return self._stages.frontend.quorum.time_ns if self._stages else None

    @property
    def stats(self) -> dict[str, int]:
        """Running totals: the keys of `tally.WORK` and `tally.REASONS`, and `unselected`."""
        counts = dict(self._tally.counts)
        counts["samples"] = max(counts["samples"], self._opening.samples)
        return counts

    @property
    def warning_outcomes(self) -> dict[str, int]:
        return dict(self._whole.analysis.ledger.outcomes) if self._whole else {}

    def feed(self, packet: Input, arrival_ns: int | None = None) -> list[Message]:
        """Take a Packet, an Onset or a Clock. Masked samples are missing ones.

        Raises InputError for one that is malformed, such as samples that are not (channels, n).
        """
        return self.feed_many([(packet, arrival_ns)])

    def feed_many(self, arrivals: Iterable[tuple[Received, int | None]]) -> list[Message]:
        """The same as `feed` on each in turn, but faster. Arrival times serve only `poll`.

        Arrivals are taken one at a time. After an exception, the next call can go on with the same
        iterator, and returns the messages that were made before it too.
        """
        items = self._checked(arrivals)
        while not self._stages and (item := next(items, None)):
            self._opening.add(item)
            if self._opening.complete:
                self._start(self._opening.choose())
        if self._stages:
            self._outbox.extend(self._feed(self._stages, items))
        return self._outbox.take()

    def poll(self, now_ns: int) -> list[Message]:
        """`health` alerts for channels that have stopped arriving, even if all of them have."""
        if not self._stages:
            return []
        feed, roster = self._stages.frontend.samples, self._stages.frontend.roster
        roster.unplaced.remind(roster.rows, now_ns)
        bursts_ns, patience_ns = feed.quorum.burst_ns, feed.timing.patience
        faults = self._arrivals.faults(now_ns, feed.timelines, patience_ns, bursts_ns)
        reports = feed.health.impose(faults, feed.heads_ns)
        if self._whole:
            self._whole.roll_call(now_ns)
            self._outbox.extend(self._whole.analysis.report(reports))
        return self._outbox.take()

    def flush(self) -> list[Message]:
        """At the end of a recording: wait for nothing more, and end every event and warning.

        A sensor's fault that still lasts stays open.
        """
        if not self._stages and self._opening.samples:
            self._start(self._opening.choose())
        if self._stages:
            self._outbox.extend(self._stages.flush())
        return self._outbox.take()

    def set_graph(self, graph: GraphFile) -> list[Message]:
        """Swap the graph between two packets. After an InputError the old one is still in use."""
        graphs.check_graph(self.settings, self.preset, graph)
        if self.settings.forwards:
            raise InputError("a forwarder takes no graph: give it to the hub")
        self.graph, own = graph, self.settings.preset
        stages = self._stages or self._start(own if isinstance(own, Preset) else graph.preset)
        assert isinstance(stages, Stages)
        self._outbox.extend([stages.set_graph(graph)])
        return self._outbox.take()

    def mark_routine(self, incident_id: str) -> list[Message]:
        """Close an incident, and raise no more for moves like its own. Thresholds still count.

        Raises InputError unless it is open, or among the last few hundred.
        """
        if not self._whole:
            raise InputError(f"no recent incident has the id {incident_id!r}")
        self._outbox.extend(self._whole.analysis.mark_routine(incident_id))
        return self._outbox.take()

    @property
    def marks(self) -> Marks:
        """What `mark_routine` has taught it, by channel. Another engine can be given them."""
        return self._whole.analysis.routine.marks if self._whole else self._marks

    @marks.setter
    def marks(self, marks: Marks) -> None:
        self._marks = marks
        if self._whole:
            self._whole.analysis.routine.marks = marks

    def shed(self, level: int) -> None:
        """0 is normal. 1 sweeps once and not twice. 2 also makes alerts wait for longer hops."""
        self._shed_level = level
        if self._whole:
            self._whole.shed(level)

    def channels(self) -> list[ChannelStatus]:
        if not self._stages or not (roster := self._stages.frontend.roster).rows:
            return []
        feed, analysis = self._stages.frontend.samples, self._whole and self._whole.analysis
        rows = np.array(list(roster.rows.values()), np.int64)
        currents = [0.0] * len(rows)
        if analysis:
            currents = analysis.probabilities.current(analysis.window, rows).tolist()
        sampled = np.array(list(feed.timelines), np.int64)
        unready = set(sampled[~feed.detections.ready(sampled)].tolist())
        heads_ns, arrivals_ns = feed.heads_ns[rows].tolist(), self._arrivals.latest_ns
        offsets_ns, conditions = feed.quorum.offset_ns[rows], feed.health.conditions(rows)
        for place, name in enumerate(roster.rows if feed.quorum.reporters else ()):
            if reporter := feed.quorum.reporters.get(name):
                offsets_ns[place] = reporter.offset_ns
                conditions[place] = clock_condition(reporter, feed.timing).name
        offsets = (offsets_ns / NS_PER_SECOND).tolist()
        columns = roster.rows.items(), heads_ns, offsets, conditions, currents
        return [
            ChannelStatus(
                name,
                feed.timelines[row].rate if row in feed.timelines else 0.0,
                (arrivals_ns[name] - head_ns) / NS_PER_SECOND if name in arrivals_ns else None,
                offset,
                health,
                current,
                row not in unready,
            )
            for (name, row), head_ns, offset, health, current in zip(*columns, strict=True)
        ]

    def take_picks(self) -> Recorded:
        """With the setting `record_picks`, the picks and the coverage since the last call."""
        recorder = self._whole.recorder if self._whole else None
        return recorder.hand_over() if recorder else Recorded()

    def recall(self, alerts: Sequence[Mapping[str, Any]]) -> None:
        """Learn what earlier runs published, oldest first, so that no occurrence gets a second id.

        Call it after `restore`. Alerts that those runs left open are ended by this one.
        """
        self._recalled = () if self._stages else alerts
        if self._whole:
            self._outbox.extend(self._whole.recall(alerts))

    def snapshot(self) -> tuple[dict[str, Any], Arrays]:
        """All that is needed to go on, as copies. The graph and the counters are not in it."""
        return checkpoints.write(self.settings, self._stages or self._opening)

    def restore(self, state: dict[str, Any], arrays: Arrays) -> None:
        """Go on from a snapshot. After an InputError the engine is as it was."""
        self._restore(state, arrays, self.settings)
        if self._stages:
            self._outbox.extend(self._stages.drop_unchosen())

    def reconfigure(self, settings: EngineSettings, gone: Collection[str] = ()) -> list[Message]:
        """Go on under other settings, and without the channels that are `gone`.

        Only another detector, or other settings of one, makes the channels warm up again. Call
        `recall` afterwards, as after `restore`. After an InputError the engine is as it was.
        """
        for key in ("preset", "source", "max_channels", "forwards"):
            if getattr(settings, key) != getattr(self.settings, key):
                raise InputError(f"a running engine cannot change its {key}")
        if self.graph:
            graphs.check_graph(settings, self._untuned, self.graph)
        former = self._whole
        self._restore(*self.snapshot(), settings)
        if self._whole and former:
            self._whole.succeed(former)
        if self._stages:
            self._outbox.extend(self._stages.drop_unchosen(gone))
        return self._outbox.take()

    @property
    def _whole(self) -> Stages | None:
        """The stages, if they go all the way to alerts, as a forwarder's do not."""
        return self._stages if isinstance(self._stages, Stages) else None

    @property
    def _untuned(self) -> Preset | None:
        return self._stages.untuned if self._stages else None

    def _restore(self, state: dict[str, Any], arrays: Arrays, settings: EngineSettings) -> None:
        found = checkpoints.read(state, arrays, settings, self._untuned, self.graph, self._tally)
        self.settings = settings
        if not isinstance(found, Opening):
            self._opening, self._stages = Opening(settings, self._tally), found
            if self.graph and self._whole:
                self._whole.set_graph(self.graph)
            self.shed(self._shed_level)
        elif self._stages:
            self._outbox.extend(self._feed(self._stages, found.release()))
        else:
            self._opening = found

    def _checked(self, arrivals: Iterable[tuple[Received, int | None]]) -> Iterator[Received]:
        heard_ns = self._arrivals.latest_ns
        for item, arrival_ns in arrivals:
            if type(item) is Packet and is_plain(item):
                names = item.channels
            else:
                try:
                    item = item if isinstance(item, Digest) else check_input(item)
                except PacketError as error:
                    self._refuse(item, error)
                    continue
                names = item.channels if isinstance(item, (Packet, Digest)) else ()
            yield item
            if arrival_ns is not None and self._stages:
                for name in names:
                    if name in heard_ns or name in self._stages.frontend.roster.rows:
                        heard_ns[name] = arrival_ns

    def _refuse(self, item: Received, error: PacketError) -> None:
        """A sensor's fault is counted. A packet that was put together wrongly is the caller's."""
        if isinstance(item, Packet) and error.reason in ("bad_time", "bad_rate"):
            self._tally.note("bad_time", item.channels[0], len(item.channels))
        elif not (isinstance(item, Packet) and getattr(item.samples, "size", None) == 0):
            raise error

    def _start(self, preset: Preset) -> Running:
        self._stages = stages = start(preset, self.settings, self.graph, self._tally)
        self.shed(self._shed_level)
        self.recall(self._recalled)
        self.marks = self._marks
        self._outbox.extend(self._feed(stages, self._opening.release()))
        return stages

    def _feed(self, stages: Running, items: Iterable[Received]) -> Iterator[Message]:
        """All input passes here, so that a daemon can have its workers detect."""
        return stages.feed(items)


class _Outbox:
    """Messages until a call returns them. Alerts are never dropped."""

    def __init__(self, tally: Tally) -> None:
        self._tally, self._numbers = tally, 0
        self._messages: dict[int, Message] = {}  # in order, by a count
        self._sizes: deque[tuple[int, int]] = deque()  # each `probabilities`, by the same
        self._count = 0

    def extend(self, messages: Iterable[Message]) -> None:
        for message in messages:
            self._count += 1
            self._messages[self._count] = message
            if isinstance(message, ProbabilitiesMessage):
                self._bound(message.columns.ticks.size + 100 * len(message.columns.names))

    def take(self) -> list[Message]:
        messages, self._messages, self._numbers = list(self._messages.values()), {}, 0
        self._sizes.clear()
        return messages

    def _bound(self, size: int) -> None:
        self._numbers += size
        while self._sizes and self._numbers > _MOST_NUMBERS:
            count, oldest = self._sizes.popleft()
            del self._messages[count]
            self._numbers -= oldest
            self._tally.counts["probabilities_shed"] += 1
        self._sizes.append((self._count, size))
