import gzip

import pytest

from netcp_core.errors import InputError
from netcp_stream import Onset
from netcp_stream.message import format_time, parse_time
from replay_tools import ReadOptions, open_onsets, open_recording
from replay_tools.scoring import read_picks

T0 = parse_time("2016-10-14T12:00:00Z")
SECOND = 10**9
PLAIN = """channel,time,probability,phase,amplitude
IV.ARRO,2016-10-14T12:00:00.5Z,0.85,P,2.1e-7
Süd 2,2016-10-14T12:00:02Z,,,
"""
ONSETS = [Onset("IV.ARRO", T0 + SECOND // 2, 0.85, "P", 2.1e-7), Onset("Süd 2", T0 + 2 * SECOND)]
HEAD, FIRST, LAST = PLAIN.splitlines(keepends=True)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "onsets.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return open_onsets(path, ReadOptions(**options), quiet=True)

    return read


def onsets(table):
    return [onset for _, onset in table.onsets()]


SAVED = {
    "plain": PLAIN,
    "gzip": gzip.compress(PLAIN.encode()),
    "utf-16 and tabs": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": PLAIN.encode("cp1252"),
    "decimal commas": PLAIN.replace(",", ";").replace("0.8", "0,8").replace("2.1", "2,1"),
    "titles": "Picks of 14 October\nchannel,all\n\n" + PLAIN + "\n,,,,\n",
    "commented header": "# " + PLAIN,
    "units and total": HEAD + ",(UTC),,,[m/s]\n" + FIRST + LAST + "Total,,0.85,,\n",
    "unsorted": HEAD + LAST + FIRST,
    "joined with repeats": PLAIN + PLAIN + FIRST.replace("0.85", "0.6"),
    "percent": PLAIN.replace("0.85", "85%"),
    "nan": PLAIN.replace(",,,", ",NaN,nan,n/a"),
    "phasenet": PLAIN.replace(
        HEAD, "station_id,phase_time,phase_score,phase_type,phase_amplitude\n"
    ),
    "seisbench": PLAIN.replace(HEAD, "trace_id,peak_time,peak_value,phase,amp\n"),
    "an analyst's": PLAIN.replace(HEAD, "Name,Arrival time,prob,phase_hint,amp\n"),
    "headings": PLAIN.replace(HEAD, "Channel,Time (UTC),Probability,PHASE,Amplitude [m/s]\n"),
    "unix": HEAD + "IV.ARRO,1476446400.5,0.85,P,2.1e-7\nSüd 2,1476446402\n",
    "nanoseconds": PLAIN.replace(HEAD, HEAD.replace("time", "time_ns"))
    .replace("2016-10-14T12:00:00.5Z", "1476446400500000000")
    .replace("2016-10-14T12:00:02Z", "1476446402000000000"),
    "date and time": PLAIN.replace(",time", ",date,time").replace("2016-10-14T", "14/10/2016,"),
    "offset": PLAIN.replace("T12", " 14").replace("Z", "+02:00"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_table_is_read_however_it_was_saved(read, name):
    assert onsets(read(SAVED[name])) == ONSETS


def test_local_times_take_the_zone_that_is_given(read):
    local = PLAIN.replace("T12", " 14").replace("Z", "")
    assert onsets(read(local, timezone="Europe/Rome")) == ONSETS


def test_local_times_take_the_zone_that_stands_beside_them(read):
    table = read("channel,time,tz\na,2016-10-14 14:00:00,CEST\nb,2016-10-14 08:00:00,EDT\n")
    assert onsets(table) == [Onset("a", T0), Onset("b", T0)]


def test_rows_in_the_repeated_hour_are_placed_by_their_order_or_refused(read):
    def times(*clocks):
        rows = "".join(f"a,2016-10-30 {clock}\n" for clock in clocks)
        table = read("channel,time\n" + rows, timezone="Europe/Rome")
        assert "hour that comes twice" in table.notes[0]
        return [format_time(onset.time_ns)[11:16] for onset in onsets(table)]

    assert times("01:50", "02:40", "02:10", "03:05") == ["23:50", "00:40", "01:10", "02:05"]
    with pytest.raises(InputError, match="line 2 is in the hour that comes twice"):
        times("02:40", "02:10", "01:50", "03:05")


@pytest.mark.parametrize("name", SAVED)
def test_any_table_of_onsets_is_a_table_of_picks(read, tmp_path, name):
    expected = {
        (onset.channel, onset.time_ns, onset.phase or "") for onset in onsets(read(SAVED[name]))
    }
    picks = read_picks(tmp_path / "onsets.csv")
    assert {(pick.channel, pick.time_ns, pick.phase) for pick in picks} == expected


def test_flags_name_other_columns_and_formats(read):
    options = {
        "time_column": ("Raised",),
        "channel_column": ("Pump",),
        "time_format": "%d.%m.%y %Hh%M",
    }
    table = read("Raised;Pump;Text\n14.10.16 12h00;7;high\n", **options)
    assert onsets(table) == [Onset("7", T0)]
    assert table.notes[0].endswith("skipped columns: Text")


def test_stations_that_share_a_component_stay_apart(read):
    table = read("network,station,channel,time\nIV,A,HHZ,1476446400\nIV,B,HHZ,1476446401\n")
    assert table.names == ["IV.A.HHZ", "IV.B.HHZ"]


def test_of_exported_alerts_only_the_changes_are_onsets(read):
    table = read("kind,channel,time\nchange,a,1476446400\nwarning,b,1476446401\n")
    assert onsets(table) == [Onset("a", T0)]


def test_what_is_skipped_is_told(read):
    notes = read(PLAIN + FIRST + "#1 boiler,2016-10-14T12:00:09Z\n").notes
    assert "repeat a channel and time: 1" in notes[0]
    assert "line 5: '#1 boiler'" in notes[1]


def test_a_row_is_known_when_issued_or_else_a_quarter_of_a_second_late(read):
    table = read("channel,time,issued\na,1476446400,1476446403\nb,1476446401,\n")
    known = [(at - T0, onset.channel) for at, onset in table.onsets()]
    assert known == [(1.25 * SECOND, "b"), (3 * SECOND, "a")]


def test_channels_are_chosen_by_glob(read):
    assert onsets(read(PLAIN, exclude=("IV.*",))) == ONSETS[1:]
    with pytest.raises(InputError, match=r"the channels are IV\.ARRO"):
        read(PLAIN, channels=("YR.*",))


def test_a_table_that_is_given_as_samples_is_pointed_out(tmp_path):
    rows = (f"a,{1476446400 + k},0.{k + 10}\n" for k in range(30))
    (tmp_path / "picks.csv").write_text("channel,time,probability\n" + "".join(rows))
    assert "give it as --onsets" in open_recording(tmp_path / "picks.csv").notes[0]


REFUSED = {
    "no column 'time' among channel, when": "channel,when\na,2016-10-14\n",
    "no column 'channel' among where, time": "where,time\na,2016-10-14\n",
    "needs a header": FIRST + LAST,
    "a header and no rows": HEAD,
    "the file is empty": "",
    "2 columns are called 'time'": "channel,time,time\na,1,2\n",
    "line 4 names no channel": PLAIN + ",2016-10-14T12:00:09Z\n",
    "line 4: the time 'soon' is not a time": PLAIN + "a,soon\n",
    "line 4: the time '' is not a time": PLAIN + "a,,0.5\n",
    "line 4 has 6 cells": PLAIN + "a,2016-10-14T12:00:09Z,0,5,P,1\n",
    "line 2: the probability '85' is not from 0 to 1": PLAIN.replace("0.85", "85"),
    "line 2: the probability 'high' is not a finite": PLAIN.replace("0.85", "high"),
    "line 2: the amplitude 'inf' is not a finite": PLAIN.replace("2.1e-7", "inf"),
    "line 2: the phase 'PPPP.*longer than 64": PLAIN.replace(",P,", f",{'P' * 65},"),
    "line 2: the 'issued' time .* is before": "channel,time,issued\na,1476446400,1476446399\n",
    "--day-first or --month-first": "channel,time\na,03/04/2024 10:00\n",
    "spreadsheet dates or seconds": "channel,time\na,42657.50001157\nb,42659.25069444\n",
    "not a table of onsets": b"\x93NUMPY\x01\x00" + bytes(200),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_an_unclear_table_is_refused_with_the_cause(read, cause):
    with pytest.raises(InputError, match=f"onsets.csv: .*{cause}"):
        read(REFUSED[cause])
