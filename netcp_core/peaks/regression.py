"""Quantile regression of a channel's peak on its own course and its leaders'.

The model is a network with one small hidden layer, part linear and part rectified. So it can learn
that rain matters more when the river is already high, and beyond its history it is linear: twice
the largest rain that it has seen gives about twice the rise. It is trained on the pinball loss,
on which no one reading can pull hard.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.jit import step
from netcp_core.peaks.course import (
    FALL,
    FEATURES,
    QUANTILES,
    RISE,
    Floats,
    describe,
    is_fresh,
    latest,
)

Singles = NDArray[np.float32]


class RegressionTuning(NamedTuple):
    """Chosen by cross-validation on the older years of three rivers."""

    most_inputs: int = 9  # the channel and its leaders, so that cost is linear in channels
    linear: int = 8  # hidden units
    rectified: int = 24
    steps: int = 1000  # of Adam, with a rate that falls to nothing
    batch: int = 256
    rate: float = 0.02
    decay: float = 0.005  # of the weights, against the loss summed over the outputs
    dropout: float = 0.04  # the share of cases from which a leader is hidden, as if it had failed
    # An input further from its usual level than this many times its whole range is at fault.
    reach: float = 30.0
    # To save work, a model whose top quantile was under this share of the way to a threshold
    far: float = 0.5
    rest: int = 8  # is run only once in this many readings,
    deadband: float = 5.0  # unless an input moves by this many of its mean moves.


TUNING = RegressionTuning()

HORIZONS = np.array([1, 3, 6, 12])  # strides. The last is the alert's, and the others tell when.
SHAPE = (2, len(HORIZONS), len(QUANTILES))  # of the outputs: up and down first
HIDDEN, OUTPUTS = TUNING.linear + TUNING.rectified, int(np.prod(SHAPE))
WIDTH = FEATURES + 1  # of an input, whose last feature is 1 when it is missing
WORK = HIDDEN + TUNING.most_inputs * WIDTH  # numbers that running a model needs room for


class Weights(NamedTuple):
    centre: Floats  # (inputs, FEATURES)
    factor: Floats  # the same: what standardises a feature, or 0 if it never varied
    reach: Floats  # (inputs,)
    first: Singles  # (HIDDEN, inputs * WIDTH)
    first_bias: Singles  # (HIDDEN,)
    second: Singles  # (OUTPUTS, HIDDEN)
    second_bias: Singles  # (OUTPUTS,)
    unit: Floats  # (OUTPUTS,)


def shapes(inputs: int) -> dict[str, tuple[int, ...]]:
    sizes = [(inputs, FEATURES)] * 2 + [(inputs,), (HIDDEN, inputs * WIDTH), (HIDDEN,)]
    return dict(zip(Weights._fields, [*sizes, (OUTPUTS, HIDDEN), *[(OUTPUTS,)] * 2], strict=True))


# A model as kernels read it.
MODEL = np.dtype(
    [
        ("inputs", np.int64),
        ("stride", np.int64),
        ("rows", np.int64, TUNING.most_inputs),  # of their courses, its own first; -1 if unheard
        ("rests_until", np.int64),  # a step of its own channel
        (
            "bands",
            np.float64,
            (TUNING.most_inputs, 2),
        ),  # that the inputs must keep within till then
    ]
    + [
        (name, np.float32 if name.startswith(("first", "second")) else np.float64, shape)
        for name, shape in shapes(TUNING.most_inputs).items()
    ]
)


def train(features: Floats, moves: Floats, random: np.random.Generator) -> Weights:
    """`features` is (cases, inputs, FEATURES), with NaN for a missing leader.

    `moves` is (cases, 2, horizons): how far the channel then went from its reading, up and down.
    """
    centre, spread = np.nanmean(features, axis=0), np.nanstd(features, axis=0)
    factor = 1 / np.where(spread > 0, spread, np.inf)
    reach = TUNING.reach * np.nanmax(np.abs(features[..., 0] - centre[:, 0]), axis=0)
    standard = ((features - centre) * factor).astype(np.float32)
    cases = np.concatenate([standard, np.zeros_like(standard[..., :1])], axis=2)
    cases[np.isnan(standard[..., 0])] = _MISSING
    targets = np.repeat(moves.reshape(len(moves), -1), len(QUANTILES), axis=1)
    unit = np.abs(targets).mean(axis=0)
    scaled = (targets / np.where(unit > 0, unit, 1)).astype(np.float32)
    layers = (np.ascontiguousarray(each.T.round(4)) for each in _descend(cases, scaled, random))
    first, first_bias, second, second_bias = layers
    return Weights(centre, factor, reach, first, first_bias, second, second_bias, unit)


def pack(weights: Weights, stride: int, model: Any) -> None:
    """Fill a MODEL record."""
    model["inputs"], model["stride"], model["rows"] = len(weights.centre), stride, -1
    for name, array in weights._asdict().items():
        model[name][tuple(map(slice, array.shape))] = array


_MISSING = np.eye(WIDTH, dtype=np.float32)[-1]
_LEVELS = np.tile(QUANTILES, OUTPUTS // len(QUANTILES)).astype(np.float32)


def _descend(cases: Singles, targets: Singles, random: np.random.Generator) -> list[Singles]:
    """Stochastic gradient descent by Adam."""
    width = cases[0].size
    drawn = [random.normal(0, 0.5 / np.sqrt(width), (width, HIDDEN)), np.zeros(HIDDEN)]
    drawn += [random.normal(0, 0.05, (HIDDEN, OUTPUTS)), np.zeros(OUTPUTS)]
    layers = [each.astype(np.float32) for each in drawn]
    means, squares = ([np.zeros_like(each) for each in layers] for _ in range(2))
    for k in range(1, TUNING.steps + 1):
        chosen = random.integers(len(cases), size=TUNING.batch)
        batch = cases[chosen]
        batch[:, 1:][random.random((TUNING.batch, batch.shape[1] - 1)) < TUNING.dropout] = _MISSING
        gradients = _gradients(layers, batch.reshape(-1, width), targets[chosen])
        rate = TUNING.rate * (1 - k / TUNING.steps) * (1 - 0.99**k) ** 0.5 / (1 - 0.9**k)
        for layer, mean, square, gradient in zip(layers, means, squares, gradients, strict=True):
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient * gradient - square)
            layer -= rate * mean / (np.sqrt(square) + 1e-8)
            layer[np.abs(layer) < 1e-12] = 0  # Decay would go on to numbers that are slow to use.
    return layers


def _gradients(layers: list[Singles], batch: Singles, targets: Singles) -> list[Singles]:
    first, first_bias, second, second_bias = layers
    hidden = batch @ first + first_bias
    passes = hidden > 0
    passes[:, : TUNING.linear] = True
    hidden *= passes
    slopes = ((hidden @ second + second_bias > targets) - _LEVELS) / len(batch)
    back = (slopes @ second.T) * passes
    return [
        batch.T @ back + TUNING.decay * first,
        back.sum(axis=0),
        hidden.T @ slopes + TUNING.decay * second,
        slopes.sum(axis=0),
    ]


@step
def activate(model: Any, courses: Any, now_ns: int, left_out: int, work: Singles) -> bool:
    """Put the hidden layer at the start of `work`, with one input taken as missing, or -1.

    False if its own channel is missing.
    """
    for k in range(model.inputs):
        first = HIDDEN + k * WIDTH
        if k != left_out and _is_usable(model, k, courses, now_ns):
            features = courses[model.rows[k]].features
            for f in range(FEATURES):
                work[first + f] = (features[f] - model.centre[k, f]) * model.factor[k, f]
            work[first + FEATURES] = 0
        elif k == 0:
            return False
        else:
            for f in range(WIDTH):
                work[first + f] = f == FEATURES
    for unit in range(HIDDEN):
        total = model.first_bias[unit]
        for f in range(np.uint64(model.inputs * WIDTH)):  # unsigned, so that it vectorises
            total += model.first[unit, f] * work[np.uint64(HIDDEN) + f]
        work[unit] = total if unit < TUNING.linear else max(total, 0)
    return True


@step
def move(model: Any, work: Singles, side: int, horizon: int, q: int) -> float:
    """One quantile of how far the channel will go towards a side, from its last reading."""
    output = (side * len(HORIZONS) + horizon) * len(QUANTILES) + q
    total = model.second_bias[output]
    for unit in range(HIDDEN):
        total += model.second[output, unit] * work[unit]
    return float(total * model.unit[output])


@step
def rest(model: Any, courses: Any, is_far: bool) -> None:
    """Call when it has been run. `is_far` says whether it may rest."""
    index = courses[model.rows[0]].index
    # Models take turns, and a restart does not shift them.
    model.rests_until = index + is_far * (TUNING.rest - (index + model.rows[0]) % TUNING.rest)
    for k in range(model.inputs):
        value = latest(courses[model.rows[k]]) if 0 <= model.rows[k] < len(courses) else np.nan
        half = TUNING.deadband * (model.centre[k, RISE] + model.centre[k, FALL])
        model.bands[k, 0], model.bands[k, 1] = value - half, value + half


@step
def is_resting(model: Any, courses: Any) -> bool:
    if not 0 < model.rests_until - courses[model.rows[0]].index <= TUNING.rest:
        return False
    for k in range(model.inputs):
        if 0 <= model.rows[k] < len(courses):
            value = latest(courses[model.rows[k]])
            if not model.bands[k, 0] <= value <= model.bands[k, 1]:
                return False
    return True


@step
def _is_usable(model: Any, k: int, courses: Any, now_ns: int) -> bool:
    if not 0 <= model.rows[k] < len(courses):
        return False
    course = courses[model.rows[k]]
    if not is_fresh(course, model.stride, now_ns):
        return False
    describe(course, model.stride)
    level = course.features[0] - model.centre[k, 0]
    return bool(max(level + course.features[1], course.features[2] - level) <= model.reach[k])
