"""What users stored with a release opens whole. Alerts may improve, so no number is pinned."""

import csv
import json
import logging
import shutil
import tomllib
from collections import defaultdict
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from pydantic import SecretStr

from netcp_core import InputError
from netcp_stream import Engine, read_graph, write_graph
from netcp_stream.daemon import load_config
from netcp_stream.refresh.onset_archive import OnsetArchive, from_version_1
from replay_tools import FitSettings, detect, fit_recordings, open_onsets, open_recording
from replay_tools.scoring.amplitudes import amplitude_figures, sized_warnings
from tests.release.releases import RELEASES, SECOND
from tests.release.session import alerts_of, latest, load_checkpoint, new_engine
from tests.release.streams import CUT_FRONT, FRONTS, SEISMIC, START_NS, STUCK, seconds
from tests.support.broker import make_certificate
from tests.support.commands import netcp

each_release = pytest.mark.parametrize("release", RELEASES, ids=str)
each_graph = pytest.mark.parametrize(
    ("release", "name"), [(it, name) for it in RELEASES for name in it.graphs], ids=str
)
each_checkpoint = pytest.mark.parametrize(
    ("release", "name"), [(it, name) for it in RELEASES for name in it.checkpoints], ids=str
)


def holds(now, stored):
    """Whether JSON data has all that was stored. It may have more keys."""
    if isinstance(stored, dict):
        return all(key in now and holds(now[key], value) for key, value in stored.items())
    if isinstance(stored, list):
        return len(now) == len(stored) and all(map(holds, now, stored))
    return now == stored


def check_goes_on(case, before, after):
    """`before` are the release's alerts, and `after` today's, for at least one more front."""
    check_ids_go_on(before, after)
    check_each_arrival_is_one_change(case.stream, before + after)
    check_the_event_goes_on(case, before, after)
    if case.warns:
        check_the_warnings_end(case.stream, before, after)


def check_ids_go_on(before, after):
    """No id is used for anything else, no revision is repeated or skipped, and nothing reopens."""
    lives = defaultdict(list)
    for alert in before + after:
        lives[alert["id"]].append(alert)
    for life in (lives[id_] for id_ in {alert["id"] for alert in before}):
        assert [alert["revision"] for alert in life] == list(range(len(life))), life
        assert len({alert["kind"] for alert in life}) == 1, life
    ended = {it["id"] for it in before if it.get("outcome") or it.get("status") == "closed"}
    assert not ended & {alert["id"] for alert in after}
    assert not [it for it in after if it.get("retracted") and lives[it["id"]][0] in before]


def check_each_arrival_is_one_change(stream, alerts):
    """The first comes just after the cut, which an engine that had to warm up would miss."""
    changes = latest(alerts, "change")
    for front in CUT_FRONT, CUT_FRONT + 1:
        for channel in range(len(stream.names)):
            assert sum(stream.is_onset(change, front, channel) for change in changes) == 1
    claimed = [claim["change_id"] for claim in latest(alerts, "lead_lag")]
    assert len(claimed) == len(set(claimed))


def check_the_event_goes_on(case, before, after):
    """The front that was cut ends as the event that was open, and the next is another."""
    stream = case.stream

    def event_of(alerts, front):
        (event,) = (
            event
            for event in latest(alerts, "event")
            if any(stream.is_onset(member, front, k) for member in event["members"] for k in every)
        )
        return event

    every = range(len(stream.names))
    stored = event_of(before, CUT_FRONT)
    assert (stored["status"], stored["basis"]) == ("open", case.basis)
    ended, following = (event_of(before + after, CUT_FRONT + k) for k in (0, 1))
    assert (ended["id"], ended["status"]) == (stored["id"], "closed")
    assert ended["basis"] in (case.basis, "route")
    assert following["id"] != stored["id"]
    for front, event in enumerate([ended, following], CUT_FRONT):
        assert len(event["members"]) == len(stream.names)
        assert all(stream.is_onset(member, front, k) for k, member in enumerate(event["members"]))
    earlier = [member["change_id"] for member in stored["members"]]
    assert [member["change_id"] for member in ended["members"]][: len(earlier)] == earlier
    assert "origin" in ended or "origin" not in stored


def check_the_warnings_end(stream, before, after):
    """Each open warning gets an outcome, and the arrival that was due confirms its own."""
    last = len(stream.names) - 1
    stored = {it["id"] for it in latest(before, "warning") if not it.get("outcome")}
    ends = {it["id"]: it for it in after if it["kind"] == "warning"}
    assert all(ends.get(id_, {}).get("outcome") for id_ in stored)
    (due,) = (it for it in latest(after, "change") if stream.is_onset(it, CUT_FRONT, last))
    (warning,) = (it for it in ends.values() if it.get("change_id") == due["id"])
    assert warning["id"] in stored
    assert warning["outcome"] == "confirmed"
    first = next(it for it in before if it["id"] == warning["id"])
    lead_time = seconds(due["time"]) - seconds(first["issued"])
    assert warning["lead_time"] == pytest.approx(lead_time, abs=stream.delay / 4)


@each_graph
def test_a_graph_file_opens_whole(release, name, tmp_path):
    stored = json.loads(release.graph(name).read_text())
    graph = read_graph(release.graph(name))
    summary = json.loads(json.dumps(graph.summary()))
    for key in ("channels", "edges", "positions", "diagnostics", "created", "tick"):
        assert holds(summary[key], stored[key]), key
    assert graph.preset.name == release.graphs[name].preset
    assert bool(graph.routes) == (name in release.routed)
    write_graph(tmp_path / "again.json", graph)
    again = json.loads((tmp_path / "again.json").read_text())
    for key in stored.keys() & {"draws", "routes", "verdict"}:
        assert holds(again.get(key), stored[key]), key


@each_graph
def test_a_graph_file_still_warns_under_its_presets_name(release, name, tmp_path):
    stream = release.graphs[name]
    samples = stream.samples[:, : round(stream.onset(1, 0) * stream.rate)]
    np.savez(tmp_path / "data.npz", y=samples, rate=stream.rate, names=stream.names)
    flags = ["--graph", release.graph(name), "--preset", stream.preset, "--json"]
    alerts = list(map(json.loads, netcp("detect", tmp_path / "data.npz", *flags).splitlines()))
    confirmed = [each for each in latest(alerts, "warning") if each.get("outcome") == "confirmed"]
    assert {warning["channel"] for warning in confirmed} >= set(stream.names[1:])
    claims = {(claim["leader"], claim["channel"]) for claim in latest(alerts, "lead_lag")}
    assert claims >= set(pairwise(stream.names))
    (event,) = latest(alerts, "event")
    assert event["basis"] == "route" or name not in release.routed


def restored(release, name):
    state, arrays, before = load_checkpoint(release, name)
    engine = new_engine(release, release.checkpoints[name])
    engine.restore(state, arrays)
    return engine, before


@each_checkpoint
def test_a_checkpoint_goes_on_in_the_middle_of_an_event(release, name, caplog):
    case = release.checkpoints[name]
    engine, before = restored(release, name)
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
    end = case.stream.resumed_until + 2 * case.stream.interval  # by when the event has closed
    after = alerts_of(engine, case.stream.packets(case.stream.cut, end))
    check_goes_on(case, before, after)
    assert engine.stats["gaps"] == 0
    assert not [it for it in after if it["kind"] == "health" and it["channel"] != STUCK]


@each_checkpoint
def test_a_checkpoint_that_is_saved_again_at_once_loses_nothing(release, name):
    stream = release.checkpoints[name].stream
    (engine, _), again = restored(release, name), new_engine(release, release.checkpoints[name])
    again.restore(*engine.snapshot())
    packets = stream.packets(stream.cut, stream.cut + 3 * stream.delay)
    assert alerts_of(again, packets) == alerts_of(engine, packets) != []


def test_horizontal_components_are_heard_at_once():
    stream, (engine, _) = SECOND.checkpoints["power"].stream, restored(SECOND, "power")
    changes = latest(alerts_of(engine, stream.packets(stream.cut, stream.cut + 4)), "change")
    assert {change["channel"] for change in changes} <= set(stream.names)
    times = [seconds(it["time"]) for it in changes if it["channel"] == stream.names[3]]
    assert times == [pytest.approx(stream.onset(CUT_FRONT, 3) + 2, abs=stream.delay / 4)]


def test_an_open_health_alert_recovers_under_its_id():
    stream, (engine, before) = SECOND.checkpoints["health"].stream, restored(SECOND, "health")
    (stored,) = latest(before, "health")
    assert (stored["channel"], stored["condition"], stored["status"]) == (STUCK, "flat", "open")
    after = latest(alerts_of(engine, stream.packets(stream.cut, stream.cut + 20)), "health")
    assert after[0]["id"] == stored["id"]
    assert after[0]["time"] == stored["time"]
    assert after[-1]["status"] == "recovered"


@each_release
def test_a_checkpoint_from_before_a_preset_was_chosen_keeps_its_packets(release):
    state, arrays, _ = load_checkpoint(release, "no-preset")
    engine, packets = Engine(), SEISMIC.packets(0, SEISMIC.onset(1, 0) - 1)
    engine.restore(state, arrays)
    alerts = alerts_of(engine, packets[1:])
    assert engine.stats["samples"] == sum(packet.samples.size for packet in packets)
    assert latest(alerts, "event")
    assert alerts == alerts_of(Engine(), packets)


def test_a_daemon_goes_on_from_a_state_folder(resumed):
    journalled = (resumed.release.folder / "journalled.jsonl").read_text()
    before = list(map(json.loads, journalled.splitlines()))
    assert resumed.journal_at_start == before
    assert [alert["seq"] for alert in resumed.journal] == list(range(1, len(resumed.journal) + 1))
    assert {alert["journal"] for alert in resumed.journal} == {before[0]["journal"]}
    check_goes_on(resumed.release.daemon, before, resumed.journal[len(before) :])
    assert "Traceback" not in resumed.log
    assert not list(resumed.state.glob("*refused*"))


def exported(archive, folder):
    netcp("onsets", archive, "-o", folder / "onsets.csv")
    return rows_of(folder / "onsets.csv")


def rows_of(table):
    return list(csv.DictReader(table.read_text().splitlines()))


def test_an_onset_archive_opens_whole(tmp_path):
    archive = shutil.copy(SECOND.folder / "onsets.sqlite", tmp_path)
    rows = exported(archive, tmp_path)
    as_stored = [it | {"amplitude": it["amplitude"] or it["power_ratio"]} for it in rows]
    assert holds(as_stored, rows_of(SECOND.folder / "onsets.csv"))


@pytest.mark.parametrize("way", ["onsets.csv", "onsets.sqlite", "upgraded"])
def test_a_refit_takes_no_stored_power_ratio_for_an_amplitude(way, tmp_path):
    path = Path(shutil.copy(SECOND.folder / way.replace("upgraded", "onsets.sqlite"), tmp_path))
    for _ in range(2 * (way == "upgraded")):
        OnsetArchive(path, writing=True).close()
    table = open_onsets(path)
    for channel, *_, amplitude, ratio in table.stored():
        is_detected = channel in SEISMIC.names  # The others sent their own onsets.
        assert (amplitude is None, ratio is not None) == (is_detected, is_detected)
    fit = fit_recordings([table.select(SEISMIC.names)], FitSettings(sweeps=2, chains=1))
    assert np.isnan(fit.graph.routes.routes.stops["level"]).all()


def test_the_level_detectors_stored_amplitudes_stay_amplitudes():
    rows = [
        ("tank", at, at - 1, at + 1, at + 2, 0.9, way, 3.0) for at, way in [(9, "up"), (19, "down")]
    ]
    assert [row[7:] for row in from_version_1(rows)] == [(3.0, None)] * 2


@pytest.mark.parametrize("name", ["seismic", "eeg", "process"])
def test_a_stored_graph_takes_no_power_ratio_for_an_amplitude(name, tmp_path):
    """Only the level detector's are known at once. The others are learned from the first front."""
    stream = SECOND.graphs[name]
    write_graph(tmp_path / "again.json", read_graph(SECOND.graph(name)))
    engine = Engine(graph=read_graph(tmp_path / "again.json"))
    alerts = alerts_of(engine, stream.packets(0, stream.onset(4, 0) - stream.delay))
    first = next(it for it in alerts if it["kind"] == "warning")
    assert ("amplitude" in first) == (name == "process")
    assert amplitude_figures(sized_warnings(alerts))["amplitude_error"] < 0.3


@pytest.mark.parametrize("name", ["onsets.sqlite", "onsets.csv"])
def test_stored_onsets_follow_a_stored_graphs_routes(name, tmp_path):
    table = open_onsets(shutil.copy(SECOND.folder / name, tmp_path)).select(SEISMIC.names)
    messages = detect(table, graph=read_graph(SECOND.graph("seismic")))
    events = latest([message.body for message in messages if message.is_alert], "event")
    assert [(it["basis"], len(it["members"])) for it in events] == [("route", 5)] * FRONTS


def test_the_daemons_archive_keeps_its_onsets_and_grows(resumed, tmp_path):
    rows = [
        it for it in exported(resumed.state / "onsets.sqlite", tmp_path) if it["kind"] == "onset"
    ]
    # Version 0.1.0 kept no archive.
    first = CUT_FRONT + 1 if resumed.release.version == "0.1.0" else 0
    for front in range(first, CUT_FRONT + 2):
        for channel in range(len(SEISMIC.names)):
            assert sum(SEISMIC.is_onset(row, front, channel) for row in rows) == 1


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


@each_release
@pytest.mark.parametrize("name", ["netcp.toml", "secrets.toml"])
def test_every_setting_is_read_from_a_file_and_from_the_environment(release, name):
    settings = dict(settings_in(tomllib.loads((release.folder / name).read_text())))
    environment = {
        "NETCP_" + "__".join(path).upper(): ",".join(it) if isinstance(it, list) else str(it)
        for path, it in settings.items()
    }
    for config in (
        load_config(release.folder / name, None, {}),
        load_config(None, None, environment),
    ):
        assert {path: as_written(config, path, release.folder) for path in settings} == settings


@each_release
def test_the_configs_pass_the_check(release, tmp_path):
    shutil.copytree(release.folder, tmp_path, dirs_exist_ok=True)
    netcp("keys", tmp_path / "daemon", tmp_path / "sensor")
    (tmp_path / "secret.txt").write_text("example\n")
    (tmp_path / "hook.txt").write_text("http://127.0.0.1:18081/hook\n")
    (tmp_path / "stations.csv").write_text("name,x,y\nSY.S0,0,0\nSY.S1,6,1\n")
    # It sent its password in clear, in spite of its certificate. This is its upgrade step.
    with pytest.raises(InputError, match="use mqtts://"):
        netcp("check-config", config := tmp_path / "netcp.toml")
    config.write_text(config.read_text().replace("mqtt://", "mqtts://"))
    for name in ("ca", "client"):
        make_certificate(tmp_path, name)
    for name in ("netcp.toml", "secrets.toml"):
        assert "is valid" in netcp("check-config", tmp_path / name)
