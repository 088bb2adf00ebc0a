"""Takes each channel through its samples, one step at a time."""

from typing import Any

from netcp_core.jit import lean_kernel, step
from netcp_stream.detectors.batch import LARGEST_SAMPLE, Batch, Floats
from netcp_stream.detectors.level import cycles, discrete, measured, moves, noise, readings, runs
from netcp_stream.detectors.level.state import OLDEST, Plan

LONGEST_STEP = 10  # times its usual length: an unfinished step is dropped after such a hole


@lean_kernel
def run(channels: Any, batch: Batch, plan: Plan, scratch: Floats, news: Any) -> int:
    """Returns how many records of `news` it has filled."""
    count = 0
    for packet, row in enumerate(batch.rows):
        channel, first = channels[row], batch.bounds[packet]
        for index in range(first, batch.bounds[packet + 1]):
            time_ns = batch.start_ns[packet] + round((index - first) * 1e9 / channel.rate)
            sample = batch.samples[index]
            is_step = abs(sample) < LARGEST_SAMPLE and _absorb(channel, sample, time_ns)
            if is_step and _advance(channel, plan, scratch, news[count]):
                news[count].row = row
                count += 1
    return count


@step
def _absorb(channel: Any, sample: float, time_ns: int) -> bool:
    """Returns whether the sample completes a step."""
    is_stale = abs(time_ns - channel.latest_ns) > LONGEST_STEP * channel.step_ns
    if is_stale or channel.samples % channel.step_samples == 0:
        channel.began_ns, channel.samples, channel.sum = time_ns, 0, 0.0
    move = abs(sample - channel.sample)
    if channel.step_samples > 1 and move > 0 and (move < channel.finest or not channel.finest):
        channel.finest = move
    channel.latest_ns, channel.sample = time_ns, sample
    channel.samples, channel.sum = channel.samples + 1, channel.sum + sample
    return bool(channel.samples == channel.step_samples)


@step
def _advance(channel: Any, plan: Plan, scratch: Floats, news: Any) -> bool:
    """Returns whether there is news of a change."""
    value, time_ns, was_held = channel.sum / channel.samples, channel.began_ns, channel.hold > 1
    move = value - channel.run_values[0]
    new_cycle = channel.steps > 0 and cycles.learn(channel, move, channel.stepped_ns, time_ns)
    channel.stepped_ns = time_ns
    runs.note(channel, value)
    newly_held = channel.hold > 1 and not was_held
    if newly_held:
        readings.drop_repeats(channel)
    if new_cycle:
        channel.regime = 0
    if new_cycle or newly_held:
        channel.unrest[:], channel.unrest_count[:] = 0, 0
        moves.close(channel)
    if runs.is_held_over(channel) and not new_cycle:
        return False
    readings.add(channel, value, time_ns, new_cycle)
    _age(channel, plan)
    is_measured = not discrete.follow(channel, plan) and channel.count >= noise.FEWEST
    if is_measured and measured.follow(channel, plan, scratch):
        return moves.report(channel, channel.hint, plan, news)
    return channel.move.open and moves.report(channel, channel.move, plan, news)


@step
def _age(channel: Any, plan: Plan) -> None:
    move = channel.move
    move.age += 1
    has_lasted = channel.stepped_ns - move.time_ns > plan.lasting_ns + channel.step_ns
    is_over = move.age > OLDEST and has_lasted
    if move.open and not move.shower and (is_over or channel.segment == 1):
        moves.close(channel)
