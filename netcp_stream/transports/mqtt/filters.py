"""What to ask a broker for, so that each wanted message comes once.

A broker may send a copy for each subscription that matches, and copies of a reading that has no
time cannot be told from new readings. So filters that overlap are replaced by one wider filter.
"""

import re
from collections.abc import Iterable
from itertools import zip_longest

from netcp_stream.wire.topics import matches

_SHARED = re.compile(r"^\$share/[^/]+/|^\$queue/")


def unshared(pattern: str) -> str:
    """The filter inside a shared subscription, or any other as it is."""
    return _SHARED.sub("", pattern)


def is_wanted(filters: Iterable[str], topic: str) -> bool:
    return any(matches(unshared(pattern), topic) for pattern in filters)


def without_overlap(filters: Iterable[str]) -> list[str]:
    """Filters of which no two match one topic, and which match all that these do, or more."""
    apart: list[str] = []
    for pattern in filters:
        while other := next((each for each in apart if _overlap(each, pattern)), None):
            apart.remove(other)
            pattern = _cover(other, pattern)
        apart.append(pattern)
    return apart


def _overlap(one: str, other: str) -> bool:
    if one.startswith("$") != other.startswith("$"):
        return False  # No wildcard stands for a first level such as $SYS or $share.
    for pair in zip_longest(one.split("/"), other.split("/")):
        if "#" in pair:
            return True
        if None in pair or (pair[0] != pair[1] and "+" not in pair):
            return False
    return True


def _cover(one: str, other: str) -> str:
    levels: list[str] = []
    for pair in zip_longest(one.split("/"), other.split("/")):
        if "#" in pair:
            return "/".join([*levels, "#"])
        levels.append(pair[0] if pair[0] == pair[1] else "+")
    return "/".join(levels)
