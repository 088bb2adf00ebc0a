"""Tiny problems, each stated twice: for the product, and for its twin in `naive`."""

from functools import cache, partial

import numpy as np

import netcp_core as nc
from tests.core import naive

FAMILIES = ["geometric", "delayed"]
MAX_DELAY = 3
IMPULSES = {"geometric": nc.Geometric(), "delayed": nc.Delayed(MAX_DELAY)}
HYPERPRIORS = {
    "geometric": naive.paper_hyperprior,
    "delayed": partial(naive.delayed_hyperprior, max_delay=MAX_DELAY),
}
RIVAL_PRIORS = {
    "Yao": naive.yao_prior,
    "G-CCP": cache(naive.global_ccp_prior),
    "NG-CCP": cache(naive.local_ccp_prior),
}
SEGMENTS = {
    "mean": (nc.GaussianMean(0.5, 3.0), naive.gaussian_mean(0.5, 3.0)),
    "ar1": (nc.AR(1, 1.0, 1.0, 1.0), naive.autoregression(1, 1.0, 1.0, 1.0)),
    "ar2": (nc.AR(2, 2.5, 0.7, 0.4), naive.autoregression(2, 2.5, 0.7, 0.4)),
    "onsets": (nc.Onsets(2), naive.onsets(2)),
}


def fixed_graph(family, channels):
    """Strong edges, no two alike. Of three channels, one has two followers and one two leaders."""
    rng = np.random.default_rng(channels)
    square = channels, channels
    settings = {
        "adjacency": np.triu(np.ones(square, bool), k=1),
        "background_rate": rng.uniform(0.1, 0.3, channels),
    }
    if family == "geometric":
        settings["weight"] = rng.uniform(2, 6, square)
        settings["decay"] = rng.uniform(0.4, 0.9, square)
        settings["background_weight"] = rng.uniform(0.5, 1.5, channels)
        return nc.Graph(**settings), naive.geometric(**settings)
    settings["follow"] = rng.uniform(0.7, 0.95, square)
    settings["delay"] = rng.uniform(1.3, 2.4, square)
    settings["spread"] = rng.uniform(0.15, 0.4, square)
    settings["max_delay"] = MAX_DELAY
    widened = {"spread": np.hypot(settings["spread"], 0.3 / settings["delay"])}
    return nc.DelayedGraph(**settings, jitter=0.3), naive.delayed(**settings | widened)


def observations(model, channels, ticks, seed=0):
    """Data that leave every change in doubt, with one sample missing."""
    rng = np.random.default_rng(seed)
    y = rng.normal(0, 1.3, (channels, ticks))
    y[-1, 2] = -np.inf if model == "onsets" else np.nan
    return y


def cascade(model, channels, ticks):
    """Each channel seems to change a tick after the one before, so edges matter."""
    since = np.arange(ticks) - np.arange(1, channels + 1)[:, None]
    signal = (
        np.where(since == 0, 3.0, -2.0) if model == "onsets" else np.where(since < 0, -1.5, 1.5)
    )
    return signal + np.random.default_rng(0).normal(0, 0.3, since.shape)


@cache
def graph_priors(family, channels, ticks):
    return list(naive.netcp_priors(channels, ticks, HYPERPRIORS[family]))


def late_bloomer():
    """Unit noise with two plain steps, and a small one that shows only hundreds of samples on."""
    return np.repeat([0.0, 3.0, 0.0, 0.45], [60, 40, 200, 250]) + np.random.default_rng(0).normal(
        size=550
    )


def filled(segments, statistics, length, rate=0.01, graph=None, hop=5, **options):
    window = nc.Window(segments, length, rate, **options)
    rows = np.array([window.add_channel(0) for _ in statistics])
    if graph:
        window.set_graph(graph.draws(), rows)
    for first in range(0, statistics.shape[1], hop):
        block = statistics[:, first : first + hop]
        window.write(rows, [first] * len(rows), [block.shape[1]] * len(rows), block)
        window.sweep(rows)
    return window, rows
