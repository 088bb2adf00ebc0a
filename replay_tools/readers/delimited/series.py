"""Channels that share a time column, from the table's rows to the catalogue's pieces.

Times may go backwards, because rows are out of order or were sent twice, or because a clock started
again. Each pass over the times is sorted by itself, and then made evenly spaced.
"""

from array import array
from collections.abc import Iterator, Sequence
from datetime import UTC
from itertools import count, pairwise

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.files.zones import (
    HOUR_NS,
    NO_TIME,
    Times,
    ends_summer_time,
    is_newest_first,
    to_utc,
    wall_offsets,
)
from netcp_stream.message import format_time
from netcp_stream.packet import NS_PER_SECOND, Packet

from ...catalogue import Spool
from ..source import Source
from .sampling import EvenRows, Holder, burst_period, rebuild, sampling_times, step_for

Values = NDArray[np.float64]  # (channels, rows)

ROUND_VALUES = 2**21
ROUND_ROWS = 2**18

_COMPARED_ROWS = 500
_RUN_VALUES = 8  # Enough that two coarsely rounded sensors seldom share a run by chance.

_FAR_BACK_ROWS = 30  # A shorter step back is rows out of order. A longer one is a new start.
_SHUFFLED = 0.2  # The share of steps that go back.
_REPEATED_STAMPS = 3


class Series:
    """Rows wait on disk until the file ends, because a rate shows only over many of them.

    `local` times are those of a wall clock. With `on_change`, a value stands until the next.
    """

    def __init__(
        self,
        names: Sequence[str],
        source: Source,
        spool: Spool,
        local: bool = False,
        on_change: bool = False,
    ) -> None:
        self.names, self._source, self._spool = tuple(names), source, spool
        self._local, self._on_change = local, on_change
        self.first_ns, self.last_ns = -int(NO_TIME), int(NO_TIME)
        self._places = array("q")  # For each batch, where its times and its values are spooled.
        self._rows = 0
        self._rates: dict[tuple[str, ...], float] = {}
        self._holders: dict[tuple[str, ...], Holder] = {}
        self._stored: set[str] = set()

    def append(self, times: Times, values: Values) -> None:
        self._places.extend((*self._spool.write(times), *self._spool.write(values)))
        self._rows += len(times)
        self.first_ns = min(self.first_ns, int(times.min()))
        self.last_ns = max(self.last_ns, int(times.max()))

    def overlaps(self, other: "Series") -> bool:
        """Whether most of the shorter of the two lies within the other."""
        shared = min(self.last_ns, other.last_ns) - max(self.first_ns, other.first_ns)
        return 2 * shared > min(self.last_ns - self.first_ns, other.last_ns - other.first_ns)

    def finish(self, prefix: str = "", end_ns: int = 0, rate: float | None = None) -> list[str]:
        """Stores the channels, and returns the names of those with nothing to store.

        `end_ns` is when the table ends, and `rate` the one that its file states.
        """
        names, latest_ns = tuple(prefix + name for name in self.names), NO_TIME
        for number, (times, values) in enumerate(self._rounds()):
            if is_newest_first(times):
                times, values, latest_ns = times[::-1], values[:, ::-1], NO_TIME
            if self._local and self._source.options.timezone is None:
                check_summer_time(times)
            elif self._local and self._source.zone is not UTC:
                times = to_utc(times, self._source.zone, latest_ns)
            if number == 0:
                names = self._free_names(names, times, values)
                self._source.catalogue.declare(names)
                self._rates = {names: rate} if rate else {}
            latest_ns = int(times[-1])
            self._store_passes(names, times, values)
        if self._local:
            end_ns -= wall_offsets(end_ns, self._source.zone)[1]
        for holder in self._holders.values():
            for packet in holder.until(end_ns):
                self._keep(packet)
        return [name for name in names if name not in self._stored]

    def _rounds(self) -> Iterator[tuple[Times, Values]]:
        """As many rows as are cheap to hold at once. The last round takes in a short remainder."""
        most = min(ROUND_ROWS, ROUND_VALUES // len(self.names))
        times, values, held, left = [], [], 0, self._rows
        for places in np.reshape(self._places, (-1, 4)).tolist():
            times.append(self._spool.read(np.dtype(np.int64), 1, *places[:2])[0])
            values.append(self._spool.read(np.dtype(np.float64), len(self.names), *places[2:]))
            held, left = held + len(times[-1]), left - len(times[-1])
            if left == 0 or (held >= most and 2 * left >= most):
                yield np.concatenate(times), np.concatenate(values, axis=1)
                times, values, held = [], [], 0

    def _free_names(self, names: tuple[str, ...], times: Times, values: Values) -> tuple[str, ...]:
        """Files with the same headings and times, and other values, are of different devices."""
        if not any(
            self._differs(name, times, row) for name, row in zip(names, values, strict=True)
        ):
            return names
        numbered = (tuple(f"{name}#{number}" for name in names) for number in count(2))
        free = next(own for own in numbered if not any(self._taken(n, times).size for n in own))
        what = "series that an earlier file has with other values, kept as new channels"
        self._source.tally(what, repr(free[0]))
        return free

    def _taken(self, name: str, times: Times) -> NDArray[np.intp]:
        """The rows within a stored channel's span, if that is most of them or most of the span."""
        low, high = self._source.catalogue.spans.get(name, (0, 0))
        rows = np.flatnonzero((times >= low) & (times < high))
        mostly = rows.size and 2 * int(np.ptp(times[rows])) >= min(int(np.ptp(times)), high - low)
        return rows if mostly else rows[:0]

    def _differs(self, name: str, times: Times, values: Values) -> bool:
        if not (rows := self._taken(name, times)).size:
            return False
        rows = rows[np.argsort(times[rows], kind="stable")[:_COMPARED_ROWS]]
        stored = self._source.catalogue.values_between(name, *times[rows[[0, -1]]].tolist())
        ours, theirs = _moves(values[rows]), _moves(stored)
        return 2 * len(ours & theirs) < min(len(ours), len(theirs))

    def _store_passes(self, names: tuple[str, ...], times: Times, values: Values) -> None:
        """Where the times begin all over again with other values, so does a channel, `name#2`."""
        own = names
        for number in count(2):
            end = find_second_series(times, values, find_repeats(times))
            self._store_in_order(own, times[:end], values[:, :end])
            if end is None:
                return
            own, times, values = tuple(f"{n}#{number}" for n in names), times[end:], values[:, end:]
            self._source.tally("series that start over, kept as new channels", repr(own[0]))

    def _store_in_order(self, names: tuple[str, ...], times: Times, values: Values) -> None:
        if (repeats := find_repeats(times)).any():
            where = f"{names[0]!r} at {format_time(times[repeats][0])}"
            what = "skipped rows that repeat earlier times, whose first values are kept"
            self._source.tally(what, where, int(repeats.sum()))
            times, values = times[~repeats], values[:, ~repeats]
        if not (back := np.flatnonzero(np.diff(times) < 0)).size:
            self._store_by_spacing(names, times, values)
            return
        where = f"at {format_time(times[back[0] + 1])}"
        self._source.tally("rows out of time order", where, back.size)
        for rows in ascending(times):
            self._store_by_spacing(names, times[rows], values[:, rows])

    def _store_by_spacing(self, names: tuple[str, ...], times: Times, values: Values) -> None:
        """A column that is often blank was sampled less often, and gets a rate of its own."""
        present = ~np.isnan(values)
        sparse = 3 * present.sum(axis=1) < 2 * len(times)
        if self._source.options.hold:  # Beside other columns, a blank means no news.
            sparse = ~present.all(axis=1) & (len(values) > 1)
        if not sparse.all():
            dense = np.flatnonzero(~sparse)
            self._store(tuple(names[row] for row in dense), times, values[dense])
        for row in np.flatnonzero(sparse):
            self._store((names[row],), times[present[row]], values[row, present[row]][None])

    def _store(self, names: tuple[str, ...], times: Times, values: Values) -> None:
        source = self._source
        if not times.size:
            return
        if source.options.hold or names in self._holders:
            self._hold(names, times, values, source.options.hold or 0)
            return
        on_change = self._on_change or _is_switch_log(times, values)
        if on_change and (seconds := step_for(times, values)):
            where = f"{names[0]!r}, every {seconds:g} s; --hold sets the step"
            source.tally("channels logged on change, resampled by holding each value", where)
            self._hold(names, times, values, seconds)
            return
        usual = self._rates.get(names, source.options.rate)
        if times[0] == times[-1]:
            if usual:
                self._keep(Packet(names, int(times[0]), usual, values))
            elif len(times) > 1:
                source.required_rate(f"{len(times)} rows have the same time")
            return
        period = burst_period(times)
        runs = list(rebuild(sampling_times(times, period) if period else times, usual))
        if _often_overlap(runs):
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
        spans, first_ns, end_ns = self._source.catalogue.spans, packet.start_ns, packet.end_ns
        for name in packet.channels:
            low, high = spans.get(name, (first_ns, end_ns))
            spans[name] = min(low, first_ns), max(high, end_ns)


def _is_switch_log(times: Times, values: Values) -> bool:
    """Whether a state has a row only where it switches. A heartbeat does too, but evenly."""
    steps, is_state = np.diff(times), len(values) == 1 and np.isin(values, (0, 1)).all()
    if not (is_state and steps.size) or np.diff(values).astype(bool).mean() < 0.75:
        return False
    return len(steps) < 3 or bool(steps.std() > steps.mean() / 4)


def _moves(values: Values) -> set[tuple[float, ...]]:
    """Each run of successive different values. Respacing or holding a series leaves these alone."""
    known = values[np.isfinite(values)]
    moved = known[np.diff(known, prepend=np.nan) != 0].tolist()
    return {tuple(moved[k : k + _RUN_VALUES]) for k in range(len(moved) - _RUN_VALUES + 1)}


def _slips(runs: Sequence[EvenRows]) -> NDArray[np.float64]:
    """How many samples later than it was due each run begins."""
    return np.array(
        [
            (run.start_ns - last.start_ns) * last.rate / NS_PER_SECOND - (last.stop - last.first)
            for last, run in pairwise(runs)
        ]
    )


def _often_overlap(runs: Sequence[EvenRows]) -> bool:
    """Whether spacing the rows evenly has put many of them on top of those before."""
    return sum(_slips(runs) < -0.5) > max(runs[-1].stop // 50, 2)


def check_summer_time(wall: Times) -> None:
    """Refuses local times of no known zone, if an hour comes twice when summer time ends."""
    back, spacing = np.flatnonzero(np.diff(wall) < 0), _spacing(wall)
    for row in back.tolist() if len(back) <= 3 else ():
        before, after = wall[row : row + 2].tolist()
        an_hour = abs(before + spacing - after - HOUR_NS) <= spacing / 2
        if an_hour and after % HOUR_NS <= 2 * spacing and ends_summer_time(before, after):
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
