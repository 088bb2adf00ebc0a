"""Picks and alarms as other tools write them."""

import pytest

from netcp_core import InputError
from netcp_stream import Onset
from netcp_stream.message import format_time, parse_time
from replay_tools import ReadOptions, open_onsets, open_recording

T0 = parse_time("2025-03-03T06:00:00Z")
SECOND = 10**9
PICKS = [("XX.ELMS", 6, 0.75, "P"), ("XX.DUNE", 7, 0.5, "P"), ("XX.ELMS", 8, 0.9, "S")]


@pytest.fixture
def read(tmp_path):
    def read(*lines, **options):
        (tmp_path / "onsets").write_text("\n".join(lines))
        table = open_onsets(tmp_path / "onsets", ReadOptions(**options), quiet=True)
        return [onset for _, onset in table.onsets()]

    return read


def expected(ending=""):
    return [Onset(name + ending, T0 + s * SECOND, p, phase) for name, s, p, phase in PICKS]


def test_gamma_has_its_stations_under_id_and_its_phases_under_type(read):
    rows = (f"0,{name}.,2025-03-03 06:00:0{s},{p},{phase.lower()}" for name, s, p, phase in PICKS)
    assert read(",id,timestamp,prob,type", *rows) == expected(".")


def test_an_id_that_numbers_the_rows_names_no_channel(read):
    with pytest.raises(InputError, match="no column 'channel'"):
        read("id,time", "1,2025-03-03 06:00:06", "2,2025-03-03 06:00:07")


@pytest.mark.parametrize(
    "phases",
    ["p_arrival_time,p_probability,s_arrival_time,s_probability", "time_P,prob_P,time_S,prob_S"],
)
def test_a_row_may_hold_both_phases_as_eqtransformer_s_do(read, phases):
    found = read(
        f"network,station,event_start_time,{phases}",
        "XX,ELMS ,2025-03-03 06:00:05,2025-03-03 06:00:06,0.75,2025-03-03 06:00:08,0.9",
        "XX,DUNE ,2025-03-03 06:00:05,2025-03-03 06:00:07,0.5,,",
    )
    assert found == expected()


def quakeml_pick(key, name, second, probability, hint="", status="preliminary"):
    return (
        f'<pick publicID="{key}"><time><value>2025-03-03T06:00:0{second}</value></time>'
        f'<waveformID networkCode="XX" stationCode="{name[3:]}" channelCode="HHZ"/>{hint}'
        f"<comment><text>probability: {probability}</text></comment>"
        f"<evaluationStatus>{status}</evaluationStatus></pick>"
    )


def test_the_picks_of_quakeml_are_onsets_and_each_counts_once(read, tmp_path):
    lines = [
        '<q:quakeml xmlns="http://quakeml.org/xmlns/bed/1.2" xmlns:q="q"><eventParameters><event>',
        "<origin><arrival><pickID>c</pickID><phase>S</phase></arrival></origin>",
        quakeml_pick("a", *PICKS[0][:3], "<phaseHint>P</phaseHint>"),
        quakeml_pick("b", *PICKS[1][:3], "<phaseHint>P</phaseHint>"),
        quakeml_pick("c", *PICKS[2][:3]),
        "</event><event>",
        quakeml_pick("d", *PICKS[0][:3], "<phaseHint>P</phaseHint>"),
        quakeml_pick("e", "XX.DUNE", 9, 0.9, status="rejected"),
        "</event></eventParameters></q:quakeml>",
    ]
    assert read(*lines, timezone="Europe/Rome") == expected("..HHZ")
    with pytest.raises(InputError, match="give it to --onsets"):
        open_recording(tmp_path / "onsets")
    with pytest.raises(InputError, match="QuakeML is damaged"):
        read(*lines[:-1])


ALARMS = [
    (tag, T0 + (600 * upset + k) * SECOND) for upset in range(4) for k, tag in enumerate("AB")
]


@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize(
    ("heading", "states"),
    [
        ("state", ("Active", "Ack", "Clear")),
        ("AlarmState", ("UNACK_ALM", "ACK_ALM", "ACK_RTN")),
        ("status", ("Active Unacknowledged", "Active Acknowledged", "Cleared Acknowledged")),
        ("status", ("Active", "Acknowledged", "Not Active")),
        ("status", ("Active Not Acknowledged", "Active Acknowledged", "Inactive")),
        ("state", ("Off Normal", "Off Normal Acked", "Normal")),
        ("eventtype", (0, 2, 1)),
        ("active", (1, 0)),
        ("Zustand", ("Kommt", "Quittiert", "Geht")),
    ],
)
def test_only_the_rows_of_a_journal_that_raise_an_alarm_are_onsets(read, heading, states, order):
    rows = sorted(
        f"{format_time(time_ns + 100 * k * SECOND)},{tag},{state}"
        for tag, time_ns in ALARMS
        for k, state in enumerate(states)
    )
    assert read(f"time,tag,{heading}", *rows[::order]) == [Onset(*alarm) for alarm in ALARMS]


@pytest.mark.parametrize("events", [2, 3])
def test_the_numbers_of_a_few_events_are_no_states(read, events):
    rows = [f"{k},S{n},2025-03-03T06:0{k}:{n:02}Z" for k in range(events) for n in range(9)]
    assert len(read("event,channel,time", *rows)) == len(rows)


def test_a_list_of_alarms_with_how_each_ended_keeps_every_row(read):
    rows = [f"{format_time(time_ns)},{tag},Cleared" for tag, time_ns in ALARMS]
    rows[-1] = rows[-1].replace("Cleared", "Active")
    assert read("time,tag,state", *rows) == [Onset(*alarm) for alarm in ALARMS]
