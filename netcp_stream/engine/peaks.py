"""The meter's kernels: from samples to peaks, by bin and by hop.

Three things are measured. The *swing* is the distance from rest, which thresholds bound. The
high-passed signal gives picks their amplitudes. Where the unit is one of motion, it is also
integrated or differentiated into displacement, velocity and acceleration, for magnitudes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from netcp_core.jit import exact_step, kernel
from netcp_stream.detectors.batch import LARGEST_SAMPLE, Batch, Floats, Integers
from netcp_stream.detectors.waveform import high_pass_of_differences, section
from netcp_stream.engine.quality import TUNING as CLIPPING


class MeterTuning(NamedTuple):
    """Durations are in seconds, unless they say otherwise."""

    # The high-pass that the relations of ground motion assume. It also weakens the microseism.
    corner: float = 1 / 3
    corner_share: float = 0.05  # of the rate at most, for a slow channel
    # Rest is the median of the means of three blocks, so no spike moves it and a step is forgotten.
    # A gap longer than a block starts a component afresh.
    block: float = 5.0
    block_samples: int = 16  # at least
    settling: float = 0.4  # of a block, before rest and the filters can be trusted
    # An exact zero is a converter's filling if rest is this many of the smallest steps from it.
    filling: float = 20.0
    least_rail: float = 60.0  # A rail is at least so many of those steps from rest.
    # A pick is measured at these ages, as shares of the window. Doubling keeps its revisions few,
    # and the last is before its alert is final.
    ages: tuple[float, ...] = (0.025, 0.05, 0.1, 0.2, 0.4)


TUNING = MeterTuning()
_SETTLING, _FILLING, _LEAST_RAIL = TUNING.settling, TUNING.filling, TUNING.least_rail

AXES = 3
BINS = 100  # in a window
MOTIONS = 3  # displacement, velocity and acceleration

COMPONENT = np.dtype(
    [
        ("rate", "f8"),
        ("scale", "f8"),  # from what it sends to what its vertical would
        ("block_samples", "i8"),
        ("sections", "f8", (MOTIONS, 5)),  # the high-pass, and two that integrate
        ("delays", "f8", (MOTIONS, 2)),
        ("motions", "f8", (MOTIONS,)),  # the latest, in counts
        ("last_ns", "i8"),
        ("samples", "i8"),  # since it began to move; -1 before the first
        ("previous", "f8"),
        ("sum", "f8"),
        ("means", "f8", (3,)),
        ("rest", "f8"),
        ("quantum", "f8"),  # the smallest step
        ("entry", "f8"),  # the step that led to the present value,
        ("repeats", "i8"),  # and how many samples have had it
        ("rails", "f8", (2,)),  # the last plateau below rest, and above
    ],
    align=True,
)
SENSOR = np.dtype(
    [
        ("order", "i8"),  # which of the motions it sends, or -1
        ("metres", "f8"),  # a count of that, in SI
        # A ring of the latest bins: the number of each, its peak, and whether it was clipped.
        ("bins", "i8", (BINS,)),
        ("peaks", "f8", (BINS,)),
        ("clips", "i1", (BINS,)),
        # Since they were last collected.
        ("swing", "f8"),
        ("swing_ns", "i8"),
        ("motions", "f8", (MOTIONS,)),
        ("clipped", "?"),
    ],
    align=True,
)


def prepare(component: Any, rate: float) -> None:
    component["rate"], component["samples"], component["quantum"] = rate, -1, math.inf
    component["block_samples"] = max(round(TUNING.block * rate), TUNING.block_samples)
    component["sections"] = high_pass_of_differences(min(TUNING.corner / rate, TUNING.corner_share))


@kernel
def measure(sensors: Any, components: Any, batch: Batch, bin_ns: int) -> None:
    """The batch's rows are AXES times a sensor's, plus the axis."""
    for packet, index in enumerate(batch.rows):
        sensor, component = sensors[index // AXES], components[index // AXES, index % AXES]
        first, period_ns = batch.bounds[packet], 1e9 / component.rate
        for k in range(first, batch.bounds[packet + 1]):
            sample, time_ns = (
                batch.samples[k],
                batch.start_ns[packet] + int((k - first) * period_ns),
            )
            is_filling = sample == 0 and abs(component.rest) > _FILLING * component.quantum
            if is_filling or not abs(sample) < LARGEST_SAMPLE:
                continue
            gap = abs(time_ns - component.last_ns) / period_ns
            if component.samples < 0 or gap > component.block_samples:
                _restart(component, sample)
            component.last_ns = time_ns
            if component.samples or sample != component.previous:  # A flat start may be padding.
                _add(sensor, component, sample, time_ns, bin_ns, index % AXES == 0)


@kernel
def collect(sensors: Any, rows: Integers) -> tuple[Floats, Integers, Floats, Any]:
    """The fields of `Swung` after its rows. The peaks then begin again."""
    swings, times_ns = np.empty(len(rows)), np.empty(len(rows), np.int64)
    motions, clipped = np.empty((len(rows), MOTIONS)), np.empty(len(rows), np.bool_)
    for k, row in enumerate(rows):
        sensor = sensors[row]
        swings[k], times_ns[k], clipped[k] = sensor.swing, sensor.swing_ns, sensor.clipped
        sensor.swing, sensor.clipped = 0.0, False
        for order in range(MOTIONS):
            motions[k, order], sensor.motions[order] = sensor.motions[order] * sensor.metres, 0.0
    return swings, times_ns, motions, clipped


@kernel
def largest(sensors: Any, row: int, first: int, last: int) -> tuple[float, bool]:
    """The peak of a row's bins from `first` to `last`, and whether any of them was clipped."""
    sensor, peak, is_clipped = sensors[row], 0.0, False
    for slot in range(BINS):
        if first <= sensor.bins[slot] <= last:
            peak = max(peak, sensor.peaks[slot])
            is_clipped |= sensor.clips[slot] != 0
    return peak, is_clipped


@exact_step
def _restart(component: Any, sample: float) -> None:
    component.samples, component.previous, component.sum, component.repeats = 0, sample, 0.0, 0
    for k in range(MOTIONS):
        component.delays[k, 0] = component.delays[k, 1] = component.motions[k] = 0.0


@exact_step
def _add(
    sensor: Any, component: Any, sample: float, time_ns: int, bin_ns: int, is_vertical: bool
) -> None:
    step = sample - component.previous if component.samples else 0.0
    passed = section(component, 0, step) * component.scale
    is_clipped = _is_clipped(component, step, sample - component.rest)
    _learn_rest(component, sample)
    number = time_ns // bin_ns
    slot = number % BINS
    # Only the vertical can turn the time back.
    if number > sensor.bins[slot] or (is_vertical and number != sensor.bins[slot]):
        sensor.bins[slot], sensor.peaks[slot], sensor.clips[slot] = number, 0.0, False
    if number == sensor.bins[slot]:
        sensor.peaks[slot] = max(sensor.peaks[slot], abs(passed))
        sensor.clips[slot] |= is_clipped
    if sensor.order >= 0:
        _derive_motions(component, sensor.order, passed)
    if component.samples < _SETTLING * component.block_samples:
        return
    sensor.clipped |= is_clipped
    swing = abs(sample - component.rest) * component.scale
    if swing > sensor.swing:
        sensor.swing, sensor.swing_ns = swing, time_ns
    for order in range(MOTIONS if sensor.order >= 0 else 0):
        sensor.motions[order] = max(sensor.motions[order], abs(component.motions[order]))


@exact_step
def _is_clipped(component: Any, step: float, swing: float) -> bool:
    """Whether it is on a plateau far from rest that it swung into steeply.

    Noise makes short plateaus by chance, so one must be long, or at the level of the last.
    """
    if step:
        if component.repeats >= CLIPPING.plateau:
            component.rails[int(component.entry > 0)] = component.previous
        component.repeats, component.entry = 0, step
        component.quantum = min(component.quantum, abs(step))
    component.repeats += 1
    if component.repeats < CLIPPING.plateau or swing * component.entry <= 0:
        return False
    is_steep = abs(component.entry) > CLIPPING.large_step * component.quantum
    is_sure = component.repeats >= 2 * CLIPPING.plateau
    is_sure |= component.rails[int(component.entry > 0)] == component.previous
    return bool(is_steep and is_sure and abs(swing) > _LEAST_RAIL * component.quantum)


@exact_step
def _learn_rest(component: Any, sample: float) -> None:
    means, length = component.means, component.block_samples
    component.previous, component.sum = sample, component.sum + sample
    component.samples += 1
    if component.samples <= length:
        means[0] = means[1] = means[2] = component.rest = component.sum / component.samples
    if component.samples % length == 0:
        means[0], means[1], means[2], component.sum = means[1], means[2], component.sum / length, 0
        component.rest = max(min(means[0], means[1]), min(max(means[0], means[1]), means[2]))


@exact_step
def _derive_motions(component: Any, own: int, passed: float) -> None:
    """A high-pass of differences, given the signal itself, integrates it."""
    motions, value = component.motions, passed
    for order in range(own, MOTIONS):
        value, motions[order] = (value - motions[order]) * component.rate, value
    for order in range(own - 1, -1, -1):
        motions[order] = section(component, order + 1, motions[order + 1] / component.rate)
