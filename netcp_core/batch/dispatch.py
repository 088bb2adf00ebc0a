"""Running a fit's tasks on an executor, without sending the data along with each of them.

A task names its problem by a token. A worker that does not know the token says so, and the task is
sent again with the problem itself. So workers may come and go, and need no setting up.
"""

import uuid
from collections.abc import Callable, Sequence
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from netcp_core.batch.problem import Problem

Result = TypeVar("Result")

_known: WeakValueDictionary[str, Problem] = WeakValueDictionary()
_last_received: list[Problem] = []  # a worker keeps one problem, with its cached densities


class Dispatcher:
    def __init__(self, problem: Problem, executor: Any) -> None:
        self.problem, self._executor, self._token = problem, executor, uuid.uuid4().hex
        _known[self._token] = problem

    def run(self, task: Callable[..., Result], each: Sequence[tuple[Any, ...]]) -> list[Result]:
        """`task(problem, *arguments)` for each of the arguments, all at once."""
        results = self._send(None, task, each)
        missed = [index for index, result in enumerate(results) if result is None]
        again = self._send(self.problem, task, [each[index] for index in missed])
        for index, result in zip(missed, again, strict=True):
            results[index] = result
        return results

    def _send(
        self, problem: Problem | None, task: Callable[..., Any], each: Sequence[tuple[Any, ...]]
    ) -> list[Any]:
        submit = self._executor.submit
        futures = [submit(_attempt, self._token, problem, task, *arguments) for arguments in each]
        try:
            return [future.result() for future in futures]
        except BaseException:
            for future in futures:
                future.cancel()
            raise


def _attempt(token: str, sent: Problem | None, task: Callable[..., Any], *arguments: Any) -> Any:
    if sent is not None:
        _last_received[:] = [_known.setdefault(token, sent)]
    problem = _known.get(token)
    return None if problem is None else task(problem, *arguments)
