"""Picks found and false alerts, from the engine on recordings or from saved alerts."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean, median
from typing import Any, NamedTuple

from netcp_core.errors import InputError
from netcp_stream.channels.selection import answers_to, list_names
from netcp_stream.engine import EngineSettings
from netcp_stream.graph.file import GraphFile
from netcp_stream.message import format_time, parse_time
from netcp_stream.packet import NS_PER_SECOND
from replay_tools.detection import detect
from replay_tools.exports.findings import read_messages
from replay_tools.onsets.table import OnsetTable
from replay_tools.readers.opening import open_recording
from replay_tools.readers.options import ReadOptions
from replay_tools.recording import Recording
from replay_tools.scoring.network import NetworkScore
from replay_tools.scoring.picks import KnownOnset, Span

log = logging.getLogger(__name__)

Case = tuple[Recording, list[KnownOnset]]


class Detection(NamedTuple):
    channel: str
    time_ns: int
    issued_ns: int


@dataclass(frozen=True)
class Rules:
    """Seconds: how near a pick an onset must be, and how long after a pick alerts are excused."""

    tolerance: float = 0.25
    coda: float = 15.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not 0 <= value < 1e9:
                raise InputError(f"--{name} must be 0 or more seconds, not {value:g}")


@dataclass
class Score:
    """`errors`, `delays` and `repeats` have an entry for each pick that was found."""

    rules: Rules = field(default_factory=Rules)
    picks: int = 0
    false: int = 0
    quiet_hours: float = 0.0
    errors: list[float] = field(default_factory=list)
    delays: list[float] = field(default_factory=list)
    repeats: list[int] = field(default_factory=list)
    network: NetworkScore = field(init=False)

    def __post_init__(self) -> None:
        self.network = NetworkScore(self.rules.tolerance)

    def add(
        self,
        picks: Sequence[KnownOnset],
        detections: Iterable[Detection],
        spans: Mapping[str, Span],
    ) -> None:
        """One recording. `spans` has the first and last time of each channel."""
        by_channel = defaultdict(list)
        for detection in detections:
            by_channel[detection.channel].append(detection)
        named = {
            name: [channel for channel in spans if answers_to(channel, name)]
            for name in {pick.channel for pick in picks}
        }
        picked = defaultdict(list)
        for pick in picks:
            self._judge(pick, [each for name in named[pick.channel] for each in by_channel[name]])
            for channel in named[pick.channel]:
                picked[channel].append(pick)
        marked = any(pick.quiet for pick in picks)
        for channel, own in picked.items():
            given = _merged(pick.quiet for pick in own if pick.quiet)
            for first, last in given if marked else self._between(own, spans[channel]):
                self.quiet_hours += (last - first) / NS_PER_SECOND / 3600
                self.false += sum(first <= each.time_ns <= last for each in by_channel[channel])

    def summary(self) -> dict[str, Any]:
        """Ready for JSON. A figure with nothing to go on is None."""
        found = len(self.errors)
        return {
            "picks": self.picks,
            "found": found,
            "found_share": found / self.picks if self.picks else None,
            "false": self.false,
            "quiet_channel_hours": self.quiet_hours,
            "false_per_channel_hour": self.false / self.quiet_hours if self.quiet_hours else None,
            "median_onset_error": median(map(abs, self.errors)) if found else None,
            "median_delay": median(self.delays) if found else None,
            "alerts_per_found_pick": fmean(self.repeats) if found else None,
        } | self.network.summary()

    def __str__(self) -> str:
        figures, (tolerance, coda) = self.summary(), vars(self.rules).values()
        lines = [
            "Picks found within {tolerance:g} s: {found:,} of {picks:,} ({found_share:.1%})",
            "False alerts: {false:,} in {quiet_channel_hours:.3g} quiet channel-hours",
        ]
        if self.quiet_hours:
            lines[-1] += ", or {false_per_channel_hour:.1f} an hour"
        if self.errors:
            lines += [
                "Median onset error: {median_onset_error:.3f} s",
                "Median time from onset to alert: {median_delay:.2f} s of data",
                "Alerts in the {coda:g} s from a found pick: {alerts_per_found_pick:.2f}",
            ]
        lines += [str(self.network)] * bool(self.network.said or self.network.matched)
        return "\n".join(lines).format(tolerance=tolerance, coda=coda, **figures)

    def _judge(self, pick: KnownOnset, detections: list[Detection]) -> None:
        def after(time_ns: int) -> float:
            return (time_ns - pick.time_ns) / NS_PER_SECOND

        self.picks += 1
        nearest = min(detections, key=lambda each: abs(after(each.time_ns)), default=None)
        if nearest and abs(after(nearest.time_ns)) <= self.rules.tolerance:
            self.errors.append(after(nearest.time_ns))
            self.delays.append(after(nearest.issued_ns))
            own = (after(each.time_ns) for each in detections if each.channel == nearest.channel)
            self.repeats.append(sum(-self.rules.tolerance <= t <= self.rules.coda for t in own))

    def _between(self, picks: Sequence[KnownOnset], span: Span) -> list[Span]:
        """What is left of a channel without its picks and their codas."""
        before = math.ceil(self.rules.tolerance * NS_PER_SECOND) + 1
        after = max(before, math.ceil(self.rules.coda * NS_PER_SECOND) + 1)
        busy = _merged((pick.time_ns - before, pick.time_ns + after) for pick in picks)
        firsts, lasts = [span[0], *(end for _, end in busy)], [*(at for at, _ in busy), span[1]]
        clipped = ((max(a, span[0]), min(b, span[1])) for a, b in zip(firsts, lasts, strict=True))
        return [(first, last) for first, last in clipped if first < last]


def first_published(alerts: Iterable[Mapping[str, Any]]) -> list[Detection]:
    """Each `change` as it first went out, since that is what a subscriber acts on."""
    firsts = {a["id"]: a for a in alerts if a.get("kind") == "change" and a["revision"] == 0}
    return [
        Detection(alert["channel"], parse_time(alert["time"]), parse_time(alert["issued"]))
        for alert in firsts.values()
    ]


def _merged(spans: Iterable[Span]) -> list[Span]:
    merged: list[Span] = []
    for first, last in sorted(spans):
        if merged and first <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(last, merged[-1][1])
        else:
            merged.append((first, last))
    return merged


def cases(
    picks: Sequence[KnownOnset],
    files: Sequence[Path],
    folder: Path,
    reading: ReadOptions | None = None,
) -> Iterator[Case]:
    """Each recording with its picks. Files that the picks name are in `folder`, or in `files`."""
    named = dict.fromkeys(pick.file for pick in picks)
    if list(named) == [""]:
        if not files:
            raise InputError("name the recording, give --alerts, or give the picks a file column")
        yield _case(open_recording(files, reading), picks)
        return
    if "" in named:
        raise InputError("some picks name their file, and some do not")
    for path in files or [folder / name for name in named]:
        own = [p for p in picks if path.parts[-len(Path(p.file).parts) :] == Path(p.file).parts]
        if not own:
            raise InputError(f"no pick names the file {path.name}")
        yield _case(open_recording([path], reading), own)


def score_recordings(
    recordings: Iterable[Case],
    settings: EngineSettings | None = None,
    graph: GraphFile | None = None,
    rules: Rules | None = None,
) -> Score:
    """Each recording is run by itself, from a cold start."""
    score = Score(rules or Rules())
    for recording, picks in recordings:
        alerts = [each.body for each in detect(recording, settings, graph) if each.is_alert]
        score.add(picks, first_published(alerts), spans_of(recording))
        score.network.add(alerts, picks)
    return score


def score_onsets(
    picks: Sequence[KnownOnset],
    table: OnsetTable,
    settings: EngineSettings | None = None,
    graph: GraphFile | None = None,
    rules: Rules | None = None,
) -> Score:
    """Warnings are judged by the table's own onsets."""
    picks, score = [pick.dated(table.start_ns) for pick in picks], Score(rules or Rules())
    alerts = [each.body for each in detect(table, settings, graph) if each.is_alert]
    spans = dict.fromkeys(table.names, (table.start_ns, table.end_ns))
    score.add(picks, first_published(alerts), spans)
    onsets = [
        KnownOnset(o.channel, o.time_ns, phase=o.phase or "") for _, o in table.sure().onsets()
    ]
    score.network.add(alerts, picks, onsets)
    return score


def score_saved(picks: Sequence[KnownOnset], path: Path, rules: Rules | None = None) -> Score:
    """With no quiet spans, channels count as watched from the first pick or alert to the last."""
    if any(pick.elapsed for pick in picks):
        raise InputError("picks with no date need their recording, and not saved alerts")
    alerts = [each for each in read_messages(path) if "kind" in each]
    detections, score = first_published(alerts), Score(rules or Rules())
    score.network.add(alerts, picks)
    times = [pick.time_ns for pick in picks] + [each.time_ns for each in detections]
    channels = {each.channel for each in detections}
    unheard = {p.channel for p in picks if not any(answers_to(c, p.channel) for c in channels)}
    score.add(picks, detections, dict.fromkeys(channels | unheard, (min(times), max(times))))
    return score


def spans_of(recording: Recording) -> Mapping[str, Span]:
    return {channel.name: (channel.start_ns, channel.end_ns) for channel in recording.channels}


def _case(recording: Recording, picks: Sequence[KnownOnset]) -> Case:
    """A pick that the recording cannot show is a mistake in the table, and not a miss."""
    spans, dated = spans_of(recording), [pick.dated(recording.start_ns) for pick in picks]
    inside = [
        pick
        for pick in dated
        if any(
            first <= pick.time_ns <= last and answers_to(name, pick.channel)
            for name, (first, last) in spans.items()
        )
    ]
    if len(inside) < len(dated):
        stray = next(pick for pick in dated if pick not in inside)
        text = (
            f"{len(dated) - len(inside):,} of {len(dated):,} picks are outside the recording, such "
            f"as {stray.channel!r} at {format_time(stray.time_ns)}. It runs from "
            f"{format_time(recording.start_ns)} to {format_time(recording.end_ns)} and has "
            f"{list_names(recording.names)}"
        )
        if not inside:
            raise InputError(text)
        log.warning("%s. They are not scored", text)
    return recording, inside
