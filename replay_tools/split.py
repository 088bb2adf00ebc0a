"""Configs that share a graph's channels among forwarders, with one hub that holds the graph."""

import glob
import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from netcp_core.errors import InputError
from netcp_stream.channels.names import station_of
from netcp_stream.engine import EngineSettings
from netcp_stream.files.atomic import write_atomically
from netcp_stream.graph.file import GraphFile
from netcp_stream.presets import default_channels, get_preset

_HTTP_PORT = 7552  # the hub's; the forwarders have the next ones, so that one machine can run all


def share_channels(channels: Sequence[str], parts: int) -> list[list[str]]:
    """Even numbers of stations, in the order of their names. A station's channels stay together."""
    stations = defaultdict(list)
    for name in sorted(channels):
        stations[station_of(name)].append(name)
    if not 2 <= parts <= len(stations):
        raise InputError(f"cannot split {len(stations)} stations into {parts} parts")
    shares: list[list[str]] = [[] for _ in range(parts)]
    for rank, names in enumerate(stations.values()):
        shares[rank * parts // len(stations)] += names
    return shares


def write_configs(
    folder: Path,
    graph_path: Path,
    graph: GraphFile,
    shares: Sequence[Sequence[str]],
    name: str,
    broker: str,
    stations: Path | None = None,
) -> list[Path]:
    """The hub's config, and then each forwarder's."""
    if not name or Path(name).name != name:
        raise InputError(f"--name must do as a file's name, and {name!r} does not")
    folder.mkdir(parents=True, exist_ok=True)
    shared = {"stations": stations.resolve()} if stations else {}
    hub = {"graph": graph_path.resolve(), "publish": broker, "only_forwarders": True}
    room = max(2 * len(graph.channels), EngineSettings.max_channels)
    daemons: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
        "hub": (hub, {"max_channels": room})
    }
    for number, own in enumerate(shares, start=1):
        engine = _detection(graph) | _selection(graph, own)
        daemons[f"{name}-{number}"] = {"forward": broker}, engine
    paths = []
    for port, (source, (top, engine)) in enumerate(daemons.items(), start=_HTTP_PORT):
        top = {"source": source, "state": f"{source}-state", "ingest": broker, **top}
        tables = _lines(top), "[engine]", _lines(engine | shared), "[http]"
        paths.append(folder / f"{source}.toml")
        text = "\n\n".join([*tables, _lines({"bind": f"127.0.0.1:{port}"})])
        write_atomically(paths[-1], f"{text}\n".encode())
    return paths


def _detection(graph: GraphFile) -> dict[str, Any]:
    """A forwarder has no graph to tell it how to detect."""
    preset, usual = graph.preset, get_preset(graph.preset.name)
    settings: dict[str, Any] = {"preset": preset.name}
    if preset.conditioning.kind == "raw":
        raise InputError("the raw detector finds no picks, so forwarders have nothing to send")
    if preset.conditioning.kind != usual.conditioning.kind:
        settings["detector"] = preset.conditioning.kind
    settings["detector_settings"] = preset.conditioning.settings
    return settings | {"sensitivity": preset.sensitivity, "min_duration": preset.min_duration}


def _selection(graph: GraphFile, own: Sequence[str]) -> dict[str, list[str]]:
    """By leaving out the others, so that horizontals still count and a new station is watched."""
    if len(default_channels(graph.preset, graph.channels)) < len(graph.channels):
        return {"channels": list(map(glob.escape, own))}
    others = sorted(set(graph.channels).difference(own))
    globs = (
        glob.escape(name[: len(station) + 1]) + "*" * (station != name)
        for name, station in zip(others, map(station_of, others), strict=True)
    )
    return {"exclude": list(dict.fromkeys(globs))}


def _lines(table: Mapping[str, Any]) -> str:
    return "\n".join(f"{key} = {_toml(value)}" for key, value in table.items())


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{_toml(key)} = {_toml(item)}" for key, item in value.items() if item is not None)
        return "{ " + ", ".join(pairs) + " }"
    return json.dumps(value, ensure_ascii=False, default=str).replace("\x7f", "\\u007f")
