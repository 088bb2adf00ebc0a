"""Samples the edges with the sampler that suits the detector, and sums them up for a graph file."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

import netcp_core as nc
from netcp_core.batch.fitting import compile_fit
from netcp_core.leaders.fitting import compile_leaders, fit_leaders
from netcp_stream.detectors.registry import detector_of
from netcp_stream.graph.file import FitDiagnostics, GraphEdge
from netcp_stream.presets import Preset
from replay_tools.fitting.budget import Budget
from replay_tools.fitting.cluster import useful_parts
from replay_tools.fitting.material import Material, Watcher, has_no_evidence
from replay_tools.fitting.settings import FitSettings
from replay_tools.fitting.warm_start import starting_draws

LISTED_PROBABILITY = 0.05  # A graph file's `edges` lists those at least this likely.
# The general sampler's length. A sweep takes about 0.1 microseconds for each tick of each channel.
BURN_IN = 500  # sweeps, or a fifth of a shorter run
MOST_TICKS_SWEPT = 3e8  # by each chain
FEWEST_SWEEPS, MOST_SWEEPS = 150, 50_000


def compile_edges(preset: Preset) -> None:
    """Compile, or load, the kernels that a fit under this preset samples with."""
    detector = detector_of(preset)
    if _is_by_follower(preset):
        compile_leaders()
    else:
        compile_fit(detector.segments(), detector.impulse())


def sample_edges(
    material: Material,
    settings: FitSettings,
    budget: Budget,
    watcher: Watcher,
    executor: Executor | None,
) -> nc.Posterior:
    impulse = detector_of(material.preset).impulse()
    if executor is None:
        compile_edges(material.preset)
    options: dict[str, Any] = {
        # With no evidence, sampling would only draw edges from the prior.
        "allowed": material.required if has_no_evidence(material) else material.allowed,
        "required": material.required,
        "chains": settings.chains,
        "seed": settings.seed,
        "on_progress": watcher.sampling,
        "executor": executor,
    }
    if _is_by_follower(material.preset):
        assert isinstance(impulse, nc.Delayed)
        options |= {"sweeps": settings.sweeps, "burn_in": settings.burn_in}
        posterior = fit_leaders(material.ticks, impulse, seconds=budget.left(), **options)
    else:
        earlier, preset = settings.warm_start, material.preset
        posterior = nc.fit(
            material.ticks,
            detector_of(preset).segments(),
            impulse=impulse,
            both_ways=material.onsets is not None,  # as a second phase follows a first
            start=starting_draws(earlier, material.names, preset, impulse) if earlier else None,
            particles=settings.particles,
            parts=settings.parts or useful_parts(executor, settings.chains, material.ticks),
            until_agreed=max(budget.left(), 1e-9) if budget.left() < math.inf else None,
            **_length(material, settings),
            **options,
        )
    if posterior.stopped == "budget":
        budget.note_cut()
    return posterior


def _is_by_follower(preset: Preset) -> bool:
    detector = detector_of(preset)
    return isinstance(detector.segments(), nc.Onsets) and isinstance(detector.impulse(), nc.Delayed)


def _length(material: Material, settings: FitSettings) -> dict[str, Any]:
    ticks = sum(len(channel) for each in material.ticks for channel in each.statistics)
    affordable = int(np.clip(MOST_TICKS_SWEPT / max(ticks, 1), FEWEST_SWEEPS, MOST_SWEEPS))
    most = settings.sweeps or affordable + (settings.burn_in or 0)
    burn_in = min(BURN_IN, most // 5) if settings.burn_in is None else settings.burn_in
    if settings.sweeps:
        return {"sweeps": most, "burn_in": burn_in}
    return {"sweeps": min(burn_in + BURN_IN, most), "burn_in": burn_in, "most_sweeps": most}


def graph_edges(
    posterior: nc.Posterior, names: Sequence[str], tick: float
) -> tuple[GraphEdge, ...]:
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


def diagnostics_of(posterior: nc.Posterior) -> FitDiagnostics:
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
