"""The engine's state as one `.npz` file: arrays, and a JSON header. The zip checksums each part."""

import io
import logging
import threading
import time
import zipfile
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.files.atomic import replacing
from netcp_stream.transports.throttle import ThrottledLog

log = logging.getLogger(__name__)

VERSION = 1

_HEADER = "header.json"


class Snapshot(NamedTuple):
    engine: dict[str, Any]
    arrays: dict[str, NDArray[Any]]
    sensors: dict[str, Any] | None = None  # The decoder's memory.


class NewerCheckpointError(InputError):
    """Going on would overwrite what a newer NetCP saved."""


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        self.path = folder / "checkpoint.npz"
        self.failures = Counter(write=0, restore=0)
        self.saved_at: float | None = None  # UTC seconds
        self._log = ThrottledLog(log)
        self._writing = threading.Lock()  # The last save must not be overtaken by an earlier one.

    def save(self, snapshot: Snapshot) -> bool:
        try:
            with self._writing, replacing(self.path) as file:
                _pack(snapshot, file)
        except OSError as error:
            self.failures["write"] += 1
            text = "cannot write the checkpoint %s: %s. Detection goes on"
            self._log.warning("write", text, self.path, error.strerror)
            return False
        self.saved_at = time.time()
        return True

    def load(self) -> Snapshot | None:
        """None if there is none, or if it is corrupt."""
        try:
            snapshot = _unpack(self.path)
            self.saved_at = self.path.stat().st_mtime
        except FileNotFoundError:
            return None
        except NewerCheckpointError:
            raise
        except Exception as error:  # Damage to a zip can surface as almost any exception.
            self.refuse(f"it is corrupt or unreadable ({error})")
            return None
        return snapshot

    def refuse(self, cause: str) -> None:
        """Count a checkpoint that cannot be restored, and keep it from being overwritten."""
        self.failures["restore"] += 1
        self.saved_at = None
        log.warning("starting without the checkpoint %s: %s", self.path, cause)
        with suppress(OSError):
            self.path.replace(self.path.with_name("checkpoint-refused.npz"))


def _pack(snapshot: Snapshot, file: IO[bytes]) -> None:
    # The zip's own list of parts has no checksum, and damage to it can hide one.
    parts = list(snapshot.arrays)
    header = {"v": VERSION, "engine": snapshot.engine, "parts": parts, "sensors": snapshot.sensors}
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_HEADER, orjson.dumps(header, option=orjson.OPT_SERIALIZE_NUMPY))
        for name, array in snapshot.arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as part:
                np.save(part, array, allow_pickle=False)


def _unpack(path: Path) -> Snapshot:
    with zipfile.ZipFile(path) as archive:
        header = orjson.loads(archive.read(_HEADER))
        if header["v"] > VERSION:
            raise NewerCheckpointError(
                f"{path} has checkpoint format version {header['v']}, and this NetCP reads up to "
                f"{VERSION}: upgrade NetCP, or delete that file"
            )
        arrays = {
            name: np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
            for name in header["parts"]
        }
    engine = orjson.dumps(header["engine"])
    # Up to 0.2 the engine could know an alert by another id than the one that was published.
    for own, published in header.get("aliases", {}).items():
        engine = engine.replace(orjson.dumps(own), orjson.dumps(published))
    return Snapshot(orjson.loads(engine), arrays, header.get("sensors"))
