"""Digests as they reach a hub: checked, and put in order.

A forwarder's journal numbers its digests. The hub takes each number once and in order, and asks for
any that it lacks, so no pick is lost or counted twice whatever is sent again. An old number on data
newer than any so far shows that the count has gone back, as after a restore from a backup.
"""

import logging
from base64 import b64decode
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from statistics import median_low
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from netcp_stream.digest import KIND, PEAK, SPAN, VERSION, Digest
from netcp_stream.onset import MAX_PHASE_LENGTH, Clock, Onset
from netcp_stream.packet import MAX_TIME_NS, NS_PER_SECOND, check_names, is_text
from netcp_stream.pick import BATCH, Pick
from netcp_stream.presets import PRESET_NAMES
from netcp_stream.refusal import PacketError
from netcp_stream.wire.limits import ChannelMemory, Limits

log = logging.getLogger(__name__)

PATIENCE_NS = 10 * NS_PER_SECOND  # for one that is missing, while later ones wait
MOST_HELD = 2000  # of one forwarder's; those that find no room come again with the missing ones

_ARRAYS: Any = ("spans", SPAN), ("readings", "<f8"), ("peaks", PEAK), ("picks", BATCH)
_MEASURES = "strength", "size", "shift", "band_low", "band_high"
_REFUSED = Digest("")
_MOST_FORWARDERS = 1000
_ASK_EVERY_NS = 2 * NS_PER_SECOND


def is_digest(document: Any) -> bool:
    return type(document) is dict and document.get("kind") == KIND and "spans" in document


def read_digest(body: dict[str, Any], limits: Limits) -> Digest:
    """Raises PacketError. Kernels trust what passes, so every index and time is checked."""
    if body.get("v") != VERSION:
        raise PacketError("bad_version", "a forwarder runs another version of NetCP than this hub")
    try:
        channels = tuple(check_names(body["channels"])) if body["channels"] else ()
        limits.check_names(channels)
        spans, readings, peaks, picks = (
            np.frombuffer(b64decode(body[key], validate=True), dtype) for key, dtype in _ARRAYS
        )
        _check_spans(spans, len(channels), len(readings), limits)
        _require(_are_times(peaks["time_ns"]) and (peaks["row"] < len(channels)).all(), "peaks")
        sizes = np.column_stack([peaks["swing"], peaks["motions"]])
        _require(((sizes >= 0) & (sizes < np.inf)).all(), "peaks")
        _check_picks(picks, body["texts"], spans["row"])
        sorts = np.split(picks, np.cumsum(body["sorts"][:2]))
        found = [Pick.from_records(sort, body["texts"]) for sort in sorts]
        reports: list[Any] = [
            limits.check(Onset(**each) if "channel" in each else Clock(**each))
            for each in body["reports"]
        ]
        preset = body["preset"] if body["preset"] in PRESET_NAMES else "seismic"
        findings, asides, swings = found
        told = findings, asides, swings, reports, body["left"] is True
        return Digest(preset, channels, spans, readings, peaks, *told)
    except PacketError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise PacketError("malformed", f"a broken digest: {error!r:.200}") from None


def _require(holds: Any, part: str) -> None:
    if not holds:
        raise PacketError("malformed", f"a digest's {part} cannot be right")


def _are_times(times_ns: NDArray[np.int64]) -> bool:
    return bool(((times_ns > -MAX_TIME_NS) & (times_ns < MAX_TIME_NS)).all())


def _check_spans(spans: NDArray[np.void], channels: int, readings: int, limits: Limits) -> None:
    rows, rates, bursts_ns = spans["row"], spans["rate"], spans["burst_ns"]
    _require((rows < channels).all() and np.bincount(rows).max(initial=0) <= 1, "channels")
    _require(_are_times(spans["start_ns"]) and _are_times(spans["end_ns"]), "times")
    _require((spans["start_ns"] < spans["end_ns"]).all(), "times")
    _require(((bursts_ns >= 0) & (bursts_ns < MAX_TIME_NS // 8)).all(), "times")
    _require(((rates >= limits.min_rate) & (rates <= limits.max_rate)).all(), "rates")
    _require(spans["readings"].sum(dtype=np.int64) == readings, "readings")


def _check_picks(picks: NDArray[np.void], texts: list[Any], rows: NDArray[np.uint32]) -> None:
    if not len(picks):
        return
    given = (text for text in texts if text not in (None, ""))
    _require(all(is_text(text) and len(text) <= MAX_PHASE_LENGTH for text in given), "texts")
    _require(all(texts[index] for index in picks["what"].tolist()), "texts")
    _require({*rows.tolist()}.issuperset(picks["row"].tolist()), "picks")
    _require((picks["strength"] > 0).all(), "picks")
    _require(all(_are_times(picks[key]) for key in ("time_ns", "low_ns", "high_ns")), "picks")
    _require(
        ((picks["low_ns"] <= picks["time_ns"]) & (picks["time_ns"] <= picks["high_ns"])).all(),
        "picks",
    )
    # JSON has no infinity, so a checkpoint that held one could not be read back.
    _require(all(np.isfinite(picks[key]).all() for key in _MEASURES), "picks")
    _require(not np.isinf([picks["amplitude"], picks["before"]]).any(), "picks")


def _time_of(digest: Digest) -> int:
    """The median, so that no one sensor's clock decides it."""
    times_ns = [*digest.spans["start_ns"].tolist(), *(each.time_ns for each in digest.reports)]
    return median_low(times_ns or [-MAX_TIME_NS])


@dataclass(slots=True)
class _Stream:
    journal: str = ""
    seq: int = 0  # the last that was taken
    newest_ns: int = -MAX_TIME_NS  # of the data in those
    latest: int = 0  # the last that is known to have been sent
    held: dict[int, Digest] = field(default_factory=dict)  # that came before their turn
    stuck_ns: int = 0  # since when one has been missing
    asked_ns: int = 0


class Streams:
    """Each forwarder's digests. Times are those of arrival."""

    def __init__(self, limits: Limits, dropped: Counter[str]) -> None:
        self._limits, self._dropped = limits, dropped
        self._streams = ChannelMemory(_Stream, _MOST_FORWARDERS, dropped)
        self.requests: dict[str, bytes] = {}  # by forwarder, to send again from some number on

    def receive(self, body: dict[str, Any], now_ns: int) -> list[Digest]:
        """Those whose turn has come."""
        source, journal, seq = (body.get(key, "") for key in ("source", "journal", "seq"))
        if not (is_text(source) and is_text(journal) and type(seq) is int and 0 < seq < 2**63):
            raise PacketError("malformed", "a digest needs a source, a journal and a seq")
        self._limits.check_names((source, journal))
        stream, due = self._streams[source], []
        is_notice = body["spans"] is None  # An idle forwarder says how far it has got.
        is_new_count = journal != stream.journal
        if not (is_new_count or is_notice) and seq <= stream.seq:
            is_new_count = _time_of(read_digest(body, self._limits)) > stream.newest_ns
        if is_new_count:
            due = [stream.held.pop(each) for each in sorted(stream.held)]
            stream.journal, stream.seq, stream.latest = journal, seq - (not is_notice), 0
        if stream.latest <= stream.seq:
            stream.stuck_ns = now_ns
        stream.latest = max(stream.latest, seq)
        if is_notice or seq <= stream.seq or seq in stream.held:
            self._dropped["digest_repeated"] += not is_notice
        elif len(stream.held) < MOST_HELD or seq == stream.seq + 1:
            stream.held[seq] = _REFUSED  # in case, since it would be no better a second time
            stream.held[seq] = read_digest(body, self._limits)
        return [*(it for it in due if it is not _REFUSED), *self._due(source, stream, now_ns)]

    def poll(self, now_ns: int) -> list[Digest]:
        streams = self._streams.items()
        return [each for name, stream in streams for each in self._due(name, stream, now_ns)]

    def memory(self) -> dict[str, Any]:
        return {name: [it.journal, it.seq, it.newest_ns] for name, it in self._streams.items()}

    def recall(self, memory: dict[str, Any]) -> None:
        for source, saved in memory.items():
            stream = self._streams[source]
            stream.journal, stream.seq, stream.newest_ns = saved

    def _due(self, source: str, stream: _Stream, now_ns: int) -> Iterator[Digest]:
        lost = min(stream.held, default=stream.latest + 1) - stream.seq - 1
        if lost > 0 and abs(now_ns - stream.stuck_ns) > PATIENCE_NS:
            log.warning("going on without %d digests of the forwarder %r", lost, source)
            self._dropped["digest_lost"] += lost
            stream.seq += lost
        while digest := stream.held.pop(stream.seq + 1, None):
            stream.seq, stream.stuck_ns = stream.seq + 1, now_ns
            stream.asked_ns = now_ns if stream.latest > stream.seq else 0
            stream.newest_ns = max(stream.newest_ns, _time_of(digest))
            if digest is not _REFUSED:
                yield digest
        if stream.latest > stream.seq and abs(now_ns - stream.asked_ns) > _ASK_EVERY_NS:
            stream.asked_ns = now_ns
            self.requests[source] = orjson.dumps({"journal": stream.journal, "after": stream.seq})
