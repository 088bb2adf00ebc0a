"""`netcp demo`: see everything work, with no set-up."""

from pathlib import Path
from typing import Annotated

import typer

from netcp_cli.options import Preset, Seed, Stations, with_reading
from replay_tools.readers.options import ReadOptions

OptionalFiles = Annotated[
    list[Path] | None,
    typer.Argument(metavar="[FILE]...", help="A recording. Default: a synthetic seismic network."),
]
Speed = Annotated[
    str | None,
    typer.Option(metavar="N|max", help="Times faster than real time. Default: to take 40 s."),
]


@with_reading
def demo(
    reading: ReadOptions,
    files: OptionalFiles = None,
    speed: Speed = None,
    preset: Preset = None,
    stations: Stations = None,
    seed: Seed = 0,
) -> None:
    """Fit a graph on the first part of a recording, and stream the rest through a real daemon.

    Prints the alerts and the live page's address, and ends by itself.
    """
    from tempfile import TemporaryDirectory

    from netcp_cli.compiling import compile_notice
    from netcp_cli.progress import FitProgress
    from netcp_stream.channels.stations import read_stations
    from replay_tools import open_recording
    from replay_tools.demo import Demo
    from replay_tools.fitting import FitSettings
    from replay_tools.replay import ReplaySettings, parse_speed

    pace = ReplaySettings(parse_speed(speed)).speed if speed else None
    settings = FitSettings(
        preset=preset,
        channels=reading.channels,
        exclude=reading.exclude,
        positions=read_stations(stations) if stations else {},
        seed=seed,
    )
    with (
        TemporaryDirectory(prefix="netcp-demo-") as folder,
        compile_notice(ahead=True) as compiling,
    ):
        if files:
            show = Demo.of(open_recording(files, reading), settings, Path(folder), typer.echo)
        else:
            show = Demo.synthetic(settings, Path(folder), typer.echo)
        with FitProgress() as progress:
            fit = show.fit(progress)
        compiling.wait()
        show.stream(fit, pace)
