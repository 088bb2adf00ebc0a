"""Which channels to use, from the globs of `--channels` and `--exclude`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from glob import has_magic

from netcp_core.errors import InputError

_NAMES_LISTED = 40


def matches_any(name: str, globs: Iterable[str]) -> bool:
    """A name always matches itself, even `Flow [l/s]`, whose brackets mean something in a glob."""
    return any(name == glob or fnmatchcase(name, glob) for glob in globs)


class _Globs:
    """`matches_any` for thousands of globs, of which most are a name or the start of one."""

    def __init__(self, globs: Sequence[str]) -> None:
        self._names = set(globs)
        starts = {glob[:-1] for glob in globs if glob[-1:] == "*" and not has_magic(glob[:-1])}
        self._starts, self._lengths = starts, {len(start) for start in starts}
        self._others = [glob for glob in globs if has_magic(glob.removesuffix("*"))]

    def __contains__(self, name: str) -> bool:
        is_listed = name in self._names or any(name[:n] in self._starts for n in self._lengths)
        return is_listed or matches_any(name, self._others)


def list_names(names: Sequence[str]) -> str:
    """The names for a one-line message, cut short if there are many."""
    listed = ", ".join(name if name.isprintable() else repr(name) for name in names[:_NAMES_LISTED])
    more = len(names) - _NAMES_LISTED
    return f"{listed} and {more} more" if more > 0 else listed


@dataclass(frozen=True)
class ChannelFilter:
    """Keeps a name that matches one of `channels` (or any, if none is given) and no `exclude`."""

    channels: Sequence[str] = ()
    exclude: Sequence[str] = ()

    def __call__(self, name: str) -> bool:
        wanted, unwanted = self._globs
        return (not self.channels or name in wanted) and name not in unwanted

    @cached_property
    def _globs(self) -> tuple[_Globs, _Globs]:
        return _Globs(self.channels), _Globs(self.exclude)

    def choose(self, names: Sequence[str]) -> list[str]:
        """The names kept. Keeping none is an error that lists the names there are."""
        kept = [name for name in names if self(name)]
        if not kept:
            flags = [f"--channels {glob!r}" for glob in self.channels]
            flags += [f"--exclude {glob!r}" for glob in self.exclude]
            raise InputError(
                f"no channel matches {' '.join(flags)}; the channels are {list_names(names)}"
            )
        return kept

    def unmatched(self, names: Sequence[str]) -> list[str]:
        """The globs that match none of the names, which are probably mistyped."""
        globs = (*self.channels, *self.exclude)
        return [glob for glob in globs if not any(matches_any(name, [glob]) for name in names)]


def answers_to(channel: str, glob: str) -> bool:
    """`NET.STA.LOC.CHA` also answers to its station's code, with any of its others in order."""
    codes, given = channel.split("."), [code for code in glob.split(".") if code.strip("-")]
    remaining = iter(codes)
    by_codes = len(codes) == 4 and codes[1] in given and all(code in remaining for code in given)
    return by_codes or matches_any(channel, [glob])
