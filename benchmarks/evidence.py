"""Annealing's Bayes factor of Yao against NetCP, beside one that shares none of its method.

Yao is NetCP with no edges, so the factor is also P(no edges | y) / P(no edges). A long fit gives
that wherever no edges is not rare. Both are Monte Carlo estimates, so a pair that is far apart is
made again, from new seeds and at greater length, to tell noise from bias.
"""

import argparse
import math
from collections.abc import Sequence

import numpy as np

import netcp_core as nc
from benchmarks.study import Key, data_set, first_sets, over
from netcp_core.evidence import anneal_graph, log_mean_weight
from netcp_core.model.ticks import as_recordings
from netcp_core.sampler.candidates import Candidates
from netcp_core.sampler.chain import focus_visits
from netcp_core.sampler.lattice import build_lattice

# The mean of (1 - rho) ** 6 for rho uniform up to 0.2.
PRIOR_OF_NO_EDGES = (1 - 0.8**7) / 7 / 0.2
NOT_RARE, FAR_APART = 0.05, 0.3
SCREENING_SWEEPS, SWEEPS, RUNS, LONGER = 500, 10_000, 16, 5


def chance_of_no_edges(key: Key, sweeps: int) -> float:
    posterior = nc.fit(*data_set(key), chains=1, sweeps=sweeps, seed=sweeps)
    return float(np.mean(~posterior.edge_trace.any(axis=2)))


def annealed_factor(key: Key, runs: int) -> float:
    """As `nc.compare` finds it, without the time that the other rivals take."""
    y, segments = data_set(key)
    lattice, edges = build_lattice(as_recordings(y, segments), segments), Candidates.among(len(y))
    focus_visits(lattice, len(y))
    streams = np.random.default_rng(runs).spawn(runs)
    weights = [anneal_graph(lattice, edges, nc.Geometric(), 500, 100, rng) for rng in streams]
    return -log_mean_weight(np.array(weights)).value


def gaps_between(chances: dict[Key, float], runs: int) -> dict[Key, float]:
    factors = over(list(chances), annealed_factor, runs)
    return {key: factors[key] - math.log(chances[key] / PRIOR_OF_NO_EDGES) for key in chances}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    keys = first_sets(2 if parser.parse_args(argv).quick else 50)
    screened = over(keys, chance_of_no_edges, SCREENING_SWEEPS)
    chances = over(
        [key for key in keys if screened[key] > NOT_RARE / 10], chance_of_no_edges, SWEEPS
    )
    gaps = gaps_between({key: p for key, p in chances.items() if p > NOT_RARE}, RUNS)
    apart, signed = [key for key in gaps if abs(gaps[key]) > FAR_APART], np.array([*gaps.values()])
    print(
        f"On the {len(gaps)} data sets where no edges has probability over {NOT_RARE}, the log "
        f"factors differ by {signed.mean():+.3f} on average. The median gap is "
        f"{np.median(abs(signed)):.3f}, and {len(apart)} are over {FAR_APART}.",
        flush=True,
    )
    again = gaps_between(over(apart, chance_of_no_edges, LONGER * SWEEPS), LONGER * RUNS)
    for key in apart:
        print(f"  {key}: {gaps[key]:+.2f}, and {again[key]:+.2f} at {LONGER} times the length")


if __name__ == "__main__":
    main()
