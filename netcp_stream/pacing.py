"""Even sample times from stamps that jitter, and from clocks that drift."""

import math

from netcp_stream.packet import NS_PER_SECOND

# A chunk that starts within half a sample of the last one's end continues it, for every reader.
UNSEEN_SLIP = 0.4
PULL = 0.25  # The share of a stamp's error that is made up at once.


def follow(due_ns: int, stamp_ns: int, pull: float = PULL, most_ns: float = math.inf) -> int:
    """When samples that were due at `due_ns`, and are stamped `stamp_ns`, are taken to start.

    Moving a share `pull` of the way to each stamp, and no more than `most_ns`, is a first-order
    phase-locked loop: it follows a clock's drift and averages its jitter out.
    """
    return due_ns + round(max(-most_ns, min(most_ns, pull * (stamp_ns - due_ns))))


class Pacer:
    """Places each chunk after the last with `follow`, moving by at most `slip` samples."""

    def __init__(self, slip: float, pull: float = PULL) -> None:
        self.due_ns: int | None = None
        self._slip, self._pull = slip, pull

    def place(
        self, stamp_ns: int, length: int, rate: float, early_ns: float, late_ns: float
    ) -> int:
        """The chunk's start. A stamp further out than `early_ns` or `late_ns` is believed."""
        start_ns, period_ns = stamp_ns, NS_PER_SECOND / rate
        if self.due_ns is not None and -early_ns <= stamp_ns - self.due_ns <= late_ns:
            start_ns = follow(self.due_ns, stamp_ns, self._pull, self._slip * period_ns)
        self.due_ns = start_ns + round(length * period_ns)
        return start_ns


def round_rate(rate: float, tolerance: float) -> float:
    """The rate with the fewest digits within a relative `tolerance`, as a person would set it."""
    slow = rate < 1  # Then it is the period that is round: a reading every 60 s.
    value = 1 / rate if slow else rate
    roundings = (float(f"{value:.{digits}g}") for digits in range(1, 10))
    tidy = next((near for near in roundings if abs(near - value) <= tolerance * value), value)
    return 1 / tidy if slow else tidy
