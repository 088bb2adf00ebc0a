"""A worker's process, which answers the pickled requests on its standard input one at a time."""

import gc
import logging
import os
import pickle
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from logging.handlers import QueueHandler
from queue import SimpleQueue
from typing import IO, Any, NamedTuple

import numpy as np

from netcp_core.errors import InputError
from netcp_stream.channels import sites
from netcp_stream.digest import Digest
from netcp_stream.engine import Engine, EngineSettings, checkpoints
from netcp_stream.engine.checkpoints import Saved
from netcp_stream.engine.forwarder import Forwarder
from netcp_stream.engine.steps import Step
from netcp_stream.engine.tally import Tally
from netcp_stream.packet import Packet
from netcp_stream.pick import Pick
from netcp_stream.presets import Preset
from netcp_stream.transports.throttle import ThrottledLog

log = logging.getLogger("netcp_stream.daemon.pool")

# A packet's fields, with its samples as a type and bytes. Arrays take ten times as long to pickle.
Flat = tuple[tuple[str, ...], int, float, str, bytes]

_FRUITLESS_ATTEMPTS = 100


class Reply(NamedTuple):
    value: Any
    counts: Counter[str]  # what its tally has gained
    records: list[logging.LogRecord]


class Share:
    """One worker's share of the channels. Each public method is a request that it takes."""

    _forwarder: Forwarder

    def __init__(self, tally: Tally) -> None:
        self._tally, self._log = tally, ThrottledLog(log)

    def compile(self, settings: EngineSettings) -> None:
        Engine.compile(settings)
        gc.freeze()  # Or each full collection would scan numba's objects.

    def load(
        self, settings: EngineSettings, preset: Preset, wanted: Collection[str], saved: Saved | None
    ) -> list[Digest]:
        Engine.compile(replace(settings, preset=preset))
        self._forwarder = Forwarder(preset, settings, self._tally)
        try:
            if saved:
                self._forwarder = checkpoints.read_share(saved, settings, preset, self._tally)
        except InputError as error:
            log.warning("a worker's channels warm up again: %s", error)
        self.want(wanted)
        return self._digests(self._forwarder.frontend.drop_unchosen())

    def want(self, names: Collection[str]) -> None:
        self._forwarder.frontend.roster.want(names)

    def feed(self, flats: list[Flat]) -> list[Digest]:
        """A packet that trips a fault must not take its neighbours with it."""
        packets = (
            Packet(names, start_ns, rate, np.frombuffer(content, dtype).reshape(len(names), -1))
            for names, start_ns, rate, dtype, content in flats
        )
        digests: list[Digest] = []
        for _ in range(_FRUITLESS_ATTEMPTS):
            try:
                digests.extend(self._forwarder.take(self._forwarder.frontend.feed(packets)))
                break
            except Exception:
                self._tally.counts["worker_errors"] += 1
                self._log.warning("feed", "a worker failed on a packet; going on", exc_info=True)
        return self._unweighed([*digests, *self._forwarder.digests()])

    def flush(self) -> list[Digest]:
        return self._digests(self._forwarder.frontend.flush())

    def snapshot(self, settings: EngineSettings) -> Saved:
        return checkpoints.write(settings, self._forwarder, copy=False)  # It is sent at once.

    def _digests(self, steps: Iterable[Step]) -> list[Digest]:
        return self._unweighed([*self._forwarder.take(steps), *self._forwarder.digests()])

    def _unweighed(self, digests: list[Digest]) -> list[Digest]:
        """The hub has the same `channel_sensitivity`, and will weigh these picks again."""
        roster = self._forwarder.frontend.roster

        def plain(picks: Iterable[Pick], names: tuple[str, ...]) -> Iterator[Pick]:
            for pick in picks:
                row = roster.rows.get(names[pick.row], -1)
                yield pick.with_odds_times(1 / roster.sensitivities.get(row, 1))

        for k, it in enumerate(digests):
            findings, asides = (list(plain(each, it.channels)) for each in (it.findings, it.asides))
            digests[k] = replace(it, findings=findings, asides=asides)
        return digests


def _taken(queue: "SimpleQueue[logging.LogRecord]") -> Iterator[logging.LogRecord]:
    while not queue.empty():
        yield queue.get()


def _answer(requests: IO[bytes], replies: IO[bytes]) -> None:
    records: SimpleQueue[logging.LogRecord] = SimpleQueue()
    logging.basicConfig(handlers=[QueueHandler(records)], format="%(message)s")
    logging.getLogger("netcp_stream").setLevel(logging.INFO)
    logging.getLogger(sites.__name__).disabled = True  # The hub says the same.
    tally, told = Tally(), Counter[str]()
    share = Share(tally)
    while True:
        request, arguments = pickle.load(requests)
        value = getattr(share, request)(*arguments)
        gained, told = tally.counts - told, tally.counts.copy()
        pickle.dump(Reply(value, gained, list(_taken(records))), replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()
        del arguments, value  # A checkpoint is large.


def _exit_with(parent: int) -> None:
    """For a worker that is stuck. Any other finds that its pipe has closed."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def main() -> None:
    # A supervisor may signal every process, and the daemon needs its workers for its last save.
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    threading.Thread(target=_exit_with, args=[os.getppid()], daemon=True).start()
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a plug-in prints must not get into the pipe.
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        _answer(sys.stdin.buffer, replies)
    os._exit(0)
