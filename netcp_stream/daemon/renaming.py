"""Other names for channels, so that a graph fitted to `Tag` can work on `plant/line/Tag`."""

import logging
import re
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any, cast

from netcp_core.errors import InputError
from netcp_stream.digest import Digest, Received
from netcp_stream.onset import Onset
from netcp_stream.packet import Packet

log = logging.getLogger(__name__)

_MOST_REMEMBERED = 100_000  # names


def check_renaming(patterns: Mapping[str, str]) -> None:
    for old, new in patterns.items():
        if not (old and new):
            raise InputError(f"cannot rename {old!r} to {new!r}: a name must not be empty")
        if new.count("*") > old.count("*"):
            raise InputError(f"cannot rename {old!r} to {new!r}, which has more stars")


class Renaming:
    """Each star of a new name stands for what the next star of the old one matched.

    Only a star is special, since tags have brackets. The first pattern that matches is used.
    Two channels that would get one name both keep their own, or their data would be mixed.
    But one may take the name of a channel that is not renamed, so long as that sends no more.
    """

    def __init__(self, patterns: Mapping[str, str]) -> None:
        check_renaming(patterns)
        self._patterns = [(_expression(old), new) for old, new in patterns.items()]
        self._given: dict[str, str] = {}  # by the name that arrives
        self._claimed: dict[str, str] = {}  # the reverse
        self._replaced: set[str] = set()  # whose new name another has taken

    def __call__(self, item: Received) -> Received:
        if not self._patterns:
            return item
        if isinstance(item, Packet | Digest):
            for name in item.channels:  # A later one may take an earlier one's new name away.
                self.name(name)
            item = replace(item, channels=tuple(map(self.name, item.channels)))
        if isinstance(item, Digest):
            return replace(item, reports=cast(Any, list(map(self, item.reports))))
        if isinstance(item, Onset):
            return replace(item, channel=self.name(item.channel))
        return item

    def name(self, name: str) -> str:
        if name not in self._given:
            if len(self._given) >= _MOST_REMEMBERED:
                self._given, self._claimed, self._replaced = {}, {}, set()
            self._claim(name, self._matched(name))
        return self._given[name]

    def _claim(self, name: str, new: str) -> None:
        self._given[name] = new
        if (other := self._claimed.setdefault(new, name)) == name:
            return
        if new in (name, other) and name not in self._replaced:
            self._claimed[new] = name
            self._replaced.add(other)
            self._given.pop(other, None)
        else:
            log.error("%r and %r would both be %r, so neither is renamed", other, name, new)
            self._given |= {other: other, name: name}

    def given_up(self, successor: "Renaming", watched: list[str]) -> list[str]:
        """The channels that will get no more data once `successor` does the renaming.

        Nothing is known of one that has not been heard since a restart, so it stays.
        """
        given = self._given if self._patterns else {name: name for name in watched}
        heard, still_given = set(given.values()), set(map(deepcopy(successor).name, given))
        return [name for name in watched if name in heard and name not in still_given]

    def _matched(self, name: str) -> str:
        for expression, new in self._patterns:
            if match := expression.fullmatch(name):
                first, *others = new.split("*")
                return first + "".join(map(str.__add__, match.groups(), others)) or name
        return name


def _expression(pattern: str) -> re.Pattern[str]:
    """A star takes as little as it can. The groups are atomic, so that no name is slow to match."""
    first, *others = map(re.escape, pattern.split("*"))
    groups = [f"(?>(.*?){text})" for text in others[:-1]] + [f"(.*){text}" for text in others[-1:]]
    return re.compile(first + "".join(groups), re.DOTALL)
