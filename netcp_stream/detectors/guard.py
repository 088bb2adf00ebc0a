"""Runs other people's code, so that neither an exception nor a stall in it reaches the engine."""

import ctypes
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future, wait
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")

MOST_STUCK = 64  # threads; past this, a call is given up without being tried

_Job = tuple[Callable[[], Any], Future[Any]]


class Stalled(Exception):
    """The call did not return in time."""


class Failed(Exception):
    """The call raised the exception that is this one's cause."""


class Guard:
    """Calls run one at a time on a thread of the guard's. One that stalls is left behind on it."""

    def __init__(self, patience: float) -> None:
        self._patience = patience
        self._stuck: list[threading.Thread] = []
        self._worker: tuple[threading.Thread, SimpleQueue[_Job | None]] | None = None

    def call(self, job: Callable[[], T]) -> T:
        thread, jobs = self._worker or self._hire()
        result: Future[T] = Future()
        jobs.put((job, result))
        if not wait([result], self._patience).done:
            self._abandon(thread, jobs)
            raise Stalled(f"it did not return within {self._patience:g} s")
        if error := result.exception():
            raise Failed(repr(error)) from error
        return result.result()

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
