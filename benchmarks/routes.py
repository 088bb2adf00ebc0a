"""Warnings and events on a real sequence, beside two plain rivals.

A graph is fitted to `italy`'s first twelve hours, with no positions, and run on the next six. Then
those six are run with positions alone and no phase labels, as they are and with each station slid
in time by its own amount, which leaves only false events.
"""

import argparse
import logging
import time
from dataclasses import replace

import numpy as np

from benchmarks.recordings import data_folder
from benchmarks.route_rivals import grid_events, median_lag_warnings
from netcp_stream import EngineSettings
from netcp_stream.channels.stations import read_stations
from netcp_stream.files.tables import read_table
from netcp_stream.message import parse_time
from replay_tools import FitSettings, detect, fit_recordings, open_onsets
from replay_tools.onsets.table import KNOWN_AFTER_NS, OnsetTable
from replay_tools.scoring import KnownOnset, read_picks
from replay_tools.scoring.network import NetworkScore, final

HOUR_NS = 3600 * 10**9
SLIDE_NS = 211_700_000_000


def run(table: OnsetTable, graph=None, positions=None) -> list:
    began, settings = time.process_time(), EngineSettings(positions=positions or {})
    messages = detect(table, replace(settings, probabilities=False), graph)
    alerts = [message.body for message in messages if message.is_alert]
    print(f"  ({len(table):,} onsets took {time.process_time() - began:.0f} s of CPU)")
    return alerts


def known_onsets(table: OnsetTable) -> list[KnownOnset]:
    return [KnownOnset(o.channel, o.time_ns, phase=o.phase or "") for _, o in table.onsets()]


def report(name: str, alerts: list, picks: list[KnownOnset], table: OnsetTable) -> None:
    score = NetworkScore()
    score.add(alerts, picks, known_onsets(table))
    print(f"{name}: {score.summary()}")


def report_halves(alerts: list, table: OnsetTable) -> None:
    """The calibration of the warnings that were issued in each half of the hours."""
    middle_ns = (table.start_ns + table.end_ns) // 2
    onsets = known_onsets(table)
    for name, is_first in (("first", True), ("second", False)):
        score = NetworkScore()
        score.add(
            [a for a in alerts if (parse_time(a["issued"]) < middle_ns) == is_first], [], onsets
        )
        print(f"  calibration gap in the {name} half: {score.summary()['calibration_gap']}")


def unlabelled(table: OnsetTable, slide_ns: int) -> OnsetTable:
    rows, first_ns = table.rows.copy(), table.rows["time_ns"].min()
    moved = rows["time_ns"] - first_ns + slide_ns * rows["channel"].astype(np.int64)
    rows["time_ns"] = first_ns + moved % (np.ptp(rows["time_ns"]) + 10**9)
    rows["low_ns"] = rows["high_ns"] = rows["time_ns"]
    rows["known_ns"] = rows["time_ns"] + KNOWN_AFTER_NS
    rows["phase"], rows["probability"], rows["amplitude"] = 0, np.nan, np.nan
    return OnsetTable.from_rows(table.names, rows, ("",))


def epicentre_errors(alerts: list, catalogue: np.ndarray) -> list[float]:
    """Kilometres from each origin to the catalogue's, if that has one within a second of it."""
    errors = []
    for origin in (event["origin"] for event in final(alerts, "event") if "origin" in event):
        gaps = np.abs(catalogue[:, 0] - parse_time(origin["time"]))
        _, latitude, longitude = catalogue[gaps.argmin()]
        east = (origin["longitude"] - longitude) * np.cos(np.radians(latitude))
        errors += [111.2 * np.hypot(origin["latitude"] - latitude, east)] * int(gaps.min() < 1e9)
    return errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    only = parser.add_mutually_exclusive_group()
    only.add_argument("--rivals-only", action="store_true")
    only.add_argument("--fitted-only", action="store_true")
    options, folder = parser.parse_args(), data_folder() / "italy"
    logging.disable(logging.WARNING)
    train, test = (open_onsets(folder / f"{name}.csv.gz") for name in ("train", "test"))
    if options.quick:
        train = train.part(train.end_ns - HOUR_NS, None)
        test = test.part(None, test.start_ns + HOUR_NS // 6)
    picks = [p for p in read_picks(folder / "reference.csv.gz") if p.time_ns < test.end_ns]
    stations, hours = (
        read_stations(folder / "stations.csv"),
        (test.end_ns - test.start_ns) / HOUR_NS,
    )
    rows = read_table(folder / "catalogue.csv", ["origin"])[1]
    catalogue = np.array([(parse_time(row[1]), float(row[2]), float(row[3])) for row in rows])

    locators = {"Grid locator": lambda table: grid_events(table, stations)}
    if not options.rivals_only:
        graph = fit_recordings([train], FitSettings(budget=20 if options.quick else 180)).graph
        report("NetCP, fitted", alerts := run(test, graph), picks, test)
        report_halves(alerts, test)
        locators["NetCP, positions"] = lambda table: run(table, positions=stations)
    if options.fitted_only:
        return
    report("Median lags", median_lag_warnings(train, test), picks, test)
    for name, locator in locators.items():
        alerts = locator(unlabelled(test, 0))
        report(name, alerts, picks, test)
        false = len(final(locator(unlabelled(test, SLIDE_NS)), "event")) / hours
        error = np.median(epicentre_errors(alerts, catalogue))
        print(f"  median epicentre error {error:.2f} km; {false:.1f} false events an hour")


if __name__ == "__main__":
    main()
