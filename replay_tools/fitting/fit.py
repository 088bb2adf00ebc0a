"""From recordings and settings to a posterior and the graph file that sums it up."""

from __future__ import annotations

import logging
import time
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

import netcp_core as nc
from netcp_core.errors import InputError
from netcp_stream.graph.file import GraphFile
from netcp_stream.graph.worth import TrialVerdict
from netcp_stream.message import format_time, parse_time
from replay_tools.feed import Source
from replay_tools.fitting import verdicts
from replay_tools.fitting.budget import LEAST_READING, READING_SHARE, Budget, budget_of
from replay_tools.fitting.edges import diagnostics_of, graph_edges, sample_edges
from replay_tools.fitting.material import Material, Watcher, prepare, why_nothing
from replay_tools.fitting.peaks import has_more_to_learn, with_peaks
from replay_tools.fitting.routes import learn_routes
from replay_tools.fitting.routine import learn_routine
from replay_tools.fitting.settings import FitSettings
from replay_tools.fitting.stretches import Stretch, seconds_of
from replay_tools.fitting.trial import NO_TIME, hold_trial

log = logging.getLogger(__name__)

# A trial's fits need not agree, and one that learns from less can only understate the graph.
TRIAL_SWEEPS, TRIAL_ONSETS = 100, 15_000
LEAST_TRIAL = 4.0  # seconds; with less, setting one up would overrun
REFIT_TRIAL_SHARE = 0.5  # of the budget, since a refit's trial tries several memories and a rival

_STOPPED = {
    "agreed": "Stopped after {sweeps:,} sweeps a chain, when the chains agreed.",
    "sweeps": "Ran the {sweeps:,} sweeps a chain that were asked for.",
    "work": "Stopped after {sweeps:,} sweeps a chain, the most that is run without --sweeps.",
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
        said = _STOPPED[self.posterior.stopped].format(sweeps=self.posterior.sweeps)
        cuts = self.graph.diagnostics
        if cuts and not self.graph.verdict:  # A verdict says this itself.
            return f"{said} {verdicts.cut_short(cuts.cut_short, cuts.unread)}".strip()
        return said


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
    settings = settings or FitSettings()
    with budget_of(settings.budget) as budget:
        fitter = _Fitter(recordings, settings, budget, watcher or Watcher(), executor)
        return fitter.owning_up(fitter.fit())


def refit_recordings(
    recordings: Sequence[Source],
    settings: FitSettings,
    watcher: Watcher | None = None,
    executor: Executor | None = None,
) -> tuple[TrialVerdict, Fit | None]:
    """A fit only if it deserves to replace `settings.warm_start`, or to be a first graph.

    If its edges do not, the old ones stay, beside any better forecasts of thresholds.
    """
    with budget_of(settings.budget) as budget:
        fitter = _Fitter(recordings, settings, budget, watcher or Watcher(), executor)
        verdict, fit = fitter.refit()
    if fit is None:
        return _with_remark(verdict, fitter.shortfall()), None
    fit = fitter.owning_up(fit)
    return fit.graph.verdict or verdict, fit


class _Fitter:
    """Reads the recordings, and takes them through the stages."""

    def __init__(
        self,
        recordings: Sequence[Source],
        settings: FitSettings,
        budget: Budget,
        watcher: Watcher,
        executor: Executor | None,
    ) -> None:
        self._settings, self._budget = settings, budget
        self._watcher, self._executor = watcher, executor
        reading = budget.part(READING_SHARE, "reading", LEAST_READING)
        self._material = prepare(recordings, settings, watcher, reading)
        self._peaks = ["peaks"] if self._material.readings else []

    def fit(self) -> Fit:
        has_onsets = self._material.onsets is not None
        fit = self._learn_whole(self._material, ["trial"] * has_onsets + self._peaks)
        if fit.posterior.stopped == "interrupted":
            return fit
        if has_onsets:
            budget = self._budget.for_stage("trial", self._peaks)
            is_late = budget.is_spent(needed=LEAST_TRIAL)
            fit = _judged(fit, NO_TIME if is_late else self._try(budget, refit=False))
        return self._with_peaks(fit)

    def refit(self) -> tuple[TrialVerdict, Fit | None]:
        verdict, fit = self._refit_edges()
        if not (fit or has_more_to_learn(self._material, self._settings)):
            return verdict, None
        return verdict, self._with_peaks(fit or self._with_old_edges(verdict))

    def shortfall(self) -> str:
        return verdicts.cut_short(list(self._budget.cuts), self._material.unread)

    def owning_up(self, fit: Fit) -> Fit:
        """With whatever the budget cut in the graph's diagnostics and verdict, and in the log."""
        if not (said := self.shortfall()):
            return fit
        log.warning("%s", said)
        graph, diagnostics = fit.graph, fit.graph.diagnostics
        if diagnostics:
            cuts = {
                "cut_short": tuple(self._budget.cuts),
                "unread": round(self._material.unread, 4),
            }
            diagnostics = diagnostics.model_copy(update=cuts)
        verdict = graph.verdict and _with_remark(graph.verdict, said)
        return replace(fit, graph=replace(graph, diagnostics=diagnostics, verdict=verdict))

    def _with_peaks(self, fit: Fit) -> Fit:
        budget = self._budget.for_stage("peaks", [])
        return replace(fit, graph=with_peaks(fit.graph, self._material, self._settings, budget))

    def _with_old_edges(self, refused: TrialVerdict) -> Fit:
        """The warm start's graph, or else one with no edges. Its verdict keeps what it has seen."""
        bare = replace(self._material, allowed=self._material.required, onsets=None)
        brief = replace(self._settings, sweeps=2, burn_in=0, budget=None, warm_start=None)
        fit = self._learn(bare, brief, Budget(), [], Watcher())
        graph = self._settings.warm_start or fit.graph
        summary = (
            f"{refused.summary} So the edges stay as they were, and only peaks are learned anew."
        )
        seen = graph.verdict or TrialVerdict(outcome="success", summary="", cascades=0)
        verdict = seen.model_copy(update={"outcome": "success", "summary": summary})
        return replace(fit, graph=replace(graph, verdict=verdict))

    def _refit_edges(self) -> tuple[TrialVerdict, Fit | None]:
        material = self._material
        if material.onsets is None:
            raise InputError("--refit needs onsets to try a graph on, and this detector lists none")
        verdict = self._try(self._budget.part(REFIT_TRIAL_SHARE, "trial"), refit=True)
        worths = [worth for worth in (verdict.worth, verdict.rival) if worth]
        # Where lags are too short to warn of, forecasts cannot choose, and the chains must.
        untestable = worths and not any(worth.warnings > worth.late for worth in worths)
        if not (verdict.outcome == "success" or untestable):
            return verdict, None
        since_ns = parse_time(verdict.since) if verdict.since else material.onsets.start_ns
        if since_ns > material.onsets.start_ns + 1000:
            material = material.part(since_ns, None)
        fit = self._learn_whole(material, self._peaks)
        if untestable:
            if not (fit.posterior.diagnostics.agreed and fit.graph.likely_edges()):
                return verdict, None
            verdict = _with_remark(
                verdict, "But its chains agree on edges, too quick to warn along."
            )
            verdict = verdict.model_copy(update={"outcome": "success"})
        return verdict, _judged(fit, verdict)

    def _try(self, budget: Budget, refit: bool) -> TrialVerdict:
        material, settings = self._material, self._settings
        onsets = material.onsets
        assert onsets is not None
        sweeps = min(settings.sweeps or TRIAL_SWEEPS, TRIAL_SWEEPS)
        quick = replace(settings, chains=1, sweeps=sweeps, burn_in=None, budget=None)

        def learn(start_ns: int | None, end_ns: int, budget: Budget) -> GraphFile:
            self._watcher.trying()
            times_ns = np.sort(onsets.between(start_ns, end_ns)["time_ns"])
            start_ns = int(times_ns[-TRIAL_ONSETS]) if len(times_ns) > TRIAL_ONSETS else start_ns
            return self._learn(material.part(start_ns, end_ns), quick, budget, [], Watcher()).graph

        rival = settings.warm_start if refit else None
        return hold_trial(onsets, material.preset, learn, rival, refit, budget)

    def _learn_whole(self, material: Material, later: list[str]) -> Fit:
        """With what is routine, which a trial's fits do without."""
        settings, budget = self._settings, self._budget
        if material.onsets is None:
            return self._learn(material, settings, budget, later, self._watcher)
        fit = self._learn(material, settings, budget, ["routine", *later], self._watcher)
        edges, budget = fit.graph.likely_edges(), budget.for_stage("routine", later)
        routine = learn_routine(material.tables, material.sampled, material.preset, edges, budget)
        return replace(fit, graph=replace(fit.graph, routine=routine))

    def _learn(
        self,
        material: Material,
        settings: FitSettings,
        budget: Budget,
        later: list[str],
        watcher: Watcher,
    ) -> Fit:
        preset, names = material.preset, material.names
        routes = learn_routes(material, budget.for_stage("routes", ["edges", *later]))
        budget = budget.for_stage("edges", later)
        posterior = sample_edges(material, settings, budget, watcher, self._executor)
        diagnostics = diagnostics_of(posterior)
        if nothing := why_nothing(material, posterior):
            diagnostics = diagnostics.model_copy(update={"agreed": False, "verdict": nothing})
        graph = GraphFile(
            channels=tuple(names),
            edges=graph_edges(posterior, names, preset.tick),
            draws=posterior.draws,
            preset=preset,
            diagnostics=diagnostics,
            positions=material.positions,
            created=format_time(time.time_ns()),
            preprocessing=settings.preprocessing.to_dict(),
            routes=routes,
        )
        return Fit(graph, posterior, material.stretches, is_empty=nothing is not None)


def _judged(fit: Fit, verdict: TrialVerdict) -> Fit:
    return replace(fit, graph=replace(fit.graph, verdict=verdict))


def _with_remark(verdict: TrialVerdict, remark: str) -> TrialVerdict:
    return verdict.model_copy(update={"summary": f"{verdict.summary} {remark}".strip()})
