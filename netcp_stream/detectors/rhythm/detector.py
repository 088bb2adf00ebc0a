"""Follows a rhythm from frame to frame, as a path that may drift by a bin each time.

Each bin of each frame gains or loses some score. A path's score is their sum since it was last
zero, and each bin keeps the best path that ends in it: Page's test, over Viterbi's paths.
"""

import math
from typing import Annotated, Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PositiveFloat

from netcp_core.jit import kernel, part
from netcp_stream.detectors import waveform
from netcp_stream.detectors.base import DetectorSettings
from netcp_stream.detectors.batch import Batch, Floats, Integers
from netcp_stream.detectors.onset_detector import OnsetDetector
from netcp_stream.detectors.rhythm import spectra
from netcp_stream.detectors.rhythm.state import (
    BINS,
    BINS_PER_HZ,
    CHANNEL,
    FALL_PATH,
    FRAME,
    STRIDE,
    Plan,
    RhythmTuning,
)
from netcp_stream.detectors.table import Table, packed
from netcp_stream.pick import RECORD, SPECTRUM, WEAKEST, Pick
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept


class RhythmSettings(DetectorSettings):
    """Durations are in seconds."""

    lowest: Annotated[float, Field(ge=1, le=8)] = 3.0  # Hz: blinks and movement lie below
    rise: PositiveFloat = 3.8  # a frame adds to a rhythm's score if it stands out by more than this
    threshold: PositiveFloat = 4.5  # the score at which a rhythm is as likely as not
    memory: PositiveFloat = 120.0  # the baseline forgets over this time
    warm_up: Annotated[float, Field(ge=10)] = 20.0

    @property
    def lowest_frequency(self) -> float:
        return self.lowest


class RhythmDetector(OnsetDetector):
    """Looks for a peak in the spectrum that is new, and lasts."""

    name = "rhythm"
    Settings = RhythmSettings
    tuning: ClassVar[RhythmTuning] = RhythmTuning()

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
            min_duration=math.ceil((preset.min_duration - FRAME / 2) / STRIDE) + 1,
            oldest_onset=round(max(preset.window / 3, preset.min_duration) / STRIDE),
            min_gap=round(preset.min_gap / STRIDE),
            tuning=self.tuning,
        )
        self._packed_plan = packed(self._plan)
        self.table = Table(channel=CHANNEL)

    def start(self, row: int, channel: str, rate: float) -> None:
        super().start(row, channel, rate)
        self.table.clear(row)
        waveform.prepare(self.table["channel"][row], rate, self.settings.memory)
        spectra.prepare(self.table["channel"][row], rate)
        self.gap(row)

    def gap(self, row: int) -> None:
        waveform.interrupt(self.table["channel"][row])

    def ready(self, rows: Integers) -> NDArray[np.bool_]:
        channels = self.table["channel"]
        warm: NDArray[np.bool_] = channels["frames"][rows] >= self._plan.warm_up
        warm &= channels["epochs"][rows] > 0
        return warm & (channels["run"][rows] >= channels["frame_samples"][rows])

    def find(self, batch: Batch) -> list[Pick]:
        return Pick.from_records(_run(self.table["channel"], batch, self._packed_plan))


@kernel
def _run(channels: Any, batch: Batch, plans: Any) -> Any:
    differences, work = np.empty(waveform.capacity(channels, batch)), np.empty((7, BINS))
    plan, latest, found = plans[0], np.zeros(1, RECORD), np.zeros(0, RECORD)
    for packet, row in enumerate(batch.rows):
        channel = channels[row]
        for index in range(batch.bounds[packet], batch.bounds[packet + 1]):
            released = waveform.screen(channel, batch.samples[index], differences)
            if released and channel.resumed:
                _resume(channel)
            for k in range(released):
                if spectra.add_sample(channel, differences[k]) and channel.bins > plan.lowest:
                    end_ns = waveform.time_after(channel, batch, packet, index, released - 1 - k)
                    if _frame(channel, work, end_ns, plan, latest[0]):
                        latest[0].row, latest[0].known_ns = row, end_ns
                        found = np.concatenate((found, latest))
    return found


@part
def _resume(channel: Any) -> None:
    channel.resumed = channel.run = 0
    channel.delays[:] = 0.0
    _clear_paths(channel)


@part
def _frame(channel: Any, work: Floats, end_ns: int, plan: Plan, found: Any) -> bool:
    """End a frame. Returns whether it has put a finding in `found`."""
    powers, levels, rises, gains = work[3], work[4], work[5], work[6]
    spectra.measure(channel, work, powers)
    spectra.smooth(powers, levels)
    np.subtract(levels, channel.baseline, rises)
    is_found = False
    if channel.frames >= plan.warm_up and channel.epochs:
        spectra.score(channel, powers, rises, plan, gains)
        _extend_paths(channel, gains, plan)
        is_found = _report(channel, rises, gains, end_ns, plan, found)
    else:
        _clear_paths(channel)
        channel.reported = 0.0
    spectra.learn_baseline(channel, levels, plan)
    return is_found


@part
def _extend_paths(channel: Any, gains: Floats, plan: Plan) -> None:
    before, tuning = channel.paths.copy(), plan.tuning
    for k in range(channel.bins):
        source, score = k, before[k].score
        for other in (k - 1, k + 1):
            near = k >= plan.lowest and plan.lowest <= other < channel.bins
            if near and before[other].score - tuning.drift_cost > score:
                source, score = other, before[other].score - tuning.drift_cost
        old, path = before[source], channel.paths[k]
        # The score is bounded, so that it soon returns to zero when the rhythm stops.
        path.score = min(max(score + gains[k], 0.0), 2 * tuning.steady_cost * plan.threshold)
        path.frames = old.frames + 1 if path.score else 0.0
        path.origin, path.centre = old.origin, old.centre
        path.gained = old.gained if old.frames else 0.0
        if gains[k] > 0:
            if path.gained < tuning.frequency_memory:
                path.origin += (k - path.origin) * gains[k] / (path.gained + gains[k])
            path.gained += gains[k]
            path.centre += (k - path.centre) * gains[k] / min(path.gained, tuning.frequency_memory)


@part
def _clear_paths(channel: Any) -> None:
    for path in channel.paths:
        path.score = path.frames = 0.0


@part
def _strength(path: Any, k: int, plan: Plan) -> float:
    low, high, tuning = min(path.origin, path.centre), max(path.origin, path.centre), plan.tuning
    has_evolved = high - low >= tuning.evolved or k == FALL_PATH
    highest_normal = tuning.alpha_high if has_evolved else tuning.spindle_high
    if low >= tuning.alpha_low and high <= highest_normal:
        return 0.0
    return float(path.score / plan.threshold / (1.0 if has_evolved else tuning.steady_cost))


@part
def _report(
    channel: Any, rises: Floats, gains: Floats, end_ns: int, plan: Plan, found: Any
) -> bool:
    """One rhythm is one finding, which is reported again as it grows stronger."""
    best, strength, tuning = 0, 0.0, plan.tuning
    for k in range(channel.bins):
        if gains[k] > 0 and channel.paths[k].frames >= plan.min_duration:
            each = _strength(channel.paths[k], k, plan)
            if each > strength:
                best, strength = k, each
    channel.quiet = 0 if strength > WEAKEST else channel.quiet + 1
    if channel.quiet > (plan.min_gap if channel.reported >= 1 else FRAME / STRIDE):
        channel.reported = 0.0
    is_stronger = strength > max(WEAKEST, tuning.revision * channel.reported)
    if not (is_stronger or channel.reported < 1 <= strength):
        return False
    if channel.reported < 1:
        _set_times(channel, channel.paths[best].frames, end_ns, plan.oldest_onset)
    elif end_ns - channel.times[0] > 1.25 * plan.oldest_onset * STRIDE * 1e9:
        return False  # Its onset is too far back in the window to revise.
    channel.reported = found.strength = strength
    found.time_ns, found.low_ns, found.high_ns = channel.times
    if best == FALL_PATH:
        low, width = spectra.fast_stretch(channel, rises, tuning), tuning.fast_width
        rise = rises[plan.lowest : tuning.slow_below].mean()
    else:
        low, width, rise = best - 1, 2, rises[best]
    found.what, found.size = SPECTRUM, math.exp(min(max(rise, -200.0), 200.0))
    found.band_low, found.band_high = low / BINS_PER_HZ, (low + width) / BINS_PER_HZ
    return True


@part
def _set_times(channel: Any, frames: float, end_ns: int, oldest_onset: int) -> None:
    """A strong rhythm shows as soon as it enters a frame, and a faint one once it fills one."""
    stride = channel.stride_samples * channel.decimation / channel.rate
    began, dated = (frames - 1) * stride, min(frames - 1, oldest_onset) * stride
    channel.times[0] = end_ns - round((dated + FRAME / 2) * 1e9)
    channel.times[1] = end_ns - round((began + 1.5 * FRAME) * 1e9)
    channel.times[2] = end_ns - round(dated * 1e9)
