"""Names each kernel's cache files after all the source that can be compiled into it.

numba checks only a kernel's own file, though steps, constants, named tuples and impulse families
come from others. All of these reach a kernel through imports, so its files are named by a hash of
its module and of every module that it imports, directly or not. Stale files are then never opened,
which matters because they are pickles that may name classes that have since gone.

This uses numba's hook for cache locators, NUMBA_CACHE_LOCATOR_CLASSES.
"""

import hashlib
import inspect
import logging
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching, config

log = logging.getLogger(__name__)

_PACKAGES = ("netcp_core", "netcp_stream")
_FOLDERS = ("UserProvidedCacheLocator", "InTreeCacheLocator", "UserWideCacheLocator")
_NUMBA_LOCATORS = ",".join([*_FOLDERS, "IPythonCacheLocator", "ZipCacheLocator"])
# Parsing the modules in full would add a third of a second to every start.
_IMPORT = re.compile(r"^ *(?:from ([\w.]+) )?import (\([^)]*\)|.+)", re.MULTILINE)


def cacheable(function: Callable[..., Any]) -> bool:
    """The value for numba's `cache` option. False if there is no folder to write to."""
    path = inspect.getfile(function)
    if not Path(path).is_file():
        return False
    found = (getattr(caching, name).from_function(function, path) for name in _FOLDERS)
    folder = next((each.get_cache_path() for each in found if each), None)
    if folder is None:
        _warn_of_no_folder()
        return False
    Locator.known[function] = Locator(function, Path(folder))
    ours = f"{__name__}.{Locator.__name__},"
    others = getattr(config, "CACHE_LOCATOR_CLASSES", "").removeprefix(ours) or _NUMBA_LOCATORS
    vars(config)["CACHE_LOCATOR_CLASSES"] = ours + others
    return True


@cache
def _warn_of_no_folder() -> None:
    log.warning(
        "compiled code cannot be kept, so every start compiles it again: "
        "set NUMBA_CACHE_DIR to a folder that can be written to"
    )


class Locator:
    """Tells numba where a function's files are. Other people's functions are left to numba."""

    known: dict[Callable[..., Any], "Locator"] = {}  # noqa: RUF012

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        self._py_file = inspect.getfile(function)  # numba reads this for its warnings.
        self._folder = folder
        self._name = f"{Path(self._py_file).stem}.{function.__qualname__}"
        hashes = sorted(_read(path)[0] for path in sources(function))
        self._hash = hashlib.sha256(b"".join(hashes)).hexdigest()[:16]
        self._line = function.__code__.co_firstlineno

    @classmethod
    def from_function(cls, function: Callable[..., Any], _: str) -> "Locator | None":
        return cls.known.get(function)

    def get_cache_path(self) -> str:
        return str(self._folder)

    def get_source_stamp(self) -> str:
        return self._hash

    def get_disambiguator(self) -> str:
        return f"{self._line}-{self._hash}"

    def ensure_cache_path(self) -> None:
        """Before each save, delete all older versions but the last, which may still be in use."""
        self._folder.mkdir(parents=True, exist_ok=True)
        with suppress(OSError):  # Another process may be doing the same.
            indexes = self._folder.glob(f"{self._name}-*.nbi")
            older = [index for index in indexes if self._hash not in index.name]
            for index in sorted(older, key=lambda each: each.stat().st_mtime)[:-1]:
                for file in self._folder.glob(f"{index.stem}.*nb[ic]"):
                    file.unlink()


def sources(function: Callable[..., Any]) -> set[Path]:
    """A function's file, and all that it can reach by imports in NetCP and in its own package."""
    packages = frozenset({*_PACKAGES, (function.__module__ or "").partition(".")[0]})
    reached, waiting = set(), [Path(inspect.getfile(function))]
    while waiting:
        if (path := waiting.pop()) not in reached:
            reached.add(path)
            waiting += _imported(path, packages)
    return reached


@cache
def _read(path: Path) -> tuple[bytes, list[tuple[str, str]]]:
    """A file's hash, and its import statements as (what follows `from`, what follows `import`)."""
    source = path.read_bytes()
    return hashlib.sha256(source).digest(), _IMPORT.findall(source.decode(errors="replace"))


@cache
def _imported(path: Path, packages: frozenset[str]) -> list[Path]:
    files: list[Path] = []
    for origin, listed in _read(path)[1]:
        for name in re.findall(r"([\w.]+|\*)(?:\s+as\s+\w+)?", re.sub("#.*", "", listed)):
            if not origin:
                files += _module_files(name, path, packages)
                continue
            submodule = origin + name if origin.endswith(".") else f"{origin}.{name}"
            found = list(_module_files(submodule, path, packages))
            files += found or _module_files(origin, path, packages)
    return files


def _module_files(module: str, importer: Path, packages: frozenset[str]) -> Iterator[Path]:
    """A package that loads its names lazily lists their imports in its stub."""
    parts = module.lstrip(".").split(".")
    if dots := len(module) - len(module.lstrip(".")):
        roots = importer.parents[dots - 1 : dots]
    elif parts[0] in packages:
        roots = tuple(map(Path, getattr(sys.modules.get(parts.pop(0)), "__path__", ())))
    else:
        return
    for root in roots:
        yield from _files_at(root.joinpath(*parts))


@cache
def _files_at(base: Path) -> list[Path]:
    possible = (Path(f"{base}.py"), base / "__init__.py", base / "__init__.pyi")
    return [path for path in possible if path.is_file()]
