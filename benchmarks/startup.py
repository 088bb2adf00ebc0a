"""How long the commands take to start, beside an interpreter that does nothing."""

import argparse
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from tests.support.daemon import NETCP, Daemon


def seconds_to_exit(command: Sequence[str]) -> float:
    began = time.monotonic()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.monotonic() - began


def seconds_to_ready(compiled: bool = True) -> float:
    with TemporaryDirectory() as folder:
        cache = {} if compiled else {"NUMBA_CACHE_DIR": str(Path(folder) / "kernels")}
        began = time.monotonic()
        with Daemon(folder, env=cache):
            return time.monotonic() - began


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer repeats, and no compile")
    quick = parser.parse_args(argv).quick
    repeats = range(3 if quick else 7)
    seconds_to_ready()  # Fills the kernel cache if it is empty.
    rows = {
        "python -c pass": median(seconds_to_exit([sys.executable, "-c", "pass"]) for _ in repeats),
        "netcp --help": median(seconds_to_exit([*NETCP, "--help"]) for _ in repeats),
        "netcp serve, until ready": median(seconds_to_ready() for _ in repeats),
    }
    if not quick:
        rows["the same, with the first compile"] = seconds_to_ready(compiled=False)
    for name, seconds in rows.items():
        print(f"{name:<34}{seconds:7.2f} s")


if __name__ == "__main__":
    main()
