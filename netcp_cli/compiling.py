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
        self._child: subprocess.Popen[bytes] | None = None

    def on_start(self, _: event.Event) -> None:
        if self._begun:
            return
        self._begun = True
        log.info("compiling, which can take a minute and happens only once")
        gc.set_threshold(_YOUNG_OBJECTS)
        if self._ahead:
            paths = {"PYTHONPATH": os.pathsep.join(sys.path)}
            quiet = subprocess.DEVNULL  # If it fails, this process compiles, and meets the fault.
            command = [sys.executable, "-P", "-m", __name__]
            self._child = subprocess.Popen(command, env=os.environ | paths, stderr=quiet)

    def on_end(self, _: event.Event) -> None:
        pass

    def wait(self) -> None:
        """Until all that is being compiled ahead is in the cache."""
        if self._child:
            self._child.wait()

    def stop(self) -> None:
        if self._child:
            self._child.kill()
            self._child.wait()


@contextmanager
def compile_notice(ahead: bool = False) -> Iterator[Compiling]:
    """With `ahead`, a second process compiles what is needed after a fit, while this one fits."""
    compiling, thresholds = Compiling(ahead), gc.get_threshold()
    try:
        with event.install_listener("numba:compile", compiling):
            yield compiling
    finally:
        compiling.stop()
        gc.set_threshold(*thresholds)


def _compile_ahead() -> None:
    """In the order in which they will be needed."""
    import netcp_core as nc
    from netcp_core.routes.compiling import compile_fitting, compile_tracking

    gc.set_threshold(_YOUNG_OBJECTS)
    compile_fitting()
    compile_tracking(locating=True)
    nc.Window.compile(nc.Onsets())


if __name__ == "__main__":
    _compile_ahead()
