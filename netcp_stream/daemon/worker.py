"""All that runs on the engine's thread: decode, detect, journal. It touches no socket."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from operator import length_hint
from typing import Any

import orjson

from netcp_core.errors import InputError
from netcp_stream.channels.gains import Gains
from netcp_stream.channels.thresholds import Thresholds
from netcp_stream.daemon.inbox import Arrival
from netcp_stream.daemon.renaming import Renaming
from netcp_stream.daemon.state.checkpoint import Checkpoints, Snapshot
from netcp_stream.daemon.state.journal import Journal
from netcp_stream.digest import KIND, Received, resend_levels, shown
from netcp_stream.engine import ChannelStatus, Engine, EngineSettings
from netcp_stream.graph.file import GraphFile
from netcp_stream.graph.worth import TrialVerdict
from netcp_stream.message import Message, alert_message
from netcp_stream.onset import Input
from netcp_stream.packet import Packet
from netcp_stream.refusal import PacketError
from netcp_stream.transports.base import Outgoing
from netcp_stream.transports.throttle import ThrottledLog, throttle_factor
from netcp_stream.wire import Decoder
from netcp_stream.wire.topics import topic_for

log = logging.getLogger(__name__)

_JOURNALLED = ("alerts", "data")  # The second is the topic of a forwarder's digests.
_REMEMBERED_ALERTS = 20_000
_FRUITLESS_ATTEMPTS = 100  # A packet can leave the engine many steps, and each may fail.


@dataclass
class Figures:
    """Copies of the engine's numbers, which the event loop may read while the engine runs."""

    stats: dict[str, int] = field(default_factory=dict)
    decoder_drops: dict[str, int] = field(default_factory=dict)
    warning_outcomes: dict[str, int] = field(default_factory=dict)
    network_time_ns: int | None = None
    errors: int = 0
    abandoned: int = 0  # Packets that a failing engine never took.
    signs_of_life: int = 0  # onsets and clocks, which show that a quiet picker is still there


@dataclass
class Result:
    """What one job leaves for the event loop to do."""

    figures: Figures
    messages: list[tuple[Message, Outgoing]]
    packets: list[Input] = field(default_factory=list)
    rejections: list[tuple[str, str]] = field(default_factory=list)
    channels: list[ChannelStatus] | None = None
    requests: list[Outgoing] = field(default_factory=list)


def outgoing(network: str, message: Message) -> Outgoing:
    """Anything but an alert, which the journal numbers first."""
    retained = message.levels[0] in ("graph", "status")
    return Outgoing(topic_for(network, message.levels), message.payload(), retained=retained)


class Worker:
    def __init__(
        self,
        engine: Engine,
        decoder: Decoder,
        journal: Journal,
        network: str,
        record: Callable[[Packet], None],
        renaming: Renaming | None = None,
    ) -> None:
        self.engine = engine
        # Alerts that page someone until they end. The engine must know them, however old they are.
        self.left_open: Callable[[], list[dict[str, Any]]] = list
        self._decoder, self._journal = decoder, journal
        self._network, self._record = network, record
        self._use(renaming or Renaming({}))
        self._errors = self._abandoned = self._signs_of_life = 0
        self._until_survey = 0  # calls of `tend`
        self._graph: Message | None = None
        self._refit: dict[str, Any] | None = None  # the last refit's verdict
        self._log = ThrottledLog(log)

    def resume(self, checkpoints: Checkpoints | None) -> list[Message]:
        """Take up where the last run ended. Returns that run's last alerts."""
        snapshot = checkpoints.load() if checkpoints else None
        if checkpoints and snapshot:
            self._decoder.recall(snapshot.sensors or {})
            try:
                self.engine.restore(snapshot.engine, snapshot.arrays)
            except InputError as error:
                checkpoints.refuse(str(error))
            else:
                preset = self.engine.preset.name if self.engine.preset else "not yet chosen"
                text = "resumed %d channels, preset %s, from %s"
                log.info(text, len(self.engine.channels()), preset, checkpoints.path)
        return self._recall()

    def reconfigure(self, settings: EngineSettings, renaming: Renaming) -> Result:
        gone = self._renaming.given_up(renaming, [each.name for each in self.engine.channels()])
        result = self._finish(self.engine.reconfigure(settings, set(gone)))
        self._use(renaming)
        self._recall()
        return result

    def _use(self, renaming: Renaming) -> None:
        self._renaming, settings, sampler = renaming, self.engine.settings, self._decoder.sampler
        thresholds, gains = Thresholds(settings.thresholds), Gains(settings.positions)

        def is_past(name: str, sent: float) -> bool:
            value = sent / gains.of(name := renaming.name(name)).counts
            return any(limit.excess(value) >= 0 for limit in thresholds.limits(name))

        def is_watched(name: str) -> bool:
            """A forwarder cannot know which channels have a threshold at its hub."""
            return settings.forwards or bool(thresholds.limits(renaming.name(name)))

        sampler.is_watched, sampler.is_past = is_watched, is_past

    def _recall(self) -> list[Message]:
        if self.engine.settings.forwards:
            return []
        try:
            stored = self._journal.latest(_REMEMBERED_ALERTS)
            earlier: list[dict[str, Any]] = [orjson.loads(alert.payload) for alert in stored]
            earlier = [alert for alert in earlier if alert["kind"] != KIND]
            known = {alert["id"] for alert in earlier}
            self.engine.recall([it for it in self.left_open() if it["id"] not in known] + earlier)
        except (ValueError, LookupError, TypeError) as error:
            log.warning("the journal's last alerts are damaged, so ids may repeat: %r", error)
            return []
        return list(map(alert_message, earlier))

    def process(self, batch: Sequence[Arrival], shed_level: int) -> Result:
        arrivals: list[tuple[Received, int]] = []
        rejections: list[tuple[str, str]] = []
        for payload, topic, sender, time_ns, _, delayed, is_outage in batch:
            if is_outage:
                self._decoder.interrupt()
                continue
            try:
                packets = self._decoder.decode(payload, topic, sender, time_ns, delayed)
            except PacketError as error:
                origin = topic or sender
                rejections.append((error.reason, f"{origin!r:.200}: " * bool(origin) + str(error)))
            except Exception:
                self._note_error("decoder")
            else:
                for packet in packets:
                    arrivals.append((self._renaming(packet), time_ns))
        self.engine.shed(shed_level)
        result = self._finish(self._record_and_feed(arrivals))
        result.packets, result.rejections = shown(item for item, _ in arrivals), rejections
        return result

    def _record_and_feed(self, arrivals: Sequence[tuple[Received, int]]) -> list[Message]:
        for packet, _ in arrivals:
            if isinstance(packet, Packet):
                self._record(packet)
            else:
                self._signs_of_life += 1
        return self._feed(arrivals)

    def _feed(self, arrivals: Sequence[tuple[Received, int]]) -> list[Message]:
        """A packet that trips a fault in the engine must not take its neighbours with it.

        The engine takes them one at a time, so after a fault it goes on with those that are left.
        """
        waiting, fruitless = iter(arrivals), 0
        while fruitless < _FRUITLESS_ATTEMPTS:
            before = length_hint(waiting)
            try:
                return self.engine.feed_many(waiting)
            except Exception:
                self._note_error("engine")
            fruitless = fruitless + 1 if length_hint(waiting) == before else 0
        self._abandoned += sum(1 for _ in waiting)
        return []

    def _note_error(self, part: str) -> None:
        self._errors += 1
        self._log.warning(part, "the %s failed on a packet; going on", part, exc_info=True)

    def tend(self, heard_ns: int | None = None) -> Result:
        """What must happen even when nothing arrives. All sent by `heard_ns` has been processed."""
        self._journal.maintain()
        due = map(self._renaming, self._decoder.poll(heard_ns) if heard_ns else ())
        held = [(packet, heard_ns or 0) for packet in due]
        messages = self._record_and_feed(held) if held else []
        channels, self._until_survey = None, self._until_survey - 1
        if self._until_survey <= 0:
            messages += self.engine.poll(time.time_ns())
            channels = self.engine.channels()
            self._until_survey = round(throttle_factor(len(channels)))
        result = self._finish(messages)
        result.packets, result.channels = shown(item for item, _ in held), channels
        result.requests = [Outgoing(*request) for request in self._decoder.take_requests()]
        for source, request in self._decoder.take_resends().items():
            topic = topic_for(self._network, resend_levels(source))
            result.requests.append(Outgoing(topic, request))
        return result

    def set_graph(self, graph: GraphFile) -> Result:
        messages = self.engine.set_graph(graph)
        self._refit = None  # It was about the graph before.
        return self._finish(messages)

    def mark_routine(self, incident: str) -> Result:
        return self._finish(self.engine.mark_routine(incident))

    def tell_verdict(self, verdict: TrialVerdict) -> Result:
        """The graph in use is published again with the verdict, unless it is that very refit."""
        self._refit, graph = verdict.model_dump(), self._graph
        is_news = graph and graph.body["verdict"] != self._refit
        return self._finish([graph] if graph and is_news else [])

    def _with_refit(self, message: Message) -> Message:
        if message.levels[0] != "graph":
            return message
        self._graph = message
        return Message(message.levels, {**message.body, "refit": self._refit})

    def snapshot(self) -> Snapshot:
        return Snapshot(*self.engine.snapshot(), self._decoder.memory())

    def _finish(self, messages: Sequence[Message]) -> Result:
        messages = list(map(self._with_refit, messages))
        kept = [message for message in messages if message.levels[0] in _JOURNALLED]
        numbered = iter(self._journal.append(kept) if kept else ())
        ready = [
            next(numbered) if m.levels[0] in _JOURNALLED else (m, outgoing(self._network, m))
            for m in messages
        ]
        figures = Figures(
            self.engine.stats,
            dict(self._decoder.dropped),
            self.engine.warning_outcomes,
            self.engine.network_time_ns,
            self._errors,
            self._abandoned,
            self._signs_of_life,
        )
        return Result(figures, ready)
