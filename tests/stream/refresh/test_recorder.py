import shutil

import numpy as np
import obspy
import pytest

from netcp_stream import Packet
from netcp_stream.refresh import RecordSettings, recorder
from netcp_stream.refresh.recorder import Recorder
from netcp_stream.wire.miniseed import read_names, seed_name
from replay_tools import open_recording

START_NS = 1_700_000_000_123_456_000
NAMES = [
    "BP.FROB..BP1",
    "FP1-F7",
    "fp1-f7",
    "Volume Flow RateRMS",
    '../a/+#<"=\n',
    "AM.R1234X.00.EHZ",
]


def seconds_of(name, count, start_ns=START_NS, first=0):
    samples = np.random.default_rng(first).integers(-9999, 9999, (count, 1, 100), np.int32)
    return [
        Packet((name,), start_ns + (first + k) * 10**9, 100.0, samples[k]) for k in range(count)
    ]


def record(folder, packets, every=10, into=None, **settings):
    into = into or Recorder(folder, RecordSettings(**settings))
    for count, packet in enumerate(packets, 1):
        into.add(packet)
        if count % every == 0:
            into.flush()
    into.flush()
    return into


def read_with_obspy(folder):
    return obspy.read(str(folder / "*.mseed")).merge().split().sort()


def test_names_and_samples_survive_in_obspy_and_in_replay(tmp_path):
    samples = np.random.default_rng(0).integers(-9999, 9999, (len(NAMES), 3000), np.int32)
    packets = [
        Packet(tuple(NAMES), START_NS + at * 10**7, 100.0, samples[:, at : at + 25])
        for at in range(0, 3000, 25)
    ]
    record(tmp_path, packets[:50], keep=100)
    record(tmp_path, packets[50:], keep=100)
    assert len(list(tmp_path.glob("*.mseed"))) > 2
    ours = {trace.channels[0]: trace for trace in open_recording([tmp_path]).traces()}
    theirs = {trace.id: trace for trace in read_with_obspy(tmp_path)}
    assert sorted(ours) == sorted(NAMES)
    assert seed_name(NAMES[0]) == NAMES[0]
    for name, row in zip(NAMES, samples, strict=True):
        trace = theirs[seed_name(name)]
        assert ours[name].samples[0].tolist() == trace.data.tolist() == row.tolist()
        assert ours[name].start_ns == trace.stats.starttime.ns == START_NS


@pytest.mark.parametrize("rate", [1 / 3600, 1 / 60, 0.95, 31.25, 40.000016, 256 / 3, 44_100.0])
@pytest.mark.parametrize(
    "samples",
    [
        np.array([-(2**31), 2**31 - 1, 0], np.int32),
        np.array([-(2**15), 2**15 - 1, 0], np.int16),
        np.array([1e-30, np.nan, 0.1], np.float32),
        np.array([1e6 + 1e-9, np.nan, np.pi]),
    ],
    ids=lambda samples: samples.dtype.name,
)
def test_every_sample_type_and_rate_is_kept_without_loss(tmp_path, samples, rate):
    record(tmp_path, [Packet(("a",), 0, rate, samples[None])])
    (trace,) = read_with_obspy(tmp_path)
    np.testing.assert_array_equal(trace.data, samples)
    assert trace.stats.sampling_rate == pytest.approx(rate, rel=1e-6)  # What the header holds.


def test_a_gap_stays_a_gap(tmp_path):
    packets = seconds_of("a", 9)
    record(tmp_path, packets[:3] + packets[4:])
    assert [len(trace) for trace in read_with_obspy(tmp_path)] == [300, 500]


@pytest.mark.parametrize("every", [3, 1000])
def test_the_newest_seconds_are_kept_however_fast_they_come(tmp_path, every):
    for first in range(0, 600, 100):  # Restarts must not age the record either.
        kept = record(tmp_path, seconds_of("a", 100, first=first), every, keep=160)
    (trace,) = read_with_obspy(tmp_path)
    assert trace.stats.endtime.ns == START_NS + 600 * 10**9 - 10**7
    assert 160 <= len(trace) / 100 == kept.seconds <= 180


def test_size_is_bounded_and_the_names_of_departed_channels_go(tmp_path):
    packets = seconds_of("old", 20) + seconds_of("a", 1000) + seconds_of("new", 1)
    kept = record(tmp_path, packets, max_bytes=2**16)
    assert (
        2**15 < sum(path.stat().st_size for path in tmp_path.glob("*.mseed")) == kept.size <= 2**16
    )
    assert sorted(read_names(tmp_path).values()) == ["a", "new"]


def test_a_wrong_clock_neither_empties_nor_spoils_the_record(tmp_path):
    packets = seconds_of("a", 50) + seconds_of("b", 2, 4 * 10**18) + seconds_of("c", 2, 76 * 10**17)
    kept = record(tmp_path, packets, keep=100)
    assert sorted(map(len, read_with_obspy(tmp_path))) == [200, 5000]
    assert kept.dropped["unrepresentable"] == 200


def test_held_files_neither_grow_nor_go(tmp_path):
    kept = record(tmp_path, seconds_of("a", 31), keep=32)
    held = {path: path.read_bytes() for path in kept.hold()}
    record(tmp_path, seconds_of("a", 100, first=31), into=kept)
    assert held == {path: path.read_bytes() for path in held}
    kept.release()
    assert held.keys().isdisjoint(kept.hold())  # Though no data has come since.
    assert not any(path.exists() for path in held)


def test_a_torn_file_and_corrupt_lists_are_mended_at_the_start(tmp_path):
    record(tmp_path, seconds_of("a", 10))
    with next(tmp_path.glob("*.mseed")).open("ab") as file:
        file.write(b"000009D torn")
    for path in tmp_path.glob("*.json"):
        path.write_text("{")
    record(tmp_path, seconds_of("a", 10, first=10))
    assert {path.stat().st_size % 512 for path in tmp_path.glob("*.mseed")} == {0}
    assert [(c.name, c.samples) for c in open_recording([tmp_path]).channels] == [("a", 2000)]


def test_a_bad_disk_is_logged_once_counted_and_outlasted(tmp_path, caplog):
    folder = tmp_path / "record"
    kept = record(folder, seconds_of("a", 5))
    shutil.rmtree(folder)
    folder.write_text("in the way")
    record(folder, seconds_of("a", 20, first=5), into=kept)
    assert (kept.failures, kept.dropped["disk"]) == (2, 2000)
    assert caplog.text.count("cannot record") == 1
    folder.unlink()
    record(folder, seconds_of("a", 5, first=25), into=kept)
    assert [(c.name, c.samples) for c in open_recording([folder]).channels] == [("a", 500)]


def test_a_stalled_disk_costs_bounded_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "MAX_PENDING_BYTES", 9000)
    kept = record(tmp_path, seconds_of("a", 100), every=1000)
    assert 0 < kept.dropped["backlog"] == 10_000 - len(read_with_obspy(tmp_path)[0])
