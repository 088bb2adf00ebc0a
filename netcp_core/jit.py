"""Decorators that say how each function is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from netcp_core.kernel_cache import cacheable
from netcp_core.linking import KERNEL_OPTIONS, register_step

Function = TypeVar("Function", bound=Callable[..., Any])

# Nothing is called through a C pointer, and the wrapper for that would hold a second copy of it.
_COMMON: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_OPTIONS: dict[str, Any] = {**_COMMON, **KERNEL_OPTIONS, "nogil": True}


def _cached(function: Function, **options: Any) -> Function:
    return cast(Function, numba.njit(**_OPTIONS | options, cache=cacheable(function))(function))


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and release the GIL."""
    return _cached(function)


def vector_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, which lets them vectorise. NaN checks still work."""
    return _cached(function, fastmath={"reassoc", "contract"})


# Without numba's runtime nothing can allocate, and no array is reference-counted between calls.
_LEAN: dict[str, Any] = {**_COMMON, "_nrt": False, "fastmath": {"reassoc", "contract"}}
# A step takes from its caller any option that is not stated, and would pass `forceinline` on.
_STEP: dict[str, Any] = {**_LEAN, "forceinline": False}


def lean_kernel(function: Function) -> Function:
    """A `vector_kernel` that cannot allocate: its caller gives it every array."""
    return _cached(function, **_LEAN)


def step(function: Function) -> Function:
    """Part of a lean kernel, compiled with it. Called from Python, it runs as plain Python."""
    register_step(function, _STEP)
    return function


def part(function: Function) -> Function:
    """Part of a plain `kernel`, compiled with it. Unlike a `step`, it may allocate."""
    register_step(function, _STEP | {"fastmath": False, "_nrt": True})
    return function


def exact_step(function: Function) -> Function:
    """A `step` for a plain `kernel`: its sums keep the order in which they are written."""
    register_step(function, _STEP | {"fastmath": False})
    return function


def inline(function: Function) -> Function:
    """A `step` copied into its callers, because passing its arrays would cost more than it."""
    register_step(function, _STEP | {"forceinline": True})
    return function


def view(function: Function) -> Function:
    """A `step` made part of its caller before it is typed.

    Only so may lean code return a slice. It also saves a step that has one caller from being
    compiled twice, alone and with that caller.
    """
    return cast(Function, numba.njit(inline="always")(function))
