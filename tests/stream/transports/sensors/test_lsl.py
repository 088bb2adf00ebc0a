"""Nothing here opens an LSL socket outside a network namespace of its own."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from netcp_core.errors import InputError
from netcp_stream import Engine, EngineSettings, Packet
from netcp_stream.message import parse_time
from netcp_stream.pacing import UNSEEN_SLIP, Pacer
from netcp_stream.transports.sensors import open_source
from tests.support.lsl_trial import LABELS, RATE

ISOLATED = ["unshare", "--map-root-user", "--net"]


@pytest.fixture(scope="module")
def signal():
    """Two electrodes begin a strong rhythm at 50 s and at 54 s."""
    seconds = np.arange(80 * RATE) / RATE
    samples = np.random.default_rng(0).normal(size=(len(LABELS), len(seconds)))
    for row, onset in enumerate((50, 54)):
        samples[row] += 8 * np.sin(2 * np.pi * 5 * seconds) * (seconds >= onset)
    return samples.astype(np.float32)


@pytest.fixture(scope="module")
def trial(tmp_path_factory, signal):
    tools = shutil.which("unshare") and shutil.which("ip")
    if not tools or subprocess.run([*ISOLATED, "--time", "true"]).returncode:
        pytest.skip("this machine cannot make a network namespace with unshare and ip")
    folder = tmp_path_factory.mktemp("lsl")
    np.save(folder / "signal.npy", signal)
    command = [*ISOLATED, sys.executable, "-m", "tests.support.lsl_trial", folder]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[4])
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout) | {"warnings": done.stderr}


def onsets(alerts, start):
    latest = {alert["id"]: alert for alert in alerts if alert["kind"] == "change"}.values()
    standing = (alert for alert in latest if not alert.get("retracted"))
    return sorted((alert["channel"], parse_time(alert["time"]) / 1e9 - start) for alert in standing)


def test_another_computers_stream_gives_the_onsets_of_our_own_packets(trial, signal):
    engine, start_ns = Engine(EngineSettings()), round(trial["start"] * 1e9)
    packets = (
        Packet(tuple(LABELS), start_ns + k * 10**9, RATE, signal[:, k * RATE : (k + 1) * RATE])
        for k in range(80)
    )
    alerts = [m.body for packet in packets for m in engine.feed(packet) if m.is_alert]
    expected, found = onsets(alerts, trial["start"]), onsets(trial["alerts"], trial["start"])
    assert [name for name, _ in found] == [name for name, _ in expected] == LABELS[:2]
    assert dict(found) == pytest.approx(dict(expected), abs=engine.preset.tick)


def test_a_stream_that_comes_back_is_read_on_with_no_sample_lost(trial, signal):
    assert "lost the stream" in trial["log"]
    assert (trial["samples"], trial["faults"]) == (signal.size, 0)


def test_the_streams_of_a_type_are_named_apart_and_markers_are_left_out(trial):
    assert trial["inspected"] == dict.fromkeys(["A/Cz 1", "A/Cz 2", "A/EEG 3", "B/Cz"], 32)
    assert "left out the stream 'Cues'" in trial["warnings"]


def test_wobbling_stamps_and_a_wrong_rate_leave_one_run_that_keeps_time():
    pacer, true = Pacer(UNSEEN_SLIP), np.arange(5000) * 12 / 251
    stamps = true + np.random.default_rng(0).normal(0, 0.02, len(true))
    starts = np.array([pacer.place(round(s * 1e9), 12, 250, np.inf, 2e8) for s in stamps]) / 1e9
    assert np.abs(np.diff(starts) * 250 - 12).max() < 0.5
    assert np.abs(starts - true).max() < 0.03


@pytest.mark.parametrize(
    ("url", "cause"), [("lsl://a?kind=EEG", "the form"), ("lsl://a", r"'netcp\[lsl\]'")]
)
def test_a_bad_url_and_a_missing_extra_are_named(monkeypatch, url, cause):
    monkeypatch.setitem(sys.modules, "pylsl", None)
    with pytest.raises(InputError, match=cause):
        open_source(url)
