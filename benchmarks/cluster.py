"""One chain of the paper's model on a Dask scheduler with a worker a core, whole and in parts.

The data are one recording of 16 channels in one line of edges, so every cut falls on an edge. The
first sweeps, in which each worker is sent the data and caches its densities, are not timed.
"""

import argparse
import os
import time
from collections.abc import Sequence

import numpy as np
from distributed import LocalCluster

import netcp_core as nc
from replay_tools.fitting.cluster import Cluster, dask_executor

CHANNELS, BURN_IN, TIMED = 16, 20, 60


def seconds_a_sweep(y: np.ndarray, executor: Cluster | None, parts: int) -> float:
    clock: dict[int, float] = {}
    nc.fit(
        y,
        chains=1,
        sweeps=BURN_IN + TIMED,
        burn_in=BURN_IN,
        on_progress=lambda progress: clock.update({progress.sweeps: time.perf_counter()}),
        executor=executor,
        parts=parts,
    )
    return (clock[BURN_IN + TIMED] - clock[BURN_IN]) / TIMED


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    lengths = [2000] if parser.parse_args(argv).quick else [8000, 32_000, 128_000]
    line, cores = nc.Graph(np.eye(CHANNELS, k=1), 2.0, 0.2, 1.0, 0.015), os.cpu_count() or 1
    print(f"    ticks  ms a sweep: local  Dask, whole  Dask, {cores} parts")
    with (
        LocalCluster(
            n_workers=cores,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as workers,
        dask_executor(workers.scheduler_address) as executor,
    ):
        for length in lengths:
            y = nc.simulate(line, length, nc.AR()).y
            local, whole, split = (
                1000 * seconds_a_sweep(y, *how)
                for how in [(None, 1), (executor, 1), (executor, cores)]
            )
            print(f"{y.size:9,}{local:19.0f}{whole:13.0f}{split:15.0f}", flush=True)


if __name__ == "__main__":
    main()
