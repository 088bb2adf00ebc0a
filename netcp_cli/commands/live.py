"""Streaming through a daemon: `demo`, `replay`, `watch` and `mark-routine`."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from netcp_cli.commands.serve import ConfigFile
from netcp_cli.options import (
    AllKinds,
    FilesOrNone,
    JsonLines,
    Onsets,
    Preset,
    Revisions,
    Seed,
    Stations,
    with_reading,
)
from netcp_core.errors import InputError
from netcp_stream.transports.endpoint import DEFAULT_INGEST, DEFAULT_PUBLISH
from replay_tools.readers.options import ReadOptions

if TYPE_CHECKING:
    from replay_tools.replay import Replay

log = logging.getLogger(__name__)

OptionalFiles = Annotated[
    list[Path] | None,
    typer.Argument(metavar="[FILE]...", help="A recording. Default: a synthetic seismic network."),
]
Speed = Annotated[
    str | None,
    typer.Option(
        metavar="N|max", help="Times faster than real time. At max, it plays once and ends."
    ),
]


@with_reading
def demo(
    reading: ReadOptions,
    files: OptionalFiles = None,
    speed: Speed = None,
    preset: Preset = None,
    stations: Stations = None,
    seed: Seed = 0,
    port: Annotated[
        int,
        typer.Option(
            min=0,
            max=65535,
            help="The live page's port. Default: any that is free.",
            show_default=False,
        ),
    ] = 0,
) -> None:
    """Fit a graph on the first part of a recording, and stream the rest through a real daemon.

    Prints the incidents and the live page's address, and repeats the stream until Ctrl-C.
    """
    from tempfile import TemporaryDirectory

    from netcp_cli.compiling import compile_notice
    from netcp_cli.progress import FitProgress, PinningConsole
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
        PinningConsole() as console,
    ):
        if files:
            show = Demo.of(
                open_recording(files, reading), settings, Path(folder), console, stations
            )
        else:
            show = Demo.synthetic(settings, Path(folder), console, stations)
        with FitProgress() as progress:
            fit = show.fit(progress)
        compiling.wait()
        show.stream(fit, pace, port)


def _flag(metavar: str | None, text: str, *names: str) -> typer.models.OptionInfo:
    return typer.Option(*names, metavar=metavar, help=text)


@with_reading
def replay(
    reading: ReadOptions,
    files: FilesOrNone = None,
    onsets: Onsets = None,
    to: Annotated[str, _flag("URL", "The daemon's ingest address, or a broker.")] = DEFAULT_INGEST,
    network: Annotated[str, _flag("NAME", "The network's name in MQTT topics.")] = "default",
    speed: Annotated[str, _flag("N|max", "Times faster than real time.")] = "1",
    start: Annotated[str | None, _flag("TIME", "Begin here: ISO time, or seconds in.")] = None,
    end: Annotated[str | None, _flag("TIME", "Stop here: ISO time, or seconds in.")] = None,
    loop: Annotated[
        bool, _flag(None, "Repeat until stopped, with times running on.", "--loop")
    ] = False,
    restamp: Annotated[bool, _flag(None, "Move the times to the present.", "--restamp")] = False,
    packet_seconds: Annotated[float, _flag("SECONDS", "The length of a packet.")] = 0.25,
    loss: Annotated[float, _flag("CHANCE", "Fault: lose packets.")] = 0.0,
    duplicates: Annotated[float, _flag("CHANCE", "Fault: send packets twice.")] = 0.0,
    reorder: Annotated[float, _flag("CHANCE", "Fault: hold packets back.")] = 0.0,
    reorder_seconds: Annotated[float, _flag("SECONDS", "The longest one is held back.")] = 1.0,
    delay: Annotated[list[str] | None, _flag("GLOB=SECONDS", "Fault: send channels late.")] = None,
    clock_offset: Annotated[list[str] | None, _flag("GLOB=SECONDS", "Fault: wrong clocks.")] = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Seed of the faults.")] = 0,
) -> None:
    """Send a recording or a table of onsets to a running daemon, as its sensors would have."""
    from replay_tools.feed import open_feed
    from replay_tools.replay import Faults, Replay, ReplaySettings, Shift, parse_speed

    delays = [Shift.parse(text, "--delay") for text in delay or ()]
    offsets = [Shift.parse(text, "--clock-offset") for text in clock_offset or ()]
    faults = Faults(loss, duplicates, reorder, reorder_seconds, delays, offsets, seed)
    passes = None if loop else 1
    settings = ReplaySettings(
        parse_speed(speed), start, end, passes, restamp, packet_seconds, faults
    )
    playback = Replay(open_feed(files or (), onsets, reading), settings)
    if not restamp:
        log.info(
            "using the recording's own times; a daemon that has had them before drops them as "
            "repeats, unless --restamp moves them to the present"
        )
    _send(playback, to, network)


def _send(playback: "Replay", url: str, network: str) -> None:
    from rich.console import Console
    from rich.progress import Progress

    from netcp_stream import Sender
    from netcp_stream.onset import Input

    console = Console(stderr=True)
    length_ns = playback.end_ns - playback.start_ns
    bar = Progress(console=console, transient=True, disable=not console.is_terminal)
    task = bar.add_task("Replaying", total=length_ns)

    def send(packet: Input) -> None:
        sender.send(packet)
        if not bar.disable:
            bar.update(task, completed=playback.position_ns % length_ns)

    try:
        with Sender(url, network=network) as sender, bar:
            playback.run(send)
    except KeyboardInterrupt:
        log.info("stopped; %s", playback.summary())
        raise
    log.info("%s", playback.summary())


Url = Annotated[str, typer.Argument(metavar="[URL]", help="A daemon's publish URL, or its broker.")]
Topics = Annotated[
    list[str] | None,
    typer.Option(
        "--topic",
        metavar="FILTER",
        help="Such as alerts/event or probabilities. Repeatable. Default: alerts/#",
    ),
]
Since = Annotated[
    int | None,
    typer.Option(metavar="SEQ", min=0, help="Begin with the journal's alerts after SEQ."),
]
Http = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="For missed alerts. Default: as the daemon says."),
]


def watch(
    url: Url = DEFAULT_PUBLISH,
    json: JsonLines = False,
    topics: Topics = None,
    since: Since = None,
    network: Annotated[str, typer.Option(metavar="NAME")] = "default",
    http: Http = None,
    all_kinds: AllKinds = False,
    revisions: Revisions = False,
) -> None:
    """Print incidents and sensor faults as they are raised, and fetch any that were missed."""
    import signal
    from contextlib import suppress

    from netcp_stream.alerts.digest import Shown
    from netcp_stream.client import subscribe
    from netcp_stream.client.subscription import lines

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    wanted = topics or ["alerts/#"]
    filters, shown = [*wanted, "status/+"], Shown(all_kinds or bool(topics), revisions)
    with (
        suppress(KeyboardInterrupt),
        subscribe(url, filters, network=network, since=since, http=http, merge=not json) as feed,
    ):
        for line in lines(feed, wanted, json, shown):
            print(line, flush=True)


def mark_routine(
    incident: Annotated[str, typer.Argument(metavar="ID", help="The incident's id.")],
    config: ConfigFile = None,
    http: Annotated[str | None, _flag("URL", "The daemon. Default: the config's.")] = None,
) -> None:
    """Tell a daemon that an incident is routine, so that the like of it is not raised again.

    The token comes from the config, or from NETCP_HTTP__TOKEN.
    """
    from netcp_stream.client import marking
    from netcp_stream.daemon.config import load_config
    from netcp_stream.transports.endpoint import EVERY_INTERFACE, join_address, parse_address

    settings = load_config(config).http
    if not (token := settings.read_token()):
        raise InputError("give the daemon's token: --config with http.token, or NETCP_HTTP__TOKEN")
    host, port = parse_address(settings.bind)
    address = http or join_address("localhost" if host in EVERY_INTERFACE else host, port)
    print(
        marking.mark_routine(address if "://" in address else f"http://{address}", incident, token)
    )
