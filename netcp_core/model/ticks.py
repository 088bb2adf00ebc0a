"""One recording as the sampler sees it: each channel's statistics, tick by tick."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from netcp_core.arrays import Indices
from netcp_core.errors import InputError, whole
from netcp_core.model.segments.base import Floats, Segments

MAX_MAGNITUDE = 1e100  # sums of squares must stay finite
MIN_TRANSPOSED_CHANNELS = 50  # fewer channels than this may well outnumber their samples


@dataclass(frozen=True, eq=False)
class Ticks:
    """Data for `fit` as statistics, for ticks that hold any number of samples.

    Args:
        length: how many ticks the recording has.
        statistics: for each channel, (n, width) statistics of its segment model.
        ticks: for each channel, the n ascending ticks that those are of. The others hold no data
            and no change, and cost nothing. By default n is `length`.

    >>> data = nc.Ticks(10_000, [np.array([[12.0], [12.0]])], [np.array([400, 7_000])])
    >>> np.flatnonzero(nc.fit(data, nc.Onsets(), sweeps=50).change_probability > 0.5)
    array([ 400, 7000])
    """

    length: int
    statistics: Floats | Sequence[Floats]
    ticks: Sequence[Indices] | None = None

    def __post_init__(self) -> None:
        whole("length", self.length, least=1)
        if self.channels == 0:
            raise InputError("there are no channels")
        if self.ticks is not None and len(self.ticks) != self.channels:
            raise InputError(f"{len(self.ticks)} lists of ticks for {self.channels} channels")
        for channel in range(self.channels):
            ticks, statistics = self.of_channel(channel)
            if statistics.ndim != 2 or len(statistics) != len(ticks):
                raise InputError(
                    f"channel {channel} has {len(ticks)} ticks, "
                    f"but statistics of shape {statistics.shape}"
                )
            if (np.diff(ticks, prepend=-1, append=self.length) <= 0).any():
                raise InputError(f"channel {channel}'s ticks must ascend within the length")

    @property
    def channels(self) -> int:
        return len(self.statistics)

    def of_channel(self, channel: int) -> tuple[Indices, Floats]:
        ticks = np.arange(self.length) if self.ticks is None else self.ticks[channel]
        return np.asarray(ticks, np.int64), np.asarray(self.statistics[channel], float)


def as_recordings(y: Any, segments: Segments) -> list[Ticks]:
    """One recording or a list of them, each an array of samples or `Ticks` already."""
    if not isinstance(segments, Segments):
        raise InputError(f"segments must be a segment model such as AR(), not {segments!r}")
    several = isinstance(y, list | tuple) and len(y) > 0 and _is_recording(y[0])
    recordings = [_as_ticks(each, segments) for each in (y if several else [y])]
    if len(sizes := {recording.channels for recording in recordings}) > 1:
        raise InputError(f"recordings must have the same channels, but have {sorted(sizes)}")
    return recordings


def _is_recording(item: Any) -> bool:
    return isinstance(item, Ticks) or np.asarray(item, dtype=object).ndim == 2


def _as_ticks(y: Any, segments: Segments) -> Ticks:
    if not isinstance(y, Ticks):
        samples = _as_samples(y)
        return Ticks(samples.shape[1], segments.statistics(samples))
    for channel in range(y.channels):
        _, statistics = y.of_channel(channel)
        if statistics.shape[1] != segments.width:
            raise InputError(
                f"{segments!r} needs {segments.width} statistics a tick, not {statistics.shape[1]}"
            )
        if not (np.isfinite(statistics) | (statistics == segments.missing)).all():
            raise InputError(f"channel {channel} has statistics that are not finite")
    return y


def _as_samples(y: Any) -> Floats:
    try:
        if np.iscomplexobj(y):
            raise TypeError("they are complex")
        samples: Floats = np.atleast_2d(np.ma.filled(np.ma.asarray(y, dtype=float), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"y must be real numbers of shape (channels, time): {error}") from None
    if samples.ndim != 2:
        raise InputError(f"y must be (channels, time), not of shape {samples.shape}")
    if samples.size == 0:
        raise InputError(f"y is empty: its shape is {samples.shape}")
    channels, length = samples.shape
    if channels > length and channels >= MIN_TRANSPOSED_CHANNELS:
        raise InputError(
            f"y has {channels} channels of {length} samples, and looks transposed: "
            "it must be (channels, time). If it is right, pass it as Ticks"
        )
    if np.abs(samples[np.isfinite(samples)]).max(initial=0) > MAX_MAGNITUDE:
        raise InputError(f"y has values beyond {MAX_MAGNITUDE:g}: rescale it, or make them NaN")
    return samples
