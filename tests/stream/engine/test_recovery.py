"""One sensor goes through any mix of faults, beside healthy ones, while the daemon restarts.

After a clean stretch it must find a plain change, and the others must have noticed nothing.
"""

from collections import Counter
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import orjson
import pytest

from netcp_stream import Engine, EngineSettings, Packet
from tests.support.onsets import START_NS, seconds
from tests.support.streams import SECOND, Outcome, shifted

VICTIM, *HEALTHY = NAMES = ("victim", "a", "b", "c")


class Plan(NamedTuple):
    """Lengths are in samples."""

    rate: float
    troubled: int
    clean: int
    changed: int
    packets: tuple[int, ...]  # the lengths that a sensor may send
    tolerance: int


PLANS = {
    "seismic": Plan(100.0, 3000, 2500, 600, (10, 25, 100), 100),
    "eeg": Plan(128.0, 6000, 8000, 2000, (32, 64, 256), 400),
    "process": Plan(1.0, 300, 200, 60, (1, 2, 5), 8),
    "raw": Plan(1.0, 300, 500, 80, (2, 5), 8),
}
STANDARDISED = {"detector_settings": {"standardise": True}}


def signals(preset, plan, random):
    samples = random.normal(size=(len(NAMES), plan.troubled + plan.clean + plan.changed))
    changed = samples[0, -plan.changed :]
    if preset == "eeg":
        changed += 12 * np.sin(2 * np.pi * 6 * np.arange(plan.changed) / plan.rate)
    elif preset == "process":
        changed += 20
    else:
        changed *= 15
    return samples + (preset != "raw") * 500  # `raw` is a model of data about zero.


def spoil_samples(samples, random):
    first = random.choice([0, random.integers(len(samples))])
    part = samples[first:][: random.choice([1, 3, len(samples) // 10, len(samples)])]
    wild = random.choice([-1, 1]) * 10 ** random.choice([3.0, 9.0, 30.0])
    faults = [0.0, np.nan, part[0], wild, wild * random.normal(size=len(part))]
    part[:] = faults[random.integers(len(faults))]


def cut(name, samples, plan, random):
    """Each packet with the time at which it is sent."""
    length = random.choice(plan.packets)
    return [
        (
            min(first + length, len(samples)) / plan.rate,
            Packet(
                (name,),
                START_NS + round(first * SECOND / plan.rate),
                plan.rate,
                samples[None, first : first + length],
            ),
        )
        for first in range(0, len(samples), length)
    ]


def spoil_packets(sent, plan, random):
    """A stretch of the troubled time is lost, sent twice, wrongly dated or wrongly rated."""
    first, last = np.sort(random.uniform(0, plan.troubled / plan.rate, 2))
    inside = [(when, packet) for when, packet in sent if first <= when < last]
    others = [(when, packet) for when, packet in sent if not first <= when < last]
    step = random.choice([-1, 1]) * random.choice([30 / plan.rate, 300 / plan.rate, 86_400])
    rate = plan.rate * random.choice([0.96, 1.04, 2])
    faults = [
        [],
        inside + inside,
        inside + [(last, packet) for _, packet in inside],
        [(when, shifted(packet, step)) for when, packet in inside],
        [(when, replace(packet, rate=rate)) for when, packet in inside],
    ]
    return others + faults[random.integers(len(faults))]


def run_with_restarts(settings, stream, random):
    restarts = np.sort(random.integers(len(stream), size=random.integers(3))).tolist()
    messages, engine = [], None
    for first, end in pairwise([0, *restarts, len(stream)]):
        stopped, engine = engine, Engine(settings)
        if stopped:
            state, arrays = stopped.snapshot()
            engine.restore(orjson.loads(orjson.dumps(state)), arrays)
        messages += engine.feed_many((packet, None) for packet in stream[first:end])
    return Outcome(engine, messages + engine.flush())


def troubled_run(preset, seed):
    standardised = STANDARDISED if preset == "raw" and seed % 2 == 0 else {}
    settings = EngineSettings(preset=preset, probabilities=False, **standardised)
    plan, random = PLANS[preset], np.random.default_rng(seed)
    samples = signals(preset, plan, random)
    for _ in range(random.integers(4)):
        spoil_samples(samples[0, : plan.troubled], random)
    victim, *healthy = (cut(*channel, plan, random) for channel in zip(NAMES, samples, strict=True))
    for _ in range(random.integers(4)):
        victim = spoil_packets(victim, plan, random)
    sent = sorted(sum(healthy, victim), key=lambda each: each[0])
    return run_with_restarts(settings, [packet for _, packet in sent], random)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("preset", PLANS)
def test_after_any_faults_a_plain_change_is_found_and_nobody_else_is_blamed(preset, seed):
    plan, outcome = PLANS[preset], troubled_run(preset, seed)
    found = [seconds(alert["time"]) * plan.rate for alert in outcome.standing("change", VICTIM)]
    errors = np.abs(np.array(found) - plan.troubled - plan.clean)
    assert errors.min(initial=np.inf) <= plan.tolerance
    assert [outcome.health(name) for name in HEALTHY] == [[], [], []]
    assert {status.health for status in outcome.engine.channels()} == {"ok"}
    revisions = Counter((alert["id"], alert["revision"]) for alert in outcome.alerts())
    assert max(revisions.values()) == 1
