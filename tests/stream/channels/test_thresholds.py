import pytest

from netcp_core.errors import InputError
from netcp_stream import Threshold
from netcp_stream.channels.stations import read_stations
from netcp_stream.channels.thresholds import Thresholds, read_thresholds


def read(tmp_path, text):
    (path := tmp_path / "limits.csv").write_text(text)
    return read_thresholds(path)


@pytest.mark.parametrize(
    "text",
    [
        "channel,high,low\na,1.5,NaN\nb,,-2\n",
        "Alarm limits\nTag;Min;Max\na;;1,5\nb;−2;n/a\n",
        "channel,high,low\na,1.500,\nb,,-2\n",
        "Tag,Min,Max,Lo,High alarm\na,0,100,,1.5\nb,-10,10,-2,\n",
        "station\tlow\thigh (m)\n a \t\t1.5 m\nb\t-2\n",
    ],
)
def test_a_table_is_read_however_it_is_written(tmp_path, text):
    assert read(tmp_path, text) == (Threshold("a", 1.5), Threshold("b", low=-2))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("channel,level\na,1\n", "high or low; it has channel, level"),
        ("channel,high\n", "no thresholds"),
        ("channel,high\na,1\nb,lots\n", "'lots', under 'high' for 'b'"),
        ("channel,high\na,1\nb,\n", "'b' has neither"),
        ("channel,high\na,inf\n", "finite"),
        ("channel,high\na,1\n,2\n", "names no channel"),
        ("channel,high,low\na,1,2\n", "low for 'a', 2, is not under its high, 1"),
        ("channel;high\na;1,500\n", "'1,500' could.*add a 0"),
        ("channel;high\na;1.500\n", "'1.500' could"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"limits.csv.*{cause}"):
        read(tmp_path, text)


def test_the_closest_rows_win_on_each_side_and_rows_of_one_name_are_stages():
    rows = [("*", 1, -1), ("CI.*", 2), ("CLC", 3), ("CLC", 4), ("011", 5), ("Flow [l/s]", 6)]
    table = Thresholds(Threshold(*row) for row in [*rows, ("typo", 7)])
    names = ["tank", "CI.WBM..HNZ", "CI.CLC..HNZ", "011.x", "Flow [l/s]"]
    found = [[limit.value for limit in table.limits(name)] for name in names]
    assert found == [[1, -1], [2, -1], [3, 4, -1], [5, -1], [6, -1]]
    assert table.unmatched(names) == ["typo"]


def test_a_written_unit_is_converted_to_its_stations(tmp_path, caplog):
    listed = "name,x,y,unit\nriver,0,0,m\nCI.A,1,0,m/s2\nCI.B,2,0,m/s\noven,3,0,°C\n"
    (tmp_path / "stations.csv").write_text(listed, "utf-8")
    stations, path = read_stations(tmp_path / "stations.csv"), tmp_path / "limits.csv"
    rows = "river,60,\nCI.A,0.1 g,\nCI.*,2,mm/s\nA,50,cm/s²\noven,200,°C\nother,5,\n"
    path.write_text(f"channel,high (cm),unit\n{rows}", "utf-8")
    highs = [row.high for row in read_thresholds(path, stations)]
    assert highs == [0.6, 0.980665, 0.002, 0.5, 200, 5]
    assert "not converted from cm, so" in caplog.text
    path.write_text("channel,high\nCI.*,0.5 m/s2\n")
    with pytest.raises(InputError, match="is in m/s2, but its stations are in m/s and m/s2"):
        read_thresholds(path, stations)
