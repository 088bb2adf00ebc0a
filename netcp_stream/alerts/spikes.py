"""Spikes: glitches that are over within a few samples.

One by itself is a fault of its sensor, and raises nothing. Where stations have one in the same
instant each is a `change`, from which a common-mode event can be made. The window never hears of
a spike, so it starts no warning and no fit learns an edge from it.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from netcp_stream.alerts.changes import Change
from netcp_stream.alerts.ledger import Ledger
from netcp_stream.channels.names import station_of
from netcp_stream.detectors.findings import Finding
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept, Part


class SharedSpikes(Part):
    _latest: Kept[dict[int, Finding]]  # by row
    _told: Kept[dict[int, int]]  # by row, the time of the last spike published

    def __init__(self, preset: Preset, ledger: Ledger) -> None:
        self._ledger = ledger
        self._tick_ns = preset.tick_ns
        self._instant_ns = round(preset.network.same_instant * NS_PER_SECOND)
        self._latest, self._told = {}, {}
        self._has_news = True

    def add(self, spike: Finding) -> None:
        self._latest[spike.row], self._has_news = spike, True

    def forget(self, row: int) -> None:
        self._latest.pop(row, None)

    def update(self, names: Sequence[str], heads_ns: NDArray[np.int64]) -> list[Change]:
        """`names` and `heads_ns` are by row."""
        if not self._has_news:
            return []
        self._has_news, changes = False, []
        spikes = sorted(self._latest.values(), key=lambda spike: (spike.time_ns, spike.row))
        for together in self._instants(spikes):
            if len({station_of(names[spike.row]) for spike in together}) > 1:
                news = [spike for spike in together if self._told.get(spike.row) != spike.time_ns]
                changes += [self._tell(s, names[s.row], int(heads_ns[s.row])) for s in news]
        return changes

    def _instants(self, spikes: list[Finding]) -> Iterator[list[Finding]]:
        """Runs of two or more, in which each is within an instant of the one before."""
        first = 0
        for end in range(1, len(spikes) + 1):
            if end == len(spikes) or (
                spikes[end].time_ns - spikes[end - 1].time_ns > self._instant_ns
            ):
                if end - first > 1:
                    yield spikes[first:end]
                first = end

    def _tell(self, spike: Finding, name: str, issued_ns: int) -> Change:
        self._told[spike.row] = spike.time_ns
        return Change.alone(self._ledger, spike, name, self._tick_ns, issued_ns)
