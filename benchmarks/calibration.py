"""Do published probabilities come true as often as they say, on data drawn from the model?

The engine runs on the true graph. `seismic` gets changes from the delayed model, each drawn as a
burst on noise. `raw` gets the paper's model itself, samples and all.
"""

import argparse
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

import netcp_core as nc
from benchmarks.forecasts import Alert, Onsets, Pairs, Published, any_between, run
from netcp_core.simulation import simulate_changes, simulate_samples
from netcp_stream.detectors.registry import detector_of, with_detector
from netcp_stream.graph.file import GraphFile
from netcp_stream.message import parse_time
from netcp_stream.packet import Packet
from netcp_stream.presets import get_preset
from replay_tools.synthetic import START_NS, wave_network

WELL_FILLED = 400  # cases in a tenth, which leaves a standard error of 0.025 at most

# A path, a fork and a merge: leader, follower, chance of following, delay in seconds, its spread.
EDGES = [
    (0, 1, 0.95, 1.0, 0.06),
    (1, 2, 0.9, 0.8, 0.1),
    (2, 3, 0.75, 1.2, 0.15),
    (0, 4, 0.55, 2.0, 0.2),
    (4, 5, 0.8, 1.0, 0.1),
    (6, 5, 0.4, 1.5, 0.25),
    (6, 7, 0.7, 2.5, 0.1),
]
CHANNELS, SOURCES = 8, [0, 6]


@dataclass(frozen=True)
class Trial:
    graph: GraphFile
    truth: Onsets
    run: Published


def _matrix(column: int) -> NDArray[np.float64]:
    edges, matrix = np.array(EDGES), np.zeros((CHANNELS, CHANNELS))
    matrix[edges[:, 0].astype(int), edges[:, 1].astype(int)] = edges[:, column]
    return matrix


def seismic_trial(seconds: float, seed: int) -> Trial:
    preset, rng = get_preset("seismic"), np.random.default_rng(seed)
    rates = np.full(CHANNELS, preset.background_rate)
    rates[SOURCES] = preset.tick / 40
    delays = _matrix(3) / preset.tick
    longest = preset.ticks(preset.max_delay)
    model = nc.DelayedGraph(_matrix(2) > 0, _matrix(2), delays, _matrix(4), rates, longest)
    changes = simulate_changes(model, preset.ticks(seconds), rng)
    arrivals = np.full((changes.sum(axis=1).max(), CHANNELS), np.nan)
    for channel, ticks in enumerate(map(np.flatnonzero, changes)):
        arrivals[: len(ticks), channel] = (ticks + rng.random(len(ticks))) * preset.tick
    network = replace(
        wave_network(CHANNELS, seconds, seed=seed, coda=0.4),
        arrivals=arrivals,
        amplitudes=rng.uniform(10, 30, arrivals.shape),
    )
    graph = GraphFile.from_draws(network.names, model.draws(), preset)
    return Trial(graph, network.onsets, run(network.packets(), preset, graph))


def raw_trial(ticks: int, seed: int) -> Trial:
    # Under the default prior, long segments are often explosive and overflow.
    segments = {"alpha": 0.7, "beta": 1e-3, "delta": 1e-4}
    preset = with_detector(get_preset("raw", [1.0]), settings=segments)
    rates = np.full(CHANNELS, 0.01)
    rates[SOURCES] = 0.004
    decays = 0.25 / np.maximum(_matrix(3), 0.5)
    model = nc.Graph(_matrix(2) > 0, 10 * _matrix(2), decays, 1.0, rates)
    rng = np.random.default_rng(seed)
    changes = simulate_changes(model, ticks, rng)
    samples = simulate_samples(changes, detector_of(preset).segments(), rng)
    names = tuple(f"c{channel}" for channel in range(CHANNELS))
    packets = (
        Packet(names, START_NS + first * preset.tick_ns, 1.0, samples[:, first : first + 5])
        for first in range(0, ticks, 5)
    )
    truth = {
        name: START_NS + np.flatnonzero(row) * preset.tick_ns
        for name, row in zip(names, changes, strict=True)
    }
    graph = GraphFile.from_draws(names, model.draws(), preset)
    return Trial(graph, truth, run(packets, preset, graph))


def probabilities(trial: Trial) -> dict[str, Pairs]:
    """Each kind's probabilities as first published, and how far each came true."""
    run, horizon_ns = trial.run, round(trial.run.preset.horizon * 1e9)

    def warned(warning: Alert) -> bool:
        issued_ns = parse_time(warning["issued"])
        return any_between(trial.truth[warning["channel"]], issued_ns, issued_ns + horizon_ns)

    judges = {
        "warning": warned,
        "lead_lag": lambda claim: _leaders_share(trial, claim),
        "change": lambda change: _onset_near(trial, change) is not None,
    }
    return {"forecast": run.forecasts(trial.truth)} | {
        kind: (
            np.array([alert["probability"] for alert in run.first(kind)]),
            np.array([judge(alert) for alert in run.first(kind)], float),
        )
        for kind, judge in judges.items()
    }


def coverage(trial: Trial) -> dict[str, float]:
    """The share of true onsets inside the 90% intervals, as first published."""
    run, horizon_ns = trial.run, round(trial.run.preset.horizon * 1e9)

    def arrival(warning: Alert) -> int | None:
        onsets, issued_ns = trial.truth[warning["channel"]], parse_time(warning["issued"])
        return next(iter(onsets[(onsets >= issued_ns) & (onsets < issued_ns + horizon_ns)]), None)

    finders = {"warning": arrival, "change": lambda change: _onset_near(trial, change)}
    return {
        kind: float(
            np.mean(
                [
                    parse_time(alert["time_low"]) <= onset < parse_time(alert["time_high"])
                    for alert in run.first(kind)
                    if (onset := find(alert)) is not None
                ]
            )
        )
        for kind, find in finders.items()
    }


def tenths(chances: NDArray, happened: NDArray) -> Iterator[tuple[int, float, float]]:
    """The number of cases in each tenth that has any, what they said and what came true."""
    tenth = np.minimum(chances * 10, 9).astype(int)
    for inside in (tenth == k for k in np.unique(tenth)):
        yield int(inside.sum()), float(chances[inside].mean()), float(happened[inside].mean())


def _onset_near(trial: Trial, alert: Alert) -> int | None:
    onsets, time_ns = trial.truth[alert["channel"]], parse_time(alert["time"])
    nearest = int(onsets[np.abs(onsets - time_ns).argmin()])
    return nearest if abs(nearest - time_ns) <= trial.run.preset.min_gap * 1e9 / 2 else None


def _leaders_share(trial: Trial, claim: Alert) -> float:
    """The named leader's share of the true hazard at the true change; 0 if there was no change."""
    if (onset_ns := _onset_near(trial, claim)) is None:
        return 0.0
    names, draws, tick_ns = trial.graph.channels, trial.graph.draws, trial.run.preset.tick_ns
    follower, tick = names.index(claim["channel"]), onset_ns // tick_ns

    def since_last(channel: int) -> float:
        ticks = trial.truth[names[channel]] // tick_ns
        return tick - earlier[-1] if (earlier := ticks[ticks < tick]).size else math.inf

    geometric, shares = isinstance(draws.impulse, nc.Geometric), draws.shares()[0]
    into = np.flatnonzero(draws.follower == follower)
    background = draws.background[0, follower, 1] * (1 - shares[into].sum() * geometric)
    hazards = dict.fromkeys(names, 0.0)
    for edge, leader in zip(into, draws.leader[into], strict=True):
        if (lag := since_last(leader)) < (math.inf if geometric else since_last(follower)):
            lags, parameters = np.array([[lag - 1, lag]]), draws.parameters[0, [edge]]
            before, after = draws.impulse.delay_cdf(parameters, shares[[edge]], lags)[0]
            hazards[names[leader]] = (after - before) / (1 - before)
    return hazards[claim["leader"]] / (background + sum(hazards.values()))


def _report(title: str, trial: Trial) -> None:
    print(f"{title}: {sum(map(len, trial.truth.values())):,} true changes")
    for kind, pairs in probabilities(trial).items():
        rows = list(tenths(*pairs))
        errors = [abs(said - true) for count, said, true in rows if count >= WELL_FILLED]
        worst = f"{max(errors):.3f} in {len(errors)} well-filled" if errors else "none well filled"
        print(f"  {kind}: largest error {worst}")
        for label, column, form in (("cases", 0, "7d"), ("said", 1, "7.2f"), ("true", 2, "7.2f")):
            print(f"    {label:6}" + "".join(format(row[column], form) for row in rows))
    for kind, share in coverage(trial).items():
        print(f"  90% intervals of {kind} cover {share:.1%}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args(argv)
    hours, ticks = (0.5, 4000) if arguments.quick else (8, 80_000)
    _report(f"seismic, {hours} hours", seismic_trial(3600 * hours, arguments.seed))
    _report(f"raw, {ticks:,} samples a channel", raw_trial(ticks, arguments.seed))


if __name__ == "__main__":
    main()
