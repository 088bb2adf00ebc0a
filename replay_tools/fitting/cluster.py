"""Running a fit's tasks on a Dask cluster."""

import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

from netcp_core.errors import InputError
from netcp_core.model.ticks import Ticks

log = logging.getLogger(__name__)

CONNECT_SECONDS = 10
WORKER_SECONDS = 60
TICKS_A_PART = 500_000  # that could hold a change; fewer are redrawn faster than a task is sent


class Cluster(Executor):
    """Tasks are pure, so the scheduler runs those of a lost worker again elsewhere."""

    def __init__(self, client: Any) -> None:
        self._client, self.threads = client, sum(client.nthreads().values())

    def submit(self, task: Callable[..., Any], /, *arguments: Any, **named: Any) -> Any:
        return self._client.submit(task, *arguments, **named, pure=False)


def useful_parts(executor: Executor | None, chains: int, recordings: Sequence[Ticks]) -> int:
    """How many tasks to cut a sweep into: as many as have both a thread and enough to do."""
    if not isinstance(executor, Cluster):
        return 1
    ticks = sum(len(channel) for recording in recordings for channel in recording.statistics)
    parts = max(min(executor.threads // chains, ticks // TICKS_A_PART), 1)
    log.info(
        "sampling on %d of %d threads", min(chains * parts, executor.threads), executor.threads
    )
    return parts


@contextmanager
def dask_executor(address: str) -> Iterator[Cluster]:
    """An executor on the scheduler at `address`, whose workers must have NetCP installed."""
    try:
        import dask.config
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'netcp[dask]'") from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError:
            raise InputError(f"the Dask scheduler at {address} has no workers") from None
        # The data go as a task's argument, which Dask warns of, but only once to each worker.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            yield Cluster(client)
