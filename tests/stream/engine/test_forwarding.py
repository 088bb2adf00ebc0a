"""A hub fed by forwarders raises what one daemon would."""

import random
from base64 import b64decode, b64encode
from functools import cache

import numpy as np
import orjson
import pytest

from netcp_core import InputError
from netcp_stream import Clock, Engine, EngineSettings, Onset, Threshold, get_preset
from netcp_stream.channels.stations import read_stations
from netcp_stream.engine.sample_feed import SampleFeed
from netcp_stream.pick import BATCH
from netcp_stream.refusal import PacketError
from netcp_stream.wire import Decoder
from netcp_stream.wire.digests import PATIENCE_NS
from replay_tools import open_recording
from tests.support import levels
from tests.support.hub import digests, run_hub, shared_out
from tests.support.streams import (
    GRAPH,
    NAMES,
    SECOND,
    Outcome,
    at,
    clean,
    noise,
    of,
    packets,
    run,
    signals,
    span,
)


@cache
def front():
    return list(digests(packets()))


def told(outcome, kind, *fields):
    return sorted(tuple(map(alert.get, ("channel", *fields))) for alert in outcome.standing(kind))


@pytest.mark.parametrize("lost", [0.0, 0.1])
def test_a_digest_taken_whole_gives_what_its_spans_would_one_by_one(lost, monkeypatch):
    rng, whole, taken = random.Random(0), SampleFeed._relay_usual, []
    kept = [orjson.loads(each) for each in front() if rng.random() >= lost]
    again = [it for each in kept for it in [each] * (1 + (rng.random() < lost))]
    payloads = [orjson.dumps(it | {"source": "a", "seq": k}) for k, it in enumerate(again, 1)]

    def published(relay_usual):
        monkeypatch.setattr(SampleFeed, "_relay_usual", relay_usual)
        return [message.payload() for message in run_hub(payloads, GRAPH).messages]

    assert published(lambda *given: taken.append(whole(*given)) or taken[-1]) == published(
        lambda *_: False
    )
    assert sum(taken) > len(taken) / 3


def test_the_hub_joins_a_cascade_that_no_forwarder_sees_whole():
    hub = run_hub(front(), GRAPH)
    for kind, *fields in [
        ("change", "id", "amplitude"),
        ("event", "stations"),
        ("lead_lag", "leader"),
    ]:
        assert told(hub, kind, *fields) == told(clean(), kind, *fields) != []
    assert told(hub, "warning", "outcome") == [(name, "confirmed") for name in NAMES[1:]]
    assert not hub.health() and hub.stats["gaps"] == 0


def test_a_horizontal_that_came_before_its_vertical_does_not_stay_at_the_hub():
    names = [f"IV.S{k}..HH{axis}" for k in range(2) for axis in "ENZ"]
    hub = run_hub(digests(packets(noise(15, len(names)), names, length=100)))
    assert [each.name for each in hub.engine.channels()] == names[2::3] and not hub.health()


def test_digests_that_come_twice_or_out_of_turn_change_nothing():
    rng, decoder = random.Random(0), Decoder()
    places = [k + rng.uniform(0, 9) * (k > 20) for k in range(len(front()))]
    stream = [front()[k] for k in np.argsort(places) for _ in range(rng.choice([1, 1, 2]))]
    assert run_hub(stream, GRAPH, decoder).finds_only_the_front()
    assert decoder.dropped["digest_repeated"] == len(stream) - len(front())


def test_a_lost_digest_is_asked_for_and_then_done_without():
    decoder, own = Decoder(), [each for each in front() if b'"part-1"' in each]
    decoder.decode(own[0], arrival_ns=SECOND * 100)
    assert decoder.decode(own[3], arrival_ns=SECOND * 100) == []
    assert orjson.loads(decoder.take_resends()["part-1"]) == {"journal": "j", "after": 1}
    assert len(decoder.decode(own[1], arrival_ns=SECOND * 101)) == 1
    assert decoder.poll(SECOND * 100 + PATIENCE_NS) == []
    assert len(decoder.poll(SECOND * 102 + PATIENCE_NS)) == decoder.dropped["digest_lost"] == 1


@pytest.mark.parametrize("leap", [30, 2**60])
def test_a_forwarder_whose_count_goes_back_is_still_heard(leap):
    bodies, decoder = list(map(orjson.loads, front())), Decoder()
    for body in bodies[: len(bodies) // 3]:
        body["seq"] += leap
    assert run_hub(list(map(orjson.dumps, bodies)), GRAPH, decoder).finds_only_the_front()
    assert not decoder.dropped["digest_repeated"]


def test_an_idle_forwarders_notice_shows_that_its_last_digests_were_lost():
    decoder, first = Decoder(), orjson.loads(front()[0])
    decoder.decode(front()[0])
    assert decoder.decode(orjson.dumps(first | {"seq": 3, "spans": None})) == []
    assert orjson.loads(decoder.take_resends()[first["source"]])["after"] == 1


def test_a_restarted_hub_takes_up_where_its_checkpoint_was():
    cut, decoder, engine = len(front()) * 42 // 70, Decoder(), Engine(graph=GRAPH)

    def feed(payloads):
        return engine.feed_many((it, None) for each in payloads for it in decoder.decode(each))

    messages, saved, memory = feed(front()[:cut]), engine.snapshot(), decoder.memory()
    decoder, engine = Decoder(), Engine(graph=GRAPH)
    engine.restore(*saved)
    decoder.recall(memory)
    messages += feed(front()) + engine.flush()
    assert Outcome(engine, messages).alerts() == run_hub(front(), GRAPH).alerts()


def test_a_dead_forwarder_is_silent_and_no_evidence_and_a_flat_line_is_passed_on():
    samples = signals()
    samples[4, span(55, 70)] = 7
    hub = run_hub(digests(p for p in packets(samples) if not of(p, NAMES[2], 20)), GRAPH)
    assert hub.health(NAMES[2]) == [("silent", "open")]
    assert hub.health(NAMES[4]) == [("flat", "open")]
    assert "expired" not in [alert.get("outcome") for alert in hub.alerts("warning", NAMES[2])]
    assert [event["stations"] for event in hub.standing("event")] == [4]


def test_thresholds_at_the_hub_see_peaks_and_readings():
    limits = {"thresholds": [Threshold("*", 600)]}
    shaken = run_hub(front(), **limits), run(packets(), None, **limits)
    assert told(shaken[0], "exceedance", "peak") == told(shaken[1], "exceedance", "peak") != []
    series = {"tank": np.arange(200.0), "other": np.ones(200)}
    sent = digests(levels.packets(series), 2, preset=levels.PRESET)
    hub = run_hub(sent, thresholds=[Threshold("tank", 150)])
    alone = levels.exceedances(series, high=150, channel="tank")
    assert [it["time"] for it in hub.alerts("exceedance")] == [it["time"] for it in alone] != []


def test_onsets_and_clocks_pass_through():
    items = [Onset("a", SECOND, 0.9, "P", 2.0), Onset("no", SECOND), Clock(3 * SECOND)]
    hub = run_hub(digests(items, exclude=["no"]))
    assert told(hub, "change", "phase", "amplitude") == [("a", "P", 2.0)]


def test_a_forwarder_takes_over_from_samples_with_no_second_change():
    engine, decoder = Engine(graph=GRAPH), Decoder()
    messages = engine.feed_many((each, None) for each in packets() if at(each) < 20)
    messages += engine.feed_many((it, None) for each in front() for it in decoder.decode(each))
    messages += engine.feed(packets()[-1])
    assert Outcome(engine, messages).finds_only_the_front() and engine.stats["forwarded"] == 1


def test_a_damaged_digest_is_refused_or_harmless():
    rng, engine = random.Random(0), Engine(graph=GRAPH)
    body = next(body for body in map(orjson.loads, front()) if body["picks"] and body["peaks"])
    refused = 0
    for _ in range(400):
        damaged, key = dict(body), rng.choice(["spans", "picks", "peaks", rng.choice(list(body))])
        if key in ("spans", "picks", "peaks"):
            data = bytearray(b64decode(body[key]))
            data[rng.randrange(len(data))] = rng.choice([0, 127, 255])
            damaged[key] = b64encode(data).decode()
        else:
            damaged[key] = rng.choice([None, -1, "x", [], [None], {}, [[1]]])
        try:
            taken = Decoder().decode(orjson.dumps(damaged))
        except PacketError:
            refused += 1
        else:
            Engine(graph=GRAPH).feed_many((each, None) for each in taken)
            engine.feed_many((each, None) for each in taken)
    assert 50 < refused < 350


@pytest.mark.parametrize(
    ("field", "value"),
    [
        *((key, np.inf) for key in BATCH.names if BATCH[key].kind == "f"),
        *(("band_low", np.nan), ("time_ns", 2**62), ("low_ns", 2**62)),
    ],
)
def test_a_pick_that_would_trip_the_hub_or_spoil_its_checkpoint_is_refused(field, value):
    body = next(body for body in map(orjson.loads, front()) if body["picks"])
    picks = np.frombuffer(b64decode(body["picks"]), BATCH).copy()
    picks[field] = value
    with pytest.raises(PacketError, match="picks cannot be right"):
        Decoder().decode(orjson.dumps(body | {"picks": b64encode(picks.tobytes()).decode()}))


def test_what_cannot_forward_is_refused():
    with pytest.raises(InputError, match="no picks"):
        Engine(EngineSettings(get_preset("raw"), forwards=True))
    with pytest.raises(InputError, match="give it to the hub"):
        Engine(EngineSettings(forwards=True), GRAPH)
    forwarder = Engine(EngineSettings(get_preset("seismic"), forwards=True))
    with pytest.raises(InputError, match="made by a forwarder"):
        Engine().restore(*forwarder.snapshot())


def test_a_real_swarm_gives_the_events_of_one_daemon(data):
    recording = open_recording([data / "bardarbunga/bardarbunga_20140824.mseed"])
    stream = list(recording.packets(end_ns=recording.start_ns + 90 * SECOND))
    where = {"positions": read_stations(data / "bardarbunga/stations.csv"), "probabilities": False}
    hub, alone = (
        run_hub(digests(stream, **where), **where),
        run((it for _, it in shared_out(stream)), None, **where),
    )
    assert told(hub, "change", "time") == told(alone, "change", "time")
    assert told(hub, "event", "time", "stations") == told(alone, "event", "time", "stations") != []
