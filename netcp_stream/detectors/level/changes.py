"""Begins a channel's changes, follows each as it grows, and reports it.

A state or a rain gauge has no noise, so any move is a change. A measurement's changes are its
significant splits. But a river ripples and a server has its bursts: such *excursions* are real, and
raising them all would bury the flood. So on a channel that has often moved and not stayed, a change
must reach about as far as the largest of those moves did.
"""

import math
from typing import Any

from netcp_core.jit import step
from netcp_stream.detectors.batch import Floats
from netcp_stream.detectors.level import noise, readings, splits
from netcp_stream.detectors.level.splits import Split
from netcp_stream.detectors.level.state import (
    EXCURSIONS,
    OLDEST,
    SHOWERS,
    SPREAD,
    STEP,
    TURN,
    LevelTuning,
    Plan,
)
from netcp_stream.pick import WEAKEST


@step
def follow_discrete(channel: Any, plan: Plan) -> bool:
    """Take the latest reading of a state, or of a channel that rests at zero. False for others."""
    value, change, tuning = channel.run_values[0], channel.change, plan.tuning
    rests = readings.rests_at_zero(channel, tuning)
    channel.shower_sum = tuning.shower_decay * channel.shower_sum + abs(value) if rests else 0.0
    if change.open and change.shower:
        _follow_shower(channel, plan)
    if channel.is_state:
        may_begin = channel.nonzero_steps == 1 and channel.run_lengths[1] >= tuning.dry_steps
    else:
        may_begin = not (change.open and change.shower)
    if rests and value != 0 and may_begin and channel.count > tuning.dry_steps:
        # Zero is exact, so even a single reading that leaves it is no glitch.
        _begin_discrete(channel, 1, value, plan)
        change.shower, channel.shower_sum = True, abs(value)
    elif channel.run_lengths[0] == 2 and channel.count > 2:
        if channel.is_state:
            _switch(channel, plan)
        elif rests and value == 0 and _was_running(channel, tuning.shutdown):
            _begin_discrete(channel, 2, -channel.run_values[1], plan)
            change.plain = True
    return bool(rests or channel.is_state)


@step
def _follow_shower(channel: Any, plan: Plan) -> None:
    value, change, tuning = channel.run_values[0], channel.change, plan.tuning
    if value != 0 and not (channel.is_state and value == change.shift):
        change.amplitude = max(change.amplitude, channel.shower_sum)
        # Drizzle that turns into a downpour is dated from when it turns.
        if change.reported_strength == 0 and not plan.min_duration_ns:
            change.time_ns = change.high_ns = channel.times[0]
            change.low_ns, change.age, change.shift = channel.times[1], 1, value
            change.size = 2 * value / channel.quantum
    was_too_brief = value == 0 and change.reported_strength == 0 and plan.min_duration_ns > 0
    has_faded = channel.shower_sum <= tuning.shower_decay**tuning.dry_steps * change.amplitude
    if was_too_brief or has_faded:
        _close(channel, tuning)


@step
def _switch(channel: Any, plan: Plan) -> None:
    # A single step between two states is a glitch, or the mean of the two.
    former = 2 if channel.run_lengths[1] == 1 and channel.runs > 2 else 1
    change, shift = channel.change, channel.run_values[0] - channel.run_values[former]
    # After five runs, a held reading would have been recognised.
    is_known = channel.runs > 5 or channel.run_lengths[former] >= plan.tuning.first_dwell
    is_known = is_known or change.open or readings.is_binary(channel)
    is_shower = change.open and change.shower and change.age == channel.nonzero_steps == 2
    if abs(shift) > 0.9 * channel.sample_quantum and is_known and not is_shower:
        _begin_discrete(channel, 2, shift, plan)


@step
def _was_running(channel: Any, steps: int) -> bool:
    """Whether the readings before these two zeros were a machine's steady ones, and not rain."""
    if channel.nonzero_steps < steps or channel.count < steps + 2:
        return False
    last, unlike = channel.values[2], 0
    for age in range(3, steps + 2):
        unlike += abs(channel.values[age] - last) > abs(channel.run_values[1]) / 2
    return bool(unlike == 0 and abs(channel.run_values[1]) > 2 * channel.quantum)


@step
def _begin_discrete(channel: Any, age: int, shift: float, plan: Plan) -> None:
    change, time_ns = channel.change, channel.times[age - 1]
    muted = _undoes_brief(change, time_ns, shift, plan.min_duration_ns)
    _close(channel, plan.tuning)
    _open(change, STEP, time_ns, channel.times[age], time_ns)
    change.significance, change.age, change.muted = plan.tuning.sure, age, muted
    change.shift, change.amplitude, change.size = shift, abs(shift), 2 * shift / channel.quantum
    change.base = channel.values[age]
    channel.segment, channel.breaks[age - 1] = age, True


@step
def follow_measured(channel: Any, scratch: Floats, plan: Plan) -> bool:
    """Take a measurement's latest reading. Returns whether `weak_change` is to be reported."""
    change, tuning = channel.change, plan.tuning
    if channel.count < tuning.warm_up:
        return False
    if channel.count == tuning.warm_up:
        noise.measure(channel, scratch, tuning)
        readings.despike_first(channel, readings.least_spike(channel, tuning))
    if channel.raised_variance_ratio and 0 < channel.regime <= tuning.trend:
        _revise_to_spread(channel, plan)
    limit = readings.least_spike(channel, tuning)
    if channel.segment >= 3:
        readings.despike(channel, 1, limit)
    split = Split(0.0, 0, 0, 0, 0, 0.0)
    if not readings.may_be_spike(channel, limit):
        noise.measure(channel, scratch, tuning)
        if change.open and change.before and change.age <= min(OLDEST, channel.segment):
            _revise(channel, scratch, plan)
        split = splits.best_split(channel, scratch, plan)
    if _rescue_plain_step(channel, plan):
        return False
    if split.significance >= 1:
        if split.kind != SPREAD or _is_separate_spread(channel, split, plan.gap_ns):
            _begin_measured(channel, split, plan)
        if split.kind == SPREAD:
            channel.regime = split.age
    if _may_be_plain(change, tuning.plain_readings):
        change.plain |= _plain_step(channel, tuning.plain_size, tuning) != 0
    is_vague = split.oldest - split.newest > tuning.widest_weak
    is_pending = change.open and change.reported_strength < 1
    if not WEAKEST <= split.significance < 1 or is_vague or is_pending:
        return False
    weak = channel.weak_change
    is_same = abs(channel.times[split.age - 1] - weak.time_ns) < plan.gap_ns
    reported = weak.reported_strength * is_same
    _describe(channel, weak, split, tuning.trend)
    weak.reported_strength, weak.reported_amplitude = reported, math.inf
    return True


@step
def _revise(channel: Any, scratch: Floats, plan: Plan) -> None:
    """Score the open change again, with the readings that have come since."""
    change, tuning = channel.change, plan.tuning
    _update_amplitude(channel, change, 0, tuning.trend)
    count = min(change.age + change.before, channel.count)
    fewest = tuning.fewest_for_spread + 1 if change.kind == SPREAD else splits.SHORTEST
    is_settled = change.significance >= tuning.sure and change.age > tuning.plain_readings
    if not is_settled and count - change.age >= fewest:
        if change.kind == SPREAD:
            splits.fit_spreads(channel, count, scratch, tuning)
        found, shift = splits.significance(channel, change.kind, change.age, count, scratch, plan)
        if found > change.significance:
            change.significance = found
            _set_size(channel, change, shift)


@step
def _may_be_plain(change: Any, age: int) -> bool:
    return bool(change.open and change.kind != SPREAD and abs(change.age - age) <= 2)


@step
def _rescue_plain_step(channel: Any, plan: Plan) -> bool:
    """Begin a plain step that the splits have missed. Returns whether there is one."""
    tuning, age = plan.tuning, plan.tuning.plain_readings
    if _may_be_plain(channel.change, age) or channel.segment <= age:
        return False
    shift = _plain_step(channel, tuning.rescued_size, tuning)
    if not (shift and _is_noise_spoilt(channel, tuning)):
        return False
    _begin_measured(channel, Split(tuning.sure, STEP, age, age, age, shift), plan)
    channel.change.plain = True
    return True


@step
def _plain_step(channel: Any, size: float, tuning: LevelTuning) -> float:
    """The height of an abrupt step between two flat stretches `size` deviations apart, or 0."""
    values, half = channel.values, tuning.plain_readings
    if channel.count < 2 * half:
        return 0.0
    after, before = values[:half].sum() / half, values[half : 2 * half].sum() / half
    shift, squares = after - before, 0.0
    if (values[half - 1] - values[half]) * shift < tuning.plain_abruptness * shift**2:
        return 0.0
    for age in range(half):
        squares += (values[age] - after) ** 2 + (values[half + age] - before) ** 2
    spread = max(math.sqrt(squares / (2 * half - 2)), channel.quantum / 2)
    return float(shift) if abs(shift) > size * spread > 0 else 0.0


@step
def _is_noise_spoilt(channel: Any, tuning: LevelTuning) -> bool:
    """Whether the noise that splits are scored against is far above that beside a plain step."""
    half, near, whole = tuning.plain_readings, 0.0, 0.0
    for age in range(max(channel.segment, 2 * half) - 1):
        if age != half - 1:
            square = (channel.values[age] - channel.values[age + 1]) ** 2
            near += square / (2 * half - 2) * (age < 2 * half - 1)
            whole += square / (channel.segment - 2)
    learned = max(channel.difference_variance, channel.floor, whole)
    return bool(learned * splits.overdispersion(channel, STEP, 2) > tuning.spoilt_noise * near)


@step
def _is_separate_spread(channel: Any, split: Split, gap_ns: int) -> bool:
    """Whether a change of spread is one of its own, and not part of the last change raised."""
    oldest_ns, newest_ns = channel.times[split.oldest], channel.times[split.newest - 1]
    near_ns = max(gap_ns, 2 * channel.step_ns * channel.hold)
    if not oldest_ns - near_ns <= channel.raised_ns <= newest_ns + near_ns:
        return True
    channel.raised_variance_ratio = split.shift if split.shift > 1 else 0.0
    return False


@step
def _revise_to_spread(channel: Any, plan: Plan) -> None:
    """The first readings of louder noise can fall on one side, and pass for a step or a turn."""
    age, change, level, swing, offset = channel.regime, channel.change, channel.reading, 0.0, 0.0
    for place in range(age):
        offset += (level - channel.raised_base) / age
        swing += abs(channel.differences[place]) / age
        level -= channel.differences[place]
    if abs(offset) >= swing / 2:
        return
    onset_ns, strength = channel.times[age - 1], max(change.reported_strength, plan.tuning.sure)
    if abs(onset_ns - channel.raised_ns) >= plan.gap_ns:  # It must stay the same alert.
        onset_ns = int(channel.raised_ns)
    _open(change, SPREAD, onset_ns, channel.times[age - 1], int(channel.raised_ns))
    change.significance = change.reported_strength = strength
    change.size, change.shift, change.amplitude = channel.raised_variance_ratio, 0.0, swing
    change.age, channel.segment, channel.raised_variance_ratio = age, age, 0.0
    for place in range(age - 1):  # What was despiked was the new noise.
        channel.values[place + 1] = channel.values[place] - channel.differences[place]
        channel.breaks[place] = False


@step
def _begin_measured(channel: Any, split: Split, plan: Plan) -> None:
    change, shift = channel.change, 0.0 if split.kind == SPREAD else split.shift
    muted = _undoes_brief(change, channel.times[split.age - 1], shift, plan.min_duration_ns)
    _close(channel, plan.tuning)
    _describe(channel, change, split, plan.tuning.trend)
    change.muted, channel.segment = muted, split.age
    channel.breaks[split.age - 1] |= split.kind != SPREAD


@step
def _describe(channel: Any, change: Any, split: Split, trend: int) -> None:
    values, times, age = channel.values, channel.times, split.age
    _open(change, split.kind, times[age - 1], times[split.oldest], times[split.newest - 1])
    change.significance, change.age = split.significance, age
    _set_size(channel, change, split.shift)
    # Where the channel was, and where it was heading, when the change began.
    change.before = (channel.regime if split.kind == SPREAD else channel.segment) - age
    change.slope, near = 0.0, min(change.before, 3)
    if change.before >= trend:
        change.slope = (values[age] - values[age + trend - 1]) / (trend - 1)
    change.base = values[age : age + near].sum() / near + change.slope * (near - 1) / 2
    for earlier in range(age - 1):
        _update_amplitude(channel, change, earlier, trend)


@step
def _set_size(channel: Any, change: Any, shift: float) -> None:
    if change.kind == SPREAD:
        change.size, change.shift = shift, 0.0
    else:
        change.shift = shift * change.age if change.kind == TURN else shift
        change.size = change.shift / math.sqrt(noise.innovation(channel))


@step
def _update_amplitude(channel: Any, change: Any, age: int, trend: int) -> None:
    """Count the reading of this age, as far as the one before it agrees."""
    if change.kind == SPREAD:
        amplitude = min(abs(channel.differences[age]), abs(channel.differences[age + 1]))
    else:
        course = change.base + change.slope * (change.age - age)
        newer, older = channel.values[age] - course, channel.values[age + 1] - course + change.slope
        amplitude = min(newer, older) if change.shift > 0 else -max(newer, older)
    if amplitude > change.amplitude:
        change.amplitude = amplitude
        change.trend = change.age - age >= trend and amplitude > 2 * abs(change.shift) > 0


@step
def _open(change: Any, kind: int, time_ns: int, low_ns: int, high_ns: int) -> None:
    change.open, change.kind, change.time_ns = True, kind, time_ns
    change.shower = change.plain = change.trend = change.muted = False
    change.low_ns, change.high_ns = min(low_ns, time_ns), max(high_ns, time_ns)
    change.age = change.before = 0
    change.amplitude = change.reported_amplitude = change.reported_strength = 0.0


@step
def _undoes_brief(change: Any, time_ns: int, shift: float, min_duration_ns: int) -> bool:
    """Whether a shift at this time would only take back a change that has not lasted."""
    is_brief = change.open and not change.muted and time_ns - change.time_ns < min_duration_ns
    return bool(is_brief and change.shift * shift <= 0)


@step
def grow_older(channel: Any, plan: Plan) -> None:
    """Count a reading, and close a change that is too old to revise or that a hole has cut off."""
    change = channel.change
    change.age += 1
    has_lasted = channel.stepped_ns - change.time_ns > plan.min_duration_ns + channel.step_ns
    is_over = (change.age > OLDEST and has_lasted) or channel.segment == 1
    if change.open and is_over and not change.shower:
        _close(channel, plan.tuning)


@step
def _close(channel: Any, tuning: LevelTuning) -> None:
    """End the open change. One that did not stay joins the excursions, in place of a lesser."""
    change, sizes, least = channel.change, channel.excursions, 0
    # An outage, and the way back from it, say nothing of how far the measurement ripples.
    is_outage = channel.out_step > max(channel.steps - change.age - 3, 0)
    if change.open and not (change.plain or change.trend or channel.is_state or is_outage):
        for place in range(EXCURSIONS):
            if channel.excursion_steps[place] <= channel.steps - tuning.long_memory:
                sizes[place] = 0.0
            least = place if sizes[place] < sizes[least] else least
        if change.amplitude > sizes[least]:
            sizes[least], channel.excursion_steps[least] = change.amplitude, channel.steps
        if change.shower:
            _count_shower(channel, change.amplitude, tuning)
    change.open = False


@step
def _count_shower(channel: Any, amplitude: float, tuning: LevelTuning) -> None:
    channel.shower_amplitudes[channel.showers % SHOWERS] = amplitude
    channel.showers += 1
    sizes, quartile = channel.shower_amplitudes[: min(channel.showers, SHOWERS)], 0.0
    for one in sizes:
        as_large = 0
        for other in sizes:
            as_large += other >= one
        quartile = max(quartile, one) if 4 * as_large >= len(sizes) else quartile
    channel.least_shower = tuning.excursion_share * quartile * (len(sizes) >= tuning.fewest_showers)


@step
def _usual_excursion(channel: Any, tuning: LevelTuning) -> float:
    """How far a change must reach. It is 0 until the channel has made several excursions."""
    sizes, steps, usual = channel.excursions, channel.excursion_steps, 0.0
    since = channel.steps - tuning.long_memory
    for one in range(EXCURSIONS):
        if sizes[one] > usual and steps[one] > since:
            rank = 0
            for other in range(EXCURSIONS):
                rank += sizes[other] >= sizes[one] and steps[other] > since
            usual = sizes[one] if rank >= tuning.excursion_rank else usual
    return float(tuning.excursion_share * usual)


@step
def _strength(channel: Any, change: Any, tuning: LevelTuning) -> float:
    needed, amplitude = 0.0 if change.plain else _usual_excursion(channel, tuning), change.amplitude
    if change.shower and amplitude < channel.least_shower:
        return 0.0
    if needed == 0 or (change.shower and not channel.least_shower):
        return float(change.significance)
    if change.shower:
        return float(min(change.significance, max(amplitude / needed, tuning.shower_strength)))
    # The way back from the last change raised counts only beyond where that one set out.
    is_soon = 0 < change.time_ns - channel.raised_ns < OLDEST * channel.step_ns * channel.hold
    if is_soon and change.shift * channel.raised_shift <= 0 and not channel.is_state:
        amplitude -= abs(change.base - channel.raised_base)
    return float(min(change.significance, amplitude / needed))


@step
def report(channel: Any, change: Any, plan: Plan, out: Any) -> bool:
    """Describe the change in `out` if it is new, or has grown enough. Returns whether it has."""
    was_raised = change.reported_strength >= 1
    if not was_raised:
        too_brief = channel.stepped_ns + channel.step_ns - change.time_ns < plan.min_duration_ns
        if change.muted or too_brief or abs(change.time_ns - channel.raised_ns) < plan.gap_ns:
            return False
    strength, reported = _strength(channel, change, plan.tuning), change.reported_strength
    is_stronger = strength > plan.tuning.stronger * reported or strength >= 1 > reported
    is_larger = change.amplitude > plan.tuning.larger * change.reported_amplitude
    if strength < WEAKEST or not (is_stronger or is_larger):
        return False
    change.reported_strength, change.reported_amplitude = max(strength, reported), change.amplitude
    out.known_ns, out.is_new = channel.latest_ns, strength >= 1 and not was_raised
    if out.is_new:
        channel.raised_ns, channel.raised_shift = change.time_ns, change.shift
        channel.raised_base, channel.raised_variance_ratio = change.base, 0.0
    out.time_ns, out.low_ns, out.high_ns = change.time_ns, change.low_ns, change.high_ns
    out.kind, out.strength = change.kind, change.reported_strength
    out.size = min(max(change.size, -plan.tuning.largest_size), plan.tuning.largest_size)
    out.shift, out.amplitude = change.shift, change.amplitude
    out.before = change.base
    return True
