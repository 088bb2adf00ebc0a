"""Version 0.2.0 learned no routine. An upgraded engine is neither blind nor noisy for that."""

from dataclasses import replace

import numpy as np
import pytest

from netcp_stream.daemon.state.checkpoint import Checkpoints
from tests.release.releases import SECOND
from tests.release.session import alerts_of, load_checkpoint, new_engine
from tests.release.streams import seconds

NOISE = 10  # of the stored streams
each_state = pytest.mark.parametrize("name", ["daemon", "level"])


def upgraded(name):
    """The stored daemon's engine, which is seismic, or a plant's."""
    if name == "daemon":
        case, saved = SECOND.daemon, Checkpoints(SECOND.folder / "state").load()
    else:
        case, saved = SECOND.checkpoints[name], load_checkpoint(SECOND, name)
    engine = new_engine(SECOND, case)
    engine.restore(*saved[:2])
    return engine, case.stream


def incidents(name, windows, fault):
    """The stream goes on as noise, with `fault(times, noise)` added on its first channel."""
    engine, stream = upgraded(name)
    length = windows * engine.preset.window
    levels = np.zeros((len(stream.names), 1))
    if not stream.coda:
        levels[:-1] = 15 * NOISE  # The last front had yet to reach the last channel.
    times = np.arange(round(length * stream.rate)) / stream.rate
    noise = np.random.default_rng(0).normal(0, NOISE, (len(levels), len(times)))
    noise[0] += fault(times, noise[0])
    packets = stream.packets(stream.cut, stream.cut + length)
    pieces = np.split(np.rint(levels + noise).astype(np.int32), len(packets), axis=1)
    told = alerts_of(
        engine, (replace(it, samples=new) for it, new in zip(packets, pieces, strict=True))
    )
    first = [it for it in told if it["kind"] == "incident" and it["revision"] == 0]
    return [(it["channel"], seconds(it["issued"]) - stream.cut) for it in first]


@each_state
def test_ordinary_running_raises_none(name):
    assert not incidents(name, 2, lambda times, noise: 0)


def test_nor_does_a_step_like_one_that_the_checkpoint_shows():
    assert not incidents("level", 0.25, lambda times, noise: -15 * NOISE * (times >= 20))


@pytest.mark.parametrize(
    ("name", "channel", "fault"),
    [
        ("daemon", "SY.S0..HHZ", lambda times, noise: 300 * noise * (times >= 4)),
        ("level", "pump/0", lambda times, noise: 100 * NOISE * (times >= 4)),
    ],
)
def test_a_plain_fault_is_raised_at_once(name, channel, fault):
    assert incidents(name, 0.5, fault) == [(channel, pytest.approx(5.5, abs=1.5))]
