"""Alerts with no daemon: `detect` raises them, `score` judges them and `export` converts them."""

import logging
import os
import sys
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from json import dumps
from pathlib import Path
from typing import Annotated, Any

import typer

from netcp_cli.options import (
    AlertsCsv,
    AllKinds,
    ChannelSensitivity,
    Detector,
    DetectorSettings,
    End,
    FilesOrNone,
    Graph,
    IncidentEvery,
    Json,
    JsonLines,
    MinDuration,
    Mne,
    Onsets,
    Preset,
    Probabilities,
    QuakeMl,
    Revisions,
    Seed,
    Sensitivity,
    Start,
    Stations,
    Thresholds,
    Velocity,
    read_assignments,
    with_reading,
)
from netcp_core.errors import InputError
from replay_tools.readers.options import ReadOptions

log = logging.getLogger(__name__)


Report = Annotated[Path | None, typer.Option(metavar="HTML", help="Also write a report.")]


@with_reading
def detect(
    reading: ReadOptions,
    files: FilesOrNone = None,
    onsets: Onsets = None,
    graph: Graph = None,
    json: JsonLines = False,
    all_kinds: AllKinds = False,
    revisions: Revisions = False,
    report: Report = None,
    csv: AlertsCsv = None,
    quakeml: QuakeMl = None,
    mne: Mne = None,
    probabilities: Probabilities = None,
    preset: Preset = None,
    detector: Detector = None,
    detector_settings: DetectorSettings = None,
    sensitivity: Sensitivity = None,
    incident_every: IncidentEvery = None,
    channel_sensitivity: ChannelSensitivity = None,
    min_duration: MinDuration = None,
    stations: Stations = None,
    velocity: Velocity = None,
    thresholds: Thresholds = None,
    seed: Seed = 0,
    start: Start = None,
    end: End = None,
) -> None:
    """Print the incidents that the daemon would raise on a recording, or on a table of onsets.

    --all adds the changes and events, and with --graph the warnings and lead-lag alerts.
    """
    from netcp_cli.compiling import compile_notice
    from netcp_stream.alerts.digest import Highlights, Shown
    from netcp_stream.alerts.display import Summary, describe
    from netcp_stream.channels.stations import read_stations
    from netcp_stream.channels.thresholds import read_thresholds
    from netcp_stream.channels.velocity import read_velocity
    from netcp_stream.engine import EngineSettings
    from netcp_stream.files.atomic import check_outputs
    from netcp_stream.graph.file import read_graph
    from replay_tools import detect
    from replay_tools.detection import settings_for
    from replay_tools.exports import Exports, Findings
    from replay_tools.feed import open_feed

    exports, findings = Exports(csv, quakeml, mne, probabilities), Findings()
    outputs = [*exports.paths, *filter(None, [report])]
    given = [*(files or ()), *filter(None, [onsets])]
    check_outputs(outputs, inputs=[*given, *filter(None, [graph, stations, velocity, thresholds])])
    positions = read_stations(stations) if stations else {}
    settings = EngineSettings(
        preset=preset,
        detector=detector,
        detector_settings=read_assignments(detector_settings),
        seed=seed,
        channels=reading.channels,
        exclude=reading.exclude,
        positions=positions,
        velocity=read_velocity(velocity) if velocity else (),
        thresholds=read_thresholds(thresholds, positions) if thresholds else (),
        sensitivity=sensitivity,
        incident_every=incident_every,
        channel_sensitivity=read_assignments(channel_sensitivity),
        min_duration=min_duration,
        probabilities=bool(report or probabilities),
    )
    fitted = read_graph(graph) if graph else None
    recording, summary = open_feed(files or (), onsets, reading).between(start, end), Summary()
    settings = settings_for(recording, settings, fitted)
    shown, highlights = Shown(all_kinds, revisions), Highlights()
    with compile_notice():
        for message in detect(recording, settings, fitted):
            if outputs:
                findings.add(message.body)
            if not message.is_alert:
                continue
            summary.add(message.body)
            highlights.add(message.body)
            if json:
                print_line(message.payload().decode(), carry_on=bool(outputs))
            elif shown.includes(message.body):
                print_line(describe(message.body), carry_on=bool(outputs))
    is_brief = not (json or all_kinds or revisions)
    for line in highlights.lines() if is_brief else ():
        print_line(line, carry_on=bool(outputs))
    log.info("%s%s", summary, "; --all shows each" * is_brief)
    exports.write(findings, recording.start_ns)
    if report:
        from replay_tools.report import write_detect_report

        title = given[0].name + " and others" * (len(given) > 1)
        write_detect_report(report, findings, recording, settings, fitted, title)
        log.info("wrote %s", report)


Picks = Annotated[
    Path | None,
    typer.Argument(
        metavar="[PICKS]",
        show_default=False,
        help="A table with time, and optionally channel, event, phase, file and quiet spans.",
    ),
]
Recordings = Annotated[
    list[Path] | None,
    typer.Argument(metavar="[FILE]...", help="The recording. Default: those that PICKS names."),
]
SavedAlerts = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Score alerts saved with --json, and run no detection."),
]


@with_reading
def score(
    reading: ReadOptions,
    picks: Picks = None,
    files: Recordings = None,
    alerts: SavedAlerts = None,
    catalogue: Annotated[
        bool,
        typer.Option("--catalogue", help="PICKS lists earthquakes, to score magnitudes against."),
    ] = False,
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
    thresholds: Thresholds = None,
) -> None:
    """Score changes, warnings and events against picks, or magnitudes against a catalogue.

    Exceedances need no PICKS: give FILE... with --thresholds, or --alerts alone.
    """
    from netcp_cli.compiling import compile_notice
    from netcp_stream.channels.stations import read_stations
    from netcp_stream.channels.thresholds import read_thresholds
    from netcp_stream.engine import EngineSettings
    from netcp_stream.graph.file import read_graph
    from replay_tools import detect, open_onsets, scoring
    from replay_tools.exports.findings import read_messages
    from replay_tools.feed import open_feed

    if thresholds:
        picks, files = None, [*filter(None, [picks]), *(files or ())]
    if not picks and (catalogue or not (thresholds or alerts)):
        raise InputError("give either a table of PICKS, or --thresholds and a recording")
    if alerts and files:
        raise InputError("give a recording or --alerts, not both")
    if onsets and (alerts or files):
        raise InputError("give --onsets in place of a recording or --alerts")
    positions = read_stations(stations) if stations else {}
    settings = EngineSettings(
        preset=preset,
        seed=seed,
        channels=reading.channels,
        exclude=reading.exclude,
        positions=positions,
        thresholds=read_thresholds(thresholds, positions) if thresholds else (),
        sensitivity=sensitivity,
        min_duration=min_duration,
        probabilities=False,
    )
    rules, fitted = scoring.Rules(tolerance, coda), read_graph(graph) if graph else None

    def raised(kind: str) -> list[Mapping[str, Any]]:
        if alerts:
            return [each for each in read_messages(alerts) if each.get("kind") == kind]
        with compile_notice():
            messages = detect(open_feed(files or (), onsets, reading), settings, fitted)
            return [each.body for each in messages if each.body.get("kind") == kind]

    result: scoring.Score | scoring.MagnitudeScore | scoring.ExceedanceScore
    if not picks:
        result = scoring.ExceedanceScore.of(raised("exceedance"))
    elif catalogue:
        result = scoring.MagnitudeScore.of(scoring.read_catalogue(picks, reading), raised("event"))
    elif alerts:
        result = scoring.score_saved(scoring.read_picks(picks, reading), alerts, rules)
    else:
        known = scoring.read_picks(picks, reading)
        with compile_notice():
            if onsets:
                table = open_onsets(onsets, reading)
                result = scoring.score_onsets(known, table, settings, fitted, rules)
            else:
                cases = scoring.cases(known, files or (), picks.parent, reading)
                result = scoring.score_recordings(cases, settings, fitted, rules)
    typer.echo(dumps(result.summary(), indent=2) if as_json else result)


Saved = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...",
        help="Saved from `netcp watch --json`, `netcp detect --json` or /alerts; - is a pipe.",
        show_default=False,
    ),
]


def export(
    files: Saved,
    csv: AlertsCsv = None,
    quakeml: QuakeMl = None,
    mne: Mne = None,
    probabilities: Probabilities = None,
) -> None:
    """Turn saved alerts into CSV, QuakeML or MNE annotations.

    Each alert's last revision is written, unless it was retracted. `netcp detect` takes the same
    flags.
    """
    from netcp_stream.files.atomic import check_outputs
    from replay_tools.exports import Exports, Findings
    from replay_tools.exports.findings import read_messages

    exports, findings = Exports(csv, quakeml, mne, probabilities), Findings()
    if not exports.paths:
        raise InputError("say what to write: --csv, --quakeml, --mne or --probabilities")
    check_outputs(exports.paths, inputs=files)
    for path in files:
        # Ctrl-C is how a pipe from `netcp watch` ends.
        with suppress(KeyboardInterrupt) if str(path) == "-" else nullcontext():
            for body in read_messages(path):
                findings.add(body)
    exports.write(findings)


def discard_output() -> None:
    """For when the reader has left, as `head` does. Python would complain again at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def print_line(line: str, carry_on: bool) -> None:
    """With `carry_on`, as when files are still to be written, the reader may leave."""
    try:
        print(line, flush=True)
    except BrokenPipeError:
        if not carry_on:
            raise
        discard_output()
