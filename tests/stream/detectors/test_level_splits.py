"""The level detector's running sums, beside plain least squares and likelihoods."""

import numpy as np
import pytest
from scipy import signal

from netcp_stream.detectors.level import noise, splits
from netcp_stream.detectors.level.state import (
    CHANNEL,
    KEPT,
    RATIOS,
    SCRATCH_ROWS,
    SPREAD,
    STEP,
    TURN,
    LevelTuning,
    Plan,
)

TUNING = LevelTuning()


def normal(length, seed=0):
    return np.random.default_rng(seed).normal(size=length)


def regress(values, correlation, *extra):
    """Oldest first. The coefficients and the residuals, after whitening."""
    white, *columns = (each[1:] - correlation * each[:-1] for each in (values, *extra))
    design = np.stack([np.ones(len(white)), np.arange(len(white)), *columns], axis=1)
    coefficients = np.linalg.lstsq(design, white)[0]
    return coefficients, white - design @ coefficients


def shape(kind, age, length):
    turn = np.maximum(np.arange(length) - (length - 1 - age), 0)
    return turn if kind == TURN else np.minimum(turn, 1)


def channel_of(values):
    channel = np.zeros(1, CHANNEL).view(np.recarray)[0]
    channel.count = channel.regime = channel.segment = len(values)
    channel["values"][: len(values)] = values[::-1]
    channel.differences[: len(values) - 1] = np.diff(values)[::-1]
    return channel


@pytest.mark.parametrize("correlation", [0.0, 0.6, 1.0])
@pytest.mark.parametrize("kind", [STEP, TURN])
def test_every_split_is_scored_as_by_least_squares(kind, correlation):
    values = 100 + normal(80) + 0.05 * np.arange(80) + 4 * (np.arange(80) >= 63)
    fits, left = np.zeros((SCRATCH_ROWS, KEPT)), np.zeros(79)
    oldest = splits.fit_lines(values[::-1], correlation, 2.0, fits)
    unsplit = regress(values, correlation)[1]
    assert oldest == 64
    for age in range(1, oldest + 1):
        coefficients, residuals = regress(values, correlation, shape(kind, age, 80))
        gain = (unsplit @ unsplit - residuals @ residuals) / (2 * 2.0)
        assert fits[kind, age] == pytest.approx(gain)
        alone = splits.fit_split(values[::-1], correlation, kind, age, left)
        assert alone == pytest.approx((coefficients[2], 2.0 * gain))
        np.testing.assert_allclose(left[::-1], residuals, atol=1e-8)


def test_the_variance_of_residuals_is_that_of_their_moving_sums():
    left = normal(50)
    sums = np.convolve(left, np.ones(8))[:50]
    assert splits.variance_of_sums(left, 8) == pytest.approx(np.mean(sums**2) / 8)


@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_a_split_is_fitted_again_under_the_noise_that_it_leaves(correlation):
    values = signal.lfilter([1], [1, -correlation], normal(KEPT)) + 30 * shape(STEP, 40, KEPT)
    channel, scratch = channel_of(values), np.zeros((SCRATCH_ROWS, KEPT))
    channel.steps = TUNING.maturity
    plan = Plan(14.0, 0, 0, TUNING)
    significance, _ = splits.significance(channel, STEP, 40, KEPT, scratch, plan)

    left = regress(values, 0.0, shape(STEP, 40, KEPT))[1]
    lag_one = (left[1:] @ left[:-1] - left[0] ** 2 / 2) / (left @ left)
    lag_one = max(lag_one + (4 * lag_one + 2) / KEPT, 0)
    unsplit, left = regress(values, lag_one)[1], regress(values, lag_one, shape(STEP, 40, KEPT))[1]
    slow = np.mean(np.convolve(left[::-1], np.ones(32))[: len(left)] ** 2) / 32
    ratio = (unsplit @ unsplit - left @ left) / max(np.mean(left**2) * KEPT / (KEPT - 4), slow)
    freedom = KEPT - TUNING.fitted_terms
    assert 14 * significance == pytest.approx(freedom / 2 * np.log1p(ratio / freedom))


def test_a_change_of_spread_is_scored_by_the_likelihood_of_two_variances():
    values = normal(120) * np.repeat([1, 1.5], [90, 30])
    channel, scratch = channel_of(values), np.zeros((SCRATCH_ROWS, KEPT))
    channel.difference_variance, channel.floor = 3.0, 1e-18
    squares = np.maximum(np.diff(values) ** 2, 3.0 / TUNING.quietest)

    def fit(*parts):
        return -sum(len(part) / 2 * np.log(part.mean()) for part in parts)

    for age in range(1, splits.fit_spreads(channel, 120, scratch, TUNING) + 1):
        before, after = squares[:-age], squares[-age:]
        assert scratch[SPREAD, age] == pytest.approx(2 / 3 * (fit(before, after) - fit(squares)))
        assert scratch[RATIOS, age] == pytest.approx(after.mean() / before.mean())


@pytest.mark.parametrize("wild", range(7))
def test_moves_are_winsorised_at_a_multiple_of_the_fifth_largest(wild):
    moves = normal(200, seed=wild) + np.r_[np.full(wild, 50.0), np.zeros(200 - wild)]
    plain, quick = 1.5 * np.sort(abs(moves))[-5], noise._limit(moves, 0.0, 100, 1.5)
    np.testing.assert_array_equal(moves.clip(-quick, quick), moves.clip(-plain, plain))


def test_the_noise_is_measured_past_a_drift_a_step_and_a_wild_value():
    values = normal(KEPT) + 3 * np.arange(KEPT) + 1000 * (np.arange(KEPT) > 100)
    values[40] = 1e6
    channel = channel_of(values)
    noise.measure(channel, np.zeros((SCRATCH_ROWS, KEPT)), TUNING)
    assert channel.drift == pytest.approx(3, abs=0.1)
    assert noise.innovation(channel) == pytest.approx(1, abs=0.5)
