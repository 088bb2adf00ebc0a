"""The three kinds of rise in power. Each `find_` returns whether it has put a finding in `found`.

An *arrival* is sudden and lasts: the power since some step of the last second is higher than it
was before. A *pulse* is a few quick swings and then nothing, as an icequake or a crack makes. A
*swell* is a band's level standing far above its floor, however gently it got there.
"""

import math
from typing import Any

from netcp_core.jit import exact_step
from netcp_stream.detectors.batch import Floats
from netcp_stream.detectors.power.filters import power_before, power_between
from netcp_stream.detectors.power.state import (
    BLOCK,
    BLOCKS,
    HIGH_BANDS,
    HIGH_PASSED,
    KEPT_SAMPLES,
    LOW_BANDS,
    POSITIVE,
    UNFILTERED,
    WIDE,
    Plan,
)
from netcp_stream.pick import POWER, PULSE, SPECTRUM, SPIKE, WEAKEST

_MEDIAN_LAG = BLOCK * (BLOCKS + 1) // 2  # steps


@exact_step
def find_arrival(channel: Any, totals: Floats, plan: Plan, found: Any) -> bool:
    earliest = max(channel.segment_start + channel.gap_steps, plan.warm_up)
    oldest = min(plan.longest, channel.steps - earliest)
    age = _likeliest_age(channel, totals, oldest, plan)
    if age >= plan.shortest:
        step, rise = channel.steps - age, _glitch_rise(channel, totals, age, plan)
        if rise:
            # The candidate is left alone: should a tail follow after all, it is an onset.
            if step - max(channel.spike, channel.pulse) < plan.shortest:
                return False
            channel.spike = step
            _time_arrival(channel, totals, age, oldest, plan, found)
            found.what, found.size = SPIKE, math.sqrt(rise * (plan.head + 1) * channel.step_samples)
            found.strength = math.sqrt(rise / plan.tuning.glitch_rise)
            found.band_low = found.band_high = 0.0
            return True
        strength = _arrival_strength(channel, totals, age, plan)
        if strength > (WEAKEST if step - channel.onset >= channel.gap_steps else channel.strength):
            channel.onset, channel.strength = step, strength
            _time_arrival(channel, totals, age, oldest, plan, found)
            times = channel.times
            times[0], times[1], times[2] = found.time_ns, found.low_ns, found.high_ns
            if strength >= 1:
                channel.segment_start = step
            _describe_arrival(channel, totals, age, plan, found)
            return True
    return _revise_arrival(channel, totals, plan, found)


@exact_step
def rise_score(
    channel: Any, totals: Floats, age: int, older: int, newer: int, before: int
) -> float:
    """The log likelihood ratio for more power between two ages than in `before` steps up to `age`.

    Both powers are estimated, so the score grows only with the logarithm of a large ratio.
    """
    score, after = 0.0, older - newer
    for band in range(LOW_BANDS, channel.columns):
        power = power_between(totals, band, older, newer)
        ratio = min(power / power_before(channel, totals, band, age, before), 1e100)
        if ratio > 1:
            pooled = (after * ratio + before) / (after + before)
            gain = (after + before) * math.log(pooled) - after * math.log(ratio)
            score += gain / 2 * channel.weight[band]
    return score


@exact_step
def _onset_score(channel: Any, totals: Floats, age: int, before: int) -> float:
    return rise_score(channel, totals, age, age, 0, before)


@exact_step
def _score_ceiling(channel: Any, totals: Floats, age: int, before: int) -> float:
    """An upper bound on `_onset_score`, with no logarithm to compute.

    A band's gain is at most (ratio - 1)² / (ratio + 1) times the reduced length of its two spans.
    """
    score = 0.0
    for band in range(LOW_BANDS, channel.columns):
        usual = age * power_before(channel, totals, band, age, before)
        ratio = min(max(totals[age, band] / usual, 1.0), 1e100)
        score += (ratio - 1) ** 2 / (ratio + 1) * channel.weight[band]
    return score / 2 * age * before / (age + before)


@exact_step
def _likeliest_age(channel: Any, totals: Floats, oldest: int, plan: Plan) -> int:
    """The age of the best onset, or 0 if a coarse look finds nothing worth passing on."""
    # The coarse look tries ages in the ratio 2:3, so it may see only three quarters of the peak.
    age, least = oldest, 0.75 * WEAKEST * plan.tuning.weak_score * plan.threshold
    while age >= plan.shortest and not (
        _score_ceiling(channel, totals, age, plan.reference) >= least
        and _onset_score(channel, totals, age, plan.reference) >= least
    ):
        age = age * 2 // 3
    if age < plan.shortest:
        return 0
    best, best_age = 0.0, 0
    for age in range(2, oldest + 1):
        score = _onset_score(channel, totals, age, plan.reference)
        if score > best:
            best, best_age = score, age
    return best_age


@exact_step
def _glitch_rise(channel: Any, totals: Floats, age: int, plan: Plan) -> float:
    """How many times the unfiltered power rose, if it was gone again after the head; else 0."""
    # The filters lag, so the glitch itself may lie in the step before.
    before = power_before(channel, totals, UNFILTERED, age + 1, plan.reference)
    head = min(power_between(totals, UNFILTERED, age + 1, age - plan.head) / before, 1e100)
    tail = power_between(totals, UNFILTERED, age - plan.head, 0) / before
    is_glitch = head > plan.tuning.glitch_rise and tail - 2 < plan.tuning.glitch_tail * head
    return head if is_glitch else 0.0


@exact_step
def _arrival_strength(channel: Any, totals: Floats, age: int, plan: Plan) -> float:
    tuning, whole = plan.tuning, _onset_score(channel, totals, age, plan.reference)
    tail = rise_score(channel, totals, age, age - plan.head, 0, plan.reference)
    score = min(whole, tail / tuning.tail_share) / tuning.strong_score
    if age - plan.late > 1:
        late = rise_score(channel, totals, age, age - plan.late, 0, plan.reference)
        score = max(score, min(whole, late / tuning.late_share) / tuning.weak_score)
    return score / plan.threshold


@exact_step
def _revise_arrival(channel: Any, totals: Floats, plan: Plan, found: Any) -> bool:
    """An accepted onset keeps its time, but its strength grows as its segment goes on."""
    age = channel.steps - channel.onset
    if channel.onset != channel.segment_start or channel.strength < 1 or age > plan.longest:
        return False
    strength = _arrival_strength(channel, totals, age, plan)
    if strength <= plan.tuning.revision * channel.strength:
        return False
    channel.strength = strength
    found.time_ns, found.low_ns, found.high_ns = channel.times
    _describe_arrival(channel, totals, age, plan, found)
    return True


@exact_step
def _describe_arrival(channel: Any, totals: Floats, age: int, plan: Plan, found: Any) -> None:
    found.strength = channel.strength
    before = after = highest = 0.0
    for band in range(LOW_BANDS, channel.columns):
        usual = power_before(channel, totals, band, age, plan.reference)
        before += usual
        after += totals[age, band] / age
        ratio = min(totals[age, band] / age / usual, 1e100)
        if ratio > highest:
            highest = ratio
            found.band_low, found.band_high = channel.edges[band, 0], channel.edges[band, 1]
    if after / before < plan.tuning.spectrum_rise < highest:
        found.what, found.size = SPECTRUM, highest
    else:
        found.what, found.size = POWER, min(after / before, 1e100)


@exact_step
def _time_arrival(
    channel: Any, totals: Floats, age: int, oldest: int, plan: Plan, found: Any
) -> None:
    enough = _onset_score(channel, totals, age, plan.reference) - plan.tuning.interval_drop
    older = newer = age
    while older < oldest and _onset_score(channel, totals, older + 1, plan.reference) > enough:
        older += 1
    while newer > 2 and _onset_score(channel, totals, newer - 1, plan.reference) > enough:
        newer -= 1
    _set_times(channel, age, older, newer, plan, found)


@exact_step
def _set_times(channel: Any, age: int, older: int, newer: int, plan: Plan, found: Any) -> None:
    """Date, to the sample, a finding that lies between two ages and most likely at `age`."""
    # From here on, times are counted in samples back from the end of the latest step.
    size = channel.step_samples
    best, early, late = age * size, (older + 1) * size, (newer - 1) * size
    if (older + 3) * size <= KEPT_SAMPLES:
        best, early, late = _split_samples(channel, (older + 2) * size, late, plan)
    period = 1e9 / channel.rate
    # As an analyst would, take the last quiet sample: the signal has left it by the next.
    found.time_ns = channel.next_ns - round((best + 1) * period)
    found.low_ns = channel.next_ns - round((early + 1) * period)
    found.high_ns = channel.next_ns - round(max(late, 1) * period)


@exact_step
def _split_samples(channel: Any, early: int, late: int, plan: Plan) -> tuple[int, int, int]:
    """Where the whitened variance changes, between `early` and `late` samples ago.

    Returns the likeliest place, and the earliest and latest that are nearly as likely.
    """
    margin = plan.tuning.timing_margin * channel.step_samples
    first, last = min(KEPT_SAMPLES, early + 4 * margin), max(0, late - margin)
    total = loudest = 0.0
    for back in range(first, 0, -1):
        power = channel.whitened[(channel.samples - back) % KEPT_SAMPLES] ** 2
        total += power * (back > last)
        loudest = max(loudest, power)
    floor = channel.quantum**2 / 4 + plan.tuning.precursor * loudest
    peak, best, earliest, latest = -math.inf, late, 0, late
    for _ in range(2):  # once to find the peak, and again to find what comes near it
        before, earliest = 0.0, 0
        for back in range(first, late - 1, -1):
            if back <= early and back < first:
                fit = (first - back) * math.log(before / (first - back) + floor)
                fit += (back - last) * math.log((total - before) / (back - last) + floor)
                if -fit / 2 > peak:
                    peak, best = -fit / 2, back
                if -fit / 2 > peak - plan.tuning.interval_drop:
                    earliest, latest = max(earliest, back), back
            before += channel.whitened[(channel.samples - back) % KEPT_SAMPLES] ** 2
    return best, max(earliest, best), min(latest, best)


@exact_step
def find_pulse(channel: Any, totals: Floats, plan: Plan, found: Any) -> bool:
    """Only a channel fast enough to have a high band can tell a pulse from a glitch."""
    # It is measured over the two steps before the latest, which shows that it has peaked.
    age, step = 3, channel.steps - 3
    if channel.columns <= HIGH_BANDS or step < plan.warm_up:
        return False
    if step - channel.pulse < plan.pulse_gap or step - channel.segment_start < channel.gap_steps:
        return False
    power = power_between(totals, HIGH_PASSED, age, 1)
    rise = min(power / power_before(channel, totals, HIGH_PASSED, age, plan.reference), 1e100)
    if rise < WEAKEST * plan.pulse or power < power_between(totals, HIGH_PASSED, 2, 0):
        return False
    positive, high = power_between(totals, POSITIVE, age, 1) / power, 0.0
    for band in range(HIGH_BANDS, channel.columns):
        high += power_between(totals, band, age, 1) / power
    is_one_sided = min(positive, 1 - positive) < plan.tuning.pulse_balance
    if is_one_sided or high < plan.tuning.pulse_high_share:
        return False
    found.what, found.size, found.strength = PULSE, rise, rise / plan.pulse
    found.band_low, found.band_high = channel.edges[HIGH_BANDS, 0], channel.rate / 2
    _set_times(channel, age, age, 2, plan, found)
    if found.strength >= 1:
        channel.pulse = step
    return True


@exact_step
def find_swell(channel: Any, totals: Floats, plan: Plan, found: Any) -> bool:
    """Call at the end of each block."""
    for column in range(WIDE, channel.columns):
        channel.block_powers[column, channel.blocks % BLOCKS] = totals[BLOCK, column] / BLOCK
    channel.blocks += 1
    if channel.blocks < BLOCKS:
        return False
    if channel.steps < max(channel.rebase_until, plan.warm_up):
        is_found = channel.swell_column and _revise_swell(channel, plan)
    else:
        is_found = _begin_swell(channel, plan)
    for column in range(WIDE, channel.columns):
        _update_floor(channel, column, plan)
    if is_found:
        copy_finding(channel.swell, found)
    return bool(is_found)


@exact_step
def rebase(channel: Any) -> None:
    """The power has changed for a known reason, so what it comes to is the new floor."""
    channel.rebase_until = channel.steps + BLOCK * (BLOCKS + 2)
    channel.swell_column = 0


@exact_step
def copy_finding(source: Any, target: Any) -> None:
    target.time_ns, target.low_ns, target.high_ns = source.time_ns, source.low_ns, source.high_ns
    target.strength, target.what, target.size = source.strength, source.what, source.size
    target.band_low, target.band_high = source.band_low, source.band_high


@exact_step
def _begin_swell(channel: Any, plan: Plan) -> bool:
    best, column = 1.0, 0
    for each in range(WIDE, channel.columns):
        strength = _swell_strength(channel, each, _level(channel, each) - channel.floor[each], plan)
        if strength > best:
            ringing = plan.tuning.ringing_share * _mean_of_blocks(channel, each, BLOCKS, 0)
            if _mean_of_blocks(channel, each, 3, 0) >= ringing:
                best, column = strength, each
    if not column:
        return False
    swell, age = channel.swell, _time_swell(channel, column, plan.oldest_onset)
    swell.what, swell.strength = POWER, 0.0
    swell.band_low, swell.band_high = channel.edges[column, 0], channel.edges[column, 1]
    rebase(channel)
    channel.segment_start = max(channel.segment_start, channel.steps - age)
    channel.swell_column = column
    return _revise_swell(channel, plan)


@exact_step
def _time_swell(channel: Any, column: int, oldest_onset: int) -> int:
    """Set the swell's time and interval. Returns its age."""
    level, growing, lag = _level(channel, column), 0, _MEDIAN_LAG - BLOCK
    for each in range(WIDE, channel.columns):
        growing = max(growing, channel.steps - channel.near_floor_step[each])
    # It is sudden if over half of its rise came after the oldest three blocks.
    oldest = math.log(_mean_of_blocks(channel, column, BLOCKS, BLOCKS - 3))
    is_sudden = level - oldest > (level - channel.floor[column]) / 2
    age = min(_MEDIAN_LAG if is_sudden else growing + lag, oldest_onset)
    # It may have been growing under the noise for twice as long as it has above.
    earliest = max(age, min(3 * growing + lag, channel.steps))
    swell, step_ns = channel.swell, channel.step_samples * 1e9 / channel.rate
    swell.time_ns = channel.next_ns - round(age * step_ns)
    swell.low_ns = channel.next_ns - round(earliest * step_ns)
    swell.high_ns = channel.next_ns - round(min(age, lag) * step_ns)
    return int(age)


@exact_step
def _revise_swell(channel: Any, plan: Plan) -> bool:
    """A swell keeps its time, but its strength and size grow with it."""
    column = channel.swell_column
    rise = min(_level(channel, column) - channel.floor_before[column], 200.0)
    strength = _swell_strength(channel, column, rise, plan)
    if strength <= plan.tuning.revision * channel.swell.strength:
        return False
    channel.swell.strength, channel.swell.size = strength, math.exp(rise)
    return True


@exact_step
def _swell_strength(channel: Any, column: int, rise: float, plan: Plan) -> float:
    needed = plan.tuning.least_swell + plan.tuning.swell_deviations * channel.deviation[column]
    return plan.boost * math.exp(min(rise - min(needed, plan.swell), 50.0))


@exact_step
def _update_floor(channel: Any, column: int, plan: Plan) -> None:
    level, count, tuning = _level(channel, column), channel.blocks - BLOCKS + 1, plan.tuning
    floor, pace = channel.floor[column] if count > 1 else level, 1 / min(count, tuning.floor_memory)
    rise = level - floor
    if channel.steps < channel.rebase_until and rise > 0:
        floor = level
    else:
        floor = min(floor + pace * min(rise, 1.0), level + tuning.floor_slack)
    channel.floor[column] = floor
    if channel.steps >= channel.rebase_until or channel.steps < plan.warm_up:
        channel.floor_before[column] = floor
    if level - floor < max(tuning.near_floor, 2 * channel.deviation[column]):
        channel.near_floor_step[column] = channel.steps
    # The first few medians share their blocks and hardly differ, so the blocks' scatter counts too.
    newest = channel.block_powers[column, (channel.blocks - 1) % BLOCKS]
    distance = max(abs(rise), abs(math.log(newest) - level) / math.sqrt(BLOCKS))
    channel.deviation[column] += pace * (min(distance, 1.0) - channel.deviation[column])


@exact_step
def _level(channel: Any, column: int) -> float:
    """The logarithm of the median block."""
    powers, median = channel.block_powers[column], math.inf
    for power in powers:
        below = 0
        for other in powers:
            below += other <= power
        if below > BLOCKS // 2:
            median = min(median, power)
    return math.log(median)


@exact_step
def _mean_of_blocks(channel: Any, column: int, older: int, newer: int) -> float:
    total = 0.0
    for age in range(older, newer, -1):
        total += channel.block_powers[column, (channel.blocks - age) % BLOCKS]
    return total / (older - newer)
