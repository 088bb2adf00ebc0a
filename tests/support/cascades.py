"""Simulated onsets: cascades along a line of channels."""

import numpy as np

from netcp_stream import Onset

START_NS = 1_700_000_000 * 10**9
HOUR = 3600


def cascades(names, count, every=40, first=30, lag=1.0, seed=0):
    """`count` cascades that cross `names` in order. Times are seconds from `START_NS`."""
    random = np.random.default_rng(seed)
    return [
        Onset(name, START_NS + round(1e9 * (first + every * n + lag * k + random.normal(0, 0.02))))
        for n in range(count)
        for k, name in enumerate(names)
    ]


def strays(names, count, start, end, seed=0):
    random = np.random.default_rng(seed)
    times = START_NS + (1e9 * random.uniform(start, end, count)).astype(np.int64)
    return [Onset(str(random.choice(list(names))), int(time)) for time in times]


def write_onsets(path, onsets):
    path.write_text("channel,time_ns\n" + "".join(f"{o.channel},{o.time_ns}\n" for o in onsets))
    return path
