"""One table, saved in every way we know of, gives one result or an error that names the flag."""

import gzip
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from netcp_core import InputError
from replay_tools import ReadOptions, open_recording
from replay_tools.readers.delimited import cells, series
from tests.support.waveforms import flatten, notes

ROWS = 40
FIRST = datetime(2024, 1, 31, 10, 0, tzinfo=UTC)
MOMENTS = [FIRST + timedelta(seconds=row) for row in range(ROWS)]
TIMES = np.array([int(moment.timestamp()) * 10**9 for moment in MOMENTS])
FLOW, HEAT = np.random.default_rng(0).normal([[0], [1500]], 3, (2, ROWS)).round(2)


def table(header="time,flow,heat", stamp="{:%Y-%m-%d %H:%M:%S}".format, number=str, sep=","):
    rows = zip(MOMENTS, FLOW.tolist(), HEAT.tolist(), strict=True)
    lines = [sep.join([stamp(moment), number(flow), number(heat)]) for moment, flow, heat in rows]
    return "\n".join([header.replace(",", sep), *lines, ""])


def each_line(change, text=None):
    return "".join(
        change(at, line) + "\n" for at, line in enumerate((text or table()).splitlines())
    )


def written(pattern):
    return table(stamp=lambda moment: moment.strftime(pattern))


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_recording(path, ReadOptions(**options))

    return read


def assert_clean(recording, names=("flow", "heat"), times=TIMES):
    found = flatten(recording.packets())
    assert sorted(found) == sorted(names)
    for name, values in zip(names, (FLOW, HEAT), strict=True):
        np.testing.assert_array_equal(found[name][0], times)
        np.testing.assert_array_equal(found[name][1], values)


BODY = table().split("\n", 1)[1]
SAME = {
    "clean": table(),
    "bom": table().encode("utf-8-sig"),
    "utf-16": table(sep="\t").encode("utf-16"),
    "utf-32": table().encode("utf-32"),
    "gzip": gzip.compress(table().encode("utf-16")),
    "crlf": table().replace("\n", "\r\n"),
    "cr": table().replace("\n", "\r"),
    "doubled cr": table().replace("\n", "\r\r\n"),
    "zeros after a power cut": table() + "\0" * 500,
    "pipes": table(sep="|"),
    "spaces": table(sep="   "),
    "spaces and a date column": table("date,time,flow,heat", sep=" "),
    "padded": table(sep=" , "),
    "quoted": each_line(lambda _, line: '"' + line.replace(",", '","') + '"'),
    "trailing separator": each_line(lambda _, line: line + ","),
    "trailing separator in the header": table("time,flow,heat,,"),
    "leading empty column": each_line(lambda _, line: "," + line),
    "sep line": "sep=;\n" + table(sep=";"),
    "decimal comma": table(number=lambda value: str(value).replace(".", ","), sep=";"),
    "quoted decimal comma": table(number=lambda value: f'"{value}"'.replace(".", ",")),
    "german thousands": table(number=german, sep=";"),
    "english thousands": table(number='"{:,.2f}"'.format),
    "french thousands": table(number=lambda value: german(value).replace(".", "\u202f"), sep=";"),
    "swiss thousands": table(number=lambda value: f"{value:,.2f}".replace(",", "'")),
    "exponents": table(number="{:.8E}".format),
    "typographic minus": table(number=lambda value: str(value).replace("-", "−")),
    "brackets": table(number=lambda value: f"({-value})" if value < 0 else str(value)),
    "units in cells": table(number="{} °C".format),
    "titles": "Pump 3, north hall\nExported,2024-02-01 09:00\nRate,1\n\n" + table(),
    "padded titles": "Report,,\n2024-02-01,,\n,,\n" + table(),
    "long preamble": "".join(f"setting {n}: {n}\n" for n in range(60)) + table(),
    "comments": "# a,b,c,d\n"
    + table().replace("\n2024-01-31 10:00:07", "\n# x\n2024-01-31 10:00:07"),
    "header as a comment": "# " + table(),
    "code fence": f"```csv\n{table()}```\n",
    "units row": "time,flow,heat\nUTC,m3/h,°C\n" + BODY,
    "group row": "Pump,Pump,Boiler\n" + table(),
    "logger": '"TOA5","hut","CR1000"\n"TIMESTAMP","flow","heat"\n'
    + '"TS","l/s","Deg C"\n"","Smp","Avg"\n'
    + BODY,
    "blank rows": each_line(lambda at, line: line + ("\n\n,,\n  " if at % 9 == 0 else "")),
    "total row": table() + "Total,1.5,60000.1\n",
    "header repeated": each_line(lambda at, line: line + "\n\ufefftime,flow,heat" * (at == 9)),
    "text column": each_line(lambda at, line: line + (',"ok; fine, really"' if at else ",note")),
    "seldom a remark": each_line(
        lambda at, line: line + {0: ",note", 3: ",valve shut"}.get(at, "")
    ),
    "pandas index": each_line(lambda at, line: f"{at - 1 if at else ''},{line}"),
    "r row names": each_line(lambda at, line: f'"{at}",{line}' if at else line),
    "time last": each_line(lambda _, line: ",".join(line.split(",")[::-1])),
    "newest first": "\n".join(["time,flow,heat", *BODY.splitlines()[::-1]]),
    "shuffled": "\n".join(
        ["time,flow,heat", *np.random.default_rng(1).permutation(BODY.splitlines())]
    ),
    "iso z": written("%Y-%m-%dT%H:%M:%S.000Z"),
    "iso offset": table(
        stamp=lambda moment: moment.astimezone(ZoneInfo("Asia/Kolkata")).isoformat()
    ),
    "offset behind": table(stamp=lambda moment: f"{moment - timedelta(hours=5):%F %T} -0500"),
    "utc word": written("%Y-%m-%d %H:%M:%S UTC"),
    "compact iso": written("%Y%m%dT%H%M%SZ"),
    "compact digits": written("%Y%m%d%H%M%S"),
    "day first": written("%d/%m/%Y %H:%M:%S"),
    "month first": written("%m/%d/%y %I:%M:%S %p"),
    "dots": written("%d.%m.%Y %H.%M.%S"),
    "year slashes": written("%Y/%m/%d %H:%M:%S"),
    "month name": written("%d-%b-%y %H:%M:%S"),
    "year and month name": written("%Y-%b-%d %H:%M:%S"),
    "ctime": written("%a %b %d %H:%M:%S %Y"),
    "long date": written('"%B %d, %Y %I:%M:%S %p"'),
    "japanese date": table(stamp="2024年1月31日 {:%H:%M:%S}".format),
    "date and time columns": table("Date,Time,flow,heat", "{:%d.%m.%Y;%H:%M:%S}".format, sep=";"),
    "epoch": table(stamp=lambda moment: str(moment.timestamp())),
    "epoch ms": table("ts,flow,heat", lambda moment: f"{moment.timestamp():.0f}000"),
    "epoch ns": table("stamp,flow,heat", lambda moment: f"{moment.timestamp():.0f}000000000"),
    "serial days": table(
        "Date,flow,heat", lambda moment: f"{moment.timestamp() / 86400 + 25569:.10f}"
    ),
    "time twice": each_line(lambda at, line: f"{line},{at if at else 'elapsed (s)'}"),
}


@pytest.mark.parametrize("form", SAME)
def test_a_table_reads_the_same_however_it_was_saved(read, form):
    assert_clean(read(SAME[form]))


def test_windows_1252_is_read_and_named(read):
    recording = read(table("time,Durchfluß,Wärme °C").encode("cp1252"))
    assert_clean(recording, ("Durchfluß", "Wärme °C"))
    assert "--encoding" in notes(recording)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1250", ("přítok", "ohřev")),
        ("cp1251", ("Расход воды", "Температура")),
        ("cp932", ("流量センサー", "温度センサー")),
        ("utf-16-be", ("flow", "heat")),
    ],
)
def test_another_encoding_needs_the_flag_which_is_named(read, encoding, names):
    content = table(",".join(["time", *names])).encode(encoding)
    try:
        told = notes(read(content))
    except InputError as error:
        told = str(error)
    assert "--encoding" in told
    assert_clean(read(content, encoding=encoding), names)


NEEDS_A_FLAG = {
    "--day-first": (written("02/01/2024 %H:%M:%S"), {"day_first": True}, -29 * 86_400),
    "--month-first": (written("01.02.2024 %H:%M:%S"), {"day_first": False}, -29 * 86_400),
    "--timezone": (written("%F %T IST"), {"timezone": "Asia/Kolkata"}, -19_800),
    "--time-format": (written("%Y:%j:%H:%M:%S"), {"time_format": "%Y:%j:%H:%M:%S"}, 0),
    "--time-unit": (SAME["serial days"].replace("Date", "time"), {"time_unit": "excel"}, 0),
}


@pytest.mark.parametrize("flag", NEEDS_A_FLAG)
def test_doubt_is_an_error_that_names_the_flag_which_settles_it(read, flag):
    text, options, shift = NEEDS_A_FLAG[flag]
    with pytest.raises(InputError, match=flag):
        read(text)
    assert_clean(read(text, **options), times=TIMES + shift * 10**9)


def test_a_date_far_down_the_file_settles_day_or_month(read):
    moments = [datetime(2024, 3, 1) + timedelta(minutes=10 * row) for row in range(2000)]
    recording = read("time,x\n" + "".join(f"{moment:%d/%m/%Y %H:%M},1.5\n" for moment in moments))
    assert recording.start_ns == datetime(2024, 3, 1, tzinfo=UTC).timestamp() * 10**9
    assert (recording.channels[0].gaps, recording.channels[0].rate) == (0, 1 / 600)


def test_a_flag_that_the_dates_contradict_is_an_error(read):
    with pytest.raises(InputError, match="31/01/2024"):
        read(SAME["day first"], day_first=False)


@pytest.mark.parametrize(
    ("cells", "decimal", "values"),
    [
        (["1,234", "2,345"], "comma", [1.234, 2.345]),
        (["1,234", "2,345"], "point", [1234, 2345]),
        (["998", "1.002"], "comma", [998, 1002]),
    ],
)
def test_a_mark_that_could_be_either_needs_the_decimal_flag(read, cells, decimal, values):
    text = f"t;x\n0;{cells[0]}\n1;{cells[1]}\n"
    with pytest.raises(InputError, match="--decimal"):
        read(text)
    assert read(text, decimal=decimal).traces()[0].samples.tolist() == [values]


def test_decimal_commas_in_a_comma_separated_file_are_refused(read):
    for text in ("x\n1,5\n2,25\n", table(number=lambda value: str(value).replace(".", ","))):
        with pytest.raises(InputError, match="decimal marks"):
            read(text, rate=1)


def test_bad_cells_are_missing_samples_and_are_pointed_out(read):
    recording = read(
        "t,x,y\n0,about 3.5,1\n1,,2\n2,#N/A,3\n" + "".join(f"{t},7,8\n" for t in range(3, 20))
    )
    x, y = (trace.samples[0] for trace in recording.traces())
    assert np.isnan(x[:3]).all() and (x[3:] == 7).all() and y[:3].tolist() == [1, 2, 3]
    assert "line 2, 'x': 'about 3.5'" in notes(recording)


def test_a_row_with_a_cell_too_many_is_skipped_and_not_shifted(read):
    recording = read(each_line(lambda at, line: line.replace(".", ",", at == 9)))
    np.testing.assert_array_equal(flatten(recording.packets())["heat"][1], np.delete(HEAT, 8))
    assert "line 10" in notes(recording)


@pytest.mark.parametrize("newest_first", [False, True])
def test_the_hour_that_comes_twice_needs_the_zone(read, newest_first):
    first = datetime(2023, 10, 28, 23, tzinfo=UTC)
    moments = [
        (first + timedelta(minutes=row)).astimezone(ZoneInfo("Europe/Berlin")) for row in range(240)
    ]
    lines = [f"{moment:%F %T},{row}.5" for row, moment in enumerate(moments)]
    text = "\n".join(["time,x", *lines[:: -1 if newest_first else 1]])
    with pytest.raises(InputError, match="--timezone"):
        read(text)
    (trace,) = read(text, timezone="Europe/Berlin").traces()
    assert trace.start_ns == first.timestamp() * 10**9
    np.testing.assert_array_equal(trace.samples[0], np.arange(240) + 0.5)


def test_times_of_day_run_past_midnight(read):
    text = "time,x\n23:59:58,1\n23:59:59,2\n00:00:00,3\n00:00:01,4\n"
    (trace,) = read(text, start_time="1970-01-02").traces()
    assert (trace.start_ns, trace.rate) == ((2 * 86_400 - 2) * 10**9, 1)
    assert trace.samples.tolist() == [[1, 2, 3, 4]]


@pytest.mark.parametrize(
    "header", ["Time (ms),x", "time_ms,x", "timeMillis,x", "time,x\nms,V", "t [ms],x", "Time_ms,x"]
)
def test_a_stated_unit_of_time_is_used(read, header):
    assert read(header + "\n0,1.5\n4,2.5\n8,3.5\n").channels[0].rate == 250


def test_a_sensor_named_like_a_time_stays_a_sensor(read):
    assert_clean(read(table("stamp,cycle time,T")), ("cycle time", "T"))


def test_numbers_as_headings_are_not_samples(read):
    assert_clean(read(table("time,101,102")), ("101", "102"))
    numbered = table("t,101,102", lambda moment: str(moment.timestamp()))
    assert_clean(read(numbered), ("101", "102"))


UNTIMED = each_line(lambda _, line: line.split(",", 1)[1])


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (UNTIMED, ("flow", "heat")),
        (UNTIMED + "Total,60000.1\n,\n", ("flow", "heat")),
        ("Rate,1\nflow,heat\n[l/s],[K]\n" + UNTIMED.split("\n", 1)[1], ("flow", "heat")),
        (UNTIMED.split("\n", 1)[1], ("column1", "column2")),
        (UNTIMED.replace("flow,heat", "0,1"), ("0", "1")),
        (UNTIMED.replace("heat", "flow"), ("flow", "flow#2")),
        ("# " + UNTIMED.replace(",", " "), ("flow", "heat")),
    ],
)
def test_with_no_time_column_the_rate_flag_gives_the_times(read, text, names):
    with pytest.raises(InputError, match=r"no time column.*--rate"):
        read(text)
    assert_clean(read(text, rate=1, start_time="2024-01-31T10:00"), names)


def test_with_no_time_column_missing_samples_keep_their_place(read):
    trace = read("x,y\nNA,NA\n1.5,2\n,\n3.5,4\n", rate=1).traces()[0]
    np.testing.assert_array_equal(trace.samples, [[np.nan, 1.5, np.nan, 3.5]])


def long_rows(pattern="{time},{name},{value}"):
    return [
        pattern.format(time=f"{moment:%F %T}", name=name, value=values[row], number=number)
        for row, moment in enumerate(MOMENTS)
        for number, (name, values) in enumerate((("flow", FLOW), ("heat", HEAT)), 1)
    ]


@pytest.mark.parametrize(
    ("lines", "names"),
    [
        (["time,channel,value", *long_rows()], ("flow", "heat")),
        (long_rows(), ("flow", "heat")),
        (["Zeit,Messstelle,Zahl", *long_rows()], ("flow", "heat")),
        (
            ["TagName,DateTime,Value,Quality", *sorted(long_rows("{name},{time},{value},192"))],
            ("flow", "heat"),
        ),
        (["time,sensor_id,value", *long_rows("{time},{number},{value}")], ("1", "2")),
        (
            ["time,device,metric,value,unit", *long_rows("{time},p,{name},{value},K")],
            ("p.flow", "p.heat"),
        ),
    ],
)
def test_a_long_table_gives_the_same_channels_as_a_wide_one(read, lines, names):
    assert_clean(read("\n".join(lines)), names)


def test_a_wide_table_with_a_status_column_is_not_taken_for_a_long_one(read):
    rows = (
        f"2024-01-31 10:00:{row // 10:02},{row}.5,{'up' if row % 3 else 'down'}"
        for row in range(200)
    )
    assert read("\n".join(["time,x,mode", *rows])).names == ["x"]


def test_a_column_that_is_filled_less_often_has_its_own_rate(read):
    recording = read(
        "t,fast,slow\n" + "".join(f"{t},1.5,{'' if t % 5 else 2.5}\n" for t in range(50))
    )
    assert [(channel.rate, channel.samples) for channel in recording.channels] == [
        (1, 50),
        (0.2, 10),
    ]


@pytest.mark.parametrize("form", ["clean", "newest first", "day first", "german thousands"])
def test_the_result_does_not_depend_on_how_much_is_read_at_once(read, monkeypatch, form):
    monkeypatch.setattr(cells, "BATCH_CELLS", 1)
    monkeypatch.setattr(series, "ROUND_ROWS", 16)
    assert_clean(read(SAME[form]))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("time,x\n", {}, "no rows"),
        ("Dear all,\nthe pump is fine.\n", {}, "no rows"),
        ("time,x\n2024-01-31,1.5\n", {}, "too few samples"),
        ("time,x\n2024-01-31,1.5\n2024-01-31,2.5\n", {}, "--rate"),
        ("1," * 600_000, {}, "limit of 1,048,576"),
        ("1," * 30_000, {}, "limit of 20,000"),
        ('t,x\n0,1\n1,"2\n' + "2,3\n" * 50, {}, "quote"),
        (table(), {"timezone": "Mars/Olympus"}, "--timezone"),
        (table(), {"encoding": "klingon"}, "--encoding"),
        (table(), {"time_column": ("when",)}, "time, flow, heat"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_cannot_be_read_says_why(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_every_row_of_the_pump_recordings_is_kept(data):
    for path in sorted(data.glob("skab/**/*.csv")):
        columns = np.loadtxt(path, str, delimiter=";", skiprows=1).T
        times, values = flatten(open_recording(path).packets())["Current"]
        np.testing.assert_array_equal(values, columns[3].astype(float))
        assert np.abs(times - columns[0].astype("datetime64[ns]").astype(int)).max() < 10**9
