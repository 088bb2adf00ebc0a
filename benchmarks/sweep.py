"""One sweep on Parkfield (7 x 2000), graph update included, on one core, and what it is worth.

Effective samples are of the change indicators that are really in doubt. The exact sampler is the
same code with no resampling and no tick skipped. Times are CPU time.
"""

import argparse
import json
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


def beside_release(sweeps: int, turns: int) -> None:
    """They take turns, so that a busy spell of the machine slows both.

    Reversals are left out, because how many a chain tries is a matter of its luck.
    """
    from benchmarks import release  # The release, which runs this file too, has no such module.

    if not (folder := release.release_folder()):
        print("The release is not in this clone's history.")
        return
    runs = [
        [release.measure(tree, __file__, "--json", sweeps) for tree in (release.ROOT, folder)]
        for _ in range(turns)
    ]
    now, then = np.median(runs, axis=0)
    show("the first, taking turns with", *now)
    show(f"release {release.VERSION}", *then)
    print(f"A sweep is {then[0] / now[0]:.2f} times as fast as the release's.")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument(
        "--json", type=int, metavar="SWEEPS", help="only the first sampler, as JSON"
    )
    options, (y, doubtful) = parser.parse_args(argv), parkfield()
    plain = particle_gibbs(y, nc.AR(), 200)
    if options.json:
        print(json.dumps(figures(plain, doubtful, options.json)))
        return
    sweeps = 300 if options.quick else 3000
    samplers = {
        "particle Gibbs, 200 particles": plain,
        "the same with reversals, as in fit": particle_gibbs(y, nc.AR(), 200, MOST_REVERSALS),
        "exact": particle_gibbs(y, nc.AR(), None),
        "single-site Gibbs": single_site(y, nc.AR()),
    }
    print(f"{'':36}ms a sweep  x the authors'  effective samples/s: median  worst tenth")
    for name, chain in samplers.items():
        show(name, *figures(chain, doubtful, sweeps))
    beside_release(sweeps, 1 if options.quick else 5)


if __name__ == "__main__":
    main()
