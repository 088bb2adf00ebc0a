"""`netcp init-config`, `check-config`, `keys` and `compile`: getting a daemon ready to run."""

import logging
from pathlib import Path
from typing import Annotated

import typer

log = logging.getLogger(__name__)


def init_config() -> None:
    """Print a starting config, with every setting explained."""
    from netcp_stream.daemon.config_text import starting_config

    print(starting_config(), end="")


def check_config(
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", envvar="NETCP_CONFIG")] = None,
) -> None:
    """Check a config, the environment and the files that they name, without starting."""
    from netcp_stream.daemon import Service, load_config

    service = Service(load_config(file))
    for risk in dict.fromkeys(service.links.risks):
        log.warning("%s", risk)
    settings = service.config
    print(f"{file or 'the configuration'} is valid")
    print(f"  source   {settings.source} of the network {settings.network}")
    print(f"  ingest   {', '.join(service.ingest_urls)}")
    print(f"  publish  {', '.join(output.url for output in service.links.outputs) or 'nowhere'}")
    print(f"  http     {settings.http.bind}")
    print(f"  state    {settings.state}")
    print(f"  graph    {service.refresh.graph_path if service.graph else 'none yet'}")


def keys(
    names: Annotated[
        list[Path], typer.Argument(metavar="NAME...", help="Such as keys/daemon keys/sensor1.")
    ],
) -> None:
    """Make CURVE key pairs for ZeroMQ: NAME.key to hand out, NAME.key_secret to keep."""
    from netcp_stream.transports.curve import write_keys

    for name in names:
        print(*write_keys(name), sep="\n")


Presets = Annotated[
    list[str] | None,
    typer.Option("--preset", metavar="NAME", help="Only for this. Repeatable. Default: all four."),
]


def compile(presets: Presets = None) -> None:
    """Compile all that `serve`, its refits and `detect` need, and keep it for them.

    Run it as the daemon's user and with its NUMBA_CACHE_DIR. It is safe beside a running daemon.
    """
    from netcp_cli.compiling import compile_all

    compile_all(presets or ())
    print("all is compiled")
