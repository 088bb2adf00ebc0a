"""Follows a rhythm from frame to frame, as a ridge that may drift by a bin each time.

Each bin of each frame earns or loses some score. A path's score is their sum since it was last
zero, and each bin keeps the best path that ends in it: Page's test, over Viterbi's paths.
"""

import math
from typing import Any

import numpy as np

from netcp_core.jit import part
from netcp_stream.detectors.batch import Floats
from netcp_stream.detectors.rhythm.state import BINS_PER_HZ, Plan

# One frame earns or loses no more than this, so that a blink or a pop cannot last.
MOST_EARNED, MOST_LOST = 2.0, 1.5
# A rise counts up to this. Beyond it only being a peak helps, which a broad artefact is not.
MOST_RISE = 4.5
# A peak that has risen by less than this was there all along, however sharp it is.
LEAST_RISE = 1.2
FLANK = (3, 7)  # the bins on either side that a peak stands above
# Muscle is measured from the first bin up. It counts in full against the second, and less below.
MUSCLE, ALL_MUSCLE = 25 * BINS_PER_HZ, 40 * BINS_PER_HZ
MUSCLE_DOUBT = 0.3  # this share of it comes off `MOST_RISE` too
# Blinks and movement are measured below the first bin. What they rise by beyond `BLINK_RISE` counts
# in full against the second, and less and less up to the third.
BLINK, ALL_BLINK, NO_BLINK, BLINK_RISE = 2 * BINS_PER_HZ, 3 * BINS_PER_HZ, 8 * BINS_PER_HZ, 2.5
DRIFT_COST = 0.2
SETTLING = 3.0  # a path's frequency is its mean over this much earned score
# A rhythm has evolved once it has moved by this many bins. A steady one needs this much more score.
EVOLVED, STEADY_COST = 2.0, 2.0
# A rhythm that stays between the first two is alpha. A steady one up to the third is a spindle.
ALPHA_LOW, ALPHA_HIGH, SPINDLE_HIGH = 7.75 * BINS_PER_HZ, 13 * BINS_PER_HZ, 15 * BINS_PER_HZ
# Low-voltage fast activity: the bins below `SLOW` fall by `FALL`, while some from `FAST` up rise.
SLOW, FAST, FALL, FAST_RISE = 10 * BINS_PER_HZ, 13 * BINS_PER_HZ, 1.5, 1.0
FAST_WIDTH = 4 * BINS_PER_HZ
FALL_PATH = 0  # no rhythm uses this bin's path


@part
def earn(channel: Any, powers: Floats, rises: Floats, plan: Plan, earned: Floats) -> None:
    """What each bin adds to a path. `rises` are the logarithms of power over the usual."""
    muscle = max(0.0, np.median(rises[MUSCLE : channel.bins])) if channel.bins > MUSCLE else 0.0
    blink = max(0.0, rises[1:BLINK].mean() - BLINK_RISE)
    earned[:] = -MOST_LOST
    for k in range(plan.lowest, channel.bins):
        if min(abs(k - channel.hum[0]), abs(k - channel.hum[1])) <= FLANK[0]:
            rises[k] = 0.0
            continue
        flanks = 0.0
        for offset in range(*FLANK):
            flanks += powers[max(k - offset, 0)] + powers[min(k + offset, channel.bins - 1)]
        peak = rises[k] + channel.usual[k] - math.log(flanks / (2 * (FLANK[1] - FLANK[0])))
        rise = min(rises[k] - muscle * min(1.0, k / ALL_MUSCLE), MOST_RISE - MUSCLE_DOUBT * muscle)
        rise -= blink * min(1.0, max(0.0, (NO_BLINK - k) / (NO_BLINK - ALL_BLINK)))
        gain = min(rise + peak - plan.rise, rises[k] - LEAST_RISE)
        earned[k] = min(max(gain, -MOST_LOST), MOST_EARNED)
    if channel.bins > FAST + FAST_WIDTH:
        fall = -rises[plan.lowest : SLOW].mean() - FALL
        fast = fastest(channel, rises)
        rise = rises[fast - FAST_WIDTH // 2 : fast + FAST_WIDTH // 2].mean() - FAST_RISE
        earned[FALL_PATH] = min(max(2 * min(fall, rise), -MOST_LOST), MOST_EARNED / 2)


@part
def fastest(channel: Any, rises: Floats) -> int:
    """The middle of the stretch of fast bins that has risen most."""
    best, most = FAST, -math.inf
    for first in range(FAST, channel.bins - FAST_WIDTH + 1, FAST_WIDTH // 2):
        rise = rises[first : first + FAST_WIDTH].sum()
        if rise > most:
            best, most = first, rise
    return best + FAST_WIDTH // 2


@part
def extend(channel: Any, earned: Floats, plan: Plan) -> None:
    """Add the frame to every path."""
    before = channel.paths.copy()
    for k in range(channel.bins):
        source, score = k, before[k].score
        for other in (k - 1, k + 1):
            near = k >= plan.lowest and plan.lowest <= other < channel.bins
            if near and before[other].score - DRIFT_COST > score:
                source, score = other, before[other].score - DRIFT_COST
        old, path = before[source], channel.paths[k]
        # Bounded, so that it is soon spent when the rhythm stops.
        path.score = min(max(score + earned[k], 0.0), 2 * STEADY_COST * plan.threshold)
        path.frames = old.frames + 1 if path.score else 0.0
        path.origin, path.centre = old.origin, old.centre
        path.earned = old.earned if old.frames else 0.0
        if earned[k] > 0:
            if path.earned < SETTLING:
                path.origin += (k - path.origin) * earned[k] / (path.earned + earned[k])
            path.earned += earned[k]
            path.centre += (k - path.centre) * earned[k] / min(path.earned, SETTLING)


@part
def clear(channel: Any) -> None:
    for path in channel.paths:
        path.score = path.frames = 0.0


@part
def strength_of(path: Any, k: int, plan: Plan) -> float:
    low, high = min(path.origin, path.centre), max(path.origin, path.centre)
    evolved = high - low >= EVOLVED or k == FALL_PATH
    if low >= ALPHA_LOW and high <= (ALPHA_HIGH if evolved else SPINDLE_HIGH):
        return 0.0
    return float(path.score / plan.threshold / (1.0 if evolved else STEADY_COST))
