"""Throttling: of log lines under a flood of bad input, and of periodic work in a large network."""

import logging
import time
from collections import Counter
from collections.abc import Callable

_UNTHROTTLED_CHANNELS = 2_500


def throttle_factor(channels: int) -> float:
    """How many times less often to do work that visits every channel, so its load is bounded."""
    return max(1.0, channels / _UNTHROTTLED_CHANNELS)


class ThrottledLog:
    """At most one line for each key in each interval, which says how many were held back.

    Keys must come from a fixed set, such as the reasons for refusing a packet.
    """

    def __init__(
        self,
        logger: logging.Logger,
        interval: float = 60.0,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._logger = logger
        self._interval = interval
        self._clock = clock
        self._quiet_until: dict[str, float] = {}
        self._held: Counter[str] = Counter()

    def warning(self, key: str, text: str, *arguments: object, exc_info: bool = False) -> None:
        now = self._clock()
        if now < self._quiet_until.get(key, now):
            self._held[key] += 1
            return
        self._quiet_until[key] = now + self._interval
        if held := self._held.pop(key, 0):
            text += f" ({held} more like it were not logged)"
        self._logger.warning(text, *arguments, exc_info=exc_info)
