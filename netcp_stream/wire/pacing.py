"""Unbroken sample times for chunks whose stamps wobble, or whose stated rate is a little off."""

from netcp_stream.packet import NS_PER_SECOND

# A chunk that starts within half a sample of the last one's end continues it, for every reader.
UNSEEN_SLIP = 0.4


class Pacer:
    """Starts a chunk where the last ended, drawn towards its stamp by up to `slip` samples."""

    def __init__(self, slip: float) -> None:
        self.due_ns: int | None = None
        self._slip = slip

    def place(
        self, stamp_ns: int, length: int, rate: float, early_ns: float, late_ns: float
    ) -> int:
        """The chunk's start. A stamp further out than `early_ns` or `late_ns` is believed."""
        start_ns, period_ns = stamp_ns, NS_PER_SECOND / rate
        if self.due_ns is not None and -early_ns <= (error := stamp_ns - self.due_ns) <= late_ns:
            most_ns = self._slip * period_ns
            start_ns = self.due_ns + round(max(-most_ns, min(most_ns, error / 4)))
        self.due_ns = start_ns + round(length * period_ns)
        return start_ns
