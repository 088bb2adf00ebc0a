"""Each export, read back by the tool that it is for."""

import csv
import io
import json
import subprocess
import sys

import edfio
import mne
import numpy as np
import pytest
from obspy.io.quakeml.core import _validate
from typer.testing import CliRunner

from netcp_cli.main import app
from netcp_core import InputError
from netcp_stream.message import format_time, parse_time
from replay_tools.exports import Findings, tables
from replay_tools.synthetic import START_NS, wave_network
from tests.support.waveforms import obspy

FLAGS = {"--csv": "a.csv", "--quakeml": "a.xml", "--mne": "a.txt"}
AWKWARD = ["=SUM(A1)", "-x;@y", 'a,"b"#', "Débit", "line\nbreak\x01", "<a>&", "Fp1:F7", "A.B..HHZ"]


def netcp(*arguments, **options):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False, **options)
    assert result.exit_code == 0, result.output
    return result.stdout


def flags(folder):
    return [part for flag, name in FLAGS.items() for part in (flag, folder / name)]


def rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def alert(kind, channel, seconds, revision=0, **fields):
    time, issued = (format_time(START_NS + int(s * 1e9)) for s in (seconds, seconds + 1 + revision))
    named = {"v": 1, "kind": kind, "id": f"{kind} {channel}", "revision": revision, "source": "m"}
    return {**named, "channel": channel, "time": time, "issued": issued, **fields}


def export(folder, messages, *more):
    (folder / "saved").write_text("".join(json.dumps(body) + "\n" for body in messages))
    netcp("export", folder / "saved", *flags(folder), *more)


def test_an_incidents_row_says_what_happened(tmp_path):
    told = {"severity": "critical", "summary": "a went over 5", "suspects": ["a", "b"]}
    (tmp_path / "a.csv").write_bytes(tables.alert_table([alert("incident", "a", 0, **told)]))
    [row] = rows(tmp_path / "a.csv")
    assert [row[key] for key in told] == ["critical", "a went over 5", "a, b"]


@pytest.fixture(scope="module")
def network():
    return wave_network(4, 50, together=True, follow=1, amplitude=(30, 40))


@pytest.fixture(scope="module")
def detected(tmp_path_factory, network):
    folder = tmp_path_factory.mktemp("detected")
    recording = network.write(folder / "waves.mseed")
    table = ("--probabilities", folder / "p.npz")
    (folder / "saved").write_text(netcp("detect", recording, "--json", *flags(folder), *table))
    return folder


def test_obspy_validates_the_quakeml_and_finds_each_arrival(detected, network):
    assert _validate(detected / "a.xml")
    events = obspy.read_events(detected / "a.xml")
    assert len(events) == len(network.arrivals) == 2
    for event, arrivals in zip(events, network.arrivals, strict=True):
        assert tuple(pick.waveform_id.id for pick in event.picks) == network.names
        onsets = [(pick.time.ns - START_NS) / 1e9 for pick in event.picks]
        np.testing.assert_allclose(onsets, arrivals, atol=0.1)
        assert all(0 < pick.time_errors.upper_uncertainty < 1 for pick in event.picks)


def test_the_probabilities_gather_at_the_arrivals(detected, network):
    with np.load(detected / "p.npz") as saved:
        assert tuple(saved["channels"]) == network.names
        seconds = (saved["time"].astype(int) - START_NS) / 1e9
        np.testing.assert_allclose(np.diff(seconds), saved["tick"])
        for probability, arrivals in zip(saved["probability"], network.arrivals.T, strict=True):
            assert all(probability[abs(seconds - at) < 0.2].sum() > 0.9 for at in arrivals)
            assert np.nansum(probability[seconds < 19]) < 0.5


def test_saved_alerts_give_the_same_files_with_neither_obspy_nor_mne(detected, tmp_path):
    script = "import sys; sys.modules.update(obspy=None, mne=None); import netcp_cli.__main__"
    command = [sys.executable, "-c", script, "export", "-", *flags(tmp_path)]
    subprocess.run(command, input=(detected / "saved").read_bytes(), check=True)
    for name in ("a.csv", "a.xml"):
        assert (tmp_path / name).read_bytes() == (detected / name).read_bytes()
    dated, undated = (mne.read_annotations(folder / "a.txt") for folder in (tmp_path, detected))
    shift = dated.orig_time.timestamp() - START_NS / 1e9
    np.testing.assert_allclose(dated.onset + shift, undated.onset)


def test_mne_lays_the_annotations_on_the_file_that_they_came_from(tmp_path, network):
    samples, names = np.hstack([b.samples for b in network.blocks()]), ["Fz", "Cz", "Pz", "Oz"]
    signals = [edfio.EdfSignal(1.0 * x, 100, label=n) for x, n in zip(samples, names, strict=True)]
    edfio.Edf(signals).write(tmp_path / "a.edf")
    reading = ("--preset", "seismic", "--timezone", "+02:00")
    netcp("detect", tmp_path / "a.edf", *reading, "--mne", tmp_path / "a.txt")
    raw = mne.io.read_raw_edf(tmp_path / "a.edf")
    raw.set_annotations(mne.read_annotations(tmp_path / "a.txt"))
    events = [each for each in raw.annotations if each["description"] == "event"]
    for event, arrivals in zip(events, network.arrivals, strict=True):
        assert event["ch_names"] == tuple(names)
        span = event["onset"], event["onset"] + event["duration"]
        np.testing.assert_allclose(span, arrivals[[0, -1]], atol=0.1)
    assert "change/power/up" in raw.annotations.description


def test_awkward_names_stay_text_in_every_format(tmp_path):
    changes = [alert("change", name, k) for k, name in enumerate(AWKWARD)]
    members = [{"channel": c["channel"], "time": c["time"], "change_id": c["id"]} for c in changes]
    event = alert("event", AWKWARD[0], 0, members=members)
    late = alert("lead_lag", "x", 20, leader="+1", lag=-0.5)
    ticks = {"=SUM(A1)": {"start": changes[0]["time"], "ticks": [0.5]}}
    table = {"v": 1, "tick": 1, "channels": ticks}
    export(tmp_path, [*changes, event, late, table], "--probabilities", tmp_path / "p.csv")

    found = rows(tmp_path / "a.csv")
    written = [row["channel"] for row in found if row["kind"] == "change"]
    assert written == ["'=SUM(A1)", "'-x;'@y", *AWKWARD[2:]]
    assert (found[-1]["leader"], found[-1]["lag"]) == ("'+1", "-0.5")
    assert not any(cell.startswith("=") for row in found for cell in row.values())
    assert [bool(row["event"]) for row in found] == [True] * 9 + [False]
    assert list(rows(tmp_path / "p.csv")[0]) == ["time", "'=SUM(A1)"]

    assert _validate(tmp_path / "a.xml")
    picks = obspy.read_events(tmp_path / "a.xml")[0].picks
    assert len({pick.waveform_id.id for pick in picks}) == len(AWKWARD)
    assert (picks[5].comments[0].text, picks[7].waveform_id.id) == ("channel: <a>&", "A.B..HHZ")

    read = mne.read_annotations(tmp_path / "a.txt")
    assert len(read) == 9 and "change/D%C3%A9bit" in read.description
    assert {("=SUM(A1)",), ("Fp1:F7",)} <= set(read.ch_names)


def test_the_last_revision_stands_in_any_order_and_a_retracted_alert_is_gone(tmp_path):
    kept = [alert("change", "a", 5, revision, probability=revision / 4) for revision in (1, 2, 0)]
    gone = [alert("change", "b", 6, 1, retracted=True), alert("change", "b", 6)]
    export(tmp_path, [*kept, *gone, {"v": 1, "status": "online"}])
    (row,) = rows(tmp_path / "a.csv")
    assert (row["probability"], row["first_issued"]) == ("0.5", kept[-1]["issued"])
    assert len(mne.read_annotations(tmp_path / "a.txt")) == 1


def test_no_alerts_make_empty_files_that_are_still_valid(tmp_path):
    export(tmp_path, [])
    assert rows(tmp_path / "a.csv") == [] and len(mne.read_annotations(tmp_path / "a.txt")) == 0
    assert _validate(tmp_path / "a.xml") and not obspy.read_events(tmp_path / "a.xml")


TWO = [alert("change", "é", 1), alert("change", "b", 2)]
LINES = "".join(json.dumps(body, ensure_ascii=False) + "\n" for body in TWO)
SAVED = {
    "by PowerShell": LINES.replace("\n", "\r\n").encode("utf-16"),
    "from /alerts": json.dumps(TWO).encode(),
    "indented list": json.dumps(TWO, indent=2).encode("utf-8-sig"),
    "indented lines": "\n".join(json.dumps(body, indent=2) for body in TWO).encode(),
    "with the log": f"INFO started\n\n{LINES}{LINES[:40]}".encode(),
    "with a wrong time": (LINES + json.dumps({**TWO[0], "id": "c", "time": "noon"})).encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_alerts_are_read_however_they_were_saved(tmp_path, form, caplog):
    (tmp_path / "saved").write_bytes(SAVED[form])
    netcp("export", tmp_path / "saved", "--csv", tmp_path / "a.csv")
    assert [row["channel"] for row in rows(tmp_path / "a.csv")] == ["é", "b"]
    assert ("skipped lines" in caplog.text) == form.startswith("with")


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        (LINES, [], "say what to write"),
        (LINES, ["--csv", "saved"], "destroy"),
        (LINES, ["--mne", "a.fif"], r"\.txt"),
        (LINES, ["--probabilities", "a.xlsx"], r"\.npz"),
        (LINES, ["--probabilities", "a.csv"], "--topic probabilities"),
        ("2024-01-01 00:00:20  change  a\n", ["--csv", "a.csv"], "watch --json"),
        (LINES.replace('"v": 1', '"v": 2'), ["--csv", "a.csv"], "version is 2"),
    ],
)
def test_what_cannot_be_exported_says_why(tmp_path, monkeypatch, content, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "saved").write_text(content)
    with pytest.raises(InputError, match=message):
        netcp("export", "saved", *arguments)
    assert [path.name for path in tmp_path.iterdir()] == ["saved"]


@pytest.mark.parametrize("block", [2, 1000])
def test_both_tables_of_probabilities_hold_the_last_word_on_each_tick(monkeypatch, block):
    monkeypatch.setattr(tables, "BLOCK_VALUES", block)
    random, findings, expected = np.random.default_rng(0), Findings(), {}
    for _ in range(40):
        name, first = random.choice(["a", "b"]).item(), int(random.integers(100))
        values = (random.random(4) * (random.random(4) < 0.4)).round(4).tolist()
        entry = {"start": format_time(START_NS + first * 10**8), "ticks": values}
        findings.add({"tick": 0.1, "channels": {name: entry}})
        expected |= {(name, START_NS + (first + k) * 10**8): x for k, x in enumerate(values)}
    text, archive = io.BytesIO(), io.BytesIO()
    tables.write_csv(text, findings.ticks, findings.tick_ns)
    tables.write_npz(archive, findings.ticks, findings.tick_ns)

    table = list(csv.DictReader(text.getvalue().decode().splitlines()))
    cells = {(n, parse_time(row["time"])): float(row[n]) for row in table for n in "ab" if row[n]}
    assert cells == expected
    saved = np.load(io.BytesIO(archive.getvalue()))
    dense = [[expected.get((n, t), np.nan) for t in saved["time"].astype(int)] for n in "ab"]
    np.testing.assert_allclose(saved["probability"], dense, rtol=1e-6)
    assert len(saved["time"]) == len(table) == len({time for _, time in expected})
