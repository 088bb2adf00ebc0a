"""The fields that are not read as channels. Each is named once, so none is lost in silence."""

import logging
from collections import Counter

log = logging.getLogger(__name__)

MOST_NAMED = 1000


class LeftOut:
    """`fields` gives the reason for each of the first fields that were left out."""

    def __init__(self, dropped: Counter[str]) -> None:
        self.fields: dict[str, str] = {}
        self._dropped = dropped

    def note(self, name: str, why: str, counted_as: str | None = None) -> None:
        if counted_as:
            self._dropped[counted_as] += 1
        name = name[:200]
        if name not in self.fields and len(self.fields) < MOST_NAMED:
            self.fields[name] = why
            log.info("left out %r: it %s", name, why)
