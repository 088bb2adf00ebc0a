"""miniSEED files against ObsPy, and with the damage that archives really have."""

import gzip
import warnings

import numpy as np
import pymseed
import pytest

from netcp_core import InputError
from netcp_stream.wire import miniseed as wire
from netcp_stream.wire.miniseed import seed_name, write_names
from replay_tools import open_recording
from replay_tools.readers import miniseed as reader
from tests.support.waveforms import START, flatten, manifest, miniseed, noise, notes, obspy

SAMPLES = noise(4000)


def by_obspy(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stream = obspy.read(path)
    for trace in stream:
        if trace.data.dtype.kind in "if" and trace.stats.npts and trace.stats.sampling_rate:
            yield trace.id, trace.stats.starttime.ns, trace.stats.sampling_rate, trace.data


def by_pymseed(path):
    """ObsPy does not read version 3."""
    for trace in pymseed.MS3TraceList.from_file(str(path), unpack_data=True):
        name = ".".join(pymseed.sourceid2nslc(trace.sourceid))
        for segment in trace:
            if segment.sampletype in ("i", "f", "d") and segment.numsamples:
                yield name, segment.starttime, segment.samprate, segment.np_datasamples.copy()


def test_every_library_test_file_gives_the_librarys_samples_and_times(data, subtests):
    folder = data / "formats" / "mseed"
    for entry in manifest(folder):
        with subtests.test(entry["file"]):
            path = folder / entry["file"]
            expected = sorted(
                (by_pymseed if entry["version"] == "3" else by_obspy)(path), key=lambda t: t[:2]
            )
            if not expected:
                with pytest.raises(InputError, match="no waveform"):
                    open_recording(path)
                continue
            found = flatten(open_recording(path).packets(seconds=600))
            assert set(found) == {name for name, *_ in expected}
            for name, (times, values) in found.items():
                parts = [part for other, *part in expected if other == name]
                true = [
                    start + np.rint(np.arange(len(x)) * 1e9 / rate).astype(int)
                    for start, rate, x in parts
                ]
                np.testing.assert_array_equal(values, np.concatenate([x for *_, x in parts]))
                # The libraries put a whole trace on its first record's clock, and we keep each
                # record's own. Version 2 states those to a ten-thousandth of a second.
                assert times[0] // 1000 == true[0][0] // 1000
                assert np.abs(times - np.concatenate(true)).max() <= 100_000


@pytest.mark.parametrize(
    ("name", "note"),
    [("fullseed.mseed", "volume headers"), ("single_record_plus_noise_record.mseed", "noise")],
)
def test_what_is_not_a_waveform_is_named(data, name, note):
    assert note in notes(open_recording(data / "formats/mseed/obspy" / name))


def read(tmp_path, content):
    (tmp_path / "file").write_bytes(content)
    return open_recording(tmp_path / "file")


def records(content, size=512):
    return [content[at : at + size] for at in range(0, len(content), size)]


def test_logs_encodings_and_record_lengths_may_be_mixed(tmp_path):
    log = miniseed(np.frombuffer(b"GPS lock lost", "S1"), "XX.AAA..LOG", encoding="ASCII")
    first = miniseed(SAMPLES[:1000], reclen=256, encoding="STEIM1")
    second = miniseed(SAMPLES[1000:].astype("f4"), at=10, reclen=4096, byteorder="<")
    recording = read(tmp_path, second + log + first)
    (trace,) = recording.traces()
    np.testing.assert_array_equal(trace.samples[0], SAMPLES)
    assert "log, text or empty records: 1 (on 'XX.AAA..LOG')" in notes(recording)


@pytest.mark.parametrize("index", [0, 3])
@pytest.mark.parametrize(
    "damage",
    [
        lambda record: b"\xde\xad" * 32 + record[64:],
        lambda record: record[:300] + bytes([record[300] ^ 1]) + record[301:],
        lambda record: record[:200],
    ],
    ids=["header", "one bit of the samples", "cut short"],
)
def test_a_damaged_record_loses_only_itself(tmp_path, damage, index):
    parts = records(miniseed(SAMPLES))
    kept = [wire.decode(part)[0].samples[0] for at, part in enumerate(parts) if at != index]
    parts[index] = damage(parts[index])
    recording = read(tmp_path, b"".join(parts))
    (_, values), *_ = flatten(recording.packets()).values()
    np.testing.assert_array_equal(values, np.concatenate(kept))
    assert f"at offset {512 * index}: damaged" in notes(recording)


def test_a_truncated_last_record_is_reported_with_its_offset(tmp_path):
    content = miniseed(SAMPLES)
    recording = read(tmp_path, content[:-100])
    (trace,) = recording.traces()
    assert 3600 < trace.samples.size < 4000
    np.testing.assert_array_equal(trace.samples[0], SAMPLES[: trace.samples.size])
    assert f"offset {len(content) - 512}" in notes(recording) and "cut short" in notes(recording)


def test_a_truncated_gzip_keeps_what_it_has(tmp_path):
    recording = read(tmp_path, gzip.compress(miniseed(SAMPLES))[:-2000])
    assert 2000 < recording.channels[0].samples < 4000 and "cut short" in notes(recording)


def test_records_that_straddle_the_read_buffer_are_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "MAX_RECORD_BYTES", 600)
    monkeypatch.setattr(reader, "_BUFFER_BYTES", 700)
    parts = records(miniseed(SAMPLES))
    (trace,) = read(tmp_path, b"".join([*parts[:2], b"\xaa" * 3333, *parts[2:]])).traces()
    np.testing.assert_array_equal(trace.samples[0], SAMPLES)


def test_a_day_in_5000_fragments_decodes_each_record_twice_and_no_more(tmp_path, monkeypatch):
    template = bytearray(miniseed(SAMPLES[:10], rate=1.0, reclen=256))
    content = bytearray()
    for second in np.random.default_rng(0).permutation(5000) * 17:
        template[24:27] = second // 3600, second // 60 % 60, second % 60
        content += template
    calls = []
    monkeypatch.setattr(reader, "parse_record", lambda b: calls.append(1) or wire.parse_record(b))
    recording = read(tmp_path, content)
    starts = [packet.start_ns for packet in recording.packets(seconds=60)]
    assert (recording.channels[0].samples, recording.channels[0].gaps) == (50_000, 4999)
    assert starts == sorted(starts)
    assert len(calls) <= 2 * 5000 + 1  # Once to index it, once to load it.


def test_an_sds_archive_is_merged_by_time(tmp_path):
    for station in ("AAA", "BBB"):
        for day, part in enumerate(np.split(SAMPLES, 2)):
            path = tmp_path / f"2024/XX/{station}/HHZ.D/XX.{station}..HHZ.D.2024.03{day + 1}"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(miniseed(part, f"XX.{station}..HHZ", at=50_380 + 20 * day))
    packets = list(open_recording(tmp_path).packets())
    assert [p.start_ns for p in packets] == [(START + 50_380 + n / 4).ns for n in range(160)]
    assert {packet.channels for packet in packets} == {("XX.AAA..HHZ", "XX.BBB..HHZ")}


def test_recorded_channels_get_their_real_names_back(tmp_path):
    name = "Volume Flow RateRMS"
    write_names(tmp_path, {seed_name(name): name})
    (tmp_path / "a.mseed").write_bytes(miniseed(SAMPLES, seed_name(name)))
    recording = open_recording(tmp_path)
    assert (recording.names, recording.notes) == ([name], [])
