"""NumPy files: one array in `.npy`, or named arrays in `.npz`. Neither may hold pickles."""

import zipfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.packet import NS_PER_SECOND

from ..catalogue import NotARecording, Piece, check_channel_count, samples_per_piece
from .source import Source, copy_to_scratch, unique_names

_RATE_KEYS = ("rate", "fs", "sfreq", "sampling_rate", "sample_rate")
_NAME_KEYS = ("channels", "names", "ch_names")
_TIME_KEYS = ("time", "times", "t")


def recognises(head: bytes) -> bool:
    is_npz = head.startswith(b"PK\x03\x04") and b".npy" in head[:512]
    return is_npz or head.startswith(np.lib.format.MAGIC_PREFIX)


def read(source: Source) -> None:
    files = _array_files(source)
    arrays = {key: _open(path) for key, path in files.items()}
    rates = [arrays.pop(key) for key in _RATE_KEYS if key in arrays and arrays[key].size == 1]
    labels = [arrays.pop(key) for key in _NAME_KEYS if key in arrays]
    for key in _TIME_KEYS:
        if arrays.pop(key, None) is not None:
            source.note(f"the array {key!r} is not used: samples are taken as evenly spaced")
    waveforms = {key: array for key, array in arrays.items() if _is_waveform(key, array, source)}
    if not waveforms:
        raise NotARecording("; ".join(["holds no waveform", *source.all_notes()]))
    if source.options.rate is None and rates and rates[0].dtype.kind in "iuf":
        rate = float(rates[0].item())
    else:
        rate = source.required_rate("an array has no sample times")
    given = [str(name) for name in labels[0].astype(str).flat] if labels else []
    for key, array in waveforms.items():
        rows, length = _by_channel(array).shape
        check_channel_count(rows)
        names = given if len(given) == rows and len(waveforms) == 1 else None
        names = names or _default_names(key, rows, alone=len(waveforms) == 1)
        _add(source, files[key], unique_names(names, source), rate, length)


def _array_files(source: Source) -> dict[str, Path]:
    with source.path.open("rb") as file:
        if file.read(2) != b"PK":
            return {"": source.path}
    try:
        with zipfile.ZipFile(source.path) as archive:
            check_channel_count(len(archive.infolist()))
            return {
                member.filename.removesuffix(".npy"): copy_to_scratch(
                    archive.open(member), source.catalogue, member.compress_size
                )
                for member in archive.infolist()
            }
    except (zipfile.BadZipFile, RuntimeError, UnicodeError) as error:
        raise InputError(f"the .npz archive cannot be read: {error}") from None


def _open(path: Path) -> NDArray[Any]:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, TokenError, TypeError, OverflowError) as error:
        raise InputError(f"the array is damaged or holds Python objects: {error}") from None


def _is_waveform(key: str, array: NDArray[Any], source: Source) -> bool:
    usable = array.dtype.kind in "biuf" and array.ndim in (1, 2) and array.size > 1
    if not usable:
        source.tally(
            "skipped arrays that are not real numbers in one or two dimensions",
            f"{key or 'it'} is {array.dtype} of shape {array.shape}",
        )
    return usable


def _by_channel(array: NDArray[Any]) -> NDArray[Any]:
    """The longer axis is time."""
    array = np.atleast_2d(array)
    return array.T if array.shape[0] > array.shape[1] else array


def _default_names(key: str, rows: int, alone: bool) -> list[str]:
    if key and rows == 1:
        return [key]
    return [f"{'ch' if alone else key + '.'}{row}" for row in range(1, rows + 1)]


def _add(source: Source, path: Path, names: Sequence[str], rate: float, length: int) -> None:
    if not rate > 0:
        raise InputError(f"its rate is {rate:g}; give the samples per second with --rate")
    load, channels, origin_ns = partial(_load, path), tuple(names), source.origin_ns
    step = 4 * samples_per_piece(len(names))
    for first in range(0, length, step):
        count = min(step, length - first)
        start_ns = origin_ns + round(first * NS_PER_SECOND / rate)
        source.catalogue.add(Piece(channels, start_ns, rate, count, load, first, count))


def _load(path: Path, first: int, count: int) -> NDArray[np.float64]:
    # Mapped afresh each time, so that pages already read do not stay resident.
    return np.array(_by_channel(_open(path))[:, first : first + count], np.float64, order="C")
