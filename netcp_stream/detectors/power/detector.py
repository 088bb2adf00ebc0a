"""Runs the power detector over a batch of packets."""

import math
from typing import Annotated, Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PositiveFloat

from netcp_core.jit import exact_step, kernel
from netcp_stream.detectors import waveform
from netcp_stream.detectors.base import DetectorSettings
from netcp_stream.detectors.batch import Batch, Floats, Integers
from netcp_stream.detectors.onset_detector import OnsetDetector
from netcp_stream.detectors.power import filters, triggers
from netcp_stream.detectors.power.state import BLOCK, CHANNEL, COLUMNS, WIDE, Plan, PowerTuning
from netcp_stream.detectors.table import Table, packed
from netcp_stream.pick import RECORD, SPIKE, Pick
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept

Band = tuple[PositiveFloat, PositiveFloat]
Rise = Annotated[float, Field(gt=1)]


class PowerSettings(DetectorSettings):
    """Durations are in seconds."""

    bands: tuple[Band, Band, Band]  # Hz, lowest first; a fast channel gets more above them
    step: PositiveFloat  # power is summed over steps this long
    head: PositiveFloat  # an arrival must outlast this
    patience: PositiveFloat  # how much longer it has to reach the threshold
    reference: PositiveFloat  # it is compared with the power over this long before it
    memory: PositiveFloat  # the noise model forgets over this time
    warm_up: PositiveFloat
    threshold: PositiveFloat  # of an arrival's score
    pulse: Rise = 12.0  # the rise in power at which a pulse is as likely as not
    swell: Rise = 25.0  # the rise in power that is a swell, however much the noise varies

    @property
    def lowest_frequency(self) -> float:
        return self.bands[0][0]


class PowerDetector(OnsetDetector):
    """Looks for pulses, arrivals and swells in the power of each band."""

    name = "power"
    Settings = PowerSettings
    hears_horizontals = True
    tuning: ClassVar[PowerTuning] = PowerTuning()

    table: Kept[Table]

    def __init__(self, preset: Preset, settings: PowerSettings) -> None:
        def steps(seconds: float) -> int:
            return max(1, round(seconds / settings.step))

        super().__init__(preset, settings)
        self.warm_up = settings.warm_up
        head, scale, tuning = steps(settings.head), preset.threshold(1.0), self.tuning
        finds_pulses = settings.step <= tuning.longest_pulse_step
        self._plan = Plan(
            threshold=settings.threshold * scale,
            pulse=settings.pulse * scale if finds_pulses else math.inf,
            swell=math.log(settings.swell),
            boost=1 / scale,
            head=head,
            shortest=head + max(3, steps(settings.head / 2)),
            late=head + max(1, steps(tuning.late_after * settings.patience)),
            longest=head + max(4, steps(settings.patience)),
            reference=steps(settings.reference),
            memory=steps(settings.memory),
            warm_up=max(BLOCK, steps(settings.warm_up)),
            pulse_gap=steps(preset.min_gap) + 2,
            oldest_onset=steps(preset.window / 3),
            min_duration_ns=round(preset.min_duration * 1e9),
            tuning=tuning,
        )
        self._packed_plan = packed(self._plan)
        kept = self._plan.longest + self._plan.reference + tuning.dispersion_steps
        self._totals = np.zeros((kept + 1, COLUMNS))
        self.table = Table(channel=CHANNEL, powers=np.dtype((float, (kept, COLUMNS))))
        # The state in which the latest row began. Designing filters is slow, and rates recur.
        self._fresh = np.zeros(1, CHANNEL)

    def start(self, row: int, channel: str, rate: float) -> None:
        super().start(row, channel, rate)
        self.table.clear(row)
        if self._fresh["rate"][0] != rate:
            self._fresh = np.zeros(1, CHANNEL)
            self._prepare(self._fresh[0], rate)
        self.table.put("channel", row, self._fresh)

    def gap(self, row: int) -> None:
        waveform.interrupt(self.table["channel"][row])

    def ready(self, rows: Integers) -> NDArray[np.bool_]:
        channels = self.table["channel"]
        earliest = channels["break_step"][rows] + channels["gap_steps"][rows]
        proved = np.maximum(earliest, self._plan.warm_up) + self._plan.shortest
        return np.asarray(channels["steps"][rows] >= proved)

    def find(self, batch: Batch) -> list[Pick]:
        channels, powers = self.table["channel"], self.table["powers"]
        return Pick.from_records(_run(channels, powers, batch, self._packed_plan, self._totals))

    def _prepare(self, channel: Any, rate: float) -> None:
        size = max(1, math.ceil(self.settings.step * rate - 0.25))
        channel["step_samples"] = size
        # The margin keeps two onsets `min_gap` apart after each is timed to the sample.
        gap = math.ceil(self.preset.min_gap * rate / size) + 3
        channel["gap_steps"] = max(gap, 2 * self._plan.longest // 3)
        waveform.prepare(channel, rate, self.settings.memory)
        filters.design(channel, self.settings.bands, self.tuning)
        channel["overdispersion"] = self.tuning.first_dispersion
        waveform.interrupt(channel)


@kernel
def _run(channels: Any, powers: Floats, batch: Batch, plans: Any, totals: Floats) -> Any:
    plan, differences = plans[0], np.empty(waveform.capacity(channels, batch))
    longest = 0
    for packet in range(len(batch.rows)):
        longest = max(longest, batch.bounds[packet + 1] - batch.bounds[packet])
    latest = np.zeros(len(differences) - len(batch.samples) + longest + 1, RECORD)
    found, count = np.zeros(0, RECORD), 0
    for packet, row in enumerate(batch.rows):
        channel, ring = channels[row], powers[row]
        fresh = _take_packet(channel, ring, batch, packet, plan, totals, differences, latest)
        if count + fresh > len(found):
            found, earlier = np.zeros(2 * (count + fresh), RECORD), found
            for k in range(count):
                found[k] = earlier[k]
        for k in range(fresh):
            latest[k].row = row
            found[count + k] = latest[k]
        count += fresh
    return found[:count]


@exact_step
def _take_packet(
    channel: Any,
    powers: Floats,
    batch: Batch,
    packet: int,
    plan: Plan,
    totals: Floats,
    differences: Floats,
    latest: Any,
) -> int:
    """Returns how many records of `latest` it has filled."""
    count, memory = 0, float(plan.memory * channel.step_samples)
    for index in range(batch.bounds[packet], batch.bounds[packet + 1]):
        released = waveform.screen(channel, batch.samples[index], differences)
        if released and channel.resumed:
            _resume(channel, waveform.time_after(channel, batch, packet, index, 0), plan)
        for k in range(released):
            filters.add_sample(channel, differences[k], memory, plan.tuning)
            if channel.samples % channel.step_samples == 0:
                later = released - 1 - k
                channel.next_ns = waveform.time_after(channel, batch, packet, index, later)
                if _step(channel, powers, totals, plan, latest[count]):
                    latest[count].known_ns = channel.next_ns
                    count += 1
    return count


@exact_step
def _resume(channel: Any, now_ns: int, plan: Plan) -> None:
    """Begin a new segment after a gap."""
    channel.resumed, channel.waiting.strength = 0, 0.0
    channel.segment_start = channel.break_step = channel.steps + 1
    missed = abs(now_ns - channel.next_ns) / 1e9 * channel.rate
    if missed > plan.tuning.long_gap * channel.step_samples:
        triggers.rebase(channel)


@exact_step
def _step(channel: Any, powers: Floats, totals: Floats, plan: Plan, found: Any) -> bool:
    """End a step. Returns whether it has put a finding in `found`."""
    filters.close_step(channel, powers, totals)
    filters.learn_noise(channel, totals, plan)
    is_found = False
    if channel.steps % BLOCK == 0:
        filters.forget_outliers(channel, totals, plan.tuning.stale_noise)
        is_found = triggers.find_swell(channel, totals, plan, found)
    if not is_found:
        is_found = triggers.find_pulse(channel, totals, plan, found)
        is_found = is_found or triggers.find_arrival(channel, totals, plan, found)
        if is_found and found.strength >= 1 and found.what != SPIKE:
            triggers.rebase(channel)
    if not plan.min_duration_ns:
        return is_found
    if is_found:
        _hold(channel, found)
    return _release(channel, totals, plan, found)


@exact_step
def _hold(channel: Any, found: Any) -> None:
    """Keep a finding back for the minimum duration. Later ones are part of the same change."""
    if found.what == SPIKE or found.strength < 1:
        return
    if not channel.waiting.strength:
        channel.waiting_peak = 0.0
        for column in range(COLUMNS):
            channel.waiting_floor[column] = channel.floor_before[column]
    elif found.time_ns != channel.waiting.time_ns:
        return
    triggers.copy_finding(found, channel.waiting)


@exact_step
def _release(channel: Any, totals: Floats, plan: Plan, found: Any) -> bool:
    """Whether the waiting finding has now lasted. If so it is put in `found`."""
    if not channel.waiting.strength:
        return False
    waited_ns, tuning = channel.next_ns - channel.waiting.time_ns, plan.tuning
    waited = int(waited_ns / 1e9 * channel.rate / channel.step_samples)
    # The present power is that of the last third of the wait, and at most four blocks.
    span = max(1, min(waited // 3, 4 * BLOCK, len(totals) - 1))
    whole = _rise(channel, totals, max(1, min(waited, len(totals) - 1)))
    channel.waiting_peak = max(channel.waiting_peak, whole)
    least = max(tuning.least_lasting_rise, tuning.faded_share * channel.waiting_peak)
    is_over = _rise(channel, totals, span) < least
    # A dip over less than a block may be chance.
    if waited_ns < plan.min_duration_ns and not (is_over and span >= BLOCK):
        return False
    triggers.copy_finding(channel.waiting, found)
    channel.waiting.strength = 0.0
    return not is_over


@exact_step
def _rise(channel: Any, totals: Floats, span: int) -> float:
    """The latest steps' power over the waiting finding's floor, as a mean of the bands."""
    rise = freedom = 0.0
    for column in range(WIDE, channel.columns):
        ratio = totals[span, column] / span / math.exp(channel.waiting_floor[column])
        rise += channel.freedom[column] * ratio
        freedom += channel.freedom[column]
    return rise / freedom
