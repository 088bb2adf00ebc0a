"""`netcp onsets`: a table of the onsets in recordings, or in a daemon's archive."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from netcp_cli.options import (
    Detector,
    DetectorSettings,
    Preset,
    Sensitivity,
    read_assignments,
    with_reading,
)
from replay_tools.readers.options import ReadOptions

log = logging.getLogger(__name__)

Sources = Annotated[
    list[Path],
    typer.Argument(metavar="FILE...", help="Recordings, or a daemon's onsets.sqlite."),
]
Output = Annotated[
    Path,
    typer.Option(
        "--output", "-o", metavar="FILE", help="A CSV file, or a .sqlite archive to add to."
    ),
]


@with_reading
def onsets(
    files: Sources,
    reading: ReadOptions,
    output: Output,
    preset: Preset = None,
    detector: Detector = None,
    detector_settings: DetectorSettings = None,
    sensitivity: Sensitivity = None,
) -> None:
    """Write the onsets, and the spans that were watched, as a table that --onsets reads."""
    from netcp_cli.commands.fit import read_settings
    from netcp_cli.compiling import compile_notice
    from netcp_stream.files.atomic import check_outputs
    from replay_tools import open_onsets, open_recording
    from replay_tools.fitting.material import find_onsets
    from replay_tools.onsets.storage import add_to_archive, is_archive, write_table

    check_outputs([output], inputs=files)
    if len(files) == 1 and is_archive(files[0]):
        table, gap_ns = open_onsets(files[0], reading), 1
    else:
        tuning = {
            "detector_settings": read_assignments(detector_settings),
            "sensitivity": sensitivity,
        }
        settings = read_settings(reading, preset, None, detector=detector, **tuning)
        with compile_notice():
            table, used = find_onsets(open_recording(files, reading), settings)
        gap_ns = used.ticks(used.min_gap) * used.tick_ns
    if output.suffix == ".sqlite":
        add_to_archive(output, table, gap_ns)
    else:
        write_table(output, table)
    log.info("wrote %s onsets of %d channels to %s", f"{len(table):,}", len(table.names), output)
