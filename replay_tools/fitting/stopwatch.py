"""The time that a budget is charged for. Compiling happens once, and would use up a first fit's."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import event


@contextmanager
def stopwatch() -> Iterator[Callable[[], float]]:
    """Gives a function that tells the seconds since entry, less those spent compiling."""
    began, compiling = time.monotonic(), event.TimingListener()
    with event.install_listener("numba:compile", compiling):
        yield lambda: time.monotonic() - began - (compiling.duration if compiling.done else 0.0)
