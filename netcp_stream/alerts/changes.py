"""`change` alerts: a pick is published once the window believes in it.

A spike is a glitch that is over within a few samples. One by itself is a fault of its sensor, and
raises nothing. Where stations have one in the same instant each is a `change`, from which a
common-mode event can be made. The window never hears of it, so it starts no warning.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from netcp_stream.alerts.kinds import Body
from netcp_stream.alerts.ledger import Ledger
from netcp_stream.channels.gains import Gains
from netcp_stream.channels.names import station_of
from netcp_stream.detectors.base import Proposer
from netcp_stream.detectors.batch import Integers, TickBlock, tick_of
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import Pick
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_core import Window
    from netcp_stream.presets import Preset

PUBLISH_ABOVE = 0.5
RETRACT_BELOW = 0.2


class Changes(Part):
    """Its methods return each pick whose alert they raised or revised, as that now has it.

    `names` and `heads_ns` are by row. A change is issued in its own channel's time. `rate` gives
    the return period of each pick that is stated.
    """

    _published: Kept[dict[int, list[Pick]]]  # by row, while still in the window
    _heads: Kept[Integers]  # by row, at its last update
    _spikes: Kept[dict[int, Pick]]  # by row, the latest, with an id once it is published

    def __init__(
        self,
        preset: Preset,
        ledger: Ledger,
        proposer: Proposer,
        capacity: int,
        gains: Gains,
        rate: Callable[[Pick], float],
    ) -> None:
        self._gains, self._rate = gains, rate
        self._ledger, self._proposer, self._tick_ns = ledger, proposer, preset.tick_ns
        self._gap_ns = preset.ticks(preset.min_gap) * preset.tick_ns
        self._instant_ns = round(preset.network.same_instant * NS_PER_SECOND)
        self._length = preset.ticks(preset.window)
        self._published, self._spikes, self._has_new_spike = {}, {}, True
        self._heads = np.zeros(capacity, np.int64)
        self._agreed: dict[int, list[tuple[Pick, float]]] = {}  # candidates that call for nothing

    def reset(self, row: int, tick: int) -> None:
        for each in (self._published, self._agreed, self._spikes):
            each.pop(row, None)
        self._heads[row] = tick

    def take(self, block: TickBlock, names: Sequence[str], heads_ns: Integers) -> list[Pick]:
        """Note a block. A pick that is too late or early for the window is a change at once."""
        if block.findings:
            for row, first in zip(block.rows.tolist(), block.first_ticks.tolist(), strict=True):
                if row in block.findings:  # Look back as far as they lie, however late they came.
                    self._heads[row] = min(self._heads[row], first + self._length // 2)
        news = []
        for pick in block.asides:
            if pick.what == "spike":
                self._spikes[pick.row], self._has_new_spike = pick, True
            elif pick.probability >= PUBLISH_ABOVE:
                news.append(self._open(pick, pick.probability, names, heads_ns))
        return news

    def update(
        self, window: Window, rows: Integers, names: Sequence[str], heads_ns: Integers
    ) -> list[Pick]:
        """Call when the window has just swept these rows, and then call `note_heads`."""
        heads = window.head[rows]
        # Half a window after an onset its alert is final, so most rows need no look at all.
        since = np.minimum(heads, self._heads[rows]) - self._length // 2
        # What a gap has pushed out of the window has not been disproved.
        since = np.maximum(since, heads - self._length)
        news: list[Pick] = []
        proposed = self._proposer.candidates(window, rows, since)
        firsts = dict(zip(rows.tolist(), since.tolist(), strict=True)) if proposed else {}
        for row, candidates in proposed.items():
            if candidates != self._agreed.get(row):
                news += self._review(window, row, candidates, firsts[row], names, heads_ns)
        return news

    def note_heads(self, window: Window, rows: Integers) -> None:
        """These rows have no more news up to their heads."""
        self._heads[rows] = window.head[rows]

    def shared_spikes(self, names: Sequence[str], heads_ns: Integers) -> list[Pick]:
        if not self._has_new_spike:
            return []
        self._has_new_spike, news = False, []
        spikes = sorted(self._spikes.values(), key=lambda spike: (spike.time_ns, spike.row))
        apart = [b.time_ns - a.time_ns > self._instant_ns for a, b in pairwise(spikes)]
        for first, end in pairwise([0, *(np.flatnonzero(apart) + 1).tolist(), len(spikes)]):
            if len({station_of(names[spike.row]) for spike in spikes[first:end]}) > 1:
                fresh = (spike for spike in spikes[first:end] if not spike.id)
                news += [self._open(spike, spike.probability, names, heads_ns) for spike in fresh]
        self._spikes |= {spike.row: spike for spike in news}
        return news

    def _review(
        self,
        window: Window,
        row: int,
        candidates: list[tuple[Pick, float]],
        since: int,
        names: Sequence[str],
        heads_ns: Integers,
    ) -> Iterator[Pick]:
        """Match one channel's candidates with what was published, and state what differs."""
        oldest_ns = (since - self._length) * self._tick_ns
        unmatched = [old for old in self._published.get(row, ()) if old.time_ns >= oldest_ns]
        self._agreed[row], current = candidates, []
        for pick, probability in candidates:
            old = new = self._take_nearest(unmatched, pick.time_ns)
            if self._is_news(old, pick, probability):
                self._agreed.pop(row, None)
                weighed = self._proposer.confirm(window, pick, probability, int(self._heads[row]))
                if weighed is not None and self._is_news(old, pick, weighed):
                    yield (new := self._state(old, pick, weighed, names, heads_ns))
            current += [new] if new else []
        for old in unmatched:
            # The window has moved this change's probability elsewhere.
            if not old.retracted and tick_of(old.time_ns - self._gap_ns, self._tick_ns) > since:
                yield (old := self._state(old, old, 0.0, names, heads_ns))
            current.append(old)
        self._published[row] = current

    def in_window(self) -> list[Pick]:
        return [pick for picks in self._published.values() for pick in picks]

    def _take_nearest(self, picks: list[Pick], time_ns: int) -> Pick | None:
        nearest, least_ns = None, self._gap_ns
        for place, pick in enumerate(picks):
            if -least_ns < pick.time_ns - time_ns < least_ns:
                nearest, least_ns = place, abs(pick.time_ns - time_ns)
        return None if nearest is None else picks.pop(nearest)

    def _is_news(self, old: Pick | None, pick: Pick, probability: float) -> bool:
        if old is None or old.retracted:
            return probability >= PUBLISH_ABOVE
        if old.id not in self._ledger:  # Its alert is final.
            return False
        return (
            probability < RETRACT_BELOW
            or old.is_weak > pick.is_weak  # It can now open an event.
            or self._ledger.is_news(
                old.id, self._fields(pick, probability, old.channel), old.time_ns
            )
        )

    def _state(
        self,
        old: Pick | None,
        pick: Pick,
        probability: float,
        names: Sequence[str],
        heads_ns: Integers,
    ) -> Pick:
        if old is None:
            return self._open(pick, probability, names, heads_ns)
        issued_ns = int(heads_ns[pick.row])
        if probability < RETRACT_BELOW:
            self._ledger.retract(old.id, issued_ns, probability=round(probability, 4))
            return old._replace(revision=old.revision + 1, retracted=True)
        named = pick._replace(channel=old.channel, id=old.id, revision=old.revision + 1)
        self._ledger.revise(old.id, self._rated(named, probability), issued_ns)
        return named._replace(known_ns=issued_ns)

    def _open(
        self, pick: Pick, probability: float, names: Sequence[str], heads_ns: Integers
    ) -> Pick:
        named, issued_ns = pick._replace(channel=names[pick.row]), int(heads_ns[pick.row])
        alert_id = self._ledger.open("change", self._rated(named, probability), issued_ns)
        return named._replace(id=alert_id, known_ns=issued_ns)

    def _rated(self, pick: Pick, probability: float) -> Body:
        period = float(f"{self._rate(pick):.2g}")
        return self._fields(pick, probability, pick.channel) | {"return_period": period}

    def _fields(self, pick: Pick, probability: float, name: str) -> Body:
        gain = self._gains.of(name)
        fields = {
            "channel": name,
            "time": pick.time_ns,
            "probability": round(probability, 4),
            "time_low": pick.low_ns,
            "time_high": pick.high_ns,
            "what": pick.what,
            "direction": pick.direction,
            "size": float(f"{abs(pick.size):.3g}"),
        }
        if pick.has_shift:
            fields["shift"] = float(f"{pick.shift / gain.counts:.4g}")
        if pick.band_high:
            fields["band"] = [round(pick.band_low, 3), round(pick.band_high, 3)]
        if pick.phase is not None:
            fields["phase"] = pick.phase
        if pick.amplitude is not None:
            fields |= {"amplitude": gain.size(pick.amplitude), **gain.label}
        return fields | ({"clipped": True} if pick.clipped else {})
