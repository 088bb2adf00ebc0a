"""What users stored with the release opens whole. Alerts may improve, so none is pinned."""

import json
import shutil
import tomllib
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from pydantic import SecretStr

from netcp_stream import Engine, EngineSettings, read_graph
from netcp_stream.daemon import load_config
from replay_tools import open_recording
from tests.release.session import STORED, alerts_of, latest, load_checkpoint, still_open
from tests.release.streams import CUT_CHANNEL, CUT_FRONT, SEISMIC, START_NS, STREAMS
from tests.support.commands import netcp


def stored_graph(preset):
    return read_graph(STORED / "graphs" / f"{preset}.json")


def holds(now, stored):
    """Whether JSON data has all that was stored. It may have more keys."""
    if isinstance(stored, dict):
        return all(key in now and holds(now[key], value) for key, value in stored.items())
    if isinstance(stored, list):
        return len(now) == len(stored) and all(map(holds, now, stored))
    return now == stored


def check_goes_on(stream, before, after):
    """The front that was cut short ends as one event, and its open warnings come true."""
    event, warnings = still_open(before)
    events = {each["id"]: each for each in latest(after, "event")}
    assert events[event["id"]]["revision"] > event["revision"]
    members = events[event["id"]]["members"]
    assert len(members) == len(stream.names)
    assert all(stream.is_onset(member, CUT_FRONT, k) for k, member in enumerate(members))
    earlier = [member["change_id"] for member in event["members"]]
    assert [member["change_id"] for member in members[:CUT_CHANNEL]] == earlier

    changes = latest(before + after, "change")
    for channel in range(len(stream.names)):
        assert sum(stream.is_onset(change, CUT_FRONT, channel) for change in changes) == 1

    outcomes = {warning["id"]: warning.get("outcome") for warning in latest(after, "warning")}
    (next_up,) = (each for each in warnings if each["channel"] == stream.names[CUT_CHANNEL])
    assert outcomes[next_up["id"]] == "confirmed"


@pytest.mark.parametrize("preset", STREAMS)
def test_a_graph_file_opens_whole(preset):
    stored = json.loads((STORED / "graphs" / f"{preset}.json").read_text())
    graph = stored_graph(preset)
    summary = json.loads(json.dumps(graph.summary()))
    for key in ("channels", "edges", "positions", "diagnostics", "created", "tick"):
        assert holds(summary[key], stored[key]), key
    assert graph.preset.name == preset
    draws = json.loads(json.dumps(graph.draws.to_dict(), default=np.ndarray.tolist))
    assert holds(draws, stored["draws"])


@pytest.mark.parametrize("preset", STREAMS)
def test_a_graph_file_still_warns_under_its_presets_name(preset, tmp_path):
    stream = STREAMS[preset]
    samples = stream.samples[:, : round(stream.onset(1, 0) * stream.rate)]
    np.savez(tmp_path / "data.npz", y=samples, rate=stream.rate, names=stream.names)
    flags = ["--graph", STORED / "graphs" / f"{preset}.json", "--preset", preset, "--json"]
    alerts = list(map(json.loads, netcp("detect", tmp_path / "data.npz", *flags).splitlines()))
    confirmed = [each for each in latest(alerts, "warning") if each.get("outcome") == "confirmed"]
    assert {warning["channel"] for warning in confirmed} >= set(stream.names[1:])
    claims = {(claim["leader"], claim["channel"]) for claim in latest(alerts, "lead_lag")}
    assert claims >= set(pairwise(stream.names))


@pytest.mark.parametrize("preset", ["eeg", "process", "raw"])
def test_a_checkpoint_goes_on_in_the_middle_of_an_event(preset):
    stream, (state, arrays, before) = STREAMS[preset], load_checkpoint(preset)
    engine = Engine(EngineSettings(), stored_graph(preset))
    engine.restore(state, arrays)
    assert [channel.name for channel in engine.channels()] == list(stream.names)
    after = alerts_of(engine, stream.packets(stream.cut, stream.resumed_until))
    check_goes_on(stream, before, after)
    assert engine.stats["gaps"] == 0


def test_a_checkpoint_from_before_a_preset_was_chosen_keeps_its_packets():
    state, arrays, _ = load_checkpoint("no-preset")
    restored, packets = Engine(), SEISMIC.packets(0, SEISMIC.onset(1, 0) - 1)
    restored.restore(state, arrays)
    alerts = alerts_of(restored, packets[1:])
    assert restored.stats["samples"] == sum(packet.samples.size for packet in packets)
    assert latest(alerts, "event")
    assert alerts == alerts_of(Engine(), packets)


def test_a_daemon_goes_on_from_a_state_folder(resumed):
    before = list(map(json.loads, (STORED / "journalled.jsonl").read_text().splitlines()))
    assert resumed.journal_at_start == before
    assert [alert["seq"] for alert in resumed.journal] == list(range(1, len(resumed.journal) + 1))
    assert {alert["journal"] for alert in resumed.journal} == {before[0]["journal"]}
    check_goes_on(SEISMIC, before, resumed.journal[len(before) :])
    assert "Traceback" not in resumed.log
    assert not list(resumed.state.glob("*refused*"))


def test_the_record_opens_and_grows_without_a_gap(resumed):
    recording = open_recording(resumed.state / "record")
    read = {name: [] for name in SEISMIC.names}
    for packet in recording.packets():
        for name, row in zip(packet.channels, packet.samples, strict=True):
            assert packet.start_ns == START_NS + len(read[name]) * 10**7
            read[name].extend(row)
    length = round(resumed.seconds * SEISMIC.rate)
    # The first channel was made flat towards the end.
    np.testing.assert_array_equal(list(read.values())[1:], SEISMIC.samples[1:, :length])


def settings_in(table, path=()):
    for key, value in table.items():
        if isinstance(value, dict):
            yield from settings_in(value, (*path, key))
        else:
            yield (*path, key), value


def as_written(config, path, folder):
    def plain(value):
        if isinstance(value, tuple | list):
            return list(map(plain, value))
        if isinstance(value, Path):
            return (folder / value).relative_to(folder).as_posix()
        return value.get_secret_value() if isinstance(value, SecretStr) else value

    for key in path:
        config = getattr(config, key)
    return plain(config)


@pytest.mark.parametrize("name", ["netcp.toml", "secrets.toml"])
def test_every_setting_is_read_from_a_file_and_from_the_environment(name):
    settings = dict(settings_in(tomllib.loads((STORED / name).read_text())))
    environment = {
        "NETCP_" + "__".join(path).upper(): ",".join(it) if isinstance(it, list) else str(it)
        for path, it in settings.items()
    }
    for config in load_config(STORED / name, None, {}), load_config(None, None, environment):
        assert {path: as_written(config, path, STORED) for path in settings} == settings


def test_the_configs_pass_the_check(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    netcp("keys", tmp_path / "daemon", tmp_path / "sensor")
    (tmp_path / "secret.txt").write_text("example\n")
    (tmp_path / "hook.txt").write_text("http://127.0.0.1:18081/hook\n")
    (tmp_path / "stations.csv").write_text("name,x,y\nSY.S0,0,0\nSY.S1,6,1\n")
    for name in ("netcp.toml", "secrets.toml"):
        assert "is valid" in netcp("check-config", tmp_path / name)
