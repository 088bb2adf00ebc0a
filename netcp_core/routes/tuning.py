"""The values that were chosen and not derived, in one frozen object for each algorithm.

They are named tuples because numba compiles those in as constants. Times are in ticks, and a nat is
a unit of log likelihood.
"""

from typing import NamedTuple


class AssociationTuning(NamedTuple):
    # An onset this many spreads from a stop is not its arrival. Student's t has 0.4% beyond it.
    gate: float = 6.0
    # Newton steps on a cascade's start. The search's first guess is already within a spread or two.
    start_steps: int = 3
    # The search ranks routes by this many onsets nearest in time, which bounds its cost.
    neighbours: int = 12
    # A cascade keeps the hypotheses within `beam` nats of the best, up to a bound on its cost.
    beam: float = 8.0
    max_hypotheses: int = 32
    # A hypothesis with under this share of a cascade's members describes some other cascade.
    kept: float = 0.4
    # An onset's amplitude is ignored once other cascades multiply its background rate by this.
    contested: float = 4.0
    # A cascade this probable competes for onsets, and is learned from when it ends.
    firm: float = 0.7
    # An onset whose membership of a firm cascade is this high does not start another.
    held: float = 0.9
    # Two firm cascades that both claim this share of the smaller's onsets are one.
    twin: float = 0.5
    # A cascade less probable than this is dropped.
    faint: float = 0.02
    # With this few members the route is uncertain, so each new onset repeats the search. After
    # that it is repeated when the cascade has grown by the factor, which keeps the cost linear.
    young: int = 6
    growth: float = 1.3
    # Bounds the memory, and the cost of an update.
    max_cascades: int = 256
    # Online rates start with the `prior` weight on the fitted value. They never rest on more than
    # `memory`, so they follow drift. The units are false picks on a channel, cascades on all
    # routes, and the precision of a channel's log detectability.
    false_picks_prior: float = 2.0
    false_picks_memory: float = 30.0
    cascades_prior: float = 100.0
    cascades_memory: float = 300.0
    detectability_prior: float = 2.0
    detectability_memory: float = 12.0


class ForecastTuning(NamedTuple):
    # With no new onset, the forecast is repeated after this share of the horizon.
    every: float = 1 / 16
    # A smaller chance of an arrival is not reported: it is a fifth of the usual warning threshold.
    least: float = 0.04
    # Hypotheses and stops with less probability than this are skipped, for speed.
    negligible: float = 1e-3
    # The earlier of two likely times is named if it is this share as likely, since it gives notice.
    earlier_peak: float = 0.4
    # More onsets will come before a distant arrival, so its warning can wait. The threshold rises
    # to `sure` as the expected time goes from `near` to `far`, which are shares of the horizon.
    sure: float = 0.7
    near: float = 0.32
    far: float = 0.5
    # Until there are enough onsets to make a cascade, its route is a guess, and so are its times.
    # A warning that is not sure waits for them, while it would still come this far ahead.
    least_notice: float = 0.2
    # An event's later arrivals are forecast over horizons that grow by this factor. Each is cut
    # into the same number of cells, so a time's precision stays in proportion to its distance.
    longer: int = 4


class AmplitudeTuning(NamedTuple):
    """Levels are natural logarithms of amplitudes."""

    # Hypotheses with less weight than this are skipped, for speed.
    negligible: float = 0.01
    # Reweighted means that find a cascade's size.
    steps: int = 4
    # The scatter of a level where no fit has measured it: a factor of 1.6.
    scatter: float = 0.5
    # Before they are heard, stations differ by their ground, by a factor of about 2. Without a grid
    # channels may measure anything, in any unit.
    site_spread: float = 0.7
    unknown_unit: float = 10.0
    # A term starts at 0 with the weight of so many arrivals, by basis, and rests on `memory`.
    term_priors: tuple[float, float, float] = (5.0, 0.0, 0.0)
    term_memory: float = 30.0
    # A residual teaches as if it were within this many spreads, so no one cascade spoils a term.
    bound: float = 3.0
    # Body waves spread as the first power of distance, and are absorbed too. This is the first
    # guess at the power with its precision, and then the most precision that it keeps.
    decay: tuple[float, float] = (1.5, 20.0)
    decay_memory: float = 2000.0
    # A grid's S is at first taken to be this much above its P: a factor of 3.
    of_s: float = 1.1
    # Likewise the correlation of two errors at one channel. At 1 it would be certainty.
    alike: tuple[float, float] = (0.5, 20.0)
    alike_memory: float = 500.0
    most_alike: float = 0.9


class LearningTuning(NamedTuple):
    # Only this many of the newest onsets are used, which bounds a fit's time and memory.
    max_onsets: int = 100_000
    # Rounds on the older onsets, and then on all of them, starting from those routes.
    rounds: int = 6
    final_rounds: int = 2
    # Two cascades can look alike by chance, so a route needs this many.
    min_cascades: int = 3
    # Bursts copied as new routes in each round. A large network gets one for every 8 channels.
    seeds: int = 16
    # A copy's lags come from one cascade, so its spread is the usual one times about the root of 2.
    seed_spread: float = 1.3
    # Two channels are related if chance would bring them together so often with this p-value.
    burst_p_value: float = 0.01
    # An onset is paired with this many after it, which bounds the pairs in a large cascade.
    burst_neighbours: int = 64
    # Hypotheses weighed to tell whether an onset is in a cascade, and then to find its route.
    screened: int = 3
    compared: int = 16
    # Route weights are tempered as if a cascade had this many members, so that routes share data.
    tempering: int = 3
    # A route must gain this many nats for each stop, over the next best route: as in AIC.
    route_penalty: float = 1.0
    # A stop must gain the nats that encode its lag, and this many more for its odds and spread.
    stop_penalty: float = 2.0
    # Times are rounded to ticks, so no spread is smaller.
    min_spread: float = 0.5
    # A stop's spread is shrunk to its route's, with the weight of this many arrivals.
    spread_prior: float = 3.0
    # The standard deviation of the prior on a stop's log odds, which covers the range of sizes.
    odds_prior: float = 3.0
    # Onsets within this many spreads of a stop are its tails, and do not make another.
    peak_width: float = 3.0
    # EM steps for one stop.
    stop_steps: int = 6


class VariantTuning(NamedTuple):
    # Factors that the lags depend on: three for a source's place, and as many for curvature.
    rank: int = 6
    # The factor analysis needs this many cascades, each with at least `rank` members.
    min_cascades: int = 100
    # It also needs channels in common: the widest route must reach this share of them.
    min_overlap: float = 0.4
    # There is a variant for so many cascades, up to a bound on the cost of association.
    cascades_each: int = 4
    max_variants: int = 256
    # This share of the rate stays with the broad routes, for cascades unlike any variant.
    broad_share: float = 0.15
    # The precision of the prior on a route's own offset to a stop's log odds.
    offset_precision: float = 3.0
    # A stop with smaller odds is left out, for speed.
    min_odds: float = 1e-3


class CalibrationTuning(NamedTuple):
    # The newest share of the onsets is held out, up to a bound on the time that replaying takes.
    held_out: float = 0.25
    max_held_out: int = 8_000
    # Older parts are held out too, one at a time, until this many onsets have been.
    enough: int = 2_000
    # Forecasts recorded after each onset, unless another onset comes first.
    forecasts: int = 4
    # Users act on a warning's first revision, so that forecast gets this much more weight.
    first_weight: float = 3.0
    # The ridge penalty, which leaves the chances uncorrected where outcomes are few.
    ridge: float = 5.0
    # The belief that the intervals are already right has the weight of this many outcomes.
    interval_prior: int = 40
    # Each tail of a 90% interval. It is under 0.05, since intervals cover less on later data.
    tail: float = 0.04


class LocatingTuning(NamedTuple):
    # An origin has four unknowns.
    min_sites: int = 4
    # The error of a pick, and that of a travel time as a share of it, since no medium is uniform.
    pick_error: float = 1.0
    model_error: float = 0.025
    # The finest spacing of the grid, as a share of the usual distance between stations.
    finest: float = 0.4
    # A node is within this many of its spacings of a station, so far nodes are coarse.
    shell: float = 4.0
    # Bounds on the grid's memory: its stops in all, and the nearest channels on one route.
    max_stops: int = 600_000
    max_channels: int = 128
    # A cascade of size 0 reaches this many stations at even odds. Beyond them the odds fall as
    # this power of distance, as a wave sinks below the noise.
    usual_reach: int = 5
    attenuation: float = 3.5
    # The most Gauss-Newton steps.
    steps: int = 12
    # An origin and two speeds are six unknowns, so fewer arrivals teach nothing about the medium.
    min_arrivals: int = 6
    # The grid's routes are rebuilt, which is slow, once travel times have changed by this share.
    rebuild_after: float = 0.02
    # Rock varies over about this many km. Beyond that, errors along a path begin to cancel.
    correlation: float = 60.0
    # By this share, waves may be faster to one side of a source than to the other. That moves
    # the epicentre and leaves no residual, so more stations do not lessen the error.
    lopsided: float = 0.035
    # The stated errors grow with the residuals. The assumed ones weigh as this many arrivals.
    scatter_prior: float = 4.0
    # A station's delay starts at 0 with the weight of `prior` arrivals, and rests on `memory`.
    delay_prior: float = 10.0
    delay_memory: float = 50.0
    # An onset this many spreads from when a source's wave is due is not that wave.
    gate: float = 3.0
    # A plane wave needs two more stations than it has unknowns, and must fit better by these nats.
    plane_sites: int = 5
    plane_margin: float = 2.0
    # A source is looked for at stations this many times as far off as those that have seen it.
    reach: float = 1.5


class MediumTuning(NamedTuple):
    # A continental crust over the mantle: each layer's top in km, its P speed in km/s, and the
    # standard deviation of its log slowness apart from the others'. The top varies the most.
    crust: tuple[tuple[float, float, float], ...] = (
        (0.0, 5.0, 0.12),
        (3.0, 5.8, 0.06),
        (8.0, 6.1, 0.04),
        (16.0, 6.3, 0.03),
        (25.0, 6.7, 0.03),
        (36.0, 8.05, 0.02),
    )
    ratio: float = 1.76  # of P's speed to S's
    # Prior standard deviations of logs: of all the slownesses together, which covers ice and rock
    # under a network much less than `local` km wide; of the ratio; and of a model that is given.
    speed_error: float = 0.3
    local: float = 100.0
    ratio_error: float = 0.06
    given_error: float = 0.03
    # The same for the growth of speed with depth, as a share of it. A uniform medium is 2 away.
    grading_error: float = 0.5
    # However much is learned, travel times are in doubt by this share.
    least_error: float = 0.015
    # No factor strays more than `bound` prior deviations, and no layer is more than `fastest`
    # times as fast as the model's fastest.
    bound: float = 3.5
    fastest: float = 1.08
    # A cascade's arrivals share their errors, so it teaches this share of what it seems to. It
    # teaches less if it would move the belief by more than `surprise`, in squared deviations.
    lesson: float = 0.5
    surprise: float = 4.0
    # The error of a pick is learned within these bounds, by steps of this size in its log.
    pick_errors: tuple[float, float] = (0.5, 4.0)
    pick_step: float = 0.3
    # The belief rests on about this many cascades.
    memory: float = 100.0
    # Most earthquakes are in the upper crust. Depth has Student's t as its prior, with this centre
    # and scale in km, whose tails leave room for a subducting slab.
    usual_depth: float = 8.0
    depth_spread: float = 5.0


ASSOCIATION = AssociationTuning()
FORECAST = ForecastTuning()
AMPLITUDES = AmplitudeTuning()
LEARNING = LearningTuning()
VARIANTS = VariantTuning()
CALIBRATION = CalibrationTuning()
LOCATING = LocatingTuning()
MEDIUM = MediumTuning()
