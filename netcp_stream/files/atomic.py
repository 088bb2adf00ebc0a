"""Replacing a file so that a reader, or a crash, sees the old one or the new one and never half."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from netcp_core.errors import InputError


def check_outputs(paths: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Fail now, and not after long work, on what could not or should not be written."""
    taken = {path.resolve() for path in inputs}
    for path in paths:
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        if path.exists() and not path.is_file():
            continue
        if path.resolve() in taken:
            raise InputError(f"{path} is named twice, and writing it would destroy the other")
        if not os.access(path.resolve().parent, os.W_OK):
            raise InputError(f"cannot write {path}: its folder is missing or read-only")
        taken.add(path.resolve())


def write_atomically(path: Path | str, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)


@contextmanager
def replacing(path: Path | str) -> Iterator[IO[bytes]]:
    """Write beside `path`, sync, then rename. On an error the old file is left as it was."""
    target = Path(path)
    if target.exists() and not target.is_file():
        with target.open("wb") as stream:  # A pipe or /dev/null must not be renamed over.
            yield stream
        return
    target = target.resolve()  # Replace what a link points to, and keep the link.
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        with suppress(OSError):
            draft.unlink()
    _sync_folder(target.parent)


def _sync_folder(folder: Path) -> None:
    """Make the rename itself durable, on the systems that can open a folder."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
