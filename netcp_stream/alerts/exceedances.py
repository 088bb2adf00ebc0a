"""`exceedance` alerts, from what was measured and from what any forecaster expects.

One alert covers one approach to one threshold. It opens when passing is likely enough, or at once
if that comes unforeseen. It stays open while the channel is past the threshold or may well pass it,
so a channel that hovers round it has one alert. Forecasters only state danger, as often as they
like, and an alert ends when they have stopped.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

from netcp_stream.alerts.kinds import Body, Exceedance, ending
from netcp_stream.alerts.ledger import Ledger
from netcp_stream.channels.thresholds import Limit, Thresholds
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_stream.presets import Preset

_NOTHING: Mapping[str, Any] = MappingProxyType({})


class Measured(NamedTuple):
    """A value that a channel had, in the unit of its thresholds. For a waveform it is a swing."""

    channel: str
    time_ns: int
    value: float
    details: Mapping[str, Any] = _NOTHING  # further fields of the alert, such as `unit`


class PeakForecast(NamedTuple):
    """What is expected of a channel, or of a named place, in the next `horizon` seconds."""

    channel: str
    limit: Limit
    probability: float  # of passing the limit
    horizon: float
    times_ns: tuple[int, int, int]  # when, if it does: the 5%, 50% and 95% points
    peaks: tuple[float, float, float]  # the same of its furthest value, passing or not; ascending
    details: Mapping[str, Any] = _NOTHING  # further fields, such as `unit` and `leader`


@dataclass(slots=True)
class _Approach:
    """What an open alert rests on."""

    id: str
    fields: Body  # as last stated
    danger_ns: int  # how far its channel had been heard when danger was last stated
    reached: float | None = None  # the furthest value, once the threshold has been passed


class Exceedances(Part):
    """`heard` gives the time at which a channel's data ends, or None if it is no channel."""

    _approaches: Kept[dict[str, _Approach]]  # by `_key`

    def __init__(
        self,
        preset: Preset,
        ledger: Ledger,
        thresholds: Thresholds,
        heard: Callable[[str], int | None],
    ) -> None:
        self.thresholds, self._preset, self._ledger, self._heard = thresholds, preset, ledger, heard
        self.least_probability = preset.network.faded_probability  # Less need not be stated.
        self._quiet_ns = Exceedance(preset).lease_ns
        self._approaches, self._is_checked = {}, True

    def observe(self, measured: Measured, now_ns: int) -> None:
        """Only values that are past a threshold need be given."""
        channel, time_ns, value, details = measured
        for limit in self.thresholds.limits(channel):
            if not limit.excess(value) >= 0:
                continue
            approach = self._approach(channel, limit, now_ns)
            fields = approach.fields | dict(details)
            if approach.reached is None:
                lead = round((time_ns - fields["first_issued"]) / NS_PER_SECOND, 6)
                fields |= dict.fromkeys(("time", "time_low", "time_high"), time_ns)
                fields |= {"probability": 1.0, "passed": True, "lead_time": lead}
            approach.reached = _furthest(limit, value, approach.reached)
            peaks = [fields.get(key, value) for key in _PEAKS]
            self._state(approach, fields | _peaks(limit, peaks, approach.reached), now_ns)

    def expect(self, forecast: PeakForecast, now_ns: int) -> None:
        """Give a channel's measured values first, and one forecast for each of its limits."""
        channel, limit, probability = forecast[:3]
        # Once it is past, a faint chance of more must not hide the next approach behind this one.
        is_awaited = (known := self._open(_key(channel, limit), now_ns)) and known.reached is None
        least = self.least_probability if is_awaited else self._preset.network.warning_probability
        if not probability >= least:
            return
        approach = self._approach(channel, limit, now_ns)
        fields = approach.fields | {"horizon": forecast.horizon, **forecast.details}
        if approach.reached is None:
            times = zip(("time_low", "time", "time_high"), map(int, forecast.times_ns), strict=True)
            fields |= {"probability": round(float(probability), 4), **dict(times)}
        self._state(approach, fields | _peaks(limit, forecast.peaks, approach.reached), now_ns)

    def restored(self) -> None:
        self._is_checked = False

    def retract_unlisted(self, now_ns: int) -> None:
        """After a reload or a restart, end the alerts on thresholds that the table has lost."""
        for told in () if self._is_checked else self._ledger.still_open("exceedance"):
            if _limit(told) not in self.thresholds.limits(told["channel"]):
                self._approaches.pop(_key(told["channel"], _limit(told)), None)
                self._ledger.end(told["id"], ending("retracted", retracted=True), now_ns)
        self._is_checked = True

    def lapsed(self, told: Body, waits: bool = True) -> Body | None:
        """How an alert ends that nothing renews, or None while its channel has yet to show that."""
        channel, limit, now_ns = told["channel"], _limit(told), self._ledger.now_ns or 0
        approach, heard_ns = self._approaches.get(_key(channel, limit)), self._heard(channel)
        if not approach:
            return ending("unobserved")
        quiet_ns = max(self._quiet_ns, round(approach.fields["horizon"] * NS_PER_SECOND))
        is_clear = heard_ns is not None and abs(heard_ns - approach.danger_ns) >= quiet_ns
        if waits and heard_ns is not None and not is_clear:
            # A gauge that fails during a flood has not shown that the flood is over.
            is_in_time = now_ns - heard_ns <= max(self._preset.window * NS_PER_SECOND, quiet_ns)
            if approach.reached is not None or is_in_time:
                return None
        del self._approaches[_key(channel, limit)]
        if approach.reached is None:
            return ending("expired" if is_clear else "unobserved")
        outcome = "confirmed" if approach.fields["lead_time"] > 0 else "late"
        return ending(outcome, **_peaks(limit, [approach.reached] * 3, None))

    def end_all(self, now_ns: int) -> None:
        for told in self._ledger.still_open("exceedance"):
            self._ledger.end(told["id"], self.lapsed(told, waits=False) or {}, now_ns)

    def _open(self, key: str, now_ns: int) -> _Approach | None:
        approach = self._approaches.get(key)
        return approach if approach and self._ledger.goes_on(approach.id, now_ns) else None

    def _approach(self, channel: str, limit: Limit, now_ns: int) -> _Approach:
        if not (approach := self._open(key := _key(channel, limit), now_ns)):
            fields = {"channel": channel, "threshold": limit.value, "direction": limit.direction}
            fields |= {"horizon": self._preset.horizon, "passed": False}
            fields |= {"status": "open", "first_issued": now_ns}
            approach = self._approaches[key] = _Approach("", fields, now_ns)
        return approach

    def _state(self, approach: _Approach, fields: Body, now_ns: int) -> None:
        approach.fields, approach.danger_ns = fields, self._heard(fields["channel"]) or now_ns
        if approach.id:
            self._ledger.revise(approach.id, fields, now_ns)
        else:
            approach.id = self._ledger.open("exceedance", fields, now_ns)


_PEAKS = ("peak_low", "peak", "peak_high")


def _key(channel: str, limit: Limit) -> str:
    return f"{limit.direction} {float(limit.value)} {channel}"


def _limit(told: Body) -> Limit:
    return Limit(told["direction"], told["threshold"])


def _furthest(limit: Limit, value: float, other: float | None) -> float:
    return float(value if other is None else max(value, other, key=limit.excess))


def _peaks(limit: Limit, peaks: Any, reached: float | None) -> Body:
    """No peak is short of what has been measured."""
    return {key: _furthest(limit, peak, reached) for key, peak in zip(_PEAKS, peaks, strict=True)}
