"""What the rival accounts of one cascade say together."""

import math
from typing import NamedTuple

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import kernel, part
from netcp_core.routes.ranking import begin_ranking, next_lowest
from netcp_core.routes.table import Arrays, Records
from netcp_core.routes.weighing import Accounts, weigh

MOST_ACCOUNTS = 32
_FEWEST_ACCOUNTS = 4
_HOPELESS = 8.0  # nats behind the best account


class Verdict(NamedTuple):
    odds: float  # log odds that there is a cascade,
    probability: float  # and the same as a chance
    ends: float  # it has no stop after this time
    level: float  # of its members, in spreads above their channels' usual; 0 if unknown
    weight: Floats  # by account
    claim: Floats  # by onset: the chance that it is a member, if there is a cascade
    pull: Floats  # by onset: the rate that this cascade adds to other cascades' rivals
    members: Indices


@kernel
def judge(
    routes: Arrays,
    channels: Records,
    onsets: Records,
    rivals: Floats,
    route: Indices,
    start: Floats,
    held: Indices,
) -> tuple[Accounts, Verdict]:
    """Weigh these accounts, and keep the best on each route that matters, best first.

    One that lets go of most of the onsets `held` is of some other cascade, and counts for nothing.
    """
    accounts = weigh(routes, channels, onsets, rivals, route, start)
    for k in range(len(route)):
        if len(held) and accounts.claim[k][held].sum() < 0.4 * len(held):
            accounts.evidence[k] -= 1e3
    best = _best(accounts)
    weight = np.exp(best.evidence - best.evidence[0])
    odds = best.evidence[0] + math.log(weight.sum())
    probability = 1.0 / (1.0 + math.exp(min(-odds, 50.0)))
    weight /= weight.sum()
    claim = np.minimum((best.claim * weight.reshape(-1, 1)).sum(axis=0), 1.0 - 1e-6)
    pull, members = probability * rivals * claim / (1.0 - claim), np.flatnonzero(claim > 0.5)
    ends, level = best.start[0] + routes.last[best.route[0]], _level(channels, onsets, claim)
    return best, Verdict(odds, probability, ends, level, weight, claim, pull, members)


@part
def _best(accounts: Accounts) -> Accounts:
    route, start, doubt, evidence, sizes, stop, claim = accounts
    cost, heap = -evidence, np.empty(len(route), np.int64)
    k, count = np.empty(MOST_ACCOUNTS, np.int64), 0
    begin_ranking(cost, heap)
    for rank in range(len(route)):
        each = next_lowest(cost, heap, rank)
        is_wanted = count < _FEWEST_ACCOUNTS or evidence[each] > evidence[k[0]] - _HOPELESS
        for better in k[:count]:
            is_wanted &= route[better] != route[each]
        if is_wanted and count < MOST_ACCOUNTS:
            k[count], count = each, count + 1
    k = k[:count]
    return Accounts(route[k], start[k], doubt[k], evidence[k], sizes[k], stop[k], claim[k])


@part
def _level(channels: Records, onsets: Records, claim: Floats) -> float:
    total, count = 0.0, 0.1
    for index in range(len(onsets)):
        channel = channels[onsets[index].channel]
        excess = (onsets[index].level - channel.level) / channel.level_spread
        if not math.isnan(excess):
            total, count = total + claim[index] * min(max(excess, -3.0), 5.0), count + claim[index]
    return total / count
