"""The small text files that users write: configs, station lists and picks."""

import gzip
import io

import pytest

from netcp_core import InputError
from netcp_stream.channels.selection import ChannelFilter
from netcp_stream.files.tables import read_table
from netcp_stream.files.text import decode_text, open_text, read_text

TEXT = "name,x\nMýri,1.5\nHöfn,2\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_text_is_the_same_in_any_encoding(encoding, ending, caplog):
    assert decode_text(TEXT.replace("\n", ending).encode(encoding), "a.csv") == TEXT
    assert ("a.csv is not UTF-8" in caplog.text) == (encoding == "cp1252")


@pytest.mark.parametrize("word", ["°C", "µ", "Ω", "流量", "😀", "p@ß§$%&ü"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_unicode_is_never_taken_for_a_code_page_wherever_a_buffer_ends(word, encoding):
    text = "".join(f"{row};{word};-{row % 7}\n" for row in range(200))
    assert decode_text(word.encode(encoding), "secret") == word
    for size in range(600, 640, 2):
        assert open_text(io.BufferedReader(io.BytesIO(text.encode(encoding)), size)).read() == text


def test_windows_1252_has_its_own_signs():
    assert decode_text("débit;€;–".encode("cp1252"), "a") == "débit;€;–"


def test_what_is_not_text_is_refused(tmp_path):
    with pytest.raises(InputError, match="not a text file"):
        decode_text(bytes(range(256)), "a")
    with pytest.raises(InputError, match="absent"):
        read_text(tmp_path / "absent")


@pytest.mark.parametrize(
    "text",
    [
        TEXT,
        TEXT.replace(",", " ; "),
        TEXT.replace(",", "\t"),
        TEXT.replace(",", "  "),
        "sep=;\n" + TEXT.replace(",", ";"),
        "Stations,\n,\n# a note, with commas, too\n" + TEXT.replace("\n", ",\n\n"),
        "Exported,today\n" + TEXT,
        "#" + TEXT.replace(",", "|"),
    ],
)
def test_a_table_is_found_among_titles_and_blanks(tmp_path, text):
    (tmp_path / "a").write_text(text, "utf-8")
    table = read_table(tmp_path / "a", ["name"])
    assert table[:2] == (["name", "x"], [["Mýri", "1.5"], ["Höfn", "2"]])


def test_a_row_with_too_many_cells_is_an_error(tmp_path):
    (tmp_path / "a").write_text(TEXT.replace("1.5", "1,5"), "utf-8")
    with pytest.raises(InputError, match="line 2 has 3 cells"):
        read_table(tmp_path / "a", ["name"])


def test_a_filter_takes_globs_and_literal_names():
    names = ["Flow [l/s]", "Flow l", "BP.FROB..BP1", "BP.VCAB..BP1"]
    assert ChannelFilter(["BP.*"], ["*VCAB*"]).choose(names) == ["BP.FROB..BP1"]
    assert ChannelFilter(["Flow [l/s]"])("Flow [l/s]")
    assert ChannelFilter().choose(names) == names


def test_a_gzipped_file_is_read_or_its_damage_named(tmp_path):
    path, packed = tmp_path / "picks.csv.gz", gzip.compress("Zürich,1\r\n".encode())
    path.write_bytes(packed)
    assert read_text(path) == "Zürich,1\n"
    path.write_bytes(packed[:-9])
    with pytest.raises(InputError, match="compressed data is damaged"):
        read_text(path)


def test_a_row_of_units_joins_the_headings_of_any_small_table(tmp_path):
    (tmp_path / "a").write_text("depth,vp,rock\nm,km/s,-\n0,4.5,tuff\n")
    table = read_table(tmp_path / "a", ["depth", "vp"])
    assert table[:2] == (["depth (m)", "vp (km/s)", "rock"], [["0", "4.5", "tuff"]])
