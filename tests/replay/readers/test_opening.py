"""Folders, globs, filters and limits; the smaller formats; and damaged files of every kind."""

import gzip
import io
import json
import pickle

import edfio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from netcp_core import InputError
from replay_tools import ReadOptions, open_recording
from replay_tools.readers import other, source
from tests.support.waveforms import START, miniseed, noise, notes, obspy, trace

ARRAY = np.random.default_rng(0).normal(size=(3, 20_000))


@pytest.fixture
def folder(tmp_path):
    for station in ("AAA", "BBB"):
        (tmp_path / f"{station}.mseed").write_bytes(miniseed(noise(500), f"XX.{station}..HHZ"))
    return tmp_path


def test_a_folder_passes_over_what_is_not_a_waveform(folder):
    (folder / "picks.csv").write_text(
        "time,snr\n2024-01-31 10:00:01,3.5\n2024-01-31 10:00:02,4.5\n"
    )
    (folder / "map.png").write_bytes(b"\x89PNG" + bytes(range(256)))
    (folder / "again").symlink_to(folder)
    recording = open_recording(folder)
    assert recording.names == ["XX.AAA..HHZ", "XX.BBB..HHZ"]
    assert "picks.csv" in notes(recording) and "map.png" in notes(recording)


def test_a_glob_is_expanded_and_no_file_is_read_twice(folder):
    recording = open_recording([folder / "B*.mseed", folder / "*.mseed"])
    assert [(c.name, c.samples) for c in recording.channels] == [
        ("XX.BBB..HHZ", 500),
        ("XX.AAA..HHZ", 500),
    ]
    with pytest.raises(InputError, match="no such file"):
        open_recording(folder / "*.edf")


def test_a_filter_that_matches_nothing_lists_the_channels(folder):
    with pytest.raises(InputError, match=r"'\*BHZ'; the channels are XX.AAA..HHZ, XX.BBB..HHZ"):
        open_recording(folder, ReadOptions(channels=("*BHZ",)))
    recording = open_recording(folder, ReadOptions(exclude=("*AAA*", "CCC")))
    assert {packet.channels for packet in recording.packets()} == {("XX.BBB..HHZ",)}
    assert "no channel matches 'CCC'" in notes(recording)


@pytest.mark.parametrize("array", [ARRAY, ARRAY.T, ARRAY.T.copy(), ARRAY.astype(">f8")])
def test_an_array_is_read_either_way_round(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match="--rate"):
        open_recording(tmp_path / "a.npy")
    traces = open_recording(tmp_path / "a.npy", ReadOptions(rate=50)).traces()
    np.testing.assert_array_equal(np.concatenate([trace.samples for trace in traces]), ARRAY)


def test_an_npz_may_give_its_rate_and_names(tmp_path):
    np.savez_compressed(tmp_path / "a.npz", data=ARRAY, rate=50, channels=["a", "b", "c"])
    np.savez(tmp_path / "b.npz", flow=ARRAY[0], heat=ARRAY[1], fs=2.0)
    channels = open_recording(tmp_path).channels
    assert [(c.name, c.rate) for c in channels] == [
        ("a", 50),
        ("b", 50),
        ("c", 50),
        ("flow", 2),
        ("heat", 2),
    ]


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_pickles_are_never_loaded(tmp_path):
    trap = Trap(tmp_path / "sprung")
    np.save(tmp_path / "a.npy", np.array([trap, trap]))
    (tmp_path / "b.pickle").write_bytes(pickle.dumps([obspy.Stream(), trap], protocol=2))
    for name in ("a.npy", "b.pickle"):
        with pytest.raises(InputError):
            open_recording(tmp_path / name, ReadOptions(rate=1))
    assert not trap.path.exists()


@pytest.mark.parametrize("kind", ["SAC", "SACXY", "GSE2", "SLIST", "TSPAIR", "SH_ASC"])
def test_other_formats_go_through_obspy(tmp_path, kind):
    trace(noise(500)).write(str(tmp_path / "a"), format=kind)
    (found,) = open_recording(tmp_path / "a").traces()
    assert (found.start_ns, found.rate) == (START.ns, pytest.approx(100))
    np.testing.assert_array_equal(found.samples[0], noise(500))


def test_without_obspy_the_error_names_the_extra(tmp_path, monkeypatch):
    trace(noise(500)).write(str(tmp_path / "a"), format="SAC")
    monkeypatch.setattr(other, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"netcp\[obspy\]"):
        open_recording(tmp_path / "a")


def openeew(last, **more):
    return json.dumps(
        {
            "device_id": "007",
            "sr": 2,
            "device_t": last,
            "x": [1, 2],
            "y": [3, 4],
            "z": [5, 6],
            **more,
        }
    )


def test_openeew_lines_are_sorted_and_timed_by_their_last_sample(tmp_path):
    (tmp_path / "a").write_text("\n".join([openeew(101.5), '{"device_id": "0', "", openeew(100.5)]))
    recording = open_recording(tmp_path / "a")
    x, _, z = recording.traces()
    assert (x.channels, x.start_ns, z.samples.tolist()) == (("007.x",), 100 * 10**9, [[5, 6, 5, 6]])
    assert "line 2" in notes(recording)


@pytest.mark.parametrize("indent", [None, 2])
def test_openeew_messages_may_be_a_json_list_and_hold_nan(tmp_path, indent):
    messages = [json.loads(openeew(100.5, x=[np.nan, 2])), json.loads(openeew(101.5))]
    (tmp_path / "a").write_text(json.dumps(messages, indent=indent))
    x = open_recording(tmp_path / "a").traces()[0]
    np.testing.assert_array_equal(x.samples, [[np.nan, 2, 1, 2]])


def test_an_openeew_device_with_a_wrong_clock_is_pointed_out(tmp_path):
    (tmp_path / "a").write_text(openeew(100.5, cloud_t=1900.0))
    assert "clock of device '007'" in notes(open_recording(tmp_path / "a"))


def test_a_file_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "ALWAYS_UNPACKED_BYTES", 2**20)
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"0\n" * 2**22))
    with pytest.raises(InputError, match="limit of 200 times"):
        open_recording(tmp_path / "a.gz")


def test_a_spreadsheet_is_told_apart(tmp_path):
    (tmp_path / "a.csv").write_bytes(b"PK\x03\x04" + bytes(26) + b"[Content_Types].xml")
    with pytest.raises(InputError, match="save it as CSV"):
        open_recording(tmp_path / "a.csv")


def saved(save, *arrays, **named):
    buffer = io.BytesIO()
    save(buffer, *arrays, **named)
    return buffer.getvalue()


SOUND = [
    miniseed(noise(300), reclen=256),
    edfio.Edf([edfio.EdfSignal(ARRAY[0, :40], 10)], annotations=[]).to_bytes(),
    saved(np.save, ARRAY[:, :9]),
    saved(np.savez_compressed, x=ARRAY[0, :9], rate=2),
    "\n".join(map(openeew, (1.5, 2.5))).encode(),
    b"Pump\ndate;time;a;b\n" + b"".join(b"13.01.24;10:00:0%d;1,5;-2\n" % n for n in range(6)),
    b"t,tag,value\n" + b"".join(b"%d,%c,1.5\n" % (n // 2, 97 + n % 2) for n in range(8)),
    gzip.compress(b"a b\n1 2\n3 4\n", mtime=0),
]
EDITS = st.tuples(
    st.floats(0, 1),
    st.integers(0, 3),
    st.binary(max_size=3) | st.text('0199e-+.,;:" \n#', max_size=4).map(str.encode),
)


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=300)
@given(st.sampled_from(SOUND), st.lists(EDITS, max_size=4), st.sampled_from([None, 2.0]))
def test_a_damaged_file_is_read_or_refused_and_never_crashes(tmp_path_factory, sound, edits, rate):
    content = bytearray(sound)
    for place, length, new in edits:
        at = int(place * min(len(content), 800))
        content[at : at + length] = new
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(content)
    try:
        recording = open_recording(path, ReadOptions(rate=rate), quiet=True)
    except InputError as error:
        assert str(path) in str(error)
    else:
        sent = sum(packet.samples.size for packet in recording.packets())
        assert sent == sum(channel.samples for channel in recording.channels) > 0
