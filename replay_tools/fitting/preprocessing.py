"""The paper's batch preprocessing: band, decimation, differencing, time range, standardising.

It works a packet at a time, so memory does not grow with the recording. Standardising needs the
whole recording's mean and variance, and so reads it twice.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.message import parse_time
from netcp_stream.packet import NS_PER_SECOND, Packet
from replay_tools.feed import Source
from replay_tools.recording import Recording, clip

ORDER = 4  # of the causal Butterworth filters
ALIAS_MARGIN = 0.8  # Decimation keeps frequencies up to this share of the new Nyquist frequency.
LEAD_IN = 30  # periods of the band's lowest edge that are read early, for the filter to settle

_FAR = 2**63


@dataclass(frozen=True)
class Preprocessing:
    """The steps, in the order that they are applied. `low` and `high` are in Hz."""

    low: float | None = None
    high: float | None = None
    decimate: int = 1
    difference: bool = False
    standardise: bool = False

    def __post_init__(self) -> None:
        edges = [edge for edge in (self.low, self.high) if edge is not None]
        if not (np.diff([0, *edges, np.inf]) > 0).all():
            raise InputError("a band's edges must be above 0 Hz, with the lower one first")
        if self.decimate < 1:
            raise InputError(f"--decimate must be at least 1, not {self.decimate}")

    def __bool__(self) -> bool:
        return self != Preprocessing()

    def to_dict(self) -> dict[str, Any] | None:
        return asdict(self) if self else None

    def describe(self) -> str:
        """The steps in a few words, or none."""
        low, high = (f"{edge:g}" if edge else "" for edge in (self.low, self.high))
        band = f"{low} to {high}" if low and high else f"above {low}" if low else f"below {high}"
        said = {
            f"{band} Hz": low or high,
            f"decimated by {self.decimate}": self.decimate > 1,
            "differenced": self.difference,
            "standardised": self.standardise,
        }
        return ", ".join(words for words, applies in said.items() if applies)

    def check_rate(self, channel: str, rate: float) -> None:
        """Refuse a band that this channel's samples cannot hold."""
        nyquist = rate / self.decimate / 2
        if (edge := self.high or self.low or 0) >= nyquist:
            sampled = f"{rate / self.decimate:g} Hz" + " once decimated" * (self.decimate > 1)
            advice = f"; for a high-pass alone, give --band {self.low:g}-" if self.low else ""
            raise InputError(
                f"the band's edge at {edge:g} Hz is not below the Nyquist frequency of {channel}, "
                f"which is {nyquist:g} Hz (it is sampled at {sampled})"
                + advice
                * ((self.low or 0) < nyquist)
            )

    def sections(self, rate: float) -> NDArray | None:
        """The filter for this rate as second-order sections, or None if there is nothing to cut."""
        from scipy.signal import butter

        low, high = self.low, self.high
        if high is None and self.decimate > 1:
            high = max(ALIAS_MARGIN * rate / self.decimate / 2, 1.01 * (low or 0))
        if low and high:
            return butter(ORDER, [low, high], "bandpass", fs=rate, output="sos")
        if low or high:
            kind = "highpass" if low else "lowpass"
            return butter(ORDER, low or high, kind, fs=rate, output="sos")
        return None


def parse_band(text: str | None) -> tuple[float | None, float | None]:
    """`1-30` is a band-pass, `4-` a high-pass and `-30` or `0-30` a low-pass."""
    if text is None:
        return None, None
    try:
        low, high = (float(edge) if edge.strip() else None for edge in text.split("-"))
    except ValueError:
        low = high = None
    if not low and high is None:
        raise InputError(
            f"--band takes Hz as 1-30, 4- (high-pass) or 0-30 (low-pass), not {text!r}"
        )
    return low or None, high


def time_range(recording: Source, start: str | None, end: str | None) -> tuple[int, int]:
    """`--start` and `--end` in nanoseconds. Each is a time, or seconds from the first sample."""

    def moment(text: str) -> int:
        try:
            try:
                return recording.start_ns + round(float(text) * NS_PER_SECOND)
            except ValueError:
                return parse_time(text)
        except (ValueError, OverflowError):
            raise InputError(f"{text!r} is neither an ISO 8601 time nor seconds") from None

    return moment(start) if start else recording.start_ns, moment(end) if end else _FAR


class Prepared:
    """The part of a recording between two times, after `steps`."""

    def __init__(
        self,
        recording: Recording,
        steps: Preprocessing,
        start_ns: int | None = None,
        end_ns: int | None = None,
    ) -> None:
        for channel in recording.channels:
            steps.check_rate(channel.name, channel.rate)
        self.recording, self.steps = recording, steps
        self.start_ns = (
            recording.start_ns if start_ns is None else max(start_ns, recording.start_ns)
        )
        self.end_ns = _FAR if end_ns is None else end_ns
        self._scales: dict[str, tuple[float, float]] | None = None

    def expected_samples(self) -> float:
        """About how many samples `packets` will give."""
        return sum(
            channel.samples / self.steps.decimate * inside / (channel.end_ns - channel.start_ns)
            for channel in self.recording.channels
            if (inside := min(channel.end_ns, self.end_ns) - max(channel.start_ns, self.start_ns))
            > 0
        )

    def packets(self, seconds: float) -> Iterator[Packet]:
        if not self.steps.standardise:
            yield from self._filtered(seconds)
            return
        scales = self._scales = self._scales or _measure(self._filtered(seconds))
        for packet in self._filtered(seconds):
            mean, deviation = np.array([scales[name] for name in packet.channels]).T[..., None]
            yield replace(packet, samples=(packet.samples - mean) / deviation)

    def _filtered(self, seconds: float) -> Iterator[Packet]:
        steps = self.steps
        if not replace(steps, standardise=False):
            yield from self.recording.packets(seconds, self.start_ns, self.end_ns)
            return
        slowest = min(channel.rate for channel in self.recording.channels) / steps.decimate
        lead_in = round(LEAD_IN * NS_PER_SECOND / (steps.low or steps.high or slowest / 2))
        filters: dict[str, _ChannelFilter] = {}
        designs: dict[str, NDArray | None] = {}
        for packet in self.recording.packets(seconds, self.start_ns - lead_in, self.end_ns):
            if (rate := f"{packet.rate:.3g}") not in designs:
                steps.check_rate(packet.channels[0], packet.rate)
                designs[rate] = steps.sections(packet.rate)
            for name, samples in zip(packet.channels, packet.samples, strict=True):
                if name not in filters or not filters[name].continues_with(packet):
                    filters[name] = _ChannelFilter(steps, designs[rate], packet)
                part = filters[name].process(replace(packet, channels=(name,), samples=samples))
                if (part := clip(part, self.start_ns, self.end_ns)).samples.size:
                    yield part


class _ChannelFilter:
    """One channel's filter, from one gap to the next."""

    def __init__(self, steps: Preprocessing, sections: NDArray | None, first: Packet) -> None:
        self._steps, self._sections = steps, sections
        self._state: NDArray | None = None
        self._previous = np.nan  # the last sample kept, for differencing
        self._rate, self._due_ns = first.rate, first.start_ns
        # Counted from 1970, so that channels which start at different times keep the same samples.
        self._position = round(first.start_ns / NS_PER_SECOND * first.rate)

    def continues_with(self, packet: Packet) -> bool:
        in_step = abs(packet.start_ns - self._due_ns) * self._rate < 1.5 * NS_PER_SECOND
        return in_step and abs(packet.rate / self._rate - 1) < 0.01

    def process(self, packet: Packet) -> Packet:
        """`packet.samples` is one row, without its channel axis."""
        factor, length = self._steps.decimate, len(packet.samples)
        skipped = -self._position % factor
        kept = self._filter(packet.samples.astype(np.float64))[skipped::factor]
        self._position += length
        self._due_ns = packet.start_ns + round(length * NS_PER_SECOND / packet.rate)
        if self._steps.difference and kept.size:
            kept, self._previous = np.diff(kept, prepend=self._previous), kept[-1]
        start_ns = packet.start_ns + round(skipped * NS_PER_SECOND / packet.rate)
        return Packet(packet.channels, start_ns, packet.rate / factor, kept[None])

    def _filter(self, samples: NDArray) -> NDArray:
        """Filter each run of finite samples. A run starts as if its first value had always held."""
        from scipy.signal import sosfilt, sosfilt_zi

        finite = np.isfinite(samples)
        samples[~finite] = np.nan
        if self._sections is None:
            return samples
        for first, end in np.flatnonzero(np.diff(finite, prepend=0, append=0)).reshape(-1, 2):
            if first > 0 or self._state is None:
                self._state = sosfilt_zi(self._sections) * samples[first]
            run = samples[first:end]
            run[:], self._state = sosfilt(self._sections, run, zi=self._state)
        if not finite[-1]:
            self._state = None
        return samples


def _measure(packets: Iterator[Packet]) -> dict[str, tuple[float, float]]:
    """Each channel's mean and standard deviation. A constant channel's deviation is given as 1."""
    totals: dict[str, tuple[int, float, float]] = defaultdict(lambda: (0, 0.0, 0.0))
    for packet in packets:
        for name, row in zip(packet.channels, packet.samples, strict=True):
            count, mean, squares = totals[name]
            if (values := row[np.isfinite(row)].astype(np.float64)).size:
                # Pooled about the means, because a large offset would swamp raw sums of squares.
                pooled, shift = count + values.size, values.mean() - mean
                squares += values.size * (values.var() + shift**2 * count / pooled)
                totals[name] = pooled, mean + shift * values.size / pooled, squares
    return {
        name: (mean, float(np.sqrt(squares / max(count, 1))) or 1.0)
        for name, (count, mean, squares) in totals.items()
    }
