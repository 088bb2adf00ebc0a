"""`netcp serve`: the daemon."""

from pathlib import Path
from typing import Annotated

import typer

from netcp_cli.options import (
    Channels,
    Detector,
    DetectorSettings,
    Exclude,
    Graph,
    Preset,
    Sensitivity,
    Stations,
    read_assignments,
)
from netcp_stream.transports import addresses

ConfigFile = Annotated[
    Path | None,
    typer.Option(
        "--config", metavar="FILE", envvar="NETCP_CONFIG", help="TOML; see `netcp init-config`."
    ),
]
Ingest = Annotated[
    list[str] | None,
    typer.Option(
        metavar="URL",
        help=f"tcp, ipc, mqtt, mqtts, udp, seedlink, lsl. Repeatable. Default: {addresses.INGEST}",
    ),
]
Publish = Annotated[
    list[str] | None,
    typer.Option(
        metavar="URL", help=f"tcp, ipc, mqtt or mqtts. Repeatable. Default: {addresses.PUBLISH}"
    ),
]
Http = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help=f"Page, metrics and journal. Default: {addresses.HTTP}"),
]
State = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Journal, checkpoint and record. Default: netcp-state"),
]
Network = Annotated[
    str | None, typer.Option(metavar="NAME", help="Topics lie under netcp/NAME/. Default: default")
]
Source = Annotated[
    str | None, typer.Option(metavar="NAME", help="This daemon's name. Default: main")
]
Seed = Annotated[int | None, typer.Option(metavar="N", help="Seed of the sampler. Default: 0")]


def serve(
    config: ConfigFile = None,
    ingest: Ingest = None,
    publish: Publish = None,
    http: Http = None,
    state: State = None,
    graph: Graph = None,
    preset: Preset = None,
    detector: Detector = None,
    detector_settings: DetectorSettings = None,
    sensitivity: Sensitivity = None,
    seed: Seed = None,
    stations: Stations = None,
    channels: Channels = None,
    exclude: Exclude = None,
    network: Network = None,
    source: Source = None,
) -> None:
    """Run the daemon: packets in, probabilities and alerts out."""
    from netcp_stream import daemon

    engine = {
        "preset": preset,
        "detector": detector,
        "detector_settings": read_assignments(detector_settings),
        "sensitivity": sensitivity,
        "seed": seed,
        "stations": stations,
        "channels": channels,
        "exclude": exclude,
    }
    flags = {
        "network": network,
        "source": source,
        "ingest": ingest,
        "publish": publish,
        "state": state,
        "graph": graph,
        "http": {"bind": http},
        "engine": engine,
    }
    settings = daemon.load_config(config, flags)
    daemon.serve(settings)
