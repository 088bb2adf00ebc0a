"""The level detector's kernels. They take each channel through its samples, a step at a time."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_core.jit import kernel, lean_kernel, step
from netcp_stream.detectors.batch import LARGEST_SAMPLE, Batch, Floats, Integers
from netcp_stream.detectors.level import changes, cycles, readings, swings, wraps
from netcp_stream.detectors.level.state import Plan


@lean_kernel
def run(
    channels: Any, batch: Batch, begin: int, resume: int, plans: Any, scratch: Floats, reports: Any
) -> tuple[int, int, int]:
    """Go on from a packet and a sample, until the batch ends or that packet's cycles need upkeep.

    Returns how many of `reports` it has filled, and where to go on from.
    """
    plan, count = plans[0], 0
    for packet in range(begin, len(batch.rows)):
        row = batch.rows[packet]
        channel, first = channels[row], batch.bounds[packet]
        for index in range(max(first, resume), batch.bounds[packet + 1]):
            time_ns = batch.start_ns[packet] + round((index - first) * 1e9 / channel.rate)
            sample = batch.samples[index]
            if not abs(sample) < LARGEST_SAMPLE:
                continue
            if not math.isnan(channel.sample):
                wraps.unwrap(channel, sample, time_ns, plan.tuning)
            ends_step = _add_sample(channel, sample, time_ns, plan.tuning.stale_step)
            if not ends_step:
                continue
            if _step(channel, plan):
                # Before the noise is measured again, which this reading would raise.
                if swings.report(channel, plan, reports[count]):
                    reports[count].row, count = row, count + 1
                if _follow(channel, plan, scratch, reports[count]):
                    reports[count].row, count = row, count + 1
            if cycles.needs_upkeep(channel):
                return count, packet, index + 1
    return count, len(batch.rows), 0


@kernel
def may_stand_still(channels: Any, rows: Integers, plans: Any) -> NDArray[np.bool_]:
    found = np.empty(len(rows), np.bool_)
    for place, row in enumerate(rows):
        found[place] = readings.may_stand_still(channels[row], plans[0].tuning)
    return found


@step
def _add_sample(channel: Any, sample: float, time_ns: int, stale_step: int) -> bool:
    """Returns whether the sample completes a step."""
    is_stale = abs(time_ns - channel.latest_ns) > stale_step * channel.step_ns
    if is_stale or channel.samples % channel.step_samples == 0:
        channel.began_ns, channel.samples, channel.sum = time_ns, 0, 0.0
    move = abs(sample - channel.sample)
    if channel.step_samples > 1 and 0 < move < (channel.sample_quantum or math.inf):
        channel.sample_quantum = move
    channel.latest_ns, channel.sample = time_ns, sample
    channel.samples, channel.sum = channel.samples + 1, channel.sum + sample
    return bool(channel.samples == channel.step_samples)


@step
def _step(channel: Any, plan: Plan) -> bool:
    """End a step. Returns whether it is a new reading."""
    value, time_ns, was_held = channel.sum / channel.samples, channel.began_ns, channel.hold > 1
    new_cycle = channel.steps > 0 and cycles.learn(channel, value, time_ns, plan.tuning)
    channel.stepped_ns = time_ns
    readings.update_runs(channel, value, plan.tuning)
    if channel.hold > 1 and not was_held:
        readings.drop_repeats(channel)
    if readings.is_held_over(channel) and not new_cycle:
        return False
    readings.add(channel, value, time_ns, new_cycle, plan.tuning)
    return True


@step
def _follow(channel: Any, plan: Plan, scratch: Floats, report: Any) -> bool:
    """Look for a change in the readings. Returns whether it has filled `report`."""
    changes.grow_older(channel, plan)
    is_measured = not changes.follow_discrete(channel, plan)
    if is_measured and changes.follow_measured(channel, scratch, plan):
        return changes.report(channel, channel.weak_change, plan, report)
    return channel.change.open and changes.report(channel, channel.change, plan, report)
