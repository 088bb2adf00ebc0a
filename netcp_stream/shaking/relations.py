"""Peak ground motion from magnitude and distance, for P and S waves, on rock and on soil.

These are the envelope relations of Cua and Heaton (2007), which the Virtual Seismologist uses:

    log10 Y = a·M - b·(R + C) - d·log10(R + C) + e,   C = c1·exp(c2·(M - 5))·(arctan(M - 5) + 1.4)

R is in km and Y in cm. C makes the motion saturate near a large rupture. P is that on the vertical
and S that on the horizontals, which is where each is largest.
"""

import numpy as np
from numpy.typing import ArrayLike

from netcp_core.arrays import Floats

P, S = 0, 1

# By wave, by motion (displacement, velocity, acceleration), for rock and soil: a, b, c1, c2, d, e.
_COEFFICIENTS = np.array(
    [
        [
            [(0.96, 1.98e-6, 1.66, 1.16, 1.34, -4.79), (0.93, 1.09e-7, 1.50, 1.04, 1.23, -4.74)],
            [(0.82, 8.54e-4, 1.14, 1.11, 1.36, -2.90), (0.81, 2.65e-6, 1.40, 1.00, 1.48, -2.55)],
            [(0.74, 4.01e-3, 1.75, 1.09, 1.20, -0.96), (0.74, 5.17e-7, 2.03, 0.97, 1.20, -0.77)],
        ],
        [
            [(1.03, 1.01e-7, 1.09, 1.13, 1.43, -4.34), (1.08, 1.2e-6, 1.95, 1.09, 1.56, -4.10)],
            [(0.862, 5.58e-4, 0.84, 0.98, 1.368, -2.58), (0.886, 8.4e-4, 1.39, 0.95, 1.473, -2.25)],
            [(0.733, 7.2e-4, 1.16, 0.96, 1.48, -0.42), (0.709, 2.39e-3, 1.72, 0.956, 1.44, -0.025)],
        ],
    ]
)
# Nearer than this, the relations have no data. Beyond magnitude 8 they no longer grow.
_NEAREST_KM, _LADDER = 1.0, np.arange(-4, 8.6, 0.5)


def log_peaks(magnitude: ArrayLike, km: Floats, soil: Floats) -> Floats:
    """(places, wave, motion): log10 of the median peak in SI. `soil` is each place's share of it.

    An array of magnitudes adds its axes in front.
    """
    a, b, c1, c2, d, e = np.moveaxis(_COEFFICIENTS, -1, 0)
    size = np.asarray(magnitude)[..., None, None, None, None]
    saturation = c1 * np.exp(c2 * (size - 5)) * (np.arctan(size - 5) + 1.4)
    reach = np.maximum(km, _NEAREST_KM)[:, None, None, None] + saturation
    both = a * size - b * reach - d * np.log10(reach) + e - 2
    return np.asarray(both[..., 0] + soil[:, None, None] * (both[..., 1] - both[..., 0]))


def magnitudes(peaks: Floats, km: Floats, soil: Floats) -> Floats:
    """The inverse of `log_peaks`, for `peaks` of the same shape, or with more axes in front."""
    ladder = np.maximum.accumulate(log_peaks(_LADDER, km, soil))
    rises = np.maximum(np.diff(ladder, axis=0), 1e-9)
    climbed = ((peaks[..., None, :, :, :] - ladder[:-1]) / rises).clip(0, 1).sum(axis=-4)
    return np.asarray(_LADDER[0] + climbed * (_LADDER[1] - _LADDER[0]))
