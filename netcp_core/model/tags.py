"""Segment models and impulses as JSON-ready maps, tagged by name and with every setting."""

from dataclasses import asdict
from typing import Any

from netcp_core.errors import InputError
from netcp_core.impulses.listed import FAMILIES
from netcp_core.model.segments.autoregressive import AR
from netcp_core.model.segments.gaussian_mean import GaussianMean
from netcp_core.model.segments.onsets import Onsets

_MODELS: tuple[Any, ...] = (AR, GaussianMean, Onsets, *FAMILIES)
_KINDS = {model.name: model for model in _MODELS}


def to_tagged(model: Any) -> dict[str, Any]:
    return {"name": model.name, **asdict(model)}


def from_tagged(tagged: dict[str, Any]) -> Any:
    settings = dict(tagged)
    name = settings.pop("name", None)
    if not isinstance(name, str) or name not in _KINDS:
        raise InputError(f"unknown model {name!r}; the known ones are {', '.join(_KINDS)}")
    try:
        return _KINDS[name](**settings)
    except TypeError:
        raise InputError(f"the settings of {name!r} cannot be {sorted(settings)}") from None
