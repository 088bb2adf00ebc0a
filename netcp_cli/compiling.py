"""Compiling ahead of need, and saying so, because the wait would otherwise look like a hang."""

import gc
import logging
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from numba.core import event

from netcp_core.errors import InputError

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


def compile_all(names: Sequence[str]) -> None:
    """Fill the cache for the daemon and its refits under these presets, or under all."""
    from netcp_core.kernel_cache import cacheable
    from netcp_stream.engine import Engine, EngineSettings
    from netcp_stream.presets import PRESET_NAMES, get_preset
    from replay_tools.fitting.edges import compile_edges

    presets = [get_preset(name) for name in names or PRESET_NAMES]
    if not cacheable(compile_all):
        raise InputError("there is no folder to keep compiled code in: set NUMBA_CACHE_DIR")
    stages: dict[str, Callable[[], None]] = {"routes": _compile_routes}
    for preset in presets:
        settings = EngineSettings(preset=preset)
        stages[f"detection under {preset.name}"] = partial(Engine.compile, settings)
    stages |= {f"fits under {each.name}": partial(compile_edges, each) for each in presets}
    gc.set_threshold(_YOUNG_OBJECTS)
    began = time.monotonic()
    for number, (what, stage) in enumerate(stages.items(), 1):
        log.info("%d of %d, after %.0f s: %s", number, len(stages), time.monotonic() - began, what)
        stage()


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
