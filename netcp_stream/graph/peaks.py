"""The models of slow channels' peaks, as a graph file holds them."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from netcp_core.errors import InputError
from netcp_core.peaks import course, regression
from netcp_core.peaks.learning import PeakModel


def peaks_to_dict(models: Mapping[str, PeakModel]) -> list[dict[str, Any]]:
    return [model._asdict() | {"weights": model.weights._asdict()} for model in models.values()]


def peaks_from_dict(
    stored: list[dict[str, Any]], channels: Collection[str]
) -> dict[str, PeakModel]:
    """Kernels do not check their bounds, so this does. A leader need not be among the channels."""
    models = {}
    for each in stored:
        inputs, stride = tuple(map(str, each["inputs"])), int(each["stride"])
        if not (0 < len(inputs) <= regression.TUNING.most_inputs and inputs[0] in channels):
            raise InputError(f"a model of peaks has the inputs {', '.join(inputs) or 'none'}")
        arrays = {
            name: np.array(each["weights"][name], regression.MODEL[name].base).reshape(shape)
            for name, shape in regression.shapes(len(inputs)).items()
        }
        is_finite = all(np.isfinite(array).all() for array in arrays.values())
        if not (is_finite and 1 <= stride <= course.TUNING.longest_stride):
            raise InputError(f"the model of the peaks of {inputs[0]!r} is damaged")
        weights = regression.Weights(**arrays)
        models[inputs[0]] = PeakModel(inputs, stride, int(each["readings"]), weights)
    return models
