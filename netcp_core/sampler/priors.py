"""The prior on which edges there are.

Each pair of channels is linked with probability rho ~ Uniform(0, 0.2), split evenly between its
allowed directions. Where a pair may be linked both ways, each direction is a pair of its own, with
rho ~ Uniform(0, 0.1), so an edge is as likely as before.

Their parameters' priors belong to the impulse family.
"""

import numpy as np

from netcp_core.arrays import Floats

MAX_DENSITY = 0.2


def log_link_odds(pairs: int, most: float) -> Floats:
    """`[n]` is the log prior odds that one more pair is linked, when n others are.

    rho is integrated out, so it needs no sampling and cannot stall on a dense graph. The integral
    of rho^n (1 - rho)^(pairs - n) up to `most` is a beta function times a binomial tail.
    """
    linked = np.arange(pairs + 1)
    ratios = np.log((pairs + 1 - linked) / (linked + 1) * most / (1 - most))
    log_tail = np.logaddexp.accumulate(np.cumsum(ratios)[::-1])[::-1]
    return np.diff(log_tail) + np.log((linked[:-1] + 1) / (pairs - linked[:-1]))
