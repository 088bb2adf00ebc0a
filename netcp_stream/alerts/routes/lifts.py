"""Tells the window where a cascade is due, so that its sweeps can believe a weak arrival."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from netcp_core.routes.associator import Cascade
from netcp_core.routes.hazard import added_rate, cascades_due
from netcp_stream.alerts.routes.events import RouteEvents
from netcp_stream.alerts.routes.following import Following
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_core import Window
    from netcp_stream.detectors.base import Candidate, Proposer
    from netcp_stream.detectors.batch import Integers
    from netcp_stream.presets import Preset


class Lifts(Part):
    """Weighing is dear, so a row's hazards stand until its findings or its cascades change."""

    _grounds: Kept[dict[int, list[int]]]  # by row, what its hazards were worked out from
    _spans: Kept[dict[int, list[tuple[int, int, float]]]]  # by row, as the window has them

    def __init__(self, preset: Preset, following: Following, events: RouteEvents) -> None:
        self._tick_ns, self._following, self._events = preset.tick_ns, following, events
        self._grounds, self._spans = {}, {}

    def update(
        self, window: Window, proposer: Proposer, rows: Integers, names: Sequence[str]
    ) -> None:
        if self._following.associator.state.cascades:
            for row, weak in proposer.doubtful(window, rows).items():
                self._lift(window, row, self._following.atlas.site_of(names[row]), weak)

    def _may_lift(self, cascade: Cascade) -> bool:
        """A grid can fit almost any few onsets, so its cascades must first have become events."""
        return self._following.atlas.is_learned(cascade) or self._events.has(cascade)

    def _lift(self, window: Window, row: int, site: int, weak: list[Candidate]) -> None:
        associator, atlas = self._following.associator, self._following.atlas
        times = [each.finding.time_ns / self._tick_ns for each in weak]
        cascades = [
            list(filter(self._may_lift, cascades_due(associator, site, time))) for time in times
        ]
        grounds = [weak[-1].finding.time_ns]
        grounds += [n for some in cascades for c in some for n in (c.number, len(c.members))]
        if grounds == self._grounds.get(row):
            return
        # What is too old to be weighed again must not lose the hazard that it was judged under.
        oldest, end = int(window.head[row]) - window.length, weak[0].first_tick
        spans = [span for span in self._spans.get(row, ()) if oldest <= span[1] < end]
        for each, time, some in zip(weak, times, cascades, strict=True):
            if some:
                kind = associator.routes.kind(atlas.label(each.finding))
                rate = added_rate(associator, some, site, time, kind)
                spans.append((each.first_tick, each.last_tick, rate / (1 + rate)))
        self._grounds[row], self._spans[row] = grounds, spans
        window.drive(row, spans)
