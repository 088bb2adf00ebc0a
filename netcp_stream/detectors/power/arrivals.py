"""Arrivals: is the power since some step of the last second higher than it was before?"""

import math
from typing import Any

from netcp_core.jit import exact_step
from netcp_stream.detectors.batch import Floats
from netcp_stream.detectors.findings import POWER, SPECTRUM, SPIKE, WEAKEST
from netcp_stream.detectors.power.noise import power_before, power_between
from netcp_stream.detectors.power.state import LOW_BANDS, PLAIN, UNFILTERED, Plan
from netcp_stream.detectors.power.timing import INTERVAL_DROP, set_times

# A rise whose score is this many times the threshold is believed at once, if this share of that
# lies after its head. A knock or a footstep has no such tail.
PLAIN_TO_SEE, TAIL_SHARE = 1.5, 0.5
# One down to this many times is believed if this share is still there half a second on. Most
# bursts of noise are over by then.
LASTING, LATE_SHARE = 0.95, 0.3
# A glitch raises the unfiltered power this many times, and leaves this little of it in the tail.
GLITCH_RISE = 25.0
GLITCH_TAIL = 0.02
# A band that rises while the whole stays under this ratio is a change of spectrum.
POWER_RATIO = 2.0


@exact_step
def find_arrival(channel: Any, totals: Floats, plan: Plan, found: Any) -> bool:
    """Update the channel's candidate. Returns whether there is news, put in `found`."""
    earliest = max(channel.fence + channel.gap_steps, plan.warm_up)
    oldest = min(plan.longest, channel.steps - earliest)
    age = _likeliest_age(channel, totals, oldest, plan)
    if age >= plan.shortest and not _is_soaring(totals, age):
        step, rise = channel.steps - age, _glitch_rise(channel, totals, age, plan)
        if rise:
            # It leaves the candidate alone: should a tail follow after all, it is an onset.
            if step - max(channel.spike, channel.pulse) < plan.shortest:
                return False
            channel.spike = step
            _time(channel, totals, age, oldest, plan, found)
            found.what, found.size = SPIKE, math.sqrt(rise * (plan.head + 1) * channel.step_samples)
            found.strength = math.sqrt(rise / GLITCH_RISE)
            found.band_low = found.band_high = 0.0
            return True
        strength = _strength(channel, totals, age, plan)
        if strength > (WEAKEST if step - channel.onset >= channel.gap_steps else channel.strength):
            channel.onset, channel.strength = step, strength
            _time(channel, totals, age, oldest, plan, found)
            times = channel.times
            times[0], times[1], times[2] = found.time_ns, found.low_ns, found.high_ns
            if strength >= 1:
                channel.fence = step
            _describe(channel, totals, age, plan, found)
            return True
    return _confirm(channel, totals, plan, found)


@exact_step
def rise_score(channel: Any, totals: Floats, age: int, older: int, newer: int, plan: Plan) -> float:
    """The log likelihood ratio for more power between two ages than there was before `age`.

    Both powers are estimated, so the score grows only with the logarithm of a large ratio.
    """
    score = 0.0
    after, before = older - newer, plan.reference
    for band in range(LOW_BANDS, channel.columns):
        power = power_between(totals, band, older, newer)
        ratio = min(power / power_before(channel, totals, band, age, plan), 1e100)
        if ratio > 1:
            pooled = (after * ratio + before) / (after + before)
            gain = (after + before) * math.log(pooled) - after * math.log(ratio)
            score += gain / 2 * channel.weight[band]
    return score


@exact_step
def _score_ceiling(channel: Any, totals: Floats, age: int, plan: Plan) -> float:
    """No less than the `rise_score` of all that follows `age`, with no logarithm to compute.

    A band's gain is at most (ratio - 1)² / (ratio + 1) times the reduced length of its two spans.
    """
    score = 0.0
    for band in range(LOW_BANDS, channel.columns):
        usual = age * power_before(channel, totals, band, age, plan)
        ratio = min(max(totals[age, band] / usual, 1.0), 1e100)
        score += (ratio - 1) ** 2 / (ratio + 1) * channel.weight[band]
    return score / 2 * age * plan.reference / (age + plan.reference)


@exact_step
def _likeliest_age(channel: Any, totals: Floats, oldest: int, plan: Plan) -> int:
    """The age of the best onset, or 0 if a coarse look finds nothing worth passing on."""
    age, least = oldest, 0.75 * WEAKEST * LASTING * plan.threshold
    while age >= plan.shortest and not (
        _score_ceiling(channel, totals, age, plan) >= least
        and rise_score(channel, totals, age, age, 0, plan) >= least
    ):
        age = age * 2 // 3
    if age < plan.shortest:
        return 0
    best, best_age = 0.0, 0
    for age in range(2, oldest + 1):
        score = rise_score(channel, totals, age, age, 0, plan)
        if score > best:
            best, best_age = score, age
    return best_age


@exact_step
def _is_soaring(totals: Floats, age: int) -> bool:
    """If the latest step outweighs all the others, they may be a digitiser ringing ahead of it."""
    return bool(totals[1, PLAIN] > 0.6 * totals[age, PLAIN])


@exact_step
def _glitch_rise(channel: Any, totals: Floats, age: int, plan: Plan) -> float:
    """How many times the unfiltered power rose, if it was gone again after the head; else 0."""
    # The filters lag, so the glitch itself may lie in the step before.
    before = power_before(channel, totals, UNFILTERED, age + 1, plan)
    head = min(power_between(totals, UNFILTERED, age + 1, age - plan.head) / before, 1e100)
    tail = power_between(totals, UNFILTERED, age - plan.head, 0) / before
    return head if head > GLITCH_RISE and tail - 2 < GLITCH_TAIL * head else 0.0


@exact_step
def _strength(channel: Any, totals: Floats, age: int, plan: Plan) -> float:
    whole = rise_score(channel, totals, age, age, 0, plan)
    tail = rise_score(channel, totals, age, age - plan.head, 0, plan)
    score = min(whole, tail / TAIL_SHARE) / PLAIN_TO_SEE
    late_age = age - plan.late
    if late_age > 1:
        late = rise_score(channel, totals, age, late_age, 0, plan)
        score = max(score, min(whole, late / LATE_SHARE) / LASTING)
    return score / plan.threshold


@exact_step
def _confirm(channel: Any, totals: Floats, plan: Plan, found: Any) -> bool:
    """An accepted onset keeps its time, but grows surer as its segment goes on."""
    age = channel.steps - channel.onset
    if channel.onset != channel.fence or channel.strength < 1 or age > plan.longest:
        return False
    strength = _strength(channel, totals, age, plan)
    if strength <= 1.1 * channel.strength:
        return False
    channel.strength = strength
    found.time_ns, found.low_ns, found.high_ns = channel.times
    _describe(channel, totals, age, plan, found)
    return True


@exact_step
def _time(channel: Any, totals: Floats, age: int, oldest: int, plan: Plan, found: Any) -> None:
    enough = rise_score(channel, totals, age, age, 0, plan) - INTERVAL_DROP
    older = newer = age
    while older < oldest and rise_score(channel, totals, older + 1, older + 1, 0, plan) > enough:
        older += 1
    while newer > 2 and rise_score(channel, totals, newer - 1, newer - 1, 0, plan) > enough:
        newer -= 1
    set_times(channel, age, older, newer, found)


@exact_step
def _describe(channel: Any, totals: Floats, age: int, plan: Plan, found: Any) -> None:
    found.strength = channel.strength
    before = after = highest = 0.0
    for band in range(LOW_BANDS, channel.columns):
        usual = power_before(channel, totals, band, age, plan)
        before += usual
        after += totals[age, band] / age
        ratio = min(totals[age, band] / age / usual, 1e100)
        if ratio > highest:
            highest = ratio
            found.band_low, found.band_high = channel.edges[band, 0], channel.edges[band, 1]
    if after / before < POWER_RATIO < highest:
        found.what, found.size = SPECTRUM, highest
    else:
        found.what, found.size = POWER, min(after / before, 1e100)
