"""The past from the record and the archive, against the samples that went in."""

import numpy as np
import pytest

from netcp_core.errors import InputError
from netcp_core.peaks.learning import Series
from netcp_stream import Onset, Packet
from netcp_stream.refresh import lookup
from netcp_stream.refresh.onset_archive import FILE_NAME, OnsetArchive
from netcp_stream.refresh.recorder import Recorder
from netcp_stream.refresh.settings import RecordSettings

SECOND = 10**9
START = 1_704_067_100 * SECOND  # A year ends 100 s later.
NAMES = ("BP.FROB..BP1", "Flow [l/s]", "other")


def record(state, rate, length=2000):
    samples = np.random.default_rng(0).standard_normal((len(NAMES), length))
    recorder = Recorder(state / "record", RecordSettings(keep=1e9))
    for first in range(0, length, 250):
        start_ns = START + round(first * SECOND / rate)
        recorder.add(Packet(NAMES, start_ns, rate, samples[:, first : first + 250]))
    recorder.flush()
    return samples


@pytest.mark.parametrize("rate", [100.0, 31.25, 1 / 3600, 1 / 86_400])
def test_every_sample_of_a_time_is_found_and_few_others(tmp_path, monkeypatch, rate):
    monkeypatch.setattr(lookup, "_BLOCK_BYTES", 4 * 512)
    samples, reader = record(tmp_path, rate), lookup.Lookup(tmp_path)
    for first, end in [(0, 10), (900, 1100), (1990, 2000)]:  # Later ones use what it has learned.
        times_ns = (START + round(k * SECOND / rate) for k in (first, end))
        found = {name: {} for name in NAMES[:2]}
        for name, (stamps, values) in reader.read(NAMES[:2], *times_ns):
            found[name] |= zip(np.rint((stamps - START) * rate / SECOND), values, strict=True)
        for row, own in zip(samples, found.values(), strict=False):
            assert [own[k] for k in range(first, end)] == row[first:end].tolist()
            assert len(own) < 700


def test_too_long_a_time_is_refused_unless_the_archive_has_its_readings(tmp_path, monkeypatch):
    record(tmp_path, 1.0)
    monkeypatch.setattr(lookup, "MOST_RECORDS", 5)
    whole = ["other"], START, START + 2000 * SECOND
    with pytest.raises(InputError, match="too long a time"):
        list(lookup.Lookup(tmp_path).read(*whole))

    archive = OnsetArchive(tmp_path / FILE_NAME, writing=True)
    archive.add_readings({"other": Series(np.array([START - 1, START]), np.array([1.0, 2.0]))})
    archive.add([("other", START, START, START, START, 0.9, "P", 3.0, None)], [], gap_ns=1)
    archive.close()
    (_, readings), (_, onset) = lookup.Lookup(tmp_path).read(*whole)
    assert (readings.values.tolist(), onset) == ([2.0], Onset("other", START, 0.9, "P", 3.0))


def test_damage_loses_only_itself(tmp_path):
    record(tmp_path, 100.0)
    (path,) = (tmp_path / "record").glob("*.mseed")
    whole = NAMES, START, START + 20 * SECOND
    before = len(list(lookup.Lookup(tmp_path).read(*whole)))
    path.write_bytes(b"\xff" * 512 + path.read_bytes()[512:] + b"torn")
    (tmp_path / FILE_NAME).write_text("not a database")
    assert len(list(lookup.Lookup(tmp_path).read(*whole))) == before - 1
