"""Fits on a real Dask scheduler, with worker processes on loopback."""

import os
import signal
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import netcp_core as nc
from netcp_core.errors import InputError
from replay_tools import open_recording
from replay_tools.fitting import FitSettings, Watcher, cluster, fit_recordings
from replay_tools.synthetic import wave_network
from tests.support.waiting import free_port, wait_until

distributed = pytest.importorskip("distributed")

BY_FOLLOWER = FitSettings(sweeps=600)
IN_PARTS = FitSettings("raw", end="30", sweeps=20, chains=1, parts=2)


class KillsAWorker:
    """An executor that, once the chains are under way, kills a worker that holds one's task."""

    def __init__(self, executor, client):
        self.executor, self.client = executor, client
        self.pids, self.submitted, self.killed = client.run(os.getpid), 0, None

    def submit(self, *task):
        self.submitted += 1
        if self.submitted != 9:
            return self.executor.submit(*task)
        # Both are stopped first, so that the task cannot finish before its worker dies.
        for pid in self.pids.values():
            os.kill(pid, signal.SIGSTOP)
        future = self.executor.submit(*task)
        busy = wait_until(lambda: [at for at, tasks in self.client.processing().items() if tasks])
        self.killed = busy[0]
        for address, pid in self.pids.items():
            os.kill(pid, signal.SIGKILL if address == self.killed else signal.SIGCONT)
        return future


@pytest.fixture
def scheduler(tmp_path):
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path,
    ) as workers:
        yield workers.scheduler_address


@pytest.mark.parametrize("settings", [BY_FOLLOWER, IN_PARTS])
def test_a_fit_that_loses_a_worker_equals_the_local_one(tmp_path, scheduler, settings):
    network = wave_network(4, 200, rate=50)
    recordings = [open_recording([network.write(tmp_path / "network.mseed")])]
    local = fit_recordings(recordings, settings)
    with (
        distributed.Client(scheduler, set_as_default=False) as client,
        cluster.dask_executor(scheduler) as executor,
    ):
        unlucky = KillsAWorker(executor, client)
        remote = fit_recordings(recordings, settings, Watcher(), unlucky)
        assert unlucky.killed and unlucky.killed not in client.nthreads()
    assert settings is IN_PARTS or remote.graph.likely_edges() == set(network.edges)
    assert remote.graph.edges == local.graph.edges
    np.testing.assert_array_equal(
        remote.posterior.change_probability, local.posterior.change_probability
    )


@pytest.mark.parametrize(
    ("threads", "ticks", "parts"), [(2, 10**7, 1), (64, 10**5, 1), (64, 10**6, 2), (32, 10**7, 8)]
)
def test_a_sweep_is_cut_only_for_spare_threads_and_enough_work(threads, ticks, parts):
    executor = cluster.Cluster(SimpleNamespace(nthreads=lambda: {"worker": threads}))
    recording = nc.Ticks(ticks // 100, np.zeros((100, ticks // 100, 1)))
    assert cluster.useful_parts(executor, 4, [recording]) == parts
    assert cluster.useful_parts(None, 4, [recording]) == 1


def test_an_absent_scheduler_is_a_clear_error(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with pytest.raises(InputError, match="cannot reach"):
        cluster.dask_executor(f"tcp://127.0.0.1:{free_port()}").__enter__()


def test_without_dask_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"netcp\[dask\]"):
        cluster.dask_executor(f"tcp://127.0.0.1:{free_port()}").__enter__()
