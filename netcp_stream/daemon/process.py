"""Running a `Service` as a whole process, which signals stop and a watchdog restarts."""

import asyncio
import faulthandler
import gc
import logging
import os
import signal
import socket
import sys
from collections.abc import Callable, Mapping
from contextlib import closing, suppress

from prometheus_client import disable_created_metrics

from netcp_stream.daemon.config import Config
from netcp_stream.daemon.service import Service

log = logging.getLogger(__name__)


_DESCRIPTORS = 65_536
_YOUNG_OBJECTS = 50_000


def serve(config: Config, read_config: Callable[[], Config] | None = None) -> None:
    """Run until SIGTERM or Ctrl-C. SIGHUP reloads the settings, and SIGUSR1 asks for a refit."""
    disable_created_metrics()
    _allow_more_descriptors()
    # Each socket call releases the GIL, and by default waits 5 ms to get it back.
    sys.setswitchinterval(0.0005)
    tune_collector()
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.run(_serve(Service(config, read_config)))


def tune_collector() -> None:
    """A batch is thousands of objects that live briefly, and are in no cycle.

    At the default thresholds they would be taken for long-lived, and every few seconds all of the
    channels' state would be searched for garbage.
    """
    gc.set_threshold(_YOUNG_OBJECTS, 10, 10)


async def _serve(service: Service) -> None:
    stopping = asyncio.Event()
    started = False

    def stop() -> None:
        if stopping.is_set() or not started:
            # The compiler cannot be interrupted, and the state folder is safe at every instant.
            log.info("stopping at once")
            os._exit(int(started))
        log.info("stopping")
        stopping.set()

    _on_signal("SIGTERM", stop)
    _on_signal("SIGINT", stop)
    _on_signal("SIGUSR1", service.refresh.request)
    _on_signal("SIGHUP", service.reloader.request)
    with closing(Watchdog(service.config.watchdog.exit_seconds)) as watchdog:
        async with service:
            started = True
            gc.freeze()  # Or each full collection would scan numba's objects, and delay alerts.
            watchdog.tell_systemd("READY=1")
            feeding = asyncio.create_task(_feed(watchdog, service))
            await stopping.wait()
            watchdog.tell_systemd("STOPPING=1")
        feeding.cancel()


async def _feed(watchdog: "Watchdog", service: Service) -> None:
    """Feed the watchdog only while both the event loop and the engine's thread make progress."""
    answered_at = None
    while True:
        if answered_at != service.pipeline.answered_at:
            answered_at = service.pipeline.answered_at
            watchdog.feed()
        await asyncio.sleep(1)


def _allow_more_descriptors() -> None:
    """Each ZeroMQ peer takes one, and the usual 1,024 would leave none for the state folder."""
    if sys.platform != "win32":
        import resource

        allowed, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = _DESCRIPTORS if most == resource.RLIM_INFINITY else min(most, _DESCRIPTORS)
        if 0 <= allowed < wanted:
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, most))


def _on_signal(name: str, action: Callable[[], None]) -> None:
    loop = asyncio.get_running_loop()
    if sys.platform != "win32":
        loop.add_signal_handler(getattr(signal, name), action)
    elif hasattr(signal, name):
        signal.signal(getattr(signal, name), lambda *_: loop.call_soon_threadsafe(action))


class Watchdog:
    """Gets a daemon that is alive but stuck restarted.

    systemd restarts one that stops reporting. Docker restarts only a process that has ended, so
    with `exit_seconds` it ends with status 1 if it goes that long without a `feed`.
    """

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
