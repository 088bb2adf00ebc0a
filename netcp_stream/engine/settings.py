"""What a user can set, and the waiting times that follow from a preset."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from netcp_core.errors import InputError
from netcp_stream.channels.selection import matches_any
from netcp_stream.channels.thresholds import Threshold, check_thresholds
from netcp_stream.channels.velocity import check_layers
from netcp_stream.detectors.registry import detector_of, plug_in, with_detector
from netcp_stream.packet import NS_PER_SECOND, is_number
from netcp_stream.pick import SHARPNESS, WEAKEST
from netcp_stream.presets import Preset, get_preset
from netcp_stream.presets.choice import with_second_detector

_DURATIONS_IN_WINDOW = 2.5
_MOST_TICKS = 20_000  # to which a minimum duration may stretch the window
_MOST_SENSITIVITY = int(WEAKEST**-SHARPNESS)  # of one channel: no weaker pick leaves a detector


@dataclass(frozen=True)
class EngineSettings:
    """What an `Engine` detects, and on which channels. See `Engine` for an example.

    Args:
        preset: a `Preset` or its name. With none, the graph's is used, or else one that suits the
            data.
        source: the name that alerts carry.
        seed: of the sampler.
        channels, exclude: globs of the channels to watch (by default, all) and to leave out.
        positions: (east, north) in km, by station or by channel.
        sensitivity: multiplies the odds of every change. None keeps the preset's.
        min_duration: the seconds that a change must last. None keeps the preset's.
        max_channels: further channels are refused.
        probabilities: whether to build the `probabilities` messages.
        detector: a name, or a `Detector` or `Picker` class. None keeps the preset's.
        detector_settings: that detector's own settings, by name.
        record_picks: whether to keep picks and coverage for `Engine.take_picks`.
        retire_after: the seconds of silence, beside channels that go on, after which a channel is
            forgotten.
        velocity: layers from the top down, each the depth of its top in km below sea level, and
            the speeds of P and S in km/s. With none, they are learned.
        channel_sensitivity: by glob, a further factor on the odds of those channels' changes. The
            first glob that matches counts.
        thresholds: the values that channels should not pass, which raise `exceedance` alerts.
        incident_every: the seconds between the incidents that ordinary running may raise for being
            rare. None is 8 hours, or 190 ticks if that is longer.
        forwards: whether to give digests for a hub, in place of alerts.
    """

    preset: Preset | str | None = None
    source: str = "main"
    seed: int = 0
    channels: Sequence[str] = ()
    exclude: Sequence[str] = ()
    positions: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    sensitivity: float | None = None
    min_duration: float | None = None
    max_channels: int = 10_000
    probabilities: bool = True
    detector: str | type | None = None
    detector_settings: Mapping[str, Any] = field(default_factory=dict)
    record_picks: bool = False
    retire_after: float = 86_400.0
    velocity: Sequence[tuple[float, float, float]] = ()
    channel_sensitivity: Mapping[str, float] = field(default_factory=dict)
    thresholds: Sequence[Threshold] = ()
    incident_every: float | None = None
    forwards: bool = False

    def __post_init__(self) -> None:
        for glob, factor in self.channel_sensitivity.items():
            if not (is_number(factor) and 0 < factor <= _MOST_SENSITIVITY):
                limits = f"above 0 and at most {_MOST_SENSITIVITY}"
                raise InputError(f"the sensitivity of {glob!r} must be {limits}, not {factor!r}")
        if self.max_channels < 1:
            raise InputError(f"max_channels must be at least 1, not {self.max_channels}")
        if not 0 < self.retire_after < 10**9:
            raise InputError(f"retire_after must be seconds above 0, not {self.retire_after}")
        if (every := self.incident_every) is not None and not (
            is_number(every) and 1 <= every < 1e11
        ):
            raise InputError(f"incident_every must be at least 1 second, and is {every!r}")
        if self.seed < 0:
            raise InputError(f"the seed must not be negative, and is {self.seed}")
        check_layers(self.velocity)
        check_thresholds(self.thresholds)
        # A bad name or number is refused now, and not when the first packet comes.
        preset = get_preset(self.preset) if isinstance(self.preset, str) else self.preset
        if preset and self.preset not in ("process", "raw"):  # Their tick is not yet known.
            self.check_fits(preset)
        if self.detector is not None:
            plug_in(self.detector)
        if preset or self.detector is not None:
            self.tuned(preset or get_preset("seismic"))
        else:
            self._with_alert_settings(get_preset("seismic"))

    def tuned(self, preset: Preset) -> Preset:
        """`preset` with the user's detector and alert settings."""
        tuned = self._with_alert_settings(preset)
        tuned = with_detector(tuned, self.detector, self.detector_settings)
        if self.channel_sensitivity and not detector_of(tuned).kind.takes_onsets:
            name = tuned.conditioning.kind
            raise InputError(f"the {name} detector has one sensitivity for all channels")
        return tuned

    def second(self, tuned: Preset) -> Preset | None:
        """The same timings, with the detector for the channels that the preset's does not suit.

        A detector that the user names takes every channel.
        """
        return None if self.detector else with_second_detector(tuned)

    def sensitivity_of(self, channel: str) -> float:
        """Beyond the preset's."""
        factors = self.channel_sensitivity.items()
        return next((factor for glob, factor in factors if matches_any(channel, [glob])), 1.0)

    def check_fits(self, preset: Preset) -> None:
        """Refuses a minimum duration that the preset's window cannot be stretched to hold."""
        longest = max(_MOST_TICKS * preset.tick, preset.window) / _DURATIONS_IN_WINDOW
        if (self.min_duration or 0) > longest:
            raise InputError(
                f"a minimum duration of {self.min_duration:g} s is too long: under the "
                f"{preset.name} preset it can be at most {longest:g} s"
            )

    def retire_ns(self, timing: Timing) -> int:
        return max(round(self.retire_after * NS_PER_SECOND), timing.window)

    def _with_alert_settings(self, preset: Preset) -> Preset:
        tuned = preset.replace(sensitivity=self.sensitivity, min_duration=self.min_duration)
        # A change is looked for in the window's newer half, and must last before it leaves that.
        return tuned.replace(window=max(tuned.window, _DURATIONS_IN_WINDOW * tuned.min_duration))


@dataclass(frozen=True, slots=True)
class Timing:
    """Nanoseconds of data time. The figures beside them are those of the `seismic` preset."""

    hop: int  # 0.2 s
    window: int  # 20 s: a channel further behind the network makes no lead-lag claims
    reorder: int  # 2 s: how long a hole is waited for
    stride: int  # 5 s: the most that a channel advances between two hops
    patience: int  # 10 s: before a channel is called silent, or a strange clock is believed
    latest: int  # 10 min: data further behind than this is not late, but has a wrong clock

    @classmethod
    def of(cls, preset: Preset) -> Timing:
        hop, window = round(preset.hop * NS_PER_SECOND), round(preset.window * NS_PER_SECOND)
        stride, patience, latest = window // 4, window // 2, 30 * window
        return cls(hop, window, min(10 * hop, stride), stride, patience, latest)
