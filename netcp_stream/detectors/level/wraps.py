"""Values that go round: an angle through north, a counter that overflows, a total begun afresh.

None of these is a change. All that is kept of the channel is moved to where the new sample is.
"""

import math
import re
from typing import Any

from netcp_core.jit import step
from netcp_stream.detectors.level import readings
from netcp_stream.detectors.level.state import DAY_NS, HOUR_NS, RUNS, LevelTuning

_TURNS = (2 * math.pi, 360.0)
_ANGLE = re.compile(r"w(i?nd)?[\W_]?dir|direction|heading|azimuth|(?<![a-z])yaw", re.IGNORECASE)


def turn_of(name: str) -> float:
    """A channel that is named as an angle need not first show that it is one."""
    return 360.0 if _ANGLE.search(re.split(r"[/.]", name)[-1]) else 0.0


@step
def unwrap(channel: Any, sample: float, time_ns: int, tuning: LevelTuning) -> None:
    """Call with each sample but the first, before it is taken."""
    jump = _angle_jump(channel, sample, tuning)
    if not channel.turn:
        jump = _counter_jump(channel, sample, time_ns, tuning)
    if jump:
        readings.move_past(channel, jump)
        channel.sum += jump * channel.samples
        channel.sample, channel.reading = channel.sample + jump, channel.reading + jump
        channel.block_value += jump
        for run in range(RUNS):
            channel.run_values[run] += jump


@step
def _angle_jump(channel: Any, sample: float, tuning: LevelTuning) -> float:
    """A whole turn, if the shorter way from the last sample is through the angle's seam."""
    last, move, jump = channel.sample, sample - channel.sample, 0.0
    for turn in _TURNS:
        is_within = -0.501 * turn <= min(last, sample) and max(last, sample) <= 1.001 * turn
        if not is_within:
            channel.turn *= channel.turn != turn
            channel.crossing *= abs(channel.crossing) != turn
        elif turn / 2 < abs(move) <= 1.002 * turn and channel.turn in (0.0, turn):
            jump = math.copysign(turn, move)
    if jump and not channel.turn:
        _weigh_crossing(channel, sample, jump, tuning)
        return 0.0
    channel.since_crossing += 1
    channel.moves = min(channel.moves + 1, tuning.latest)
    channel.usual_move += (abs(move - jump) - channel.usual_move) / channel.moves
    return jump


@step
def _weigh_crossing(channel: Any, sample: float, jump: float, tuning: LevelTuning) -> None:
    """A flow of 355 that trips looks like one crossing, and its restart like the way back.

    But it does not flicker across, nor cross twice the same way, and it stops at zero exactly.
    """
    if sample == 0 or channel.sample == 0:
        return
    usual = channel.usual_move
    fits = abs(sample - channel.sample - jump) <= tuning.spike * usual <= abs(jump) / 3
    flickers = channel.crossing == -jump and channel.since_crossing <= tuning.recent
    if fits and (flickers or channel.crossing == jump):
        channel.turn = abs(jump)
        _forget_readings(channel)
    channel.crossing, channel.since_crossing = jump * fits, 0


@step
def _forget_readings(channel: Any) -> None:
    """Those that it has kept went round without being moved, so they are unlike those to come."""
    channel.count = channel.segment = channel.regime = channel.samples = channel.change.open = 0


@step
def _counter_jump(channel: Any, sample: float, time_ns: int, tuning: LevelTuning) -> float:
    """How far a counter has fallen, if it is in the habit of doing so here or now."""
    last, elapsed_ns = channel.sample, max(time_ns - channel.latest_ns, 1)
    if sample >= last:
        channel.rises += sample > last
        channel.climb += sample - last
        channel.largest_rise = max(channel.largest_rise, sample - last)
        # A reading that is only repeated until the next does not mean that the count has stopped.
        if sample > last or channel.run_lengths[0] > channel.run_lengths[1]:
            channel.rise_rate = (sample - last) / elapsed_ns
        return 0.0
    is_far = last - sample > channel.climb / 2 > 0
    channel.streak = (channel.streak + channel.rises) * (is_far and channel.rises > 1)
    is_counter = channel.rises >= tuning.counter_rises or channel.streak >= tuning.counter_streak
    restarts = is_far and (channel.keeps_habit or (is_counter and not channel.is_state))
    is_habit = restarts and _is_habit(channel, time_ns, elapsed_ns)
    if is_habit and not channel.keeps_habit and channel.rises < tuning.counter_rises:
        _forget_readings(channel)  # So short a sawtooth has passed for noise about a level.
    # One fall out of turn is raised, and does not break a habit. Without one, it is no counter.
    is_lapse = channel.keeps_habit and not (is_habit or channel.missed_habit)
    if not is_lapse:
        channel.restart_interval_ns = (time_ns - channel.restart_ns) * (channel.restart_top != 0)
        channel.restart_ns, channel.restart_top = time_ns, last * restarts
    channel.keeps_habit, channel.missed_habit = is_habit or is_lapse, is_lapse
    channel.rises, channel.climb, channel.largest_rise = 0, 0.0, 0.0
    # What it counted across the restart is unknown, so it is taken to have kept its pace.
    return float(sample - last - channel.rise_rate * elapsed_ns) if is_habit else 0.0


@step
def _is_habit(channel: Any, time_ns: int, elapsed_ns: int) -> bool:
    """Whether it last restarted from this height, at this time of day, or after as long."""
    if not channel.restart_top:
        return False
    slack = 2 * channel.largest_rise
    overflows = abs(channel.sample - channel.restart_top) <= slack < channel.climb / 2
    interval_ns, slack_ns = time_ns - channel.restart_ns, 1.5 * max(elapsed_ns, channel.step_ns)
    days = max(round(interval_ns / DAY_NS), 1)
    off_ns = abs(interval_ns - days * DAY_NS)
    is_daily = min(off_ns, abs(off_ns - HOUR_NS)) <= slack_ns  # The clocks may have changed.
    is_regular = abs(interval_ns - channel.restart_interval_ns) <= slack_ns
    return bool((overflows and channel.rise_rate > 0) or is_daily or is_regular)
