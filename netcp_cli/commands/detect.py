"""`netcp detect`: the daemon's alerts for a recording, with no daemon."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from netcp_cli.options import (
    AlertsCsv,
    Detector,
    DetectorSettings,
    End,
    FilesOrNone,
    Graph,
    MinDuration,
    Mne,
    Onsets,
    Preset,
    Probabilities,
    QuakeMl,
    Seed,
    Sensitivity,
    Start,
    Stations,
    read_assignments,
    with_reading,
)
from netcp_cli.output import print_line
from replay_tools.readers.options import ReadOptions

log = logging.getLogger(__name__)

Json = Annotated[bool, typer.Option("--json", help="One alert a line, with every revision.")]
Revisions = Annotated[
    bool, typer.Option("--revisions", help="Also show revisions that only refine figures.")
]
Report = Annotated[Path | None, typer.Option(metavar="HTML", help="Also write a report.")]


@with_reading
def detect(
    reading: ReadOptions,
    files: FilesOrNone = None,
    onsets: Onsets = None,
    graph: Graph = None,
    json: Json = False,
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
    min_duration: MinDuration = None,
    stations: Stations = None,
    seed: Seed = 0,
    start: Start = None,
    end: End = None,
) -> None:
    """Print the alerts that the daemon would raise on a recording, or on a table of onsets.

    Without --graph there are changes and events. A graph adds warnings and lead-lag alerts.
    """
    from netcp_cli.compiling import compile_notice
    from netcp_stream.alerts.display import Summary, describe, is_headline
    from netcp_stream.channels.stations import read_stations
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
    check_outputs(outputs, inputs=[*given, *filter(None, [graph, stations])])
    settings = EngineSettings(
        preset=preset,
        detector=detector,
        detector_settings=read_assignments(detector_settings),
        seed=seed,
        channels=reading.channels,
        exclude=reading.exclude,
        positions=read_stations(stations) if stations else {},
        sensitivity=sensitivity,
        min_duration=min_duration,
        probabilities=bool(report or probabilities),
    )
    fitted = read_graph(graph) if graph else None
    recording, summary = open_feed(files or (), onsets, reading).between(start, end), Summary()
    settings = settings_for(recording, settings, fitted)
    with compile_notice():
        for message in detect(recording, settings, fitted):
            if outputs:
                findings.add(message.body)
            if not message.is_alert:
                continue
            summary.add(message.body)
            if json:
                print_line(message.payload().decode(), carry_on=bool(outputs))
            elif revisions or is_headline(message.body):
                print_line(describe(message.body), carry_on=bool(outputs))
    log.info("%s", summary)
    exports.write(findings, recording.start_ns)
    if report:
        from replay_tools.report import write_detect_report

        title = given[0].name + " and others" * (len(given) > 1)
        write_detect_report(report, findings, recording, settings, fitted, title)
        log.info("wrote %s", report)
