"""Runs the power detector over a batch of packets."""

import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PositiveFloat

from netcp_core.jit import exact_step, kernel
from netcp_stream.detectors import waveform
from netcp_stream.detectors.base import DetectorSettings
from netcp_stream.detectors.batch import Batch, Floats, Integers
from netcp_stream.detectors.findings import RECORD, SPIKE, Finding
from netcp_stream.detectors.onset_detector import OnsetDetector
from netcp_stream.detectors.power import lasting, noise
from netcp_stream.detectors.power.arrivals import find_arrival
from netcp_stream.detectors.power.filters import absorb, close_step, tune_filters
from netcp_stream.detectors.power.pulses import find_pulse
from netcp_stream.detectors.power.state import BLOCK, CHANNEL, COLUMNS, Plan
from netcp_stream.detectors.power.swells import find_swell, lift
from netcp_stream.detectors.table import Table
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept

Band = tuple[PositiveFloat, PositiveFloat]
Rise = Annotated[float, Field(gt=1)]

# After a gap of this many steps, the power is not compared with that before it.
LONG_GAP = 25
# Two steps longer than this many seconds are no pulse.
LONGEST_PULSE_STEP = 0.1


class PowerSettings(DetectorSettings):
    """Durations are in seconds."""

    bands: tuple[Band, Band, Band]  # Hz, lowest first; a fast channel gets more above them
    step: PositiveFloat  # power is summed over steps this long
    head: PositiveFloat  # an arrival must outlast this,
    patience: PositiveFloat  # and has this much longer to prove itself
    reference: PositiveFloat  # against the power over this long before it
    memory: PositiveFloat  # the noise model forgets over this time
    warm_up: PositiveFloat
    threshold: PositiveFloat  # of an arrival's score
    pulse: Rise = 12.0  # the rise in power at which a pulse is as likely as not
    swell: Rise = 25.0  # the rise in power that is a swell, however restless the noise

    @property
    def lowest_frequency(self) -> float:
        return self.bands[0][0]


class PowerDetector(OnsetDetector):
    """Looks for pulses, arrivals and swells in the power of each band."""

    name = "power"
    Settings = PowerSettings
    hears_horizontals = True

    table: Kept[Table]

    def __init__(self, preset: Preset, settings: PowerSettings) -> None:
        def steps(seconds: float) -> int:
            return max(1, round(seconds / settings.step))

        super().__init__(preset, settings)
        self.warm_up = settings.warm_up
        head, scale = steps(settings.head), preset.threshold(1.0)
        self._plan = Plan(
            threshold=settings.threshold * scale,
            pulse=settings.pulse * scale if settings.step <= LONGEST_PULSE_STEP else math.inf,
            swell=math.log(settings.swell),
            boost=1 / scale,
            head=head,
            shortest=head + max(3, steps(settings.head / 2)),
            late=head + max(1, steps(0.3 * settings.patience)),
            longest=head + max(4, steps(settings.patience)),
            reference=steps(settings.reference),
            memory=steps(settings.memory),
            warm_up=max(BLOCK, steps(settings.warm_up)),
            pulse_gap=steps(preset.min_gap) + 2,
            reach=steps(preset.window / 3),
            lasting_ns=round(preset.min_duration * 1e9),
        )
        kept = self._plan.longest + self._plan.reference + noise.UNREST_STEPS
        self._totals = np.zeros((kept + 1, COLUMNS))
        self.table = Table(channel=CHANNEL, powers=np.dtype((float, (kept, COLUMNS))))
        self._fresh = np.zeros(
            1, CHANNEL
        )  # As the last row began: tuning is slow, and rates recur.

    def start(self, row: int, channel: str, rate: float) -> None:
        super().start(row, channel, rate)
        self.table.clear(row)
        if self._fresh["rate"][0] != rate:
            self._fresh = np.zeros(1, CHANNEL)
            self._tune(self._fresh[0], rate)
        self.table.put("channel", row, self._fresh)

    def gap(self, row: int) -> None:
        waveform.interrupt(self.table["channel"][row])

    def ready(self, rows: Integers) -> NDArray[np.bool_]:
        channels = self.table["channel"]
        earliest = channels["break_step"][rows] + channels["gap_steps"][rows]
        proved = np.maximum(earliest, self._plan.warm_up) + self._plan.shortest
        return np.asarray(channels["steps"][rows] >= proved)

    def find(self, batch: Batch) -> list[Finding]:
        records = _run(self.table["channel"], self.table["powers"], batch, self._plan, self._totals)
        return Finding.from_records(records) if len(records) else []

    def _tune(self, channel: Any, rate: float) -> None:
        size = max(1, math.ceil(self.settings.step * rate - 0.25))
        channel["step_samples"] = size
        # The margin keeps two onsets `min_gap` apart after each is timed to the sample.
        gap = math.ceil(self.preset.min_gap * rate / size) + 3
        channel["gap_steps"] = max(gap, 2 * self._plan.longest // 3)
        waveform.tune_screen(channel, rate, self.settings.memory)
        tune_filters(channel, self.settings.bands)
        channel["unrest"] = noise.FIRST_UNREST
        waveform.interrupt(channel)


@kernel
def _run(channels: Any, powers: Floats, batch: Batch, plan: Plan, totals: Floats) -> Any:
    differences = np.empty(waveform.capacity(channels, batch))
    longest = 0
    for packet in range(len(batch.rows)):
        longest = max(longest, batch.bounds[packet + 1] - batch.bounds[packet])
    news = np.zeros(len(differences) - len(batch.samples) + longest + 1, RECORD)
    found, count = np.zeros(0, RECORD), 0
    for packet, row in enumerate(batch.rows):
        fresh = _follow(channels[row], powers[row], batch, packet, plan, totals, differences, news)
        if count + fresh > len(found):
            found, earlier = np.zeros(2 * (count + fresh), RECORD), found
            for k in range(count):
                found[k] = earlier[k]
        for k in range(fresh):
            news[k].row = row
            found[count + k] = news[k]
        count += fresh
    return found[:count]


@exact_step
def _follow(
    channel: Any,
    powers: Floats,
    batch: Batch,
    packet: int,
    plan: Plan,
    totals: Floats,
    differences: Floats,
    news: Any,
) -> int:
    """Take one packet. Returns how many records of `news` it has filled."""
    count, memory = 0, float(plan.memory * channel.step_samples)
    for index in range(batch.bounds[packet], batch.bounds[packet + 1]):
        released = waveform.screen(channel, batch.samples[index], differences)
        if released and channel.resumed:
            _resume(channel, waveform.time_after(channel, batch, packet, index, 0))
        for k in range(released):
            absorb(channel, differences[k], memory)
            if channel.samples % channel.step_samples == 0:
                later = released - 1 - k
                channel.next_ns = waveform.time_after(channel, batch, packet, index, later)
                if _step(channel, powers, totals, plan, news[count]):
                    news[count].known_ns = channel.next_ns
                    count += 1
    return count


@exact_step
def _resume(channel: Any, now_ns: int) -> None:
    """Begin a new segment after a gap."""
    channel.resumed, channel.waiting.strength = 0, 0.0
    channel.fence = channel.break_step = channel.steps + 1
    if abs(now_ns - channel.next_ns) / 1e9 * channel.rate > LONG_GAP * channel.step_samples:
        lift(channel)


@exact_step
def _step(channel: Any, powers: Floats, totals: Floats, plan: Plan, found: Any) -> bool:
    close_step(channel, powers)
    noise.sum_steps(channel, powers, totals)
    noise.learn_noise(channel, totals, plan)
    news = False
    if channel.steps % BLOCK == 0:
        noise.unlearn(channel, totals)
        news = find_swell(channel, totals, plan, found)
    if not news:
        news = find_pulse(channel, totals, plan, found)
        news = news or find_arrival(channel, totals, plan, found)
        if news and found.strength >= 1 and found.what != SPIKE:
            lift(channel)
    if not plan.lasting_ns:
        return news
    if news:
        lasting.hold(channel, found)
    return lasting.release(channel, totals, plan, found)
