"""The recent steps' power, and what is usual for it.

Steps are named by their age: the step of age `n` is the `n`th latest, and `totals[n]` is the power
summed over the latest `n` steps.
"""

import math
from typing import Any

from netcp_core.jit import exact_step
from netcp_stream.detectors.batch import Floats
from netcp_stream.detectors.power.filters import silence
from netcp_stream.detectors.power.rows import accumulate_rows
from netcp_stream.detectors.power.state import (
    BLOCK,
    HIGH_BANDS,
    ORDER,
    PLAIN,
    UNFILTERED,
    WIDE,
    Plan,
)

# Unrest is measured on runs of this many steps, and no run counts as more than this loud.
UNREST_STEPS = 6
UNREST_LIMIT = 20.0
# A new channel is taken to be this restless, on the strength of this many steps.
FIRST_UNREST, FIRST_STEPS = 2.0, 100
# Noise is never believed to be more than this many times the power of all the steps kept.
STALE = 8.0
# Rain and electronics make most of the rises above the bands of earthquakes, so in the first band
# above them a step counts for this share.
FIRST_HIGH_WEIGHT = 0.15


@exact_step
def sum_steps(channel: Any, powers: Floats, totals: Floats) -> None:
    """`powers` is a ring: back from the newest step to its start, and then back from its end."""
    kept, slot = len(powers), channel.steps % len(powers)
    accumulate_rows(totals, 0, powers, slot, slot)
    accumulate_rows(totals, slot, powers, kept, kept - slot)


@exact_step
def power_between(totals: Floats, column: int, older: int, newer: int) -> float:
    return float(totals[older, column] - totals[newer, column]) / (older - newer)


@exact_step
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
    return max(local, (local + channel.noise[column]) / 2, 1e-300)


@exact_step
def learn_noise(channel: Any, totals: Floats, plan: Plan) -> None:
    """Learn from the step that has just grown too old to be an onset."""
    age = plan.longest
    learned = channel.steps - age
    if learned < UNREST_STEPS:
        return
    settled, lessons = learned > 2.5 * UNREST_STEPS, (learned - UNREST_STEPS) / 2 + 1
    in_event = 0 <= learned - channel.fence < plan.reference
    for column in range(channel.columns):
        freedom = UNREST_STEPS * max(channel.freedom[column], 0.4)
        power = power_between(totals, column, age + UNREST_STEPS, age)
        noise = channel.noise[column]
        if settled and not in_event:
            usual = power_before(channel, totals, column, age + UNREST_STEPS, plan)
            ratio = min(power / usual, UNREST_LIMIT)
            deviance = freedom * (ratio - 1 - math.log(ratio)) if ratio > 1 else 0.0
            pace = 1 / min(2 * plan.memory, learned + FIRST_STEPS)
            channel.unrest[column] += pace * (2 * deviance - channel.unrest[column])
        if settled:
            power = min(power, noise * (1 + 6 * math.sqrt(2 / freedom)))
        channel.noise[column] += (power - noise) / min(plan.memory, lessons)
        share = FIRST_HIGH_WEIGHT if column == HIGH_BANDS else 1.0
        channel.weight[column] = share * channel.freedom[column] / max(1.0, channel.unrest[column])


@exact_step
def unlearn(channel: Any, totals: Floats) -> None:
    """Let go of what wild samples have left behind, which could take minutes to fade."""
    # A high-pass amplifies differences by about its rate over its corner, and no more.
    gain = 10 * channel.rate / channel.edges[WIDE, 0]
    if totals[BLOCK, WIDE] > gain**2 * totals[BLOCK, UNFILTERED]:
        silence(channel)
    kept = min(len(totals) - 1, channel.steps)
    for column in range(channel.columns):
        channel.noise[column] = min(channel.noise[column], STALE * totals[kept, column] / kept)
    most = STALE * totals[kept, PLAIN] / kept
    channel.slow_power = min(channel.slow_power, most)
    if channel.energy[0] > 2 * most:
        share = 2 * most / channel.energy[0]
        for stage in range(ORDER):
            channel.cross[stage] *= share
            channel.energy[stage] *= share
