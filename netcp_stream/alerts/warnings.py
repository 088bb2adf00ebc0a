"""`warning` alerts from forecasts, whichever associator gave them, and `lead_lag` from links.

A warning is of one arrival, and a channel has at most one open. If the arrival passes the channel
by, the warning ends, and a later phase or cascade gets one of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from netcp_stream.alerts.amplitudes import ExpectedAmplitudes
from netcp_stream.alerts.calibration import Calibration
from netcp_stream.alerts.kinds import Body, ending, leaves_time_to_act
from netcp_stream.alerts.ledger import Ledger
from netcp_stream.association.values import Association, Cascade, Forecast, Level, Link, Network
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import Pick
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_stream.channels.gains import Gains
    from netcp_stream.presets import Preset

# Of the probability that a claim needs, its leader must have this by itself. Two leaders can then
# share the credit, but a change that could be due to any of many is not said to follow one.
_LEADERS_SHARE = 0.8


@dataclass(slots=True)
class _Awaited:
    """What an open warning rests on, beside what it says."""

    warning_id: str
    row: int
    cascade: str
    change_id: str | None = None  # of a change on its channel that was not the arrival
    level: Level | None = None  # from which its last revision had its amplitude
    stands: bool = False  # as its forecast does


class Warnings(Part):
    _awaited: Kept[dict[str, _Awaited]]  # by channel
    _claims: Kept[dict[str, str]]  # the id of each change's `lead_lag` alert, oldest first
    _amplitudes: Kept[ExpectedAmplitudes]
    calibration: Kept[Calibration]

    def __init__(self, preset: Preset, ledger: Ledger, gains: Gains) -> None:
        self._preset, self._ledger = preset, ledger
        self._amplitudes = ExpectedAmplitudes(preset, gains)
        self._same_ns = round(preset.min_gap / 2 * NS_PER_SECOND)
        self._patience_ns = round((preset.network.settle + preset.min_duration) * NS_PER_SECOND)
        self.calibration = Calibration(self._patience_ns)
        self._awaited, self._claims = {}, {}
        self._events: Sequence[Cascade] = ()

    def update(self, association: Association, network: Network) -> None:
        now_ns, self._events = network.now_ns, association.cascades
        self._amplitudes.update(association.picks, now_ns)
        self.calibration.update(association.picks, network, self._preset.tick_ns)
        if association.picks or association.links:
            self._take_picks(association, now_ns)
        for forecast in association.forecasts:
            self._warn(forecast, network)

    def lapsed(self, told: Body, network: Network, waits: bool = True) -> Body | None:
        """How a warning ends that nothing has fulfilled. A late channel is waited for."""
        awaited = self._awaited.get(told["channel"])
        if not awaited or awaited.warning_id != told["id"]:
            return _ending("unobserved")
        heard_ns, now_ns = int(network.head[awaited.row]) * self._preset.tick_ns, network.now_ns
        is_ahead = waits and awaited.stands and now_ns < told["time_high"] + self._patience_ns
        if is_ahead and any(each.key == awaited.cascade for each in self._events):
            return None
        if awaited.change_id:
            return _ending("unattributed", change_id=awaited.change_id)
        if heard_ns >= (
            min(told["time_high"], now_ns - self._patience_ns) if waits else told["time"]
        ):
            is_masked = network.is_masked(awaited.row, told["time"] / self._preset.tick_ns)
            return _ending("unobserved" if is_masked else "expired")
        is_in_time = now_ns - heard_ns <= self._preset.window * NS_PER_SECOND
        return None if waits and is_in_time else _ending("unobserved")

    def end_all(self, network: Network) -> None:
        for told in self._ledger.still_open("warning"):
            self._lapse(told, network)

    def is_open_on(self, channel: str) -> bool:
        return self._open_on(channel) is not None

    def _take_picks(self, association: Association, now_ns: int) -> None:
        if void := [pick for pick in association.picks if pick.is_void]:
            self._withdraw(void, now_ns)
        picks = {pick.id: pick for pick in association.picks if not pick.is_void}
        new = {pick.id for pick in picks.values() if not pick.revision}
        picks |= {pick.id: pick for pick, link in association.links if link}
        met = {
            pick.id: told
            for pick in picks.values()
            if (told := self._met(pick, pick.id in new, association))
        }
        for pick, link in association.links:
            self._claim(pick, link, met[pick.id]["id"] if pick.id in met else None, now_ns)
        for pick in picks.values():
            self._answer(pick, pick.id in met, now_ns)

    def _open_on(self, channel: str) -> Body | None:
        told = self._ledger.latest("warning", channel)
        return told if told and told["status"] == "open" else None

    def _lapse(self, told: Body, network: Network) -> None:
        ending = self.lapsed(told, network, waits=False)
        self._ledger.end(told["id"], ending or {}, network.now_ns)

    def _withdraw(self, void: list[Pick], now_ns: int) -> None:
        """Retract the warnings whose leader turned out not to have changed."""
        times_ns = {pick.channel: pick.time_ns for pick in void}
        for told in self._ledger.still_open("warning"):
            if abs(times_ns.get(told["leader"], 2**63) - told["leader_time"]) <= self._same_ns:
                self._ledger.end(told["id"], _ending("retracted", retracted=True), now_ns)

    def _met(self, pick: Pick, is_new: bool, association: Association) -> Body | None:
        """The open warning that a pick fulfils, by its time or by being of the same cascade."""
        told = self._open_on(pick.channel)
        if not told or pick.time_ns < told["time_low"] - self._patience_ns:
            return None
        if not is_new and pick.time_ns <= told["first_issued"]:
            return None  # It was known when the warning was given, so that is of another arrival.
        awaited = self._awaited.get(pick.channel)
        is_caused = awaited and awaited.cascade in association.causes.get(pick.id, ())
        is_due = told["time_low"] <= pick.time_ns <= told["time_high"]
        return told if is_due or is_caused else None

    def _answer(self, pick: Pick, is_met: bool, now_ns: int) -> None:
        if not (told := self._open_on(pick.channel)):
            return
        if is_met:
            lead_ns = pick.time_ns - told["first_issued"]
            fields: Body = {"change_id": pick.id, "lead_time": round(lead_ns / NS_PER_SECOND, 6)}
            if claim := self._standing_claim(pick):
                fields["lead_lag_id"] = claim["id"]
            ending = _ending("confirmed" if lead_ns > 0 else "late", **fields)
            self._ledger.end(told["id"], ending, now_ns)
            if awaited := self._awaited.get(pick.channel):
                self._amplitudes.came(awaited.level, pick)
        elif pick.time_ns > told["time_high"]:
            self._ledger.end(told["id"], _ending("unattributed", change_id=pick.id), now_ns)
        elif pick.time_ns > told["first_issued"] and pick.channel in self._awaited:
            self._awaited[pick.channel].change_id = pick.id

    def _warn(self, forecast: Forecast, network: Network) -> None:
        channel, now_ns = network.names[forecast.row], network.now_ns
        told = self._ledger.latest("warning", channel)
        is_open = told is not None and told["status"] == "open"
        opens = forecast.is_worth_warning
        # A slow detector tells of a change long after it began, and a warning comes before that.
        told_ns = forecast.time_ns + max(now_ns - forecast.since_ns, 0)
        opens &= leaves_time_to_act(told_ns, forecast.leader_known_ns, now_ns)
        if not (is_open or opens):
            return
        if told and is_open:
            later_ns, near_ns = forecast.time_ns - told["time"], 2 * forecast.slack_ns
            is_sooner = opens and later_ns < 0  # A channel has one warning, of its next arrival.
            # One that has outlasted a gap in the data must not be made over to the next cascade.
            if forecast.leader_ns <= told["time_high"] + self._patience_ns:
                if abs(later_ns) <= near_ns or is_sooner or self._is_of(told, forecast):
                    self._revise(told, forecast, now_ns)
                    return
                if not opens or forecast.since_ns < told["time"] + forecast.slack_ns:
                    return
            self._lapse(told, network)
        elif told and self._is_of(told, forecast):
            return
        if opens:
            fields = self._fields(forecast, channel, now_ns)
            self._await(channel, self._ledger.open("warning", fields, now_ns), forecast, True)
            self.calibration.raised(forecast, now_ns)

    def _revise(self, told: Body, forecast: Forecast, now_ns: int) -> None:
        channel, warning_id = told["channel"], told["id"]
        if is_news := self._ledger.is_news(warning_id, self._gist(forecast, channel), now_ns):
            fields = self._fields(forecast, channel, told["first_issued"])
            self._ledger.revise(warning_id, fields, now_ns)
        else:
            self._ledger.renew(warning_id, now_ns)
        self._await(channel, warning_id, forecast, is_news)

    def _is_of(self, told: Body, forecast: Forecast) -> bool:
        """Whether a warning is of this arrival, which has one id however its time slides.

        A cascade brings each phase once. Where there are no phases, only the time can tell.
        """
        phase = forecast.details.get("phase")
        if told.get("retracted") or told.get("phase") != phase:
            return False
        awaited = self._awaited.get(told["channel"])
        has_same_start = told["leader"] == forecast.leader and (
            abs(told["leader_time"] - forecast.leader_ns) <= self._same_ns
        )
        if phase:
            return bool(has_same_start or (awaited and awaited.cascade == forecast.cascade))
        return bool(
            has_same_start and abs(forecast.time_ns - told["time"]) <= 2 * forecast.slack_ns
        )

    def _await(self, channel: str, warning_id: str, forecast: Forecast, is_told: bool) -> None:
        awaited = self._awaited.get(channel)
        if not awaited or awaited.warning_id != warning_id:
            awaited = self._awaited[channel] = _Awaited(warning_id, forecast.row, forecast.cascade)
        awaited.cascade, awaited.stands = forecast.cascade, forecast.stands
        awaited.level = forecast.level if is_told else awaited.level

    def _gist(self, forecast: Forecast, channel: str) -> Body:
        """The fields that can be worth a revision, which few forecasts are."""
        return {
            "channel": channel,
            "time": forecast.time_ns,
            "probability": round(self.calibration.corrected(forecast.probability), 4),
            "horizon": forecast.horizon,
            "leader_time": forecast.leader_ns,
            **self._amplitudes.fields(forecast.level, channel),
        }

    def _fields(self, forecast: Forecast, channel: str, first_issued_ns: int) -> Body:
        return self._gist(forecast, channel) | {
            "time_low": forecast.low_ns,
            "time_high": forecast.high_ns,
            "leader": forecast.leader,
            "lag": round(max(forecast.time_ns - forecast.leader_ns, 0) / NS_PER_SECOND, 6),
            "via": forecast.via,
            **forecast.details,
            "status": "open",
            "first_issued": first_issued_ns,
        }

    def _standing_claim(self, pick: Pick) -> Body | None:
        told = self._ledger.get(self._claims.get(pick.id, ""))
        return told if told and not told.get("retracted") else None

    def _claim(self, pick: Pick, link: Link | None, warning_id: str | None, now_ns: int) -> None:
        """A claim that stands needs less than a new one, so that none flaps."""
        settings, standing = self._preset.network, self._standing_claim(pick)
        least = settings.faded_link if standing else settings.lead_lag_probability
        if not link or link.total < least or link.probability < _LEADERS_SHARE * least:
            if standing:
                self._ledger.retract(standing["id"], now_ns)
            return
        told = self._ledger.get(self._claims.get(pick.id, ""))
        fields = {
            "channel": pick.channel,
            "time": pick.time_ns,
            "probability": round(link.probability, 4),
            "time_low": pick.low_ns,
            "time_high": pick.high_ns,
            "leader": link.leader,
            "lag": round((pick.time_ns - link.leader_ns) / NS_PER_SECOND, 6),
            "leader_time": link.leader_ns,
            "leader_change_id": link.leader_id,
            "change_id": pick.id,
            "warning_id": told["warning_id"] if told else warning_id,
        }
        if told:
            self._ledger.revise(told["id"], fields, now_ns)
            return
        while self._claims and self._claims[first := next(iter(self._claims))] not in self._ledger:
            del self._claims[first]
        self._claims[pick.id] = self._ledger.open("lead_lag", fields, now_ns)


def _ending(outcome: str, **fields: Any) -> Body:
    return ending(outcome, change_id=None) | fields
