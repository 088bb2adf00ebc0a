"""The paper's results again: its simulation study, Appendix C, Parkfield and the EEG."""

import argparse
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.stats import mannwhitneyu

import netcp_core as nc
from benchmarks.recordings import read_columns
from benchmarks.samplers import effective_samples, particle_gibbs, single_site, trace_of
from benchmarks.study import Key, data_set, first_sets, over
from netcp_core.simulation import LIKELIHOODS, SCENARIOS, scenario_adjacency

RIVALS = ("Yao", "G-CCP", "NG-CCP")
PAIRS = ~np.eye(4, dtype=bool)
PUBLISHED_INDICATOR = 0, 583  # the paper's U(1, 583), which it dates a sample earlier


def fit_study(key: Key, sweeps: int) -> np.ndarray:
    return nc.fit(*data_set(key), chains=1, sweeps=sweeps, particles=150).edge_probability


def compare_study(key: Key, steps: int) -> nc.Comparison:
    return nc.compare(*data_set(key), steps=steps)


def _of(results: dict[Key, Any], likelihood: str, scenario: str) -> list[Any]:
    return [result for key, result in results.items() if key[:2] == (likelihood, scenario)]


def _auc(edges: np.ndarray, scenario: str) -> float:
    truth = scenario_adjacency(scenario)
    true, false = edges[truth], edges[PAIRS & ~truth]
    return float(mannwhitneyu(true, false).statistic / (true.size * false.size))


def study(sets: int, sweeps: int, compared: int, steps: int) -> None:
    fits = over(first_sets(sets), fit_study, sweeps)
    print(f"\n{sets} data sets a cell, {sweeps:,} sweeps\n{'':8}S1 AUC  S2 AUC  S5 true negatives")
    for likelihood in LIKELIHOODS:
        edges = {s: _of(fits, likelihood, s) for s in SCENARIOS}
        first, second = (np.mean([_auc(each, s) for each in edges[s]]) for s in ("S1", "S2"))
        negatives = np.mean([each[PAIRS] < 0.5 for each in edges["S5"]])
        print(f"{likelihood:8}{first:6.3f}{second:8.3f}{negatives:8.3f}", flush=True)

    found = over(first_sets(compared), compare_study, steps)
    for likelihood in LIKELIHOODS:
        print(f"\nLog Bayes factors against NetCP, {likelihood}: mean (5%, 95%) of {compared}")
        print(f"{'':8}" + "".join(f"{scenario:>23}" for scenario in SCENARIOS))
        for rival in RIVALS:
            cells = []
            for scenario in SCENARIOS:
                each = _of(found, likelihood, scenario)
                factors = [comparison.log_bayes_factor(rival).value for comparison in each]
                low, high = np.percentile(factors, [5, 95])
                cells.append(f"{np.mean(factors):.1f} ({low:.1f}, {high:.1f})")
            print(f"{rival:8}" + "".join(f"{cell:>23}" for cell in cells))
    errors = [comparison.log_bayes_factor("Yao").error for comparison in found.values()]
    print(f"Monte Carlo error: median {np.median(errors):.2f}, largest {max(errors):.2f}")


def appendix_c(sweeps: int) -> None:
    (_, y), segments = read_columns("simulation/appendix_c.csv"), LIKELIHOODS["mean"]
    probability = nc.fit(y, segments, sweeps=2000).change_probability
    doubtful = (probability > 0.1) & (probability < 0.9)
    doubtful[PUBLISHED_INDICATOR] = True
    published = np.argwhere(doubtful).tolist().index(list(PUBLISHED_INDICATOR))
    print(
        f"\nAppendix C: autocorrelation time of U(1, 583), whose probability is "
        f"{probability[PUBLISHED_INDICATOR]:.2f}, and the median of {doubtful.sum()} in doubt"
    )
    for name, chain in {
        "single-site": single_site(y, segments),
        "50 particles": particle_gibbs(y, segments, 50),
        "100 particles": particle_gibbs(y, segments, 100),
    }.items():
        times = sweeps / effective_samples(trace_of(chain, doubtful, sweeps)[0])
        print(f"  {name:15}{times[published]:8.1f}{np.median(times):8.1f}", flush=True)


def application(path: str, sweeps: int) -> None:
    names, y = read_columns(path)
    changes, edges = (
        read_columns(f"{path.split('/')[0]}/expected_{kind}_probability.csv")[1]
        for kind in ("change", "edge")
    )
    posterior = nc.fit(y, nc.AR(), sweeps=sweeps, burn_in=sweeps // 10)
    ours = posterior.change_probability
    print(f"\n{path}, 2 chains of {sweeps:,}. {posterior.diagnostics.verdict}")
    print(
        f"  Against an independent exact sampler, changes correlate at "
        f"{np.corrcoef(ours.ravel(), changes.ravel())[0, 1]:.4f} and differ by at most "
        f"{np.abs(ours - changes).max():.2f}; edges by "
        f"{np.abs(posterior.edge_probability - edges.T).max():.2f}"
    )
    for edge in posterior.edges(0.1):
        print(f"  {names[edge.leader]:>7} -> {names[edge.follower]:8}{edge.probability:.2f}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick, began = parser.parse_args(argv).quick, time.monotonic()
    study(*((2, 500, 1, 100) if quick else (50, 5000, 8, 500)))
    appendix_c(1000 if quick else 18_000)
    for path in ("parkfield/processed.csv", "eeg/chb01_21_processed.csv"):
        application(path, 1000 if quick else 20_000)
    print(f"\nAll in {(time.monotonic() - began) / 60:.1f} minutes.")


if __name__ == "__main__":
    main()
