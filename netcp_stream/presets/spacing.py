"""The timings that suit channels of onsets, which have no sample rate to go by."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.presets.builtin import get_preset
from netcp_stream.presets.preset import Preset

_FEWEST_STEPS = 4  # Fewer say nothing plainly.
_TICKS_A_STEP = 8  # A slow network's usual step is resolved this finely.


def preset_for_onsets(times_ns: Mapping[str, ArrayLike], name: str | None = None) -> Preset:
    """`seismic`, unless the onsets follow each other more slowly than its longest edge allows.

    `times_ns` holds each channel's onsets, in any order. A `name` settles the preset, and leaves
    only its tick to the spacing.
    """
    step = _usual_step(times_ns)
    if name is None:
        slow = step is not None and step > get_preset("seismic").max_delay
        name = "process" if slow else "seismic"
    return get_preset(name, [_TICKS_A_STEP / step] if step else [])


def _usual_step(times_ns: Mapping[str, ArrayLike]) -> float | None:
    """Seconds from an onset to the next one on another channel, within a cascade.

    It is the lower quartile of such steps, because the long ones are the waits between cascades.
    """
    each = [np.asarray(times, np.int64) for times in times_ns.values()]
    times = np.concatenate([np.empty(0, np.int64), *each])
    order = np.argsort(times, kind="stable")
    channels = np.repeat(np.arange(len(each)), [len(own) for own in each])[order]
    steps = np.diff(times[order])
    across = np.diff(channels) != 0 if len(each) > 1 else True
    steps = steps[across & (steps > 0)]
    return float(np.quantile(steps, 0.25)) / NS_PER_SECOND if len(steps) >= _FEWEST_STEPS else None
