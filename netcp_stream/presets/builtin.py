"""The presets that come with NetCP."""

from collections.abc import Iterable

from netcp_core.errors import InputError
from netcp_stream.presets.preset import DetectorChoice, NetworkSettings, Preset

PRESET_NAMES = ("seismic", "eeg", "process", "raw")


def get_preset(name: str, rates: Iterable[float] = (), sensitivity: float | None = None) -> Preset:
    """A built-in preset.

    Args:
        name: "seismic", "eeg", "process" or "raw".
        rates: the channels' samples a second, from which `process` and `raw` take their tick.
        sensitivity: multiplies the odds of every change.

    >>> ns.get_preset("process", rates=[1 / 3600]).tick
    3600.0
    >>> ns.get_preset("seismic").replace(horizon=10).horizon
    10.0
    """
    period = 1 / float(max(rates, default=1.0))
    match name:
        case "seismic":
            preset = _SEISMIC
        case "eeg":
            preset = _EEG
        case "process":
            preset = _process(period)
        case "raw":
            preset = _raw(period)
        case _:
            raise InputError(f"no preset is called {name!r}; there are {', '.join(PRESET_NAMES)}")
    return preset.replace(sensitivity=sensitivity)


_SEISMIC = Preset(
    name="seismic",
    tick=0.04,
    hop=0.2,
    window=20.0,
    horizon=5.0,
    max_delay=8.0,
    min_gap=0.8,
    background_rate=2e-4,
    conditioning=DetectorChoice.of(
        "power",
        {
            "bands": [[2, 8], [5, 20], [12, 45]],
            "step": 0.04,
            "head": 0.12,
            "patience": 1.24,
            "reference": 1.2,
            "memory": 10,
            "warm_up": 5,
            "threshold": 28,
            "pulse": 12,
            "swell": 25,
        },
    ),
)

_EEG = Preset(
    name="eeg",
    tick=0.25,
    hop=0.5,
    window=60.0,
    horizon=10.0,
    max_delay=10.0,
    min_gap=10.0,
    background_rate=5e-4,
    min_duration=3.0,
    network=NetworkSettings(settle=2, strays_per_hour=1, hold=30, max_gap=20, same_instant=0),
    conditioning=DetectorChoice.of(
        "rhythm", {"lowest": 3.0, "rise": 3.8, "threshold": 4.5, "memory": 120.0, "warm_up": 20.0}
    ),
)


# Seconds. A round tick makes lags read well, and a measured rate that wavers gives the same one.
_ROUND_TIMES = (
    *(1, 2, 5, 10, 15, 20, 30),
    *(60 * minutes for minutes in (1, 2, 3, 5, 10, 15, 20, 30)),
    *(3600 * hours for hours in (1, 2, 3, 6, 12)),
    *(86_400 * days for days in (1, 2, 7, 14, 30, 90, 180)),
)


def _process(period: float) -> Preset:
    tick = float(max(each for each in _ROUND_TIMES if each <= max(1.05 * period, 1)))
    return Preset(
        name="process",
        tick=tick,
        hop=tick,
        window=240 * tick,
        horizon=60 * tick,
        max_delay=200 * tick,
        min_gap=5 * tick,
        background_rate=3e-4,
        network=NetworkSettings(
            settle=15 * tick,
            min_stations=2,
            chance_events_per_hour=1 / tick,
            strays_per_hour=0.3 / tick,
            hold=60 * tick,
            max_gap=60 * tick,
            same_instant=0,
        ),
        conditioning=DetectorChoice.of("level", {"threshold": 14.0}),
    )


def _raw(tick: float) -> Preset:
    return Preset(
        name="raw",
        tick=tick,
        hop=5 * tick,
        window=800 * tick,
        horizon=40 * tick,
        max_delay=100 * tick,
        min_gap=10 * tick,
        background_rate=5e-3,
        network=NetworkSettings(
            settle=20 * tick,
            chance_events_per_hour=0.5 / tick,
            strays_per_hour=5 / tick,
            hold=60 * tick,
            max_gap=100 * tick,
            same_instant=0,
        ),
        conditioning=DetectorChoice.of(
            "raw", {"order": 1, "alpha": 1.0, "beta": 1.0, "delta": 1.0}
        ),
    )
