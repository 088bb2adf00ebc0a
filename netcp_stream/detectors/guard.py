"""Runs other people's code, so that neither an exception nor a stall in it reaches the engine."""

import ctypes
import threading
import time
import weakref
from collections.abc import Callable
from concurrent.futures import Future, wait
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")

MOST_STUCK = 64  # threads; past this, a call is given up without being tried
_STALLED_SHARE = 0.05  # of the time, in the long run, that may go on waiting for calls that stall
_LEAST_WAIT = 0.01  # of the patience
_SLOWER = 4  # A call may always take this many times as long as the slowest recent one.

_Job = tuple[Callable[[], Any], Future[Any]]


class Stalled(Exception):
    """The call did not return in time."""


class Failed(Exception):
    """The call raised the exception that is this one's cause."""


class Guard:
    """Calls run one at a time on a thread of the guard's. One that stalls is left behind on it.

    Stalls share one allowance of twice the patience, and each may use half of what is left. So
    code that blocks on every channel holds the engine up little longer than if it blocked on one.
    """

    def __init__(self, patience: float) -> None:
        self._patience = patience
        self._allowance, self._counted_at = 2 * patience, time.monotonic()
        self._slowest = 0.0
        self._stuck: list[threading.Thread] = []
        self._worker: tuple[threading.Thread, SimpleQueue[_Job | None]] | None = None

    def call(self, job: Callable[[], T]) -> T:
        thread, jobs = self._worker or self._hire()
        result: Future[T] = Future()
        limit = self._limit(began := time.monotonic())
        jobs.put((job, result))
        if not wait([result], limit).done:
            self._allowance -= min(limit, self._allowance)
            self._abandon(thread, jobs)
            raise Stalled(f"it did not return within {limit:.3g} s")
        self._slowest = max(time.monotonic() - began, 0.99 * self._slowest)
        if error := result.exception():
            raise Failed(repr(error)) from error
        return result.result()

    def _limit(self, now: float) -> float:
        earned = _STALLED_SHARE * (now - self._counted_at)
        self._allowance, self._counted_at = min(self._allowance + earned, 2 * self._patience), now
        least = max(_LEAST_WAIT * self._patience, _SLOWER * self._slowest)
        return min(max(self._allowance / 2, least), self._patience)

    def _hire(self) -> tuple[threading.Thread, SimpleQueue[_Job | None]]:
        self._stuck = [thread for thread in self._stuck if thread.is_alive()]
        if len(self._stuck) >= MOST_STUCK:
            raise Stalled(f"{MOST_STUCK} earlier calls have still not returned")
        jobs: SimpleQueue[_Job | None] = SimpleQueue()
        # Not an executor's thread, which would keep the process from ending while it is stuck.
        thread = threading.Thread(target=_work, args=[jobs], name="picker", daemon=True)
        thread.start()
        weakref.finalize(self, jobs.put, None)
        self._worker = thread, jobs
        return self._worker

    def _abandon(self, thread: threading.Thread, jobs: SimpleQueue[_Job | None]) -> None:
        self._worker = None
        self._stuck.append(thread)
        jobs.put(None)
        # A Python loop would go on taking half the interpreter. This ends it at its next line.
        stop = ctypes.pythonapi.PyThreadState_SetAsyncExc
        stop(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit))


def _work(jobs: SimpleQueue[_Job | None]) -> None:
    while task := jobs.get():
        job, result = task
        try:
            result.set_result(job())
        except BaseException as error:  # A library may well call sys.exit.
            result.set_exception(error)
        del task, job, result  # They would keep the guard, and so this thread, alive.
