"""One sweep on Parkfield (7 x 2000), graph update included, on one core, and what it is worth.

Effective samples are of the change indicators that are really in doubt. The exact sampler is the
same code with no resampling and no tick skipped. Times are CPU time.
"""

import argparse
from collections.abc import Sequence

import numpy as np

import netcp_core as nc
from benchmarks.recordings import read_columns
from benchmarks.samplers import effective_samples, particle_gibbs, single_site, trace_of
from netcp_core.batch.rounds import MOST_REVERSALS
from netcp_core.rivals import Sweeps

AUTHORS_MS = 1850  # their C++, measured on this class of machine


def parkfield() -> tuple[np.ndarray, np.ndarray]:
    """The samples, and which changes are in doubt."""
    y, expected = (
        read_columns(f"parkfield/{name}.csv")[1]
        for name in ("processed", "expected_change_probability")
    )
    return y, (expected > 0.1) & (expected < 0.9)


def figures(chain: Sweeps, doubtful: np.ndarray, sweeps: int) -> list[float]:
    """Milliseconds a sweep, and effective samples a second: the median and the worst tenth's."""
    trace, seconds = trace_of(chain, doubtful, sweeps)
    return [1000 * seconds / sweeps, *np.percentile(effective_samples(trace) / seconds, [50, 10])]


def show(name: str, each: float, median: float, worst: float) -> None:
    print(f"{name:36}{each:10.2f}{AUTHORS_MS / each:16,.0f}{median:29.1f}{worst:13.1f}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    options, (y, doubtful) = parser.parse_args(argv), parkfield()
    sweeps = 300 if options.quick else 3000
    samplers = {
        "particle Gibbs, 200 particles": particle_gibbs(y, nc.AR(), 200),
        "the same with reversals, as in fit": particle_gibbs(y, nc.AR(), 200, MOST_REVERSALS),
        "exact": particle_gibbs(y, nc.AR(), None),
        "single-site Gibbs": single_site(y, nc.AR()),
    }
    print(f"{'':36}ms a sweep  x the authors'  effective samples/s: median  worst tenth")
    for name, chain in samplers.items():
        show(name, *figures(chain, doubtful, sweeps))


if __name__ == "__main__":
    main()
