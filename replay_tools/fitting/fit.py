"""From recordings and settings to a posterior and the graph file that sums it up."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import netcp_core as nc
from netcp_core.errors import InputError
from netcp_core.routes.fitting import compile_fitting
from netcp_core.routes.table import FittedRoutes
from netcp_stream.detectors.registry import detector_of
from netcp_stream.graph.file import FitDiagnostics, GraphEdge, GraphFile
from netcp_stream.graph.worth import TrialVerdict
from netcp_stream.message import format_time, parse_time
from replay_tools.feed import Source
from replay_tools.fitting.budget import prepare_within
from replay_tools.fitting.cluster import useful_parts
from replay_tools.fitting.material import Material, Watcher, has_no_evidence, why_nothing
from replay_tools.fitting.peaks import has_more_to_learn, seconds_for_peaks, with_peaks
from replay_tools.fitting.routes import impulse_beside, learn_routes
from replay_tools.fitting.routine import SECONDS_A_MOVE, count_moves, learn_routine
from replay_tools.fitting.settings import DEFAULT_BUDGET, FitSettings
from replay_tools.fitting.stretches import Stretch, seconds_of
from replay_tools.fitting.trial import can_hold_trial, hold_trial
from replay_tools.fitting.warm_start import starting_draws

LISTED_PROBABILITY = 0.05  # A graph file's `edges` lists those at least this likely.
BURN_IN = 500  # sweeps, or a fifth of a shorter run
TRIAL_SHARE = 0.1  # of the budget, for each fit of a trial
ROUTES_SHARE = 0.5  # of the budget, at most
LONGEST_TRIAL = 20.0  # seconds

_STOPPED = {
    "agreed": "Stopped after {sweeps:,} sweeps a chain, when the chains agreed.",
    "sweeps": "Ran the {sweeps:,} sweeps a chain that were asked for.",
    "budget": "Stopped after {sweeps:,} sweeps a chain, when the time budget ran out.",
    "interrupted": "Interrupted after {sweeps:,} sweeps a chain, and kept what was sampled.",
}


@dataclass(frozen=True)
class Fit:
    """The posterior numbers its channels as `graph.channels`, and its recordings as `stretches`."""

    graph: GraphFile
    posterior: nc.Posterior
    stretches: Sequence[Stretch]
    is_empty: bool = False  # nothing changed, and the graph's diagnostics say why

    @property
    def seconds(self) -> float:
        """How much time the data covers, without its long gaps."""
        return seconds_of(self.stretches, self.graph.preset)

    @property
    def why_stopped(self) -> str:
        if self.is_empty:
            return "There was nothing to fit."
        return _STOPPED[self.posterior.stopped].format(sweeps=self.posterior.sweeps)


def fit_recordings(
    recordings: Sequence[Source],
    settings: FitSettings | None = None,
    watcher: Watcher | None = None,
    executor: Executor | None = None,
) -> Fit:
    """Fit one graph to all the recordings, as `netcp fit` does.

    The result has `graph` and `posterior`. The graph's `verdict` says what its warnings are worth,
    unless the detector lists no onsets.

    Args:
        recordings: each a `Recording`, an `OnsetTable` or a `Feed`. Channels are matched by name.
        settings: how to fit.
        watcher: is told of the progress.
        executor: runs the sampling, as for `fit`.

    >>> lags = {"north": 0, "south": 2}  # seconds
    >>> onsets = [ns.Onset(c, (60 * k + lags[c]) * 10**9) for k in range(7) for c in lags]
    >>> fit = rt.fit_recordings([rt.OnsetTable.of(onsets)], rt.FitSettings(sweeps=200))
    >>> fit.graph.likely_edges()
    {('north', 'south')}
    """
    settings, watcher = settings or FitSettings(), watcher or Watcher()
    material, settings = prepare_within(recordings, settings, watcher, executor is None)
    tried = material.onsets is not None and can_hold_trial(material.onsets, material.preset)
    later = seconds_for_peaks(material, settings) + (2 * _trial_seconds(settings) if tried else 0)
    fit = _learn_whole(material, _sparing(settings, later), watcher, executor)
    if fit.posterior.stopped == "interrupted":
        return fit
    if material.onsets is not None:
        fit = _judged(fit, _try(material, settings, watcher, executor, refit=False))
    return replace(fit, graph=with_peaks(fit.graph, material, settings))


def refit_recordings(
    recordings: Sequence[Source],
    settings: FitSettings,
    watcher: Watcher | None = None,
    executor: Executor | None = None,
) -> tuple[TrialVerdict, Fit | None]:
    """A fit only if it deserves to replace `settings.warm_start`, or to be a first graph.

    If its edges do not, the old ones stay, beside any better forecasts of thresholds.
    """
    watcher = watcher or Watcher()
    material, settings = prepare_within(recordings, settings, watcher, executor is None)
    spared = _sparing(settings, seconds_for_peaks(material, settings))
    verdict, fit = _refit_edges(material, spared, watcher, executor)
    if not (fit or has_more_to_learn(material, settings)):
        return verdict, None
    fit = fit or _with_old_edges(material, settings, verdict)
    graph = with_peaks(fit.graph, material, settings)
    return graph.verdict or verdict, replace(fit, graph=graph)


def _with_old_edges(material: Material, settings: FitSettings, refused: TrialVerdict) -> Fit:
    """The warm start's graph, or else one with no edges. Its verdict keeps what it has seen."""
    bare = replace(material, allowed=material.required, onsets=None)
    brief = replace(settings, sweeps=2, burn_in=0, budget=None, warm_start=None)
    fit = _learn(bare, brief, Watcher(), None)
    graph = settings.warm_start or fit.graph
    summary = f"{refused.summary} So the edges stay as they were, and only peaks are learned anew."
    seen = graph.verdict or TrialVerdict(outcome="success", summary="", cascades=0)
    verdict = seen.model_copy(update={"outcome": "success", "summary": summary})
    return replace(fit, graph=replace(graph, verdict=verdict))


def _refit_edges(
    material: Material, settings: FitSettings, watcher: Watcher, executor: Executor | None
) -> tuple[TrialVerdict, Fit | None]:
    began = time.monotonic()
    if material.onsets is None:
        raise InputError("--refit needs onsets to try a graph on, and this detector lists none")
    verdict = _try(material, settings, watcher, executor, refit=True)
    worths = [worth for worth in (verdict.worth, verdict.rival) if worth]
    # Where lags are too short to warn of, forecasts cannot choose, and the chains must.
    untestable = worths and not any(worth.warnings for worth in worths)
    if not (verdict.outcome == "success" or untestable):
        return verdict, None
    if verdict.since and (since_ns := parse_time(verdict.since)) > material.onsets.start_ns + 1000:
        material = material.part(since_ns, None)
    fit = _learn_whole(material, _sparing(settings, time.monotonic() - began), watcher, executor)
    if untestable:
        if not (fit.posterior.diagnostics.agreed and fit.graph.likely_edges()):
            return verdict, None
        summary = f"{verdict.summary} But its chains agree on edges, too quick to warn along."
        verdict = verdict.model_copy(update={"outcome": "success", "summary": summary})
    return verdict, _judged(fit, verdict)


def _judged(fit: Fit, verdict: TrialVerdict) -> Fit:
    return replace(fit, graph=replace(fit.graph, verdict=verdict))


def _try(
    material: Material,
    settings: FitSettings,
    watcher: Watcher,
    executor: Executor | None,
    refit: bool,
) -> TrialVerdict:
    """A trial's fits are short and have two chains, since they need not agree."""
    seconds = _trial_seconds(settings)
    quick = replace(
        settings,
        chains=min(settings.chains, 2),
        sweeps=settings.sweeps and min(settings.sweeps, 2 * BURN_IN),
        burn_in=None if settings.sweeps else BURN_IN // 5,
        budget=None if settings.sweeps else seconds,
    )

    def learn(start_ns: int | None, end_ns: int) -> GraphFile:
        watcher.trying()
        return _learn(material.part(start_ns, end_ns), quick, Watcher(), executor).graph

    assert material.onsets is not None
    rival = settings.warm_start if refit else None
    return hold_trial(material.onsets, material.preset, learn, rival, refit, seconds)


def _trial_seconds(settings: FitSettings) -> float:
    """For each of a trial's fits, and for each run of one over the held-out cascades."""
    share = TRIAL_SHARE * (settings.budget or DEFAULT_BUDGET)
    return math.inf if settings.sweeps else min(share, LONGEST_TRIAL)


def _sparing(settings: FitSettings, seconds: float) -> FitSettings:
    """The settings, with so much less budget, but at least half of it."""
    budget = settings.budget or DEFAULT_BUDGET
    return (
        settings if settings.sweeps else replace(settings, budget=max(budget - seconds, budget / 2))
    )


def _learn_whole(
    material: Material, settings: FitSettings, watcher: Watcher, executor: Executor | None
) -> Fit:
    """With what is routine, which a trial's fits do without."""
    if material.onsets is None:
        return _learn(material, settings, watcher, executor)
    seconds = SECONDS_A_MOVE * count_moves(material.tables)
    fit = _learn(material, _sparing(settings, seconds), watcher, executor)
    edges = fit.graph.likely_edges()
    routine = learn_routine(material.tables, material.sampled, material.preset, edges)
    return replace(fit, graph=replace(fit.graph, routine=routine))


def _learn(
    material: Material, settings: FitSettings, watcher: Watcher, executor: Executor | None
) -> Fit:
    preset, names = material.preset, material.names
    routes, settings = _with_routes(material, settings)
    impulse = impulse_beside(routes, preset)
    earlier = settings.warm_start
    start = starting_draws(earlier, names, preset, impulse) if earlier else None
    allowed = material.allowed
    if has_no_evidence(material):  # Sampling would only draw edges from the prior.
        allowed, settings = material.required, replace(settings, sweeps=2, burn_in=0, budget=None)
    posterior = nc.fit(
        material.ticks,
        segments=detector_of(preset).segments(),
        impulse=impulse,
        allowed=allowed,
        required=material.required,
        both_ways=material.both_ways,
        start=start,
        on_progress=watcher.sampling,
        executor=executor,
        parts=settings.parts or useful_parts(executor, settings.chains, material.ticks),
        **_sampling(settings),
    )
    diagnostics = _diagnostics(posterior)
    if nothing := why_nothing(material, posterior):
        diagnostics = diagnostics.model_copy(update={"agreed": False, "verdict": nothing})
    graph = GraphFile(
        channels=tuple(names),
        edges=_edges(posterior, names, preset.tick),
        draws=posterior.draws,
        preset=preset,
        diagnostics=diagnostics,
        positions=material.positions,
        created=format_time(time.time_ns()),
        preprocessing=settings.preprocessing.to_dict(),
        routes=routes,
    )
    return Fit(graph, posterior, material.stretches, is_empty=nothing is not None)


def _with_routes(
    material: Material, settings: FitSettings
) -> tuple[FittedRoutes | None, FitSettings]:
    """The routes, and the settings with what is left of the budget."""
    if settings.sweeps or material.onsets is None:
        return learn_routes(material, lambda: False), settings
    compile_fitting()  # not charged, like the sampler's compiling
    budget, began = settings.budget or DEFAULT_BUDGET, time.monotonic()
    routes = learn_routes(material, lambda: time.monotonic() - began > ROUTES_SHARE * budget)
    return routes, replace(settings, budget=max(budget - (time.monotonic() - began), budget / 4))


def _sampling(settings: FitSettings) -> dict[str, Any]:
    """The arguments of `nc.fit` that say how long and how hard to sample."""
    burn_in = min(BURN_IN, settings.sweeps // 5) if settings.sweeps else BURN_IN
    burn_in = burn_in if settings.burn_in is None else settings.burn_in
    return {
        "chains": settings.chains,
        "sweeps": settings.sweeps or burn_in + BURN_IN,
        "burn_in": burn_in,
        "until_agreed": None if settings.sweeps else settings.budget or DEFAULT_BUDGET,
        "particles": settings.particles,
        "seed": settings.seed,
    }


def _edges(posterior: nc.Posterior, names: Sequence[str], tick: float) -> tuple[GraphEdge, ...]:
    def rounded(value: float | None, unit: float = 1.0) -> float | None:
        return None if value is None else float(f"{value * unit:.4g}")

    return tuple(
        GraphEdge(
            leader=names[edge.leader],
            follower=names[edge.follower],
            probability=round(edge.probability, 4),
            follow_probability=rounded(edge.follow_probability),
            delay=rounded(edge.delay, tick),
            delay_low=rounded(edge.delay_low, tick),
            delay_high=rounded(edge.delay_high, tick),
        )
        for edge in posterior.edges(LISTED_PROBABILITY)
    )


def _diagnostics(posterior: nc.Posterior) -> FitDiagnostics:
    figures = posterior.diagnostics.to_dict()

    def worst(pick: Any, *keys: str) -> float | None:
        return pick((figures[key] for key in keys if figures[key] is not None), default=None)

    return FitDiagnostics(
        agreed=figures["agreed"],
        stopped=posterior.stopped,
        chains=figures["chains"],
        sweeps=posterior.sweeps,
        verdict=figures["verdict"],
        rhat=worst(max, "max_edge_rhat", "max_count_rhat"),
        effective_samples=worst(min, "min_edge_ess", "min_count_ess"),
        disagreement=figures["largest_disagreement"],
    )
