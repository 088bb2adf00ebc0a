"""What associators are given, and what they return. Times are nanoseconds."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats, Indices
from netcp_stream.pick import Pick

# By row, as `Window.drive` takes them: a first tick, a last tick and a hazard.
Hazards = dict[int, list[tuple[int, int, float]]]


class Network(NamedTuple):
    """The channels at one moment, by row."""

    now_ns: int
    names: Sequence[str]
    linked: NDArray[np.bool_]  # near enough to the network's time to be associated
    sends_onsets: NDArray[np.bool_]
    begin: Indices  # the first tick that was watched,
    head: Indices  # and the one after the last
    masked: Floats  # (rows, 2): the ticks between which a change might not have shown
    # A forecast is of use only to open a warning, or if its channel has one open.
    is_warned: Callable[[str], bool] = lambda _: True

    def is_masked(self, row: int, tick: float) -> bool:
        return bool(self.masked[row, 0] < tick < self.masked[row, 1])


@dataclass(frozen=True, slots=True)
class Cascade:
    """Picks with one cause, in time order. Its associator gives it the same `key` each time."""

    key: str
    basis: str
    picks: tuple[Pick, ...]
    is_over: bool = False
    common_mode: bool = False
    route: int | None = None
    near: tuple[float, float, float] | None = None  # where the grid has its source
    origin: dict[str, Any] | None = None
    paths: dict[str, dict[str, float]] | None = None  # by pick's id, how it lies to the origin
    plane_wave: dict[str, Any] | None = None  # in place of an origin, for a distant source
    magnitude: tuple[float, float] | None = None  # and its error; no associator sets it


class Level(NamedTuple):
    """The logarithm of the amplitude that an arrival should have, in what its channel sends."""

    mean: float
    spread: float = 0.0
    leader: str = ""  # If one is named, `mean` is only its own level, and there is no spread.


class Forecast(NamedTuple):
    """The next arrival on one channel."""

    row: int
    cascade: str  # the key of the cascade that is to bring it
    horizon: float  # seconds
    probability: float  # of a change within that
    is_worth_warning: bool
    time_ns: int
    low_ns: int  # with `high_ns`, a 90% interval
    high_ns: int
    since_ns: int  # the channel's picks are known up to here
    slack_ns: int  # an arrival this near to `time_ns` is this one
    leader: str
    leader_ns: int
    leader_known_ns: int
    via: str
    level: Level | None = None
    details: Mapping[str, Any] = MappingProxyType({})
    stands: bool = False  # until its time and while its event does, though it is not made again


class Link(NamedTuple):
    """The likeliest leader of a pick."""

    leader: str
    leader_ns: int
    leader_id: str | None  # None if the leader raised no change
    probability: float
    total: float  # that any leader caused the pick: several that saw one front share the credit


class Association(NamedTuple):
    """`cascades` are all that an associator is sure of, so one that is missing was a mistake."""

    cascades: Sequence[Cascade] = ()
    forecasts: Sequence[Forecast] = ()
    links: Sequence[tuple[Pick, Link | None]] = ()  # for each pick that was looked at
    causes: Mapping[str, Collection[str]] = MappingProxyType({})  # by new pick's id, cascades' keys
    claimed: Collection[str] = ()  # the ids of picks that have just joined one of `cascades`
    chances: Floats | None = None  # by row, of any change within the horizon; only at a hop
    is_afresh: bool = False  # The routes are new, so a cascade that is missing was no mistake.
    picks: Sequence[Pick] = ()  # that it took in, with a glitch's as retracted


def is_stale(edits: int, size: int) -> bool:
    """Whether a cascade of `size` picks has changed enough to be described again at once.

    A description lists every pick, so one for each edit would cost the square of their number.
    """
    return edits > 0 and 4 * edits >= size


def in_order(pick: Pick) -> tuple[int, str]:
    return pick.time_ns, pick.channel
