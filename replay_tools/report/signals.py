"""Outlines of the signals: all of each stretch coarsely, and its largest events finely.

A report's size is bounded whatever the recording's length, and the samples are read a packet at a
time.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_stream.detectors.registry import detector_of
from netcp_stream.message import format_time, parse_time
from netcp_stream.onset import Onset
from netcp_stream.packet import NS_PER_SECOND, Packet
from netcp_stream.page.strips import pack_picks, pack_strip
from netcp_stream.presets import Preset
from replay_tools.exports.findings import Alert
from replay_tools.feed import Feed
from replay_tools.fitting.preprocessing import Prepared, Preprocessing
from replay_tools.onsets.table import OnsetTable
from replay_tools.recording import Recording

MAX_PARTS = 50
MAX_ALERTS = 15_000  # an event counts once for each of its members
MAX_PICKS = 50_000
OVERVIEW_COLUMNS = 500_000  # for all channels and parts together, at five bytes each
MAX_COLUMNS = 20_000
DETAILED_EVENTS = 30
DETAILED_CHANNELS = 16
DETAIL_COLUMNS = 900


@dataclass(frozen=True)
class ReportPart:
    """A stretch of a recording. `changes` has each channel's ticks and their probabilities."""

    recording: Recording | None
    start_ns: int
    end_ns: int
    changes: Mapping[str, tuple[NDArray, NDArray]]
    alerts: Sequence[Alert]
    picks: OnsetTable | None = None  # the channels of onsets


def display_steps(preset: Preset | None, recording: Recording | None) -> Preprocessing:
    """Cut what lies below the band that the preset listens to, which would hide weak onsets."""
    low = detector_of(preset).settings.lowest_frequency if preset else None
    if low and recording and all(channel.rate > 2.5 * low for channel in recording.channels):
        return Preprocessing(low=low)
    return Preprocessing()


def pack_parts(
    parts: Sequence[ReportPart], steps: Preprocessing, tick_ns: int
) -> list[dict[str, Any]]:
    """The parts as report.js reads them. Of too many, those with the most alerts are kept."""
    busiest = sorted(range(len(parts)), key=lambda k: -len(parts[k].alerts))[:MAX_PARTS]
    return [_pack(parts[k], steps, tick_ns, 1 / len(busiest)) for k in sorted(busiest)]


def _pack(part: ReportPart, steps: Preprocessing, tick_ns: int, share: float) -> dict[str, Any]:
    rates = {each.name: each.rate for each in part.recording.channels} if part.recording else {}
    finest_ns = NS_PER_SECOND * steps.decimate / max(rates.values()) if rates else tick_ns
    picks, names = _picks(part, int(share * MAX_PICKS)), Feed(part.recording, part.picks).names
    columns = min(max(share * OVERVIEW_COLUMNS / max(len(rates), 1), 100), MAX_COLUMNS)
    whole = _Window(names, part.start_ns, part.end_ns, columns, finest_ns)
    events = [alert for alert in part.alerts if alert["kind"] == "event"]
    events.sort(key=lambda event: -len(event["members"]))
    largest = events[: math.ceil(share * DETAILED_EVENTS)]
    details = [_detail(event, tick_ns, finest_ns) for event in largest]
    windows = [whole, *(detail for detail in details if detail.step_ns < whole.step_ns / 1.5)]
    if part.recording:
        for packet in Prepared(part.recording, steps, part.start_ns, part.end_ns).packets(60):
            for window in windows:
                window.add(packet)
    return {
        "label": f"{format_time(part.start_ns)[:19].replace('T', ' ')}, {len(events)} events",
        "start": part.start_ns / 1e6,
        "end": part.end_ns / 1e6,
        "windows": [window.pack(part.changes, tick_ns, rates, steps, picks) for window in windows],
        "alerts": _most_telling(part.alerts, events, int(share * MAX_ALERTS)),
    }


def _picks(part: ReportPart, room: int) -> dict[str, list[Onset]]:
    """By channel. Of too many, the likeliest are drawn."""
    picks = defaultdict(list)
    if part.picks:
        onsets = [onset for _, onset in part.picks.onsets(part.start_ns, part.end_ns)]
        onsets.sort(key=lambda onset: -1 if onset.probability is None else -onset.probability)
        for onset in onsets[:room]:
            picks[onset.channel].append(onset)
    return picks


def _most_telling(alerts: Sequence[Alert], events: Sequence[Alert], room: int) -> list[Alert]:
    """Events first, the largest foremost, then their changes and causes, then the rest."""
    ranks = {each["change_id"]: k for k, event in enumerate(events) for each in event["members"]}
    others = [alert for alert in alerts if alert["kind"] != "event"]
    others.sort(key=lambda each: ranks.get(each.get("change_id", each["id"]), math.inf))
    kept = []
    for alert in (*events, *others):
        if room <= 0:
            break
        kept.append(alert)
        room -= len(alert.get("members", [alert]))
    return kept


def _detail(event: Alert, tick_ns: int, finest_ns: float) -> "_Window":
    """Framed as `framing` in alerts.js has it."""
    members, shortest = event["members"], 150 if tick_ns < NS_PER_SECOND else 60
    first, last = parse_time(event["time"]), parse_time(members[-1]["time"])
    length = max(shortest * tick_ns, round(2.5 * (last - first)))
    names = list(dict.fromkeys(member["channel"] for member in members[:DETAILED_CHANNELS]))
    return _Window(names, first - length // 4, first + 3 * length // 4, DETAIL_COLUMNS, finest_ns)


class _Window:
    """The least and greatest sample of some channels in each column between two times."""

    def __init__(
        self, names: Sequence[str], start_ns: int, end_ns: int, columns: float, finest_ns: float
    ) -> None:
        self.start_ns, self.end_ns = start_ns, end_ns
        self.step_ns = math.ceil(max((end_ns - start_ns) / columns, finest_ns))
        self.columns = math.ceil((end_ns - start_ns) / self.step_ns)
        self._outlines = {name: np.full((2, self.columns), np.nan) for name in names}

    def add(self, packet: Packet) -> None:
        if packet.start_ns >= self.end_ns or packet.end_ns <= self.start_ns:
            return
        offsets = np.arange(packet.samples.shape[1]) * (NS_PER_SECOND / packet.rate)
        column = ((packet.start_ns - self.start_ns + offsets + 1) // self.step_ns).astype(int)
        columns, starts = np.unique(column, return_index=True)
        inside = (columns >= 0) & (columns < self.columns)
        for name, samples in zip(packet.channels, packet.samples, strict=True):
            if name in self._outlines:
                for extreme, held in zip((np.fmin, np.fmax), self._outlines[name], strict=True):
                    extreme.at(held, columns[inside], extreme.reduceat(samples, starts)[inside])

    def pack(
        self,
        changes: Mapping[str, tuple[NDArray, NDArray]],
        tick_ns: int,
        rates: Mapping[str, float],
        steps: Preprocessing,
        picks: Mapping[str, Sequence[Onset]],
    ) -> dict[str, Any]:
        strips = []
        for name, (low, high) in self._outlines.items():
            highest = np.zeros(self.columns)
            if name in changes:
                ticks, probability = changes[name]
                column = (ticks * tick_ns + tick_ns // 2 - self.start_ns) // self.step_ns
                inside = (column >= 0) & (column < self.columns)
                np.maximum.at(highest, column[inside], probability[inside])
            if name in rates:
                interval = 1e3 * steps.decimate / rates[name]
                strip = {**pack_strip(low, high, highest, depth=2), "interval": interval}
            else:
                own = picks.get(name, ())
                strip = pack_picks(
                    (o for o in own if self.start_ns <= o.time_ns < self.end_ns), highest
                )
            strips.append([name, strip])
        start, step = self.start_ns / 1e6, self.step_ns / 1e6
        return {"start": start, "step": step, "columns": self.columns, "strips": strips}
