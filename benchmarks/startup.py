"""How long the commands take to start, beside an interpreter that does nothing."""

import argparse
import re
import resource
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks import release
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


def first_demo_alert(tree: Path) -> tuple[float, float]:
    """Seconds until `netcp demo` prints an alert, with nothing compiled, and its CPU time."""
    with TemporaryDirectory() as cache:
        environment = release.environment(tree) | {
            "NUMBA_CACHE_DIR": cache,
            "PYTHONUNBUFFERED": "1",
        }
        used, began = _children_cpu_seconds(), time.monotonic()
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with subprocess.Popen([*NETCP, "demo"], env=environment, text=True, **pipes) as demo:
            if not any(re.search(r"\d\d:\d\d:\d\d.*\bevent\b", line) for line in demo.stdout):
                sys.exit("the demo ended with no alert")
            seconds = time.monotonic() - began
            demo.send_signal(signal.SIGINT)
            demo.communicate()
        return seconds, _children_cpu_seconds() - used


def _children_cpu_seconds() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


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
    trees = {"now": release.ROOT, f"release {release.VERSION}": release.release_folder()}
    for name, tree in () if quick else trees.items():
        if tree:
            seconds, cpu_seconds = first_demo_alert(tree)
            print(
                f"First demo alert, {name}: {seconds:.0f} s, with {cpu_seconds:.0f} s of CPU time"
            )


if __name__ == "__main__":
    main()
