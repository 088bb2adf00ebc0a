"""`netcp split`: share a network among several daemons."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from netcp_cli.options import Seed


def split(
    graph: Annotated[Path, typer.Argument(metavar="GRAPH", help="A graph file from `netcp fit`.")],
    parts: Annotated[int, typer.Option(metavar="N", help="How many daemons.")] = 2,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="DIR", help="Write each one's graph and config here."
        ),
    ] = None,
    name: Annotated[str, typer.Option(help="The daemons are NAME-1, NAME-2 and so on.")] = "part",
    slack: Annotated[
        float, typer.Option(metavar="SHARE", help="How far a part may be from an even size.")
    ] = 0.1,
    seed: Seed = 0,
) -> None:
    """Split a graph's channels among daemons, cutting the fewest edges, and say which are cut."""
    from netcp_stream.channels.selection import list_names
    from netcp_stream.graph.file import read_graph
    from replay_tools.fitting.wording import edge_table
    from replay_tools.split import split_graph, write_parts

    whole = read_graph(graph)
    found = split_graph(whole, parts, slack, seed)
    configs = write_parts(output, whole, found, name) if output else []
    for number, channels in enumerate(found.parts, start=1):
        typer.echo(f"{name}-{number} ({len(channels):,} channels): {list_names(channels)}")
    cut = [edge for edge in found.cut if edge.probability > 0.5]
    typer.echo(f"\nCut {len(cut):,} of the {len(whole.likely_edges()):,} edges above 0.5.")
    if cut:
        typer.echo(edge_table(cut))
    if configs:
        typer.echo("\nWith your broker's address for BROKER, start:")
    for port, config in enumerate(configs, start=7552):
        links = f"--ingest mqtt://BROKER --publish mqtt://BROKER --http 127.0.0.1:{port}"
        typer.echo(f"netcp serve --config {shlex.quote(str(config))} {links}")
