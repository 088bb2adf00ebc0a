"""Spikes: glitches that are over within a few samples.

One by itself is a fault of its sensor, and raises nothing. Where stations have one in the same
instant each is a `change`, from which a common-mode event can be made. The window never hears of
a spike, so it starts no warning and no fit learns an edge from it.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_stream.alerts.candidates import Candidate
from netcp_stream.alerts.changes import Change, change_fields
from netcp_stream.alerts.ledger import Ledger
from netcp_stream.channels.names import station_of
from netcp_stream.detectors import Onset
from netcp_stream.detectors.batch import tick_of
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.presets import SHARPNESS, Preset


class SharedSpikes:
    def __init__(self, preset: Preset, ledger: Ledger) -> None:
        self._ledger = ledger
        self._tick_ns = preset.tick_ns
        self._instant_ns = round(preset.network.same_instant * NS_PER_SECOND)
        self._seen: dict[int, Onset] = {}
        self._told: dict[int, int] = {}  # by row, the time of the last spike published

    def update(
        self, latest: Mapping[int, Onset], names: Sequence[str], heads_ns: NDArray[np.int64]
    ) -> list[Change]:
        """`latest` has each row's last spike. `names` and `heads_ns` are by row too."""
        if latest == self._seen:
            return []
        self._seen = dict(latest)
        changes = []
        for together in self._instants(sorted(latest.values(), key=lambda s: (s.time_ns, s.row))):
            if len({station_of(names[spike.row]) for spike in together}) > 1:
                news = [spike for spike in together if self._told.get(spike.row) != spike.time_ns]
                changes += [self._tell(s, names[s.row], int(heads_ns[s.row])) for s in news]
        return changes

    def snapshot(self) -> list[Any]:
        return [list(item) for item in self._told.items()]

    def restore(self, saved: list[Any]) -> None:
        self._told = dict(saved)

    def _instants(self, spikes: list[Onset]) -> Iterator[list[Onset]]:
        """Runs of two or more, in which each is within an instant of the one before."""
        first = 0
        for end in range(1, len(spikes) + 1):
            if end == len(spikes) or (
                spikes[end].time_ns - spikes[end - 1].time_ns > self._instant_ns
            ):
                if end - first > 1:
                    yield spikes[first:end]
                first = end

    def _tell(self, spike: Onset, name: str, issued_ns: int) -> Change:
        self._told[spike.row] = spike.time_ns
        tick = tick_of(spike.time_ns, self._tick_ns)
        fields = change_fields(Candidate(spike, tick, tick, 1 / (1 + spike.strength**-SHARPNESS)))
        body = self._ledger.open("change", name, spike.time_ns, issued_ns, **fields)
        return Change.of(spike.row, spike.time_ns, tick, tick, body)
