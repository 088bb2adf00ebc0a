"""The daemon and its set-up: `serve`, and the commands that prepare and check for it."""

import logging
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer

from netcp_cli.options import (
    Channels,
    ChannelSensitivity,
    Detector,
    DetectorSettings,
    Exclude,
    Graph,
    IncidentEvery,
    Preset,
    Sensitivity,
    Stations,
    Thresholds,
    Velocity,
    read_assignments,
)
from netcp_stream.transports.endpoint import DEFAULT_HTTP, DEFAULT_INGEST, DEFAULT_PUBLISH

log = logging.getLogger(__name__)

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
        help=f"tcp, ipc, mqtt, mqtts, udp, seedlink, lsl. Repeatable. Default: {DEFAULT_INGEST}",
    ),
]
Publish = Annotated[
    list[str] | None,
    typer.Option(
        metavar="URL", help=f"tcp, ipc, mqtt or mqtts. Repeatable. Default: {DEFAULT_PUBLISH}"
    ),
]
Forward = Annotated[
    str | None,
    typer.Option(metavar="URL", help="Only detect, and send the picks to this ingest of a hub."),
]
Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Run the detectors in N more processes. Default: 0")
]
Http = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help=f"Page, metrics and journal. Default: {DEFAULT_HTTP}"),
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
OptionalSeed = Annotated[
    int | None, typer.Option(metavar="N", help="Seed of the sampler. Default: 0")
]


def serve(
    config: ConfigFile = None,
    ingest: Ingest = None,
    publish: Publish = None,
    forward: Forward = None,
    workers: Workers = None,
    http: Http = None,
    state: State = None,
    graph: Graph = None,
    preset: Preset = None,
    detector: Detector = None,
    detector_settings: DetectorSettings = None,
    sensitivity: Sensitivity = None,
    incident_every: IncidentEvery = None,
    channel_sensitivity: ChannelSensitivity = None,
    seed: OptionalSeed = None,
    stations: Stations = None,
    velocity: Velocity = None,
    thresholds: Thresholds = None,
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
        "incident_every": incident_every,
        "channel_sensitivity": read_assignments(channel_sensitivity),
        "seed": seed,
        "stations": stations,
        "velocity": velocity,
        "thresholds": thresholds,
        "channels": channels,
        "exclude": exclude,
    }
    flags = {
        "network": network,
        "source": source,
        "ingest": ingest,
        "publish": publish,
        "forward": forward,
        "workers": workers,
        "state": state,
        "graph": graph,
        "http": {"bind": http},
        "engine": engine,
    }
    read_config = partial(daemon.load_config, config, flags)
    daemon.serve(read_config(), read_config)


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


def test_alert(
    config: ConfigFile = None,
    severity: Annotated[
        Literal["warning", "critical"], typer.Option(help="For routes that go by severity.")
    ] = "warning",
) -> None:
    """Post a made-up incident to the config's webhook. No daemon need be running."""
    import asyncio

    from netcp_stream.daemon import load_config
    from netcp_stream.transports.webhook import Publisher
    from netcp_stream.transports.webhook.trial import send_test_alert

    settings = load_config(config)
    publisher = Publisher(settings.network, settings.source, settings.http.public_url)
    receiver = asyncio.run(send_test_alert(settings.webhook, publisher, severity))
    print(f"{receiver} took the test alert; see that it reaches a person")


def keys(
    names: Annotated[
        list[Path], typer.Argument(metavar="NAME...", help="Such as keys/daemon keys/sensor1.")
    ],
) -> None:
    """Make CURVE key pairs for ZeroMQ: NAME.key to hand out, NAME.key_secret to keep."""
    from netcp_stream.transports.zeromq import write_keys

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
