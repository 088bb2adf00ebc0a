"""Gathers the subcommands, and turns expected failures into one line and an exit status."""

import io
import logging
import sys
from typing import Annotated

import typer

from netcp_core.errors import InputError

from .commands.detect import detect, discard_output, export, score
from .commands.fit import compare, fit, split
from .commands.live import demo, mark_routine, replay, watch
from .commands.recordings import inspect, onsets, simulate
from .commands.serve import check_config, compile, init_config, keys, serve, test_alert

app = typer.Typer(
    name="netcp",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
app.command(short_help="See everything work, with no set-up.")(demo)
app.command(short_help="Print the incidents in a recording.")(detect)
app.command(short_help="Run the daemon.")(serve)
app.command(short_help="Send a recording to a running daemon.")(replay)
app.command(short_help="Print a daemon's incidents as they are raised.")(watch)
app.command(short_help="Stop the like of an incident from being raised.")(mark_routine)
app.command(short_help="Learn which channels lead which.")(fit)
app.command(short_help="Score alerts against known onsets.")(score)
app.command(short_help="Say whether there is any lead-lag structure.")(compare)
app.command(short_help="Draw data with a known answer.")(simulate)
app.command(short_help="Split a graph's channels among daemons.")(split)
app.command(short_help="List a recording's channels, rates and gaps.")(inspect)
app.command(short_help="Turn saved alerts into CSV, QuakeML or MNE annotations.")(export)
app.command(short_help="List the onsets in recordings, or export an archive.")(onsets)
app.command(short_help="Print a starting config.")(init_config)
app.command(short_help="Check a config without starting.")(check_config)
app.command(short_help="Send a test incident to the webhook.")(test_alert)
app.command(short_help="Make CURVE key pairs for ZeroMQ.")(keys)
app.command(short_help="Compile now, so that no start waits.")(compile)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"netcp {version('netcp')}")
        raise typer.Exit


@app.callback()
def _start(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Change probabilities and lead-lag alerts for live sensor networks."""
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.WARNING)
    for package in ("netcp_core", "netcp_stream", "replay_tools", "netcp_cli"):
        logging.getLogger(package).setLevel(logging.INFO)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name may not fit the locale.
    try:
        app()
    except BrokenPipeError:
        discard_output()
    except (InputError, OSError) as error:
        sys.exit(f"netcp: {error}")
