"""Runs the rhythm detector over a batch of packets."""

import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PositiveFloat

from netcp_core.jit import kernel, part
from netcp_stream.detectors import waveform
from netcp_stream.detectors.base import DetectorSettings
from netcp_stream.detectors.batch import Batch, Floats, Integers
from netcp_stream.detectors.findings import RECORD, SPECTRUM, WEAKEST, Finding
from netcp_stream.detectors.onset_detector import OnsetDetector
from netcp_stream.detectors.rhythm import ridges, spectra
from netcp_stream.detectors.rhythm.state import BINS, BINS_PER_HZ, CHANNEL, FRAME, STRIDE, Plan
from netcp_stream.detectors.table import Table
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept


class RhythmSettings(DetectorSettings):
    """Durations are in seconds."""

    lowest: Annotated[float, Field(ge=1, le=8)] = 3.0  # Hz: blinks and movement lie below
    rise: PositiveFloat = 3.8  # a frame adds to a rhythm's score if it stands out by more than this
    threshold: PositiveFloat = 4.5  # the score at which a rhythm is as likely as not
    memory: PositiveFloat = 120.0  # the usual spectrum forgets over this time
    warm_up: Annotated[float, Field(ge=10)] = 20.0

    @property
    def lowest_frequency(self) -> float:
        return self.lowest


class RhythmDetector(OnsetDetector):
    """Looks for a peak in the spectrum that is new, and lasts."""

    name = "rhythm"
    Settings = RhythmSettings

    table: Kept[Table]

    def __init__(self, preset: Preset, settings: RhythmSettings) -> None:
        super().__init__(preset, settings)
        self.warm_up = settings.warm_up
        self._plan = Plan(
            threshold=preset.threshold(settings.threshold),
            rise=settings.rise,
            lowest=round(settings.lowest * BINS_PER_HZ),
            memory=round(settings.memory / STRIDE),
            warm_up=round((settings.warm_up - FRAME) / STRIDE),
            # A rhythm is dated from the middle of its first frame.
            lasting=math.ceil((preset.min_duration - FRAME / 2) / STRIDE) + 1,
            reach=round(max(preset.window / 3, preset.min_duration) / STRIDE),
            rest=round(preset.min_gap / STRIDE),
        )
        self.table = Table(channel=CHANNEL)

    def start(self, row: int, channel: str, rate: float) -> None:
        super().start(row, channel, rate)
        self.table.clear(row)
        waveform.tune_screen(self.table["channel"][row], rate, self.settings.memory)
        spectra.tune_spectra(self.table["channel"][row], rate)
        self.gap(row)

    def gap(self, row: int) -> None:
        waveform.interrupt(self.table["channel"][row])

    def ready(self, rows: Integers) -> NDArray[np.bool_]:
        channels = self.table["channel"]
        warm: NDArray[np.bool_] = channels["frames"][rows] >= self._plan.warm_up
        warm &= channels["lessons"][rows] > 0
        return warm & (channels["run"][rows] >= channels["frame_samples"][rows])

    def find(self, batch: Batch) -> list[Finding]:
        return Finding.from_records(_run(self.table["channel"], batch, self._plan))


@kernel
def _run(channels: Any, batch: Batch, plan: Plan) -> Any:
    differences, work = np.empty(waveform.capacity(channels, batch)), np.empty((7, BINS))
    news, found = np.zeros(1, RECORD), np.zeros(0, RECORD)
    for packet, row in enumerate(batch.rows):
        channel = channels[row]
        for index in range(batch.bounds[packet], batch.bounds[packet + 1]):
            released = waveform.screen(channel, batch.samples[index], differences)
            if released and channel.resumed:
                _resume(channel)
            for k in range(released):
                if spectra.absorb(channel, differences[k]) and channel.bins > plan.lowest:
                    end_ns = waveform.time_after(channel, batch, packet, index, released - 1 - k)
                    if _frame(channel, work, end_ns, plan, news[0]):
                        news[0].row, news[0].known_ns = row, end_ns
                        found = np.concatenate((found, news))
    return found


@part
def _resume(channel: Any) -> None:
    channel.resumed = channel.run = 0
    channel.delays[:] = 0.0
    ridges.clear(channel)


@part
def _frame(channel: Any, work: Floats, end_ns: int, plan: Plan, found: Any) -> bool:
    powers, levels, rises, earned = work[3], work[4], work[5], work[6]
    spectra.measure(channel, work, powers)
    spectra.smooth(powers, levels)
    np.subtract(levels, channel.usual, rises)
    news = False
    if channel.frames >= plan.warm_up and channel.lessons:
        ridges.earn(channel, powers, rises, plan, earned)
        ridges.extend(channel, earned, plan)
        news = _tell(channel, rises, earned, end_ns, plan, found)
    else:
        ridges.clear(channel)
        channel.told = 0.0
    spectra.learn(channel, levels, plan)
    return news


@part
def _tell(channel: Any, rises: Floats, earned: Floats, end_ns: int, plan: Plan, found: Any) -> bool:
    """One rhythm is one finding, told again as it grows surer. Returns whether there is news."""
    best, strength = 0, 0.0
    for k in range(channel.bins):
        if earned[k] > 0 and channel.paths[k].frames >= plan.lasting:
            each = ridges.strength_of(channel.paths[k], k, plan)
            if each > strength:
                best, strength = k, each
    channel.quiet = 0 if strength > WEAKEST else channel.quiet + 1
    if channel.quiet > (plan.rest if channel.told >= 1 else FRAME / STRIDE):
        channel.told = 0.0
    if strength <= max(WEAKEST, 1.1 * channel.told) and not channel.told < 1 <= strength:
        return False
    if channel.told < 1:
        _date(channel, channel.paths[best].frames, end_ns, plan)
    elif end_ns - channel.times[0] > 1.25 * plan.reach * STRIDE * 1e9:
        return False
    channel.told = found.strength = strength
    found.time_ns, found.low_ns, found.high_ns = channel.times
    if best == ridges.FALL_PATH:
        middle, width = ridges.fastest(channel, rises), ridges.FAST_WIDTH / 2
        rise = rises[plan.lowest : ridges.SLOW].mean()
    else:
        middle, width, rise = best, 1.0, rises[best]
    found.what, found.size = SPECTRUM, math.exp(min(max(rise, -200.0), 200.0))
    found.band_low, found.band_high = (middle - width) / BINS_PER_HZ, (middle + width) / BINS_PER_HZ
    return True


@part
def _date(channel: Any, frames: float, end_ns: int, plan: Plan) -> None:
    """A strong rhythm shows as soon as it enters a frame, and a faint one once it fills one."""
    stride = channel.stride_samples * channel.thinning / channel.rate
    began, dated = (frames - 1) * stride, min(frames - 1, plan.reach) * stride
    channel.times[0] = end_ns - round((dated + FRAME / 2) * 1e9)
    channel.times[1] = end_ns - round((began + 1.5 * FRAME) * 1e9)
    channel.times[2] = end_ns - round(dated * 1e9)
