"""Every kind of alert has one life, whatever the input and however often the engine is killed."""

from collections import Counter, defaultdict
from dataclasses import replace
from functools import cache
from itertools import combinations, product
from typing import get_args

import numpy as np
import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from netcp_stream import Engine, EngineSettings, Threshold
from netcp_stream.alerts.ledger import Ledger
from netcp_stream.message import AlertKind, parse_time
from replay_tools import FitSettings, OnsetTable, fit_recordings
from tests.support import levels
from tests.support.cascades import cascades, strays
from tests.support.onsets import SEISMIC
from tests.support.streams import GRAPH, NAMES, SECOND, packets, run, signals, span

PLACES = {name: (6.0 * k, 2.0 * (k % 2)) for k, name in enumerate(NAMES)}


@cache
def routed():
    history = OnsetTable.of(cascades(NAMES, 12))
    return fit_recordings([history], FitSettings("seismic", sweeps=50, chains=1)).graph


def new_engine(way):
    if way == "thresholds":
        limits = [Threshold("*", high=8, low=-8), Threshold("*", high=14)]
        return Engine(EngineSettings(levels.PRESET, thresholds=limits, probabilities=False))
    graph = {"edges": GRAPH, "routes": routed()}.get(way)
    positions = PLACES if way == "grid" else {}
    return Engine(EngineSettings("seismic", positions=positions, probabilities=False), graph)


@cache
def stream_of(sends, seed):
    """Fronts that overlap, turn back or die out, among false picks; or a stuck sensor."""
    random = np.random.default_rng(seed)
    if sends == "levels":
        swings = 12 * np.sin(np.arange(600) / random.uniform(15, 40, (2, 1)))
        swings += random.normal(size=swings.shape).cumsum(axis=1) / 4
        return levels.packets(
            dict(zip("ab", swings + random.normal(size=swings.shape), strict=True))
        )
    if sends == "samples":
        samples = signals()
        samples[random.integers(5), span(15, 30)] = 7
        return packets(samples)
    onsets = strays(NAMES, 12, 20, 140, seed)
    for first in random.uniform(30, 130, 6):
        names = NAMES[:: random.choice([1, 1, -1])][: random.integers(2, 7)]
        onsets += cascades(names, 1, first=first, seed=seed)
    chances = random.choice([0.1, 0.4, 0.7, 0.99], len(onsets), p=[0.1, 0.1, 0.3, 0.5]).tolist()
    onsets = [replace(it, probability=p) for it, p in zip(onsets, chances, strict=True)]
    return list(OnsetTable.of(onsets).packets())


def journal_of(way, stream, kills=()):
    """A kill is the items taken by the checkpoint and by the death, and whether they come again."""
    engine, journal, place = new_engine(way), [], 0

    def feed(items):
        messages = engine.feed_many((item, None) for item in items)
        journal.extend(orjson.loads(it.payload()) for it in messages if it.is_alert)

    for saved, died, is_resent in kills:
        saved = max(saved, place)
        feed(stream[place:saved])
        state, arrays = engine.snapshot()
        feed(stream[saved : (died := max(died, saved))])
        engine = new_engine(way)
        engine.restore(orjson.loads(orjson.dumps(state)), arrays)
        engine.recall(journal)
        place = saved if is_resent else died
    feed(stream[place:])
    return journal + [it.body for it in engine.flush() if it.is_alert]


def lives_of(journal):
    lives = defaultdict(list)
    for alert in journal:
        lives[alert["id"]].append(alert)
    return lives


def check_one_life(journal):
    for life in lives_of(journal).values():
        assert [alert["revision"] for alert in life] == list(range(len(life))), life
        assert len({alert["kind"] for alert in life}) == 1, life
        if "status" in life[0]:
            assert [it["status"] == "open" for it in life] == [*[True] * (len(life) - 1), False], (
                life
            )


def twins_of(journal):
    """Two ids that stand for one occurrence."""
    last = [life[-1] for life in lives_of(journal).values() if not life[-1].get("retracted")]

    def are_twins(one, other):
        same = ("kind", "channel", "condition", "phase", "leader", "threshold")
        key = "leader_time" if one["kind"] == "warning" and "timely" not in one else "time"
        return all(one.get(it) == other.get(it) for it in same) and (
            abs(parse_time(one[key]) - parse_time(other[key])) < 0.4 * SECOND
        )

    return [pair for pair in combinations(last, 2) if are_twins(*pair)]


WAYS = [*product(["coincidence", "edges", "routes", "grid"], ["onsets", "samples"])]


@pytest.mark.parametrize(("way", "sends"), [*WAYS, ("thresholds", "levels")])
@settings(max_examples=4)
@given(data=st.data())
def test_every_alert_has_one_life_and_kills_change_no_id(way, sends, data):
    stream = stream_of(sends, data.draw(st.integers(0, 99), label="seed"))
    random = np.random.default_rng(data.draw(st.integers(0, 2**16), label="kills"))
    saves = np.sort(random.integers(0, int(0.8 * len(stream)), 6)).tolist()
    kills = [
        (at, at + int(random.integers(len(stream) // 15)), random.random() < 0.5) for at in saves
    ]
    clean, killed = journal_of(way, stream), journal_of(way, stream, kills)
    check_one_life(clean)
    check_one_life(killed)
    assert len(twins_of(killed)) <= len(twins_of(clean))
    resent = journal_of(way, stream, [(saved, died, True) for saved, died, _ in kills])
    check_one_life(resent)
    assert lives_of(resent).keys() == lives_of(clean).keys()


def test_the_property_meets_every_kind_of_alert():
    cases = [("edges", "onsets"), ("edges", "samples"), ("thresholds", "levels")]
    journals = (journal_of(way, stream_of(sends, 0)) for way, sends in cases)
    kinds = Counter(alert["kind"] for journal in journals for alert in journal)
    assert kinds.keys() == set(get_args(AlertKind))


def test_flush_ends_the_events_and_warnings_of_a_cascade_in_progress():
    outcome = run(cascades(NAMES[:3], 1))
    check_one_life(outcome.alerts())
    [event] = outcome.standing("event")
    assert (event["status"], event["stations"]) == ("closed", 3)
    outcomes = [warning["outcome"] for warning in outcome.standing("warning")]
    assert outcomes == ["confirmed", "confirmed", "unobserved", "unobserved"]


def test_what_an_earlier_run_left_open_is_ended_though_there_is_no_checkpoint():
    first, second = new_engine("edges"), new_engine("edges")
    journal = [
        it.body for onset in cascades(NAMES[:3], 1) for it in first.feed(onset) if it.is_alert
    ]
    second.recall(journal)
    [later] = cascades(["elsewhere"], 1, first=500)
    journal += [it.body for it in second.feed(later) if it.is_alert]
    check_one_life(journal)


def change(at, **fields):
    usual = {"probability": 0.9, "what": "power", "size": 10.0}
    return {"channel": "a", "time": round(at * SECOND)} | usual | fields


def told(ledger):
    return [(it.body["id"], it.body["revision"]) for it in ledger.take()]


def test_only_what_could_change_what_someone_does_is_a_revision():
    ledger = Ledger(SEISMIC, "main")
    first = ledger.open("change", change(10), 0)
    ledger.revise(first, change(10.04, probability=0.8, size=20.0), 1)
    ledger.revise(first, change(10.04, size=50.0), 2)
    assert told(ledger) == [(first, 0), (first, 1)]


def test_an_occurrence_raised_again_a_tick_aside_keeps_its_id():
    earlier, ledger = Ledger(SEISMIC, "main"), Ledger(SEISMIC, "main")
    first = earlier.open("change", change(10), 0)
    ledger.recall([it.body | {"seq": 1} for it in earlier.take()])
    assert ledger.open("change", change(10.2), SECOND) == first
    others = [ledger.open("change", it, 0) for it in (change(11), change(10, channel="b"))]
    assert told(ledger) == [(first, 1), *((each, 0) for each in others)]


def test_an_occurrence_that_the_checkpoint_has_keeps_its_id_when_its_data_is_sent_again():
    ledger = Ledger(SEISMIC, "main")
    first = ledger.open("change", change(10), 0)
    ledger.recall([it.body | {"seq": 1} for it in ledger.take()])
    assert ledger.open("change", change(10.02), 1) == first and not ledger.take()
    assert ledger.open("change", change(12), 2) != first


def test_an_event_that_is_found_again_after_its_retraction_goes_on_counting():
    ledger, members = Ledger(SEISMIC, "main"), [{"change_id": "x"}]
    event = {"channel": "a", "time": 0, "status": "open", "stations": 1, "members": members}
    first = ledger.open("event", event, 0)
    ledger.retract(first, 1)
    assert ledger.open("event", event, 2) == first
    assert ledger.open("event", event, 3, taken=[first]) != first
    assert [revision for each, revision in told(ledger) if each == first] == [0, 1, 2]
