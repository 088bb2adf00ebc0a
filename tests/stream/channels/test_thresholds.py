import pytest

from netcp_core.errors import InputError
from netcp_stream import Threshold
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
