"""The peak that an earthquake will bring to each place, and when.

The relations give a median from the magnitude. Three things then correct it: the place's learned
term, the residuals of this earthquake's peaks at like distances, and the place's own P wave.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from netcp_core.arrays import Floats
from netcp_stream.shaking.hypocentre import Hypocentre
from netcp_stream.shaking.magnitude import SIGMAS_90, Readings, duration
from netcp_stream.shaking.relations import P, S, log_peaks
from netcp_stream.shaking.tuning import TUNING

_PER_MAGNITUDE = 0.7  # log10 of a peak, in the relations


class Targets(NamedTuple):
    """The channels and places that have thresholds."""

    names: list[str]
    sensors: Any  # their records, as `Stations` has them


class Expected(NamedTuple):
    """By target. Peaks are log10 of SI, and times are seconds from the origin."""

    peak: Floats
    spread: Floats
    p_peak: Floats
    p_wave: Floats
    s_wave: Floats
    peaked: Floats  # by when it has had its peak

    def peaks(self) -> Floats:
        """Of one target: the 5%, 50% and 95% points, in SI."""
        return np.asarray(10 ** (self.peak + np.array([-1, 0, 1]) * SIGMAS_90 * self.spread))

    def times(self, bar: float) -> Floats:
        """The same for when it passes `bar`, which a large enough P wave does by itself."""
        sigmas = (self.p_peak - bar) / self.spread
        soonest_s = self.s_wave * TUNING.s_speed / TUNING.fastest_s
        first = self.p_wave if sigmas > -SIGMAS_90 else soonest_s
        middle = (self.p_wave + self.s_wave) / 2 if sigmas > 0 else self.s_wave
        return np.array([first - TUNING.early, middle, self.peaked + TUNING.early])


def expect(
    source: Hypocentre,
    size: tuple[float, float],
    readings: Readings,
    targets: Targets,
    terms: Floats,
) -> Expected:
    magnitude, doubt = size[0], size[1] / SIGMAS_90
    sensors, each = targets.sensors, np.arange(len(targets.names))
    km, orders = source.distances(sensors["place"]), sensors["order"]
    medians = (log_peaks(magnitude, km, sensors["soil"]) + terms[:, None])[each, :, orders]
    residuals = readings.peaks - log_peaks(magnitude, readings.km, readings.soil)
    bias, support = _bias(readings, residuals[:, S], km, orders)
    own, weight = _own_p_waves(readings, residuals[:, P], targets)
    variance = TUNING.site_spread**2 * (1 - TUNING.own_p * weight)
    variance += TUNING.event_spread**2 / (1 + support)
    # Among the stations that have moved, their peaks speak for themselves. Beyond them the doubt
    # in the magnitude counts, and small earthquakes are far commoner than large ones.
    seen_km = readings.km[readings.is_seen[:, S].any(axis=1)].max(initial=1)
    beyond = (1 - seen_km / km.clip(1)).clip(0)
    bias -= beyond * _PER_MAGNITUDE * math.log(10) * doubt**2
    variance += (_PER_MAGNITUDE * doubt) ** 2 * np.maximum(beyond, 1 / (1 + support))
    s_wave = km / TUNING.s_speed
    times = km / TUNING.p_speed, s_wave, s_wave + duration(magnitude, km) / 2
    return Expected(medians[:, S] + bias + own, np.sqrt(variance), medians[:, P], *times)


def _bias(readings: Readings, residuals: Floats, km: Floats, orders: Any) -> tuple[Floats, Floats]:
    """By target, the mean residual of the peaks so far, and how many stations that is worth.

    Attenuation differs by region, so a station counts for less at a distance unlike its own. One
    that is still shaking or was clipped counts only if it is above the relations already.
    """
    is_whole = (readings.has_peaked & ~readings.is_clipped)[:, None]
    counts = np.where(
        readings.is_seen[:, S], is_whole | (residuals > 0), is_whole & (residuals < 0)
    )
    ratios = km.clip(1)[:, None] / readings.km.clip(1)
    weights = np.minimum(ratios, 1 / ratios) * counts.T[orders]
    bounded = np.nan_to_num(residuals).clip(-3 * TUNING.site_spread, 3 * TUNING.site_spread)
    support, prior = weights.sum(axis=1), (TUNING.site_spread / TUNING.event_spread) ** 2
    return (weights * bounded.T[orders]).sum(axis=1) / (support + prior), support


def _own_p_waves(readings: Readings, residuals: Floats, targets: Targets) -> tuple[Floats, Floats]:
    """By target, what its own P wave adds, beside the other stations', and how far it has come."""
    added, weights = np.zeros((2, len(targets.names)))
    place = {name: k for k, name in enumerate(readings.names)}
    pairs = [(at, place[name]) for at, name in enumerate(targets.names) if name in place]
    if not pairs:
        return added, weights
    ats, ks = np.transpose(pairs)
    orders = targets.sensors["order"][ats]
    s_after_p = readings.km * (1 / TUNING.s_speed - 1 / TUNING.p_speed)
    progress = (readings.p_age / s_after_p.clip(TUNING.growing)).clip(0, 1)
    is_seen = readings.is_seen[:, P]
    others = progress[:, None] * is_seen
    usual = (others * np.nan_to_num(residuals)).sum(axis=0) / (others.sum(axis=0) + 1)
    excess = np.nan_to_num(residuals[ks, orders] - usual[orders])
    # A P wave that is large already counts in full, and one that is small may yet grow.
    weights[ats] = np.where(excess > 0, is_seen[ks, orders], progress[ks]) * (excess != 0)
    added[ats] = TUNING.own_p * weights[ats] * excess.clip(-1, 1)
    return added, weights
