"""Raspberry Shake's datacast: `{'EHZ', 1582315130.292, 14168, 14927, ...}`.

A datagram gives its first sample's time, but no station, rate or sequence number. The rate comes
from the spacing of the datagrams, so the first few wait until that is known.
"""

import re
from collections import Counter, deque
from decimal import Decimal
from itertools import pairwise
from statistics import fmean

import numpy as np
from numpy.typing import NDArray

from netcp_stream.pacing import round_rate
from netcp_stream.packet import NS_PER_SECOND, Packet
from netcp_stream.refusal import PacketError
from netcp_stream.wire.limits import ChannelMemory, Limits

MAX_SAMPLES = 1000
USUAL_RATES = {25: 100.0, 50: 50.0}  # By the number of samples in a datagram.

_DATAGRAM = re.compile(
    rb"\s*\{'(\w{1,8})', *(\d{1,10}(?:\.\d{1,9})?)((?:, *-?\d{1,10}){1,%d}) *\}\s*" % MAX_SAMPLES
)
_HISTORY = 16
_ENOUGH_FOR_AN_UNUSUAL_RATE = 8
_STAMP_ERROR_NS = 3_000_000  # Times are cut to the millisecond, and wander a little.


def channel_name(station: str, code: str) -> str:
    """NET.STA.LOC.CHA from STA, NET.STA or NET.STA.LOC, with the codes that every Shake has."""
    dots = station.count(".")
    return f"{'AM.' if dots == 0 else ''}{station}{'.00' if dots < 2 else ''}.{code}"


class ShakeDecoder:
    def __init__(self, limits: Limits, dropped: Counter[str]) -> None:
        self._limits = limits
        self._streams = ChannelMemory(lambda: _Stream(dropped), limits.max_packet_channels, dropped)

    def decode(self, payload: bytes, station: str) -> list[Packet]:
        match = _DATAGRAM.fullmatch(payload)
        if match is None:
            raise PacketError("malformed", "not a whole Raspberry Shake datagram")
        code, seconds, counts = (part.decode() for part in match.groups())
        name = channel_name(station, code)
        self._limits.check_names((name,))
        samples = np.array([counts[1:].split(",")], dtype=np.int64)
        if np.abs(samples).max() >= 2**31:
            raise PacketError("bad_samples", "a Raspberry Shake count does not fit in 32 bits")
        stream = self._streams[name]
        ready = stream.add(int(Decimal(seconds) * NS_PER_SECOND), samples.astype(np.int32))
        return [Packet((name,), start_ns, stream.rate, rows) for start_ns, rows in ready]


class _Stream:
    """One channel's rate (0 until it is known), and the datagrams that wait for it."""

    def __init__(self, dropped: Counter[str]) -> None:
        self.rate = 0.0
        self._dropped = dropped
        self._recent: deque[tuple[int, int]] = deque(maxlen=_HISTORY)  # (start_ns, samples)
        self._waiting: list[tuple[int, NDArray[np.int32]]] = []

    def add(self, start_ns: int, samples: NDArray[np.int32]) -> list[tuple[int, NDArray[np.int32]]]:
        expected = self._follows_on(start_ns)
        self._recent.append((start_ns, samples.shape[1]))
        self._waiting.append((start_ns, samples))
        if not expected:
            self.rate = self._measure() or self.rate
        if self.rate:
            ready, self._waiting = self._waiting, []
            return ready
        if len(self._waiting) > _HISTORY:
            del self._waiting[0]
            self._dropped["unknown_rate"] += 1
        return []

    def _follows_on(self, start_ns: int) -> bool:
        if not self.rate:
            return False
        last_ns, count = self._recent[-1]
        return abs(start_ns - last_ns - count * NS_PER_SECOND / self.rate) <= _STAMP_ERROR_NS

    def _measure(self) -> float | None:
        """The highest rate that two pairs of neighbours agree on.

        A lost datagram can only lower a pair's rate, and a clock step falsifies only one pair.
        """
        pairs = pairwise(sorted(dict(self._recent).items()))
        periods = sorted((later - start) / count for (start, count), (later, _) in pairs)
        count = self._recent[-1][1]
        error = _STAMP_ERROR_NS / count
        for shortest, second in pairwise(periods):
            if second - shortest <= error:
                period = fmean(p for p in periods if shortest <= p <= shortest + error)
                rate = round_rate(NS_PER_SECOND / period, min(error / period, 0.05))
                enough = len(self._recent) >= _ENOUGH_FOR_AN_UNUSUAL_RATE
                return rate if enough or rate == USUAL_RATES.get(count) else None
        return None
