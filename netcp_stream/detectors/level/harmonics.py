"""Cycles of any period, such as the tide's or a compressor's, as a sum of sinusoids.

They are fitted to a channel's moves and not to its levels, so that a step is one outlier. Each fit
starts from the last one's frequencies, takes on the clearest peaks of what those leave, and refines
all together. This is seldom due, so it is NumPy and no kernel.
"""

from typing import NamedTuple

import numpy as np

from netcp_stream.detectors.batch import Floats
from netcp_stream.detectors.level.state import HARMONICS, LevelTuning

_PADDING = 4  # Spectra are so many times finer than the moves can resolve.
_RIDGE = 1e-5  # Keeps two close frequencies from cancelling with huge weights.
_DAMPINGS = (1e-3, 0.1, 10.0)


def fit(moves: Floats, frequencies: Floats, tuning: LevelTuning) -> Floats:
    """(harmonics, 3): radians a step, and the weights of the cosine and the sine.

    `moves` is oldest first, with NaN where none is known. The newest is at step 0.
    """
    known = np.isfinite(moves)
    steps, moves = np.arange(1.0 - len(moves), 1)[known], moves[known]
    waves = np.zeros((0, 3))
    if len(moves) < tuning.fewest_for_harmonics:
        return waves
    moves = _winsorised(moves - _median(moves), tuning.harmonic_clip)
    if moves[1:] @ moves[:-1] <= tuning.least_smoothness * (moves @ moves):
        return waves
    found = _Fit.of(steps, moves, frequencies[frequencies > 0])
    for _ in range(tuning.harmonic_rounds):
        before = found.error
        if found.frequencies.size:
            moves = moves - found.left + _winsorised(found.left, tuning.harmonic_clip)
            found = _pruned(steps, moves, _refined(steps, moves, found), tuning)
        if found.error < tuning.cycle_gain * before:
            continue  # What is left while the frequencies still move is no new sinusoid.
        peak = _peak(steps, found.left, found.frequencies, tuning)
        if peak is None or len(found.frequencies) == HARMONICS:
            break
        found = _Fit.of(steps, moves, np.append(found.frequencies, peak))
    return np.column_stack([found.frequencies, *found.weights.reshape(2, -1)])


class _Fit(NamedTuple):
    """Least squares at these frequencies, beside a constant drift."""

    frequencies: Floats
    rows: Floats  # the cosines, the sines and a constant
    gram: Floats
    weights: Floats  # of the cosines and the sines
    left: Floats

    @classmethod
    def of(cls, steps: Floats, moves: Floats, frequencies: Floats) -> "_Fit":
        angles = np.outer(frequencies, steps).astype(np.float32)  # Much faster, and fine enough.
        rows = np.vstack([np.cos(angles), np.sin(angles), np.ones(len(steps))])
        gram = rows @ rows.T + _RIDGE * len(steps) * np.eye(len(rows))
        weights = np.linalg.solve(gram, rows @ moves)
        return cls(frequencies, rows, gram, weights[:-1], moves - weights @ rows)

    @property
    def error(self) -> float:
        return float(self.left @ self.left)


def _median(values: Floats) -> float:
    """Every channel comes here, and most go no further. `np.median` takes five times as long."""
    ordered = np.sort(values)
    return float(ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


def _winsorised(values: Floats, deviations: float) -> Floats:
    limit = deviations * np.abs(values).mean()
    return values.clip(-limit, limit)


def _peak(steps: Floats, left: Floats, taken: Floats, tuning: LevelTuning) -> float | None:
    """The strongest frequency that stands clear of the spectrum around it, if any does."""
    length = int(steps[-1] - steps[0]) + 1
    even = np.zeros(_PADDING << (length - 1).bit_length())
    even[(steps - steps[0]).astype(int)] = left
    power = np.abs(np.fft.rfft(even)) ** 2
    frequencies, resolution = np.linspace(0, np.pi, len(power)), 2 * np.pi / length
    is_free = frequencies >= tuning.fewest_periods * resolution
    is_free &= frequencies <= 2 * np.pi / tuning.shortest_period
    for frequency in taken:
        is_free &= np.abs(frequencies - frequency) > resolution / 2
    # Differences of white noise are blue, so the strongest need not be the one that stands out.
    reach = round(tuning.peak_neighbours * len(even) / length)
    bands = np.resize(power, (-(-len(power) // reach), reach))
    around = np.repeat(np.median(bands, axis=1), reach)[: len(power)]
    is_free &= power > tuning.peak_ratio * np.maximum(around, np.roll(around, -reach // 2))
    # A lasting change of drift is strongest at the very slowest frequencies, and a cycle is not.
    slowest = power[frequencies < (tuning.fewest_periods - 1) * resolution].max()
    is_free &= (power > 2 * slowest) | (frequencies > tuning.peak_neighbours * resolution)
    return float(frequencies[(power * is_free).argmax()]) if is_free.any() else None


def _refined(steps: Floats, moves: Floats, found: _Fit) -> _Fit:
    """After a step of Levenberg-Marquardt in the frequencies, if one lowers the error."""
    count, length = len(found.frequencies), steps[-1] - steps[0]
    cosines, sines = found.rows[:count], found.rows[count:-1]
    slopes = found.weights[count:, None] * cosines - found.weights[:count, None] * sines
    slopes *= steps / length
    # The weights follow the frequencies, so only what they cannot make up for counts.
    slopes -= np.linalg.solve(found.gram, found.rows @ slopes.T).T @ found.rows
    curvature, gradient = slopes @ slopes.T, slopes @ found.left
    for damping in _DAMPINGS:
        damped = curvature + damping * np.diag(curvature.diagonal())
        nudges = np.linalg.lstsq(damped, gradient, rcond=None)[0] / length
        tried = _Fit.of(steps, moves, found.frequencies + nudges)
        if tried.error < found.error:
            return tried
    return found


def _pruned(steps: Floats, moves: Floats, found: _Fit, tuning: LevelTuning) -> _Fit:
    """Without the sinusoid that the others could best do without, if they can."""
    count, length = len(found.frequencies), steps[-1] - steps[0]
    costs = found.weights**2 / np.linalg.inv(found.gram).diagonal()[:-1]
    costs = costs[:count] + costs[count:]
    costs[(found.frequencies * length < 2 * np.pi) | (found.frequencies > 0.9 * np.pi)] = 0
    if costs.min() > tuning.faintest * found.error / len(moves):
        return found
    return _Fit.of(steps, moves, np.delete(found.frequencies, costs.argmin()))
