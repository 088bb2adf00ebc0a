"""A station's three components are one node, under its vertical's name."""

import numpy as np
import orjson
import pytest

from netcp_stream import Engine, EngineSettings, Packet
from replay_tools import FitSettings, open_recording
from replay_tools.fitting.material import find_onsets
from tests.support.onsets import START_NS
from tests.support.streams import RATE, noise, packets, run, span

Z, N, E = AXES = tuple(f"XX.A..HH{axis}" for axis in "ZNE")


def shaken(**onsets):
    """Each axis that is named shakes from its time, in seconds, to the end."""
    samples = noise(30, 3)
    for axis, onset in onsets.items():
        samples["zne".index(axis), span(onset, 30)] *= 10
    return samples


@pytest.mark.parametrize(
    ("onsets", "expected"),
    [
        ({"z": 20, "n": 20, "e": 20}, [20]),
        ({"z": 20}, [20]),
        ({"n": 20, "e": 20}, [20]),
        ({"n": 20}, []),  # noise on one axis
        ({"z": 20, "e": 23}, [20, 23]),  # P, and then an S that shows on one axis
    ],
)
@pytest.mark.parametrize("order", [[0, 1, 2], [2, 1, 0]])
def test_horizontals_speak_through_the_vertical_and_one_alone_is_doubted(onsets, expected, order):
    outcome = run(packets(shaken(**onsets)[order], [AXES[k] for k in order]), None)
    assert outcome.onsets(Z) == pytest.approx(expected, abs=0.1)
    assert {alert["channel"] for alert in outcome.alerts()} <= {Z}
    assert [status.name for status in outcome.engine.channels()] == [Z]


def test_settings_can_leave_horizontals_out_or_make_them_channels():
    stream = packets(shaken(n=20, e=20), AXES)
    assert not run(stream, None, exclude=["*N"]).alerts()
    assert not run(stream, None, channels=["*Z"]).alerts()
    assert {each["channel"] for each in run(stream, None, channels=["*"]).alerts("change")} == {
        N,
        E,
    }


@pytest.mark.parametrize("together", [False, True])
def test_neither_batching_nor_a_restart_changes_what_is_heard(together):
    samples, settings = shaken(z=20, n=23, e=23), EngineSettings(preset="seismic")
    stream = packets(samples, AXES)
    if together:
        stream = [
            Packet(AXES, START_NS + first * 10**7, RATE, samples[:, first : first + 25])
            for first in range(0, samples.shape[1], 25)
        ]
    engine, messages = Engine(settings), []
    for packet in stream:
        messages += engine.feed(packet)
        if 22.9e9 < packet.start_ns - START_NS < 23.6e9:
            (state, arrays), engine = engine.snapshot(), Engine(settings)
            engine.restore(orjson.loads(orjson.dumps(state)), arrays)
    alerts = [each.body for each in messages + engine.flush() if each.is_alert]
    assert alerts == run(stream, None).alerts()
    assert len({alert["id"] for alert in alerts if alert["kind"] == "change"}) == 2


def test_a_fit_hears_what_the_engine_does(tmp_path):
    path = tmp_path / "station.csv"
    table = np.c_[np.arange(3000) / RATE, shaken(z=20, n=23)[::-1].T]
    np.savetxt(path, table, delimiter=",", header=",".join(["time", E, N, Z]), comments="")
    onsets, _ = find_onsets(open_recording(path), FitSettings(preset="seismic"))
    assert list(onsets.names) == [Z]
    assert np.diff(onsets.sure().rows["time_ns"]) / 1e9 == pytest.approx([3], abs=0.1)
    # It reads long packets, but must not learn from them that onsets are slow to be known.
    assert (onsets.rows["known_ns"] - onsets.rows["time_ns"]).max() < 0.5e9
