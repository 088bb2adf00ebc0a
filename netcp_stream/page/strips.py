"""A stretch of one channel, packed small for the page and the report. `strips.js` unpacks it."""

from base64 import b64encode
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_stream.onset import Onset

FAINTEST = 0.01  # A smaller probability would not fill a pixel.
_LEVELS = 2**16 - 2


class Outline:
    """The least and greatest sample in each of `columns` steps of time; NaN where there is none."""

    def __init__(self, start_ns: int, step_ns: int, columns: int) -> None:
        self._start_ns, self._step_ns = start_ns, step_ns
        self.low, self.high = np.full((2, columns), np.nan)

    def add(self, times_ns: NDArray[np.int64], samples: NDArray) -> None:
        column = (times_ns - self._start_ns + 1) // self._step_ns  # A time may be rounded down.
        inside = (column >= 0) & (column < len(self.low))
        column, samples = column[inside], samples[inside].astype(np.float64)
        np.fmin.at(self.low, column, samples)
        np.fmax.at(self.high, column, samples)


def pack_strip(
    low: NDArray, high: NDArray, probability: NDArray, offset: float = 0.0
) -> dict[str, Any]:
    """Pack each column's least and greatest sample, and its highest change probability.

    Samples become 16-bit integers, from 1 at `least` to the largest at `most`, with 0 for missing.
    Probabilities are nearly all zero, so only (column, percent) pairs are listed.
    """
    outline = np.stack([low, high], axis=1).astype(np.float64)
    known = np.isfinite(outline).all(axis=1)
    seen = outline[known]
    least, most = (seen.min(), seen.max()) if seen.size else (0.0, 0.0)
    levels = np.zeros(outline.shape, "<u2")
    levels[known] = 1.5 + (seen - least) / ((most - least) or 1.0) * _LEVELS
    return {
        "least": float(least + offset),
        "most": float(most + offset),
        "outline": b64encode(levels.tobytes()).decode(),
        "changes": _likely(probability),
    }


def pack_picks(onsets: Iterable[Onset], probability: NDArray) -> dict[str, Any]:
    """The strip of a channel of onsets: each as (milliseconds, percent, phase, amplitude)."""
    picks = [
        (
            each.time_ns / 1e6,
            100 if each.probability is None else round(100 * each.probability),
            each.phase,
            each.amplitude,
        )
        for each in onsets
    ]
    return {"picks": picks, "changes": _likely(probability)}


def _likely(probability: NDArray) -> list[list[int]]:
    likely = np.flatnonzero(probability >= FAINTEST)
    return np.stack([likely, np.rint(probability[likely] * 100)], 1).astype(int).tolist()
