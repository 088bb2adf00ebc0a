"""Topic names, the same on MQTT and ZeroMQ: `netcp/<network>/<level>/...`.

Each level is percent-encoded, so a channel named `a/+#` is one level and never a wildcard.
"""

from collections.abc import Iterable
from functools import lru_cache
from urllib.parse import quote, unquote

from netcp_core.errors import InputError

ROOT = "netcp"
DEFAULT_NETWORK = "default"


@lru_cache(maxsize=2**14)
def encode_level(text: str) -> str:
    """Percent-encode the UTF-8 of everything but ASCII letters, digits and `._-~`."""
    return quote(text, safe="")


def topic_for(network: str, levels: Iterable[str]) -> str:
    return "/".join((ROOT, *map(encode_level, (network, *levels))))


def parse(topic: str) -> tuple[str, tuple[str, ...]]:
    """The network and the decoded levels: the inverse of `topic_for`."""
    root, *levels = topic.split("/")
    if root != ROOT or not levels:
        raise InputError(f"{topic!r} is not a topic under {ROOT}/<network>")
    return unquote(levels[0]), tuple(map(unquote, levels[1:]))


def filter_for(network: str, pattern: str = "#") -> str:
    """The subscription to `pattern`, which is already encoded and may hold `+` and `#`."""
    return f"{topic_for(network, ())}/{pattern}"


def check_filter(pattern: str) -> str:
    """The pattern itself if MQTT allows it; otherwise raises InputError."""
    levels = pattern.split("/")
    mixed = any(len(level) > 1 and ("+" in level or "#" in level) for level in levels)
    if not pattern or "\0" in pattern or mixed or "#" in levels[:-1]:
        raise InputError(
            f"{pattern!r} is not a topic filter: + stands for one whole level, "
            "and # for all the last ones"
        )
    return pattern


def matches(pattern: str, topic: str) -> bool:
    """MQTT's rule: `+` is any one level, and a last `#` is the parent and all below it."""
    wanted, levels = pattern.split("/"), topic.split("/")
    if wanted[-1] == "#":
        wanted.pop()
        levels = levels[: len(wanted)]
    return len(wanted) == len(levels) and all(
        want in ("+", level) for want, level in zip(wanted, levels, strict=True)
    )


def prefix_of(pattern: str) -> str:
    """What to subscribe to on ZeroMQ, which matches by prefix; `matches` then filters exactly."""
    return pattern.partition("+")[0].partition("#")[0].removesuffix("/")
