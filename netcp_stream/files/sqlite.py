"""What to do about a damaged SQLite file."""

import sqlite3
from contextlib import suppress
from pathlib import Path


def is_corruption(error: BaseException) -> bool:
    """SQLite raises subclasses for a disk that is full, read-only or locked."""
    return type(error) is sqlite3.DatabaseError


def set_aside(path: Path, suffix: str) -> Path:
    """Rename the database with its write-ahead log, so that nothing in it is destroyed."""
    target = path.with_name(f"{path.stem}-{suffix}{path.suffix}")
    for ending in ("-wal", "-shm", ""):
        with suppress(FileNotFoundError):
            Path(f"{path}{ending}").replace(f"{target}{ending}")
    return target
