"""How arrivals scatter about their expected time: Student's t with four degrees of freedom.

Real picks have tails too heavy for a Gaussian, and this law needs only a square root.
"""

import math

from netcp_core.jit import inline

GATE = 6.0  # spreads; further than this from a stop, an onset is not its arrival


@inline
def density(x: float) -> float:
    base = 1.0 + 0.25 * x * x
    return 0.375 / (base * base * math.sqrt(base))


@inline
def share_before(x: float) -> float:
    if abs(x) > 1e3:
        return 1.0 if x > 0.0 else 0.0
    u = x / math.sqrt(4.0 + x * x)
    return 0.5 + 0.25 * u * (3.0 - u * u)


@inline
def firmness(x: float) -> float:
    """The weight of a residual in a robust mean."""
    return 5.0 / (4.0 + x * x)
