"""Tables laid out as historians, loggers and databases export them."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from netcp_core import InputError
from replay_tools import ReadOptions, open_recording
from replay_tools.readers.delimited import cells, grid, sampling, series
from tests.support.waveforms import flatten, notes

ROWS = 60
FIRST = datetime(2024, 3, 14, 10, tzinfo=UTC)
FIRST_NS = int(FIRST.timestamp()) * 10**9
FLOW, HEAT = np.random.default_rng(0).normal([[20], [1500]], 3, (2, ROWS)).round(2).tolist()
SERIES = {"flow": FLOW, "heat": HEAT}


def at(row, step=10.0):
    return FIRST + timedelta(seconds=step * row)


def wide(head, pattern, step=10.0):
    lines = (pattern.format(n=n + 1, t=at(n, step), a=FLOW[n], b=HEAT[n]) for n in range(ROWS))
    return "\n".join([head, *lines, ""])


def long(head, pattern, by_tag=False):
    order = [(n, tag) for n in range(ROWS) for tag in SERIES]
    order.sort(key=lambda pair: pair[1] * by_tag)
    return "\n".join([head, *(pattern.format(t=at(n), tag=k, x=SERIES[k][n]) for n, k in order)])


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "table").write_bytes(text if isinstance(text, bytes) else text.encode())
        return open_recording(tmp_path / "table", ReadOptions(**options))

    return read


def assert_read(recording, names=("flow", "heat"), step=10.0):
    found = flatten(recording.packets())
    assert sorted(found) == sorted(names)
    for name, values in zip(names, (FLOW, HEAT), strict=True):
        np.testing.assert_array_equal(
            found[name][0] - FIRST_NS, np.arange(ROWS) * round(step * 1e9)
        )
        np.testing.assert_array_equal(found[name][1], values)


PLAIN = "{t:%F %T},{a},{b}"
SAME = {
    "a lone # heads the row numbers": wide('"#",time,flow,heat', "{n}," + PLAIN),
    "the zone is in the heading": wide('"Date Time, GMT-05:00",flow,heat', PLAIN).replace(
        " 10:", " 05:"
    ),
    "a column for each part of the time": wide(
        "Year,Month,Day,Hour,Minute,Second,flow,heat", "{t:%Y,%-m,%d,%H,%M,%S},{a},{b}"
    ),
    "tags above descriptions": wide(
        "Tag,flow,heat\nDescription,Feed rate,Core\nUnits,l/s,K", PLAIN
    ),
    "a rule under the header": wide("time flow heat\n---- ---- ----", "{t:%F %T} {a} {b}"),
    "signs set apart": wide("Number,time,flow,heat", "{n},{t:%F %T},+ {a},+  {b}"),
    "quality codes": wide("time,flow,heat,heat.Quality", PLAIN + ",192"),
    "a date that never changes": wide("time,flow,set,heat", "{t:%F %T},{a},2020-01-01 08:00,{b}"),
    "a drive's archive": long(
        '"VarName";"TimeString";"VarValue";"Validity"', '"{tag}";"{t:%d.%m.%Y %T}";{x};1'
    ),
    "names padded with zeros": long("time,tag,value", "{t:%F %T},{tag},{x}").replace(
        "flow,", "flow\0\0,", 1
    ),
    "states of entities": long("entity_id,state,last_changed", "{tag},{x},{t:%FT%T}.000Z", True),
}


@pytest.mark.parametrize("form", SAME)
def test_an_export_gives_the_same_channels_as_a_clean_table(read, form):
    assert_read(read(SAME[form]))


def test_settings_that_look_like_rows_of_data_are_passed_over(read):
    head = "Channels\t2\t\nDimension\tTime\tTime\nX0\t0.0\t0.0\nDelta_X\t10\t10\n***End***\t\t\n"
    text = head + "X_Value\tflow\theat\n"
    text += "".join(f"{10 * n}\t{FLOW[n]}\t{HEAT[n]}\n" for n in range(ROWS))
    assert_read(read(text, start_time="2024-03-14T10:00"))


def test_a_column_of_milliseconds_completes_the_time(read):
    text = wide("Date,Time,Millitm,flow,heat", "{t:%F,%T,%f}|,{a},{b}", 0.3).replace("000|", "")
    assert_read(read(text), step=0.3)


@pytest.mark.parametrize("written", ["{hours}:00:00", "{days} days {hour:02}:00:00"])
def test_elapsed_time_may_pass_a_day(read, written):
    times = (written.format(hours=n, days=n // 24, hour=n % 24) for n in range(ROWS))
    text = "elapsed,x\n" + "".join(f"{time},1.5\n" for time in times)
    (trace,) = read(text).traces()
    assert (trace.start_ns, trace.rate, trace.samples.size) == (0, 1 / 3600, ROWS)


def test_each_channel_may_have_its_own_time_column_and_length(read):
    slow = [f"{at(n, 30) + timedelta(seconds=3):%F %T},{HEAT[n]}" for n in range(20)] + [","] * 40
    lines = [f"{at(n):%F %T},{FLOW[n]},{slow[n]}" for n in range(ROWS)]
    recording = read("\n".join(["Timestamp,flow,Timestamp,heat", *lines]))
    flow, heat = recording.traces()
    assert (flow.start_ns, flow.rate, flow.samples.tolist()) == (FIRST_NS, 0.1, [FLOW])
    assert (heat.start_ns - FIRST_NS, heat.rate) == (3 * 10**9, 1 / 30)
    assert heat.samples.tolist() == [HEAT[:20]] and not recording.notes


@pytest.mark.parametrize("by_tag", [False, True])
def test_any_text_column_that_tells_channels_apart_is_part_of_their_names(
    read, monkeypatch, by_tag
):
    monkeypatch.setattr(grid, "SAMPLE_ROWS", 40)  # Sorted by tag, it shows only the first.
    text = long("_time,_value,_field,host,site", "{t:%FT%T}Z,{x},v,{tag},north", by_tag)
    assert_read(read(text), ("v.flow", "v.heat"))


def test_words_in_place_of_most_values_do_not_make_a_column_text(read):
    lines = [f"{at(n):%F %T},{FLOW[n] if n < 20 else 'Shutdown'},{HEAT[n]}" for n in range(ROWS)]
    assert read("\n".join(["time,flow,heat", *lines])).traces()[0].samples.tolist() == [FLOW[:20]]


@pytest.mark.parametrize(
    ("head", "row", "good", "bad"),
    [
        ("time,tag,value,quality", ",flow,{},{}", "Good", "Bad"),
        ("time,x,x status,y", ",{},{},1", "Good", "Bad"),
        ("time,tag,value,quality", ",flow,{},{}", 192, 0),
        ("time,x,x_Quality,y", ",{},{},1", 192, 24),
        ("time,x,x.Quality,y", ",{},{},1", 0x40000 + 192, 516),
        ("time,tag,value,Quality,OPCQuality", ",flow,{},{}", "0,192", "1,0"),
    ],
)
def test_a_value_of_bad_quality_is_missing(read, head, row, good, bad):
    cells = [(0, bad) if n == 7 else (FLOW[n], good) for n in range(ROWS)]
    recording = read(
        "\n".join([head, *(f"{at(n):%F %T}" + row.format(*cells[n]) for n in range(ROWS))])
    )
    values = recording.traces()[0].samples[0]
    np.testing.assert_array_equal(values, [*FLOW[:7], np.nan, *FLOW[8:]])
    assert "bad quality, taken as missing: 1 (line 9)" in notes(recording)


@pytest.mark.parametrize("codes", [(0,), (0, 1), (100, 0), (192, 150, 0)])
def test_a_quality_of_0_is_bad_only_among_the_codes_of_opc(read, codes):
    lines = [f"{at(n):%F %T},{FLOW[n]},{codes[n % len(codes)]}" for n in range(ROWS)]
    assert read("\n".join(["time,flow,quality", *lines])).traces()[0].samples.tolist() == [FLOW]


def test_a_stand_in_for_no_value_is_pointed_out_and_dropped_only_when_asked(read):
    text = wide("time,flow,heat", PLAIN).replace(f",{FLOW[5]},", ",-9999,")
    assert "-9999 in 'flow' seems to be a code" in notes(read(text))
    assert read(text).traces()[0].samples[0, 5] == -9999
    assert np.isnan(read(text, missing=(-9999,)).traces()[0].samples[0, 5])


def on_change(steps):
    seconds = np.cumsum(steps).tolist()
    lines = (f"{at(second, 1):%F %T},flow,{n}.5" for n, second in enumerate(seconds))
    return "\n".join(["time,tag,value", *lines]), seconds


def assert_held(recording, seconds, step):
    (trace,) = recording.traces()
    grid = [t for t in range(0, seconds[-1] + step, step) if t >= seconds[0]]
    assert (trace.start_ns - FIRST_NS, trace.rate) == (grid[0] * 10**9, 1 / step)
    latest = [max(n for n, second in enumerate(seconds) if second <= t) + 0.5 for t in grid]
    assert trace.samples.tolist() == [latest]


@pytest.mark.parametrize("at_once", [16, 1000])
def test_values_logged_on_change_are_held_when_asked(read, monkeypatch, at_once):
    monkeypatch.setattr(cells, "BATCH_CELLS", at_once)
    monkeypatch.setattr(series, "ROUND_ROWS", at_once)
    monkeypatch.setattr(sampling, "_BLOCK_VALUES", at_once)
    text, seconds = on_change(np.random.default_rng(0).choice([1, 1, 1, 1, 7, 40], 200))
    assert_held(read(text, hold=5), seconds, 5)
    with pytest.raises(InputError, match="longer --hold"):
        read(text, hold=1e-6)


def test_very_many_gaps_bring_a_hint_and_rows_with_no_rate_at_all_are_held(read):
    random = np.random.default_rng(0)
    assert "give --hold" in notes(read(on_change(random.choice([1, 1, 1, 1, 7, 40], 200))[0]))
    text, seconds = on_change(np.where(np.arange(300) // 30 % 2, random.integers(300, 900, 300), 1))
    assert "holding each value: 1 ('flow', every 300 s" in notes(read(text))
    assert_held(read(text), seconds, 300)


def test_names_that_differ_only_in_how_an_accent_is_stored_are_one_channel(read):
    text = long("time,tag,value", "{t:%F %T},{tag},{x}").replace("flow", "débit")
    assert_read(read(text.replace("é", "e\u0301", 1)), ("débit", "heat"))


def test_one_damaged_byte_does_not_turn_utf_8_into_a_code_page(read):
    text = long("time,tag,value,note", "{t:%F %T},{tag},{x},").replace("flow", "débit")
    assert_read(read(text.encode() + b"\xe9"), ("débit", "heat"))


def test_a_line_of_spaces_is_not_a_missing_sample(read):
    assert read("x,y\n1.5,2\n   \n2.5,3\n", rate=1).traces()[0].samples.tolist() == [[1.5, 2.5]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (wide("when,flow,heat", PLAIN) + wide("when,heat,flow", PLAIN), {}, "line 62 begins"),
        (
            wide("flow,heat", "{a},{b}") + wide("heat,flow", "{b},{a}"),
            {"rate": 1},
            "line 62 begins",
        ),
        (wide("timestamp,flow", "1335488400{n:08},{a}"), {}, "Windows or .NET ticks"),
        ("time,2024-03-14,2024-03-15,2024-03-16\nflow,1.5,2,3\nheat,4,5,6\n", {}, "across the top"),
    ],
    ids=["columns change", "untimed columns change", "ticks", "transposed"],
)
def test_what_would_be_misread_is_refused(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)
