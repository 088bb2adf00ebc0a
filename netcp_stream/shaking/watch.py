"""What the analysis asks of shaking: events' magnitudes, and waveforms against their thresholds."""

from __future__ import annotations

import logging
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr

from netcp_core.arrays import Indices
from netcp_stream.alerts.exceedances import Exceedances, Measured, PeakForecast
from netcp_stream.association.values import Association, Network
from netcp_stream.channels.gains import Gain, Gains
from netcp_stream.channels.names import station_of
from netcp_stream.channels.selection import list_names
from netcp_stream.channels.sites import Sites
from netcp_stream.channels.thresholds import Limit, Thresholds
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import Pick
from netcp_stream.presets.choice import is_seismic
from netcp_stream.shaking.earthquakes import Earthquake, Earthquakes
from netcp_stream.shaking.forecast import Expected, Targets, expect
from netcp_stream.shaking.magnitude import duration
from netcp_stream.shaking.stations import MOTIONS, Stations
from netcp_stream.shaking.tuning import TUNING
from netcp_stream.snapshots import Kept, Part

if TYPE_CHECKING:
    from netcp_stream.presets import Preset

log = logging.getLogger("netcp_stream.engine")


class _Plan:
    """The thresholds that can be forecast: one target for each limit of a station or a place."""

    def __init__(self, stations: Stations, thresholds: Thresholds, channels: Iterable[str]) -> None:
        sites = stations.sites
        gains = {name: stations.gains.of(name) for name in stations.rows if thresholds}
        sensed = {
            it for name in channels if gains for it in (station_of(name), sites.listed_as(name))
        }
        usual = Counter(gain.unit for gain in gains.values()).most_common(1)
        for name in (*sites.positions, *sites.positions.aliases) if usual else ():
            if name in thresholds and not sensed & {name, sites.listed_as(name)}:
                gains[name] = Gain(1.0, stations.gains.of(name).unit or usual[0][0])
        units = {name: Gain(1.0, gain.unit) for name, gain in gains.items()}
        listed = [
            (name, limit, record)
            for name, unit in units.items()
            if (record := stations.describe(name, unit))
            for limit in thresholds.limits(name)
            if limit.direction == "up" and limit.value > 0
        ]
        sensors = np.array([record for *_, record in listed], stations.sensors.dtype)
        self.targets = Targets([name for name, *_ in listed], sensors)
        self.limits: list[Limit] = [limit for _, limit, _ in listed]
        self.labels = [units[name].label for name in self.targets.names]
        self.bars = np.log10(sensors["metres"] * [limit.value for limit in self.limits])
        self.strong = np.full(MOTIONS, np.inf)
        np.minimum.at(self.strong, sensors["order"], TUNING.strong * 10**self.bars)


class Shaking(Part):
    _earthquakes: Kept[Earthquakes]
    _looked_ns: Kept[int]
    _threatened: Kept[list[str]]  # the targets whose last forecast was worth stating

    def __init__(
        self, preset: Preset, sites: Sites, gains: Gains, exceedances: Exceedances, capacity: int
    ) -> None:
        self._gains, self._exceedances, self._horizon = gains, exceedances, preset.horizon
        self._stations = Stations(sites if is_seismic(preset) else Sites({}), gains, capacity)
        self._earthquakes, self._looked_ns, self._threatened = Earthquakes(self._stations), 0, []
        self._bars = np.full(capacity, np.inf)  # by row: its lowest threshold, as it is sent
        self._names: dict[int, str] = {}
        self._with_lows: set[int] = set()  # rows with a `low`, until they prove to have no level
        self._plan: _Plan | None = None

    def join(self, row: int, name: str, is_new: bool = True) -> None:
        self._stations.join(row, name, is_new)
        limits = self._exceedances.thresholds.limits(name)
        self._names[row] = name
        self._with_lows -= {row}
        self._with_lows |= {row for it in limits if it.direction == "down"}
        lowest = min((it.value for it in limits if it.direction == "up"), default=math.inf)
        self._bars[row], self._plan = lowest * abs(self._gains.of(name).counts), None

    def leave(self, row: int) -> None:
        self._stations.leave(row)
        self._names.pop(row, None)
        self._plan = None

    def take_peaks(self, swung: Any, names: Sequence[str], heads_ns: Indices) -> None:
        """`swung` is the frontend's step of that name."""
        rows, swings, times_ns, motions, clipped = swung
        if self._with_lows:
            self._name_idle_lows(rows.tolist(), "a waveform's swing")
        for k in (swings >= self._bars[rows]).nonzero()[0].tolist():
            if swings[k]:
                self._observe(names[rows[k]], int(times_ns[k]), swings[k], int(heads_ns[rows[k]]))
        if self._stations.rows:
            ends_ns = heads_ns[rows]
            strong = self._stations.add(rows, ends_ns, motions, clipped, self._planned().strong)
            if strong.size:
                self._earthquakes.note_strong(strong, int(ends_ns.max()))

    def take_picks(self, picks: Sequence[Pick], network: Network) -> None:
        """A picker's amplitude stands for its channel's swing."""
        for pick in picks:
            is_given = network.sends_onsets[pick.row] and not pick.is_void
            if is_given and pick.row in self._with_lows:
                self._name_idle_lows([pick.row], "a channel of onsets")
            if is_given and pick.amplitude and abs(pick.amplitude) >= self._bars[pick.row]:
                self._observe(pick.channel, pick.time_ns, abs(pick.amplitude), network.now_ns)

    def update(self, association: Association, network: Network, is_hop: bool) -> Association:
        """Returns it with magnitudes, and states what the earthquakes threaten."""
        if not self._stations.rows:
            return association
        earthquakes, plan = self._earthquakes, self._planned()
        if plan.limits:
            earthquakes.note_picks(association.picks)
        is_due = is_hop and abs(network.now_ns - self._looked_ns) >= TUNING.every * NS_PER_SECOND
        if is_due or (is_hop and association.picks):
            self._looked_ns, is_due = network.now_ns, True
            earthquakes.review(network)
        cascades = earthquakes.sized(association.cascades, network)
        if is_due and plan.limits and earthquakes.current:
            self._forecast(plan, network)
        return association._replace(cascades=cascades)

    def _name_idle_lows(self, rows: list[int], what: str) -> None:
        if idle := self._with_lows.intersection(rows):
            self._with_lows -= idle
            listed = list_names([self._names[row] for row in sorted(idle)])
            log.warning("a low threshold raises nothing on %s: %s", what, listed)

    def _planned(self) -> _Plan:
        self._plan = self._plan or _Plan(
            self._stations, self._exceedances.thresholds, self._names.values()
        )
        return self._plan

    def _observe(self, name: str, time_ns: int, sent: float, now_ns: int) -> None:
        gain = self._gains.of(name)
        self._exceedances.observe(Measured(name, time_ns, gain.size(sent), gain.label), now_ns)

    def _forecast(self, plan: _Plan, network: Network) -> None:
        """Each limit gets the forecast of the earthquake that is likeliest to pass it."""
        worst: dict[int, PeakForecast] = {}
        for quake in self._earthquakes.current.values():
            for k, forecast in self._threats(plan, quake, network):
                if k not in worst or forecast.probability > worst[k].probability:
                    worst[k] = forecast
        least = self._exceedances.least_probability
        self._threatened = [it.channel for it in worst.values() if it.probability > least]
        for _, forecast in sorted(worst.items()):
            self._exceedances.expect(forecast, network.now_ns)

    def _threats(
        self, plan: _Plan, quake: Earthquake, network: Network
    ) -> Iterator[tuple[int, PeakForecast]]:
        now = (network.now_ns - quake.source.time_ns) / NS_PER_SECOND
        farthest = quake.source.distances(plan.targets.sensors["place"]).max()
        if not quake.size or now > farthest / TUNING.s_speed + duration(quake.magnitude, farthest):
            return
        readings = self._earthquakes.readings(quake, network)
        terms = self._stations.terms_of(plan.targets.names)
        expected = expect(quake.source, quake.size, readings, plan.targets, terms)
        chances, least = (
            ndtr((expected.peak - plan.bars) / expected.spread),
            self._exceedances.least_probability,
        )
        is_stated = (chances >= least) | np.isin(plan.targets.names, self._threatened)
        for k in np.flatnonzero(is_stated & (expected.peaked > now)).tolist():
            own = Expected(*(each[k] for each in expected))
            times = np.maximum(own.times(plan.bars[k]), now)
            low, peak, high = own.peaks() / plan.targets.sensors["metres"][k]
            forecast = PeakForecast(
                plan.targets.names[k],
                plan.limits[k],
                max(float(chances[k]), least),  # A danger that has faded is said to have.
                max(round(float(times[2]) - now, 1), self._horizon),
                tuple(quake.source.after(times).tolist()),
                (float(f"{low:.3g}"), float(f"{peak:.3g}"), float(f"{high:.3g}")),
                {**plan.labels[k], "leader": quake.picks[0].channel},
            )
            yield k, forecast
