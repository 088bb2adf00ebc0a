"""What the cascades under way will reach next: each channel's chance of a change, and when."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from netcp_core.jit import inline, kernel, part
from netcp_core.routes.scatter import share_before
from netcp_core.routes.table import SIZE_ODDS, SIZES, UNKNOWN, Arrays, Floats, Indices, Records
from netcp_core.routes.tracker import Cascade, Tracker
from netcp_core.routes.weighing import Accounts, chance, unseen

CELLS = 64  # the horizon is cut into this many
LOOK_EVERY = 1 / 16  # of the horizon, while no onset comes
_LEAST = 0.04  # a smaller chance is not reported
_NEGLIGIBLE = 1e-3
_EARLIER = 0.4  # of two likely times the earlier is named, if it is this share as likely

PROSPECT = np.dtype(
    [
        ("channel", "i8"),
        ("cascade", "i8"),  # by its number
        ("kind", "i8"),  # of the change that is expected
        ("chance", "f8"),  # of a change within the horizon
        ("time", "f8"),  # its likeliest time
        ("focus", "f8"),  # if it comes, the chance that it is near that time
        ("probability", "f8"),  # of the cascade
        ("members", "f8"),  # its onsets so far
        ("size", "f8"),
        ("level", "f8"),  # of those onsets, in spreads above the usual
        ("later", "f8"),  # 1 if what is expected is not its route's first stop at this channel
        ("echo", "f8"),  # 1 if the cascade has reached this channel before
        ("others", "f8"),  # the number of changes that strays and other cascades should bring
        ("by", "f8", CELLS),  # if it comes, the chance that it has by the end of each cell
    ]
)


def look_ahead(tracker: Tracker, now: float) -> Records:
    """PROSPECT records in order of channel. Each is of the cascade that most threatens it."""
    timing, scene = tracker.timing, tracker.scene
    begin, cell = now - timing.delay, (timing.horizon + timing.delay) / CELLS
    each = [
        _of_cascade(tracker, cascade, begin, cell)
        for cascade in scene.cascades
        if cascade.verdict.ends > begin and cascade.probability > _LEAST
    ]
    each = [some for some in each if len(some)]
    if len(each) <= 1:
        return each[0] if each else np.zeros(0, PROSPECT)
    channel, chances = (np.concatenate([some[n] for some in each]) for n in ("channel", "chance"))
    order = np.lexsort((-chances, channel))
    ordered, is_first = channel[order], np.ones(len(order), bool)
    is_first[1:] = ordered[1:] != ordered[:-1]
    best = order[is_first]
    # Joined as bytes, for NumPy compares the fields of records one by one.
    prospects = np.frombuffer(b"".join(some.tobytes() for some in each), PROSPECT)[best]
    prospects["others"] += np.bincount(channel, chances)[channel[best]] - chances[best]
    return prospects


def _of_cascade(tracker: Tracker, cascade: Cascade, begin: float, cell: float) -> Records:
    verdict = cascade.verdict
    weight = verdict.probability * verdict.weight
    prospects = _prospects(tracker.arrays, tracker.channels, cascade.accounts, weight, begin, cell)
    prospects["cascade"], prospects["level"] = cascade.number, verdict.level
    return prospects


class _Tally(NamedTuple):
    """By channel reached, in the order of `place`."""

    place: Indices  # by channel
    mass: Floats  # (reached, CELLS)
    kinds: Floats  # (reached, CELLS, kinds + 1): the same by kind, with the unknown kind last
    later: Floats  # (reached, CELLS): the part of `mass` that is not from a first stop
    echo: Floats


@kernel
def _prospects(
    routes: Arrays, channels: Records, accounts: Accounts, weight: Floats, begin: float, cell: float
) -> Records:
    place = np.zeros(len(channels), np.int64)
    for route in accounts.route[weight > _NEGLIGIBLE]:
        for stop in routes.stops[routes.first[route] : routes.first[route + 1]]:
            place[stop.channel] = 1
    reached = np.flatnonzero(place)
    place[reached] = np.arange(len(reached))
    kinds = np.zeros((len(reached), CELLS, len(routes.kind_shares) + 1))
    mass, later = np.zeros((len(reached), CELLS)), np.zeros((len(reached), CELLS))
    tally = _Tally(place, mass, kinds, later, np.zeros(len(reached)))
    members, size = 0.0, 0.0
    for k in np.flatnonzero(weight > _NEGLIGIBLE):
        _add_account(routes, channels, accounts, int(k), weight[k], begin, cell, tally)
        members += weight[k] * accounts.claim[k].sum()
        size += weight[k] * (accounts.sizes[k] * SIZES).sum()
    likely = np.flatnonzero(tally.mass.sum(axis=1) >= _LEAST)
    prospects = np.zeros(len(likely), PROSPECT)
    for index, row in enumerate(likely):
        each = prospects[index]
        each.channel, each.probability = reached[row], weight.sum()
        each.members, each.size = members / each.probability, size / each.probability
        each.echo = tally.echo[row] / each.probability
        each.others = channels[each.channel].strays * cell * CELLS
        _describe(tally, int(row), int(nearness(routes.spread, cell * CELLS) / cell), each)
        each.time = begin + each.time * cell
    return prospects


@inline
def nearness(spread: float, horizon: float) -> float:
    """A change this near its expected time came on time. `spread` is that of the usual stop."""
    return min(max(horizon / 10, 1.5 * spread), horizon / 2)


@part
def _describe(tally: _Tally, row: int, reach: int, prospect: Records) -> None:
    """Fill in what one channel's cells say. Its `time` is left in cells."""
    mass, by, total = tally.mass[row], prospect["by"], 0.0
    peak, prospect["focus"] = _likeliest(mass, reach)
    prospect["time"], cell = peak + 0.5, int(peak + 0.5)
    kind = tally.kinds[row, cell].argmax()
    prospect["kind"] = kind if kind < tally.kinds.shape[2] - 1 else UNKNOWN
    prospect["later"] = tally.later[row, cell] / (mass[cell] + 1e-12)
    for cell in range(CELLS):
        prospect["chance"] += mass[cell]
        total += mass[cell] + prospect["others"] / CELLS * (1.0 - prospect["chance"])
        by[cell] = total
    by /= total


@part
def _add_account(
    routes: Arrays,
    channels: Records,
    accounts: Accounts,
    k: int,
    weight: float,
    begin: float,
    cell: float,
    tally: _Tally,
) -> None:
    """Add the chance, cell by cell, that each stop brings its channel's next change."""
    first, start = routes.first[accounts.route[k]], accounts.start[k]
    stops = routes.stops[first : routes.first[accounts.route[k] + 1]]
    made = np.zeros(len(stops))
    for onset in np.flatnonzero(accounts.stop[k] != UNKNOWN):
        made[accounts.stop[k, onset] - first] += accounts.claim[k, onset]
    waiting = accounts.sizes[k].copy()  # by size: no earlier stop has brought the change
    for index, stop in enumerate(stops):
        channel, row = channels[stop.channel], tally.place[stop.channel]
        later = index > 0 and stops[index - 1].channel == stop.channel
        if not later:
            waiting[:] = accounts.sizes[k]
        tally.echo[row] += weight * made[index]
        due, spread = start + stop.lag, math.sqrt(stop.spread**2 + accounts.doubt[k])
        since = max(begin, channel.until)
        low = share_before((since - due) / spread)
        within = share_before((begin + CELLS * cell - due) / spread) - low
        if within * (1.0 - made[index]) * weight < _NEGLIGIBLE / 10:
            continue
        scale, left = 0.0, unseen(channel, due, spread)
        for size in range(len(SIZES)):
            prior = chance(stop.odds * channel.keenness * SIZE_ODDS[size])
            pending = (1.0 - made[index]) * prior / (1.0 - prior + prior * left)
            scale += weight * waiting[size] * pending
            waiting[size] *= 1.0 - pending * within
        if scale * within > _NEGLIGIBLE / 10:
            _spread(tally, row, stop.kind, later, scale, low, (due - begin) / cell, spread / cell)


@inline
def _spread(
    tally: _Tally,
    row: int,
    kind: int,
    later: bool,
    scale: float,
    low: float,
    due: float,
    spread: float,
) -> None:
    """`due` and `spread` are in cells, and the share `low` has been ruled out."""
    for cell in range(max(int(due - 6 * spread), 0), min(int(due + 6 * spread) + 1, CELLS)):
        high = max(share_before((cell + 1 - due) / spread), low)
        tally.mass[row, cell] += scale * (high - low)
        tally.kinds[row, cell, kind] += scale * (high - low)
        tally.later[row, cell] += later * scale * (high - low)
        low = high


@part
def _likeliest(mass: Floats, reach: int) -> tuple[float, float]:
    """The middle of the first high peak, in cells, and the share of the mass that is near it."""
    near = np.zeros(CELLS)
    for cell in range(CELLS):
        for other in range(max(cell - reach, 0), min(cell + reach + 1, CELLS)):
            near[cell] += mass[other] * (1.0 - ((other - cell) / (reach + 1)) ** 2)
    peak, enough = 0, _EARLIER * near.max()
    while peak < CELLS - 1 and (near[peak] < enough or near[peak + 1] > near[peak]):
        peak += 1
    low, high = max(peak - reach, 0), min(peak + reach + 1, CELLS)
    focus = mass[low:high].sum()
    return (mass[low:high] * np.arange(low, high)).sum() / focus, focus / mass.sum()
