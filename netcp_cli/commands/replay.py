"""`netcp replay`: send a recording to a running daemon."""

import logging
from typing import TYPE_CHECKING, Annotated

import typer

from netcp_stream.transports import addresses
from replay_tools.readers.options import ReadOptions

from ..options import FilesOrNone, Onsets, with_reading

if TYPE_CHECKING:
    from replay_tools.replay import Replay

_log = logging.getLogger(__name__)


def _flag(metavar: str | None, text: str, *names: str) -> typer.models.OptionInfo:
    return typer.Option(*names, metavar=metavar, help=text)


@with_reading
def replay(
    reading: ReadOptions,
    files: FilesOrNone = None,
    onsets: Onsets = None,
    to: Annotated[
        str, _flag("URL", "The daemon's ingest address, or a broker.")
    ] = addresses.INGEST,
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
        _log.info(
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
        _log.info("stopped; %s", playback.summary())
        raise
    _log.info("%s", playback.summary())
