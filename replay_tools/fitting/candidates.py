"""Which edges a fit may use and which it must, from what the user knows already."""

import logging
import re
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.channels.selection import answers_to, list_names
from netcp_stream.channels.stations import Place
from replay_tools.fitting.settings import FitSettings

log = logging.getLogger(__name__)

Pairs = NDArray[np.bool_]  # (channels, channels), with [i, j] for i leading j

DEFAULT_NEIGHBOURS = 12
ALL_PAIRS_UP_TO = 32  # channels; past this, positions limit the candidates without being asked
MAX_CANDIDATES = 100_000


def candidate_edges(
    names: Sequence[str], positions: Mapping[str, Place], settings: FitSettings
) -> tuple[Pairs, Pairs]:
    """(allowed, required). A required edge may be any distance long, but not also forbidden."""
    forbidden = _matching(names, settings.forbid, "--forbid")
    required = _matching(names, settings.require, "--require")
    for clash, fault in [
        (required & forbidden, "is both required and forbidden"),
        (required & required.T, "is required in both directions, and an edge has only one"),
    ]:
        if clash.any():
            leader, follower = np.argwhere(clash)[0]
            raise InputError(f"{names[leader]} -> {names[follower]} {fault}")
    allowed = (_near(names, positions, settings) & ~forbidden) | required
    np.fill_diagonal(allowed, False)
    if allowed.sum() > MAX_CANDIDATES:
        raise InputError(
            f"{len(names):,} channels give {allowed.sum():,} candidate edges, and the limit is "
            f"{MAX_CANDIDATES:,}: narrow them with --stations and --neighbours, or with --channels"
        )
    return allowed, required


def _matching(names: Sequence[str], rules: Sequence[str], flag: str) -> Pairs:
    """The pairs that any `LEADER:FOLLOWER` or `LEADER->FOLLOWER` names."""
    pairs = np.zeros((len(names), len(names)), bool)
    for rule in rules:
        named = np.zeros_like(pairs)
        # A name may hold a colon itself, so every place to cut is tried.
        for cut in re.finditer(r"\s*(:|->)\s*", rule):
            ends = rule[: cut.start()], rule[cut.end() :]
            leaders, followers = ([answers_to(name, end) for name in names] for end in ends)
            named |= np.outer(leaders, followers)
        np.fill_diagonal(named, False)
        if not named.any():
            raise InputError(
                f"{flag} {rule!r} names no pair of channels: it takes LEADER:FOLLOWER, "
                f"and the channels are {list_names(names)}"
            )
        pairs |= named
    return pairs


def _near(names: Sequence[str], positions: Mapping[str, Place], settings: FitSettings) -> Pairs:
    """The pairs that are near enough to link. A channel with no position may link with any."""
    near = np.ones((len(names), len(names)), bool)
    neighbours, reach = settings.neighbours, settings.max_distance
    if not (neighbours or reach) and len(names) > ALL_PAIRS_UP_TO:
        neighbours = DEFAULT_NEIGHBOURS
    if not (positions and (neighbours or reach)):
        return near
    placed = [index for index, name in enumerate(names) if name in positions]
    # Neighbours are counted in sites, so that a station's own components do not use them up.
    points = [complex(*positions[names[index]]) for index in placed]
    sites, site_of = np.unique(points, return_inverse=True)
    distance = np.abs(sites[:, None] - sites)
    close = distance <= (reach or np.inf)
    if neighbours and neighbours < len(sites):
        nearest = distance <= np.partition(distance, neighbours, axis=1)[:, [neighbours]]
        close &= nearest | nearest.T
    near[np.ix_(placed, placed)] = close[np.ix_(site_of, site_of)]
    log.info("positions leave %s candidate edges", f"{near.sum() - len(names):,}")
    return near
