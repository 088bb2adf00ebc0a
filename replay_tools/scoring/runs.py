"""Where the alerts to score come from: the engine on recordings, or a saved file."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from netcp_core.errors import InputError
from netcp_stream.channels.selection import answers_to, list_names
from netcp_stream.engine import EngineSettings
from netcp_stream.graph.file import GraphFile
from netcp_stream.message import format_time
from replay_tools.detection import detect
from replay_tools.exports.saved import read_messages
from replay_tools.onsets.table import OnsetTable
from replay_tools.readers.opening import open_recording
from replay_tools.readers.options import ReadOptions
from replay_tools.recording import Recording
from replay_tools.scoring.picks import Pick, Span
from replay_tools.scoring.score import Rules, Score, first_published

log = logging.getLogger(__name__)

Case = tuple[Recording, list[Pick]]


def cases(
    picks: Sequence[Pick], files: Sequence[Path], folder: Path, reading: ReadOptions | None = None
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
    picks: Sequence[Pick],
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
    onsets = [Pick(o.channel, o.time_ns, phase=o.phase or "") for o in table.sure().sightings()]
    score.network.add(alerts, picks, onsets)
    return score


def score_saved(picks: Sequence[Pick], path: Path, rules: Rules | None = None) -> Score:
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


def _case(recording: Recording, picks: Sequence[Pick]) -> Case:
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
