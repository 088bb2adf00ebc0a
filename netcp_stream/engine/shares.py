"""Channels shared among workers, and moved between frontends when the number of workers changes.

A channel moves with all that a built-in detector has learned of it. A plug-in's state has no known
form, so there the channel warms up again.
"""

import hashlib
from collections.abc import Mapping, Sequence
from functools import lru_cache

from netcp_stream import snapshots
from netcp_stream.channels.names import station_of
from netcp_stream.detectors.table import Table
from netcp_stream.engine.components import PER_STATION, Components
from netcp_stream.engine.detection import Detection
from netcp_stream.engine.frontend import Frontend


@lru_cache(maxsize=2**16)
def owner_of(channel: str, workers: int) -> int:
    """The same for all of a station's channels, and in every run."""
    digest = hashlib.blake2s(station_of(channel).encode(), digest_size=4).digest()
    return int.from_bytes(digest) % workers


def deal(hub: Frontend, workers: Sequence[Frontend]) -> None:
    """Give the workers the channels whose detectors the hub has."""
    names = _detected_by(hub)
    for k, worker in enumerate(workers):
        _move([name for name in names if owner_of(name, len(workers)) == k], hub, worker)
    hub.samples.relay_all()


def gather(worker: Frontend, hub: Frontend) -> None:
    """Take back a worker's channels, but for any that the hub had no room for."""
    known = {hub.names[row] for row in hub.samples.timelines}
    _move([name for name in _detected_by(worker) if name in known], worker, hub)


def _detected_by(frontend: Frontend) -> list[str]:
    feed = frontend.samples
    return [frontend.names[row] for row in feed.timelines if not feed.detections.is_relayed(row)]


def _move(names: Sequence[str], source: Frontend, target: Frontend) -> None:
    giver, taker, rows = source.samples, target.samples, {}
    for name in names:
        timeline = giver.timelines[old := source.roster.rows[name]]
        rows[old] = new = taker.detect_here(name, timeline.next_ns, timeline.rate)
        taker.quality.state[new] = giver.quality.state[old]
    for theirs, ours in zip(giver.detections.local, taker.detections.local, strict=True):
        own = {old: new for old, new in rows.items() if giver.detections.of(old) is theirs}
        _copy_learned(theirs, ours, own)


def _copy_learned(source: Detection, target: Detection, rows: Mapping[int, int]) -> None:
    """`rows` gives the target's row for each of the source's."""
    if source.codes and target.codes:
        target.codes.state[list(rows.values())] = source.codes.state[list(rows)]
    _copy_table(source.detector, target.detector, rows)
    _copy_table(source.meter, target.meter, rows)
    if source.components and target.components:
        _copy_horizontals(source.components, target.components, rows)
        target.resume_horizontals()


def _copy_horizontals(source: Components, target: Components, rows: Mapping[int, int]) -> None:
    places = {}
    for old, timeline in source.timelines.items():
        row, axis = divmod(old, PER_STATION)
        if row in rows:
            places[old] = new = PER_STATION * rows[row] + axis
            target.timelines[new] = target.new_part()
            snapshots.restore(target.timelines[new], *snapshots.take(timeline))
            target.filter.start(new, timeline.name, timeline.rate)
    _copy_table(source.filter, target.filter, places)


def _copy_table(source: object, target: object, rows: Mapping[int, int]) -> None:
    theirs, ours = getattr(source, "table", None), getattr(target, "table", None)
    if isinstance(theirs, Table) and isinstance(ours, Table):
        for column, saved in theirs.views().items():
            for old, new in rows.items():
                ours.put(column, new, saved[old : old + 1])
