"""Logging that a flood of bad input cannot turn into a flood of lines."""

import logging
import time
from collections import Counter
from collections.abc import Callable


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
