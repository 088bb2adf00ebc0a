"""Getting a daemon that is alive but stuck restarted.

systemd can be told that all is well, and restarts a daemon that stops telling it. Docker restarts
only a process that has ended, so for it the daemon must end itself.
"""

import faulthandler
import os
import socket
from collections.abc import Mapping
from contextlib import suppress


class Watchdog:
    """With `exit_seconds`, the process ends with status 1 if it goes that long without a `feed`."""

    def __init__(
        self, exit_seconds: float | None, environment: Mapping[str, str] = os.environ
    ) -> None:
        self._exit_seconds = exit_seconds
        self._systemd = environment.get("NOTIFY_SOCKET")

    def feed(self) -> None:
        self.tell_systemd("WATCHDOG=1")
        if self._exit_seconds:
            # Its thread needs no interpreter lock, and first logs where each of ours is stuck.
            faulthandler.dump_traceback_later(self._exit_seconds, exit=True)

    def close(self) -> None:
        if self._exit_seconds:
            faulthandler.cancel_dump_traceback_later()

    def tell_systemd(self, state: str) -> None:
        if not self._systemd:
            return
        abstract = self._systemd.startswith("@")
        address = "\0" + self._systemd[1:] if abstract else self._systemd
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as line:
            line.setblocking(False)
            line.sendto(state.encode(), address)
