"""The report of a detection run, from what the engine's messages came to."""

import statistics
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from netcp_core.errors import InputError
from netcp_stream.channels.sites import locate
from netcp_stream.detectors.registry import detector_of
from netcp_stream.engine import EngineSettings
from netcp_stream.graph.file import GraphFile
from netcp_stream.message import format_duration, format_time, parse_time
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.page.scales import Scales
from netcp_stream.presets import Preset, choose_preset, get_preset
from replay_tools.detection import settings_for
from replay_tools.exports.findings import Alert, Findings
from replay_tools.feed import Feed, Source
from replay_tools.report.document import Report, faults, warm_ups, write_report
from replay_tools.report.signals import ReportPart, display_steps
from replay_tools.tick_table import Span

LONG_GAP = 3_000  # ticks; what lies on either side of one is shown apart

_SHOWN = ("incident", "exceedance", "event", "change", "lead_lag", "health")
_UNSHOWN_FIELDS = frozenset(["v", "source", "seq", "key", "later", "band", "basis", "offset"])


def write_detect_report(
    path: Path | str,
    findings: Findings,
    recording: Source,
    settings: EngineSettings,
    graph: GraphFile | None = None,
    title: str = "detection",
) -> None:
    """`findings` must have been given the run's probabilities as well as its alerts."""
    feed = Feed.of(recording)
    preset = settings.tuned(_preset_used(feed, settings_for(feed, settings, graph), graph))
    feed = feed.select(findings.ticks.channels())
    if not feed.names:
        raise InputError("there is nothing to report: the recording is too short to analyse")
    alerts = findings.alerts()
    # Between onsets, silence is no gap.
    spans = findings.ticks.stretches(sys.maxsize // 2 if feed.onsets else LONG_GAP)
    shown = _shown(alerts, findings.alarms)
    parts = [_part(findings, shown, feed, span) for span in spans]
    sampled = feed.recording.channels if feed.recording else []
    warming = warm_ups(sampled, detector_of(preset).make().warm_up)
    report = Report(
        title=title,
        trust="plain",
        headline=_headline(alerts),
        verdict=_about_graph(graph),
        facts=_facts(feed, preset, parts, alerts, graph),
        channels=feed.names,
        tick_ns=findings.tick_ns,
        parts=parts,
        # A filter would make a swing look smaller than what its threshold was held against.
        steps=display_steps(None if settings.thresholds else preset, feed.recording),
        scales=Scales(settings, preset),
        graph=graph,
        positions=locate(feed.names, settings.positions or (graph.positions if graph else {})),
        record=_record(findings),
        outages=warming + faults(alerts, parts[-1].end_ns),
    )
    write_report(path, report)


def _preset_used(feed: Feed, settings: EngineSettings, graph: GraphFile | None) -> Preset:
    preset = graph.preset if graph else settings.preset
    if isinstance(preset, Preset):
        return preset
    rates = list(feed.rates.values())
    name = preset or choose_preset(feed.names, rates, feed.first_samples(feed.names))
    return get_preset(name, rates)


def _headline(alerts: Sequence[Alert]) -> str:
    severities = [alert["severity"] for alert in alerts if alert["kind"] == "incident"]
    count, critical = len(severities), severities.count("critical")
    if count < 2:
        return f"One {'critical ' * critical}incident." if count else "No incidents."
    return f"{count:,} incidents, {f'{critical:,}' if critical else 'none'} of them critical."


def _shown(alerts: Sequence[Alert], alarms: Mapping[str, Alert]) -> list[Alert]:
    """Warnings are many, so a member keeps just its lead. An exceedance keeps its forecast."""
    leads = {each["change_id"]: each["lead_time"] for each in alerts if _came_true(each)}
    shown: list[Alert] = []
    for alert in (each for each in alerts if each["kind"] in _SHOWN):
        kept = {name: value for name, value in alert.items() if name not in _UNSHOWN_FIELDS}
        if "members" in kept:
            kept["members"] = [
                {**each, "lead_time": leads.get(each["change_id"])} for each in kept["members"]
            ]
        if alert["id"] in alarms:
            kept["alarm"] = alarms[alert["id"]]
        shown.append(kept)
    return shown


def _came_true(alert: Alert) -> bool:
    return alert["kind"] == "warning" and alert.get("outcome") == "confirmed"


def _record(findings: Findings) -> dict[str, Any]:
    warnings = [alert for alert in findings.alerts(retracted=True) if alert["kind"] == "warning"]
    ended = [alert for alert in warnings if "outcome" in alert]
    leads = [alert["lead_time"] for alert in ended if _came_true(alert)]
    outcomes = Counter(alert["outcome"] for alert in ended)
    return {"outcomes": outcomes, "lead": 1e3 * statistics.median(leads or [0])}


def _part(findings: Findings, alerts: Sequence[Alert], feed: Feed, span: Span) -> ReportPart:
    start_ns, end_ns = (tick * findings.tick_ns for tick in span)
    read = {name: findings.ticks.read(name, span) for name in feed.names}
    # A threshold that was not passed has the time at which it was expected to be.
    dated = ((min(parse_time(it["time"]), parse_time(it["issued"])), it) for it in alerts)
    shown = [alert for time_ns, alert in dated if start_ns <= time_ns < end_ns]
    changes = {name: (ticks, values[:, 0]) for name, (ticks, values) in read.items()}
    return ReportPart(feed.recording, start_ns, end_ns, changes, shown, feed.onsets)


def _about_graph(graph: GraphFile | None) -> str:
    if graph is None:
        return "No graph was given; netcp fit learns one to warn from."
    if graph.diagnostics is None:
        return "The graph was given, not fitted."
    if graph.verdict and graph.verdict.outcome == "success" and not graph.diagnostics.agreed:
        return "The graph did better than none in its trial, but do not rely on any one edge."
    return f"The graph was fitted earlier. {graph.diagnostics.verdict}"


def _facts(
    feed: Feed,
    preset: Preset,
    parts: Sequence[ReportPart],
    alerts: Sequence[Alert],
    graph: GraphFile | None,
) -> dict[str, str]:
    counts = Counter(alert["kind"] for alert in alerts)
    seconds = sum(part.end_ns - part.start_ns for part in parts) / NS_PER_SECOND
    start_ns = feed.limits[0] if feed.limits else feed.start_ns
    facts = {
        "Channels": f"{len(feed.names):,}",
        "Data": f"{format_duration(seconds)} from {format_time(start_ns)[:10]}",
        "Preset": preset.name,
        "Events": f"{counts['event']:,}",
        "Changes": f"{counts['change']:,}",
        "Sensor faults": f"{counts['health']:,}",
    }
    if leads := [alert["lead_time"] for alert in alerts if alert.get("passed")]:
        facts["Thresholds passed"] = (
            f"{len(leads):,}, {sum(it > 0 for it in leads):,} after a warning"
        )
    if located := sum("origin" in alert for alert in alerts):
        facts["Events located"] = f"{located:,}"
    if graph and graph.routes:
        facts["Routes learned"] = f"{len(graph.routes.routes):,}"
    if graph:
        facts["Changes traced to a leader"] = f"{counts['lead_lag']:,}"
    return facts
