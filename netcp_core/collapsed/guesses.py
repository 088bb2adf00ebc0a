"""First guesses at each edge, from the lags that its two channels' changes show."""

from netcp_core.arrays import Floats
from netcp_core.collapsed.proposals import Memory, keep
from netcp_core.impulses.delayed import to_value
from netcp_core.jit import lean_kernel
from netcp_core.sampler.births import guess_edge, observe_lags
from netcp_core.state.network import Network
from netcp_core.state.paths import Paths

TIGHT_SPREAD = 0.025


@lean_kernel
def guess_edges(network: Network, paths: Paths, memory: Memory, lags: Floats) -> None:
    """Renew the guesses. Only burn-in may, since they depend on the paths.

    An edge's first guess is that all its lags are of one kind. But they can fall in several tight
    clusters, such as one for each phase, so the other guesses are tight and lie at their quantiles.
    """
    for edge in range(len(network.present)):
        values, guesses = network.parameters[edge], memory.guesses[edge]
        own, (centre, _) = (values[0], values[1], values[2]), guess_edge(network, paths, edge, lags)
        chances, answered = observe_lags(network, paths, edge, lags)
        for which in range(3):
            values[which] = to_value(network, which, centre[which])
        kept = min(answered, len(lags))
        for slot in range(len(guesses)):
            if slot > 0 and kept > 0:
                delay, alike = lags[int((slot - 0.5) / (len(guesses) - 1) * kept)], 0
                for lag in lags[:kept]:
                    alike += abs(lag - delay) <= 2.0 * (1.0 + TIGHT_SPREAD * delay)
                values[0] = (alike * answered / kept + 1.0) / (chances + 2.0)
                values[1], values[2] = delay, TIGHT_SPREAD
            keep(network, edge, float(chances), guesses[slot])
        values[0], values[1], values[2] = own
