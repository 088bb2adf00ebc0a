"""Slow channels that are read once a minute, and the `exceedance` alerts that they raise."""

import numpy as np

from netcp_stream import Engine, EngineSettings, Packet, Threshold, get_preset
from netcp_stream.message import parse_time

MINUTE = 60 * 10**9
START = 1_700_000_040 * 10**9
PRESET = get_preset("process", rates=[1 / 60])


def packets(series):
    names, values = tuple(series), np.array(list(series.values()), float)
    return [
        Packet(names, START + k * MINUTE, 1 / 60, values[:, k : k + 1])
        for k in range(values.shape[1])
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
