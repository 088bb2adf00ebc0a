"""What all chains of a fit share. It travels to other processes without its cached densities."""

import threading
from dataclasses import dataclass, field
from typing import Any

from netcp_core.impulses.base import Impulse
from netcp_core.model.segments.base import Segments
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
    _built: list[Lattice] = field(default_factory=list)

    def lattice(self) -> Lattice:
        with _building:
            if not self._built:
                lattice = build_lattice(self.recordings, self.segments)
                focus_visits(lattice, self.candidates.channels)
                self._built.append(lattice)
        return self._built[0]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_built": []}
