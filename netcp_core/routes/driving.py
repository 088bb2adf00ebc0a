"""The hazard that the cascades under way add at one channel and time.

It is the model's rate of an onset there given all the others, so an onset never vouches for itself.
A cascade's existence, route, start and size are summed out, by weighing it with and without one.
"""

import numpy as np

from netcp_core.routes.scatter import GATE
from netcp_core.routes.table import ONSET
from netcp_core.routes.tracker import WITHDRAWN, Cascade, Tracker
from netcp_core.routes.weighing import weigh


def passing(tracker: Tracker, channel: int, time: float) -> list[Cascade]:
    """The cascades whose likeliest route stops at the channel at about this time.

    One that was first seen later is left out: the weakest arrival is seldom the first, and a stray
    in that place would misdate the whole event.
    """
    found, scene = [], tracker.scene
    for each in scene.cascades:
        if time > each.verdict.ends + GATE * tracker.routes.spread:
            continue
        places = each.members - scene.base
        members = scene.onsets[places[places >= 0]]
        if (members["time"][members["noise"] == 0] <= time).any():
            stops = tracker.routes.of(each.accounts.route[0])
            own = stops[slice(*stops["channel"].searchsorted([channel, channel + 1]))]
            miss = time - each.accounts.start[0] - own["lag"]
            if (np.abs(miss) < 2 * GATE * own["spread"]).any():
                found.append(each)
    return found


def added_rate(
    tracker: Tracker, cascades: list[Cascade], channel: int, time: float, kind: int
) -> float:
    """Onsets a tick, beyond the strays, that these cascades would bring to the channel then."""
    without, strays = tracker.scene.onsets.copy(), tracker.channels["strays"][channel]
    itself = (without["channel"] == channel) & (
        abs(without["time"] - time) < tracker.timing.min_gap
    )
    without["time"][itself] = WITHDRAWN
    onsets, total = np.append(without, np.array((channel, kind, time, np.nan, 0.0), ONSET)), 0.0
    for cascade in cascades:
        rivals = np.append(tracker.rivals(but=cascade), strays)
        route, start = cascade.accounts.route, cascade.accounts.start
        evidence = [
            weigh(tracker.arrays, tracker.channels, some, rivals, route, start).evidence
            for some in (without, onsets)
        ]
        # The initial 0 stands for there being no cascade.
        before, after = np.logaddexp.reduce(evidence, axis=1, initial=0.0)
        total += max(np.expm1(after - before), 0.0)
    return float(strays * total)
