"""The peak memory of reading a Parquet file of up to a gigabyte, with `netcp inspect`.

Every value is read and spaced in time, as it is before `detect` or `replay`. A wide table has a
column for each channel, and a long one a row for each value. Row groups are pyarrow's default.
"""

import argparse
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.processes import run_netcp
from replay_tools.synthetic import START_NS

CHANNELS, PERIOD_NS, GROUP_ROWS = 32, 10**7, 2**20


def write_file(path: Path, shape: str, megabytes: int) -> int:
    """Returns the number of values. They are noise, so that they do not compress."""
    import pyarrow as pa
    from pyarrow.parquet import ParquetWriter

    random, names = np.random.default_rng(0), [f"s{index}" for index in range(CHANNELS)]
    steps = min(GROUP_ROWS // (1 if shape == "wide" else CHANNELS), megabytes * 1000)

    def group(first: int) -> pa.Table:
        times = (START_NS + PERIOD_NS * np.arange(first, first + steps)).astype("datetime64[ns]")
        values = random.normal(size=(CHANNELS, steps))
        if shape == "wide":
            return pa.table([times, *values], ["time", *names])
        tags = pa.DictionaryArray.from_arrays(np.tile(np.arange(CHANNELS), steps), names)
        return pa.table([times.repeat(CHANNELS), tags, values.ravel()], ["time", "tag", "value"])

    done = 0
    with ParquetWriter(path, group(0).schema) as writer:
        while path.stat().st_size < megabytes * 10**6:
            writer.write_table(group(done))
            done += steps
    return done * CHANNELS


def measure(shape: str, megabytes: int) -> str:
    with TemporaryDirectory() as folder:
        path = Path(folder, "table.parquet")
        # Written elsewhere, because a child's peak is never less than what its parent held.
        with ProcessPoolExecutor(1, get_context("spawn")) as writer:
            values = writer.submit(write_file, path, shape, megabytes).result()
        size, cost = path.stat().st_size / 1e6, run_netcp("inspect", path)
    millions = values / 1e6
    return f"{shape:5}{size:9,.0f}{millions:16,.0f}{cost.cpu_seconds:13.0f}{cost.megabytes:9.0f}"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    megabytes = 10 if parser.parse_args(argv).quick else 1000
    print("shape  file MB  million values  CPU seconds  peak MB")
    for shape in ("wide", "long"):
        print(measure(shape, megabytes), flush=True)


if __name__ == "__main__":
    main()
