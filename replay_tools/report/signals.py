"""Outlines of the signals: all of each stretch coarsely, and its main incidents and events finely.

A report's size is bounded whatever the recording's length, and the samples are read a packet at a
time.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_stream.detectors.registry import detector_of
from netcp_stream.message import format_time, parse_time
from netcp_stream.onset import Onset
from netcp_stream.packet import NS_PER_SECOND, Packet
from netcp_stream.page.scales import Scales
from netcp_stream.page.strips import Outline, pack_picks, pack_strip
from netcp_stream.presets import Preset
from replay_tools.exports.findings import Alert
from replay_tools.feed import Feed
from replay_tools.fitting.preprocessing import Prepared, Preprocessing
from replay_tools.onsets.table import OnsetTable
from replay_tools.recording import Recording
from replay_tools.report.importance import by_importance

MAX_PARTS = 50
MAX_ALERTS = 15_000  # an event counts once for each of its members
MAX_PICKS = 50_000
OVERVIEW_COLUMNS = 500_000  # for all channels and parts together, at five bytes each
MAX_COLUMNS = 20_000
DETAILED = 30  # incidents, and as many events
DETAILED_CHANNELS = 16
DETAIL_COLUMNS = 900

_SAME_SHAKING_NS = 30 * NS_PER_SECOND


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
    parts: Sequence[ReportPart], steps: Preprocessing, scales: Scales, tick_ns: int
) -> list[dict[str, Any]]:
    """The parts as report.js reads them. Of too many, those with the most alerts are kept."""
    busiest = sorted(range(len(parts)), key=lambda k: -len(parts[k].alerts))[:MAX_PARTS]
    return [_pack(parts[k], steps, scales, tick_ns, 1 / len(busiest)) for k in sorted(busiest)]


def _pack(
    part: ReportPart, steps: Preprocessing, scales: Scales, tick_ns: int, share: float
) -> dict[str, Any]:
    rates = {each.name: each.rate for each in part.recording.channels} if part.recording else {}
    finest_ns = NS_PER_SECOND * steps.decimate / max(rates.values()) if rates else tick_ns
    picks, names = _picks(part, int(share * MAX_PICKS)), Feed(part.recording, part.picks).names
    columns = min(max(share * OVERVIEW_COLUMNS / max(len(rates), 1), 100), MAX_COLUMNS)
    whole = _Window(names, part.start_ns, part.end_ns, columns, finest_ns)
    alerts, by_id = by_importance(part.alerts), {alert["id"]: alert for alert in part.alerts}
    incidents, events = ([it for it in alerts if it["kind"] == k] for k in ("incident", "event"))
    main = [it for kind in (incidents, events) for it in kind[: math.ceil(share * DETAILED)]]
    details = [_detail(alert, by_id, tick_ns, finest_ns) for alert in main]
    windows = [whole, *(detail for detail in details if detail.step_ns < whole.step_ns / 1.5)]
    for packet in _packets(part, steps, scales):
        for window in windows:
            window.add(packet)
    counted = f"{len(incidents)} incidents" if incidents else f"{len(events)} events"
    return {
        "label": f"{format_time(part.start_ns)[:19].replace('T', ' ')}, {counted}",
        "start": part.start_ns / 1e6,
        "end": part.end_ns / 1e6,
        "scales": [[name, scales.of(name, rates.get(name, 0.0))] for name in names],
        "windows": [window.pack(part.changes, tick_ns, rates, steps, picks) for window in windows],
        "alerts": _most_telling(alerts, main, int(share * MAX_ALERTS)),
    }


def _packets(part: ReportPart, steps: Preprocessing, scales: Scales) -> Iterator[Packet]:
    """The samples to draw. Codes for "no value" are missing."""
    if not part.recording:
        return
    screens = {each.name: scales.screen(each.name, each.rate) for each in part.recording.channels}
    for packet in Prepared(part.recording, steps, part.start_ns, part.end_ns).packets(60):
        rows = zip(map(screens.get, packet.channels), packet.samples, strict=True)
        yield replace(packet, samples=np.array([it(row) if it else row for it, row in rows]))


def _picks(part: ReportPart, room: int) -> dict[str, list[Onset]]:
    """By channel. Of too many, the likeliest are drawn."""
    picks = defaultdict(list)
    if part.picks:
        onsets = [onset for _, onset in part.picks.onsets(part.start_ns, part.end_ns)]
        onsets.sort(key=lambda onset: -1 if onset.probability is None else -onset.probability)
        for onset in onsets[:room]:
            picks[onset.channel].append(onset)
    return picks


def _most_telling(alerts: Sequence[Alert], main: Sequence[Alert], room: int) -> list[Alert]:
    """Incidents, then what the `main` alerts are made of, then the rest. Their order is kept."""
    ranks = {part: k for k, alert in reversed([*enumerate(main)]) for part in _parts_of(alert)}

    def urgency(alert: Alert) -> tuple[bool, float]:
        return alert["kind"] != "incident", ranks.get(alert.get("change_id", alert["id"]), math.inf)

    kept = set()
    for alert in sorted(alerts, key=urgency):
        if room <= 0:
            break
        kept.add(alert["id"])
        room -= len(alert.get("members", [alert]))
    return [alert for alert in alerts if alert["id"] in kept]


def _parts_of(alert: Alert) -> list[str]:
    changes = (member["change_id"] for member in alert.get("members", ()))
    return [alert["id"], *alert.get("alerts", ()), *changes]


def _detail(alert: Alert, by_id: Mapping[str, Alert], tick_ns: int, finest_ns: float) -> "_Window":
    """Framed as `framing` in alerts.js has it."""
    first, parts = (
        parse_time(alert["time"]),
        [by_id[it] for it in alert.get("alerts", ()) if it in by_id],
    )
    duration = parse_time(alert.get("members", [alert])[-1]["time"]) - first
    if "members" in alert:
        reach = first + max(_SAME_SHAKING_NS, 2.5 * duration)
        exceedances = (it for it in by_id.values() if it["kind"] == "exceedance")
        parts = [alert, *(it for it in exceedances if first <= parse_time(it["time"]) <= reach)]
    times = [each["time"] for part in parts for each in part.get("members", [part])]
    times += [part["issued"] for part in parts if part["kind"] == "exceedance"]
    last, shortest = (
        max(map(parse_time, times), default=first),
        150 if tick_ns < NS_PER_SECOND else 60,
    )
    length = round(max(shortest * tick_ns, 2.5 * duration, 1.5 * (last - first)))
    names = [each["channel"] for part in parts for each in part.get("members", [part])]
    names = list(dict.fromkeys([*alert.get("suspects", ()), *names]))[:DETAILED_CHANNELS]
    return _Window(names, first - length // 4, first + 3 * length // 4, DETAIL_COLUMNS, finest_ns)


class _Window:
    """The least and greatest sample of some channels in each column between two times."""

    def __init__(
        self, names: Sequence[str], start_ns: int, end_ns: int, columns: float, finest_ns: float
    ) -> None:
        self.start_ns, self.end_ns = start_ns, end_ns
        self.step_ns = math.ceil(max((end_ns - start_ns) / columns, finest_ns))
        self.columns = math.ceil((end_ns - start_ns) / self.step_ns)
        self._outlines = {name: Outline(start_ns, self.step_ns, self.columns) for name in names}

    def add(self, packet: Packet) -> None:
        if packet.start_ns >= self.end_ns or packet.end_ns <= self.start_ns:
            return
        offsets = np.arange(packet.samples.shape[1]) * (NS_PER_SECOND / packet.rate)
        times_ns = packet.start_ns + offsets.astype(np.int64)
        for name, samples in zip(packet.channels, packet.samples, strict=True):
            if name in self._outlines:
                self._outlines[name].add(times_ns, samples)

    def pack(
        self,
        changes: Mapping[str, tuple[NDArray, NDArray]],
        tick_ns: int,
        rates: Mapping[str, float],
        steps: Preprocessing,
        picks: Mapping[str, Sequence[Onset]],
    ) -> dict[str, Any]:
        strips = []
        for name, outline in self._outlines.items():
            highest = np.zeros(self.columns)
            if name in changes:
                ticks, probability = changes[name]
                column = (ticks * tick_ns + tick_ns // 2 - self.start_ns) // self.step_ns
                inside = (column >= 0) & (column < self.columns)
                np.maximum.at(highest, column[inside], probability[inside])
            if name in rates:
                interval = 1e3 * steps.decimate / rates[name]
                strip = {**pack_strip(outline.low, outline.high, highest), "interval": interval}
            else:
                own = picks.get(name, ())
                strip = pack_picks(
                    (o for o in own if self.start_ns <= o.time_ns < self.end_ns), highest
                )
            strips.append([name, strip])
        start, step = self.start_ns / 1e6, self.step_ns / 1e6
        return {"start": start, "step": step, "columns": self.columns, "strips": strips}
