"""Exports that were once read wrongly, and in silence."""

import struct
from datetime import UTC, datetime, time, timedelta

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from replay_tools import ReadOptions, open_recording
from tests.support.waveforms import flatten, notes

ROWS = 240
FIRST = datetime(2024, 3, 14, 10, tzinfo=UTC)
FIRST_NS = int(FIRST.timestamp()) * 10**9
FLOW = np.random.default_rng(0).normal(20, 1, ROWS).round(2).tolist()


def at(second, pattern="%F %T"):
    return (FIRST + timedelta(seconds=float(second))).strftime(pattern)


@pytest.fixture
def read(tmp_path):
    def read(*lines, **options):
        (tmp_path / "table").write_text("\n".join(lines))
        return open_recording(tmp_path / "table", ReadOptions(**options))

    return read


def values_of(recording):
    return {name: values.tolist() for name, (_, values) in flatten(recording.packets()).items()}


@pytest.mark.parametrize("stamp", [at, lambda second: FIRST_NS // 10**9 + second])
@pytest.mark.parametrize("words", [("True", "False"), ("1", "0"), ("RUNNING", "STOPPED")])
@pytest.mark.parametrize("options", [{"hold": 1}, {"hold": 1, "timezone": "America/Denver"}, {}])
def test_a_trip_logged_on_change_stands_to_the_end(read, stamp, words, options):
    rows = [(0, "pump_ok", words[0]), *((n, "flow", x) for n, x in enumerate(FLOW))]
    rows.insert(101, (100, "pump_ok", words[1]))
    found = read("time,tag,value", *(f"{stamp(n)},{tag},{x}" for n, tag, x in rows), **options)
    assert values_of(found) == {"pump_ok": [1] * 100 + [0] * 140, "flow": FLOW}


@pytest.mark.parametrize("word", ["MM", "M", "ERR"])
@pytest.mark.parametrize("stamp", ["%Y %m %d %H %M", "%FT%R", "%s"])
def test_one_word_among_numbers_is_missing_however_common(read, word, stamp):
    cells = [x if n % 6 == 4 else word for n, x in enumerate(FLOW)]
    head = "#YY MM DD hh mm" if " " in stamp else "time"
    rows = (f"{at(600 * n, stamp)} {x} {x} {FLOW[n]}" for n, x in enumerate(cells))
    recording = read(f"{head} WVHT DPD PRES", *rows)
    assert values_of(recording) == {"WVHT": FLOW[4::6], "DPD": FLOW[4::6], "PRES": FLOW}
    assert repr(word) in notes(recording)


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("date_debut_serie,date_obs", "{day}T00:00:01Z,{day}T{clock}Z"),
        ("batch_start,status,sampled", "{day} 00:00:01,4,{day} {clock}"),
        ("calibrated,date,clock", "2020-01-01 08:00,{day},{clock}"),
        ("day,ts", "{day},{epoch}"),
    ],
)
def test_of_several_times_the_one_that_tells_rows_apart_is_used(read, head, row):
    times = [
        (at(900 * n, "%F"), at(900 * n, "%T"), FIRST_NS // 10**9 + 900 * n) for n in range(ROWS)
    ]
    rows = (row.format(day=day, clock=clock, epoch=epoch) for day, clock, epoch in times)
    recording = read(f"{head},flow", *(f"{row},{x}" for row, x in zip(rows, FLOW, strict=True)))
    (trace,) = recording.select(["flow"]).traces()
    assert (trace.start_ns, trace.rate, trace.samples.tolist()) == (FIRST_NS, 1 / 900, [FLOW])


def test_when_a_long_table_was_stored_is_not_the_time_of_its_rows(read):
    rows = (f"{at(n // 8 * 60)},{at(9000 + n)},tag{n % 8},{x}" for n, x in enumerate(FLOW))
    recording = read("measured,stored,tag,value", *rows)
    assert {(c.start_ns, c.rate) for c in recording.channels} == {(FIRST_NS, 1 / 60)}


@pytest.mark.parametrize("seconds", [0, 1, 20], ids=["together", "soon after", "evenly"])
@pytest.mark.parametrize(
    ("heading", "apart"), [("pump", 0), ("unit", 0), ("Well No", 0), ("rig", 30)]
)
def test_interleaved_series_are_parted_by_a_number(read, heading, apart, seconds):
    values = [round(x + apart * (n % 3), 2) for n, x in enumerate(FLOW)]
    rows = (f"{at(n // 3 * 60 + n % 3 * seconds)},{n % 3 + 1},{x}" for n, x in enumerate(values))
    found = values_of(read(f"time,{heading},flow", *rows))
    assert found == {str(k + 1): values[k::3] for k in range(3)}


def test_a_heartbeat_parts_nothing(read):
    rows = (f"{at(n)},{n % 2},{x}" for n, x in enumerate(FLOW))
    assert values_of(read("time,alive,flow", *rows)) == {"alive": [0, 1] * 120, "flow": FLOW}


@pytest.mark.parametrize("stamp", ["%F %T", "%s"])
def test_a_counter_of_time_is_a_channel_and_a_second_clock_is_not(read, stamp):
    rows = (f"{n % 100 * 1.5},{at(n, stamp)},{1000 * n},{x}" for n, x in enumerate(FLOW))
    recording = read("Prog_CycleTime,timestamp,elapsed_ms,flow", *rows)
    assert recording.names == ["Prog_CycleTime", "flow"]
    assert recording.channels[0].rate == 1


def test_a_far_off_date_beside_the_time_does_no_harm_in_parquet(tmp_path):
    times = [FIRST + timedelta(seconds=n) for n in range(ROWS)]
    table = {"valid_to": [datetime(9999, 12, 31)] * ROWS, "at": times, "flow": FLOW}
    pq.write_table(pa.table(table), tmp_path / "a.parquet")
    recording = open_recording(tmp_path / "a.parquet")
    assert (recording.start_ns, values_of(recording)) == (FIRST_NS, {"flow": FLOW})


def test_a_spreadsheet_s_time_of_day_may_pass_24_hours(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["time", "flow"])
    for n, x in enumerate(FLOW):
        book.active.append([time(0) if n == 0 else n / 48, x])
        book.active.cell(n + 2, 1).number_format = "h:mm:ss"
    book.save(tmp_path / "a.xlsx")
    (trace,) = open_recording(tmp_path / "a.xlsx").traces()
    assert (trace.start_ns, trace.rate, trace.samples.tolist()) == (0, 1 / 1800, [FLOW])


def xdf_stream(number, name, kind, first_stamp, offset):
    """Header, samples and clock offsets, by github.com/sccn/xdf/wiki/Specifications."""
    fields = {"name": name, "type": kind, "channel_count": 1, "nominal_srate": 10}
    fields["channel_format"] = "double64"
    info = "".join(f"<{tag}>{text}</{tag}>" for tag, text in fields.items())
    samples = b"".join(struct.pack("<Bdd", 8, first_stamp + n / 10, x) for n, x in enumerate(FLOW))
    chunks = [(2, f"<info>{info}</info>".encode()), (3, struct.pack("<BI", 4, ROWS) + samples)]
    chunks += [(4, struct.pack("<dd", 5000 + second, offset)) for second in (0, 10, 20)]
    return b"".join(struct.pack("<BIHI", 4, len(b) + 6, tag, number) + b for tag, b in chunks)


def test_xdf_streams_on_two_clocks_begin_together_and_are_named_as_live_ones(tmp_path):
    dated = xdf_stream(1, "Phone", "ACC", FIRST.timestamp(), 4000)
    (tmp_path / "a.xdf").write_bytes(b"XDF:" + dated + xdf_stream(2, "Cap", "EEG", 5000, 0))
    channels = open_recording(tmp_path / "a.xdf").channels
    assert [c.name for c in channels] == ["ACC 1", "EEG 1"]
    assert [c.start_ns for c in channels] == pytest.approx([FIRST_NS] * 2, abs=10**7, rel=0)
