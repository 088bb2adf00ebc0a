"""The graph file: what a fit hands to the daemon, as versioned JSON.

`edges` is the summary that people and other programs read. `draws` is what the engine runs on, so
that a doubtful edge counts for as much as it deserves, and on
`routes` where the fit found any. The preset is stored whole, because a graph
is valid only with the conditioning and priors that it was fitted with.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import orjson
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, ValidationError

from netcp_core.errors import InputError
from netcp_stream.channels.stations import Position, Positions
from netcp_stream.files.atomic import write_atomically
from netcp_stream.graph.worth import TrialVerdict

if TYPE_CHECKING:
    from netcp_core import GraphDraws
    from netcp_core.peaks.learning import PeakModel
    from netcp_core.routes.table import FittedRoutes
    from netcp_stream.presets import Preset
    from netcp_stream.routine.network import History

log = logging.getLogger(__name__)

FORMAT = "netcp-graph"
VERSION = 1
MAX_BYTES = 256 * 2**20

Probability = Annotated[float, Field(ge=0, le=1)]


class GraphEdge(BaseModel):
    """One edge in the user's terms. Delays are in seconds: the median and a 90% interval."""

    model_config = ConfigDict(frozen=True)

    leader: str
    follower: str
    probability: Probability
    follow_probability: Probability | None = None
    delay: FiniteFloat | None = None
    delay_low: FiniteFloat | None = None
    delay_high: FiniteFloat | None = None


class FitDiagnostics(BaseModel):
    """How far to trust the fit. `stopped` is agreed, sweeps, work, budget or interrupted.

    `cut_short` names the stages that a budget cut, and `unread` is the share of the data it left.
    """

    model_config = ConfigDict(frozen=True)

    agreed: bool
    stopped: str
    chains: int
    sweeps: int
    verdict: str
    rhat: float | None = None
    effective_samples: float | None = None
    disagreement: float | None = None
    cut_short: tuple[str, ...] = ()
    unread: Probability = 0.0


@dataclass(frozen=True)
class GraphFile:
    """A graph with all that is needed to use it. See `write_graph` for an example.

    Args:
        channels: their names.
        edges: each with `leader`, `follower`, `probability` and its `delay` in seconds.
        draws: the posterior's graphs, which number the channels as `channels` lists them.
        preset: the settings that it is valid under.
        diagnostics: whether its chains `agreed`, and why the fit stopped.
        positions: (east, north) in km, by channel. Each that is read has an `elevation` in m.
        created: when it was fitted, in ISO 8601.
        preprocessing: what was done to the samples in batch, if anything.
        verdict: how its warnings did on cascades that were held out.
        routes: the ways that cascades take, if any were learned.
        peaks: by slow channel, the model of how far it will go, from which thresholds are warned.
        routine: what was ordinary in the data, by which incidents are told from the first moment.
    """

    channels: tuple[str, ...]
    edges: tuple[GraphEdge, ...]
    draws: GraphDraws
    preset: Preset
    diagnostics: FitDiagnostics | None = None
    positions: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    created: str | None = None
    preprocessing: Mapping[str, Any] | None = None
    verdict: TrialVerdict | None = None
    routes: FittedRoutes | None = None
    peaks: Mapping[str, PeakModel] = field(default_factory=dict)
    routine: History | None = None

    @classmethod
    def from_draws(
        cls, channels: Sequence[str], draws: GraphDraws, preset: Preset, **details: Any
    ) -> GraphFile:
        """A graph that is known and not fitted, such as `nc.DelayedGraph(...).draws()`."""
        shares = draws.present.mean(axis=0)
        edges = tuple(
            GraphEdge(leader=channels[i], follower=channels[j], probability=float(share))
            for i, j, share in zip(draws.leader, draws.follower, shares, strict=True)
            if share > 0
        )
        return cls(tuple(channels), edges, draws, preset, **details)

    def likely_edges(self) -> set[tuple[str, str]]:
        """(leader, follower) of each edge that is more likely there than not."""
        return {(edge.leader, edge.follower) for edge in self.edges if edge.probability > 0.5}

    def summary(self) -> dict[str, Any]:
        """Everything but the draws and the preset's settings, ready for JSON."""
        positions = Positions.of(self.positions)
        return {
            "created": self.created,
            "preset": self.preset.name,
            "tick": self.preset.tick,
            "channels": list(self.channels),
            "edges": [edge.model_dump() for edge in self.edges],
            "positions": positions.on_the_map(),
            "elevations": {name: at.elevation for name, at in positions.items() if at.elevation},
            "map_centre": positions.centre,
            "route_count": len(self.routes.routes) if self.routes else 0,
            "diagnostics": self.diagnostics.model_dump() if self.diagnostics else None,
            "verdict": self.verdict.model_dump() if self.verdict else None,
        }


class _Stored(BaseModel):
    """The fields that are read back. The others only restate the preset for other programs."""

    channels: tuple[str, ...] = Field(min_length=1)
    edges: tuple[GraphEdge, ...]
    draws: dict[str, Any]
    preset: dict[str, Any]
    diagnostics: FitDiagnostics | None = None
    positions: dict[str, tuple[FiniteFloat, FiniteFloat]] = {}
    elevations: dict[str, FiniteFloat] = {}
    created: str | None = None
    preprocessing: dict[str, Any] | None = None
    verdict: TrialVerdict | None = None
    map_centre: tuple[FiniteFloat, FiniteFloat] | None = None
    routes: dict[str, Any] | None = None
    peaks: list[dict[str, Any]] = []
    routine: dict[str, Any] | None = None


def write_graph(path: Path | str, graph: GraphFile) -> None:
    """Replace the file atomically, so that a daemon watching it never reads half of one.

    Args:
        path: where to write.
        graph: what to write.

    >>> known = nc.DelayedGraph([[0, 1], [0, 0]], 0.9, 25, 0.1, 1e-4, max_delay=100)
    >>> graph = ns.GraphFile.from_draws(["west", "east"], known.draws(), ns.get_preset("seismic"))
    >>> ns.write_graph("graph.json", graph)
    >>> ns.read_graph("graph.json").likely_edges()
    {('west', 'east')}
    """
    from netcp_core.model.tags import to_tagged
    from netcp_stream.detectors.registry import detector_of, is_known
    from netcp_stream.graph.peaks import peaks_to_dict

    # A graph can be cut up or copied where its plug-in detector is not installed.
    known = is_known(graph.preset.conditioning.kind)
    described = {
        "format": FORMAT,
        "v": VERSION,
        **graph.summary(),
        "preset": graph.preset.model_dump(mode="json"),
        "segments": to_tagged(detector_of(graph.preset).segments()) if known else None,
        "impulse": to_tagged(graph.draws.impulse),
        "preprocessing": graph.preprocessing,
    }
    # The models and the draws are most of the file, so they go last and on one line each.
    routes = orjson.Fragment(orjson.dumps(graph.routes and graph.routes.to_dict()))
    draws = orjson.dumps(graph.draws.to_dict(), option=orjson.OPT_SERIALIZE_NUMPY)
    peaks = orjson.dumps(peaks_to_dict(graph.peaks), option=orjson.OPT_SERIALIZE_NUMPY)
    described["peaks"] = orjson.Fragment(peaks)
    layout = orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE | orjson.OPT_SERIALIZE_NUMPY
    described["routine"] = orjson.Fragment(orjson.dumps(graph.routine and graph.routine.to_dict()))
    document = {**described, "routes": routes, "draws": orjson.Fragment(draws)}
    write_atomically(path, orjson.dumps(document, option=layout))


def read_graph(path: Path | str) -> GraphFile:
    """Read a graph file. See `write_graph` for an example.

    Raises InputError for a file that is missing, corrupt, inconsistent or from a newer NetCP.

    Args:
        path: what `netcp fit` or `write_graph` wrote.
    """
    document = _load_json(Path(path))
    _check_version(document, path)
    try:
        graph = _build(_Stored.model_validate(document))
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"]))
        raise InputError(f"{path} is not a usable graph file: {where}: {first['msg']}") from None
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(f"{path} is not a usable graph file: {error}") from None
    if graph.preprocessing:
        log.warning(
            "%s was fitted after batch preprocessing, and suits only data prepared alike: %s",
            path,
            graph.preprocessing,
        )
    return graph


def _load_json(path: Path) -> Any:
    from netcp_stream.files.text import read_small_file

    try:
        return orjson.loads(read_small_file(path, "graph file", MAX_BYTES))
    except orjson.JSONDecodeError as error:
        raise InputError(f"{path} is not a graph file, or is cut short: {error}") from None


def _check_version(document: Any, path: Path | str) -> None:
    version = document.get("v") if isinstance(document, dict) else None
    if type(version) is not int or version < 1 or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a graph file; `netcp fit` writes one")
    if version > VERSION:
        raise InputError(
            f"{path} has graph format version {version}, and this NetCP reads up to {VERSION}: "
            "upgrade NetCP, or fit the graph again"
        )


def _build(stored: _Stored) -> GraphFile:
    from netcp_core import GraphDraws
    from netcp_core.routes.table import FittedRoutes
    from netcp_stream.detectors.registry import is_known, with_detector
    from netcp_stream.graph.peaks import peaks_from_dict
    from netcp_stream.graph.routes import with_ratios_marked
    from netcp_stream.presets import Preset
    from netcp_stream.routine.network import History

    draws = GraphDraws.from_dict(stored.draws)
    preset = Preset.model_validate(stored.preset)
    if is_known(preset.conditioning.kind):
        preset = with_detector(preset)
    known = set(stored.channels)
    if len(known) != len(stored.channels):
        raise InputError("a channel is listed twice")
    if draws.channels != len(known):
        raise InputError(f"it lists {len(known)} channels, but its draws have {draws.channels}")
    named = {name for edge in stored.edges for name in (edge.leader, edge.follower)}
    if strangers := named - known:
        raise InputError(f"an edge names {min(strangers)!r}, which is not among its channels")
    marked = stored.routes and with_ratios_marked(stored.routes, preset)
    routes = FittedRoutes.from_dict(marked) if marked else None
    if routes and len(routes.routes.channels) != len(known):
        raise InputError(f"it lists {len(known)} channels, but its routes have another number")
    given = dict(stored)
    heights = given.pop("elevations")
    places = {name: Position(*at, heights.get(name, 0.0)) for name, at in stored.positions.items()}
    positions = Positions(places, given.pop("map_centre"))
    given.update(draws=draws, preset=preset, positions=positions, routes=routes)
    given.update(peaks=peaks_from_dict(stored.peaks, known))
    given["routine"] = History.from_dict(stored.routine) if stored.routine else None
    return GraphFile(**given)
