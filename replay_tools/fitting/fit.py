"""From recordings and settings to a posterior and the graph file that sums it up."""

from __future__ import annotations

import time
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import netcp_core as nc
from netcp_stream.detectors.registry import detector_of
from netcp_stream.graph.file import FitDiagnostics, GraphEdge, GraphFile
from netcp_stream.message import format_time
from replay_tools.fitting.cluster import useful_parts
from replay_tools.fitting.material import Watcher, prepare
from replay_tools.fitting.settings import DEFAULT_BUDGET, FitSettings
from replay_tools.fitting.stretches import Stretch, seconds_of
from replay_tools.fitting.warm_start import starting_draws
from replay_tools.recording import Recording

LISTED_PROBABILITY = 0.05  # A graph file's `edges` lists those at least this likely.
BURN_IN = 500  # sweeps, or a fifth of a shorter run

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

    @property
    def seconds(self) -> float:
        """How much time the data covers, without its long gaps."""
        return seconds_of(self.stretches, self.graph.preset)

    @property
    def why_stopped(self) -> str:
        return _STOPPED[self.posterior.stopped].format(sweeps=self.posterior.sweeps)


def fit_recordings(
    recordings: Sequence[Recording],
    settings: FitSettings | None = None,
    watcher: Watcher | None = None,
    executor: Executor | None = None,
) -> Fit:
    """Fit one graph to all the recordings. Their channels are matched by name."""
    settings, watcher = settings or FitSettings(), watcher or Watcher()
    material = prepare(recordings, settings, watcher)
    preset, names = material.preset, material.names
    start = starting_draws(settings.warm_start, names, preset) if settings.warm_start else None
    posterior = nc.fit(
        material.ticks,
        segments=detector_of(preset).segments(),
        impulse=detector_of(preset).impulse(),
        allowed=material.allowed,
        required=material.required,
        start=start,
        on_progress=watcher.sampling,
        executor=executor,
        parts=settings.parts or useful_parts(executor, settings.chains, material.ticks),
        **_sampling(settings),
    )
    graph = GraphFile(
        channels=tuple(names),
        edges=_edges(posterior, names, preset.tick),
        draws=posterior.draws,
        preset=preset,
        diagnostics=_diagnostics(posterior),
        positions=material.positions,
        created=format_time(time.time_ns()),
        preprocessing=settings.preprocessing.to_dict(),
    )
    return Fit(graph, posterior, material.stretches)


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
