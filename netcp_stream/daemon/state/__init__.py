"""The state folder, locked so that two daemons cannot share it. No disk fault stops detection."""

import logging
import os
import sys
from contextlib import suppress
from pathlib import Path

from netcp_core.errors import InputError

log = logging.getLogger(__name__)


def check_folder(path: Path) -> None:
    for place in (path, *path.parents):
        if os.path.exists(place) and not place.is_dir():  # noqa: PTH110 (never raises)
            raise InputError(f"cannot use {path} as the state folder: {place} is not a folder")


class FolderLock:
    """Held until `release`. The system lets go of it however the process ends."""

    def __init__(self, path: Path) -> None:
        check_folder(path)
        self._descriptor: int | None = None
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._descriptor = _lock(path)
        except BlockingIOError:
            raise InputError(
                f"another daemon is using the state folder {path}; give each its own with --state"
            ) from None
        except OSError as error:
            log.warning("cannot use the state folder %s: %s", path, error.strerror)
            return
        for draft in path.glob(".checkpoint*.tmp"):  # Left by a kill in the middle of a save.
            with suppress(OSError):
                draft.unlink()

    def release(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


def _lock(folder: Path) -> int:
    if sys.platform == "win32":
        import msvcrt

        descriptor = os.open(folder / "lock", os.O_CREAT | os.O_RDWR)
        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        except PermissionError:
            os.close(descriptor)
            raise BlockingIOError from None
        return descriptor

    import fcntl

    # The folder itself and not a file in it, which a read-only disk could not make.
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor
