"""What each release left in its folder, and the streams that it was stopped in."""

from dataclasses import dataclass, field
from pathlib import Path

from tests.release import streams
from tests.release.streams import Stream


@dataclass(frozen=True)
class Checkpoint:
    """An engine that was stopped inside an event, which had this `basis`."""

    stream: Stream
    basis: str
    graph: str | None = None
    settings: dict = field(default_factory=dict)

    @property
    def warns(self):
        return self.basis != "coincidence"


@dataclass(frozen=True)
class Release:
    """`graphs` gives the stream that each was fitted to. Those in `routed` have routes."""

    version: str
    graphs: dict[str, Stream]
    routed: tuple[str, ...]
    checkpoints: dict[str, Checkpoint]
    daemon: Checkpoint

    @property
    def folder(self):
        return Path(__file__).parent / self.version

    def graph(self, name):
        return self.folder / "graphs" / f"{name}.json"

    def __str__(self):
        return self.version


_GRAPHS = {"seismic": streams.SEISMIC, "process": streams.PROCESS, "raw": streams.RAW}
_GRID = {
    "preset": "seismic",
    "positions": dict(zip(streams.PICKS.names, streams.PLACES, strict=True)),
}
FIRST = Release(
    "0.1.0",
    graphs=_GRAPHS | {"eeg": streams.EEG},
    routed=(),
    checkpoints={
        "eeg": Checkpoint(streams.EEG, "graph", "eeg"),
        "process": Checkpoint(streams.PROCESS, "graph", "process"),
        "raw": Checkpoint(streams.RAW, "graph", "raw"),
    },
    daemon=Checkpoint(streams.SEISMIC, "graph", "seismic"),
)
SECOND = Release(
    "0.2.0",
    graphs=_GRAPHS | {"eeg": streams.RHYTHM, "edges": streams.SEISMIC},
    routed=("seismic", "process", "eeg"),
    checkpoints={
        "power": Checkpoint(streams.COMPONENTS, "coincidence", settings={"preset": "seismic"}),
        "rhythm": Checkpoint(streams.RHYTHM, "route", "eeg"),
        "level": Checkpoint(streams.PROCESS, "route", "process"),
        "raw": Checkpoint(streams.RAW, "graph", "raw"),
        "grid": Checkpoint(streams.PICKS, "route", settings=_GRID),
        "edges": Checkpoint(streams.SEISMIC, "graph", "edges"),
        "health": Checkpoint(streams.WITH_STUCK, "coincidence", settings={"preset": "seismic"}),
    },
    daemon=Checkpoint(streams.SEISMIC, "route", "seismic"),
)
RELEASES = [FIRST, SECOND]
