"""Origins from picks and positions alone, against analysts' catalogues."""

import argparse
import logging
from pathlib import Path

import numpy as np

from benchmarks.recordings import data_folder
from netcp_stream import EngineSettings
from netcp_stream.channels.stations import read_stations
from netcp_stream.channels.velocity import read_velocity
from netcp_stream.files.tables import read_table
from netcp_stream.message import parse_time
from replay_tools import detect, open_onsets
from replay_tools.scoring.network import final

# An origin is an earthquake's if it is within so many seconds and km.
NEAR = {"calaveras": (3, 15), "plains": (8, 50), "salton": (3, 15)}


def misses(
    origins: list[dict], catalogue: Path, seconds: float, km: float
) -> tuple[int, list, list]:
    """The earthquakes, and the misses and stated errors of those found, and the other origins."""
    quakes = sorted(read_table(catalogue, ["origin"]).rows, key=lambda row: -float(row[4]))
    places = np.array([(each["latitude"], each["longitude"]) for each in origins])
    times, found = np.array([parse_time(each["time"]) / 1e9 for each in origins]), []
    for time, *numbers in quakes:
        latitude, longitude, depth, magnitude = map(float, numbers)
        north, east = 111.2 * (places - [latitude, longitude]).T
        across = np.hypot(north, east * np.cos(np.radians(latitude)))
        apart = np.where(across <= km, abs(times - parse_time(time) / 1e9), np.inf)
        if apart[k := apart.argmin()] <= seconds:
            times[k], origin = np.inf, origins[k]
            place = across[k], abs(origin["depth"] - depth), origin["horizontal_error"]
            found.append((*place, abs(origin["magnitude"] - magnitude), origin["magnitude_error"]))
    return len(quakes), found, [origins[k] for k in np.flatnonzero(np.isfinite(times))]


def report(folder: Path, velocity: tuple, quick: bool) -> None:
    table, positions = open_onsets(folder / "test.csv.gz"), read_stations(folder / "stations.csv")
    table = table.part(None, table.start_ns + 1200 * 10**9) if quick else table
    settings = EngineSettings(positions=positions, velocity=velocity, probabilities=False)
    events = final([each.body for each in detect(table, settings) if each.is_alert], "event")
    sizes = ("magnitude", "magnitude_error")
    origins = [
        event["origin"] | {key: event.get(key, np.nan) for key in sizes}
        for event in events
        if "origin" in event
    ]
    listed, found, others = misses(origins, folder / "catalogue.csv", *NEAR[folder.name])
    across, down, stated, off, allowed = np.transpose(found)
    print(
        f"{folder.name}{' with its layers' * bool(velocity)}: {len(found)} of {listed} found, "
        f"{len(others)} other origins, "
        f"{sum('distant' in event for event in events)} distant; median errors of "
        f"{np.median(across):.1f} km across and {np.median(down):.1f} km down; "
        f"{np.median(stated):.1f} km stated, which covers {np.mean(across <= stated):.0%}"
    )
    if (is_sized := np.isfinite(off)).any():
        print(
            f"  {is_sized.mean():.0%} have a magnitude, with a median error of "
            f"{np.nanmedian(off):.2f}; {np.nanmedian(allowed):.2f} stated, which covers "
            f"{np.mean(off <= allowed):.0%}; {sum(it['magnitude'] >= 3 for it in others)} of the "
            "other origins are of 3 or more"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(NEAR))
    parser.add_argument("--quick", action="store_true", help="the first 20 minutes of each")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    for name in options.names:
        folder = data_folder() / name
        for path in [*folder.glob("velocity.csv"), None]:
            report(folder, read_velocity(path) if path else (), options.quick)


if __name__ == "__main__":
    main()
