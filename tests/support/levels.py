"""Slow channels that are read once a minute, and the `exceedance` alerts that they raise."""

import numpy as np

from netcp_stream import Engine, EngineSettings, Packet, Threshold, get_preset
from netcp_stream.message import parse_time

MINUTE = 60 * 10**9
START = 1_700_000_040 * 10**9
PRESET = get_preset("process", rates=[1 / 60])


def packets(series, length=1):
    names, values = tuple(series), np.array(list(series.values()), float)
    return [
        Packet(names, START + k * MINUTE, 1 / 60, values[:, k : k + length])
        for k in range(0, values.shape[1], length)
    ]


def engine_for(*thresholds, graph=None):
    return Engine(EngineSettings(PRESET, thresholds=thresholds, probabilities=False), graph)


def of_kind(messages):
    return [it.body for it in messages if it.levels[:2] == ("alerts", "exceedance")]


def exceedances(series, high=None, low=None, channel="*", graph=None):
    engine = engine_for(Threshold(channel, high, low), graph=graph)
    return of_kind(engine.feed_many((it, None) for it in packets(series)) + engine.flush())


def minute(time):
    return (parse_time(time) - START) / MINUTE


def river(length, seed, storms=()):
    """Showers reach the gauge from four minutes on. `storms` are (minute, rain) beside them."""
    random = np.random.default_rng(seed)
    rain = random.uniform(0.5, 2, length) * (random.random(length) < 0.015)
    for at, amount in storms:
        rain[at - 40 : at + 60] = 0
        rain[at] = amount
    response = np.r_[0, 0, 0, 0, 0.3, 0.7, 0.85 ** np.arange(40)]
    gauge = 10 + np.convolve(rain, response)[:length] + random.normal(0, 0.02, length)
    return {"rain": rain, "gauge": gauge, "other": random.normal(size=length)}
