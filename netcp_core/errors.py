"""The error that bad input raises in every NetCP package, and checks on users' numbers."""

import math
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """Data, a file or a setting cannot be used. The message names the cause, for the user.

    >>> try:
    ...     ns.get_preset("sonar")
    ... except nc.InputError as error:
    ...     print("sonar" in str(error))
    True
    """


def positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a finite number above 0, not {value!r}")
    return float(value)


def whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)
