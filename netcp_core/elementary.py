"""Logarithms and exponentials in plain arithmetic, so that the loops which take them vectorise.

A call into the C library would make such a loop take one number at a time.
"""

import math

import numpy as np

from netcp_core.jit import inline

_LOG_2 = math.log(2.0)
_MANTISSA_BITS, _BIAS = 52, 1023
_HALF_ROOT_2 = int(np.float64(math.sqrt(0.5)).view(np.int64))


@inline
def log(x: float) -> float:
    """Of a positive, finite and normal number, to within 2e-13."""
    bits = np.float64(x).view(np.int64)
    power = (bits - _HALF_ROOT_2) >> _MANTISSA_BITS
    near_one = np.int64(bits - (power << _MANTISSA_BITS)).view(np.float64)
    ratio = (near_one - 1.0) / (near_one + 1.0)
    s = ratio * ratio
    tail = 1 / 9 + s * (1 / 11 + s * (1 / 13 + s * (1 / 15)))
    series = 1.0 + s * (1 / 3 + s * (1 / 5 + s * (1 / 7 + s * tail)))
    return float(np.int32(power) * _LOG_2 + 2.0 * ratio * series)


@inline
def exp(x: float) -> float:
    """Of a number from -700 to 700, to within a part in 1e8."""
    power = np.floor(x * (1 / _LOG_2) + 0.5)
    r = x - power * _LOG_2
    tail = 1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040)))
    series = 1.0 + r * (1.0 + r * (1 / 2 + r * (1 / 6 + r * tail)))
    bits = (np.int64(np.int32(power)) + _BIAS) << _MANTISSA_BITS
    return float(series * np.int64(bits).view(np.float64))
