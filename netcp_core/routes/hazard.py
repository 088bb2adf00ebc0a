"""The hazard that the cascades under way add at one channel and time.

It is the model's rate of an onset there given all the other onsets, so no onset is evidence for
itself. That is the ratio of the marginal likelihoods with and without an onset, each summed over
the cascade's existence, route, start and size.
"""

import numpy as np

from netcp_core.routes.associator import WITHDRAWN, Associator, Cascade
from netcp_core.routes.likelihood import likelihood
from netcp_core.routes.table import ONSET
from netcp_core.routes.tuning import ASSOCIATION


def cascades_due(associator: Associator, channel: int, time: float) -> list[Cascade]:
    """The cascades whose likeliest route stops at the channel at about this time.

    One that was first seen later is left out: the weakest arrival is seldom the first, and a false
    pick in that place would misdate the whole event.
    """
    found, state = [], associator.state
    for each in state.cascades:
        if time > each.posterior.ends + ASSOCIATION.gate * associator.routes.spread:
            continue
        places = each.members - state.base
        members = state.onsets[places[places >= 0]]
        if (members["time"][members["noise"] == 0] <= time).any():
            stops = associator.routes.of(each.hypotheses.route[0])
            own = stops[slice(*stops["channel"].searchsorted([channel, channel + 1]))]
            miss = time - each.hypotheses.start[0] - own["lag"]
            if (np.abs(miss) < 2 * ASSOCIATION.gate * own["spread"]).any():
                found.append(each)
    return found


def added_rate(
    associator: Associator, cascades: list[Cascade], channel: int, time: float, kind: int
) -> float:
    """Onsets a tick, beyond false picks, that these cascades would bring to the channel then."""
    without, false_rate = associator.state.onsets.copy(), associator.channels["false_rate"][channel]
    itself = (without["channel"] == channel) & (
        abs(without["time"] - time) < associator.timing.min_gap
    )
    without["time"][itself] = WITHDRAWN
    onsets, total = np.append(without, np.array((channel, kind, time, np.nan, 0.0), ONSET)), 0.0
    for cascade in cascades:
        background = np.append(associator.background(but=cascade), false_rate)
        route, start = cascade.hypotheses.route, cascade.hypotheses.start
        evidence = [
            likelihood(
                associator.arrays, associator.channels, some, background, route, start
            ).evidence
            for some in (without, onsets)
        ]
        # The initial 0 stands for there being no cascade.
        before, after = np.logaddexp.reduce(evidence, axis=1, initial=0.0)
        total += max(np.expm1(after - before), 0.0)
    return float(false_rate * total)
