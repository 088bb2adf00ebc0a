import pytest

from netcp_stream.channels.gains import Gain, Gains, plain_unit
from netcp_stream.channels.stations import read_stations
from tests.support.waveforms import obspy


def gains(tmp_path, text):
    (tmp_path / "stations.csv").write_text(text)
    return Gains(read_stations(tmp_path / "stations.csv"))


@pytest.mark.parametrize(
    ("unit", "motion"),
    {
        "M/S**2": (2, 0.5),
        "m/s²": (2, 0.5),
        "m/s/s": (2, 0.5),
        "Gal": (2, 0.005),
        "nm/s": (1, 0.5e-9),
        "µm": (0, 0.5e-6),
        "m2": None,
        "m3/s": None,
        "Pa": None,
    }.items(),
)
def test_units_of_motion(unit, motion):
    assert Gain(-2.0, plain_unit(unit)).motion == motion


def test_a_channel_never_takes_another_sensors_gain(tmp_path):
    rows = ["XX.A..HHZ,0,0,6e8,m/s", "XX.A..HHN,0,0,6.1e8,m/s", "XX.A..HNZ,0,0,2e5,m/s2"]
    found = gains(tmp_path, "\n".join(["name,x,y,gain,unit", *rows, "B,1,1,3,m", "XX,2,2,7,m"]))
    expected = {"XX.A..HNZ": 2e5, "XX.A..HH": 6e8, "XX.B..EHZ": 3, "B.x": 3}
    expected |= dict.fromkeys(["XX.A..BHZ", "XX.A", "YY.A..HHZ", "XX.C..HHZ"], 1)
    assert {name: found.of(name).counts for name in expected} == expected


def test_a_gain_that_is_unreadable_or_in_doubt_is_named_and_not_used(tmp_path, caplog):
    rows = ["a,0,0,high,m", "b,1,1,0,m", "c,2,2,5,m", "c,2,2,6,m", "d,3,3,,m", "e,4,4,2.5,Pa"]
    found = gains(tmp_path, "\n".join(["name,x,y,gain,unit", *rows]))
    assert list(map(found.of, "abcde")) == [Gain()] * 4 + [Gain(2.5, "Pa")]
    assert "a, b, c, d" in caplog.text.replace("'", "").replace(" and", ",")


def test_an_fdsn_list_gives_each_channels_last_gain(tmp_path):
    head = "#Network|Station|Location|Channel|Latitude|Longitude|Scale|ScaleFreq|ScaleUnits"
    rows = ["|HHZ|36|-120|4e8|1|M/S", "|HHZ|36|-120|6e8|1|M/S", "10|HNZ|36|-120|2e5|1|M/S**2"]
    found = gains(tmp_path, "\n".join([head, *(f"BP|FROB|{row}" for row in rows)]))
    assert found.of("BP.FROB..HHZ") == (6e8, "m/s")
    assert found.of("BP.FROB.10.HNZ") == (2e5, "m/s2")


def test_station_xml_gives_gains(tmp_path):
    obspy.read_inventory().write(str(tmp_path / "a.xml"), "STATIONXML")
    found = Gains(read_stations(tmp_path / "a.xml"))
    response = obspy.read_inventory().get_response("BW.RJOB..EHZ", obspy.UTCDateTime(2020, 1, 1))
    assert found.of("BW.RJOB..EHZ") == (response.instrument_sensitivity.value, "m/s")


def test_openeew_is_known_by_its_axes_and_rate():
    found = Gains({})
    for name, rate in {"007.x": 31.25, "phone.x": 100.0, "flow": 31.25}.items():
        found.note(name, rate)
    assert [found.of(name).unit for name in ("007.x", "phone.x", "flow")] == ["cm/s2", "", ""]


@pytest.mark.parametrize("unit", ["Nm", "N m", "mM"])
def test_a_unit_that_is_no_length_keeps_its_capitals(unit):
    assert plain_unit(unit) == unit
