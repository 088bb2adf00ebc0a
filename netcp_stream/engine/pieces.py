"""A packet as pieces short enough for the window, or the reason that it is refused."""

import numpy as np

from netcp_stream.engine.settings import Timing
from netcp_stream.engine.timeline import Chunk
from netcp_stream.packet import NS_PER_SECOND, Packet

MAX_PIECES = 2000  # Each may cost a hop, so this bounds the work that one packet can cause.


def refusal(packet: Packet, timing: Timing, longest_period_ns: int) -> str | None:
    """A key of `tally.REFUSALS`, or None for a packet that can be used."""
    if packet.rate > NS_PER_SECOND:
        return "bad_time"
    period_ns = NS_PER_SECOND / packet.rate
    if period_ns > longest_period_ns:
        return "rate_too_low"
    if packet.samples.shape[1] * period_ns > MAX_PIECES * timing.stride:
        return "too_long"
    return None


def pieces(packet: Packet, duration_ns: int, longest_ns: int) -> list[Chunk]:
    """Chunks of (channels, n) samples. They are copies, so the sender may reuse its buffer."""
    samples, start_ns, rate = packet.samples.astype(np.float64), int(packet.start_ns), packet.rate
    if duration_ns <= longest_ns:
        return [Chunk(start_ns, start_ns + int(duration_ns), float(rate), samples)]
    length = samples.shape[1]
    count = -(-length // max(1, int(longest_ns * rate / NS_PER_SECOND)))
    cuts = [length * k // count for k in range(count + 1)]
    times = [start_ns + round(cut * NS_PER_SECOND / rate) for cut in cuts]
    return [
        Chunk(times[k], times[k + 1], float(rate), samples[:, cuts[k] : cuts[k + 1]])
        for k in range(count)
    ]
