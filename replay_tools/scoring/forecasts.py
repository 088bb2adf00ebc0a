"""Judges warnings against the onsets that came, whatever model raised them.

A warning says that with probability p its channel will change, at a time spread as its interval
says. With no edges, the forecast is the channel's mean rate. The gain of a warning is the log of
the ratio of the two likelihoods of what came: a proper score, which a graph cannot raise by being
bolder or sharper than the truth. A warning of what had already happened counts as one that failed.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_stream.graph.worth import Worth
from netcp_stream.message import parse_time
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.presets import Preset
from replay_tools.onsets.table import OnsetTable

_SUREST = 0.99  # No one warning's failure may outweigh all the others.
_LOGISTIC_WIDTH = 2 * math.log(19)  # of the standard logistic's 90% interval


class Judged(NamedTuple):
    """A warning as first raised. `lead` and `error` are seconds, and None unless it came true."""

    issued_ns: int
    gain: float
    lead: float | None
    error: float | None
    is_late: bool = False  # its change had happened before it was raised


def judge_warnings(alerts: Iterable[Mapping[str, Any]], table: OnsetTable) -> list[Judged]:
    """A warning on a channel that was not being watched is left out."""
    sure = table.sure()
    rows = {name: sure.rows[sure.rows["channel"] == k] for k, name in enumerate(sure.names)}
    judged = []
    for alert in alerts:
        if alert["kind"] != "warning" or alert["revision"] or alert["channel"] not in rows:
            continue
        spans, expected_ns = table.spans_of(alert["channel"]), parse_time(alert["time"])
        if any(start <= expected_ns < end for start, end in spans):
            seconds = sum(end - start for start, end in spans) / NS_PER_SECOND
            own = rows[alert["channel"]]
            judged.append(_judge(alert, own, rate=max(len(own), 1) / seconds))
    return judged


def worth_of(judged: Iterable[Judged], cascades: int) -> Worth:
    judged = list(judged)
    came = [(each.lead, each.error) for each in judged if each.lead is not None]
    lead, error = np.median(np.array(came), axis=0).round(3).tolist() if came else (None, None)
    gain = round(math.fsum(each.gain for each in judged), 2)
    return Worth(
        cascades=cascades,
        warnings=len(judged),
        right=len(came),
        late=sum(each.is_late for each in judged),
        lead=lead,
        error=error,
        gain=gain,
    )


def count_misses(
    alerts: Iterable[Mapping[str, Any]], table: OnsetTable, preset: Preset
) -> dict[str, int]:
    """The likely onsets, those that no warning came before, and those that raised no change."""
    last = {alert["id"]: alert for alert in alerts}.values()
    warned = {it.get("change_id") for it in last if it.get("outcome") == "confirmed"}
    changes: dict[str, list[tuple[int, bool]]] = {name: [] for name in table.names}
    for it in last:
        if it["kind"] == "change" and not it.get("retracted") and it["channel"] in changes:
            changes[it["channel"]].append((parse_time(it["time"]), it["id"] in warned))
    counts = {"onsets": 0, "unwarned": 0, "lost": 0}
    gap_ns = preset.ticks(preset.min_gap) * preset.tick_ns
    for name, times_ns in table.sure().times().items():
        for time_ns in times_ns.tolist():
            near = [
                is_warned for at_ns, is_warned in changes[name] if abs(at_ns - time_ns) < gap_ns
            ]
            counts["onsets"] += 1
            counts["unwarned"] += not any(near)
            counts["lost"] += not near
    return counts


def _judge(alert: Mapping[str, Any], rows: NDArray[np.void], rate: float) -> Judged:
    """`rows` are the channel's onsets in the order known. One not yet known may be past already."""
    issued_ns, chance = parse_time(alert["issued"]), min(alert["probability"], _SUREST)
    last_ns = max(
        issued_ns + round(alert["horizon"] * NS_PER_SECOND), parse_time(alert["time_high"])
    )
    coming = rows["time_ns"][np.searchsorted(rows["known_ns"], issued_ns, "right") :]
    coming = coming[(coming > parse_time(alert["leader_time"])) & (coming <= last_ns)]
    past, coming = coming[coming <= issued_ns], coming[coming > issued_ns]
    # One that is past, but sooner than was expected, may be an earlier phase.
    if not coming.size or (past >= parse_time(alert["time_low"])).any():
        return Judged(issued_ns, math.log1p(-chance), None, None, is_late=bool(past.size))
    time_ns = int(coming.min())
    width_ns = max(parse_time(alert["time_high"]) - parse_time(alert["time_low"]), 1000)
    scale = width_ns / NS_PER_SECOND / _LOGISTIC_WIDTH
    error = abs(time_ns - parse_time(alert["time"])) / NS_PER_SECOND
    tail = math.exp(-error / scale)
    density = tail / (scale * (1 + tail) ** 2)
    gain = math.log(chance * density / rate + 1 - chance)
    return Judged(issued_ns, gain, (time_ns - issued_ns) / NS_PER_SECOND, error)
