"""Named sets of settings, one for each kind of sensor, and the choice among them."""

from netcp_stream.presets.builtin import PRESET_NAMES, get_preset
from netcp_stream.presets.choice import choose_preset, default_channels, preset_for_onsets
from netcp_stream.presets.preset import DetectorChoice, Preset

__all__ = [
    "PRESET_NAMES",
    "DetectorChoice",
    "Preset",
    "choose_preset",
    "default_channels",
    "get_preset",
    "preset_for_onsets",
]
