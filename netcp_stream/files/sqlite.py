"""What to do about a damaged SQLite file.

A query over a range fails as a whole at the first bad page. Asked for by its number, a row needs
only the pages on the way to it, so damage costs the rows that lie in it and no others.
"""

import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

HIGHEST_ROWID = 2**62
_SINGLE_STEPS = 1000  # Through wider damage the steps grow, so that any amount is soon crossed.

# Gives the first row from a number on, with its own number, or nothing at the end.
Select = Callable[[int], Iterable[tuple[int, T]]]


def is_corruption(error: BaseException) -> bool:
    """SQLite raises subclasses for a disk that is full, read-only or locked."""
    return type(error) is sqlite3.DatabaseError


def readable_rows(select: Select[T], after: int = 0, last: int = HIGHEST_ROWID) -> Iterator[T]:
    """Each row after `after`, and up to `last`, that can be read. Other faults are raised."""
    number = after + 1
    while number <= last:
        found = _first_from(select, number)
        if found is None:
            number = _end_of_damage(select, number, last)
        elif found and found[0][0] <= last:
            yield found[0][1]
            number = found[0][0] + 1
        else:
            return


def replace_damaged(path: Path, suffix: str, copy: Callable[[Path], T]) -> tuple[Path, T]:
    """Replace a file by what `copy` writes to the path that it is given.

    Returns where the damaged file is kept, and what `copy` returned. A crash or an error on the
    way leaves the damaged file in its place.
    """
    draft = path.with_name(f".{path.name}.rebuilt")
    discard(draft)
    try:
        saved = copy(draft)
        kept = set_aside(path, suffix)
        draft.replace(path)
    finally:
        discard(draft)
    return kept, saved


def set_aside(path: Path, suffix: str) -> Path:
    """Rename the database with its write-ahead log, so that nothing in it is destroyed."""
    target = path.with_name(f"{path.stem}-{suffix}{path.suffix}")
    for ending in ("-wal", "-shm", ""):
        with suppress(FileNotFoundError):
            Path(f"{path}{ending}").replace(f"{target}{ending}")
    return target


def _first_from(select: Select[T], number: int) -> list[tuple[int, T]] | None:
    """None if it is damaged."""
    try:
        found = list(select(number))
    except sqlite3.Error as error:
        if not is_corruption(error):
            raise
        return None
    return None if found and found[0][0] < number else found


def _end_of_damage(select: Select[T], start: int, last: int) -> int:
    """The first number after `start` from which the file can be read again, or past `last`."""
    bad, good = start, start + 1
    while good <= last and _first_from(select, good) is None:
        bad, good = good, good + 1 + (good - start) // _SINGLE_STEPS
    while good - bad > 1:
        middle = (bad + good) // 2
        bad, good = (middle, good) if _first_from(select, middle) is None else (bad, middle)
    return good


def discard(path: Path) -> None:
    for ending in ("-wal", "-shm", ""):
        Path(f"{path}{ending}").unlink(missing_ok=True)
