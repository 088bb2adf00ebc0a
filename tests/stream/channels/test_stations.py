import math
from itertools import combinations

import openpyxl
import pytest

from netcp_core.errors import InputError
from netcp_stream.channels.sites import locate
from netcp_stream.channels.stations import read_stations
from tests.support.waveforms import obspy


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "stations.csv").write_text(text, encoding)
    return read_stations(tmp_path / "stations.csv")


def great_circle(a, b):
    (lat1, lon1), (lat2, lon2) = (map(math.radians, place) for place in (a, b))
    across = math.cos(lat1) * math.cos(lat2) * math.sin((lon2 - lon1) / 2) ** 2
    return 2 * 6371 * math.asin(math.sqrt(math.sin((lat2 - lat1) / 2) ** 2 + across))


@pytest.mark.parametrize(
    "places",
    [
        [(64.68, -17.13), (65.02, -17.09), (64.93, -16.67)],
        [(-17.0, 179.8), (-17.3, -179.7), (-16.5, 180.1)],
        [(89.5, 0), (89.5, 120), (89.0, -120)],
    ],
    ids=["iceland", "date line", "pole"],
)
def test_distances_are_those_on_the_globe(tmp_path, places):
    rows = "".join(f"{lat},{lon},s{k}\n" for k, (lat, lon) in enumerate(places))
    stations = read(tmp_path, "Latitude,Longitude,Name\n" + rows)
    for i, j in combinations(range(3), 2):
        distance = math.dist(stations[f"s{i}"], stations[f"s{j}"])
        assert distance == pytest.approx(great_circle(places[i], places[j]), rel=1e-3)


def test_east_is_x_and_north_is_y(tmp_path):
    stations = read(tmp_path, "name,lat,lon\nsouthwest,10,10\nnortheast,10.1,10.3\n")
    assert stations["northeast"] == pytest.approx((16.4, 5.56), abs=0.05)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("name,x,y\nÅ,1.5,-2\n", "utf-8-sig"),
        ("Sensors\n\nName;X;Y\nÅ;1,5;-2\n;;\n", "cp1252"),
        ("Station\tEasting (m)\tNorthing (m)\nÅ\t1500\t−2000\n", "utf-16"),
        ("name,x,y\n,-,-\nÅ,１．５,(2)\n", "utf-8"),
        ('name,x （m）,y （m）\nA\u030a,"1,500.0",-2000\n', "utf-8"),
        ("name;x (m);y (m)\nÅ;1.500,0;-2.000\nTotal;1.500,0;-2.000\n", "utf-8"),
        ("name,x,y\nÅ,1500 m,-2 km\n", "utf-8"),
        ("y_km,x_km,name\n-2,1.5,Å\n-2,1.5,Å\n", "utf-8"),
    ],
)
def test_tables_as_people_save_them(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == {"Å": (1.5, -2.0)}


def test_a_row_of_units_counts_as_headings_do(tmp_path):
    assert read(tmp_path, "name,x,y\n,[m],km\nA,1500,2\n") == {"A": (1.5, 2)}


@pytest.mark.parametrize("name", ["station_id", "Seed ID", "trace_id", "tag", "Sensor"])
def test_a_station_is_headed_as_in_a_table_of_onsets(tmp_path, name):
    assert read(tmp_path, f"{name},x,y\nA,1,2\n") == {"A": (1, 2)}


@pytest.mark.parametrize(
    "text",
    [
        "name,Latitude (°S),Longitude (°W)\nA,33.4°,70.6°",
        "name,lat,lon\nA,33.4°S,70.6 W",
        "name;lat;lon\nA;-33,400;-70,600",
    ],
)
def test_degrees_as_people_write_them(tmp_path, text):
    assert read(tmp_path, text).centre == pytest.approx((-33.4, -70.6))


def test_an_fdsn_station_list(tmp_path):
    header = "#Network|Station|Latitude|Longitude|Elevation|SiteName\n"
    rows = "BP|FROB|35.91|-120.48|231|Froelich\nBP|CCRB|35.95|-120.55|595|Cholame Creek\n"
    heights = {name: at.elevation for name, at in read(tmp_path, header + rows).items()}
    assert heights == {"BP.FROB": 231, "BP.CCRB": 595}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,height\na,1\n", "needs the columns.*it has name, height"),
        ("name,x,y\n", "no stations"),
        ("name,lat,lon\na,-120,35\n", "'-120' cannot be the latitude of 'a'"),
        ("name,x,y\na,1,\n", "'' cannot be the y of 'a'"),
        ("name,x,y\na,1,1\na,2,2\n", "twice"),
        ('name,x,y\na,"1,500",2\n', "thousands"),
        ("name,x (ft),y (ft)\na,1,1\n", "must be km, m"),
    ],
)
def test_a_bad_table_is_refused_with_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_a_channel_takes_the_most_exact_name():
    stations = {
        "FROB": (1, 1),
        "BP.FROB..BP2": (2, 2),
        "BP.CCRB": (3, 3),
        "BP": (4, 4),
        "7": (5, 5),
    }
    channels = ["BP.FROB..BP1", "BP.FROB..BP2", "BP.CCRB..BP1", "BP.LOST..BP1", "7.x"]
    assert [locate(channels, stations).get(name, [0])[0] for name in channels] == [1, 2, 3, 0, 5]


@pytest.mark.parametrize("error", ["#N/A", "#REF!", "#DIV/0!", "#NAME?", "#WERT!", "#NV"])
def test_a_row_that_begins_with_an_error_is_no_comment(tmp_path, error):
    with pytest.raises(InputError, match="of 'VARB'"):
        read(tmp_path, f"lat,lon,name\n35.9,-120.4,EADB\n{error},{error},VARB\n")
    with pytest.raises(InputError, match="has no name"):
        read(tmp_path, f"name,lat,lon\nEADB,35.9,-120.4\n{error},35.8,-120.5\n")


def test_a_row_that_is_commented_out_is_named(tmp_path, caplog):
    assert list(read(tmp_path, "name,x,y\nEADB,1,2\n#VARB,3,4\n")) == ["EADB"]
    assert "line 3 as a comment: #VARB" in caplog.text


def test_a_spreadsheet_gives_its_sheet_of_stations(tmp_path, caplog):
    book = openpyxl.Workbook()
    book.active.append(["Surveyed in May"])
    sheet = book.create_sheet("Sites")
    for row in (["Name", "x (m)", "y (m)"], [7, 1500, -2000.0], ["B", 1.234, 0]):
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    assert read_stations(tmp_path / "a.xlsx") == {"7": (1.5, -2), "B": (0.001234, 0)}
    assert "skipped Sheet" in caplog.text
    sheet["B3"] = "#N/A"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="x of 'B'"):
        read_stations(tmp_path / "a.xlsx")


def test_station_xml_gives_the_places_that_a_table_does(tmp_path, caplog):
    Station, Channel = obspy.core.inventory.Station, obspy.core.inventory.Channel
    channels = [Channel("HHZ", "", 35.9, -120.4, 0, 0), Channel("HHZ", "10", 35.95, -120.4, 0, 0)]
    stations = [
        Station("FROB", 35.9, -120.4, 0, channels),
        Station("VARB", 35.8, -120.5, 0, start_date="2010-01-01"),
        Station("VARB", 35.7, -120.5, 0, start_date="2001-01-01"),
    ]
    inventory = obspy.Inventory([obspy.core.inventory.Network("BP", stations)])
    inventory.write(str(tmp_path / "a.xml"), "STATIONXML")
    table = "name,lat,lon\nBP.FROB.10.HHZ,35.95,-120.4\nBP.FROB,35.9,-120.4\nBP.VARB,35.8,-120.5\n"
    assert read_stations(tmp_path / "a.xml") == read(tmp_path, table)
    assert "last place: BP.VARB" in caplog.text
    with pytest.raises(InputError, match="StationXML is damaged"):
        read(tmp_path, (tmp_path / "a.xml").read_text()[:-99])


@pytest.mark.parametrize(
    "text",
    [
        "station,name,x,y\nELMS,Elm Street,1,2",
        "name,code,x,y\nElm Street,ELMS,1,2",
        "station,code,x,y\nElm Street,ELMS,1,2",
        "Station name,station_id,code,x,y\nElm Street,7,ELMS,1,2",
    ],
)
def test_a_table_is_keyed_by_the_code_and_answers_to_the_name_too(tmp_path, text):
    stations = read(tmp_path, text)
    assert stations == {"ELMS": (1, 2)}
    assert len(locate(["XX.ELMS..HHZ", "Elm Street"], stations)) == 2


@pytest.mark.parametrize("second", ["north", ""])
def test_a_name_serves_where_the_code_is_shared_or_missing(tmp_path, second):
    stations = read(tmp_path, f"name,station,x,y\na,north,1,2\nb,{second},3,4\n")
    assert locate("ab", stations) == {"a": (1, 2), "b": (3, 4)}


@pytest.mark.parametrize(
    "text",
    [
        "name,x,y,elevation\nA,1,2,1524",
        "name,x,y,Elev (km)\nA,1,2,1.524",
        "name,x,y,elevation_ft\nA,1,2,5000",
        "name,x,y,Altitude (m a.s.l.)\nA,1,2,1524",
        "name,x,y,elevation\n,km,km,ft\nA,1,2,5000",
        "name,x,y,elevation\nA,1,2,1.524 km",
        'name,lat,lon,elevation\nA,1.5,2.5,"1,524"',
        "name;lat;lon;elevation\nA;1,5;2,5;1.524",
    ],
)
def test_elevations_are_in_metres(tmp_path, text):
    assert read(tmp_path, text)["A"].elevation == pytest.approx(1524)


@pytest.mark.parametrize("cell", ["", "#N/A", "-99999", "3 storeys"])
def test_an_elevation_that_cannot_be_read_is_named_and_loses_nothing_else(tmp_path, cell, caplog):
    stations = read(tmp_path, f"name,x,y,elevation\nA,1,2,-2500\nB,3,4,{cell}\n")
    assert [at.elevation for at in stations.values()] == [-2500, 0]
    assert "so 0 for B" in caplog.text


def test_a_borehole_sensor_in_station_xml_has_its_own_elevation(tmp_path):
    inventory = obspy.core.inventory
    heights = {"": 510, "10": 200}
    channels = [inventory.Channel("HHZ", at, 36, -120, m, 510 - m) for at, m in heights.items()]
    network = inventory.Network("BP", [inventory.Station("FROB", 36, -120, 510, channels)])
    obspy.Inventory([network]).write(str(tmp_path / "a.xml"), "STATIONXML")
    placed = locate([f"BP.FROB.{at}.HHZ" for at in heights], read_stations(tmp_path / "a.xml"))
    assert [at.elevation for at in placed.values()] == [510, 200]


def test_a_row_of_totals_is_told_from_a_station_by_all_its_names(tmp_path):
    table = "network,station,name,x,y\nXX.,A,Elm,1,2\nXX,B,Count,3,4\n"
    assert list(read(tmp_path, table)) == list(read(tmp_path, table + "Total,,,4,6\n"))
    assert list(read(tmp_path, table)) == ["XX.A", "XX.B"]
