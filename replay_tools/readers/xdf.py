"""XDF files, which Lab Streaming Layer's recorder writes, through pyxdf."""

import logging
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np

from netcp_core.errors import InputError
from netcp_stream.channels.names import stream_labels
from netcp_stream.channels.selection import list_names
from netcp_stream.files.extras import import_extra
from netcp_stream.files.zones import Times
from netcp_stream.packet import NS_PER_SECOND

from ..catalogue import NotARecording, Spool, check_channel_count
from .delimited.cells import batch_rows
from .delimited.sampling import sampling_times
from .delimited.series import Series
from .source import Source, unique_names

MAX_BYTES = 2**31  # pyxdf reads a file whole.

_UNIX_SECONDS = 1e9  # A clock that has counted further is no computer's uptime.

Stream = dict[str, Any]


def recognises(head: bytes) -> bool:
    return head.startswith(b"XDF:") and head[4:5] in (b"\x01", b"\x04", b"\x08")


def read(source: Source) -> None:
    everything, header = _load(source)
    streams = [stream for stream in everything if _has_samples(stream)]
    if others := [_field(stream, "name") for stream in everything if not _has_samples(stream)]:
        source.note(f"skipped streams of text, or with under two samples: {list_names(others)}")
    if not streams:
        raise NotARecording("; ".join(["holds no waveform", *source.all_notes()]))
    spool, stamps = Spool(), _times(streams, header, source)
    for stream, names, times in zip(streams, _names(streams, source), stamps, strict=True):
        if rate := _rate(stream, source):
            times = sampling_times(times, NS_PER_SECOND / rate)
        series, step = Series(names, source, spool), batch_rows(len(names))
        for low in range(0, len(times), step):
            samples = stream["time_series"][low : low + step]
            series.append(times[low : low + step], samples.T.astype(np.float64))
        if empty := series.finish(rate=rate):
            source.note(f"skipped channels with under two values in time: {list_names(empty)}")


class _Damage(logging.Handler):
    """pyxdf passes over what is damaged, and tells only its log."""

    def __init__(self, source: Source) -> None:
        super().__init__(logging.ERROR)
        self._source = source

    def emit(self, record: logging.LogRecord) -> None:
        self._source.tally("skipped damaged or cut chunks", record.getMessage()[:100])


def _load(source: Source) -> tuple[list[Stream], Stream | None]:
    """Clocks are brought to the recorder's. pyxdf's smoothing would close short gaps, so is off."""
    pyxdf = import_extra("pyxdf", "eeg", "an XDF file")
    if source.path.stat().st_size > MAX_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_BYTES >> 30} GB for XDF")
    log, damage = logging.getLogger("pyxdf"), _Damage(source)
    propagated, log.propagate = log.propagate, False
    log.addHandler(damage)
    try:
        streams, header = pyxdf.load_xdf(source.path, dejitter_timestamps=False)
    except Exception as error:  # It raises what it likes on a damaged file.
        raise NotARecording(f"pyxdf cannot read it: {error!r}") from None
    finally:
        log.removeHandler(damage)
        log.propagate = propagated
    if not all((np.abs(stream["time_stamps"]) < 9e9).all() for stream in streams):
        raise InputError("its time stamps are damaged")
    return streams, header


def _field(element: Stream | None, *path: str) -> Any:
    """What lies at a path in the XML of a stream's or the file's header, or "" if nothing does."""
    found = (element or {}).get("info", element)
    for name in path:
        found = (found.get(name) or [None])[0] if isinstance(found, dict) else None
    return found or ""


def _has_samples(stream: Stream) -> bool:
    samples = stream["time_series"]
    return isinstance(samples, np.ndarray) and samples.size > 0 and len(samples) > 1


def _rate(stream: Stream, source: Source) -> float | None:
    """The stated rate, unless the stamps keep another. An irregular stream states none."""
    stated, stamps = float(_field(stream, "nominal_srate") or 0), stream["time_stamps"]
    reach = max(1, min(len(stamps) // 4, 1024))
    seconds = float(np.median(stamps[reach:] - stamps[:-reach]))
    if not stated > 0 or seconds <= 0:
        return stated if stated > 0 else None
    if abs(reach / seconds / stated - 1) < 0.02:
        return stated
    name = _field(stream, "name")
    source.note(f"{name!r} states {stated:g} Hz, but its times give {reach / seconds:.4g} Hz")
    return reach / seconds


def _times(streams: Sequence[Stream], header: Stream | None, source: Source) -> list[Times]:
    """Stamps count from when a computer started, but some senders give the date instead.

    Nothing in the file ties the one clock to the other, except that all were recorded together.
    """
    is_dated = [stream["time_stamps"][0] > _UNIX_SECONDS for stream in streams]
    stamps, firsts = [], dict[bool, float]()
    for stream, dated in zip(streams, is_dated, strict=True):
        # pyxdf has added the difference of two computers' uptimes, which is nothing to a date.
        offset = np.median(stream["clock_values"] or [0]) * dated
        stamps.append(stream["time_stamps"] - (offset if abs(offset) < _UNIX_SECONDS else 0))
        firsts[dated] = min(firsts.get(dated, np.inf), float(stamps[-1][0]))
    if len(firsts) > 1:
        source.note("some streams give dates and some uptimes; both are taken to begin together")
    start_ns = round(firsts[True] * 10**6) * 1000 if True in firsts else _start_ns(header, source)
    return [
        start_ns + np.rint((own - firsts[dated]) * NS_PER_SECOND).astype(np.int64)
        for own, dated in zip(stamps, is_dated, strict=True)
    ]


def _start_ns(header: Stream | None, source: Source) -> int:
    """A newer recorder writes down the date."""
    if source.options.start_time is None:
        with suppress(ValueError, TypeError):
            start_ns = source.to_utc_ns(datetime.fromisoformat(_field(header, "datetime")))
            source.note("it starts when its file was made, which is known to a second or so")
            return start_ns
        source.note("it has no date, so it starts in 1970; --start-time sets another")
    return source.origin_ns


def _names(streams: Sequence[Stream], source: Source) -> list[list[str]]:
    """A channel's label; after its stream's name, if another stream has it too."""
    labels = list(map(_labels, streams))
    check_channel_count(sum(map(len, labels)))
    uses = Counter(label for own in labels for label in set(own))
    names = []
    for stream, own in zip(streams, labels, strict=True):
        prefix = "" if all(uses[label] == 1 for label in own) else f"{_field(stream, 'name')}/"
        names += [prefix + label for label in own]
    unique = iter(unique_names(names, source))
    return [[next(unique) for _ in own] for own in labels]


def _labels(stream: Stream) -> list[str]:
    count, listed = stream["time_series"].shape[1], _field(stream, "desc", "channels")
    channels = listed.get("channel", []) if isinstance(listed, dict) else []
    labels = [str(_field(channel, "label") or _field(channel, "name")) for channel in channels]
    return stream_labels(labels, count, _field(stream, "type"))
