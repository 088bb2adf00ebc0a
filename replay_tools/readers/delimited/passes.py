"""Rows whose times go backwards: out of order, sent twice, or from a clock that started over."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.message import format_time
from netcp_stream.packet import NS_PER_SECOND

from .sampling import Times
from .zones import ends_summer_time

_HOUR_NS = 3600 * NS_PER_SECOND
_FAR_BACK_ROWS = 30  # A shorter step back is rows out of order. A longer one is a new start.
_SHUFFLED = 0.2  # The share of steps that go back.
_REPEATED_STAMPS = 3


def check_summer_time(wall: Times) -> None:
    """Refuses local times of no known zone, if an hour comes twice when summer time ends."""
    back, spacing = np.flatnonzero(np.diff(wall) < 0), _spacing(wall)
    for row in back.tolist() if len(back) <= 3 else ():
        before, after = wall[row : row + 2].tolist()
        an_hour = abs(before + spacing - after - _HOUR_NS) <= spacing / 2
        if an_hour and after % _HOUR_NS <= 2 * spacing and ends_summer_time(before, after):
            raise InputError(
                f"its times step back an hour at {format_time(after)[:19]}, as when "
                "summer time ends; give --timezone, such as Europe/Berlin"
            )


def find_repeats(times: Times) -> NDArray[np.bool_]:
    """The rows that go back over times which earlier rows have filled."""
    high = np.maximum.accumulate(times)
    rows, behind = np.arange(len(times)), times < high
    if not behind.any() or (np.diff(times) < 0).mean() > _SHUFFLED:
        return np.zeros(len(times), bool)
    # From a step back, rows are late until one sets a new record.
    record = np.concatenate([[True], np.diff(high) > 0])
    late = np.maximum.accumulate(rows * behind) > np.maximum.accumulate(rows * record)
    first, again = times[~late], times[late]
    after = np.searchsorted(first, again)
    same = first[after] == again
    covered = same | ((after > 0) & (first[after] - first[after - 1] <= 1.5 * _spacing(times)))
    repeats = np.zeros(len(times), bool)
    # A row or two between others may be a sample of its own, as may one more with a shared stamp.
    repeats[late] = same & (100 * (np.diff(first) == 0).sum() <= len(first))
    found = rows[late][covered]
    for stretch in np.split(found, np.flatnonzero(np.diff(found) > 1) + 1):
        repeats[stretch] |= len(set(times[stretch].tolist())) >= _REPEATED_STAMPS
    return repeats


def find_second_series(
    times: Times, values: NDArray[np.float64], repeats: NDArray[np.bool_]
) -> int | None:
    """The row at which the times begin all over again, and with other values."""
    row = int(repeats.argmax())
    if not repeats[row] or abs(times[row] - times[0]) > 2 * _spacing(times):
        return None
    again = np.flatnonzero(repeats)
    first = np.searchsorted(times[:row], times[again]).clip(max=row - 1)
    same = np.isclose(values[:, again], values[:, first], rtol=1e-12, atol=0, equal_nan=True)
    return row if 2 * len(again) > row and same.all(axis=0).mean() < 0.5 else None


def ascending(times: Times) -> Iterator[NDArray[np.intp]]:
    """The rows in time order. Where the clock goes far back, the two passes are kept apart."""
    restarts = np.flatnonzero(-np.diff(times) > _FAR_BACK_ROWS * _spacing(times))
    if len(restarts) * _FAR_BACK_ROWS > len(times):  # Shuffled, and not restarted.
        restarts = restarts[:0]
    for first, stop in pairwise([0, *(restarts + 1).tolist(), len(times)]):
        yield first + np.argsort(times[first:stop], kind="stable")


def _spacing(times: Times) -> float:
    steps = np.diff(times)
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0
