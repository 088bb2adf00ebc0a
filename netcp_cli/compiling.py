"""Says so when numba has to compile, because the wait would otherwise look like a hang."""

import gc
import logging
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from numba.core import event

log = logging.getLogger(__name__)

_YOUNG_OBJECTS = 200_000  # The compiler makes millions, and collecting them often slows it.


class Compiling(event.Listener):
    """Hears the first compile. Loading kernels from the cache is not compiling."""

    def __init__(self, ahead: bool) -> None:
        self._ahead, self._begun = ahead and (os.cpu_count() or 1) > 1, False
        self._children: list[subprocess.Popen[bytes]] = []

    def on_start(self, _: event.Event) -> None:
        if self._begun:
            return
        self._begun = True
        log.info("compiling, which can take a minute and happens only once")
        gc.set_threshold(_YOUNG_OBJECTS)
        paths = {"PYTHONPATH": os.pathsep.join(sys.path)}
        quiet = subprocess.DEVNULL  # If one fails, this process compiles, and meets the fault.
        for job in _JOBS if self._ahead else ():
            command = [sys.executable, "-P", "-m", __name__, job]
            self._children.append(subprocess.Popen(command, env=os.environ | paths, stderr=quiet))

    def on_end(self, _: event.Event) -> None:
        pass

    def wait(self) -> None:
        """Until all that is being compiled ahead is in the cache."""
        for child in self._children:
            child.wait()

    def stop(self) -> None:
        for child in self._children:
            child.kill()
        self.wait()


@contextmanager
def compile_notice(ahead: bool = False) -> Iterator[Compiling]:
    """With `ahead`, other processes compile what is needed after a fit, while this one fits."""
    compiling, thresholds = Compiling(ahead), gc.get_threshold()
    try:
        with event.install_listener("numba:compile", compiling):
            yield compiling
    finally:
        compiling.stop()
        gc.set_threshold(*thresholds)


def _compile_routes() -> None:
    from netcp_core.routes.fitting import compile_association, compile_fitting

    compile_fitting()
    compile_association(locating=True)


def _compile_window() -> None:
    import netcp_core as nc

    nc.Window.compile(nc.Onsets())


# Each is less work than the fit's own kernels, so it is in the cache by the time it is wanted.
_JOBS = {"routes": _compile_routes, "window": _compile_window}

if __name__ == "__main__":
    gc.set_threshold(_YOUNG_OBJECTS)
    _JOBS[sys.argv[1]]()
