"""A log of many devices' alarms, stamped to the second."""

import numpy as np
import pytest

from netcp_core.errors import InputError
from netcp_stream.graph.file import read_graph
from netcp_stream.message import format_time
from replay_tools import FitSettings, ReadOptions
from replay_tools.fitting.material import Watcher, prepare
from replay_tools.onsets.reader import open_onsets_by
from tests.support.cascades import START_NS
from tests.support.commands import netcp


def write_log(path, rows, header="time,channel,device"):
    lines = [
        f"{format_time(START_NS + int(at) * 10**9)},{alarm},{device}" for at, alarm, device in rows
    ]
    path.write_text("\n".join([header, *lines]) + "\n")
    return path


def test_each_device_is_its_own_recording_at_the_logs_own_timings(tmp_path):
    rng, rows = np.random.default_rng(0), []
    for start in np.arange(40) * 30_000 + rng.integers(20_000, size=40):
        rows += [(start, "power", "east"), (start, "fan", "east")]
        rows += [(start + rng.integers(20, 30), "link", "east")]
        rows += [(start + 3, "door", "west")]  # It follows, but on another device.
        rows += [
            (start + 7000, "power", "west"),
            (start + 7000 + rng.integers(20, 30), "link", "west"),
        ]
    log = write_log(tmp_path / "log.csv", rows)
    netcp("fit", "--onsets", log, "--separate-by", "device", "-o", tmp_path / "graph.json")
    graph = read_graph(tmp_path / "graph.json")
    assert graph.likely_edges() == {("power", "link")}
    assert (graph.preset.name, graph.preset.tick >= 1) == ("process", True)


@pytest.mark.parametrize("heading", ["device", "station", "event", "Site ID"])
def test_one_alarm_on_two_devices_at_once_is_no_repeat_whatever_the_heading(tmp_path, heading):
    rows = [(at, "power", device) for at in range(0, 900, 100) for device in (0, 1)]
    log = write_log(tmp_path / "log.csv", rows, f"time,channel,{heading}")
    tables = open_onsets_by(log, heading, ReadOptions())
    assert [(table.names, len(table)) for table in tables] == [(["power"], 9)] * 2


@pytest.mark.parametrize(
    ("column", "said"), [("host", "host"), ("device", "line 3 has no 'device'")]
)
def test_a_missing_column_or_device_is_refused(tmp_path, column, said):
    log = write_log(tmp_path / "log.csv", [(0, "power", "east"), (5, "link", "")])
    with pytest.raises(InputError, match=said):
        open_onsets_by(log, column, ReadOptions())


def test_more_device_years_than_a_timeline_holds_all_reach_the_edges(tmp_path):
    rows = [(at, "power", device) for device in range(40) for at in (0, 10 * 365 * 86_400)]
    tables = open_onsets_by(write_log(tmp_path / "log.csv", rows), "device", ReadOptions())
    material = prepare(tables, FitSettings(), Watcher())
    assert sum(len(ticks.of_channel(0)[0]) for ticks in material.ticks) == len(rows)
    assert material.onsets.rows["time_ns"].min() >= START_NS
