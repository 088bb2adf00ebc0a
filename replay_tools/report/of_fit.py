"""The report of a fit. Its changes and events are read off the posterior."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_stream.engine import EngineSettings
from netcp_stream.message import format_duration, format_time
from netcp_stream.page.scales import Scales
from netcp_stream.presets import Preset
from replay_tools.fitting import Fit, Preprocessing
from replay_tools.report.document import Report, write_report
from replay_tools.report.signals import Alert, ReportPart, display_steps

Changes = Mapping[str, tuple[NDArray, NDArray]]
Onset = tuple[int, str, float]  # tick, channel and probability

NEAR = 2  # Probability within this many ticks of a peak belongs to the same change.


def write_fit_report(path: Path | str, fit: Fit, title: str = "fit") -> None:
    graph, diagnostics = fit.graph, fit.graph.diagnostics
    assert diagnostics is not None
    steps = Preprocessing()
    if source := next(filter(None, (each.source for each in fit.stretches)), None):
        steps = replace(source.steps, standardise=False)
        steps = steps or display_steps(graph.preset, source.recording)
    parts = [_part(fit, index) for index in range(len(fit.stretches))]
    worth = graph.verdict.summary if graph.verdict else ""
    headline = "The fit has converged." if diagnostics.agreed else "Do not rely on this fit yet."
    if graph.verdict and graph.verdict.outcome == "success" and not diagnostics.agreed:
        headline = "Its warnings beat having no graph, but do not rely on any one edge."
    report = Report(
        title=title,
        trust="agreed" if diagnostics.agreed else "doubtful",
        headline=headline,
        verdict=f"{diagnostics.verdict} {fit.why_stopped} {worth}".strip(),
        facts=_facts(fit, parts),
        channels=graph.channels,
        tick_ns=graph.preset.tick_ns,
        parts=parts,
        steps=steps,
        scales=Scales(EngineSettings(), graph.preset),
        graph=graph,
        positions=graph.positions,
    )
    write_report(path, report)


def _facts(fit: Fit, parts: Sequence[ReportPart]) -> dict[str, str]:
    graph, trust = fit.graph, fit.graph.diagnostics
    kinds = [alert["kind"] for part in parts for alert in part.alerts]
    facts = {
        "Channels": f"{len(graph.channels):,}",
        "Data": format_duration(fit.seconds) + f" in {len(parts):,} stretches" * (len(parts) > 1),
        "Preset": f"{graph.preset.name}, in ticks of {format_duration(graph.preset.tick)}",
        "Changes": f"{kinds.count('change'):,}",
        "Events": f"{kinds.count('event'):,}",
        "Edges above 0.5": f"{len(graph.likely_edges()):,}",
    }
    if graph.routes:
        facts["Routes"] = f"{len(graph.routes.routes):,}, from {graph.routes.cascades:,} cascades"
    if trust and trust.rhat and trust.effective_samples:
        facts["Largest R-hat"] = f"{trust.rhat:.2f}"
        facts["Fewest effective samples"] = f"{trust.effective_samples:,.0f}"
    return facts


def _part(fit: Fit, index: int) -> ReportPart:
    stretch, preset = fit.stretches[index], fit.graph.preset
    first, end = stretch.span
    changes = {}
    for channel, name in enumerate(fit.graph.channels):
        ticks, probability = fit.posterior.change_marginals(index, channel)
        changes[name] = first + ticks, probability
    onsets = sorted(_onsets(changes))
    alerts: list[Alert] = [_change(onset, preset) for onset in onsets]
    alerts += [_event(group, preset) for group in _cascades(onsets, _longest_lag(fit))]
    span = first * preset.tick_ns, end * preset.tick_ns
    return ReportPart(
        stretch.source.recording if stretch.source else None, *span, changes, alerts, stretch.picks
    )


def _onsets(changes: Changes) -> Iterator[Onset]:
    """Each peak of probability that, with its neighbours, is more likely a change than not."""
    for name, (ticks, probability) in changes.items():
        left = probability.astype(float)
        peaks = np.flatnonzero(left > 0.5 / (2 * NEAR + 1))
        for peak in peaks[np.argsort(-left[peaks], kind="stable")]:
            near = slice(*np.searchsorted(ticks, [ticks[peak] - NEAR, ticks[peak] + NEAR + 1]))
            if left[peak] > 0 and (mass := left[near].sum()) > 0.5:
                left[near] = 0
                yield int(ticks[peak]), name, min(float(mass), 1.0)


def _longest_lag(fit: Fit) -> int:
    """How many ticks may pass between two changes of one cascade, going by the likely edges."""
    preset = fit.graph.preset
    delays = [edge.delay or 0.0 for edge in fit.graph.edges if edge.probability > 0.5]
    return preset.ticks(min(2 * max(delays), preset.max_delay) if delays else preset.horizon / 2)


def _cascades(onsets: Sequence[Onset], lag: int) -> Iterator[Sequence[Onset]]:
    """Each run of changes that spans several channels."""
    breaks = np.flatnonzero(np.diff([tick for tick, _, _ in onsets]) > lag) + 1
    for first, end in zip([0, *breaks], [*breaks, len(onsets)], strict=True):
        if len({channel for _, channel, _ in onsets[first:end]}) > 1:
            yield onsets[first:end]


def _change(onset: Onset, preset: Preset) -> dict[str, Any]:
    tick, channel, probability = onset
    time = format_time(tick * preset.tick_ns + preset.tick_ns // 2)
    named = {"kind": "change", "id": f"{tick} {channel}", "channel": channel}
    return {**named, "time": time, "probability": round(probability, 2)}


def _event(onsets: Sequence[Onset], preset: Preset) -> Alert:
    changes = [_change(onset, preset) for onset in onsets]
    members: dict[str, Alert] = {}
    for change in changes:
        member = {"channel": change["channel"], "time": change["time"], "change_id": change["id"]}
        members.setdefault(change["channel"], member)
    named = {"kind": "event", "id": f"from {changes[0]['id']}"}
    return {**changes[0], **named, "members": list(members.values())}
