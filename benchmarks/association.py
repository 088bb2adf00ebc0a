"""The speed of association on `italy` from positions, beside PyOcto on one thread.

Both get the first three hours of the test onsets. NetCP has only their channels and times, takes
them one by one, and writes every alert as JSON, warnings too. PyOcto needs the phases, has the
whole table at once, and gives only events. Neither is timed while it loads code or reads files.

PyOcto has a uniform medium, the thresholds of the reference catalogue, and its defaults otherwise.
Its cost depends mostly on its tolerance, so it runs with a wide one and with a narrow one.
"""

import argparse
import gc
import logging
import sys
import time
from collections.abc import Iterable
from importlib.util import find_spec

import numpy as np

from benchmarks.recordings import data_folder
from benchmarks.routes import HOUR_NS, unlabelled
from netcp_stream import Engine, EngineSettings
from netcp_stream.channels.stations import read_stations
from netcp_stream.files.tables import read_table
from netcp_stream.message import parse_time
from replay_tools import detect, open_onsets
from replay_tools.onsets.table import OnsetTable
from replay_tools.scoring.network import final

TOLERANCES = 2.0, 1.0  # seconds


def netcp(table: OnsetTable) -> tuple[float, list[float]]:
    """The processor time, and each event's origin time, in seconds."""
    stations = read_stations(data_folder() / "italy" / "stations.csv")
    settings, events = EngineSettings("seismic", positions=stations, probabilities=False), []
    Engine.compile(settings)
    gc.freeze()  # as the daemon does
    began = time.process_time()
    for message in detect(table, settings):
        message.payload()
        events += [message.body] * (message.levels == ("alerts", "event"))
    took = time.process_time() - began
    origins = [each["origin"] for each in final(events, "event") if "origin" in each]
    return took, [parse_time(each["time"]) / 1e9 for each in origins]


def pyocto(table: OnsetTable, tolerance: float) -> tuple[float, list[float]]:
    import pandas as pd
    from pyocto import OctoAssociator, VelocityModel0D

    stations = pd.read_csv(data_folder() / "italy" / "stations.csv").rename(columns={"name": "id"})
    rows = [(it.channel, it.phase, it.time_ns / 1e9) for _, it in table.onsets()]
    picks = pd.DataFrame(rows, columns=["station", "phase", "time"])
    area = [
        (each.min() - 0.25, each.max() + 0.25) for each in (stations.latitude, stations.longitude)
    ]
    medium = VelocityModel0D(p_velocity=6.2, s_velocity=3.3, tolerance=tolerance)
    fewest = {"n_picks": 10, "n_p_picks": 4, "n_s_picks": 4, "n_p_and_s_picks": 3}
    # Its time slices must overlap by as long as S takes to cross the area.
    associator = OctoAssociator.from_area(*area, (0, 20), medium, 60, n_threads=1, **fewest)
    stations = associator.transform_stations(stations)
    began = time.process_time()
    events, _ = associator.associate(picks, stations)
    return time.process_time() - began, events["time"].tolist()


def found(origins: Iterable[float], table: OnsetTable) -> str:
    """How many of the catalogue's events have one of these origins within 2 s."""
    rows = read_table(data_folder() / "italy" / "catalogue.csv", ["origin"])[1]
    known = np.array([at / 1e9 for row in rows if (at := parse_time(row[1])) < table.end_ns])
    gaps = abs(known[:, None] - np.array([*origins]))
    return f"{gaps.shape[1]} events, with {(gaps.min(1) < 2).sum()} of the catalogue's {len(known)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    length_ns = HOUR_NS // 3 if parser.parse_args().quick else 3 * HOUR_NS
    if not find_spec("pyocto"):
        sys.exit("this benchmark needs PyOcto, which `make benchmark` installs")
    logging.disable(logging.WARNING)
    table = open_onsets(data_folder() / "italy" / "test.csv.gz")
    table = table.part(None, table.start_ns + length_ns)
    ours, origins = netcp(unlabelled(table, 0))
    print(f"NetCP takes {ours:.1f} s for {len(table):,} onsets: {found(origins, table)}")
    for tolerance in TOLERANCES:
        theirs, origins = pyocto(table, tolerance)
        print(f"PyOcto with a tolerance of {tolerance:g} s takes {theirs:.1f} s:", end=" ")
        print(f"{found(origins, table)}. NetCP has {theirs / ours:.2f} times its speed.")


if __name__ == "__main__":
    main()
