"""From samples to the archive, out to a table, and into a fit: the evidence stays the same."""

import numpy as np
import pytest

from netcp_stream import Engine, EngineSettings
from netcp_stream.engine.pick_recorder import Coverage
from netcp_stream.refresh.onset_archive import OnsetKeeper
from replay_tools import FitSettings, OnsetTable, open_onsets, open_recording
from replay_tools.fitting.material import Watcher, prepare
from replay_tools.onsets.storage import add_to_archive, read_archive, write_table
from replay_tools.synthetic import wave_network
from tests.support.cascades import START_NS


def evidence(source, sensitivity):
    settings = FitSettings("seismic", sensitivity=sensitivity)
    material = prepare([source], settings, Watcher())
    (stretch,) = material.stretches
    listed = map(stretch.ticks.of_channel, range(len(material.names)))
    return {
        (name, int(tick) + stretch.span[0]): value
        for name, (ticks, values) in zip(material.names, listed, strict=True)
        for tick, (value,) in zip(ticks, values, strict=True)
    }


@pytest.mark.parametrize("sensitivity", [1.0, 5.0])
def test_a_fit_has_the_same_evidence_from_an_export_as_from_the_samples(tmp_path, sensitivity):
    network = wave_network(3, 100, 50, amplitude=(3, 6))
    recording = open_recording(network.write(tmp_path / "waves"))
    engine = Engine(EngineSettings("seismic", sensitivity=sensitivity, record_picks=True))
    keeper = OnsetKeeper(tmp_path / "onsets.sqlite", keep=1000)
    for count, packet in enumerate(recording.packets()):
        engine.feed(packet)
        if count % 7 == 0:
            keeper.write(engine.take_picks())
    engine.flush()
    keeper.write(engine.take_picks())
    write_table(tmp_path / "export.csv", open_onsets(keeper.path))
    keeper.close()

    exported = open_onsets(tmp_path / "export.csv")
    ours, theirs = evidence(exported, sensitivity), evidence(recording, sensitivity)
    assert len(exported.sure()) >= 6
    # A picker's certainty has a ceiling, which only the strongest onsets reach.
    capped = [{key: min(value, 18) for key, value in each.items()} for each in (ours, theirs)]
    assert capped[0] == pytest.approx(capped[1], abs=1e-6)
    assert [watch.end_ns - watch.start_ns for watch in exported.watches] == pytest.approx(
        [100e9] * 3, abs=0.1e9
    )
    assert (exported.rows["known_ns"] - exported.rows["time_ns"] < 2e9).all()
    assert not np.isnan(exported.rows["amplitude"]).any()


def test_names_gaps_and_silent_channels_survive_an_export(tmp_path):
    at = START_NS + 123
    onsets = [("=A1+1", at, at - 5, at + 7, at + 9, None, "Pn", -3.0, 40.0)]
    watches = [
        Coverage("=A1+1", at - 10, at + 10),
        Coverage("quiet", at, at + 4),
        Coverage("quiet", at + 6, at + 8),
    ]
    write_table(tmp_path / "export.csv", OnsetTable.from_stored(onsets, watches))
    assert ",'=A1+1," in (tmp_path / "export.csv").read_text()
    table = open_onsets(tmp_path / "export.csv")
    assert (list(table.stored()), table.watches, table.notes) == (onsets, watches, [])


def test_the_time_before_the_newest_onsets_does_not_pass_for_quiet(tmp_path):
    onsets = [("a", at, at, at, at, 0.9, None, None, None) for at in range(100, 900, 100)]
    add_to_archive(
        tmp_path / "a.sqlite", OnsetTable.from_stored(onsets, [Coverage("a", 0, 999)]), 1
    )
    table = read_archive(tmp_path / "a.sqlite", newest=3)
    assert (list(table.stored()), table.watches) == (onsets[-3:], [Coverage("a", 600, 999)])
