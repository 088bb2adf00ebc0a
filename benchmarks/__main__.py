"""Every benchmark in turn, each in a fresh process: `python -m benchmarks [NAME]... [--quick]`."""

import argparse
import os
import subprocess
import sys

SYNTHETIC = [
    *("engine", "latency", "daemon", "viewers", "fit", "cluster", "startup", "replay_memory"),
    *("parquet_memory", "restarts", "soak", "fuzz", "calibration", "search", "replicas"),
]
RECORDED = [
    "learning",
    "sweep",
    "raw",
    "mixing",
    "edges",
    "picks",
    "events",
    "scales",
    "seizures",
    "plant",
    "tennessee",
    "numenta",
    "incidents",
    "rivers",
    "floods",
    "bardarbunga",
    "hub",
    "lifting",
    "routes",
    "association",
    "overlaps",
    "catalogues",
    "shaking",
    "sizes",
    "paper",
    "evidence",
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(SYNTHETIC + RECORDED))
    parser.add_argument("--quick", action="store_true", help="small sizes: minutes and not hours")
    options = parser.parse_args()
    if unknown := set(options.names) - {*SYNTHETIC, *RECORDED}:
        parser.error(f"there is no benchmark called {', '.join(sorted(unknown))}")
    names = options.names or SYNTHETIC + RECORDED
    if not (options.names or os.environ.get("NETCP_DATA")):
        print(f"Without NETCP_DATA, these are left out: {', '.join(RECORDED)}")
        names = SYNTHETIC
    failed = []
    for name in names:
        print(f"\n=== {name}", flush=True)
        command = [sys.executable, "-m", f"benchmarks.{name}", *["--quick"] * options.quick]
        if subprocess.run(command).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
