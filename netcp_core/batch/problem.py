"""What all chains of a fit share. It travels to other processes without its cached densities."""

import threading
from dataclasses import dataclass, field
from typing import Any

from netcp_core.collapsed.nodes import Nodes, lay_out
from netcp_core.impulses.base import Impulse
from netcp_core.impulses.delayed import Delayed
from netcp_core.model.segments.base import Segments
from netcp_core.model.segments.onsets import FLAT
from netcp_core.model.ticks import Ticks
from netcp_core.sampler.candidates import Candidates
from netcp_core.sampler.lattice import Lattice, build_lattice
from netcp_core.sampler.pilot import focus_visits

_building = threading.Lock()


@dataclass(eq=False)
class Problem:
    recordings: list[Ticks]
    segments: Segments
    impulse: Impulse
    candidates: Candidates
    particles: int
    learn_graph: bool
    burn_in: int
    _built: list[tuple[Lattice, Nodes | None]] = field(default_factory=list)

    def lattice(self) -> Lattice:
        return self._build()[0]

    def nodes(self) -> Nodes | None:
        """None unless the problem is of the kind that `netcp_core.collapsed` sweeps."""
        return self._build()[1]

    def _build(self) -> tuple[Lattice, Nodes | None]:
        with _building:
            if not self._built:
                lattice, channels = (
                    build_lattice(self.recordings, self.segments),
                    self.candidates.channels,
                )
                focus_visits(lattice, channels)
                is_free = self.learn_graph and self.candidates.both_ways
                suits = is_free and lattice.density == FLAT and isinstance(self.impulse, Delayed)
                nodes = lay_out(lattice, channels, self.impulse.max_delay) if suits else None
                self._built.append((lattice, nodes))
        return self._built[0]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_built": []}
