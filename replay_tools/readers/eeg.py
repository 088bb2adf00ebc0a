"""BrainVision, FIF and EEGLAB recordings, through MNE."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from tempfile import mkdtemp
from typing import Any, NamedTuple

import numpy as np

from netcp_core.errors import InputError
from netcp_stream.channels.selection import list_names
from netcp_stream.files.extras import import_extra
from netcp_stream.packet import NS_PER_SECOND, Packet

from ..catalogue import NotARecording, check_channel_count
from .source import Source

_BLOCK_VALUES = 2**20
_VOLTS = 107  # FIF's code for the unit.
_BRAINVISION = re.compile(rb"(\xef\xbb\xbf)?Brain ?Vision[ \w-]* Header File", re.IGNORECASE)
_FIF = b"\0\0\0\x64\0\0\0\x1f"  # The tag of a file's id, which comes first.
_HEADERS = {".eeg": ".vhdr", ".dat": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}
_NEW_SEGMENT = re.compile(r"^Mk\d+=New Segment,[^,]*,(\d+),\d*,\d*,(2\d{19})", re.MULTILINE)


class _Stretch(NamedTuple):
    """Samples `first` up to `stop` were recorded without a break, from `start_ns`."""

    first: int
    stop: int
    start_ns: int


def recognises(head: bytes) -> bool:
    return bool(_BRAINVISION.match(head)) or head.startswith((_FIF, b"MATLAB "))


def header_of(path: Path) -> Path:
    """The file that describes `path`, if that is only its samples or markers; or else `path`."""
    suffix = _HEADERS.get(path.suffix.lower(), "")
    headers = (path.with_suffix(own) for own in (suffix, suffix.upper()) if own)
    return next((header for header in headers if header.is_file()), path)


def read(source: Source) -> None:
    with source.path.open("rb") as file:
        head = file.read(64)
    kind = "FIF" if head.startswith(_FIF) else "EEGLAB" if b"MATLAB" in head else "BrainVision"
    if kind == "EEGLAB" and ".set" not in source.origin.name.lower():
        raise NotARecording("of MATLAB files, only EEGLAB's .set are read; save it as CSV or .npy")
    mne = import_extra("mne", "eeg", f"this {kind} file")
    with _library(mne, kind, source):
        if kind == "FIF":
            raw = mne.io.read_raw_fif(_named(source, ".fif"), allow_maxshield="yes")
            stretches = _fif_stretches(mne, raw, source)
        elif kind == "EEGLAB":
            raw = mne.io.read_raw_eeglab(_named(source, ".set"))
            stretches = [_Stretch(0, raw.n_times, _undated_ns(source))]
        else:
            raw = mne.io.read_raw_brainvision(_named(source, ".vhdr"))
            stretches = _brainvision_stretches(raw, source)
        _note_joins(raw, stretches, source)
        _store(raw, stretches, source)


@contextmanager
def _library(mne: Any, kind: str, source: Source) -> Iterator[None]:
    """MNE logs to standard output, warns of much that is harmless, and raises what it likes."""
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always")
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            raise NotARecording(f"MNE cannot read it as continuous {kind} data: {error}") from None
    for warning in caught:
        if re.search("truncat|incomplete|invalid tag|does not exist", str(warning.message), re.I):
            source.note(str(warning.message))


def _named(source: Source, suffix: str) -> Path:
    """MNE goes by a file's extension, and looks beside it for the rest of the recording."""
    if source.path.suffix == suffix:
        return source.path
    folder = Path(mkdtemp(dir=source.catalogue.scratch))
    for other in source.origin.absolute().parent.iterdir():
        if other.suffix.lower() in _HEADERS:
            (folder / other.name).symlink_to(other)
    link = folder / (source.origin.stem + suffix)
    link.symlink_to(source.path.absolute())
    return link


def _undated_ns(source: Source) -> int:
    if source.options.start_time is None:
        source.note("it has no date, so it starts in 1970; --start-time sets another")
    return source.origin_ns


def _fif_stretches(mne: Any, raw: Any, source: Source) -> list[_Stretch]:
    """FIF fills a pause with zeros. A long recording goes on in further files, each read once."""
    rate, date, stop = raw.info["sfreq"], raw.info["meas_date"], raw.n_times
    for part in (Path(name).resolve() for name in raw.filenames[1:]):
        if part in source.catalogue.files:
            stop = mne.io.read_raw_fif(part, allow_maxshield="yes").first_samp - raw.first_samp
            break
        source.catalogue.files.add(part)
    start_ns = source.to_utc_ns(date) if date else _undated_ns(source)
    edges = [0]
    for skip in (each for each in raw.annotations if each["description"] == "BAD_ACQ_SKIP"):
        first = round((skip["onset"] - raw.first_time) * rate)
        edges += [first, first + round(skip["duration"] * rate)]
    edges = np.clip([*edges, stop], 0, stop).tolist()
    return [
        _Stretch(first, last, start_ns + round((raw.first_samp + first) * NS_PER_SECOND / rate))
        for first, last in zip(edges[::2], edges[1::2], strict=True)
    ]


def _brainvision_stretches(raw: Any, source: Source) -> list[_Stretch]:
    """A marker gives the local time at which recording went on after a pause. MNE drops it."""
    date = raw.info["meas_date"]
    starts = {0: source.to_utc_ns(date.replace(tzinfo=None)) if date else _undated_ns(source)}
    named = re.search(r"^MarkerFile=(.+)$", source.path.read_text("utf-8", "replace"), re.MULTILINE)
    if date and named and (markers := source.origin.parent / named[1].strip()).is_file():
        for sample, text in _NEW_SEGMENT.findall(markers.read_text("utf-8", "replace")):
            if 1 < int(sample) <= raw.n_times:
                moment = datetime.strptime(text, "%Y%m%d%H%M%S%f")
                starts[int(sample) - 1] = source.to_utc_ns(moment)
    edges = pairwise([*sorted(starts), raw.n_times])
    return [_Stretch(first, stop, starts[first]) for first, stop in edges]


def _note_joins(raw: Any, stretches: list[_Stretch], source: Source) -> None:
    """Where something was cut out, the signal jumps, and the file does not say for how long."""
    dated = {stretch.first for stretch in stretches}
    for each in raw.annotations:
        seconds = each["onset"] - raw.first_time
        is_join = each["description"] in ("boundary", "BAD boundary", "New Segment/")
        if is_join and round(seconds * raw.info["sfreq"]) not in dated and seconds > 0:
            source.tally("joins between pieces, which may show as changes", f"at {seconds:g} s")


def _store(raw: Any, stretches: list[_Stretch], source: Source) -> None:
    """Volts become microvolts, which is how EDF files give them."""
    kinds, rate = raw.get_channel_types(), float(raw.info["sfreq"])
    picks = [index for index, kind in enumerate(kinds) if kind != "stim"]
    check_channel_count(len(picks))
    if not picks:
        raise NotARecording("holds no waveform, only trigger channels")
    if triggers := [name for name, kind in zip(raw.ch_names, kinds, strict=True) if kind == "stim"]:
        source.note(f"skipped trigger channels: {list_names(triggers)}")
    names = tuple(raw.ch_names[index] for index in picks)
    scales = np.array([[1e6 if raw.info["chs"][index]["unit"] == _VOLTS else 1] for index in picks])
    step = max(_BLOCK_VALUES // len(picks), 1)
    for first, stop, start_ns in stretches:
        for low in range(first, stop, step):
            samples = raw.get_data(picks, low, min(low + step, stop)) * scales
            time_ns = start_ns + round((low - first) * NS_PER_SECOND / rate)
            source.catalogue.store(Packet(names, time_ns, rate, samples))
