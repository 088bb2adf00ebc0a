"""What a forwarder sends its hub in place of samples: picks, and the spans that it has watched."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_stream.message import Message
from netcp_stream.onset import Clock, Input, Onset
from netcp_stream.pick import Pick, as_batch

KIND = "digest"
VERSION = 1  # Raise it when SPAN, PEAK or a pick's BATCH changes.

# In these records, and in a digest's picks, `row` is a place in its list of channels.
SPAN = np.dtype(
    [
        *((name, "<i8") for name in ("start_ns", "end_ns", "burst_ns")),
        ("rate", "<f8"),
        ("row", "<u4"),
        ("readings", "<u4"),  # how many of the digest's are this span's
        ("seam", "u1"),  # how it joins the span before
        ("condition", "u1"),  # of the signal
        ("ready", "?"),
    ]
)
PEAK = np.dtype(  # a row of the step `Swung`
    [("row", "<u4"), ("swing", "<f8"), ("time_ns", "<i8"), ("motions", "<f8", 3), ("clipped", "?")]
)


@dataclass(frozen=True, slots=True)
class Digest:
    """A channel has at most one span, and its picks come with that."""

    preset: str
    channels: tuple[str, ...] = ()
    spans: NDArray[np.void] = field(default_factory=lambda: np.zeros(0, SPAN))
    readings: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))  # of slow channels
    peaks: NDArray[np.void] = field(default_factory=lambda: np.zeros(0, PEAK))  # of waveforms
    # New and revised picks, weak ones too, and then the other two sorts that a `TickBlock` has.
    findings: Sequence[Pick] = ()
    asides: Sequence[Pick] = ()
    swings: Sequence[Pick] = ()
    reports: Sequence[Onset | Clock] = ()  # from other people's pickers, as they came
    left: bool = False  # It says only that the forwarder no longer watches these channels.


Received = Input | Digest


def joined(digests: Sequence[Digest], order: Iterable[str]) -> Digest:
    """Digests that share no channel as one, with the spans of the channels in `order` first."""
    channels: tuple[str, ...] = ()
    spans, peaks = [it.spans.copy() for it in digests], [it.peaks.copy() for it in digests]
    sorts: tuple[list[Pick], ...] = [], [], []
    for k, digest in enumerate(digests):
        spans[k]["row"] += len(channels)
        peaks[k]["row"] += len(channels)
        for sort, picks in zip(sorts, (digest.findings, digest.asides, digest.swings), strict=True):
            sort += [pick._replace(row=pick.row + len(channels)) for pick in picks]
        channels += digest.channels
    every, places = np.concatenate(spans), {name: k for k, name in enumerate(order)}
    ranks = np.array([places.get(name, len(places)) for name in channels])[every["row"]]
    readings = np.concatenate([it.readings for it in digests])
    readings = readings[ranks.repeat(every["readings"]).argsort(kind="stable")]
    arrays = every[ranks.argsort(kind="stable")], readings, np.concatenate(peaks)
    return Digest(digests[0].preset, channels, *arrays, sorts[0], sorts[1], sorts[2])


def shown(items: Iterable[Received]) -> list[Input]:
    """With each digest as the onsets of its changes, for a page that has no samples of those."""
    plain: list[Input] = []
    for item in items:
        if isinstance(item, Digest):
            plain += [
                Onset(item.channels[it.row], it.time_ns, it.probability, amplitude=it.amplitude)
                for it in item.findings
                if not it.is_weak
            ]
            plain += item.reports
        else:
            plain.append(item)
    return plain


def digest_levels(source: str) -> tuple[str, ...]:
    """Under `data`, to which every daemon's broker already lets it subscribe."""
    return ("data", KIND, source)


def resend_levels(source: str) -> tuple[str, ...]:
    return ("resend", source)


def digest_message(digest: Digest, source: str) -> Message:
    """The journal adds `seq` and `journal`."""
    sorts = digest.findings, digest.asides, digest.swings
    picks, texts = as_batch(pick for sort in sorts for pick in sort)
    arrays: dict[str, Any] = {"spans": digest.spans, "peaks": digest.peaks, "picks": picks}
    arrays["readings"] = digest.readings
    body: dict[str, Any] = {"v": VERSION, "kind": KIND, "source": source}
    body |= {key: b64encode(it.tobytes()).decode() for key, it in arrays.items()}
    body |= {"preset": digest.preset, "channels": digest.channels, "texts": texts}
    body["left"] = digest.left
    body |= {"sorts": list(map(len, sorts)), "reports": list(map(asdict, digest.reports))}
    return Message(digest_levels(source), body)
