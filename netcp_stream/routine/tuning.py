"""The tunable values of routine, and the spans of time that follow from a preset."""

from __future__ import annotations

from dataclasses import dataclass

from netcp_stream.presets import Preset

HOUR, DAY = 3600.0, 86_400.0


@dataclass(frozen=True)
class RoutineTuning:
    """Sizes are compared by their logarithms, so 0.1 is about 10%."""

    # Precedents.
    # A rate is taken from the latest so many that are as large. Eight give it to within a third.
    counted: int = 8
    counted_for_network: int = 32
    # A tail is taken to fall by 1/e over this, until precedents show that it is longer.
    least_scale: float = 0.25
    # Two sizes within this are alike.
    alike: float = 0.1
    # A move is a habit once so many are alike, they are this share of all that are as large,
    habit: int = 3
    habit_share: float = 2 / 3
    # and they come at least this often. Weekly is a habit, and three times in a year is not.
    habit_days: float = 10.0
    # Times of day within this many hours are the same.
    same_hours: float = 2.0

    # The bar for an incident.
    # By default `incident_every` is this, or so many ticks where this has few readings.
    every: float = 8 * HOUR
    every_ticks: float = 190.0
    # No one channel gets more than this share of `incident_every`'s rate, however few there are.
    channel_share: float = 1 / 8
    # A short watch cannot vouch for a long return period. Until it can, the bar is so many times
    # the time watched: for the network, and for the move itself.
    young_network: float = 2.0
    young_channel: float = 4.0
    # While channels are new, all that they do is unusual. So the network's own precedents leave out
    # this first share of the watch, and all of the warm-up once as long again has passed.
    youth: float = 0.25
    # A move is a record if it is this far beyond every precedent, which is twice as large.
    # The rarest records get this share of the rate, once this share of it has been watched.
    record: float = 0.7
    records_share: float = 1 / 4
    records_from: float = 1 / 8
    # From this it is a first, as of a flag that has never moved. Those are incidents even after a
    # short watch, unless that has had so many.
    first: float = 10.0
    young_firsts: float = 5.0
    # A move with less than this share of the rarest one's score is a bystander, and no cause.
    bystander: float = 1 / 3
    # Followers that fail to come in ordinary running get this share.
    misses_share: float = 1 / 48

    # Faults.
    # For this long, a fault that comes back is judged by what was known before it first came,
    shift: float = 12 * HOUR
    # but for at most so many times the calm before it. What came from the start is no fault.
    shift_per_calm: float = 4.0
    # A move is the same fault if it falls short by no more than this, and is the way back if it
    # goes no further than this past where the fault set out.
    slack: float = 0.3
    # What a person has marked as routine covers moves that are this much larger.
    marked_margin: float = 0.4

    # Incidents.
    # One is critical if its return period is so many times `incident_every`, and as long has been
    # watched. Beyond the watch a return period is a guess.
    critical: float = 30.0
    # One stays open for so many times the longest that its fault has taken to show or come back.
    wait_per_gap: float = 3.0
    # That is at least so many quiet spans, and at most so many seconds. A fault that has been gone
    # for hours is worth another page, but a daily cycle may show a drift only once a day.
    wait_for_return: tuple[float, float] = 5, 3 * HOUR
    wait_for_drift: tuple[float, float] = 20, 30 * HOUR
    # A move that goes this many times further than the fault had is another incident.
    worse: float = 1.7

    # Followers.
    # One is relied on once it has come so many times for each miss, and one more.
    reliance: float = 10.0
    # It is given up below this many, which makes room for another.
    least_reliance: float = 3.0
    most_followers: int = 4  # of one leader, beside those that the graph names
    nominated: int = 8  # A change may be following any of the latest so many.


TUNING = RoutineTuning()


@dataclass(frozen=True, slots=True)
class Spans:
    """In seconds."""

    every: float  # between incidents for being rare, in ordinary running
    tick: float
    together: float  # Moves of different channels within this are one cascade.
    apart: float  # Moves of one channel count separately if they are further apart.
    spread: float  # Causes within this of each other are one occurrence,
    quiet: float  # and within this if they are on the same channel, or of an earthquake.
    warm_up: float  # Nothing is rare before the network has been watched for this long.
    reach: float  # the longest that a follower takes
    settle: float  # by when a change has usually been reported

    @classmethod
    def of(cls, preset: Preset, every: float | None = None) -> Spans:
        tick = preset.tick
        every = every or max(TUNING.every, TUNING.every_ticks * tick)
        together, apart = max(3 * tick, 10.0), max(36 * tick, 10.0)
        # Three minutes hold a machine's trip, or an earthquake's waves across a country.
        quiet = max(6 * tick, min(180.0, every / 10))
        spread = max(6 * tick, quiet / 3)
        reach, settle = preset.horizon, preset.network.settle + preset.min_duration
        return cls(every, tick, together, apart, spread, quiet, preset.window / 2, reach, settle)
