"""What to use when the user does not say: which preset, and which channels."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_stream.channels import names as kinds
from netcp_stream.presets.preset import Preset

TELLING_SAMPLES = 40  # of a channel, from which its kind is told where its name does not say

# Hz. Below the first there is no waveform, and below the second `seismic` has only its lowest band.
_SLOWEST_WAVEFORM, _SLOWEST_UNNAMED = 10.0, 19.0
_SLOWEST_IMPLANT = 100.0
# A plant's reading stands this many times its noise from zero. Far more is a converter's offset.
_LEAST_LEVEL, _MOST_LEVEL = 10.0, 1e4


def choose_preset(
    names: Iterable[str], rates: Iterable[float], signals: Mapping[str, NDArray[Any]] | None = None
) -> str:
    """The preset that the channels' names and rates settle, or else that their samples suggest.

    `signals` holds each channel's first samples, as far as they are known.
    """
    if settled := settled_preset(names, rates):
        return settled
    firsts = (samples[:TELLING_SAMPLES] for samples in (signals or {}).values())
    votes = [_is_level(samples) for samples in firsts if _is_telling(samples)]
    return "process" if 2 * sum(votes) > len(votes) else "seismic"


def settled_preset(names: Iterable[str], rates: Iterable[float]) -> str | None:
    """None if only the samples can tell."""
    names = [name for name in names if not kinds.is_auxiliary(name)]
    fastest = max(rates, default=0.0)

    def most(is_kind: Callable[[str], bool]) -> bool:
        return 2 * sum(map(is_kind, names)) > len(names)

    if most(kinds.is_seed):
        return "seismic"
    if fastest < _SLOWEST_WAVEFORM:
        return "process"
    if most(kinds.is_electrode) or (fastest >= _SLOWEST_IMPLANT and kinds.are_implanted(names)):
        return "eeg"
    if most(kinds.is_motion):
        return "seismic"
    return "process" if fastest < _SLOWEST_UNNAMED or most(kinds.is_plant_quantity) else None


def _is_telling(samples: NDArray[Any]) -> bool:
    return len(samples) == TELLING_SAMPLES and np.isfinite(samples).all() and np.ptp(samples) > 0


def _is_level(samples: NDArray[Any]) -> bool:
    """Whether it rests on a value, as a plant's tag does, where a waveform swings about zero."""
    values = samples.astype(float)
    moves = np.diff(values)
    if np.mean(moves == 0) > 2 / 3:
        return True
    are_counts = np.array_equal(values, values.round())  # whose zero is arbitrary
    return not are_counts and _LEAST_LEVEL < abs(values.mean()) / values.std() < _MOST_LEVEL


def is_seismic(preset: Preset) -> bool:
    return preset.name == "seismic"


def default_channels(preset: Preset, names: Iterable[str]) -> list[str]:
    """The channels to watch when none are named: `seismic` prefers a station's vertical."""
    return kinds.without_horizontals(names) if is_seismic(preset) else list(dict.fromkeys(names))
