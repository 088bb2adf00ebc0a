"""The last release's code, so that a benchmark can measure it beside today's in one run."""

import json
import os
import subprocess
import sys
import tarfile
from functools import cache
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

VERSION, COMMIT = "0.2.0", "2cb6fec"
ROOT = Path(__file__).resolve().parents[1]


@cache
def release_folder() -> Path | None:
    """An export of the release, or None outside a clone that has it.

    It is kept between runs, so that its kernels are compiled only once. NETCP_RELEASE may name
    another copy.
    """
    folder = Path(os.environ.get("NETCP_RELEASE") or ROOT / ".release_cache" / VERSION)
    if folder.is_dir():
        return folder
    try:
        archive = subprocess.check_output(["git", "archive", COMMIT], cwd=ROOT)
    except (OSError, subprocess.CalledProcessError):
        return None
    folder.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=folder.parent) as scratch:  # so that no half export is left
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(Path(scratch) / "tree")
        (Path(scratch) / "tree").rename(folder)
    return folder


def environment(tree: Path) -> dict[str, str]:
    """For a Python process that imports NetCP from `tree`, wherever it is started."""
    return {**os.environ, "PYTHONPATH": str(tree), "PYTHONSAFEPATH": "1"}


def measure(tree: Path, script: str, *arguments: object) -> Any:
    """Run a script on the code in `tree`, and read the JSON on the last line that it prints."""
    command = [sys.executable, script, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=environment(tree)).splitlines()[-1])
