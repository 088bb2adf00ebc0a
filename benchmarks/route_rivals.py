"""What one would try before routes. Both give alerts in NetCP's form, to be scored alike."""

from collections import defaultdict

import numpy as np

from netcp_stream.channels.stations import on_the_globe
from netcp_stream.message import format_time
from replay_tools.onsets.table import OnsetTable

SECOND = 10**9
LULL, HORIZON = 3.0, 5.0  # seconds
SPEEDS = np.array([6.0, 3.15])  # km/s, which suit central Italy
SPACING, DEPTHS, TOLERANCE, FEWEST = 3.0, (3.0, 8.0, 13.0), 0.5, 8


def _cascades(table: OnsetTable) -> list[np.ndarray]:
    """P onsets, cut wherever there is a lull."""
    rows = table.rows[table.rows["phase"] == table.phases.index("P")]
    return np.split(rows, np.flatnonzero(np.diff(rows["time_ns"]) > LULL * SECOND) + 1)


def median_lag_warnings(train: OnsetTable, test: OnsetTable) -> list[dict]:
    """At a cascade's third onset, warn with the lags and shares that followed its first station."""
    lags, counts = defaultdict(lambda: defaultdict(list)), defaultdict(int)
    for rows in (rows for rows in _cascades(train) if len(rows) >= 3):
        counts[first := train.names[rows["channel"][0]]] += 1
        for row in rows[np.unique(rows["channel"], return_index=True)[1]]:
            lags[first][train.names[row["channel"]]].append(row["time_ns"] - rows["time_ns"][0])
    alerts = []
    for rows in (rows for rows in _cascades(test) if len(rows) >= 3):
        first, reached = (
            test.names[rows["channel"][0]],
            {test.names[k] for k in rows["channel"][:3]},
        )
        for channel in sorted(lags[first].keys() - reached):
            times = rows["time_ns"][0] + np.quantile(
                lags[first][channel], [0.05, 0.5, 0.95]
            ).astype(int)
            alert = dict(
                zip(("time_low", "time", "time_high"), map(format_time, times), strict=True)
            )
            alert |= {"kind": "warning", "id": len(alerts), "revision": 0, "channel": channel}
            alert |= {
                "issued": format_time(rows["known_ns"][2]),
                "status": "open",
                "horizon": HORIZON,
            }
            alerts.append(alert | {"probability": len(lags[first][channel]) / counts[first]})
    return alerts


def grid_events(table: OnsetTable, stations) -> list[dict]:
    """Take each free onset as a first P, and keep the node that the most onsets agree with."""
    places = np.array([stations[name] for name in table.names])
    axes = map(np.arange, places.min(axis=0), places.max(axis=0), [SPACING] * 2)
    nodes = np.stack(np.meshgrid(*axes, DEPTHS), axis=-1).reshape(-1, 3)
    distance = np.linalg.norm(nodes[:, None] - np.c_[places, np.zeros(len(places))], axis=2)
    travel, rank = distance[..., None] / SPEEDS, distance.argsort(axis=1).argsort(axis=1)
    channel, first_ns = table.rows["channel"], int(table.rows["time_ns"][0])
    times, free, events = (table.rows["time_ns"] - first_ns) / SECOND, np.ones(len(table), bool), []
    for k in range(len(table)):
        near = k + np.flatnonzero(free[k : times.searchsorted(times[k] + 15)])
        tried = np.flatnonzero(rank[:, channel[k]] < 2)
        if not (free[k] and len(near) >= FEWEST and len(tried)):
            continue
        starts = times[k] - travel[tried, channel[k], 0]
        miss = np.abs((times[near] - starts[:, None])[..., None] - travel[tried][:, channel[near]])
        best = (1 - miss.min(axis=2) / (2 * TOLERANCE)).clip(0).sum(axis=1).argmax()
        fits = miss[best].min(axis=1) < 2 * TOLERANCE
        if (miss[best].min(axis=1) < TOLERANCE).sum() < max(FEWEST, len(near) / 2):
            continue
        free[near[fits]] = False
        firsts = np.sort(np.unique(channel[near[fits]], return_index=True)[1])
        phases = miss[best, fits].argmin(axis=1)[firsts]
        members = [
            {
                "channel": table.names[row["channel"]],
                "time": format_time(row["time_ns"]),
                "phase": "PS"[p],
            }
            for row, p in zip(table.rows[near[fits][firsts]], phases, strict=True)
        ]
        degrees = on_the_globe(tuple(nodes[tried[best], :2]), stations)
        origin = dict(zip(("latitude", "longitude"), degrees, strict=True))
        origin["time"] = format_time(first_ns + round(starts[best] * SECOND))
        event = {"kind": "event", "id": k, "channel": members[0]["channel"]}
        events.append(event | {"members": members, "origin": origin})
    return events
