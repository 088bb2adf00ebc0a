"""`netcp watch`: print what daemons publish."""

from typing import Annotated

import typer

from netcp_stream.transports import addresses

Url = Annotated[str, typer.Argument(metavar="[URL]", help="A daemon's publish URL, or its broker.")]
Json = Annotated[bool, typer.Option("--json", help="One alert a line, with every revision.")]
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
Revisions = Annotated[
    bool, typer.Option("--revisions", help="Also show revisions that only refine figures.")
]


def watch(
    url: Url = addresses.PUBLISH,
    json: Json = False,
    topics: Topics = None,
    since: Since = None,
    network: Annotated[str, typer.Option(metavar="NAME")] = "default",
    http: Http = None,
    revisions: Revisions = False,
) -> None:
    """Print alerts as they are raised, fetching any that the transport missed."""
    import signal
    from contextlib import suppress

    from netcp_stream.client import subscribe
    from netcp_stream.client.feed import lines

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    wanted = topics or ["alerts/#"]
    with (
        suppress(KeyboardInterrupt),
        subscribe(url, [*wanted, "status/+"], network=network, since=since, http=http) as messages,
    ):
        for line in lines(messages, wanted, as_json=json, revisions=revisions):
            print(line, flush=True)
