"""A lone channel's likelihood as a function of its rate of change, with every path summed out.

The priors under which channels are independent given their rates need nothing more, so their
evidence is a quadrature and has no Monte Carlo error.
"""

import math

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import log_expit, logsumexp

from netcp_core.arrays import Floats
from netcp_core.jit import lean_kernel
from netcp_core.model.segments.onsets import FLAT
from netcp_core.sampler.lattice import CHANGE_COST, Lattice, level

MARGIN = 12.0  # logits beyond "one change" and "one quiet tick", where the likelihood has settled
SPACING = 0.25


class RateLikelihood:
    """Called with logit rates, gives the log likelihood of all of a channel's recordings."""

    def __init__(self, lattice: Lattice, chances: int) -> None:
        self._chances, self._bound = chances, math.log(chances) + MARGIN
        logits = np.linspace(-self._bound, self._bound, int(2 * self._bound / SPACING))
        log_sums, nodes = np.zeros(logits.size), np.diff(lattice.roots).max()
        scratch = np.empty((logits.size, nodes)), np.empty(nodes), np.empty(lattice.totals.shape[1])
        for series in range(len(lattice.roots) - 1):
            _sum_paths(lattice, series, np.exp(logits), log_sums, *scratch)
        self.log_sum = CubicSpline(logits, log_sums)  # over paths, of density * odds ** changes

    def __call__(self, logits: Floats | float) -> Floats:
        logits = np.clip(logits, -self._bound, self._bound)
        return self.log_sum(logits) + self._chances * log_expit(-logits)

    def log_mean(self) -> float:
        """The log evidence under a uniform prior on the rate."""
        logits, width = np.linspace(-self._bound, self._bound, 8000, retstep=True)
        return float(logsumexp(self(logits) + log_expit(logits) + log_expit(-logits), b=width))


@lean_kernel
def _sum_paths(
    lattice: Lattice,
    series: int,
    odds: Floats,
    log_sums: Floats,
    weights: Floats,
    levels: Floats,
    statistics: Floats,
) -> None:
    """Add to each of `log_sums` the log of the sum over paths of density * odds ** changes."""
    root, terminal = lattice.roots[series], lattice.roots[series + 1] - 1
    repaid = 1.0 if lattice.density == FLAT else math.exp(CHANGE_COST)
    for rate in range(len(odds)):
        weights[rate, 0] = 1.0
    for node in range(root + 1, terminal + 1):
        for start in range(root, node):
            gap = lattice.tick[node] - lattice.tick[start]
            able = gap >= lattice.min_gap or start == root or node == terminal
            levels[start - root] = level(lattice, start, node, statistics) if able else 0.0
        for rate in range(len(odds)):
            weight, inflow = weights[rate, : node - root + 1], 0.0
            for start in range(node - root):
                inflow += weight[start] * levels[start]
            if node == terminal:
                log_sums[rate] += math.log(inflow) + lattice.best[terminal]
                continue
            newest = weight[node - root] = inflow * odds[rate] * lattice.odds[node] * repaid
            if newest > 1e50:
                log_sums[rate] += math.log(newest)
                for start in range(len(weight)):
                    # What would become denormal is far too light to matter, and slow.
                    weight[start] = weight[start] / newest if weight[start] > 1e-150 else 0.0
