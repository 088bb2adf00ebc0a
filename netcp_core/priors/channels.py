"""The particle Gibbs sampler with no graph, redrawing one channel at a time at given prior odds."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats
from netcp_core.errors import InputError
from netcp_core.impulses.base import empty_network
from netcp_core.impulses.geometric import Geometric
from netcp_core.model.segments.base import Segments
from netcp_core.model.ticks import Ticks
from netcp_core.sampler.candidates import Candidates
from netcp_core.sampler.chain import Schedule, new_chain, new_tally, run_sweeps
from netcp_core.sampler.lattice import Lattice, build_lattice
from netcp_core.sampler.random import new_random

_PATHS_ONLY = Schedule(learn_graph=False)


class Channels:
    """Each channel's data by itself. Ticks are counted through the recordings laid end to end."""

    def __init__(self, recordings: Sequence[Ticks], segments: Segments) -> None:
        self.length = sum(recording.length for recording in recordings)
        self.chances = self.length - len(recordings)  # a recording's first tick cannot change
        if self.chances == 0:
            raise InputError("one sample cannot hold a change: at least two are needed")
        self.lattices = [
            build_lattice([_alone(recording, channel) for recording in recordings], segments)
            for channel in range(recordings[0].channels)
        ]

    def __len__(self) -> int:
        return len(self.lattices)


class Changes:
    """One chain's changes. A prior reads `counts` and `together` to give the next odds."""

    def __init__(self, channels: Channels, particles: int, rng: np.random.Generator) -> None:
        self._samplers = [_Sampler(lattice, particles, rng) for lattice in channels.lattices]
        self.ticks = [np.zeros(0, np.int64) for _ in channels.lattices]  # of each one's changes
        self.counts = np.zeros(len(channels), np.int64)
        self.together = np.zeros(channels.length + 1, np.int64)  # by tick: how many change

    def redraw(self, channel: int, odds: Floats) -> None:
        """`odds[k]` is the prior odds of a change in a tick in which k other channels change."""
        sampler = self._samplers[channel]
        self.together[self.ticks[channel]] -= 1
        self.ticks[channel] = sampler.draw(odds[self.together[sampler.ticks]])
        self.together[self.ticks[channel]] += 1
        self.counts[channel] = self.ticks[channel].size


class _Sampler:
    def __init__(self, lattice: Lattice, particles: int, rng: np.random.Generator) -> None:
        ends = lattice.tick[lattice.roots[1:] - 1]
        self.ticks = lattice.tick + np.repeat(np.cumsum(ends) - ends, np.diff(lattice.roots))
        self._evidence = lattice.odds
        self._lattice = lattice._replace(odds=lattice.odds.copy())
        alone = Candidates.among(1)
        network = empty_network(Geometric(), 1, alone.leader, alone.follower)
        network.background[0, 1] = 0.5  # even odds, which leaves the prior to the lattice's
        random = new_random(int(rng.integers(2**63)))
        self._chain = new_chain(lattice, alone, network, particles, random)
        self._tally = new_tally(lattice, network)

    def draw(self, odds: Floats) -> NDArray[np.int64]:
        np.multiply(self._evidence, odds, out=self._lattice.odds)
        self._tally.changes.fill(0)
        run_sweeps(self._lattice, self._chain, _PATHS_ONLY, 1, self._tally)
        return self.ticks[self._tally.changes > 0]


def _alone(recording: Ticks, channel: int) -> Ticks:
    ticks, statistics = recording.of_channel(channel)
    return Ticks(recording.length, [statistics], [ticks])
