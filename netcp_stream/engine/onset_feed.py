"""The channels that send onsets: onsets and clocks in, steps out.

Such channels are always watching, so they all advance with the network's time, each less its own
usual delay: a source that has not reported yet is not silent. A hop is made only when input moves
that time, however far, so the cost follows the input and not the time.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from netcp_stream.detectors.batch import Integers, tick_of
from netcp_stream.detectors.evidence import Evidence
from netcp_stream.engine.health import Health
from netcp_stream.engine.quorum import CLOCK, Quorum
from netcp_stream.engine.roster import Roster
from netcp_stream.engine.settings import EngineSettings, Timing
from netcp_stream.engine.steps import Advanced, Heard, Hop, Joined, Left, Step
from netcp_stream.engine.tally import Tally
from netcp_stream.onset import Clock, Onset
from netcp_stream.pick import Pick
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept, Part

log = logging.getLogger("netcp_stream.engine")

_DELAYS_KEPT = 8
_QUIET_IN_A_HOP = 256  # rows with no recent onset that are published, in rotation
_MISSED_ONSETS = 32  # of the others, before a silence can mean that a channel is gone
_UNKNOWN = -1
_NO_ROWS = np.zeros(0, np.int64)


@dataclass(slots=True)
class _Source:
    heard_ns: int  # the network's time at its last onset,
    count: int  # and how many onsets the network had then sent
    delays_ns: list[int] = field(default_factory=list)


class OnsetFeed(Part):
    _evidence: Kept[Evidence]
    _sources: Kept[dict[int, _Source]]  # by row, the longest silent first
    _delays_ns: Kept[list[int]]  # of the latest onsets, whatever their channel
    _delay_ns: Kept[Integers]  # by row: its usual delay, or _UNKNOWN
    _out_of_step: Kept[NDArray[np.bool_]]
    _hopped_ns: Kept[int | None]
    _count: Kept[int]
    _next_quiet: Kept[int]

    def __init__(
        self,
        preset: Preset,
        settings: EngineSettings,
        roster: Roster,
        quorum: Quorum,
        health: Health,
        tally: Tally,
    ) -> None:
        self._preset, self._timing = preset, Timing.of(preset)
        self._roster, self._quorum, self._health, self._tally = roster, quorum, health, tally
        self._retire_ns = settings.retire_ns(self._timing)
        self._evidence, self._sources, self._delays_ns = Evidence(preset), {}, []
        self._evidence.sensitivities = roster.sensitivities
        self._delay_ns = np.full(settings.max_channels, _UNKNOWN)
        self._out_of_step = np.zeros(settings.max_channels, bool)
        self._hopped_ns, self._count, self._next_quiet = None, 0, 0

    def feed(self, item: Onset | Clock) -> Iterator[Step]:
        name = item.channel if isinstance(item, Onset) else CLOCK
        if isinstance(item, Onset):
            yield from self._make_room(name)
            if not self._takes(item):
                return
        before_ns = self._quorum.time_ns
        self._quorum.hear(name, item.time_ns)
        yield from self._step_back(before_ns, name)
        # A channel of the graph can be warned before its first onset.
        for each in [*filter(None, [name]), *self._roster.unheard()]:
            if each not in self._roster.rows and self._roster.admits(each):
                yield self._join(each)
        yield from self._hop(self._timing.hop)
        if isinstance(item, Onset):
            yield from self._take(item)

    def follow(self, hop: Hop) -> Iterator[Step]:
        """A hop of the channels of samples, as one of the whole network."""
        if self._quorum.reporters or self._quorum.has_changed:
            yield from self._step_back(self._hopped_ns, CLOCK, hop.time_ns)
            yield from self._advance_all(hop)
        else:
            yield hop

    def flush(self) -> Iterator[Step]:
        return self._hop(1)

    def retire(self, row: int) -> Left:
        report = self._health.retire(row)
        self._quorum.forget(self._roster.names[row])
        self._roster.retire(row)
        self._sources.pop(row, None)
        self._evidence.forget(row)
        return Left(row, report)

    @property
    def _now_ns(self) -> int:
        assert self._quorum.time_ns is not None
        return self._quorum.time_ns

    def _takes(self, onset: Onset) -> bool:
        if (row := self._roster.rows.get(onset.channel)) is None:
            return self._roster.admits(onset.channel)
        if not self._roster.sends_onsets[row]:
            self._tally.note("onset_for_samples", onset.channel)
            return False
        # A table that is sent again must not vote the time back.
        is_old = not self._quorum.is_near(onset.time_ns) and self._evidence.has_had(
            Pick.from_onset(row, onset, self._preset.sensitivity)
        )
        if is_old:
            self._tally.note("old", onset.channel)
        return not is_old

    def _step_back(self, from_ns: int | None, name: str, to_ns: int | None = None) -> list[Step]:
        """If the time has been voted back, every row begins again."""
        if from_ns is None or from_ns - (to_ns or self._now_ns) <= self._timing.patience:
            return []
        self._tally.note("clock_step", name or "clock")
        self._hopped_ns = None
        return [self._begin(row) for row in self._roster.onset_rows().tolist()]

    def _join(self, name: str) -> Joined:
        row = self._roster.add(name, sends_onsets=True)
        self._sources[row] = _Source(self._now_ns, self._count)
        self._delay_ns[row], self._out_of_step[row] = _UNKNOWN, False
        return self._begin(row)

    def _begin(self, row: int) -> Joined:
        """A window ago, so that the onset that brought the channel lies inside it."""
        self._evidence.forget(row)
        tick = tick_of(self._now_ns - self._timing.window, self._preset.tick_ns)
        return Joined(row, self._roster.names[row], tick, sends_onsets=True)

    def _make_room(self, name: str) -> Iterator[Step]:
        """Retire the channels that have long been silent while others went on. A full roster
        gives up the longest silent for a new one, once its last onset has left the window."""
        roster, now_ns = self._roster, self._quorum.time_ns or 0
        clock = self._quorum.reporters.get(CLOCK)
        is_idle = clock and now_ns - (clock.head_ns - clock.offset_ns) > self._retire_ns
        if clock and is_idle and self._quorum.turns_since(clock) >= _MISSED_ONSETS:
            self._quorum.forget(CLOCK)
        needs_room = roster.is_full and name not in roster.rows and roster.chooses(name)
        for row in list(islice(self._sources, 2)):  # An onset adds at most one channel.
            source, other = self._sources[row], roster.names[row]
            is_gone = now_ns - source.heard_ns > self._retire_ns
            is_gone &= self._count - source.count >= _MISSED_ONSETS
            if other == name or not (
                is_gone or (needs_room and not self._is_recent(np.array([row]))[0])
            ):
                return
            del self._sources[row]
            if roster.sends_onsets[row] and roster.is_known_to_exist(other):
                self._sources[row] = _Source(now_ns, self._count, source.delays_ns)
            elif roster.sends_onsets[row]:
                log.info("retiring %r, which has long been silent", other)
                needs_room = False
                yield self.retire(row)

    def _hop(self, after_ns: int) -> Iterator[Step]:
        quorum = self._quorum
        if not quorum.reporters:
            return
        is_due = self._hopped_ns is None or self._now_ns - self._hopped_ns >= after_ns
        if is_due or quorum.has_changed:
            self._tally.counts["hops"] += 1
            linked = quorum.linked[: quorum.size]
            if quorum.size:
                linked = linked & quorum.is_near(quorum.head_ns[: quorum.size])
            yield from self._advance_all(Hop(_NO_ROWS, self._now_ns, 0, quorum.pace_ns, linked))

    def _advance_all(self, hop: Hop) -> Iterator[Step]:
        """Every row advances, but only those with a recent onset need to be swept."""
        roster, self._hopped_ns = self._roster, hop.time_ns
        changed = self._quorum.take_changed()
        for name in filter(roster.rows.__contains__, changed):
            reporter = self._quorum.reporters.get(name)
            self._out_of_step[roster.rows[name]] = bool(reporter and not reporter.in_step)
        rows, is_onset = roster.onset_rows(), roster.sends_onsets[: len(roster.names)]
        linked = is_onset & ~self._out_of_step[: len(is_onset)]
        if hop.linked.size:
            linked[: len(hop.linked)] |= hop.linked
        if rows.size:
            yield self._advance(rows, self._reported(rows, hop.time_ns), hop.time_ns)
        if len(rows) > _QUIET_IN_A_HOP:
            rows = self._in_turn(rows)
        if hop.rows.size:
            rows = np.sort(np.concatenate([hop.rows, rows]))
        health = [*hop.health, *map(self._health.of_reporter, changed)]
        yield hop._replace(rows=rows, linked=linked, health=health)

    def _in_turn(self, rows: Integers) -> Integers:
        """Those with a recent onset, and the next few of the others."""
        is_recent = self._is_recent(rows)
        if len(quiet := rows[~is_recent]) > _QUIET_IN_A_HOP:
            self._next_quiet = (self._next_quiet + _QUIET_IN_A_HOP) % len(quiet)
            quiet = quiet.take(self._next_quiet + np.arange(_QUIET_IN_A_HOP), mode="wrap")
        return np.sort(np.concatenate([rows[is_recent], quiet]))

    def _is_recent(self, rows: Integers) -> NDArray[np.bool_]:
        """Whether the last onset may be in the window. A row's head can be a window behind."""
        return self._evidence.reach_ns[rows] > (self._hopped_ns or 0) - 2 * self._timing.window

    def _take(self, onset: Onset) -> Iterator[Step]:
        row, now_ns = self._roster.rows[onset.channel], self._now_ns
        in_step = self._quorum.reporters[onset.channel].in_step
        pick = Pick.from_onset(row, onset, self._preset.sensitivity)
        if reason := self._evidence.offer(pick, now_ns, in_step):
            self._tally.note(reason, onset.channel)
            return
        self._tally.counts["onsets"] += 1
        self._count += 1
        delays_ns = self._sources.pop(row).delays_ns
        self._sources[row] = _Source(now_ns, self._count, delays_ns)
        if in_step:
            self._delay_ns[row] = _usual(delays_ns, now_ns - onset.time_ns)
            _usual(self._delays_ns, now_ns - onset.time_ns)
        elif onset.time_ns > now_ns:
            self._tally.note("onset_ahead", onset.channel)
        rows, tick_ns = np.array([row], np.int64), self._preset.tick_ns
        if in_step:
            tick = tick_of(max(now_ns - int(self._delay_ns[row]), onset.time_ns), tick_ns)
        else:
            tick = int(self._reported(rows, now_ns)[0])
        yield self._advance(rows, np.array([tick]), max(now_ns, onset.time_ns))
        yield Heard(row, now_ns, in_step)

    def _reported(self, rows: Integers, now_ns: int) -> Integers:
        """The tick up to which each row's onsets should have come."""
        delays_ns = self._delay_ns[rows]
        delays_ns[delays_ns == _UNKNOWN] = _usual(self._delays_ns)
        return np.asarray(tick_of(now_ns - delays_ns, self._preset.tick_ns))

    def _advance(self, rows: Integers, ticks: Integers, now_ns: int) -> Advanced:
        """The ticks that are skipped hold no onset, so only the last need be stated."""
        block = self._evidence.block(rows, ticks, ticks + 1)
        return Advanced(block, np.full(len(rows), now_ns))


def _usual(delays_ns: list[int], latest_ns: int | None = None) -> int:
    """Note the latest delay, and give the longest that is no outlier: the last but one."""
    if latest_ns is not None:
        delays_ns[:] = [*delays_ns[1 - _DELAYS_KEPT :], max(latest_ns, 0)]
    return sorted(delays_ns)[-1 - (len(delays_ns) > 3)] if delays_ns else 0
