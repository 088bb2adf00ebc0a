"""Pulses: a few quick swings and then nothing, as an icequake or a crack makes.

Only a channel fast enough to have a high band can tell one from a glitch.
"""

from typing import Any

from netcp_core.jit import exact_step
from netcp_stream.detectors.batch import Floats
from netcp_stream.detectors.findings import PULSE, WEAKEST
from netcp_stream.detectors.power.noise import power_before, power_between
from netcp_stream.detectors.power.state import ABOVE, HIGH_BANDS, PLAIN, Plan
from netcp_stream.detectors.power.timing import set_times

# A pulse is measured over the two steps before the latest, which shows that it has peaked.
AGE = 3
# The ground swings both ways, and a glitch leaps one way. Each side must hold this share.
BALANCE = 0.12
# This share of its power must be in the high bands.
HIGH_SHARE = 0.5


@exact_step
def find_pulse(channel: Any, totals: Floats, plan: Plan, found: Any) -> bool:
    step = channel.steps - AGE
    if channel.columns <= HIGH_BANDS or step < plan.warm_up:
        return False
    if step - channel.pulse < plan.pulse_gap or step - channel.fence < channel.gap_steps:
        return False
    power = power_between(totals, PLAIN, AGE, 1)
    rise = min(power / power_before(channel, totals, PLAIN, AGE, plan), 1e100)
    if rise < WEAKEST * plan.pulse or power < totals[2, PLAIN] / 2:
        return False
    if power <= power_between(totals, PLAIN, AGE + 1, 2):
        return False
    above, high = power_between(totals, ABOVE, AGE, 1) / power, 0.0
    for band in range(HIGH_BANDS, channel.columns):
        high += power_between(totals, band, AGE, 1) / power
    if min(above, 1 - above) < BALANCE or high < HIGH_SHARE:
        return False
    found.what, found.size, found.strength = PULSE, rise, rise / plan.pulse
    found.band_low, found.band_high = channel.edges[HIGH_BANDS, 0], channel.rate / 2
    set_times(channel, AGE, AGE, 2, found)
    if found.strength >= 1:
        channel.pulse = step
    return True
