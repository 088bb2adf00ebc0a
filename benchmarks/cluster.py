"""One chain of the paper's model on a Dask scheduler with a worker a core, whole and in parts.

The 16 channels form one line of edges, so in a single recording every cut falls on an edge. The
chain starts from the true graph. Its first sweeps, in which each worker is sent the data and caches
its densities, are not timed.
"""

import argparse
import os
import time
from collections.abc import Sequence

import numpy as np
from distributed import LocalCluster

import netcp_core as nc
from replay_tools.fitting.cluster import Cluster, dask_executor

CHANNELS, BURN_IN, TIMED = 16, 10, 100
LINE = nc.Graph(np.eye(CHANNELS, k=1), 2.0, 0.2, 1.0, 0.015)
SEGMENTS = nc.GaussianMean(0.25, 9.0)


def seconds_a_sweep(y: list[np.ndarray], executor: Cluster, parts: int) -> float:
    clock: dict[int, float] = {}
    nc.fit(
        y,
        SEGMENTS,
        chains=1,
        sweeps=BURN_IN + TIMED,
        burn_in=BURN_IN,
        start=LINE.draws(),
        on_progress=lambda progress: clock.update({progress.sweeps: time.perf_counter()}),
        executor=executor,
        parts=parts,
    )
    return (clock[BURN_IN + TIMED] - clock[BURN_IN]) / TIMED


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    cases = [(2, 1000)] if parser.parse_args(argv).quick else [(1, 8000), (1, 80_000), (10, 8000)]
    cores = os.cpu_count() or 1
    print(f"recordings      ticks  ms a sweep: whole  {cores} parts")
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
        for recordings, length in cases:
            y = [nc.simulate(LINE, SEGMENTS, length, seed)[0] for seed in range(recordings)]
            whole, split = (1000 * seconds_a_sweep(y, executor, parts) for parts in (1, cores))
            ticks = recordings * CHANNELS * length
            print(f"{recordings:10}{ticks:11,}{whole:19.0f}{split:9.0f}", flush=True)


if __name__ == "__main__":
    main()
