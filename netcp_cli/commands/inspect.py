"""`netcp inspect`: what is in a recording, or what arrives on a live input."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from netcp_core.errors import InputError
from replay_tools.readers.options import ReadOptions

from ..options import Json, with_reading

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
    from netcp_stream.daemon.listening import listen

    if len(urls) > 1:
        raise InputError("give one URL, and no files beside it")
    flags = {
        "engine": {"channels": reading.channels, "exclude": reading.exclude},
        "sensors": {"topics": topics, "rate": reading.rate, "timezone": reading.timezone},
    }
    return listen(urls[0], load_config(config, flags), seconds)
