"""The tunable values of magnitudes and of forecasts of shaking."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ShakingTuning:
    """Times are in seconds and distances in km. Residuals and their spreads are in log10."""

    # When the waves come, in km/s. The crust's usual speeds will do, as only peaks are timed.
    p_speed: float = 6.0
    s_speed: float = 3.5
    # Each wave's window opens early, so that a head wave is no noise and an S is never read as P.
    fastest_p: float = 8.0
    fastest_s: float = 3.9
    early: float = 1.0
    # Shaking lasts for a least time, a time for each km of path, and twice the rupture's duration,
    # which is 1 s at magnitude 5 and ten times that at 7. Its peak comes in the first half.
    least_duration: float = 2.0
    path_duration: float = 0.1
    rupture_duration: float = 2.0
    every: float = 0.4  # between two looks at an earthquake, which is about a bin of the envelopes

    # Magnitudes.
    # A motion counts if it is this many times its peak over so long before the P wave.
    above_noise: float = 2.0
    noise_span: float = 6.0
    reach: float = 200.0  # of the relations; further stations count only to make up `enough`
    enough: int = 3  # stations; once so many have had their peak, those still waiting do not count
    most_stations: int = 256  # the nearest, so that a large network costs no more
    growing: float = 3.0  # A P wave has its full weight at this age.
    # Acceleration saturates near a large rupture, where a small residual is a large magnitude. So
    # no motion counts as this much above a station's least.
    motion_excess: float = 0.75
    # With ten times fewer earthquakes for each unit of magnitude, half of the ruptures that are
    # still going on will grow by this much. Their durations have this spread.
    growth: float = 0.3
    rupture_spread: float = 0.3
    least_share: float = 0.1  # of its weight, for a P wave that the rupture has outlasted
    outlier: float = 0.5  # No station counts as further than this from the median magnitude.
    lone_excess: float = 1.5  # A site this much above all others may be faulty, and counts as next.
    # Standard deviations of magnitude: between stations, between these relations and a catalogue,
    # and while only P waves have been seen.
    station_error: float = 0.25
    relation_error: float = 0.15
    unfinished_error: float = 0.4
    # Seismometers are mostly put on rock, and accelerometers as often on soil.
    soil_of_accelerometers: float = 0.5
    # A station's term is its mean residual, with this many imagined events of none, over at most
    # so many events. An event teaches only if it has enough stations to outvote each.
    term_prior: float = 3.0
    term_memory: int = 100
    teaching_stations: int = 5

    # A source with no origin is sought within twice the distance from its first station to the
    # third nearest site, taken to be within these bounds, and at one depth.
    spacings: tuple[float, float] = (5.0, 100.0)
    depth: float = 10.0
    travel_error: float = 0.1  # of a pick's lag, beyond `early`
    missed: float = 0.3  # the chance that a station which a P wave has passed gave no pick
    most_picks: int = 8  # The earliest are the nearest, and later ones may be S.
    # Motion is strong at this share of the lowest threshold, as a P wave is a quarter of its S.
    strong: float = 0.25

    # Forecasts.
    site_spread: float = 0.3  # of peaks in one earthquake, as published with the relations
    event_spread: float = 0.3  # of an earthquake's own bias, which its first peaks then show
    own_p: float = 0.6  # the share of a station's residual for P that its S repeats
    longest: float = 300.0  # An earthquake is forgotten then, when its S has gone 1,000 km.


TUNING = ShakingTuning()
