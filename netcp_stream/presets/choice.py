"""What to use when the user does not say: which preset, and which channels."""

from collections.abc import Iterable

from netcp_stream.channels.names import is_auxiliary, is_electrode, is_seed, without_horizontals
from netcp_stream.presets.preset import Preset

_SLOWEST_WAVEFORM = 10.0  # Hz


def choose_preset(names: Iterable[str], rates: Iterable[float]) -> str:
    """The preset that the channels' names suggest, or failing that their rates."""
    names = [name for name in names if not is_auxiliary(name)]
    if 2 * sum(map(is_seed, names)) > len(names):
        return "seismic"
    if max(rates, default=0.0) < _SLOWEST_WAVEFORM:
        return "process"
    if 2 * sum(map(is_electrode, names)) > len(names):
        return "eeg"
    return "seismic"


def default_channels(preset: Preset, names: Iterable[str]) -> list[str]:
    """The channels to watch when none are named: `seismic` prefers a station's vertical."""
    return without_horizontals(names) if preset.name == "seismic" else list(dict.fromkeys(names))
