"""What to use when the user does not say: which preset, detector and channels."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from netcp_stream.channels import names as kinds
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.presets.builtin import get_preset
from netcp_stream.presets.preset import Preset

_FEWEST_STEPS = 4  # Fewer say nothing plainly.
_TICKS_A_STEP = 8  # A slow network's usual step is resolved this finely.

# Whole seconds are too coarse for the cascades if this share of at least so many steps are ties.
_TIED_SHARE, _FEWEST_LOGGED = 0.01, 100


def preset_for_onsets(
    times_ns: Mapping[str, ArrayLike],
    name: str | None = None,
    others: Iterable[Mapping[str, ArrayLike]] = (),
) -> Preset:
    """`seismic`, unless the onsets follow each other more slowly than its longest edge allows.

    `times_ns` holds each channel's onsets, in any order, and `others` those of other recordings. A
    `name` settles the preset, and leaves only its tick to the spacing. A log whose clock is too
    coarse to order its rows is no seismic picker's, and its tick is no finer than that clock.
    """
    steps_ns = np.concatenate([_steps(each) for each in (times_ns, *others)])
    apart = steps_ns[steps_ns > 0] / NS_PER_SECOND
    if len(apart) < _FEWEST_STEPS:
        return get_preset(name or "seismic")
    # The lower quartile, because the long steps are the waits between cascades.
    step, clock = float(np.quantile(apart, 0.25)), np.gcd.reduce(steps_ns) / NS_PER_SECOND
    is_log = clock >= 1 and len(apart) >= _FEWEST_LOGGED and np.mean(steps_ns == 0) >= _TIED_SHARE
    is_slow = is_log or step > get_preset("seismic").max_delay
    tick = max(step / _TICKS_A_STEP, clock * is_log)
    return get_preset(name or ("process" if is_slow else "seismic"), [1 / tick])


def _steps(times_ns: Mapping[str, ArrayLike]) -> NDArray[np.int64]:
    """From each onset to the next, where that is on another channel."""
    each = [np.asarray(times, np.int64) for times in times_ns.values()]
    times = np.concatenate([np.empty(0, np.int64), *each])
    order = np.argsort(times, kind="stable")
    channels = np.repeat(np.arange(len(each)), [len(own) for own in each])[order]
    steps = np.diff(times[order])
    return steps[np.diff(channels) != 0] if len(each) > 1 else steps


TELLING_SAMPLES = 40  # of a channel, from which its kind is told where its name does not say

# Hz. Below the first there is no waveform, and below the second `seismic` has only its lowest band.
_SLOWEST_WAVEFORM, _SLOWEST_UNNAMED = 10.0, 19.0
_SLOWEST_IMPLANT = 100.0
# By preset and its own detector, the preset that lends its detector to the other channels.
_LENDERS = {
    ("seismic", "power"): "process",
    ("eeg", "rhythm"): "process",
    ("process", "level"): "seismic",
}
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
    names, rates = [name for name in names if not kinds.is_auxiliary(name)], list(rates)
    fastest = max(rates, default=0.0)

    def most(is_kind: Callable[[str], bool]) -> bool:
        return 2 * sum(map(is_kind, names)) > len(names)

    if most(kinds.is_seed):
        return "seismic"
    if fastest < _SLOWEST_WAVEFORM:
        return "process"
    if most(kinds.is_electrode) or (fastest >= _SLOWEST_IMPLANT and kinds.are_implanted(names)):
        return "eeg"
    if 2 * sum(rate < _SLOWEST_WAVEFORM for rate in rates) >= len(rates):
        return "process"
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


def with_second_detector(preset: Preset) -> Preset | None:
    """The preset with `level` for tags among waveforms, or `power` for vibration among tags."""
    lender = _LENDERS.get((preset.name, preset.conditioning.kind))
    return preset.replace(conditioning=get_preset(lender).conditioning) if lender else None


def suits(preset: Preset, name: str, rate: float) -> bool:
    """False only if the preset's own detector would be all but deaf to this channel."""
    if preset.name == "process":
        return rate < _SLOWEST_UNNAMED or not kinds.is_vibration(name)
    return not _is_tag(name, rate)


def _is_tag(name: str, rate: float) -> bool:
    return rate < _SLOWEST_WAVEFORM and not kinds.is_seed(name)


def is_seismic(preset: Preset) -> bool:
    return preset.name == "seismic"


def default_channels(preset: Preset, names: Iterable[str]) -> list[str]:
    """The channels to watch when none are named: `seismic` prefers a station's vertical."""
    return kinds.without_horizontals(names) if is_seismic(preset) else list(dict.fromkeys(names))
