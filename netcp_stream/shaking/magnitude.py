"""A source's magnitude, from the peaks that its waves have made so far.

Each station gives the mean of the magnitudes that its displacement, velocity and acceleration
imply. Until its S wave has peaked that is at least what its P wave implies, so it can only rise.
"""

from __future__ import annotations

import math
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from netcp_core.arrays import Floats, Indices
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import Pick
from netcp_stream.shaking.hypocentre import Hypocentre
from netcp_stream.shaking.relations import P, S, log_peaks, magnitudes
from netcp_stream.shaking.stations import BIN_NS, BINS, CLIPPED, MOTIONS, Stations
from netcp_stream.shaking.tuning import TUNING

Flags = NDArray[np.bool_]

SIGMAS_90 = 1.645
_MAGNITUDE_PER_LOG_KM = 0.7  # by the natural logarithm of distance, in the relations


class Readings(NamedTuple):
    """What each station has had of a source. Peaks are log10 of SI, less the station's term."""

    names: list[str]
    km: Floats
    soil: Floats
    peaks: Floats  # (stations, wave, motion): of P, and of everything so far; NaN with no data
    is_seen: Flags  # of the same shape: above the noise, and so not only an upper bound
    is_clipped: Flags
    p_age: Floats  # the seconds of its P wave that it has had
    has_peaked: Flags


def duration(magnitude: float, km: Floats) -> Floats:
    """The seconds of shaking after the S wave comes."""
    return TUNING.least_duration + TUNING.path_duration * km + _rupture(magnitude)


def _rupture(magnitude: Any) -> Any:
    return TUNING.rupture_duration * 10 ** ((magnitude - 5) / 2)


def _is_outlasted(magnitude: Any, readings: Readings) -> Floats:
    """The chance that such a rupture is longer than each station's P wave so far."""
    ratios = _rupture(magnitude) / readings.p_age.clip(0.1)
    return np.asarray(ndtr(np.log10(ratios) / TUNING.rupture_spread))


def read_envelopes(
    stations: Stations, rows: Indices, source: Hypocentre, size: float, next_ns: Mapping[str, int]
) -> Readings:
    """`size` is the magnitude so far, and `next_ns` when a later earthquake reached a channel."""
    km = source.distances(stations.sensors["place"][rows])
    near = np.argsort(km, kind="stable")[: TUNING.most_stations]
    rows, km = rows[near], km[near]
    names = [stations.names[row] for row in rows.tolist()]
    p_wave, s_wave = km / TUNING.fastest_p - TUNING.early, km / TUNING.s_speed
    ends = s_wave + duration(size, km)
    for k, name in enumerate(names if next_ns else ()):
        cut = (next_ns.get(name, source.time_ns) - source.time_ns) / NS_PER_SECOND
        ends[k] = min(cut, ends[k]) if cut > s_wave[k] + TUNING.early else ends[k]
    # If the source is nearer than it seems, S follows P sooner.
    nearest = (km - 2 * source.error).clip(0)
    p_ends = km / TUNING.p_speed + nearest * (1 / TUNING.fastest_s - 1 / TUNING.p_speed)
    edges = np.column_stack([p_wave - TUNING.noise_span, p_wave, p_ends, ends])
    windows = stations.peaks(rows, source.after(edges))
    noise, peaks = windows[:, :1, :MOTIONS], np.maximum.accumulate(windows[:, 1:], axis=1)
    is_kept = source.after(edges[:, 0]) > stations.heads_ns(rows) - BINS * BIN_NS
    motions = peaks[..., :MOTIONS] * is_kept[:, None, None]
    logs = np.log10(np.where(motions > 0, motions, np.nan)) - stations.terms_of(names)[:, None]
    heard = (stations.heads_ns(rows) - source.time_ns) / NS_PER_SECOND
    is_seen, is_clipped = motions > TUNING.above_noise * noise, peaks[:, S, CLIPPED] > 0
    progress = heard - km / TUNING.p_speed, heard > (s_wave + ends) / 2
    return Readings(names, km, stations.sensors["soil"][rows], logs, is_seen, is_clipped, *progress)


def read_picks(stations: Stations, picks: Sequence[Pick], source: Hypocentre) -> Readings:
    """For channels of onsets. A picker's window for P may hold the S, so S takes the larger."""
    names = list(dict.fromkeys(pick.channel for pick in picks))
    sensors = stations.sensors[[stations.rows[name] for name in names]]
    place = {name: k for k, name in enumerate(names)}
    peaks, has_s = np.full((len(names), 2, MOTIONS), np.nan), np.zeros(len(names), bool)
    orders, metres = sensors["order"].tolist(), sensors["metres"].tolist()
    for pick in picks:
        k, is_s = place[pick.channel], (pick.phase or "")[:1].upper() == "S"
        own = peaks[k, S if is_s else P :, orders[k]]
        own[:] = np.fmax(own, math.log10(abs(pick.amplitude or 0) * metres[k]))
        has_s[k] |= is_s
    peaks -= stations.terms_of(names)[:, None]
    km, ages = source.distances(sensors["place"]), np.full(len(names), TUNING.growing)
    is_clipped = np.zeros(len(names), bool)
    return Readings(names, km, sensors["soil"], peaks, np.isfinite(peaks), is_clipped, ages, has_s)


def joined(one: Readings, other: Readings) -> Readings:
    arrays = (np.concatenate(pair) for pair in zip(one[1:], other[1:], strict=True))
    return Readings(one.names + other.names, *arrays)


def estimate(
    readings: Readings, sites: Sequence[str], picked: Container[str], error: float
) -> tuple[float, float] | None:
    """The magnitude and its error at 90%. `error` is the place's, and `sites` are by station."""
    sizes, is_seen = _station_magnitudes(readings)
    used = _usable(readings, np.isfinite(sizes), is_seen)
    if not (used & is_seen).any():  # as in a coda, where only its picks show it
        used = is_seen = np.isfinite(sizes) & [name in picked for name in readings.names]
        if not used.any():
            return None
    loudest = sites[int(np.argmax(np.where(used, sizes, -np.inf)))]
    if (others := used & (np.array(sites) != loudest)).any():
        second = sizes[others].max()
        sizes = np.where(sizes > second + TUNING.lone_excess, second, sizes)
    weights = (readings.p_age / TUNING.growing).clip(0.05, 1)
    is_upper, is_lower = used & ~is_seen & (weights == 1), used & readings.is_clipped
    # A P wave says little of a rupture that has probably outlasted it.
    outlasted = _is_outlasted(sizes[used & is_seen].max(), readings) * ~readings.has_peaked
    shares = weights * np.maximum(1 - outlasted, TUNING.least_share)
    exact = used & is_seen & ~is_lower
    size = _robust_mean(sizes, shares, exact if exact.any() else is_lower)
    # A bound says something only where it contradicts the others.
    counted = exact | (is_upper & (sizes < size)) | (is_lower & (sizes >= size))
    counted = counted if counted.any() else is_lower
    size = _robust_mean(sizes, shares, counted)
    spread = max(1.5 * float(np.median(abs(sizes[counted] - size))), TUNING.station_error)
    errors = (
        TUNING.relation_error,
        spread / math.sqrt(weights[counted].sum()),
        TUNING.unfinished_error * (1 - (readings.has_peaked & exact)[counted].mean()),
        _MAGNITUDE_PER_LOG_KM * min(error / max(np.median(readings.km[counted]), 1.0), 1.0),
    )
    return size, SIGMAS_90 * math.hypot(*errors)


def site_residuals(readings: Readings, size: float) -> Iterator[tuple[str, Floats]]:
    """By how much each station's motions exceeded its term and the other stations', or NaN."""
    is_whole = readings.has_peaked & ~readings.is_clipped & (readings.km <= TUNING.reach)
    is_seen = readings.is_seen[:, S] & is_whole[:, None]
    is_seen &= is_seen.sum(axis=0) >= TUNING.teaching_stations
    residuals = (readings.peaks - log_peaks(size, readings.km, readings.soil))[:, S]
    for motion in np.flatnonzero(is_seen.any(axis=0)):
        residuals[:, motion] -= np.median(residuals[is_seen[:, motion], motion])
    bound = 3 * TUNING.site_spread  # so that no one peak teaches much
    residuals = np.where(is_seen, residuals.clip(-bound, bound), np.nan)
    return ((readings.names[k], residuals[k]) for k in np.flatnonzero(is_seen.any(axis=1)))


def _station_magnitudes(readings: Readings) -> tuple[Floats, Flags]:
    """Each station's, and whether it has moved. If not, it is the most that noise could hide."""
    by_wave = magnitudes(readings.peaks, readings.km, readings.soil)
    by_p = np.where(readings.has_peaked[:, None], np.nan, by_wave[:, P])
    sizes = np.fmax(by_wave[:, S], by_p)
    is_seen = readings.is_seen[:, S]
    counts = is_seen.sum(axis=1)
    least = np.fmin.reduce(np.where(is_seen, sizes, np.nan), axis=1, keepdims=True)
    means = np.where(is_seen, np.minimum(sizes, least + TUNING.motion_excess), 0).sum(axis=1)
    means /= counts.clip(1)
    # A rupture that may still be going on will end larger.
    means += TUNING.growth * _is_outlasted(means, readings) * ~readings.has_peaked
    return np.where(counts, means, np.fmin.reduce(sizes, axis=1)), counts > 0


def _usable(readings: Readings, has_data: Flags, is_seen: Flags) -> Flags:
    used = has_data & (is_seen | (readings.p_age > 0))
    nearest = np.sort(readings.km[used & is_seen])[: TUNING.enough]
    used &= readings.km <= nearest.max(initial=TUNING.reach)
    peaked = used & readings.has_peaked
    return peaked if (peaked & is_seen).sum() >= TUNING.enough else used


def _robust_mean(values: Floats, weights: Floats, chosen: Flags) -> float:
    order = np.argsort(values[chosen])
    values, weights = values[chosen][order], weights[chosen][order]
    median = np.interp(weights.sum() / 2, weights.cumsum() - weights / 2, values)
    bounded = values.clip(median - TUNING.outlier, median + TUNING.outlier)
    return float(bounded @ weights / weights.sum())
