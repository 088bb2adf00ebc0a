"""Whether the chains of a fit agree, and so how far to trust it.

R-hat is a ratio of variances, and misleads on an indicator that is nearly always the same: an edge
seen ten times in one chain and never in the other has a poor R-hat, though both call it absent. So
R-hat and effective sample size are reported, but edges are judged in units of probability: by the
gap between chains, and by the Monte Carlo error that their effective sample size implies.

The largest of thousands of noisy gaps is large however well the chains mix. One quantity in a
hundred may therefore miss its tolerance, as long as none misses it grossly. With fewer than a
hundred, all must meet it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError

Floats = NDArray[np.float64]

MIN_DRAWS = 100  # for each chain; fewer can agree by luck
EDGE_GAP = 0.10
EDGE_ERROR = 0.05
COUNT_RHAT = 1.05
COUNT_GAP = 0.25  # changes; a count that hardly varies is held to this and not to its R-hat
GROSS = 3.0  # times a tolerance
MAX_EXAMINED = 500  # R-hat and effective sample size cost about a millisecond a quantity


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """How well the chains agree on each candidate edge and on each channel's number of changes.

    A quantity that never varied has an R-hat of 1 and as many effective samples as draws. Of those
    that did vary, only the 500 on which the chains differ most have either; the rest are NaN.
    """

    chains: int
    draws: int  # for each chain
    edge_rhat: Floats
    edge_ess: Floats
    edge_disagreement: Floats  # highest less lowest chain's probability; a lone chain's halves
    count_rhat: Floats
    count_ess: Floats
    edge_strain: Floats  # the worst of an edge's measures over its tolerance: above 1 is a miss
    count_strain: Floats

    @property
    def largest_disagreement(self) -> float:
        """The most that two chains differ on an edge's probability."""
        return float(self.edge_disagreement.max(initial=0.0))

    @property
    def agreed(self) -> bool:
        """Whether more sweeps would hardly change the answer. One chain is set against itself."""
        settled = _settled(self.edge_strain) and _settled(self.count_strain)
        return self.draws >= MIN_DRAWS and settled

    @property
    def verdict(self) -> str:
        """The same in plain words."""
        if self.draws < MIN_DRAWS:
            return (
                f"Too few draws to judge: {self.draws} a chain, and at least {MIN_DRAWS} are "
                "needed. Run more sweeps."
            )
        who = f"The {self.chains} chains" if self.chains > 1 else "The two halves of the one chain"
        if not self.agreed:
            return f"{who} do not agree yet: {self._faults()}. Run more sweeps."
        if self.edge_strain.size:
            text = f"{who} agree: edge probabilities differ by at most "
            text += f"{self.largest_disagreement:.2f}."
        else:
            text = f"{who} agree on the number of changes."
        if misses := int((self.edge_strain > 1).sum()):
            text += f" The estimate is rougher for {misses:,} of {self.edge_strain.size:,} edges."
        if self.chains == 1:
            text += " One chain cannot show that it has missed a better answer: run several."
        return text

    def to_dict(self) -> dict[str, Any]:
        """A summary that is valid JSON: a figure that is undefined or infinite is None."""
        return {
            "agreed": self.agreed,
            "verdict": self.verdict,
            "chains": self.chains,
            "draws": self.draws,
            "largest_disagreement": self.largest_disagreement,
            "max_edge_rhat": _extreme(np.max, self.edge_rhat),
            "min_edge_ess": _extreme(np.min, self.edge_ess),
            "max_count_rhat": _extreme(np.max, self.count_rhat),
            "min_count_ess": _extreme(np.min, self.count_ess),
        }

    def _faults(self) -> str:
        faults = []
        if not _settled(self.edge_strain):
            faults.append(
                f"{(self.edge_strain > 1).sum():,} of {self.edge_strain.size:,} edge probabilities "
                f"are unsettled (they differ by up to {self.largest_disagreement:.2f})"
            )
        if not _settled(self.count_strain):
            faults.append(
                f"the number of changes is unsettled on {(self.count_strain > 1).sum():,} of "
                f"{self.count_strain.size:,} channels"
            )
        return ", and ".join(faults)


def diagnose(edge_trace: NDArray[np.bool_], count_trace: NDArray[Any]) -> Diagnostics:
    """Judge the draws kept after burn-in.

    `edge_trace` is (chains, draws, edges) and says which candidate edges were present.
    `count_trace` is (chains, draws, channels) and holds each channel's number of changes.
    """
    if {edge_trace.ndim, count_trace.ndim} != {3} or edge_trace.shape[:2] != count_trace.shape[:2]:
        raise InputError(
            "traces must be (chains, draws, quantities) with the same chains and draws, "
            f"not {edge_trace.shape} and {count_trace.shape}"
        )
    chains, draws, _ = edge_trace.shape
    edge_halves, count_halves = _half_means(edge_trace), _half_means(count_trace)
    edge_rhat, edge_ess = _rhat_and_ess(edge_trace, np.ptp(edge_halves, axis=(0, 1)))
    count_gap = np.ptp(count_halves, axis=(0, 1))
    count_rhat, count_ess = _rhat_and_ess(count_trace, count_gap / _spread(count_trace))

    by_chain = edge_halves.mean(axis=0) if chains > 1 else edge_halves[:, 0]
    disagreement, probability = np.ptp(by_chain, axis=0), by_chain.mean(axis=0)
    error = np.sqrt(probability * (1 - probability) / edge_ess)
    rhat_strain = np.nan_to_num((count_rhat - 1) / (COUNT_RHAT - 1), nan=0.0, posinf=np.inf)
    return Diagnostics(
        chains=chains,
        draws=draws,
        edge_rhat=edge_rhat,
        edge_ess=edge_ess,
        edge_disagreement=disagreement,
        count_rhat=count_rhat,
        count_ess=count_ess,
        edge_strain=np.fmax(disagreement / EDGE_GAP, error / EDGE_ERROR),
        count_strain=np.minimum(rhat_strain, count_gap / COUNT_GAP),
    )


def _half_means(trace: NDArray[Any]) -> Floats:
    """The mean of each half of each chain, (2, chains, quantities)."""
    chains, draws, quantities = trace.shape
    if draws == 0:
        return np.zeros((2, chains, quantities))
    half = max(draws // 2, 1)
    return np.stack([trace[:, :half].mean(axis=1), trace[:, -half:].mean(axis=1)])


def _spread(trace: NDArray[Any]) -> Floats:
    if trace.shape[1] == 0:
        return np.ones(trace.shape[2])
    return np.maximum(trace.std(axis=(0, 1)), 1e-9)


def _rhat_and_ess(trace: NDArray[Any], suspicion: Floats) -> tuple[Floats, Floats]:
    """Split R-hat and the effective sample size of the mean, the most suspect quantities first."""
    chains, draws, quantities = trace.shape
    rhat, ess = np.full(quantities, np.nan), np.full(quantities, np.nan)
    if draws < 8:  # ArviZ needs four in each half
        return rhat, ess
    varies = trace.min(axis=(0, 1)) != trace.max(axis=(0, 1))
    rhat[~varies], ess[~varies] = 1.0, chains * draws
    examined = np.flatnonzero(varies)
    examined = examined[np.argsort(-suspicion[examined], kind="stable")[:MAX_EXAMINED]]
    if examined.size:
        from arviz_stats.base import array_stats  # takes a second or two

        series = np.moveaxis(trace[:, :, examined], 2, 0).astype(np.float64, order="C")
        # Split here, because ArviZ's own split refuses a single chain.
        halves = np.concatenate([series[..., : draws // 2], series[..., -(draws // 2) :]], axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):  # each half stuck: R-hat is infinite
            rhat[examined] = array_stats.rhat(halves, method="identity")
            ess[examined] = array_stats.ess(halves, method="identity")
    return rhat, ess


def _settled(strain: Floats) -> bool:
    return bool((strain > 1).sum() <= strain.size // 100 and strain.max(initial=0.0) <= GROSS)


def _extreme(pick: Any, values: Floats) -> float | None:
    known = values[~np.isnan(values)]
    return float(pick(known)) if known.size and np.isfinite(pick(known)) else None
