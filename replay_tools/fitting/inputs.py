"""The files that `netcp fit` is given."""

import logging
from collections.abc import Sequence
from pathlib import Path

from pydantic import ValidationError

from netcp_core.errors import InputError
from netcp_stream.files.text import read_text
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.presets import Preset
from replay_tools import ChannelInfo, ReadOptions, Recording, open_recording
from replay_tools.feed import Source, open_feed
from replay_tools.onsets.reader import open_onsets_by

log = logging.getLogger(__name__)

CROWDED = 1.2  # times as many samples as a channel's span has room for
REFITTED_ONSETS = 100_000  # An archive's older ones are left out of a refit.


def open_recordings(files: Sequence[Path], reading: ReadOptions, separate: bool) -> list[Recording]:
    """One recording merged by time, or with `separate` one for each path."""
    if separate:
        return [open_recording([path], reading) for path in files]
    recording = open_recording(files, reading)
    if crowded := next(filter(_is_crowded, recording.channels), None):
        log.warning(
            "the files hold %r more than once for the same times, and only the first is used. If "
            "they are different recordings with no dates, list them and give --separate",
            crowded.name,
        )
    return [recording]


def open_sources(
    files: Sequence[Path],
    onsets: Path | None,
    reading: ReadOptions,
    separate: bool,
    newest: int | None = None,
    separate_by: str | None = None,
) -> Sequence[Source]:
    if separate_by is not None:
        if files or separate or not onsets:
            raise InputError("--separate-by takes a table with --onsets, and no FILE or --separate")
        return open_onsets_by(onsets, separate_by, reading)
    if files and not onsets:
        return open_recordings(files, reading, separate)
    if separate:
        raise InputError("--separate is for files of samples; with --onsets, give --separate-by")
    return [open_feed(files, onsets, reading, newest)]


def _is_crowded(channel: ChannelInfo) -> bool:
    room = (channel.end_ns - channel.start_ns) / NS_PER_SECOND * channel.rate
    return channel.overlaps > 0 and channel.samples > CROWDED * room


def read_preset(text: str | None) -> Preset | str | None:
    """A name as it is. One that ends in `.json` is a file with a whole preset's settings."""
    if text is None or not text.endswith(".json"):
        return text
    try:
        return Preset.model_validate_json(read_text(text))
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"]))
        raise InputError(f"{text} is not a preset: {where} {first['msg']}") from None
