"""The sensors whose place and unit of motion are known, and the envelope of each one's motion."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats, Indices
from netcp_core.jit import kernel
from netcp_stream.channels.gains import Gain, Gains
from netcp_stream.channels.sites import Sites
from netcp_stream.detectors.table import Table
from netcp_stream.shaking.tuning import TUNING
from netcp_stream.snapshots import Kept, Part

MOTIONS = 3  # displacement, velocity and acceleration
CLIPPED = MOTIONS  # an envelope's last column: 1 where the sensor was
BIN_NS, BINS = 500_000_000, 256
# The oldest source whose first window is still in the envelopes.
REMEMBERED_NS = BINS * BIN_NS - round((TUNING.noise_span + TUNING.early) * 1e9)

_SENSOR = np.dtype(
    [
        ("place", "f8", (3,)),  # km east, north and down
        ("order", "i8"),  # which of the motions it sends, or -1 for a row that is no station
        ("metres", "f8"),  # one count of that, in SI
        ("soil", "f8"),
    ]
)


class Stations(Part):
    """By row. `terms` are by channel: the events learned from, and each motion's mean residual."""

    _table: Kept[Table]
    terms: Kept[dict[str, list[float]]]

    def __init__(self, sites: Sites, gains: Gains, capacity: int) -> None:
        self.sites, self.gains, self.terms = sites, gains, {}
        envelope = np.dtype((np.float32, (BINS, MOTIONS + 1)))
        self._table = Table(envelope=envelope, head=np.dtype(np.int64))
        self.sensors = np.zeros(capacity, _SENSOR)
        self.sensors["order"] = -1
        self.rows: dict[str, int] = {}
        self.names: dict[int, str] = {}

    @classmethod
    def compile(cls) -> None:
        stations, rows = cls(Sites({}), Gains({}), 1), np.zeros(1, np.int64)
        stations._table.clear(0)
        stations.add(rows, rows, np.zeros((1, MOTIONS)), np.zeros(1, bool), np.zeros(MOTIONS))
        stations.peaks(rows, np.zeros((1, 2), np.int64))

    def join(self, row: int, name: str, is_new: bool = True) -> None:
        """A row has begun as this channel, or has been restored as it."""
        self.leave(row)
        sensor = self.describe(name, self.gains.of(name))
        if sensor:
            self.sensors[row], self.rows[name], self.names[row] = sensor, row, name
            if is_new or row >= self._table.size:
                self._table.clear(row)

    def leave(self, row: int) -> None:
        self.rows.pop(self.names.pop(row, ""), None)
        self.sensors["order"][row] = -1

    def describe(self, name: str, gain: Gain) -> tuple[Any, int, float, float] | None:
        """The record of a channel or a place, if it is listed and its unit is one of motion."""
        if not (gain.motion and (entry := self.sites.listed_as(name))):
            return None
        at, (order, metres) = self.sites.positions[entry], gain.motion
        soil = TUNING.soil_of_accelerometers * (order == 2)
        return (*at, -at.elevation / 1000), order, metres, soil

    def add(
        self, rows: Indices, ends_ns: Indices, motions: Floats, clipped: Any, strong: Floats
    ) -> NDArray[np.int64]:
        """Take a hop's peaks. Returns the rows on which some motion has reached `strong`.

        A peak is dated at the end of its packet, so that no wave is seen before it came.
        """
        table, orders = self._table, self.sensors["order"]
        return _add(
            table["envelope"], table["head"], orders, rows, ends_ns, motions, clipped, strong
        )

    def heads_ns(self, rows: Indices) -> Indices:
        return np.asarray(self._table["head"][rows] * BIN_NS)

    def peaks(self, rows: Indices, edges_ns: Indices) -> Floats:
        """(rows, windows, MOTIONS + 1), between each row's edges. It is 0 with no data."""
        return _peaks(self._table["envelope"], self._table["head"], rows, edges_ns // BIN_NS)

    def terms_of(self, names: list[str]) -> Floats:
        """(names, MOTIONS): by how much each usually exceeds the relations."""
        learned = np.array([self.terms.get(name, _UNLEARNED) for name in names]).reshape(-1, 2, 3)
        return np.asarray(learned[:, 1] * learned[:, 0] / (learned[:, 0] + TUNING.term_prior))

    def learn(self, name: str, residuals: Floats) -> None:
        """`residuals` are beyond its present term, and NaN for a motion that was not seen."""
        residuals = residuals + self.terms_of([name])[0]
        counts, means = np.reshape(self.terms.get(name, _UNLEARNED), (2, MOTIONS))
        counts = np.minimum(counts + np.isfinite(residuals), TUNING.term_memory)
        means = means + np.nan_to_num((residuals - means) / counts.clip(1))
        self.terms[name] = [*counts.tolist(), *means.tolist()]
        if len(self.terms) > 2 * len(self.sensors):
            self.terms = {name: self.terms[name] for name in self.rows if name in self.terms}


_UNLEARNED = [0.0] * 2 * MOTIONS


@kernel
def _add(
    envelopes: Any,
    heads: Indices,
    orders: Indices,
    rows: Indices,
    ends_ns: Indices,
    motions: Floats,
    clipped: Any,
    strong: Floats,
) -> Indices:
    found, count = np.empty(len(rows), np.int64), 0
    for k, row in enumerate(rows):
        if orders[row] < 0:
            continue
        head, ring = (ends_ns[k] - 1) // BIN_NS, envelopes[row]
        # Time that has stepped back leaves nothing of use.
        for back in range(min(head - heads[row], BINS) if head >= heads[row] else BINS):
            for column in range(MOTIONS + 1):
                ring[(head - back) % BINS, column] = 0.0
        heads[row], latest, is_strong = head, ring[head % BINS], False
        latest[CLIPPED] = max(latest[CLIPPED], 1.0 if clipped[k] else 0.0)
        for order in range(MOTIONS):
            latest[order] = max(latest[order], min(motions[k, order], 1e30))
            is_strong |= motions[k, order] >= strong[order]
        found[count] = row
        count += is_strong
    return found[:count]


@kernel
def _peaks(envelopes: Any, heads: Indices, rows: Indices, edges: Indices) -> Floats:
    peaks = np.zeros((len(rows), edges.shape[1] - 1, MOTIONS + 1))
    for k, row in enumerate(rows):
        for window in range(edges.shape[1] - 1):
            first = max(edges[k, window], heads[row] - BINS + 1)
            for number in range(first, min(edges[k, window + 1], heads[row] + 1)):
                for column in range(MOTIONS + 1):
                    value = envelopes[row, number % BINS, column]
                    peaks[k, window, column] = max(peaks[k, window, column], value)
    return peaks
