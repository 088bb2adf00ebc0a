"""The metrics of recording, refitting and reloading."""

import math
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Gauge
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from netcp_stream.graph.worth import TrialVerdict
from netcp_stream.refresh.history import Archives

RELOAD_OUTCOMES = ("success", "corrupt", "incompatible")
KEPT_OUTCOMES = (
    "too_few",
    "worse",
    "no_gain",
)  # The refit worked, and the old graph is the better.
REFIT_OUTCOMES = (
    *RELOAD_OUTCOMES,
    *KEPT_OUTCOMES,
    "failed",
    "unconverged",
    "no_data",
    "superseded",
)

_WORTH = {
    "warnings": "Warnings that a graph raised on cascades that it had not seen.",
    "right_ratio": "The share of those that came true.",
    "lead_seconds": "How far ahead they typically were.",
    "gain": "Their log-likelihood over no edges, for each cascade.",
}


class RefreshMetrics:
    def __init__(self, registry: CollectorRegistry, history: Archives) -> None:
        def gauge(name: str, meaning: str) -> Gauge:
            return Gauge(f"netcp_{name}", meaning, registry=registry)

        def outcomes(name: str, meaning: str, values: tuple[str, ...]) -> Counter:
            counter = Counter(f"netcp_{name}", meaning, ["outcome"], registry=registry)
            for value in values:
                counter.labels(value)  # Present from the start, so that increase() sees the first.
            return counter

        self.refits = outcomes("refits", "Refits by the daemon's own child.", REFIT_OUTCOMES)
        self.reloads = outcomes("graph_reloads", "Graph files that others wrote.", RELOAD_OUTCOMES)
        self.refitting = gauge("refit_running", "1 while a refit runs.")
        self.refit_seconds = gauge("refit_duration_seconds", "How long the last refit took.")
        self.file_in_use = gauge("graph_reload_successful", "0 while the graph file is refused.")
        self.file_in_use.set(1)
        self._cascades = gauge("refit_cascades", "Cascades that the last refit had.")
        self._worth = {
            name: Gauge(f"netcp_trial_{name}", meaning, ["graph"], registry=registry)
            for name, meaning in _WORTH.items()
        }
        for graph in ("in_use", "refit"):
            self.note_verdict(graph, None)
        registry.register(_HistoryCollector(history))

    def note_verdict(self, graph: str, verdict: TrialVerdict | None) -> None:
        """`graph` is `in_use`, or `refit` for the last refit. What is not known is NaN."""
        worth = verdict.worth if verdict else None
        figures = dict.fromkeys(_WORTH, math.nan)
        if worth:
            figures |= {"warnings": worth.warnings, "gain": worth.gain / worth.cascades}
        if worth and worth.warnings:
            figures["right_ratio"] = worth.right / worth.warnings
        if worth and worth.lead is not None:
            figures["lead_seconds"] = worth.lead
        for name, value in figures.items():
            self._worth[name].labels(graph).set(value)
        if verdict and graph == "refit":
            self._cascades.set(verdict.cascades)


class _HistoryCollector(Collector):
    def __init__(self, history: Archives) -> None:
        self._history = history

    def collect(self) -> Iterator[Metric]:
        recorder, onsets = self._history.recorder, self._history.onsets
        yield GaugeMetricFamily("netcp_record_bytes", "Size of the record.", recorder.size)
        yield GaugeMetricFamily("netcp_record_seconds", "Data in the record.", recorder.seconds)
        yield CounterMetricFamily(
            "netcp_record_failures", "Writes to the record that failed.", recorder.failures
        )
        dropped = CounterMetricFamily(
            "netcp_record_dropped_samples", "Samples left out of the record.", labels=["reason"]
        )
        for reason, count in recorder.dropped.items():
            dropped.add_metric([reason], count)
        yield dropped
        yield GaugeMetricFamily("netcp_archive_onsets", "Onsets in the archive.", onsets.count)
        yield GaugeMetricFamily(
            "netcp_archive_seconds", "Time that it has watched.", onsets.seconds
        )
        yield CounterMetricFamily(
            "netcp_archive_failures", "Writes to the archive that failed.", onsets.failures
        )
        yield CounterMetricFamily(
            "netcp_archive_dropped_onsets", "Onsets left out of the archive.", onsets.dropped
        )
