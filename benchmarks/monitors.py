"""Rivals for a plant's tags. Each takes (rows, tags), and gives the rows at which it alarms."""

import numpy as np
from scipy import stats

EXPLAINED = 0.9  # the share of the variance that the principal components keep
QUIET = 30  # rows without an exceedance, after which the next is a new alarm


def pca_alarms(calm: np.ndarray, rows: np.ndarray, risk: float, run: int = 3) -> np.ndarray:
    """Hotelling's T² and the squared prediction error, either over its limit for `run` rows."""
    mean, spread = calm.mean(axis=0), np.maximum(calm.std(axis=0), 1e-9)
    variances, axes = np.linalg.eigh(np.cov((calm - mean) / spread, rowvar=False))
    variances, axes, count = variances[::-1], axes[:, ::-1], len(calm)
    kept = int(np.searchsorted(variances.cumsum(), EXPLAINED * variances.sum())) + 1
    kept = min(kept, len(variances) - 1)
    scores, rest = (rows - mean) / spread @ axes, variances[kept:]
    hotelling = (scores[:, :kept] ** 2 / variances[:kept]).sum(axis=1)
    scale = kept * (count**2 - 1) / (count * (count - kept))
    over = hotelling > scale * stats.f.isf(risk, kept, count - kept)
    # Box's approximation: a scaled chi-square with the error's own mean and variance.
    limit = rest @ rest / rest.sum() * stats.chi2.isf(risk, rest.sum() ** 2 / (rest @ rest))
    over |= (scores[:, kept:] ** 2).sum(axis=1) > limit
    lasting = np.flatnonzero(np.convolve(over, np.ones(run))[: len(over)] == run)
    return lasting[np.diff(lasting, prepend=-QUIET - 1) > QUIET]


def ruptures_changes(rows: np.ndarray, kernel: str, penalty: float) -> np.ndarray:
    """Offline, on the whole recording, so these are onsets and not the times of alarms."""
    import ruptures

    scaled = (rows - rows.mean(axis=0)) / np.maximum(rows.std(axis=0), 1e-9)
    return np.array(
        ruptures.KernelCPD(kernel, min_size=30).fit_predict(scaled, pen=penalty)[:-1], int
    )
