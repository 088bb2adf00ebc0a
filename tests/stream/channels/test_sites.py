"""Which entry of a list a channel finds, and which channels count as one station."""

import logging

import numpy as np
import pytest

from netcp_core.errors import InputError
from netcp_stream import Engine, EngineSettings, Onset
from netcp_stream.channels.names import station_of
from netcp_stream.channels.sites import Sites
from netcp_stream.channels.stations import Position
from replay_tools import OnsetTable, detect
from tests.support.streams import final

SECOND, START = 10**9, 1_700_000_000
PLACES = {f"ST{k}": (12.0 * (k % 3) + k, 11.0 * (k // 3) - k % 2) for k in range(9)}
LISTED = {f"XX.{code}": place for code, place in PLACES.items()}
SOURCE = (14, 9, 6)


def earthquake(*patterns, codes=PLACES):
    """P and S at each station, on a sensor for each pattern."""
    return [
        Onset(pattern.format(code), round((START + km / speed + k / 100) * SECOND), phase=phase)
        for code in codes
        for km in [np.linalg.norm(np.subtract((*PLACES[code], 0), SOURCE))]
        for phase, speed in (("P", 6.0), ("S", 3.5))
        for k, pattern in enumerate(patterns)
    ]


def events(onsets, positions):
    settings = EngineSettings("seismic", positions=positions, probabilities=False)
    messages = detect(OnsetTable.of(onsets), settings)
    return final([message.body for message in messages if message.is_alert], "event")


@pytest.mark.parametrize(
    "end", ["", ".", ".00", "..HH", ".10.HN", "..HH?", ".HHZ", ".--.EH", "..HNE"]
)
def test_a_station_is_known_however_its_sensor_is_named(end):
    assert station_of(f"IV.ARRO{end}") == "IV.ARRO"


def test_a_station_needs_no_network():
    assert {station_of(name) for name in ("ARRO", "ARRO.HHZ", "ARRO.00.HNE")} == {"ARRO"}


@pytest.mark.parametrize(
    "tag", ["plant.pump.flow", "FIC.101.PV", "P1.TANK.LVL", "U1.LT101.HH", "A.B.1"]
)
def test_a_plants_tag_is_a_station_by_itself(tag):
    assert station_of(tag) == tag


@pytest.mark.parametrize(
    ("channel", "entries", "found"),
    [
        ("ELMS", "XX.ELMS XX.DUNE", "XX.ELMS"),
        ("ELMS.HHZ", "XX.ELMS", "XX.ELMS"),
        ("ELMS", "XX.ELMS..HHZ XX.ELMS", "XX.ELMS"),
        ("ELMS", "XX.ELMS YY.ELMS", None),
        ("XX.ELMS", "ELMS YY.ELMS", "ELMS"),
        ("XX.ELMS", "YY.ELMS", None),
        ("XX.ELMS", "XX.ELMS..HHZ", "XX.ELMS..HHZ"),
        ("XX.ELMS.10.HH", "XX.ELMS XX.ELMS.10.HHZ", "XX.ELMS.10.HHZ"),
        ("XX.ELMS.10.HH?", "XX.ELMS XX.ELMS.10.HHZ", "XX.ELMS.10.HHZ"),
        ("XX.ELMS..HH", "XX", None),
        ("plant.line.tank.level", "plant.line.pump.flow", None),
    ],
)
def test_the_entry_that_a_channel_finds(channel, entries, found):
    stations = {name: (k, 0) for k, name in enumerate(entries.split())}
    assert Sites(stations).listed_as(channel) == found


def test_a_station_that_two_networks_share_is_no_puzzle():
    assert Sites({"XX.ELMS": (1, 2), "YY.ELMS": (1, 2)}).listed_as("ELMS") == "XX.ELMS"


@pytest.mark.parametrize(
    ("stations", "count"),
    [
        ({"a": (0, 0), "b": (0.03, 0), "c": (40, 0)}, 2),
        ({"a": (0, 0), "b": (0.03, 0), "c": (0.4, 0)}, 3),
        ({"a": (0, 0), "b": Position(0, 0, -800), "c": (40, 0)}, 3),
        ({"a": (0, 0), "b": (0, 0), "c": (0, 0)}, 3),
        ({"XX.A..HHZ": (0, 0), "XX.A.10.HHZ": (1, 0), "c": (40, 0)}, 2),
    ],
    ids=["one vault", "small array", "borehole", "no real places", "one station"],
)
def test_which_entries_are_one_site(stations, count):
    assert len(set(map(Sites(stations, by_place=True).site_of, stations))) == count


TWICE = LISTED | {f"NP.{code}A": (east + 0.01, north) for code, (east, north) in PLACES.items()}
NAMINGS = {
    "two sensors": (["XX.{}..HH", "XX.{}..HN"], LISTED),
    "two codes": (["XX.{}", "NP.{}A"], TWICE),
    "two spellings": (["XX.{}", "{}"], LISTED),
    "bare picks": (["{}"], LISTED),
    "bare list": (["XX.{}"], PLACES),
}


@pytest.mark.parametrize("naming", NAMINGS)
def test_an_earthquake_is_one_located_event_whatever_the_names(naming):
    patterns, positions = NAMINGS[naming]
    (event,) = events(earthquake(*patterns), positions)
    assert event["stations"] == len(event["members"]) == len(PLACES)
    assert (event["origin"]["x"], event["origin"]["y"]) == pytest.approx(SOURCE[:2], abs=1)


@pytest.mark.parametrize("naming", ["two sensors", "two codes"])
def test_two_sites_with_four_sensors_make_no_event(naming):
    patterns, positions = NAMINGS[naming]
    others = [Onset("XX.ST7", (START - 15) * SECOND)]  # A network of two would need only two.
    assert not events(others + earthquake(*patterns, codes=["ST0", "ST1"]), positions)


def test_the_log_names_each_channel_with_no_position(caplog):
    engine = Engine(EngineSettings("seismic", positions=LISTED | {"YY.ST1": (50, 50)}))
    for k, name in enumerate(["ST0", "ST1", "LOST", "LOST"]):
        engine.feed(Onset(name, (START + k) * SECOND))
    assert [record.message for record in caplog.records if record.levelname == "WARNING"] == [
        "'ST1' has no position: it could be XX.ST1 or YY.ST1 (1 so far)",
        "'LOST' has no position: it is not in --stations (2 so far)",
    ]
    assert engine.stats["no_position"] == 2


def test_a_list_that_matches_nothing_in_a_recording_is_refused():
    with pytest.raises(InputError, match=r"names none of the channels: it has XX\.ST0.*YY\.ST"):
        events(earthquake("YY.{}"), LISTED)


def test_a_daemon_whose_list_matches_nothing_goes_on_and_says_so_each_hour(caplog):
    engine = Engine(EngineSettings("seismic", positions=LISTED))
    messages = engine.feed(Onset("LOST", START * SECOND)) + engine.flush()
    assert any(message.levels == ("alerts", "change", "LOST") for message in messages)

    def errors_after(*seconds):
        for each in seconds:
            engine.poll((START + each) * SECOND)
        return sum(record.levelno == logging.ERROR for record in caplog.records)

    assert [errors_after(0, 30), errors_after(61, 1000), errors_after(3700)] == [0, 1, 2]
    engine.feed(Onset("XX.ST0", (START + 1) * SECOND))
    assert errors_after(9000) == 2
