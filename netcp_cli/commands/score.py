"""`netcp score`: how well the alerts match known onsets."""

import json
from pathlib import Path
from typing import Annotated

import typer

from netcp_cli.options import (
    Graph,
    Json,
    MinDuration,
    Onsets,
    Preset,
    Seed,
    Sensitivity,
    Stations,
    with_reading,
)
from netcp_core.errors import InputError
from replay_tools.readers.options import ReadOptions

Picks = Annotated[
    Path,
    typer.Argument(
        metavar="PICKS",
        help="A table with time, and optionally channel, event, phase, file and quiet spans.",
    ),
]
Recordings = Annotated[
    list[Path] | None,
    typer.Argument(metavar="[FILE]...", help="The recording. Default: those that PICKS names."),
]
Saved = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Score alerts saved with --json, and run no detection."),
]


@with_reading
def score(
    picks: Picks,
    reading: ReadOptions,
    files: Recordings = None,
    alerts: Saved = None,
    tolerance: Annotated[
        float, typer.Option(metavar="SECONDS", help="How near a pick an onset must be.")
    ] = 0.25,
    coda: Annotated[
        float, typer.Option(metavar="SECONDS", help="Alerts this soon after a pick are not false.")
    ] = 15.0,
    as_json: Json = False,
    graph: Graph = None,
    preset: Preset = None,
    sensitivity: Sensitivity = None,
    min_duration: MinDuration = None,
    seed: Seed = 0,
    onsets: Onsets = None,
    stations: Stations = None,
) -> None:
    """Score changes, warnings and events against picks."""
    from netcp_cli.compiling import compile_notice
    from netcp_stream.channels.stations import read_stations
    from netcp_stream.engine import EngineSettings
    from netcp_stream.graph.file import read_graph
    from replay_tools import open_onsets, scoring

    if alerts and files:
        raise InputError("give a recording or --alerts, not both")
    if onsets and (alerts or files):
        raise InputError("give --onsets in place of a recording or --alerts")
    known, rules = scoring.read_picks(picks, reading), scoring.Rules(tolerance, coda)
    if alerts:
        result = scoring.score_saved(known, alerts, rules)
    else:
        settings = EngineSettings(
            preset=preset,
            seed=seed,
            channels=reading.channels,
            exclude=reading.exclude,
            positions=read_stations(stations) if stations else {},
            sensitivity=sensitivity,
            min_duration=min_duration,
            probabilities=False,
        )
        cases = scoring.cases(known, files or (), picks.parent, reading)
        fitted = read_graph(graph) if graph else None
        with compile_notice():
            if onsets:
                table = open_onsets(onsets, reading)
                result = scoring.score_onsets(known, table, settings, fitted, rules)
            else:
                result = scoring.score_recordings(cases, settings, fitted, rules)
    typer.echo(json.dumps(result.summary(), indent=2) if as_json else result)
