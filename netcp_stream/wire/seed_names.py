"""Channel names that miniSEED 2 cannot hold, such as `FP1-F7`.

Such a channel is recorded under a stand-in code, and a file in the same folder lists the real
names. The stand-in is a hash of the name, so it is the same in every file and after a restart.
"""

import base64
import hashlib
import re
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

import orjson

from netcp_core.errors import InputError
from netcp_stream.files.atomic import write_atomically

NAMES_FILE = "netcp-names.json"
VERSION = 1

_SEED = re.compile(r"[A-Z0-9]{0,2}\.[A-Z0-9]{1,5}\.[A-Z0-9]{0,2}\.[A-Z0-9]{3}")


@lru_cache(maxsize=2**14)
def seed_name(name: str) -> str:
    """The name itself if it is a valid NET.STA.LOC.CHA, and otherwise its stand-in."""
    if _SEED.fullmatch(name):
        return name
    code = base64.b32encode(hashlib.sha256(name.encode()).digest()).decode()
    return f"XX.{code[:5]}.{code[5:7]}.{code[7:10]}"


def read_names(folder: Path) -> dict[str, str]:
    """The real name of each stand-in in a folder's files; empty if NetCP did not record them."""
    path = folder / NAMES_FILE
    try:
        document = orjson.loads(path.read_bytes())
    except FileNotFoundError:
        return {}
    except (OSError, orjson.JSONDecodeError) as error:
        raise InputError(f"cannot read the channel names in {path}: {error}") from None
    match document:
        case {"v": int(version)} if version > VERSION:
            raise InputError(f"{path} has format version {version}; this NetCP reads {VERSION}")
        case {"v": 1, "names": dict(names)} if all(type(name) is str for name in names.values()):
            return names
    raise InputError(f"{path} is not a list of channel names")


def write_names(folder: Path, names: Mapping[str, str]) -> None:
    document = {"v": VERSION, "names": dict(names)}
    write_atomically(folder / NAMES_FILE, orjson.dumps(document, option=orjson.OPT_INDENT_2))
