"""Channels that share a time column, from the table's rows to the catalogue's pieces."""

from collections.abc import Iterator, Sequence
from datetime import UTC
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.message import format_time
from netcp_stream.packet import NS_PER_SECOND, Packet

from ..catalogue import Spool
from ..source import Source
from .clocks import NO_TIME, to_utc
from .holding import Holder
from .sampling import EvenRows, Times, rebuild

Values = NDArray[np.float64]  # (channels, rows)

ROUND_VALUES = 2**21
ROUND_ROWS = 2**18

_HOUR_NS = 3600 * NS_PER_SECOND
_FAR_BACK_ROWS = 30  # A shorter step back is rows out of order. A longer one is a new start.


class Series:
    """Rows wait on disk until the file ends, because a rate shows only over many of them."""

    def __init__(self, names: Sequence[str], source: Source, spool: Spool, local: bool) -> None:
        self._names, self._source, self._spool, self._local = tuple(names), source, spool, local
        self._batches: list[tuple[tuple[int, int], tuple[int, int]]] = []
        self._rows = 0
        self._rates: dict[tuple[str, ...], float] = {}
        self._holders: dict[tuple[str, ...], Holder] = {}
        self._stored: set[str] = set()
        source.catalogue.declare(names)

    def append(self, times: Times, values: Values) -> None:
        self._batches.append((self._spool.write(times), self._spool.write(values)))
        self._rows += len(times)

    def finish(self) -> None:
        latest_ns = NO_TIME
        for times, values in self._rounds():
            steps = np.diff(times)
            if (steps < 0).sum() > 4 * (steps > 0).sum():  # Newest first.
                times, values, latest_ns = times[::-1], values[:, ::-1], NO_TIME
            if self._local and self._source.zone is not UTC:
                times = to_utc(times, self._source.zone, latest_ns)
            latest_ns = int(times[-1])
            for rows in self._ascending(times):
                self._store_by_spacing(times[rows], values[:, rows])
        for name in self._names:
            if name not in self._stored:
                self._source.tally("skipped channels with under two values in time", repr(name))

    def _rounds(self) -> Iterator[tuple[Times, Values]]:
        """As many rows as are cheap to hold at once. The last round takes in a short remainder."""
        most = min(ROUND_ROWS, ROUND_VALUES // len(self._names))
        times, values, held, left = [], [], 0, self._rows
        for time_place, value_place in self._batches:
            times.append(self._spool.read(np.dtype(np.int64), 1, *time_place)[0])
            values.append(self._spool.read(np.dtype(np.float64), len(self._names), *value_place))
            held, left = held + len(times[-1]), left - len(times[-1])
            if left == 0 or (held >= most and 2 * left >= most):
                yield np.concatenate(times), np.concatenate(values, axis=1)
                times, values, held = [], [], 0

    def _ascending(self, times: Times) -> Iterator[NDArray[np.intp]]:
        """The rows in time order. Where the clock starts over, the two passes are kept apart."""
        steps = np.diff(times)
        back = np.flatnonzero(steps < 0)
        restarts = back[:0]
        if back.size:
            self._source.tally(
                "rows out of time order", f"at {format_time(times[back[0] + 1])}", back.size
            )
            spacing = np.median(steps[steps > 0]) if (steps > 0).any() else 0
            restarts = back[-steps[back] > _FAR_BACK_ROWS * spacing]
            self._check_summer_time(times, back, spacing)
        if len(restarts) * _FAR_BACK_ROWS > len(times):  # Shuffled, and not restarted.
            restarts = back[:0]
        for first, stop in pairwise([0, *(restarts + 1).tolist(), len(times)]):
            yield first + np.argsort(times[first:stop], kind="stable")

    def _check_summer_time(self, times: Times, back: NDArray[np.intp], spacing: float) -> None:
        if not self._local or self._source.options.timezone or len(back) > 3:
            return
        for row in back:
            on_the_hour = times[row + 1] % _HOUR_NS <= 2 * spacing
            if on_the_hour and abs(times[row] + spacing - times[row + 1] - _HOUR_NS) <= spacing / 2:
                raise InputError(
                    f"its times step back an hour at {format_time(times[row + 1])[:19]}, as when "
                    "summer time ends; give --timezone, such as Europe/Berlin"
                )

    def _store_by_spacing(self, times: Times, values: Values) -> None:
        """A column that is often blank was sampled less often, and gets a rate of its own."""
        present = ~np.isnan(values)
        sparse = 3 * present.sum(axis=1) < 2 * len(times)
        if self._source.options.hold:  # Beside other columns, a blank means no news.
            sparse = ~present.all(axis=1) & (len(values) > 1)
        if not sparse.all():
            dense = np.flatnonzero(~sparse)
            self._store(tuple(self._names[row] for row in dense), times, values[dense])
        for row in np.flatnonzero(sparse):
            self._store((self._names[row],), times[present[row]], values[row, present[row]][None])

    def _store(self, names: tuple[str, ...], times: Times, values: Values) -> None:
        source = self._source
        if not times.size:
            return
        if source.options.hold or names in self._holders:
            self._hold(names, times, values, source.options.hold or 0)
            return
        usual = self._rates.get(names, source.options.rate)
        if times[0] == times[-1]:
            if usual:
                self._keep(Packet(names, int(times[0]), usual, values))
            elif len(times) > 1:
                source.required_rate(f"{len(times)} rows have the same time")
            return
        runs = list(rebuild(times, usual))
        if _are_tangled(runs):
            seconds = float(f"{np.ptp(times) / len(times) / NS_PER_SECOND:.1g}")
            where = f"{names[0]!r}, every {seconds:g} s; --hold sets the step"
            source.tally("channels with no steady rate, resampled by holding each value", where)
            self._hold(names, times, values, max(seconds, 1e-6))
        else:
            self._store_runs(names, times, values, runs)

    def _hold(self, names: tuple[str, ...], times: Times, values: Values, seconds: float) -> None:
        holder = self._holders.setdefault(names, Holder(names, round(seconds * NS_PER_SECOND)))
        for packet in holder.packets(times, values):
            self._keep(packet)

    def _store_runs(
        self, names: tuple[str, ...], times: Times, values: Values, runs: Sequence[EvenRows]
    ) -> None:
        source, moved_ns = self._source, 0.0
        if sum(_slips(runs) > 0.5) > max(len(times) // 10, 10):
            source.note("it has very many gaps; if values are logged on change, give --hold")
        for first, stop, start_ns, rate in runs:
            self._rates[names] = rate
            self._keep(Packet(names, start_ns, rate, values[:, first:stop]))
            rebuilt = np.arange(stop - first) * NS_PER_SECOND / rate
            moved_ns = max(moved_ns, np.abs(times[first:stop] - start_ns - rebuilt).max())
        if moved_ns > 0.1 * NS_PER_SECOND / rate:
            where = f"{names[0]!r}, at {rate:.4g} Hz, by up to {moved_ns / NS_PER_SECOND:.2g} s"
            source.tally(
                "rows respaced because their times are rounded or uneven", where, len(times)
            )
        if source.options.rate not in (None, rate):
            source.note(
                "--rate was not used, because the time column gives another; "
                "add --time-column none to ignore that column"
            )

    def _keep(self, packet: Packet) -> None:
        self._source.catalogue.store(packet)
        self._stored.update(packet.channels)


def _slips(runs: Sequence[EvenRows]) -> NDArray[np.float64]:
    """How many samples later than it was due each run begins."""
    return np.array(
        [
            (run.start_ns - last.start_ns) * last.rate / NS_PER_SECOND - (last.stop - last.first)
            for last, run in pairwise(runs)
        ]
    )


def _are_tangled(runs: Sequence[EvenRows]) -> bool:
    """Whether spacing the rows evenly has put many of them on top of those before."""
    return sum(_slips(runs) < -0.5) > max(runs[-1].stop // 50, 2)
