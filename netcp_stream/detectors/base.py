"""The interface of a detector. It alone knows its kind of signal; later stages never ask which."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict

from netcp_stream.detectors.batch import Batch, Integers, TickBlock
from netcp_stream.pick import Pick
from netcp_stream.snapshots import Part

if TYPE_CHECKING:
    from netcp_core import Segments, Window
    from netcp_core.impulses.base import Impulse
    from netcp_stream.presets import Preset


class DetectorSettings(BaseModel):
    """The base of a detector's settings. They are stored in graph files, so they must suit JSON.

    See `OnsetDetector` for an example.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @property
    def lowest_frequency(self) -> float | None:
        """In Hz, if the detector hears nothing below it. Reports then draw nothing below it."""
        return None


class Detector(Part, ABC):
    """Turns samples into tick statistics, causally, for any number of channels at any rates.

    Each channel has a row. The result must not depend on how samples are cut into packets or
    batches. Attributes annotated as `Kept` are saved in checkpoints. Most detectors only find
    onsets, and are simpler as an `OnsetDetector`, or as a `Picker`.

    See `OnsetDetector` for an example.

    Args:
        preset: the timings in use.
        settings: an instance of the class's `Settings`.
    """

    name: ClassVar[str]
    Settings: ClassVar[type[DetectorSettings]] = DetectorSettings
    takes_onsets: ClassVar[bool] = False  # whether channels of onsets can share its window
    # Whether a threshold bounds the samples themselves, and not their swing about rest.
    reads_levels: ClassVar[bool] = False
    screens_codes: ClassVar[bool] = False  # whether a code such as -9999 should reach it as NaN
    warm_up: float = 0.0  # seconds of a new channel that it needs, if more than half the window

    def __init__(self, preset: Preset, settings: Any) -> None:
        self.preset, self.settings = preset, settings

    @classmethod
    @abstractmethod
    def segments(cls, preset: Preset, settings: Any) -> Segments:
        """The segment model that its statistics are for."""

    @classmethod
    @abstractmethod
    def impulse(cls, preset: Preset, settings: Any) -> Impulse:
        """The family of the edges that a fit gives its channels."""

    @classmethod
    def compile(cls, preset: Preset, settings: Any) -> None:
        """Compile or load its kernels, so that no packet waits for that."""
        detector = cls(preset, settings)
        detector.start(0, "", 1.0)
        detector.process(Batch.gather([0], [0], np.zeros((1, 1))))

    @abstractmethod
    def start(self, row: int, channel: str, rate: float) -> None:
        """Begin a row, forgetting any past that it had. Rows need not start in order."""

    def gap(self, row: int) -> None:
        """The row's next sample does not follow on from its last."""

    @abstractmethod
    def process(self, batch: Batch) -> TickBlock:
        """The statistics of the ticks that these samples reach, and of earlier ones they alter."""

    def ready(self, rows: Integers) -> NDArray[np.bool_]:
        """Which rows could raise a change now. The others are warming up, or blind."""
        return np.ones(len(rows), bool)

    def may_stand_still(self, rows: Integers) -> NDArray[np.bool_]:
        """For which rows an unchanging value is ordinary, and not a flat line."""
        return np.zeros(len(rows), bool)

    @abstractmethod
    def proposer(self) -> Proposer:
        """A new reader of the posterior that the window makes of these statistics."""


class Proposer(Part, ABC):
    """A detector's agent after the window: says where in the posterior there may be a change.

    It learns only from the blocks that it is given, so it shares no state with its detector.

    >>> class Never(ns.Proposer):
    ...     def candidates(self, window, rows, since):
    ...         return {}
    >>> Never().settles_slowly
    False
    """

    settles_slowly: ClassVar[bool] = False  # whether new data can move a long-past probability

    def take(self, block: TickBlock) -> None:
        """Note a block that is on its way to the window."""

    def forget(self, row: int) -> None:
        """The row has started afresh."""

    def promising(self, block: TickBlock) -> Mapping[int, int]:
        """By place in the block, the last tick worth judging without waiting for the hop."""
        return {}

    def unsettled(self, window: Window, rows: Integers, enough: float) -> Integers:
        """Those of these rows that may have news. `candidates` is then asked about no others.

        Nothing that could lift a pick would be news, if its own probability is `enough`.
        """
        return rows

    def weak(self, window: Window, rows: Integers) -> dict[int, list[Pick]]:
        """By row, the recent picks that need help to be believed."""
        return {}

    def probability(self, window: Window, rows: Integers, ticks: int) -> NDArray[np.float32]:
        """(rows, ticks): of a change in each tick before a row's head, as it is published."""
        return window.probability(rows, ticks)

    @abstractmethod
    def candidates(
        self, window: Window, rows: Integers, since: Integers
    ) -> dict[int, list[tuple[Pick, float]]]:
        """By row and oldest first, each pick from tick `since[i]` of `rows[i]`, with its
        probability given all the data. Quiet rows are left out."""

    def confirm(
        self, window: Window, pick: Pick, probability: float, last_head: int
    ) -> float | None:
        """A closer look at the probability of a pick that would be news. None puts it off.

        `last_head` is where its row had got to at the previous look.
        """
        return probability
