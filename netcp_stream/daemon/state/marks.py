"""What people have marked as routine. No data would teach it again, so it has a file of its own."""

import logging
from contextlib import suppress
from pathlib import Path

from pydantic import TypeAdapter

from netcp_stream.engine import Engine
from netcp_stream.files.atomic import write_atomically
from netcp_stream.routine.channel import Marks

log = logging.getLogger(__name__)

_NAME = "routine-marks.json"
_FORM = TypeAdapter(Marks)


def save_marks(engine: Engine, folder: Path) -> None:
    write_atomically(folder / _NAME, _FORM.dump_json(engine.marks, indent=1))


def load_marks(engine: Engine, folder: Path) -> None:
    """They replace the checkpoint's, so a mark can be undone by taking it out of the file."""
    path = folder / _NAME
    try:
        engine.marks = _FORM.validate_json(path.read_bytes())
    except FileNotFoundError:
        pass
    except (OSError, ValueError) as error:
        log.warning("cannot read %s, so only the checkpoint's marks count: %s", path, error)
        with suppress(OSError):
            path.replace(path.with_stem(f"{path.stem}-refused"))
