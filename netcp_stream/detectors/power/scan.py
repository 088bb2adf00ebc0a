"""One step at a time: is the power since some recent step higher than it was before?

Steps are named by their age: the step of age `n` is the `n`th latest, and `totals[n]` is the power
summed over the latest `n` steps.
"""

import math
from typing import Any

from netcp_core.jit import kernel
from netcp_stream.detectors.batch import Floats
from netcp_stream.detectors.power.state import BANDS, COLUMNS, UNFILTERED, Plan

# The tail of a rise holds about half its score. A knock or a footstep has no tail.
TAIL_SHARE = 0.5
# A glitch raises the unfiltered power this many times, and leaves this little of it in the tail.
GLITCH_RISE = 25.0
GLITCH_TAIL = 0.02
# Unrest is measured on runs of this many steps, and no run counts as more than this loud.
UNREST_STEPS = 5
UNREST_LIMIT = 20.0


@kernel
def sum_steps(channel: Any, powers: Floats, totals: Floats) -> None:
    for column in range(COLUMNS):
        totals[0, column] = 0.0
    slot = channel.steps % len(powers)
    for age in range(1, len(totals)):
        slot = slot - 1 if slot else len(powers) - 1
        for column in range(COLUMNS):
            totals[age, column] = totals[age - 1, column] + powers[slot, column]


@kernel
def power_between(totals: Floats, column: int, older: int, newer: int) -> float:
    return float(totals[older, column] - totals[newer, column]) / (older - newer)


@kernel
def power_before(channel: Any, totals: Floats, column: int, age: int, plan: Plan) -> float:
    """What a rise at `age` is measured against.

    In a coda, or after the noise has stepped up, that is the power just before. After a lull it is
    nearer the long-run noise, so that the end of the lull is no onset.
    """
    span = min(plan.reference, channel.steps - age)
    since_fence = channel.steps - age - channel.fence
    local = power_between(totals, column, age + span, age)
    if 0 < since_fence < span:
        local = max(local, power_between(totals, column, age + since_fence, age))
    return max(local, (local + channel.noise[column]) / 2)


@kernel
def rise_score(channel: Any, totals: Floats, age: int, skipped: int, plan: Plan) -> float:
    """The log likelihood ratio for more power since `age`, leaving out its first `skipped` steps.

    Both powers are estimated, so the score grows only with the logarithm of a large ratio.
    """
    score = 0.0
    after, before = age - skipped, plan.reference
    for band in range(BANDS):
        ratio = totals[after, band] / after / power_before(channel, totals, band, age, plan)
        if ratio > 1 and channel.freedom[band] > 0:
            pooled = (after * ratio + before) / (after + before)
            gain = (after + before) * math.log(pooled) - after * math.log(ratio)
            score += gain / 2 * channel.freedom[band] / max(1.0, channel.unrest[band])
    return score


@kernel
def likeliest_age(channel: Any, totals: Floats, oldest: int, floor: float, plan: Plan) -> int:
    """The age of the best onset, or 0 if a coarse look finds nothing near the score `floor`."""
    age, best = oldest, 0.0
    while age >= plan.shortest:
        best = max(best, rise_score(channel, totals, age, 0, plan))
        age = age * 2 // 3
    if best < floor / 2:
        return 0
    best, best_age = 0.0, 0
    for age in range(2, oldest + 1):
        score = rise_score(channel, totals, age, 0, plan)
        if score > best:
            best, best_age = score, age
    return best_age


@kernel
def glitch_rise(channel: Any, totals: Floats, age: int, plan: Plan) -> float:
    """How many times the unfiltered power rose, if it was gone again after the head; else 0."""
    before = power_before(channel, totals, UNFILTERED, age, plan)
    head = power_between(totals, UNFILTERED, age, age - plan.head) / before
    tail = power_between(totals, UNFILTERED, age - plan.head, 0) / before
    return head if head > GLITCH_RISE and tail - 2 < GLITCH_TAIL * head else 0.0


@kernel
def onset_strength(channel: Any, totals: Floats, age: int, plan: Plan) -> float:
    """The score of an onset at `age`, over the threshold."""
    whole = rise_score(channel, totals, age, 0, plan)
    tail = rise_score(channel, totals, age, plan.head, plan)
    return min(whole, tail / TAIL_SHARE) / plan.threshold


@kernel
def learn_noise(channel: Any, totals: Floats, plan: Plan) -> None:
    """Learn from the step that has just grown too old to be an onset."""
    age = plan.longest
    learned = channel.steps - age
    if learned < UNREST_STEPS:
        return
    in_event = 0 <= learned - channel.fence < plan.reference
    for column in range(COLUMNS):
        freedom = UNREST_STEPS * max(channel.freedom[column], 0.4)
        power = power_between(totals, column, age + UNREST_STEPS, age)
        noise = channel.noise[column]
        if learned > 4 * UNREST_STEPS and not in_event:
            usual = power_before(channel, totals, column, age + UNREST_STEPS, plan)
            ratio = min(max(power / usual, 1 / UNREST_LIMIT), UNREST_LIMIT)
            deviance = freedom * (ratio - 1 - math.log(ratio)) if ratio > 1 else 0.0
            pace = 1 / min(2 * plan.memory, learned)
            channel.unrest[column] += pace * (2 * deviance - channel.unrest[column])
        if learned > 4 * UNREST_STEPS:
            power = min(power, noise * (1 + 6 * math.sqrt(2 / freedom)))
        channel.noise[column] += (power - noise) / min(plan.memory, learned / 2 - 1.5)
