"""The paper's simulated data sets, and running a job over many of them."""

from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import product, repeat
from typing import TypeVar

import numpy as np

import netcp_core as nc
from benchmarks.recordings import data_folder
from netcp_core.simulation import LIKELIHOODS, SCENARIOS

Key = tuple[str, str, int]  # likelihood, scenario and data set
Result = TypeVar("Result")


def first_sets(count: int) -> list[Key]:
    """That many of each likelihood and scenario."""
    return list(product(LIKELIHOODS, SCENARIOS, range(count)))


def data_set(key: Key) -> tuple[np.ndarray, nc.AR | nc.GaussianMean]:
    with np.load(data_folder() / "simulation/study.npz") as study:
        return study[f"{key[0]}_{key[1]}"][key[2]], LIKELIHOODS[key[0]]


def over(keys: Sequence[Key], job: Callable[[Key, int], Result], effort: int) -> dict[Key, Result]:
    nc.compare(np.eye(2, 9), nc.AR(), runs=2, steps=1)  # compiles, before there are two processes
    with ProcessPoolExecutor() as processes:
        return dict(zip(keys, processes.map(job, keys, repeat(effort)), strict=True))
