"""Input data: `inspect` describes it, `onsets` lists its onsets, and `simulate` makes some."""

import json
import logging
import sys
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from netcp_cli.options import (
    Detector,
    DetectorSettings,
    Json,
    Preset,
    Seed,
    Sensitivity,
    read_assignments,
    with_reading,
)
from netcp_core.errors import InputError
from replay_tools.readers.options import ReadOptions

log = logging.getLogger(__name__)

Sources = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE...",
        help="Files, folders or globs of recordings, or one ingest URL such as mqtt://broker.",
        show_default=False,
    ),
]
Seconds = Annotated[float, typer.Option(metavar="N", min=0, help="How long to listen on a URL.")]
Topics = Annotated[
    list[str] | None,
    typer.Option(
        "--topic", metavar="FILTER", help="MQTT topics. Repeatable. Default: the config's, or all."
    ),
]
ConfigFile = Annotated[
    Path | None,
    typer.Option(
        "--config", metavar="FILE", envvar="NETCP_CONFIG", help="The daemon's TOML, for a URL."
    ),
]


@with_reading
def inspect(
    files: Sources,
    reading: ReadOptions,
    as_json: Json = False,
    seconds: Seconds = 10.0,
    topics: Topics = None,
    config: ConfigFile = None,
) -> None:
    """List the channels, rates, times and gaps of a recording or a URL, and what is left out."""
    from replay_tools import open_recording
    from replay_tools.inspect import describe, describe_input, summarise

    if any("://" in name for name in files):
        summary = _listen(files, reading, seconds, topics, config)
        text = describe_input(summary)
    else:
        recording = open_recording([Path(name) for name in files], reading, quiet=True)
        summary, text = summarise(recording), describe(recording)
    for note in summary["notes"]:
        print(f"note: {note}", file=sys.stderr)
    print(json.dumps(summary, indent=2) if as_json else text)


def _listen(
    urls: list[str],
    reading: ReadOptions,
    seconds: float,
    topics: list[str] | None,
    config: Path | None,
) -> dict[str, Any]:
    from netcp_stream.daemon import load_config
    from netcp_stream.daemon.survey import listen

    if len(urls) > 1:
        raise InputError("give one URL, and no files beside it")
    flags = {
        "engine": {"channels": reading.channels, "exclude": reading.exclude},
        "sensors": {"topics": topics, "rate": reading.rate, "timezone": reading.timezone},
    }
    return listen(urls[0], load_config(config, flags), seconds)


OnsetSources = Annotated[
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
    files: OnsetSources,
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


def simulate(
    scenario: Annotated[
        Literal["S1", "S2", "S3", "S4", "S5", "prior"],
        typer.Argument(
            case_sensitive=False,
            help="S1: a chain. S2: two pairs. S3: all change together. S4: pairs change together. "
            "S5: independent. prior: a random graph.",
        ),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="CSV", help="The truth goes beside it.")
    ],
    likelihood: Annotated[
        Literal["ar", "mean"], typer.Option(help="What changes: an AR(1) process, or the mean.")
    ] = "ar",
    length: Annotated[
        int, typer.Option(metavar="N", min=2, max=1_000_000, help="Samples a channel.")
    ] = 500,
    size: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=2000, help="Channels, for `prior`. Default: 4."),
    ] = None,
    seed: Seed = 0,
) -> None:
    """Draw data from the NetCP prior or one of the paper's scenarios, and write the truth too."""
    from netcp_core.simulation import CHANNELS, simulate_network, simulate_scenario
    from replay_tools.simulation_files import write_simulation

    if scenario == "prior":
        simulation = simulate_network(size or CHANNELS, likelihood, length, seed)
    elif size in (None, CHANNELS):
        simulation = simulate_scenario(scenario, likelihood, length, seed)
    else:
        raise InputError(f"{scenario} has {CHANNELS} channels; only `prior` takes --size")
    truth = write_simulation(output, simulation)
    typer.echo(
        f"Wrote {len(simulation.y)} channels of {length} samples to {output}, and their "
        f"{simulation.changes.sum()} changes and {simulation.adjacency.sum()} edges to {truth}."
    )
