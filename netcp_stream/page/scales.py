"""How to draw a channel's values: in which unit, against which thresholds, and without codes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_stream.channels.gains import Gains
from netcp_stream.channels.thresholds import Thresholds
from netcp_stream.detectors.base import Detector
from netcp_stream.detectors.batch import Batch
from netcp_stream.detectors.registry import detector_of
from netcp_stream.engine import EngineSettings
from netcp_stream.engine.codes import CodeScreen
from netcp_stream.presets import Preset
from netcp_stream.presets.choice import suits


class Screen:
    """Takes codes such as -9999 out of one channel's samples, given in order, as detection does."""

    def __init__(self) -> None:
        self._codes = CodeScreen(1)

    def __call__(self, samples: NDArray) -> NDArray[np.float64]:
        self._codes.screen(batch := Batch.gather([0], [0], [samples]))
        return batch.samples


class Scales:
    """`preset` is the one in use, if it is chosen yet. A `rate` of 0 means a channel of onsets."""

    def __init__(self, settings: EngineSettings, preset: Preset | None = None) -> None:
        self.settings, self.preset = settings, preset
        self._gains, self._thresholds = Gains(settings.positions), Thresholds(settings.thresholds)
        second = preset and settings.second(preset)
        self._detectors = [detector_of(each).kind for each in (preset, second) if each]

    def of(self, name: str, rate: float) -> dict[str, Any]:
        """The fields of a strip. With `swings`, its thresholds bound the swing about rest."""
        self._gains.note(name, rate)
        gain, detector = self._gains.of(name), self._detector(name, rate)
        swings = not (detector and detector.reads_levels)
        limits = [it for it in self._thresholds.limits(name) if it.direction == "up" or not swings]
        values = [limit.value for limit in limits]
        return {"gain": gain.counts, "unit": gain.unit, "limits": values, "swings": swings}

    def screen(self, name: str, rate: float) -> Screen | None:
        """A new one, if this channel's detector would look for codes."""
        detector = self._detector(name, rate)
        return Screen() if detector and detector.screens_codes else None

    def _detector(self, name: str, rate: float) -> type[Detector] | None:
        if not (self.preset and rate):
            return None
        return self._detectors[0 if suits(self.preset, name, rate) else -1]
