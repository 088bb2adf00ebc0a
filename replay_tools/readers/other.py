"""Whatever else ObsPy reads (SAC, GSE2, SEG-Y and so on), where it is installed."""

import warnings
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from netcp_stream.packet import Packet

from ..catalogue import NotARecording
from .source import Source

MAX_BYTES = 256 * 2**20  # ObsPy reads a file whole.

# Even asking whether a file is a pickle runs the code in it. The others name further files to open.
_UNSAFE_FORMATS = {"PICKLE", "CSS", "NNSA_KB_CORE", "Q"}


def read(source: Source) -> None:
    unknown = "not a table (UTF-16 may need --encoding), miniSEED, NumPy, OpenEEW or known EEG"
    if find_spec("obspy") is None:
        raise NotARecording(f"{unknown}; for SAC and other formats, install netcp[obspy]")
    if source.path.stat().st_size > MAX_BYTES:
        raise NotARecording(f"{unknown}, and past the limit of {MAX_BYTES >> 20} MB for others")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        kind = _find_format(source.path)
        if kind is None:
            raise NotARecording(f"{unknown}, nor a format that ObsPy knows")
        packets = _read_traces(source.path, kind)
    if not packets:
        raise NotARecording("holds no waveform")
    for packet in packets:
        source.catalogue.store(packet)


def _find_format(path: Path) -> str | None:
    from obspy.core.util.base import ENTRY_POINTS

    checks = entry_points(name="isFormat")
    for kind in ENTRY_POINTS["waveform"]:
        if kind in _UNSAFE_FORMATS:
            continue
        for check in checks.select(group=f"obspy.plugin.waveform.{kind}"):
            try:
                if check.load()(str(path)):
                    return str(kind)
            except Exception:  # The checks raise what they like on files of other kinds.
                continue
    return None


def _read_traces(path: Path, kind: str) -> list[Packet]:
    import obspy

    try:
        with path.open("rb") as file:  # Given a name, ObsPy would expand it as a glob.
            stream = obspy.read(file, format=kind)
    except Exception as error:
        raise NotARecording(f"ObsPy takes it for {kind}, but cannot read it: {error}") from None
    return [
        Packet(
            (trace.id if trace.id.strip(".") else f"trace{number}",),
            trace.stats.starttime.ns,
            float(trace.stats.sampling_rate),
            np.ma.filled(trace.data.astype(np.float64), np.nan)[None],
        )
        for number, trace in enumerate(stream, 1)
        if trace.data.size and trace.data.dtype.kind in "iuf" and trace.stats.sampling_rate > 0
    ]
