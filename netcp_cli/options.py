"""Arguments and flags that several commands share. This module stays quick to import."""

import functools
import inspect
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from replay_tools.readers.options import ReadOptions, TimeUnit


def _flag(kind: Any, name: str, metavar: str | None, text: str) -> Any:
    return Annotated[kind, typer.Option(name, metavar=metavar, help=text, show_default=False)]


Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...",
        help="Files, folders or globs: miniSEED, EDF, CSV, Parquet, xlsx and others.",
        show_default=False,
    ),
]
FilesOrNone = Annotated[
    list[Path] | None,
    typer.Argument(
        metavar="[FILE...]",
        help="Files, folders or globs: miniSEED, EDF, CSV, Parquet, xlsx and others.",
        show_default=False,
    ),
]
Onsets = _flag(
    Path | None, "--onsets", "TABLE", "Picks or alarms, by channel and time: alone, or beside FILE."
)
Start = _flag(str | None, "--start", "TIME", "Use data from this time, or these seconds in.")
End = _flag(str | None, "--end", "TIME", "Use data up to this time, or these seconds in.")
Channels = Annotated[
    list[str] | None,
    typer.Option("--channels", metavar="GLOB", help="Use only these channels. Repeatable."),
]
Exclude = Annotated[
    list[str] | None,
    typer.Option("--exclude", metavar="GLOB", help="Leave out these channels. Repeatable."),
]
Preset = Annotated[
    str | None,
    typer.Option(
        "--preset",
        metavar="NAME",
        help="seismic, eeg, process or raw. Default: the graph's, or else chosen from the data.",
    ),
]
Detector = _flag(
    str | None,
    "--detector",
    "NAME",
    "power, rhythm, level, raw or a plug-in. Else the preset's.",
)
DetectorSettings = _flag(
    list[str] | None, "--detector-setting", "KEY=VALUE", "A setting of the detector. Repeatable."
)
Seed = Annotated[int, typer.Option("--seed", metavar="N", min=0, help="Seed of the sampler.")]
Stations = Annotated[
    Path | None,
    typer.Option(
        "--stations", metavar="CSV", help="Positions: name with latitude and longitude, or x and y."
    ),
]
Velocity = Annotated[
    Path | None,
    typer.Option("--velocity", metavar="TABLE", help="Layers to locate in: depth, vp and vs."),
]
Thresholds = _flag(
    Path | None, "--thresholds", "TABLE", "Values not to be passed: channel, high and low."
)
Sensitivity = Annotated[
    float | None,
    typer.Option(
        "--sensitivity",
        metavar="N",
        help="Higher finds smaller changes, and raises more false alerts. Default: the preset's.",
    ),
]
ChannelSensitivity = _flag(
    list[str] | None, "--channel-sensitivity", "GLOB=N", "A further factor for these. Repeatable."
)
IncidentEvery = _flag(
    float | None,
    "--incident-every",
    "SECONDS",
    "How often ordinary running may raise an incident. Default: 8 hours, or 190 ticks.",
)
MinDuration = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", help="How long a change must last. Default: the preset's."),
]
Graph = Annotated[
    Path | None, typer.Option("--graph", metavar="FILE", help="A graph file from `netcp fit`.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
JsonLines = _flag(bool, "--json", None, "One alert a line, with every revision.")
AllKinds = _flag(bool, "--all", None, "Show every kind of alert, beside incidents and faults.")
Revisions = _flag(bool, "--revisions", None, "As --all, with revisions that only refine figures.")
AlertsCsv = _flag(Path | None, "--csv", "FILE", "Write the alerts as a table.")
QuakeMl = _flag(Path | None, "--quakeml", "FILE", "Write the events and their picks as QuakeML.")
Mne = _flag(Path | None, "--mne", "FILE.txt", "Write the changes and events as MNE annotations.")
Probabilities = _flag(
    Path | None, "--probabilities", "FILE", "Write each tick's change probability: .csv or .npz."
)

_READING_FLAGS = {
    "channels": Channels,
    "exclude": Exclude,
    "rate": _flag(float | None, "--rate", "HZ", "Samples per second, for a file with no times."),
    "start_time": _flag(
        str | None, "--start-time", "TIME", "When a file with no dates begins. Default: 1970."
    ),
    "time_column": _flag(
        list[str] | None, "--time-column", "NAME", "The column of times, or 'none'. Repeatable."
    ),
    "time_format": _flag(
        str | None, "--time-format", "FORMAT", "How times are written, as for strptime."
    ),
    "time_unit": _flag(TimeUnit | None, "--time-unit", None, "The unit of times that are numbers."),
    "day_first": _flag(
        bool | None, "--day-first/--month-first", None, "How to read a date such as 03/04/2024."
    ),
    "timezone": _flag(
        str | None, "--timezone", "ZONE", "The zone of local times, as Europe/Berlin. Default: UTC."
    ),
    "channel_column": _flag(
        list[str] | None,
        "--channel-column",
        "NAME",
        "The column that names each row's channel, or 'none'. Repeatable.",
    ),
    "decimal": _flag(Literal["point", "comma"] | None, "--decimal", None, "The decimal mark."),
    "delimiter": _flag(
        str | None, "--delimiter", "CHAR", "What separates cells: a character, 'tab' or 'space'."
    ),
    "encoding": _flag(str | None, "--encoding", "NAME", "A text file's encoding, as cp1250."),
    "missing": _flag(
        list[float] | None, "--missing", "N", "A number in a table that means no value. Repeatable."
    ),
    "hold": _flag(
        float | None, "--hold", "SECONDS", "Resample a table whose values are logged on change."
    ),
    "sheet": _flag(
        list[str] | None, "--sheet", "NAME", "A workbook's sheet to read. Default: all. Repeatable."
    ),
}


def read_assignments(assignments: list[str] | None) -> dict[str, Any]:
    """Values are written as in the config file, but plain text needs no quotes."""
    values = {}
    for assignment in assignments or ():
        key, equals, text = assignment.partition("=")
        if not (key.strip() and equals):
            raise typer.BadParameter(f"a setting is given as KEY=VALUE, not {assignment!r}")
        try:
            values[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            values[key.strip()] = text
    return values


def with_reading(command: Callable[..., None]) -> Callable[..., None]:
    """Replaces a command's `reading: ReadOptions` parameter by a flag for each of its fields."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in _READING_FLAGS}
        fields: dict[str, Any] = {
            name: tuple(value) if isinstance(value, list) else value
            for name, value in given.items()
            if value is not None
        }
        command(reading=ReadOptions(**fields), **arguments)

    own = inspect.signature(command, eval_str=True).parameters
    parameters = [parameter for name, parameter in own.items() if name != "reading"] + [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=flag)
        for name, flag in _READING_FLAGS.items()
    ]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
