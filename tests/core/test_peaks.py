"""The kernels that forecast peaks, against plain NumPy."""

import numpy as np
import pytest

from netcp_core.peaks import course, learning, passage, regression, trend
from netcp_core.peaks.course import QUANTILES
from netcp_core.peaks.learning import Series, learn_model
from tests.support.levels import river


def naive_features(values, stride):
    means = values[::-1][: 24 * stride].reshape(24, stride).mean(axis=1)
    now, features = means[0], []
    for move in (now - means[1], means[1] - now, now - means[3], means[3] - now):
        features += [max(move, 0), np.sqrt(max(move, 0))]
    spans = now - means[2], now - means[:6].mean(), now - means.mean()
    return [now, means.max() - now, now - means.min(), *spans, *features]


@pytest.mark.parametrize("stride", [1, 3, 8])
def test_features_are_those_of_the_readings_with_holes_joined_by_lines(stride):
    random = np.random.default_rng(stride)
    times = np.flatnonzero(random.random(700) < 0.8)
    values = random.normal(size=len(times)).cumsum()
    at = times[times > 250]
    expected = [naive_features(np.interp(np.arange(t + 1), times, values), stride) for t in at]
    found = course.features_at(10 * times, values, 10, stride, 10 * np.r_[at, 800])
    np.testing.assert_allclose(found[:-1], expected, atol=1e-7)
    assert np.isnan(found[-1]).all()


def test_a_case_has_the_furthest_moves_within_each_horizon_and_none_spans_a_gap():
    times = np.r_[0:60, 100:160]
    values = np.random.default_rng(0).normal(size=120)
    places, moves = learning._cases(Series(10 * times, values), 10, 1, None)
    assert places.tolist() == [*range(51), *range(60, 111)]
    for place, found in zip(places, moves, strict=True):
        after = times - times[place]
        ahead = [values[(after > 0) & (after <= it)] - values[place] for it in regression.HORIZONS]
        np.testing.assert_allclose(found, [[it.max() for it in ahead], [-it.min() for it in ahead]])


def streamed(series, model=None, limit=-np.inf):
    """Each tick's dangers on the upper side of the first channel."""
    rows = np.arange(len(series))
    state = np.zeros(len(rows), course.COURSE), np.zeros(len(rows), trend.TRIALS), len(rows)
    watches = np.full(len(rows), np.array(((np.inf, np.inf), -1), passage.WATCH))
    watches[0] = (limit, np.inf), 0 if model else -1
    models, scratch = np.zeros(1, regression.MODEL), np.zeros(regression.WORK, np.float32)
    if model:
        regression.pack(model.weights, model.stride, models[0])
        models["rows"][0, : len(rows)] = rows
    passing, dangers = np.zeros(9, passage.PASSING), np.zeros(10, passage.DANGER)
    for k, values in enumerate(np.transpose(series).copy()):
        packets = rows, np.full(len(rows), 10 * k), np.arange(len(rows) + 1), values
        passage.take_readings(*state, watches, packets, packets[1] + 10, 10, scratch, passing)
        count = passage.find_dangers(*state, watches, models, 10 * k + 10, scratch, dangers)
        yield {int(it["method"]): it["peaks"].copy() for it in dangers[:count]}


def test_a_model_finds_its_leader_is_calibrated_and_runs_as_it_was_trained():
    times = 10 * np.arange(6000)
    history = {name: Series(times, values) for name, values in river(6000, 0).items()}
    history["rain"].values[77] = -999_999
    history["rain"] = history["rain"].without_faults()
    model = learn_model("gauge", [], ["other", "rain"], history, 10, 1)
    assert model.inputs == ("gauge", "rain")

    later, weights = [river(3000, 1)[name] for name in model.inputs], model.weights
    found = np.array([it[passage.LEARNED] for it in streamed(later, model)])
    features = np.stack([course.features_at(times[:3000], it, 10, 1, times[:3000]) for it in later])
    standard = (features - weights.centre[:, None]) * weights.factor[:, None]
    first = weights.first.reshape(-1, 2, regression.WIDTH)[..., :-1]
    hidden = np.einsum("itf,hif->th", standard, first) + weights.first_bias
    hidden[:, regression.TUNING.linear :].clip(0, out=hidden[:, regression.TUNING.linear :])
    moves = ((hidden @ weights.second.T + weights.second_bias) * weights.unit).reshape(
        3000, 2, 4, 5
    )
    np.testing.assert_allclose(found, later[0][:, None, None] + moves[:, 0], atol=1e-4)

    screened = [passage.LEARNED in it for it in streamed(later, model, limit=11.5)]
    assert screened == (found[:, -1, -1] >= 11.5).tolist() and 0 < np.mean(screened) < 0.5

    came = np.lib.stride_tricks.sliding_window_view(later[0][1:], 12).max(axis=1)
    np.testing.assert_allclose((came[:, None] < found[:-12, -1]).mean(axis=0), QUANTILES, atol=0.06)


def test_with_no_model_a_creep_has_about_the_quantiles_that_it_is_given():
    values = np.arange(8000) / 50 + np.random.default_rng(0).normal(0, 0.1, 8000)
    told = [(k, it[3][-1]) for k, it in enumerate(streamed([values])) if 3 in it and k < 7960]
    below = [values[k + 1 : k + 33].max() < peaks for k, peaks in told]
    assert len(told) > 7000
    np.testing.assert_allclose(np.mean(below, axis=0), QUANTILES, atol=0.08)


def test_a_passage_is_read_off_the_quantiles():
    peaks = np.outer([0.25, 1], [2, 6, 8, 10, 14])
    even = passage.passage(0, np.array([3, 12]), peaks, 8)
    assert (even.probability, even.peaks) == (0.5, (2, 8, 14))
    assert even.steps[0] < even.steps[1] == 10 < even.steps[2] == 12
    assert passage.passage(0, np.array([3, 12]), peaks, 15).probability == 0
