"""The graph: `fit` learns it, `compare` asks if there is one, and `split` shares it out."""

from __future__ import annotations

import json
import logging
import shlex
import time
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from netcp_cli.options import (
    Detector,
    DetectorSettings,
    End,
    Files,
    FilesOrNone,
    Json,
    Onsets,
    Preset,
    Seed,
    Sensitivity,
    Start,
    Stations,
    Thresholds,
    read_assignments,
    with_reading,
)
from replay_tools.readers.options import ReadOptions

if TYPE_CHECKING:
    from netcp_stream.graph.worth import TrialVerdict
    from replay_tools.fit_outputs import Outputs
    from replay_tools.fitting import Fit, FitSettings

log = logging.getLogger(__name__)


PRINTED_PROBABILITY = 0.2


def _flag(metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


# These say what data to take, and `netcp compare` has them too.
Neighbours = Annotated[
    int | None, _flag("N", "Link a station only with its N nearest. Default past 32: 12.")
]
MaxDistance = Annotated[float | None, _flag("KM", "Link no stations further apart.")]
Forbid = Annotated[
    list[str] | None, _flag("A:B", "A does not lead B. Each may be a glob. Repeatable.")
]
Separate = Annotated[
    bool, _flag(None, "Each FILE is a recording of its own, whatever its times.", "--separate")
]
Band = Annotated[str | None, _flag("HZ", "Filter first: 1-30, 4- (high-pass) or 0-30.")]
Decimate = Annotated[int, _flag("N", "Keep every Nth sample.")]
Difference = Annotated[bool, _flag(None, "Take first differences.", "--difference")]
Standardise = Annotated[
    bool, _flag(None, "Scale to mean 0 and variance 1.", "--standardise", "--standardize")
]


@with_reading
def fit(
    reading: ReadOptions,
    output: Annotated[Path, _flag("FILE", "The graph file to write.", "--output", "-o")],
    files: FilesOrNone = None,
    onsets: Onsets = None,
    report: Annotated[Path | None, _flag("HTML", "Also write a report.")] = None,
    graphml: Annotated[Path | None, _flag("FILE", "Also write the graph as GraphML.")] = None,
    arviz: Annotated[Path | None, _flag("NC", "Also write the chains for ArviZ.")] = None,
    preset: Preset = None,
    detector: Detector = None,
    detector_settings: DetectorSettings = None,
    sensitivity: Sensitivity = None,
    stations: Stations = None,
    thresholds: Thresholds = None,
    neighbours: Neighbours = None,
    max_distance: MaxDistance = None,
    forbid: Forbid = None,
    require: Annotated[list[str] | None, _flag("A:B", "A leads B. Repeatable.")] = None,
    separate: Separate = False,
    separate_by: Annotated[
        str | None,
        _flag("COLUMN", "Each value there, such as a device, is its own recording."),
    ] = None,
    start: Start = None,
    end: End = None,
    band: Band = None,
    decimate: Decimate = 1,
    difference: Difference = False,
    standardise: Standardise = False,
    chains: Annotated[int, typer.Option(metavar="N", help="Independent chains.")] = 4,
    sweeps: Annotated[
        int | None, _flag("N", "Sweeps a chain, burn-in included. Default: until the chains agree.")
    ] = None,
    budget: Annotated[
        float | None,
        _flag("SECONDS", "The longest that the whole command may take. Default: no limit."),
    ] = None,
    burn_in: Annotated[int | None, _flag("N", "Sweeps to discard. Default: up to 500.")] = None,
    particles: Annotated[int, typer.Option(metavar="N", help="Particles a channel.")] = 200,
    seed: Seed = 0,
    warm_start: Annotated[
        Path | None, _flag("GRAPH", "Start from an earlier graph.", "--warm-start", "--start-from")
    ] = None,
    refit: Annotated[
        Path | None,
        _flag(
            "JSON", "Write a verdict here, and a graph only if it is no worse than --warm-start's."
        ),
    ] = None,
    scheduler: Annotated[str | None, _flag("ADDRESS", "Sample on this Dask scheduler.")] = None,
    parts: Annotated[
        int | None, _flag("N", "Tasks to cut each sweep into. Default: what a cluster can use.")
    ] = None,
) -> None:
    """Learn which channels lead which, and write the graph that `serve` and `detect` take.

    The files may be one archive or separate events. Ctrl-C keeps what has been sampled.
    """
    began = time.monotonic()
    from netcp_cli.progress import FitProgress
    from netcp_stream.channels.thresholds import read_thresholds
    from netcp_stream.graph.file import read_graph
    from replay_tools.fit_outputs import Outputs
    from replay_tools.fitting import Preprocessing, fit_recordings, refit_recordings
    from replay_tools.fitting.budget import after
    from replay_tools.fitting.cluster import dask_executor
    from replay_tools.fitting.inputs import REFITTED_ONSETS, open_sources
    from replay_tools.fitting.preprocessing import parse_band
    from replay_tools.fitting.trial import NO_CASCADES
    from replay_tools.onsets.reader import NoOnsets

    outputs = Outputs(output, report, graphml, arviz, refit)
    given = [*(files or ()), *filter(None, [onsets])]
    outputs.check(inputs=[*given, *filter(None, [stations, thresholds])])
    settings = read_settings(
        reading,
        preset,
        stations,
        detector=detector,
        detector_settings=read_assignments(detector_settings),
        sensitivity=sensitivity,
        start=start,
        end=end,
        preprocessing=Preprocessing(*parse_band(band), decimate, difference, standardise),
        neighbours=neighbours,
        max_distance=max_distance,
        forbid=forbid or (),
        require=require or (),
        chains=chains,
        sweeps=sweeps,
        burn_in=burn_in,
        particles=particles,
        budget=budget,
        seed=seed,
        warm_start=read_graph(warm_start) if warm_start else None,
        parts=parts,
    )
    if thresholds:
        settings = replace(settings, thresholds=read_thresholds(thresholds, settings.positions))
    try:
        newest = REFITTED_ONSETS if refit else None
        sources = open_sources(files or (), onsets, reading, separate, newest, separate_by)
    except NoOnsets:
        if not refit:
            raise
        _keep_old(outputs, NO_CASCADES)
        return
    with dask_executor(scheduler) if scheduler else nullcontext() as executor:
        settings = after(settings, time.monotonic() - began)
        with FitProgress() as progress:
            if refit:
                verdict, result = refit_recordings(sources, settings, progress, executor)
            else:
                result = fit_recordings(sources, settings, progress, executor)
    if result is None:
        _keep_old(outputs, verdict)
        return
    outputs.write(result, title=f"fit of {given[0].name}" + " and others" * (len(given) > 1))
    _print(result)


def _keep_old(outputs: Outputs, verdict: TrialVerdict) -> None:
    outputs.write_verdict(verdict)
    typer.echo(f"{verdict.summary} No graph was written.")


def read_settings(
    reading: ReadOptions, preset: str | None, stations: Path | None, **others: Any
) -> FitSettings:
    from netcp_stream.channels.stations import read_stations
    from replay_tools.fitting import FitSettings
    from replay_tools.fitting.inputs import read_preset

    positions = read_stations(stations) if stations else {}
    chosen: dict[str, Any] = {"channels": reading.channels, "exclude": reading.exclude}
    return FitSettings(read_preset(preset), positions=positions, **chosen, **others)


def _print(result: Fit) -> None:
    from replay_tools.fitting.wording import edge_table

    edges = [edge for edge in result.graph.edges if edge.probability >= PRINTED_PROBABILITY]
    none = f"No edge has a probability of {PRINTED_PROBABILITY} or more."
    typer.echo(edge_table(edges) if edges else none)
    diagnostics = result.graph.diagnostics
    assert diagnostics is not None
    typer.echo(f"\n{result.why_stopped}\n{diagnostics.verdict}")
    if result.is_empty:
        return
    if routes := result.graph.routes:
        typer.echo(f"Routes: {len(routes.routes):,}, from {routes.cascades:,} cascades.")
    verdict = result.graph.verdict
    untried = "Its warnings were not tried, which takes a whole fit and a detector of onsets."
    typer.echo(verdict.summary if verdict else untried)
    if not diagnostics.agreed:
        useful = verdict and verdict.outcome == "success"
        what = "any one edge, though its warnings are of use" if useful else "this graph yet"
        log.warning("the chains do not agree, so do not rely on %s", what)


@with_reading
def compare(
    files: Files,
    reading: ReadOptions,
    as_json: Json = False,
    runs: Annotated[int, typer.Option(metavar="N", min=2, help="Independent runs.")] = 16,
    steps: Annotated[
        int, typer.Option(metavar="N", min=1, help="Sweeps a run. More gives a smaller error.")
    ] = 500,
    seed: Seed = 0,
    preset: Preset = None,
    sensitivity: Sensitivity = None,
    stations: Stations = None,
    neighbours: Neighbours = None,
    max_distance: MaxDistance = None,
    forbid: Forbid = None,
    separate: Separate = False,
    start: Start = None,
    end: End = None,
    band: Band = None,
    decimate: Decimate = 1,
    difference: Difference = False,
    standardise: Standardise = False,
) -> None:
    """Say whether the data hold any lead-lag structure, by Bayes factors against other priors."""
    from netcp_cli.progress import FitProgress
    from replay_tools.fitting import Preprocessing, comparing
    from replay_tools.fitting.inputs import open_recordings
    from replay_tools.fitting.preprocessing import parse_band

    preprocessing = Preprocessing(*parse_band(band), decimate, difference, standardise)
    settings = read_settings(
        reading,
        preset,
        stations,
        preprocessing=preprocessing,
        start=start,
        end=end,
        forbid=forbid or (),
        neighbours=neighbours,
        max_distance=max_distance,
        sensitivity=sensitivity,
        seed=seed,
    )
    recordings = open_recordings(files, reading, separate)
    with FitProgress() as progress:
        found = comparing.compare_recordings(recordings, settings, progress, runs=runs, steps=steps)
    if as_json:
        typer.echo(json.dumps(comparing.comparison_summary(found), indent=2))
    else:
        typer.echo(f"{comparing.comparison_table(found)}\n\n{found.verdict}")


def split(
    graph: Annotated[Path, typer.Argument(metavar="GRAPH", help="A graph file from `netcp fit`.")],
    parts: Annotated[int, typer.Option(metavar="N", help="How many forwarders.")] = 2,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DIR", help="Write the configs here.")
    ] = None,
    name: Annotated[str, typer.Option(help="They are NAME-1, NAME-2 and so on.")] = "part",
    broker: Annotated[
        str, typer.Option(metavar="URL", help="Where the sensors publish.")
    ] = "mqtt://127.0.0.1",
    stations: Stations = None,
) -> None:
    """Share a graph's channels among forwarders, and write their configs and their hub's."""
    from netcp_stream.channels.selection import list_names
    from netcp_stream.graph.file import read_graph
    from replay_tools.split import share_channels, write_configs

    whole = read_graph(graph)
    shares = share_channels(whole.channels, parts)
    configs = write_configs(output, graph, whole, shares, name, broker, stations) if output else []
    for number, channels in enumerate(shares, start=1):
        typer.echo(f"{name}-{number} ({len(channels):,} channels): {list_names(channels)}")
    for config in configs:
        typer.echo(f"netcp serve --config {shlex.quote(str(config))}")
