"""Says so when numba has to compile, because the wait would otherwise look like a hang."""

import logging
from contextlib import AbstractContextManager

from numba.core import event

log = logging.getLogger(__name__)


class _Notice(event.Listener):
    given = False

    def on_start(self, _: event.Event) -> None:
        if not self.given:
            self.given = True
            log.info("compiling, which takes a minute or two and happens only once")

    def on_end(self, _: event.Event) -> None:
        pass


def compile_notice() -> AbstractContextManager[object]:
    """Loading kernels from the cache is not compiling, and gives no notice."""
    return event.install_listener("numba:compile", _Notice())
