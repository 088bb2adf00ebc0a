"""From samples to the power of each band in each step, and the noise that is usual for it."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from netcp_core.elementary import log
from netcp_core.jit import exact_step
from netcp_stream.detectors.batch import Floats
from netcp_stream.detectors.power.state import (
    BLOCK,
    COLUMNS,
    HIGH_BANDS,
    HIGH_PASSED,
    KEPT_SAMPLES,
    LOW_BANDS,
    ORDER,
    POSITIVE,
    UNFILTERED,
    WIDE,
    Plan,
    PowerTuning,
)
from netcp_stream.detectors.waveform import PASS, butterworth, high_pass_of_differences, section

Band = tuple[float, float]

_LANES = 4  # numbers that are added at once. LLVM would take a whole row apart to store it.


def design(channel: Any, bands: Sequence[Band], tuning: PowerTuning) -> None:
    """Lay the bands over the spectrum that the channel's rate allows."""
    rate, size = channel["rate"], channel["step_samples"]
    # A slow channel has the same filters as one that just holds the lowest band, slowed down.
    slowing = min(1.0, 0.4 * rate / bands[0][1])
    foot = bands[0][0] * slowing
    channel["sections"] = PASS
    high_pass = np.clip(tuning.high_pass_share * rate, foot, tuning.high_pass_corner * foot)
    for column, corner in ((HIGH_PASSED, high_pass), (WIDE, tuning.wide_corner * foot)):
        channel["sections"][2 * column] = high_pass_of_differences(corner / rate)
        channel["edges"][column] = corner, rate / 2
    channel["freedom"][:LOW_BANDS] = min(size, tuning.most_freedom)
    low_bands = [(low * slowing, high * slowing) for low, high in bands]
    high_bands = _high_bands(bands[-1][1], rate, tuning.high_band_span)
    for column, (low, high) in enumerate([*low_bands, *high_bands], LOW_BANDS):
        if low >= 0.4 * rate:
            break
        top = high if high < 0.45 * rate else rate / 2
        channel["sections"][2 * column] = butterworth(low / rate, high_pass=True)
        if top < rate / 2:
            channel["sections"][2 * column + 1] = butterworth(top / rate, high_pass=False)
        channel["edges"][column] = low, top
        # Twice the bandwidth times the duration.
        channel["freedom"][column] = min(2 * (top - low) * size / rate, tuning.most_freedom)
        channel["columns"] = column + 1


def _high_bands(top: float, rate: float, span: float) -> Iterator[Band]:
    """From a little below `top` up to half the rate, if that leaves most of an octave."""
    low = 0.8 * top
    count = math.ceil(math.log(rate / 2 / low, span)) if rate / 2 >= 1.6 * low else 0
    return pairwise(np.geomspace(low, rate / 2, min(count, COLUMNS - HIGH_BANDS) + 1).tolist())


@exact_step
def add_sample(channel: Any, difference: float, memory: float, tuning: PowerTuning) -> None:
    """Add a screened sample to the power of the present step. `memory` is in samples."""
    passed = section(channel, 2 * HIGH_PASSED, difference)
    white = _whiten(channel, passed, memory, tuning)
    channel.whitened[channel.samples % KEPT_SAMPLES] = white
    channel.samples += 1
    channel.sums[UNFILTERED] += difference**2
    channel.sums[HIGH_PASSED] += passed**2
    channel.sums[POSITIVE] += max(passed, 0.0) ** 2
    channel.sums[WIDE] += section(channel, 2 * WIDE, difference) ** 2
    for column in range(LOW_BANDS, channel.columns):
        # In the high bands, whitening would cancel the tones by which a machine is heard.
        source = white if column < HIGH_BANDS else passed
        in_band = section(channel, 2 * column + 1, section(channel, 2 * column, source))
        channel.sums[column] += in_band * in_band


@exact_step
def _whiten(channel: Any, sample: float, memory: float, tuning: PowerTuning) -> float:
    """The prediction error of a lattice filter, fitted by Burg's method with forgetting.

    Its reflection coefficients cannot leave [-1, 1], so no input makes it unstable.
    """
    settled, weight = channel.samples > 6 * ORDER and channel.slow_power > 0, 1.0
    if settled:
        weight = tuning.loud / max(tuning.loud, channel.fast_power / channel.slow_power)
    pace = weight / min(memory, channel.samples + 1)
    forward = backward = sample
    floor = 2 * tuning.white_floor * sample**2
    for stage in range(ORDER):
        delayed = channel.backward[stage]
        channel.backward[stage] = backward
        cross, energy = channel.cross[stage], channel.energy[stage]
        reflection = cross / energy if energy > 0 else 0.0
        channel.cross[stage] += pace * (weight * 2 * forward * delayed - cross)
        channel.energy[stage] += pace * (weight * (forward**2 + delayed**2 + floor) - energy)
        forward, backward = forward - reflection * delayed, delayed - reflection * forward
    power = forward * forward
    followed = channel.fast_power + tuning.loud_pace * (power - channel.fast_power)
    channel.fast_power = max(followed, tuning.loud_attack * power)
    usual = min(power, tuning.loud**2 * channel.slow_power) if settled else power
    channel.slow_power += (usual - channel.slow_power) / min(memory, channel.samples / 4 + 1)
    return forward


@exact_step
def close_step(channel: Any, powers: Floats, totals: Floats) -> None:
    """Put the step's power in the ring `powers`, and sum the ring by age into `totals`."""
    # A coarse channel flickers between two values, so every step has at least that power.
    flicker = channel.quantum**2 / 4 / channel.step_samples
    kept, slot, share = len(powers), channel.steps % len(powers), 1 / channel.step_samples
    for column in range(channel.columns):
        power = channel.sums[column] * share + flicker * channel.freedom[column]
        powers[slot, column], channel.sums[column] = max(power, 1e-300), 0.0
    channel.steps, slot = channel.steps + 1, slot + 1
    _accumulate_rows(totals, 0, powers, slot, slot)
    _accumulate_rows(totals, slot, powers, kept, kept - slot)


@intrinsic
def _vector_sums(_: Any, totals: Any, age: Any, powers: Any, slot: Any, count: Any) -> Any:
    """`totals[age + k + 1] = totals[age + k] + powers[slot - k - 1]`, for `k` below `count`.

    The arrays are contiguous, with COLUMNS columns. Several columns are added at once and the sums
    stay in the processor's registers, where numba would add one at a time.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def lanes(which: int, offset: Any, column: int) -> Any:
            array = context.make_array(signature.args[which])(context, builder, arguments[which])
            row = builder.mul(builder.add(arguments[which + 1], offset), cgutils.intp_t(COLUMNS))
            first = builder.gep(array.data, [builder.add(row, cgutils.intp_t(column))])
            vector = ir.VectorType(ir.DoubleType(), min(_LANES, COLUMNS - column))
            return builder.bitcast(first, vector.as_pointer())

        sums = {
            column: cgutils.alloca_once_value(
                builder, builder.load(lanes(0, cgutils.intp_t(0), column), align=8)
            )
            for column in range(0, COLUMNS, _LANES)
        }
        with cgutils.for_range(builder, arguments[4]) as loop:
            steps = builder.add(loop.index, cgutils.intp_t(1))
            for column, total in sums.items():
                power = builder.load(lanes(2, builder.neg(steps), column), align=8)
                builder.store(builder.fadd(builder.load(total), power), total)
                builder.store(builder.load(total), lanes(0, steps, column), align=8)
        return context.get_dummy_value()

    rows = types.float64[:, ::1]
    return types.void(rows, types.intp, rows, types.intp, types.intp), emit


_accumulate_rows = cast(Callable[[Floats, int, Floats, int, int], None], _vector_sums)


@exact_step
def power_between(totals: Floats, column: int, older: int, newer: int) -> float:
    """By the reciprocal, which a loop over the columns then works out only once."""
    return float(totals[older, column] - totals[newer, column]) * (1 / (older - newer))


@exact_step
def power_before(channel: Any, totals: Floats, column: int, age: int, reference: int) -> float:
    """What a rise at `age` is measured against.

    In a coda, or after the noise has stepped up, that is the power just before, or since the
    latest onset if that is more. After a lull it is halfway to the long-run noise, so that the end
    of the lull is no onset.
    """
    span = min(reference, channel.steps - age)
    local = power_between(totals, column, age + span, age)
    segment = channel.steps - age - channel.segment_start
    if 0 < segment < span:
        local = max(local, power_between(totals, column, age + segment, age))
    return max(local, (local + channel.noise[column]) / 2, 1e-300)


@exact_step
def learn_noise(channel: Any, totals: Floats, plan: Plan) -> None:
    """Update the noise level and its overdispersion from steps too old to be an onset."""
    age, tuning, run = plan.longest, plan.tuning, plan.tuning.dispersion_steps
    learned = channel.steps - age
    if learned < run:
        return
    # At first the pace is twice that of a plain mean, to forget the filters' start.
    settled, memory = learned > 2.5 * run, min(plan.memory, (learned - run) / 2 + 1)
    in_event = 0 <= learned - channel.segment_start < plan.reference
    pace = 1 / min(2 * plan.memory, learned + tuning.first_dispersion_steps)
    for column in range(channel.columns):
        freedom, noise = run * channel.freedom[column], channel.noise[column]
        power = power_between(totals, column, age + run, age)
        if settled and not in_event:
            usual = power_before(channel, totals, column, age + run, plan.reference)
            ratio = min(max(power / usual, 1.0), tuning.dispersion_cap)
            # For Gaussian noise this deviance averages 1. Only rises count, so it is doubled.
            deviance = freedom * (ratio - 1 - log(ratio))
            channel.overdispersion[column] += pace * (2 * deviance - channel.overdispersion[column])
        if settled:
            power = min(power, noise * (1 + tuning.noise_clip * math.sqrt(2 / freedom)))
        channel.noise[column] += (power - noise) * (1 / memory)
        weight = channel.freedom[column] / max(1.0, channel.overdispersion[column])
        channel.weight[column] = weight * (tuning.first_high_weight if column == HIGH_BANDS else 1)


@exact_step
def forget_outliers(channel: Any, totals: Floats, stale_noise: float) -> None:
    """Remove what wild samples have left in the filters, which could take minutes to fade."""
    # A high-pass amplifies differences by about its rate over its corner. Far more is ringing.
    gain = 10 * channel.rate / channel.edges[WIDE, 0]
    if totals[BLOCK, WIDE] > gain**2 * totals[BLOCK, UNFILTERED]:
        channel.delays[:] = 0.0
        channel.backward[:] = 0.0
        channel.fast_power = 0.0
    kept = min(len(totals) - 1, channel.steps)
    for column in range(channel.columns):
        most = stale_noise * totals[kept, column] / kept
        channel.noise[column] = min(channel.noise[column], most)
    most = stale_noise * totals[kept, HIGH_PASSED] / kept
    channel.slow_power = min(channel.slow_power, most)
    if channel.energy[0] > 2 * most:
        share = 2 * most / channel.energy[0]
        for stage in range(ORDER):
            channel.cross[stage] *= share
            channel.energy[stage] *= share
