"""Puts one edge node's messages back in order, and finds where some were lost.

A node numbers its messages from 0 to 255 and round again, starting at its birth. A cluster of
brokers may swap them, so one that is early waits for those before it (Sparkplug 3.0, "Sparkplug
Host Application Message Ordering").
"""

from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.wire.sparkplug.payload import MAX_METRICS, SEQUENCE_LENGTH, Message

REORDER_TIMEOUT_NS = 2 * NS_PER_SECOND

_MOST_EARLY = 64
_FIRST_BIRTHS = 8  # A device's birth with so low a number closely follows its node's.
_SAME_AGAIN = SEQUENCE_LENGTH - 1


class Sequence:
    """Each method returns the messages that are now in turn."""

    def __init__(self) -> None:
        self.early: dict[int, Message] = {}  # by number, in order of arrival
        self._next: int | None = None
        self._latest_ns = 0

    def put(self, message: Message) -> list[Message]:
        seq = message.seq
        if message.is_nodes("BIRTH"):
            return self._begin(message)
        if message.is_nodes("DEATH"):  # The broker sends it, so it has no place in the count.
            return [*self._give_up(), message]
        if seq is None:
            return [message]
        if self._next is None:
            self._next = 0 if message.kind == "BIRTH" and seq <= _FIRST_BIRTHS else seq
        ahead = self._ahead(seq)
        is_old = ahead > _MOST_EARLY and 0 < message.sent_ns <= self._latest_ns
        if is_old or (ahead == _SAME_AGAIN and not self.early):
            return [message]  # A copy, one that was given up on, or a node that does not count.
        self.early[seq] = message
        ready = self._in_turn()
        metrics = sum(len(each.metrics) for each in self.early.values())
        if ahead == _SAME_AGAIN or len(self.early) > _MOST_EARLY or metrics > 2 * MAX_METRICS:
            ready += self._give_up()
        return ready

    def poll(self, now_ns: int) -> list[Message]:
        ready = []
        while self.early and (
            now_ns - next(iter(self.early.values())).arrival_ns >= REORDER_TIMEOUT_NS
        ):
            ready += self._skip()
        return ready

    def _begin(self, birth: Message) -> list[Message]:
        """Early messages belong to the old session, unless they overtook this birth."""
        newer = {seq: each for seq, each in self.early.items() if each.sent_ns >= birth.sent_ns > 0}
        self.early = {seq: each for seq, each in self.early.items() if seq not in newer}
        ready = [*self._give_up(), birth]
        self.early, self._latest_ns = newer, birth.sent_ns
        self._next = ((birth.seq or 0) + 1) % SEQUENCE_LENGTH
        return ready + self._in_turn()

    def _ahead(self, seq: int) -> int:
        return (seq - (self._next or 0)) % SEQUENCE_LENGTH

    def _in_turn(self) -> list[Message]:
        ready = []
        while self._next is not None and self._next in self.early:
            ready.append(self.early.pop(self._next))
            self._next = (self._next + 1) % SEQUENCE_LENGTH
            self._latest_ns = max(self._latest_ns, ready[-1].sent_ns)
        return ready

    def _skip(self) -> list[Message]:
        self._next = min(self.early, key=self._ahead)
        first, *rest = self._in_turn()
        return [first._replace(after_break=True), *rest]

    def _give_up(self) -> list[Message]:
        ready = []
        while self.early:
            ready += self._skip()
        return ready
