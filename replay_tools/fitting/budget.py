"""`--budget` covers a whole fit. This charges it for what comes before and after the sampling."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from numba.core import event

from netcp_core.batch.fitting import compile_fit
from netcp_stream.detectors.registry import detector_of
from replay_tools.feed import Source
from replay_tools.fitting.material import Material, Watcher, prepare
from replay_tools.fitting.settings import FitSettings


@contextmanager
def stopwatch() -> Iterator[Callable[[], float]]:
    """Gives a function that tells the seconds since entry, less those spent compiling."""
    began, compiling = time.monotonic(), event.TimingListener()
    with event.install_listener("numba:compile", compiling):
        yield lambda: time.monotonic() - began - (compiling.duration if compiling.done else 0.0)


READING_SHARE = 0.6
LEAST_READING = 10.0  # seconds
WRITING_SHARE, LONGEST_WRITING = 0.08, 5.0  # kept back for the diagnostics and the files


def after(settings: FitSettings, seconds: float) -> FitSettings:
    """The settings once so much of a budget is spent. A moment is left, which buys one sweep."""
    if settings.budget is None:
        return settings
    return replace(settings, budget=max(settings.budget - seconds, 1e-9))


def prepare_within(
    recordings: Sequence[Source], settings: FitSettings, watcher: Watcher, is_local: bool
) -> tuple[Material, FitSettings]:
    """The material, and the settings with the budget that is left for sampling it.

    With no budget given, all is read however long that takes. Compiling on this machine
    is not charged, since it happens once and would leave a first fit with nothing.
    """
    if settings.budget is None:
        return prepare(recordings, settings, watcher), settings
    reading = max(READING_SHARE * settings.budget, LEAST_READING)
    with stopwatch() as elapsed:
        material = prepare(recordings, settings, watcher, lambda: elapsed() > reading)
        spent = elapsed() + min(WRITING_SHARE * settings.budget, LONGEST_WRITING)
    if is_local:
        detector = detector_of(material.preset)
        compile_fit(detector.segments(), detector.impulse(), material.both_ways)
    return material, after(settings, spent)
