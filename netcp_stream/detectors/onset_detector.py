"""The usual kind of detector: a filter that finds each channel's onsets by itself."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np

import netcp_core as nc
from netcp_core.jit import kernel
from netcp_stream.detectors.base import Detector, Proposer
from netcp_stream.detectors.batch import Batch, Floats, Integers, TickBlock, tick_margin_ns
from netcp_stream.detectors.evidence import Evidence, PickProposer
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import Pick
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept


class OnsetDetector(Detector):
    """A detector that finds onsets in whole batches.

    A subclass has a `name`, and gives `find`. If it overrides `start`, it calls this one too.

    Args:
        preset, settings: as for `Detector`.

    >>> class Peak(ns.OnsetDetector):
    ...     name = "peak"
    ...
    ...     class Settings(ns.DetectorSettings):
    ...         limit: float = 5.0
    ...
    ...     def find(self, batch):
    ...         for i, (row, at) in enumerate(zip(batch.rows.tolist(), batch.start_ns.tolist())):
    ...             peak = batch.samples[batch.bounds[i] : batch.bounds[i + 1]].max()
    ...             if peak > self.settings.limit:
    ...                 yield ns.Finding(row, at, at, at, strength=peak / self.settings.limit)
    >>> engine, messages = ns.Engine(ns.EngineSettings("seismic", detector=Peak)), []
    >>> for second, level in enumerate([0, 0, 50, 0]):
    ...     samples = level + np.sin([np.arange(100)])
    ...     messages += engine.feed(ns.Packet(("north",), second * 10**9, 100.0, samples))
    >>> next(message.body["time"] for message in messages if message.is_alert)
    '1970-01-01T00:00:02.000000Z'
    """

    takes_onsets: ClassVar[bool] = True
    hears_horizontals: ClassVar[bool] = False  # whether a station's add to its vertical's findings

    evidence: Kept[Evidence]
    rates: Kept[dict[int, float]]  # by row

    def __init__(self, preset: Preset, settings: Any) -> None:
        super().__init__(preset, settings)
        self.evidence, self.rates = Evidence(preset), {}
        self._ticks_ns = preset.tick_ns, tick_margin_ns(preset.tick_ns)

    @classmethod
    def segments(cls, preset: Preset, settings: Any) -> nc.Segments:
        return nc.Onsets(min_gap=preset.ticks(preset.min_gap))

    @classmethod
    def impulse(cls, preset: Preset, settings: Any) -> nc.Delayed:
        return nc.Delayed(max_delay=preset.ticks(preset.max_delay), jitter=preset.jitter_ticks)

    def start(self, row: int, channel: str, rate: float) -> None:
        self.evidence.forget(row)
        self.rates[row] = rate

    @abstractmethod
    def find(self, batch: Batch) -> Iterable[Pick]:
        """What these samples show. A stronger finding near an earlier one replaces it."""

    def process(self, batch: Batch) -> TickBlock:
        self.gather_evidence(batch)
        return self.block(batch)

    def gather_evidence(self, batch: Batch) -> None:
        starts_ns: dict[int, int] = {}  # by row, once there is a finding
        for finding in self.find(batch):
            if finding.what == "spike":
                self.evidence.set_aside(finding)
                continue
            starts_ns = starts_ns or dict(
                zip(batch.rows.tolist(), batch.start_ns.tolist(), strict=True)
            )
            self.evidence.admit(finding, starts_ns[finding.row])

    def block(self, batch: Batch) -> TickBlock:
        rows = batch.rows
        rates = np.fromiter(map(self.rates.__getitem__, rows.tolist()), float, len(rows))
        ticks = np.empty((2, len(rows)), np.int64)
        _span_ticks(batch.start_ns, batch.bounds, rates, *self._ticks_ns, ticks)
        return self.evidence.block(rows, ticks[0], ticks[1])

    def proposer(self) -> Proposer:
        return PickProposer(self.preset)


def compile_blocks() -> None:
    """For a detector whose `compile` makes no block."""
    none = np.zeros(0, np.int64)
    _span_ticks(none, none, np.zeros(0), 1, 0, np.zeros((2, 0), np.int64))


@kernel
def _span_ticks(
    starts_ns: Integers,
    bounds: Integers,
    rates: Floats,
    tick_ns: int,
    margin_ns: int,
    out: Integers,
) -> None:
    """Each packet's first tick, and the one after its last."""
    for packet in range(len(starts_ns)):
        count, start_ns = bounds[packet + 1] - bounds[packet], starts_ns[packet] + margin_ns
        span_ns = int(max(count - 1, 0) * float(NS_PER_SECOND) / rates[packet])
        out[0, packet] = start_ns // tick_ns
        out[1, packet] = (start_ns + span_ns) // tick_ns + (count > 0)
