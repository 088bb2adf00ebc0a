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
from netcp_core.peaks.course import FEATURES, QUANTILES, Floats, describe, is_fresh, latest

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


TUNING = RegressionTuning()

HORIZONS = np.array([1, 3, 6, 12])  # strides. The last is the alert's, and the others tell when.
SHAPE = (2, len(HORIZONS), len(QUANTILES))  # of the outputs: up and down first
HIDDEN, OUTPUTS = TUNING.linear + TUNING.rectified, int(np.prod(SHAPE))


class Weights(NamedTuple):
    """An input has one more feature than its course, which is 1 when it is missing."""

    centre: Floats  # (inputs, FEATURES)
    factor: Floats  # the same: what standardises a feature, or 0 if it never varied
    reach: Floats  # (inputs,)
    first: Singles  # (inputs, FEATURES + 1, HIDDEN)
    first_bias: Singles  # (HIDDEN,)
    second: Singles  # (HIDDEN, OUTPUTS)
    second_bias: Singles  # (OUTPUTS,)
    unit: Floats  # (OUTPUTS,)


def shapes(inputs: int) -> dict[str, tuple[int, ...]]:
    sizes = [(inputs, FEATURES)] * 2 + [(inputs,), (inputs, FEATURES + 1, HIDDEN), (HIDDEN,)]
    return dict(zip(Weights._fields, [*sizes, (HIDDEN, OUTPUTS), *[(OUTPUTS,)] * 2], strict=True))


# A model as kernels read it. `rows` are its inputs' courses, its own first, and -1 if unheard.
MODEL = np.dtype(
    [("inputs", np.int64), ("stride", np.int64), ("rows", np.int64, TUNING.most_inputs)]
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
    first, first_bias, second, second_bias = (it.round(4) for it in _descend(cases, scaled, random))
    first = first.reshape(len(centre), -1, HIDDEN)
    return Weights(centre, factor, reach, first, first_bias, second, second_bias, unit)


def pack(weights: Weights, stride: int, model: Any) -> None:
    """Fill a MODEL record."""
    model["inputs"], model["stride"], model["rows"] = len(weights.centre), stride, -1
    for name, array in weights._asdict().items():
        model[name][: len(array)] = array


_MISSING = np.eye(FEATURES + 1, dtype=np.float32)[-1]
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
def activate(model: Any, courses: Any, now_ns: int, hidden_input: int, hidden: Singles) -> bool:
    """Fill the hidden layer, with one input taken as missing. False if its own channel is."""
    for unit in range(HIDDEN):
        hidden[unit] = model.first_bias[unit]
    for k in range(model.inputs):
        if k != hidden_input and _is_usable(model, k, courses, now_ns):
            features = courses[model.rows[k]].features
            for f in range(FEATURES):
                value = np.float32((features[f] - model.centre[k, f]) * model.factor[k, f])
                for unit in range(HIDDEN):
                    hidden[unit] += value * model.first[k, f, unit]
        elif k == 0:
            return False
        else:
            for unit in range(HIDDEN):
                hidden[unit] += model.first[k, FEATURES, unit]
    for unit in range(TUNING.linear, HIDDEN):
        hidden[unit] = max(hidden[unit], 0)
    return True


@step
def peak(model: Any, courses: Any, hidden: Singles, side: int, horizon: int, q: int) -> float:
    """One quantile, times -1 for the lower side."""
    output = (side * len(HORIZONS) + horizon) * len(QUANTILES) + q
    move = model.second_bias[output]
    for unit in range(HIDDEN):
        move += hidden[unit] * model.second[unit, output]
    return float((1 - 2 * side) * latest(courses[model.rows[0]]) + move * model.unit[output])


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
