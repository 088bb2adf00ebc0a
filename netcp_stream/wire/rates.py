"""What the formats that state no sample rate share: tidy rates, and bounded memory by channel."""

from collections import Counter, OrderedDict
from collections.abc import Callable, ItemsView
from typing import Generic, TypeVar

State = TypeVar("State")


def round_rate(rate: float, tolerance: float) -> float:
    """The rate with the fewest digits within a relative `tolerance`, as a person would set it."""
    slow = rate < 1  # Then it is the period that is round: a reading every 60 s.
    value = 1 / rate if slow else rate
    roundings = (float(f"{value:.{digits}g}") for digits in range(1, 10))
    tidy = next((near for near in roundings if abs(near - value) <= tolerance * value), value)
    return 1 / tidy if slow else tidy


class ChannelMemory(Generic[State]):
    """A state for each channel. When full, it forgets the one that has been silent longest."""

    def __init__(self, create: Callable[[], State], capacity: int, dropped: Counter[str]) -> None:
        self._create = create
        self._capacity = capacity
        self._dropped = dropped
        self._states: OrderedDict[str, State] = OrderedDict()

    def __getitem__(self, channel: str) -> State:
        if channel in self._states:
            self._states.move_to_end(channel)
            return self._states[channel]
        if len(self._states) >= self._capacity:
            self._states.popitem(last=False)
            self._dropped["forgotten_channel"] += 1
        state = self._states[channel] = self._create()
        return state

    def items(self) -> ItemsView[str, State]:
        return self._states.items()
