"""Brings each channel to a mean of 0 and a variance of 1, from its own past alone.

At first every sample so far counts equally, and later the last `memory` or so. A sample is scaled
before it is learned from, and a large one is learned from as if it were smaller, so that an event
does not shrink itself. A scale that was learned from wild values is given up, and learned again.
"""

import math

import numpy as np

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import lean_kernel

WARM_UP = 50  # samples, which count as missing
CLIP = 3.0  # standard deviations
STILL = 0.05  # standard deviations: WARM_UP samples this close show that the scale is far too wide

COUNT, MEAN, VARIANCE, LAST, ANCHOR, NEAR_ANCHOR = range(6)
SCALE = np.dtype((float, (6,)))


@lean_kernel
def standardise(
    scales: Floats, rows: Indices, bounds: Indices, samples: Floats, memory: int
) -> None:
    """Replace the samples of a batch, in which NaN is missing."""
    for packet in range(len(rows)):
        scale = scales[rows[packet]]
        for index in range(bounds[packet], bounds[packet + 1]):
            value = samples[index]
            if math.isnan(value):
                continue
            offset, ready = value - scale[MEAN], scale[COUNT] >= WARM_UP
            deviation = math.sqrt(scale[VARIANCE])
            samples[index] = offset / deviation if ready else math.nan
            # A stuck sensor would teach a variance of 0, and then all else would be an event.
            if value == scale[LAST] and scale[COUNT] > 0:
                continue
            if abs(value - scale[ANCHOR]) > STILL * deviation:
                scale[ANCHOR], scale[NEAR_ANCHOR] = value, 0
            scale[NEAR_ANCHOR] += 1
            if scale[NEAR_ANCHOR] > WARM_UP:
                scale[COUNT] = scale[MEAN] = scale[VARIANCE] = scale[NEAR_ANCHOR] = 0
                continue
            if ready:
                offset = min(max(offset, -CLIP * deviation), CLIP * deviation)
            scale[COUNT], scale[LAST] = min(scale[COUNT] + 1, memory), value
            share = 1.0 / scale[COUNT]
            scale[MEAN] += share * offset
            scale[VARIANCE] = (1.0 - share) * (scale[VARIANCE] + share * offset * offset)
