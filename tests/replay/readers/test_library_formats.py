"""Files that other libraries wrote give the samples, and so the onsets, that EDF or CSV gives."""

import gzip
import sys
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path

import edfio
import eeglabio.raw
import mne
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pybv
import pytest

from netcp_core import InputError
from netcp_stream import files
from netcp_stream.message import parse_time
from replay_tools import ReadOptions, detect, open_onsets, open_recording
from replay_tools.readers.delimited import cells
from tests.support.record_xdf import BURST_AT, NAMES, RATE, signal
from tests.support.waveforms import flatten, notes

SIGNAL = signal()
START = datetime(2024, 1, 31, 10)
START_NS = parse_time("2024-01-31T10:00:00Z")
MOMENTS = [START + timedelta(seconds=row / RATE) for row in range(SIGNAL.shape[1])]
DATED = ReadOptions(start_time=START.isoformat())


def write_edf(folder):
    whole = {"physical_range": (-32768, 32767), "digital_range": (-32768, 32767)}
    signals = [
        edfio.EdfSignal(x, RATE, label=n, **whole) for n, x in zip(NAMES, SIGNAL, strict=True)
    ]
    recording = edfio.Recording(startdate=START.date())
    edfio.Edf(signals, recording=recording, starttime=START.time()).write(folder / "a.edf")
    return folder / "a.edf"


def write_parquet(folder):
    pq.write_table(pa.table([MOMENTS, *SIGNAL], ["time", *NAMES]), folder / "a.parquet")
    return folder / "a.parquet"


def write_xlsx(folder):
    return workbook(folder, EEG=[["time", *NAMES], *zip(MOMENTS, *SIGNAL.tolist(), strict=True)])


def write_brainvision(folder):
    pybv.write_brainvision(
        data=SIGNAL / 1e6,
        sfreq=RATE,
        ch_names=NAMES,
        fname_base="a",
        folder_out=folder,
        meas_date=START,
    )
    return folder / "a.vhdr"


def raw_array(samples=SIGNAL, first_samp=0):
    info = mne.create_info([*NAMES, "STI"], RATE, ["eeg", "eeg", "stim"])
    raw = mne.io.RawArray(
        np.vstack([samples / 1e6, 0 * samples[0]]), info, first_samp, verbose=False
    )
    return raw.set_meas_date(START.replace(tzinfo=UTC) - timedelta(seconds=first_samp / RATE))


def write_fif(folder):
    raw_array(first_samp=700).save(folder / "a_raw.fif", verbose=False)
    return folder / "a_raw.fif"


def write_eeglab(folder, **more):
    eeglabio.raw.export_set(str(folder / "a.set"), SIGNAL / 1e6, RATE, NAMES, **more)
    return folder / "a.set"


def copy_xdf(folder):
    (folder / "a.xdf").write_bytes(Path(__file__).with_name("recorded.xdf").read_bytes())
    return folder / "a.xdf"


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title == "Hidden" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(folder / "a.xlsx")
    return folder / "a.xlsx"


WRITERS = {
    write_parquet: ("pyarrow", "parquet"),
    write_xlsx: ("python_calamine", "xlsx"),
    write_brainvision: ("mne", "eeg"),
    write_fif: ("mne", "eeg"),
    write_eeglab: ("mne", "eeg"),
    copy_xdf: ("pyxdf", "eeg"),
}


@pytest.fixture(scope="module", params=WRITERS)
def written(request, tmp_path_factory):
    return request.param(tmp_path_factory.mktemp("format")), *WRITERS[request.param]


def onsets(recording):
    changes = (m.body for m in detect(recording) if m.is_alert and m.body["kind"] == "change")
    return sorted((c["channel"], (parse_time(c["time"]) - START_NS) / 1e9) for c in changes)


@pytest.fixture(scope="module")
def edf_onsets(tmp_path_factory):
    found = onsets(open_recording(write_edf(tmp_path_factory.mktemp("edf"))))
    assert {name for name, seconds in found if abs(seconds - BURST_AT) < 2} == set(NAMES)
    return found


def assert_signal(recording, start_ns=START_NS):
    found = flatten(recording.packets())
    assert list(found) == NAMES and {channel.rate for channel in recording.channels} == {RATE}
    for name, values in zip(NAMES, SIGNAL, strict=True):
        due = start_ns + np.arange(len(values)) * 1e9 / RATE
        assert np.abs(found[name][0] - due).max() < 0.5e9 / RATE
        np.testing.assert_allclose(found[name][1], values, rtol=1e-6, atol=1e-9)


def test_each_format_gives_the_samples_and_the_onsets_of_edf(written, edf_onsets):
    recording = open_recording(written[0], DATED)
    assert_signal(recording)
    assert onsets(recording) == [(n, pytest.approx(t, abs=0.5 / RATE)) for n, t in edf_onsets]


def test_a_folder_or_a_list_of_all_its_files_is_read_once(written):
    folder = written[0].parent
    for paths in (folder, sorted(folder.iterdir())):
        recording = open_recording(paths, DATED)
        assert [channel.samples for channel in recording.channels] == [len(MOMENTS)] * 2
        assert ": skipped: " not in notes(recording)


def test_without_its_extra_a_file_is_recognised_and_the_command_given(written, monkeypatch):
    path, module, extra = written
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"pip install 'netcp\[{extra}\]'"):
        open_recording(path)


@pytest.mark.parametrize("write", [write_parquet, write_fif, write_eeglab, copy_xdf])
def test_a_file_may_be_compressed(tmp_path, write):
    path = write(tmp_path)
    packed = path.with_name(path.name + ".gz")
    packed.write_bytes(gzip.compress(path.read_bytes(), 1))
    assert_signal(open_recording(packed, DATED))


@pytest.mark.parametrize("share", [0.02, 0.6])
def test_a_file_that_is_cut_short_is_refused_or_says_so(written, tmp_path, share):
    content = written[0].read_bytes()
    (tmp_path / written[0].name).write_bytes(content[: int(share * len(content))])
    try:
        recording = open_recording(tmp_path / written[0].name, DATED)
    except InputError as error:
        assert written[0].name in str(error)
    else:
        assert "cut" in notes(recording)
        samples = recording.traces()[0].samples[0]
        np.testing.assert_allclose(samples, SIGNAL[0, : len(samples)], rtol=1e-6, atol=1e-9)


def test_a_pause_in_brainvision_is_a_gap_and_its_clock_is_local(tmp_path):
    path = write_brainvision(tmp_path)
    with path.with_suffix(".vmrk").open("a") as markers:
        markers.write("Mk2=New Segment,,1001,1,0,20240131100500000000\n")
    before, after = open_recording(path, ReadOptions(("C3",), timezone="+01:00")).traces()
    assert (before.start_ns, before.samples.size) == (START_NS - 3600 * 10**9, 1000)
    assert after.start_ns - before.start_ns == 300 * 10**9


def test_a_pause_in_fif_is_a_gap_and_not_zeros(tmp_path):
    raw = raw_array(first_samp=700).set_annotations(mne.Annotations(10, 5, "BAD_ACQ_SKIP"))
    raw.save(tmp_path / "a_raw.fif", verbose=False)
    recording = open_recording(tmp_path, ReadOptions(("C3",)))
    spans = [(trace.start_ns - START_NS, trace.samples.size) for trace in recording.traces()]
    assert spans == [(0, 1000), (15 * 10**9, 4500)] and "STI" in notes(recording)


def test_each_part_of_a_split_fif_is_read_once(tmp_path):
    samples = np.tile(SIGNAL, 40)
    raw_array(samples).save(tmp_path / "a_raw.fif", split_size="2MB", verbose=False)
    parts = sorted(tmp_path.iterdir())
    assert len(parts) > 2
    for paths in (tmp_path / "a_raw.fif", parts, parts[::-1]):
        channel = open_recording(paths).channels[0]
        assert (channel.samples, channel.gaps, channel.overlaps) == (samples.shape[1], 0, 0)


def test_a_join_in_eeglab_is_pointed_out(tmp_path):
    path = write_eeglab(tmp_path, annotations=[["boundary"], np.array([20.0]), np.array([0.0])])
    assert "may show as changes: 1 (at 20 s)" in notes(open_recording(path))


def test_an_xdf_file_gives_its_date_and_names_its_stream_of_markers(tmp_path):
    recording = open_recording(copy_xdf(tmp_path))
    assert_signal(recording, parse_time("2026-12-24T11:57:27Z"))
    assert "Cues" in notes(recording)


ROWS = 50
SECONDS = [START + timedelta(seconds=row) for row in range(ROWS)]
FLOW, HEAT = np.random.default_rng(0).normal(5, 1, (2, ROWS)).round(3).tolist()
TIMES = {
    "local": {"time": SECONDS},
    "zoned": {
        "at": pa.array(SECONDS, pa.timestamp("ms", "UTC")).cast(pa.timestamp("s", "Asia/Tokyo"))
    },
    "text": {"time": [f"{moment:%d.%m.%Y %T}" for moment in SECONDS]},
    "epoch": {"ts": [START_NS + row * 10**9 for row in range(ROWS)]},
    "digits": {"time": [int(f"{moment:%Y%m%d%H%M%S}") for moment in SECONDS]},
    "date and time": {"d": [START.date()] * ROWS, "t": [moment.time() for moment in SECONDS]},
    "elapsed": {"elapsed": [moment - START for moment in SECONDS]},
    "with a zone": {
        "time": [moment + timedelta(hours=1) for moment in SECONDS],
        "tz": ["CET"] * ROWS,
    },
}


def assert_table(recording, **expected):
    found = flatten(recording.packets())
    assert sorted(found) == sorted(expected)
    for name, values in expected.items():
        np.testing.assert_array_equal(found[name][0], START_NS + np.arange(ROWS) * 10**9)
        np.testing.assert_array_equal(found[name][1], values)


def parquet(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path)
    return path


@pytest.mark.parametrize("form", TIMES)
def test_parquets_times_and_types(tmp_path, form):
    on, holed = [row > 30 for row in range(ROWS)], [*range(7), None, *range(8, ROWS)]
    path = parquet(
        tmp_path / "a",
        **TIMES[form],
        flow=[Decimal(str(value)) for value in FLOW],
        on=on,
        count=holed,
        motor=[{"heat": f"{value} °C"} for value in HEAT],
        spectrum=[[1, 2]] * ROWS,
    )
    recording = open_recording(path, DATED)
    assert_table(recording, flow=FLOW, on=on, count=np.array(holed, float), **{"motor.heat": HEAT})
    assert "spectrum" in notes(recording)


@pytest.mark.parametrize("tags", [("a", "b"), (1, 2)])
def test_a_long_parquet_table_is_parted_by_its_tags(tmp_path, monkeypatch, tags):
    monkeypatch.setattr(cells, "BATCH_CELLS", 60)
    pump = pa.array(np.repeat(tags, ROWS)).dictionary_encode()
    path = parquet(tmp_path / "a", time=SECONDS * 2, pump=pump, flow=FLOW + HEAT)
    assert_table(open_recording(path), **{str(tags[0]): FLOW, str(tags[1]): HEAT})


def test_a_partitions_folder_tells_its_series_from_the_others(tmp_path):
    parquet(tmp_path / "pump=a/date=1/0.parquet", time=SECONDS[:20], x=FLOW[:20])
    parquet(tmp_path / "pump=a/date=2/0.parquet", time=SECONDS[20:], x=FLOW[20:])
    parquet(tmp_path / "pump=b/date=1/0.parquet", time=SECONDS, x=HEAT)
    assert_table(open_recording(tmp_path), **{"a.x": FLOW, "b.x": HEAT})


def test_parquet_with_no_times_takes_a_rate(tmp_path):
    path = parquet(tmp_path / "a", flow=FLOW)
    with pytest.raises(InputError, match="--rate"):
        open_recording(path)
    assert_table(open_recording(path, ReadOptions(rate=1, start_time=DATED.start_time)), flow=FLOW)


def sheet(values, rows=slice(None)):
    return [["time", "x"], *zip(SECONDS[rows], values[rows], strict=True)]


def test_a_sheet_with_a_title_mixed_cells_and_a_total(tmp_path):
    commas = [str(value).replace(".", ",") + "0" for value in HEAT]
    rows = [
        [None, moment.date(), moment.time(), flow, heat, row > 30]
        for row, (moment, flow, heat) in enumerate(zip(SECONDS, FLOW, commas, strict=True))
    ]
    rows[7][3] = "#N/A"
    head = [
        [],
        [None, "Pump 3", date(2024, 2, 1)],
        [],
        [None, "Date", "Time", "flow", "heat", "on"],
    ]
    path = workbook(tmp_path, Log=[*head, *rows, [None, "Total", None, 250.5]])
    recording = open_recording(path)
    flow = [*FLOW[:7], np.nan, *FLOW[8:]]
    assert_table(recording, flow=flow, heat=HEAT, on=np.arange(ROWS) > 30)
    assert "line 12, 'flow'" in notes(recording) and "line 55: 'Total" in notes(recording)


def test_sheets_go_on_from_one_another_or_are_named_apart(tmp_path):
    others = {"About": [["A pump"]], "Limits": [["low", "high"], [1.5, 2]], "Hidden": sheet(HEAT)}
    path = workbook(tmp_path, A=sheet(FLOW, slice(20)), B=sheet(FLOW, slice(20, None)), **others)
    assert_table(recording := open_recording(path), x=FLOW)
    assert all(name in notes(recording) for name in others)
    path = workbook(tmp_path, A=sheet(FLOW), B=sheet(HEAT))
    assert_table(open_recording(path), **{"A.x": FLOW, "B.x": HEAT})
    assert_table(open_recording(path, ReadOptions(sheet=("B",))), x=HEAT)
    with pytest.raises(InputError, match="'C' is not among Sheet, A, B"):
        open_recording(path, ReadOptions(sheet=("C",)))


def test_elapsed_times_in_a_sheet_pass_a_day(tmp_path):
    rows = [[timedelta(hours=row) if row else time(), 1.5] for row in range(ROWS)]
    (trace,) = open_recording(workbook(tmp_path, A=[["elapsed", "x"], *rows])).traces()
    assert (trace.start_ns, trace.rate, trace.samples.size) == (0, 1 / 3600, ROWS)


def test_a_workbook_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(files.tables, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="limit"):
        open_recording(workbook(tmp_path, A=sheet(FLOW)))


def test_onsets_may_be_a_sheet_or_parquet(tmp_path):
    book = workbook(tmp_path, A=[["channel", "time"], *(["a", moment] for moment in SECONDS)])
    for path in (book, parquet(tmp_path / "a", channel=["a"] * ROWS, time=SECONDS)):
        assert open_onsets(path).times()["a"].tolist() == [
            START_NS + n * 10**9 for n in range(ROWS)
        ]
