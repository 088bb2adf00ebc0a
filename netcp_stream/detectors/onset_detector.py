"""The usual kind of detector: a filter that finds each channel's onsets by itself."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np

import netcp_core as nc
from netcp_stream.detectors.base import Detector, Proposer
from netcp_stream.detectors.batch import Batch, TickBlock, tick_of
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
        self._tick_ns = preset.tick_ns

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
        counts, starts_ns = batch.bounds[1:] - batch.bounds[:-1], batch.start_ns
        ends = firsts = tick_of(starts_ns, self._tick_ns)
        if (counts > 1).any():
            rates = np.fromiter(map(self.rates.__getitem__, batch.rows.tolist()), float)
            spans_ns = np.maximum(counts - 1, 0) * float(NS_PER_SECOND) / rates
            ends = tick_of(starts_ns + spans_ns.astype(np.int64), self._tick_ns)
        return self.evidence.block(batch.rows, firsts, ends + (counts > 0))

    def proposer(self) -> Proposer:
        return PickProposer(self.preset)
