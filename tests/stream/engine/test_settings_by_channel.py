"""Settings for some channels, and settings that change while the engine runs."""

from dataclasses import replace

import numpy as np
import pytest

from netcp_core import InputError
from netcp_stream import Clock, Engine, EngineSettings, Onset, Packet
from netcp_stream.daemon.renaming import Renaming
from tests.support.streams import GRAPH, NAMES, ONSETS, SECOND, Outcome, at, clean, packets, run


@pytest.mark.parametrize(
    ("patterns", "name", "given"),
    [
        ({"plant/line/*": "*"}, "plant/line/Tag", "Tag"),
        ({"plant/line/*": "*"}, "other/Tag", "other/Tag"),
        ({"plant/line/*": "*"}, "plant/line/", "plant/line/"),
        ({"*/*/value": "*.*"}, "a/b/c/value", "a.b/c"),
        ({"Flow [l/s]": "flow"}, "Flow [l/s]", "flow"),
        ({"a*": "first", "ab*": "second"}, "abc", "first"),
        ({"*": r"x/*"}, r"\1*", r"x/\1*"),
    ],
)
def test_a_name_is_replaced(patterns, name, given):
    assert Renaming(patterns)(Onset(name, 0)).channel == given


def test_two_channels_never_share_a_name(caplog):
    packet = Packet(("one/flow", "two/flow", "two/heat"), 0, 1.0, np.zeros((3, 1)))
    assert Renaming({"one/*": "*", "two/*": "*"})(packet).channels == (*packet.channels[:2], "heat")
    assert "'one/flow' and 'two/flow' would both be 'flow'" in caplog.text


@pytest.mark.parametrize(
    ("heard", "given"),
    [("old old new new", "old old old old"), ("new old new old new", "old old new old new")],
)
def test_a_channel_can_succeed_one_that_is_not_renamed_but_not_run_beside_it(heard, given):
    before, renaming = Renaming({}), Renaming({"new": "old"})
    assert before.given_up(renaming, ["new", "old"]) == ["new"]
    assert [renaming.name(name) for name in heard.split()] == given.split()


def test_a_reload_gives_up_only_the_channels_that_it_is_known_to_rename():
    restarted = Renaming(patterns := {"*": "plant/*"})
    watched = [restarted.name("fast"), "plant/slow"]
    assert restarted.given_up(Renaming(patterns), watched) == []
    assert restarted.given_up(Renaming({}), watched) == ["plant/fast"]


def test_a_new_name_cannot_have_more_stars():
    with pytest.raises(InputError, match="more stars"):
        Renaming({"a*": "*/*"})


def test_a_graph_of_other_names_says_how_to_rename_and_then_warns(caplog):
    live = packets(names=[f"plant/line/{name}" for name in NAMES])
    assert not run(live).alerts("warning")
    assert 'rename = { "plant/line/*" = "*" }' in caplog.text
    assert run(map(Renaming({"plant/line/*": "*"}), live)).alerts() == clean().alerts()


def test_sensitivity_multiplies_the_odds_of_some_channels_and_not_the_archives():
    factors = {"deaf*": 0.1, "keen": 9, "*n": 0.001}
    engine = Engine(EngineSettings("seismic", channel_sensitivity=factors, record_picks=True))
    given = {"deaf1": 0.8, "deaf2": 0.99, "keen": 0.25, "other": 0.8}
    onsets = [Onset(name, SECOND, chance) for name, chance in given.items()]
    messages = engine.feed_many((each, None) for each in [*onsets, Clock(3 * SECOND)])
    changes = Outcome(engine, messages).alerts("change")
    expected = {"deaf2": 9.9 / 10.9, "keen": 0.75, "other": 0.8}
    assert {c["channel"]: c["probability"] for c in changes} == pytest.approx(expected, abs=0.02)
    assert {p.channel: p.probability for p in engine.take_picks().picks} == pytest.approx(given)


def test_sensitivity_reaches_channels_of_samples():
    outcome = run(packets(), None, channel_sensitivity={NAMES[2]: 1e-12})
    assert [name for name in NAMES if not outcome.onsets(name)] == [NAMES[2]]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"channel_sensitivity": {"a": 40}}, "at most 39"),
        ({"channel_sensitivity": {"a": "high"}}, "'high'"),
        ({"channel_sensitivity": {"a": 2}, "preset": "raw"}, "one sensitivity"),
    ],
)
def test_a_sensitivity_that_cannot_work_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        EngineSettings(**settings)


def reconfigured(second, gone=(), **changes):
    engine = Engine(EngineSettings("seismic", record_picks=True), GRAPH)
    messages = engine.feed_many((each, None) for each in packets() if at(each) < second)
    messages += engine.reconfigure(replace(engine.settings, **changes), gone)
    later = (each for each in packets() if at(each) >= second and each.channels[0] not in gone)
    messages += engine.feed_many((each, None) for each in later)
    return Outcome(engine, messages + engine.flush())


def test_the_same_settings_in_the_middle_of_a_cascade_change_nothing():
    outcome = reconfigured(ONSETS[NAMES[2]] + 0.5)
    assert outcome.alerts() == clean().alerts()
    assert outcome.stats == clean().stats
    assert outcome.engine.warning_outcomes == clean().engine.warning_outcomes
    recorded = outcome.engine.take_picks()
    assert {pick.channel for pick in recorded.picks if not pick.is_weak} == set(NAMES)
    assert len(recorded.coverage) == len(NAMES)


def test_new_settings_hold_at_once_with_no_warm_up():
    changes = {"exclude": [NAMES[1]], "channel_sensitivity": {NAMES[2]: 1e-12}, "sensitivity": 2}
    outcome = reconfigured(ONSETS[NAMES[0]] - 0.5, [NAMES[3]], **changes)
    assert [name for name in NAMES if outcome.onsets(name)] == [NAMES[0], NAMES[4]]
    assert [each.name for each in outcome.engine.channels()] == list(NAMES[::2])
    assert not outcome.alerts("health")


def test_settings_that_cannot_change_leave_the_engine_as_it_was():
    engine = Engine(settings := EngineSettings("seismic"), GRAPH)
    for changes in ({"preset": "eeg"}, {"detector": "raw"}):
        with pytest.raises(InputError):
            engine.reconfigure(replace(settings, **changes))
    assert engine.settings is settings
