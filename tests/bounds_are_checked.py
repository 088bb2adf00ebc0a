"""Run only by `make bounds`, which would prove nothing if the checks were not really on."""

import os
from pathlib import Path

import numpy as np
import pytest

from netcp_core import jit


@jit.step
def _last(values):
    return values[len(values)]


@jit.lean_kernel
def _lean(values):
    return _last(values)


@jit.kernel
def _plain(values):
    return values[len(values)]


@pytest.mark.parametrize("kernel", [_plain, _lean])
def test_a_kernel_that_reads_past_the_end_raises(kernel):
    with pytest.raises(IndexError):
        kernel(np.zeros(4)[:3])


def test_no_kernel_comes_from_the_cache_of_unchecked_ones():
    assert Path(_plain.stats.cache_path).is_relative_to(Path(os.environ["NUMBA_CACHE_DIR"]))
