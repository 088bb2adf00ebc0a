"""What the USGS, InfluxDB, Grafana, Home Assistant and OpenBCI export, and tables like theirs."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from netcp_core import InputError
from netcp_stream.presets.choice import choose_preset
from replay_tools import ReadOptions, open_recording
from replay_tools.readers.delimited import cells, grid
from tests.support.waveforms import flatten, notes

ROWS = 60
FIRST = datetime(2024, 11, 3, tzinfo=UTC)  # Summer time ends that morning in North America.
STEP = timedelta(minutes=15)
MOMENTS = [FIRST + row * STEP for row in range(ROWS)]
TIMES = np.array([int(moment.timestamp()) * 10**9 for moment in MOMENTS])
A, B, C = np.random.default_rng(0).normal(30, 1, (3, ROWS)).round(2).tolist()


@pytest.fixture
def read(tmp_path):
    def read(*parts, **options):
        (tmp_path / "table").write_text("".join(parts), "utf-8")
        return open_recording(tmp_path / "table", ReadOptions(**options))

    return read


@pytest.fixture(params=[False, True], ids=["whole", "in small pieces"])
def pieces(request, monkeypatch):
    """The second series then begins below the rows that are sampled, and in another batch."""
    if request.param:
        monkeypatch.setattr(grid, "SAMPLE_ROWS", 40)
        monkeypatch.setattr(cells, "BATCH_CELLS", 200)


def lines(pattern, values=A, zone="UTC", moments=MOMENTS):
    rows = enumerate(zip(moments, values, strict=False))
    local = ((n, u.astimezone(ZoneInfo(zone)), u, x) for n, (u, x) in rows)
    return [pattern.format(n=n, t=t, u=u, s=u.timestamp(), x=x) + "\n" for n, t, u, x in local]


def interleaved(*series):
    return [line for together in zip(*series, strict=True) for line in together]


def assert_read(recording, expected, times=TIMES):
    found = flatten(recording.packets())
    assert sorted(found) == sorted(expected)
    for name, values in expected.items():
        np.testing.assert_array_equal(found[name][0], times)
        np.testing.assert_allclose(found[name][1], values, rtol=1e-12)


ZONED = {
    "abbreviations": ("time,tz,x", "{t:%F %R,%Z},{x}", "America/New_York"),
    "central time": ("time,timezone,x", "{t:%F %R,%Z},{x}", "America/Chicago"),
    "under any heading": ("date,time,where,x", "{t:%F,%R,%Z},{x}", "America/Denver"),
    "offsets": ("time,x,utc_offset", "{t:%F %R},{x},{t:%z}", "America/St_Johns"),
    "hours": ("time,GMT offset,x", "{t:%F %R},5.5,{x}", "Asia/Kolkata"),
    "offsets like times": ("time,zone offset,x", "{t:%F %R},-07:00,{x}", "America/Phoenix"),
    "places": ("time,zone,x", "{t:%F %R},{t.tzinfo},{x}", "America/Los_Angeles"),
    "in the cell": ("time,x", "{t:%F %T %Z},{x}", "America/Chicago"),
    "beside UTC": ("time_utc,timezone,x", "{u:%F %R},{t.tzinfo},{x}", "Asia/Tokyo"),
    "beside offsets": ("time,tz,x", "{t:%FT%T%z,%Z},{x}", "America/New_York"),
    "epoch": ("local,x,timestamp", "{t:%F %T},{x},{s}", "America/New_York"),
    "epoch in ms, oddly named": ("date,time,x,at", "{t:%m/%d/%Y,%R},{x},{s:.0f}000", "Asia/Tokyo"),
    "epoch beside a time of day": ("time,x,unix", "{t:%T},{x},{s}", "Asia/Kathmandu"),
    "local, then UTC": ("local,utc,x", "{t:%F %T},{u:%F %T},{x}", "America/New_York"),
    "local, then Z": ("time,stamp,x", "{t:%F %T},{u:%FT%T}Z,{x}", "Europe/Berlin"),
}


@pytest.mark.parametrize("form", ZONED)
def test_local_times_are_put_in_utc_by_what_stands_beside_them(read, form):
    header, pattern, zone = ZONED[form]
    assert_read(read(header, "\n", *lines(pattern, zone=zone)), {"x": A})


def test_a_zone_with_several_meanings_needs_the_flag_which_overrules_the_column(read):
    text = "".join(["time,tz,x\n", *lines("{t:%F %R,%Z},{x}", zone="Asia/Shanghai")])
    with pytest.raises(InputError, match=r"'CST'.*--timezone"):
        read(text)
    assert_read(read(text, timezone="Asia/Shanghai"), {"x": A})


def test_an_offset_that_may_be_minutes_is_refused(read):
    with pytest.raises(InputError, match=r"'-300'.*--timezone"):
        read("time,utc_offset,x\n", *lines("{t:%F %R},-300,{x}"))


def test_what_only_looks_like_a_zone_or_an_epoch_is_a_channel(read):
    recording = read("time,Tz,energy\n", *lines("{t:%F %R},{x},17000{n:02}123"))
    assert recording.names == ["Tz", "energy"] and recording.start_ns == TIMES[0]


def usgs(site, series, values, zone):
    return [
        f"# Data provided for site {site}\n#\n",
        f"agency_cd\tsite_no\tdatetime\ttz_cd\t{series}\t{series}_cd\n5s\t15s\t20d\t6s\t14n\t10s\n",
        *lines(f"USGS\t{site}\t{{t:%F %R}}\t{{t:%Z}}\t{{x}}\tP", values, zone),
    ]


def test_usgs_sites_in_several_zones_each_under_its_own_header(read, pieces):
    frozen = A[:10] + ["Ice"] * 15 + A[25:]
    east = usgs("01646500", "69928_00060", frozen, "America/New_York")
    recording = read(*east, *usgs("05586100", "49141_00065", B, "America/Chicago"))
    assert_read(recording, {"69928_00060": A[:10] + [np.nan] * 15 + A[25:], "49141_00065": B})
    assert "site_no" in notes(recording)


def test_usgs_sites_under_one_header_are_told_apart_by_their_numbers(read, pieces):
    recording = read(*usgs("016", "q", A, "America/New_York"), *usgs("055", "q", B, "US/Pacific"))
    assert_read(recording, {"016": A, "055": B})


def influx(table, values, field, tags, result="_result", moments=MOMENTS):
    row = f",,{table},2024-11-03T00:00:00Z,2024-11-04T00:00:00Z,{{u:%FT%T}}Z,{{x}},{field},pump"
    return [
        "#group,false,false,true,true,false,false,true,true" + ",true" * len(tags) + "\n",
        f"#default,{result},,,,,,," + "," * len(tags) + "\n",
        ",".join([",result,table,_start,_stop,_time,_value,_field,_measurement", *tags]) + "\n",
        *lines(",".join([row, *tags.values()]), values, moments=moments),
        "\n",
    ]


ON = [row > 40 for row in range(ROWS)]
INFLUX = {
    "a tag called unit": (
        [influx(0, A, "flow", {"unit": "p1"}), influx(1, B, "flow", {"unit": "p2"})],
        {"flow.pump.p1": A, "flow.pump.p2": B},
    ),
    "two tags, one a number": (
        [
            influx(table, values, "flow", {"line": line, "state": state})
            for table, (values, line, state) in enumerate(
                [(A, "1", "CA"), (B, "1", "TX"), (C, "2", "CA")]
            )
        ],
        {"flow.pump.1.CA": A, "flow.pump.1.TX": B, "flow.pump.2.CA": C},
    ),
    "other tags and types": (
        [influx(0, ON, "on", {"host": "a", "bay": "n"}), influx(1, B, "flow", {"host": "a"})],
        {"on.pump": ON, "flow.pump": B},
    ),
    "text, then numbers": (
        [influx(0, ["idle"] * ROWS, "mode", {}), influx(1, B, "flow", {})],
        {"flow.pump": B},
    ),
    "two results": (
        [influx(0, A, "flow", {}, "mean"), influx(0, B, "flow", {}, "max")],
        {"mean.flow.pump": A, "max.flow.pump": B},
    ),
    "one name in tables of other tags": (
        [influx(0, A, "flow", {"host": "a"}), influx(1, B, "flow", {"bay": "n"})],
        {"table1.flow.pump": A, "table2.flow.pump": B},
    ),
}


@pytest.mark.parametrize("form", INFLUX)
def test_each_of_influxdbs_series_is_a_channel(read, pieces, form):
    tables, expected = INFLUX[form]
    assert_read(read(*(line for table in tables for line in table)), expected)


def test_influxdbs_tags_part_series_that_follow_one_another(read):
    first = influx(0, A[:30], "flow", {"bay": "n"})
    second = influx(1, B[:30], "flow", {"bay": "s"}, moments=MOMENTS[30:])
    assert read(*first, *second).names == ["flow.pump.n", "flow.pump.s"]


@pytest.mark.parametrize("arrange", [interleaved, lambda one, other: one + other])
@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize(
    ("heading", "tags"), [("pump", "12"), ("unit", "ab"), ("label", "ab"), ("site_no", "78")]
)
def test_any_column_that_tells_series_apart_is_a_key(
    read, pieces, arrange, newest_first, heading, tags
):
    rows = arrange(*(lines(f"{{t:%F %R}},{k},{{x}}", v) for k, v in zip(tags, (A, B), strict=True)))
    recording = read(f"time,{heading},flow\n", *rows[:: -1 if newest_first else 1])
    assert_read(recording, {tags[0]: A, tags[1]: B})


@pytest.mark.parametrize(("tags", "minutes"), [("ab", 1), ("ab", 7.5), ("12", 1)])
def test_series_that_take_turns_at_their_own_times_are_told_apart(read, tags, minutes):
    later = [moment + timedelta(minutes=minutes) for moment in MOMENTS]
    rows = interleaved(
        lines(f"{{t:%F %T}},{tags[0]},{{x}}"),
        lines(f"{{t:%F %T}},{tags[1]},{{x}}", B, "UTC", later),
    )
    found = flatten(read("time,room,heat\n", *rows).packets())
    assert {name: values.tolist() for name, (_, values) in found.items()} == {
        tags[0]: A,
        tags[1]: B,
    }


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("wind", np.random.default_rng(0).choice(["N", "NE", "E"], ROWS)),
        ("weekday", ["Mon", "Tue", "Wed"] * 20),
        ("serial_no", range(5000, 5000 + 7 * ROWS, 7)),
        ("recipe", ["a"] * 20 + ["b"] * 20 + ["a"] * 20),
    ],
)
def test_a_column_that_only_describes_its_rows_is_named_and_is_no_key(read, heading, cells):
    rows = (
        f"{row.strip()},{cell}\n" for row, cell in zip(lines("{t:%F %R},{x}"), cells, strict=True)
    )
    recording = read(f"time,x,{heading}\n", *rows)
    assert_read(recording, {"x": A})
    assert heading in notes(recording)


def test_joined_files_go_on_as_one_channel_or_begin_another(read):
    rows = lines("{t:%F %R},{x}")
    swapped = lines("{x},{t:%F %R}")
    assert_read(read("time,x\n", *rows[:30], "x,time\n", *swapped[30:]), {"x": A})
    assert_read(read("time,x\n", *rows, "time,x\n", *rows), {"x": A})
    others = lines("{t:%F %R},{x}", B)
    assert_read(read("time,x\n", *rows, "time,x\n", *others), {"x": A, "x#2": B})
    assert_read(read("time,x\n", *rows, "time,y\n", *others), {"x": A, "y": B})


@pytest.mark.parametrize("digits", [2, 0])
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_a_file_for_each_device_and_day_gives_a_channel_for_each_device(tmp_path, digits, zone):
    devices = dict(zip(("x", "x#2", "x#3"), np.round([A, B, C], digits).tolist(), strict=True))
    for number, values in enumerate(devices.values()):
        rows = lines("{t:%F %R},{x}", values, zone or "UTC")
        for day, part in enumerate((rows[:30], rows[30:])):
            (tmp_path / f"pump{number}-{day}.csv").write_text("".join(["time,x\n", *part]))
    recording = open_recording(tmp_path, ReadOptions(timezone=zone))
    assert_read(recording, devices)
    assert "pump1-0.csv: series that an earlier file has" in notes(recording)


def test_exports_of_one_device_that_overlap_or_fill_a_gap_stay_one_channel(tmp_path):
    rows = lines("{t:%F %R},{x}")
    for name, part in {"a": rows[:15], "b": rows[45:], "c": rows[15:45], "d": rows[5:55]}.items():
        (tmp_path / name).write_text("".join(["time,x\n", *part]))
    assert open_recording(tmp_path).names == ["x"]


def test_a_row_that_is_commented_out_is_named(read):
    rows = lines("{t:%F %R},{x}")
    assert "line 7: '#2024" in notes(read("time,x\n", *rows[:5], "#", *rows[5:]))


@pytest.mark.parametrize("timezone", [None, "Europe/Berlin"])
@pytest.mark.parametrize(("minutes", "again"), [(5, 12), (1, 60), (5, 3), (5, 2)])
def test_times_that_come_twice_in_january_keep_their_first_values(read, timezone, minutes, again):
    first = datetime(2014, 1, 7, 3, tzinfo=UTC) - timedelta(minutes=100 * minutes)
    moments = [first + timedelta(minutes=minutes * row) for row in range(200)]
    rows = lines("{t:%F %R},{x}.5", range(200), moments=moments)
    twice = lines("{t:%F %R},{x}", [-1.5] * again, moments=moments[100 - again :])
    recording = read("time,x\n", *rows[:100], *twice, *rows[100:], timezone=timezone)
    (trace,) = recording.traces()
    assert (trace.rate, trace.samples.tolist()) == (
        1 / (60 * minutes),
        [list(np.arange(200) + 0.5)],
    )
    assert f"first values are kept: {again} " in notes(recording)


@pytest.mark.parametrize("words", [("OFF", "ON"), ("false", "True"), ("closed", "open")])
def test_words_for_two_states_are_0_and_1(read, words):
    states = [words[on] for on in ON]
    assert_read(read("time,open\n", *lines("{t:%F %R},{x}", states)), {"open": ON})
    assert read("running\n", *lines("{x}", states), rate=1).traces()[0].samples.tolist() == [ON]


def test_off_among_measurements_or_other_words_is_no_number(read):
    values = ["off" if row == 9 else x for row, x in enumerate(A)]
    rows = (
        f"{row.strip()},{'heat' if n % 3 else 'off'}\n"
        for n, row in enumerate(lines("{s},{x}", values))
    )
    assert_read(read("time,x,mode\n", *rows), {"x": [*A[:9], np.nan, *A[10:]]})


@pytest.mark.parametrize(
    ("small", "large", "factor"),
    [
        (" W", " kW", 1e3),
        ("mA", "A", 1e3),
        (" KiB/s", " MiB/s", 1024),
        (" ms", " s", 1e3),
        (" s", " mins", 60),
        ("", " K", 1e3),
        (" mm", " m", 1e3),
        (" m²", " km²", 1e6),
        (" µg/m³", " mg/m³", 1e3),
        (" req/s", "K req/s", 1e3),
    ],
)
def test_multiples_of_one_unit_are_converted(read, pieces, small, large, factor):
    cells = [f"{x}{large if on else small}" for x, on in zip(A, ON, strict=True)]
    recording = read('"Time","x"\n', *lines("{t:%F %T},{x}", cells))
    assert_read(recording, {"x": np.where(ON, factor, 1) * A})
    assert "converted" in notes(recording)


def test_units_are_each_channels_own_and_hold_from_file_to_file(read, tmp_path):
    power = lines("{t:%F %T},power,{x},W")[:41] + lines("{t:%F %T},power,{x},kW")[41:]
    rows = interleaved(power, lines("{t:%F %T},heat,{x},°C", B))
    expected = {"power": np.where(ON, 1e3, 1) * A, "heat": B}
    assert_read(read("time,tag,value,unit\n", *rows), expected)
    in_cells = [" ".join(row.rsplit(",", 1)) for row in rows]
    for name, part in (("1.csv", in_cells[:82]), ("2.csv", in_cells[82:])):
        (tmp_path / name).write_text("".join(["time,tag,value\n", *part]), "utf-8")
    assert_read(open_recording(tmp_path / "*.csv"), expected)


def test_a_unit_that_does_not_convert_is_missing_and_named(read):
    cells = [f"{x} {'°F' if row == 50 else '°C'}" for row, x in enumerate(A)]
    recording = read("time,x\n", *lines("{t:%F %T},{x}", cells))
    assert_read(recording, {"x": [*A[:50], np.nan, *A[51:]]})
    assert "°F among °C" in notes(recording)


def test_home_assistants_states_stand_until_they_change(read, pieces):
    def entity(name, states, moments=MOMENTS):
        return lines(f"{name},{{x}},{{u:%FT%T}}.000Z", states, moments=moments)

    recording = read(
        "entity_id,state,last_changed\n",
        *entity("person.a", ["home", "away"] * 25),
        *entity("switch.fan", ["unavailable", "off", "on"], [MOMENTS[n] for n in (0, 1, 40)]),
        *entity("sensor.heat", A),
    )
    found = flatten(recording.packets())
    times, fan = found.pop("switch.fan")
    assert (times[fan == 1].min(), times[fan == 0].min(), times[-1]) == (*TIMES[[40, 1, -1]],)
    assert list(found) == ["sensor.heat"] and found["sensor.heat"][1].tolist() == A
    assert "person.a" in notes(recording)


@pytest.mark.parametrize(
    ("header", "pattern", "days"),
    [
        ("year,x", "{t:%Y},{x}", 365.25),
        ("Date,x", "{t:%Y},{x}", 365.25),
        ("x,Year,Month", "{x},{t:%Y,%-m}", 30.44),
        ("month,x", "{t:%Y-%m},{x}", 30.44),
        ("day,month,year,x", "{t:%d,%m,%Y},{x}", 1),
        ("YEAR,DOY,x", "{t:%Y,%j},{x}", 1),
    ],
)
def test_years_months_and_days_are_times(read, header, pattern, days):
    first = datetime(1900, 1, 1, tzinfo=UTC)
    moments = [first + timedelta(days=days * row + 5 * (days > 1)) for row in range(ROWS)]
    recording = read(header, "\n", *lines(pattern, moments=moments))
    dates = flatten(recording.packets())["x"][0].astype("datetime64[ns]")
    assert np.datetime_as_string(dates, "Y").tolist() == [str(each.year) for each in moments]
    (trace,) = recording.traces()
    assert (trace.channels, trace.samples.tolist()) == (("x",), [A])
    assert trace.start_ns == first.timestamp() * 10**9
    assert 1 / trace.rate == pytest.approx(days * 86_400, rel=1e-3)


def test_a_rate_overrules_years(read):
    assert read("year,x\n1900,1.5\n1901,2.5\n", rate=1).names == ["year", "x"]


def test_openbcis_bursts_are_evenly_spaced_from_its_epoch_and_keep_a_real_gap(read):
    random, rate = np.random.default_rng(0), 250
    taken = np.delete(np.arange(20 * rate), np.s_[10 * rate : 11 * rate]) / rate
    arrivals = np.cumsum(random.uniform(0.02, 0.15, 400))
    stamps = arrivals[np.searchsorted(arrivals, taken)] + FIRST.timestamp()
    stamps += 2e-5 * (np.arange(len(taken)) - np.searchsorted(stamps, stamps))
    names = [f"EXG Channel {n}" for n in range(4)] + [f"Accel Channel {n}" for n in range(3)]
    rows = (
        f"{n % 256}.0, {'1.5, ' * 7}0.0, 0.0, {stamp:.15E}, "
        f"{datetime.fromtimestamp(stamp, ZoneInfo('America/New_York')):%F %T.%f}"[:-3]
        + "\n"
        for n, stamp in enumerate(stamps)
    )
    header = ", ".join(["Sample Index", *names, "Other, Other, Timestamp, Timestamp (Formatted)"])
    recording = read("%OpenBCI Raw EXG Data\n%Sample Rate = 250 Hz\n", header, "\n", *rows)
    channel = recording.channels[0]
    assert (channel.rate, channel.gaps) == (pytest.approx(rate, rel=1e-3), 1)
    times = flatten(recording.packets())[names[0]][0]
    np.testing.assert_allclose((times - TIMES[0]) / 1e9, taken, atol=1 / rate)
    assert choose_preset(recording.names, [rate]) == "eeg"


def test_a_sensor_that_measures_in_bursts_keeps_its_own_times(read):
    seconds = [10 * burst + row / 100 for burst in range(8) for row in range(50)]
    (channel,) = read("t,x\n", *(f"{second},1.5\n" for second in seconds)).channels
    assert (channel.rate, channel.gaps) == (100, 7)
