"""The daemon's Prometheus metrics, read at each scrape from the parts that keep the numbers."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from typing import get_args

from prometheus_client import CollectorRegistry, Info, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from netcp_stream.daemon.config import Config
from netcp_stream.daemon.http import HttpServer, Probes
from netcp_stream.daemon.links import Links
from netcp_stream.daemon.pipeline import Pipeline
from netcp_stream.daemon.state.checkpoint import Checkpoints
from netcp_stream.daemon.state.journal import Journal
from netcp_stream.daemon.status import Status
from netcp_stream.engine.health import Condition
from netcp_stream.engine.tally import FAULTS, REFUSALS
from netcp_stream.message import AlertKind, parse_time
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.refusal import REASONS

KINDS = get_args(AlertKind)
CONDITIONS = tuple(condition.name for condition in Condition if condition)

Values = float | None | Mapping[str, float]


def _family(name: str, meaning: str, values: Values, label: str = "") -> Metric:
    """A counter if the name ends in _total. With None it has no sample yet."""
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"netcp_{name}", meaning, labels=[label] if label else [])
    if isinstance(values, Mapping):
        for key, value in values.items():
            family.add_metric([key], value)
    elif values is not None:
        family.add_metric([], values)
    return family


def _from_zero(keys: tuple[str, ...], counts: Mapping[str, int]) -> dict[str, int]:
    """Every series is there from the start, so that increase() sees its first step."""
    return {**dict.fromkeys(keys, 0), **counts}


def _age(moment: float | None) -> float | None:
    return None if moment is None else time.time() - moment


def _version() -> str:
    try:
        return version("netcp")
    except PackageNotFoundError:
        return "unknown"


class _Group(Collector):
    """One collector for each group, so that `/metrics?name[]=...` computes only that group."""

    def __init__(self, rows: Callable[[], Iterator[tuple]]) -> None:
        self._rows = rows

    def collect(self) -> Iterator[Metric]:
        return (_family(*row) for row in self._rows())


@dataclass(frozen=True)
class DaemonMetrics:
    """Scraped on the event loop, which is the only thread that changes what it iterates over."""

    config: Config
    probes: Probes
    pipeline: Pipeline
    status: Status
    links: Links
    http: HttpServer
    journal: Journal
    checkpoints: Checkpoints

    def register(self, registry: CollectorRegistry) -> None:
        ProcessCollector(registry=registry)
        build = Info("netcp_build", "Always 1.", registry=registry)
        build.info({"version": _version(), "source": self.config.source})
        for rows in (self._input, self._engine, self._channels, self._state, self._links):
            registry.register(_Group(rows))

    def _input(self) -> Iterator[tuple]:
        inbox, figures = self.pipeline.inbox, self.pipeline.figures
        rejected = Counter(_from_zero(REASONS, inbox.rejected))
        rejected.update({reason: figures.stats.get(reason, 0) for reason in REFUSALS})
        rejected["engine_fault"] = figures.abandoned
        faults = Counter({reason: figures.stats.get(reason, 0) for reason in FAULTS})
        faults.update(figures.decoder_drops)
        faults.update(self.links.left_out())
        unselected, silence = figures.stats.get("unselected", 0), self.status.silence
        yield "packets_total", "Payloads received.", inbox.received, "transport"
        yield "packets_rejected_total", "Packets refused.", rejected, "reason"
        yield "packets_unselected_total", "Channels' packets left out by choice.", unselected
        yield "samples_total", "Samples accepted.", figures.stats.get("samples", 0)
        yield "onsets_total", "Onsets accepted.", figures.stats.get("onsets", 0)
        yield "stream_faults_total", "Input dropped or repaired.", faults, "reason"
        yield "gaps_total", "Breaks in a channel's samples.", figures.stats.get("gaps", 0)
        yield "input_silence_seconds", "Since any data came, or since the start.", silence
        yield "input_silence_limit_seconds", "After which input is silent.", self.status.limit
        yield "queue_packets", "Packets that wait for the engine.", len(inbox)
        yield "queue_fill_ratio", "Share of the queue in use; packets drop at 1.", inbox.fill

    def _engine(self) -> Iterator[tuple]:
        probes, pipeline = self.probes, self.pipeline
        figures, graph = pipeline.figures, pipeline.worker.engine.graph
        restarts, data_ns = figures.stats.get("worker_restarts", 0), figures.network_time_ns
        errors = figures.errors + probes.errors + restarts + figures.stats.get("worker_errors", 0)
        created, edges = None, graph.likely_edges() if graph else ()
        with suppress(ValueError):
            created = parse_time(graph.created) / NS_PER_SECOND if graph and graph.created else None
        yield "ready", "1 while /readyz answers 200.", not probes.not_ready()
        yield "engine_errors_total", "Internal faults that were logged and survived.", errors
        yield "worker_restarts_total", "Workers that died and were started again.", restarts
        yield "sweeps_total", "Sweeps of the sampler.", figures.stats.get("sweeps", 0)
        yield "sweeps_shed_total", "Sweeps skipped under load.", figures.stats.get("sweeps_shed", 0)
        shed = figures.stats.get("probabilities_shed", 0)
        yield "probabilities_shed_total", "Stale `probabilities` messages that were dropped.", shed
        yield "shed_level", "0 is normal; 1 and 2 skip sweeps.", pipeline.governor.level
        yield "network_time_seconds", "The data's time.", data_ns and data_ns / NS_PER_SECOND
        yield "alerts_total", "Alerts and revisions.", _from_zero(KINDS, pipeline.alerts), "kind"
        yield "warning_outcomes_total", "How warnings ended.", figures.warning_outcomes, "outcome"
        yield "graph_age_seconds", "Since the graph in use was fitted.", _age(created)
        yield "graph_edges", "Edges above 0.5 in the graph in use.", len(edges)

    def _channels(self) -> Iterator[tuple]:
        channels = self.pipeline.channels
        labelled = channels[: self.config.http.max_labelled_channels]
        unhealthy = _from_zero(CONDITIONS, Counter(c.health for c in channels if c.health != "ok"))
        latency = {c.name: c.latency for c in labelled if c.latency is not None}
        current = {c.name: c.current for c in labelled}
        changes = {c.name: self.pipeline.changes[c.name] for c in labelled}
        yield "channels", "Channels watched.", len(channels)
        yield "channels_unlabelled", "Those with no series.", len(channels) - len(labelled)
        yield "channels_unhealthy", "Channels with an open health alert.", unhealthy, "state"
        warming = sum(channel.is_warming_up for channel in channels)
        yield "channels_warming_up", "Channels that cannot raise a change yet.", warming
        yield "channel_latency_seconds", "From a last sample to its arrival.", latency, "channel"
        yield "change_probability", "The chance that it has just changed.", current, "channel"
        yield "changes_total", "Changes raised, each counted once.", changes, "channel"

    def _state(self) -> Iterator[tuple]:
        journal, checkpoints = self.journal, self.checkpoints
        failures = checkpoints.failures
        yield "journal_writable", "0 while alerts cannot be journalled.", journal.writable
        yield "journal_read_failures_total", "Reads that failed.", journal.read_failures
        yield "alerts_not_durable_total", "Alerts sent without the disk.", journal.not_durable
        yield "checkpoint_failures_total", "Saves and restores that failed.", failures, "operation"
        yield "checkpoint_age_seconds", "Since the last was saved.", _age(checkpoints.saved_at)

    def _links(self) -> Iterator[tuple]:
        links = self.links
        connected: dict[str, bool] = {}
        failures: Counter[str] = Counter()
        for link in (*links.inputs, *links.outputs):
            connected[link.url] = connected.get(link.url, True) and link.connected
            if link.transport == "mqtt":
                failures[link.url] += link.failures
        failures.update({source.url: source.failures for source in links.seedlinks()})
        missing = {source.url: len(source.missing) for source in links.seedlinks()}
        refusals = {
            "mqtt": sum(link.refusals for link in (*links.inputs, *links.outputs)),
            "zeromq": links.context.refusals,
        }
        pending = {output.url: output.pending for output in links.backlogs}
        lost = {out.url: out.dropped_alerts + each.skipped for out, each in links.backlogs.items()}
        dropped = {out.url: out.dropped + lost.get(out.url, 0) for out in links.outputs}
        refused = {output.url: output.refused for output in links.backlogs}
        hook = links.webhook
        hooks, failing = (hook.failures, hook.failing_seconds) if hook else (0, 0)
        yield "transport_connected", "1 while the link is up.", connected, "endpoint"
        yield "transport_failures_total", "Connections failed or lost.", failures, "endpoint"
        yield "transport_refusals_total", "Credentials that were refused.", refusals, "transport"
        yield "seedlink_selections_missing", "Refused, or never heard.", missing, "endpoint"
        yield "alerts_pending", "Alerts that an output has yet to deliver.", pending, "output"
        yield "messages_dropped_total", "Messages that an output gave up on.", dropped, "output"
        yield "alerts_dropped_total", "Those of them that were alerts.", lost, "output"
        yield "messages_refused_total", "Refused by a broker or webhook.", refused, "output"
        yield "webhook_failures_total", "Posts that failed and will be repeated.", hooks
        yield "webhook_failing_seconds", "For how long it has taken no post.", failing
        yield "http_connections", "HTTP connections that are open.", self.http.connections
        yield "http_connections_closed_total", "Those cut off.", self.http.closed, "reason"
