"""Whether recordings hold any lead-lag structure: NetCP's evidence beside its rivals'."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import netcp_core as nc
from netcp_core.errors import InputError
from netcp_core.evidence import MEANINGS, Estimate
from netcp_stream.detectors.registry import detector_of
from replay_tools.fitting.material import Watcher, prepare
from replay_tools.fitting.settings import FitSettings
from replay_tools.fitting.wording import columns
from replay_tools.recording import Recording


def compare_recordings(
    recordings: Sequence[Recording],
    settings: FitSettings | None = None,
    watcher: Watcher | None = None,
    **effort: int,
) -> nc.Comparison:
    """`settings` choose the data and the candidates. `effort` is `nc.compare`'s runs and steps."""
    settings, watcher = settings or FitSettings(), watcher or Watcher()
    if settings.require:
        raise InputError("a comparison asks whether there are any edges, so none can be required")
    material = prepare(recordings, settings, watcher)
    if not material.allowed.any():
        raise InputError("there is no pair of channels in which one could lead the other")
    return nc.compare(
        material.ticks,
        detector_of(material.preset).segments(),
        impulse=detector_of(material.preset).impulse(),
        allowed=material.allowed,
        particles=settings.particles,
        seed=settings.seed,
        on_progress=watcher.annealing,
        **effort,
    )


def comparison_table(comparison: nc.Comparison) -> str:
    def cell(estimate: Estimate) -> str:
        return f"{estimate.value:,.2f} ± {estimate.error:.2f}"

    rows = [
        (prior, MEANINGS[prior], cell(evidence), cell(comparison.log_bayes_factor(prior)))
        for prior, evidence in comparison.log_evidence.items()
    ]
    return columns([("prior", "says that", "log evidence", "against NetCP"), *rows])


def comparison_summary(comparison: nc.Comparison) -> dict[str, Any]:
    """Ready for JSON."""
    priors = {
        prior: {
            "log_evidence": asdict(evidence),
            "log_bayes_factor": asdict(comparison.log_bayes_factor(prior)),
        }
        for prior, evidence in comparison.log_evidence.items()
    }
    return {"priors": priors, "verdict": comparison.verdict}
