"""The values that were chosen by hand. No kernel imports them, so a change compiles nothing."""

from typing import NamedTuple


class ModelTuning(NamedTuple):
    # The chances of following. Steps are finer at the ends, where standard errors are smaller.
    follows: tuple[float, ...] = (
        *(0.004, 0.01, 0.02, 0.04, 0.08, 0.15, 0.25, 0.37, 0.5),
        *(0.63, 0.75, 0.85, 0.92, 0.97, 0.995),
    )
    # Their prior is Beta(this, 1), as in a log of alarms most leaders are seldom followed.
    follow_power: float = 0.5
    # This many spreads are a factor of 1.75 apart, which costs at most 0.07 nats an onset.
    spreads: int = 8
    # Delays are this share of the lag's scale apart, which is a third of a standard deviation.
    delay_step: float = 0.6
    # Lags are whole ticks, which blurs them about as this jitter would.
    least_jitter: float = 0.3
    # The prior odds against an edge. Where there are more candidates, one leader is expected.
    least_odds_against: float = 19.0
    # A bound on the sampler's memory. Required leaders come on top.
    most_leaders: int = 24
    # A channel's background rate depends on the time since its own last onset, in steps of this
    # ratio, out to this many times the longest delay. That spans chatter and flapping.
    repeat_ratio: float = 3.0
    repeat_reach: float = 10.0
    # Real lags are never quite log-logistic, and on a long record a second leader would earn its
    # place by mending that. So an edge must gain these nats for each answer that it expects. The
    # toll stops rising at `tolled_follow`, so that it does not lower a strong edge's estimate.
    toll: float = 0.1
    tolled_follow: float = 0.5
    # The rarer order of a pair is an edge too, if so many of its leader's onsets are followed.
    two_way_share: float = 0.25
    # In judging that order, a calm of more longest delays than this counts for no more.
    longest_calm: int = 100
    # The nats of a coincidence that do not count, since chance alone gives about as many.
    chance_surprise: float = 1.0
    # The standard errors by which an order must prevail, in a pair that nearly always ties.
    tied_margin: float = 2.0
    # A less probable onset is not offered as an answer: it would more often hide the real one.
    least_probability: float = 0.05


class SamplerTuning(NamedTuple):
    # Sweeps before the first test of agreement, and the share of any run that is burn-in.
    least_sweeps: int = 320
    burn_in_share: float = 0.2
    # From one test of agreement to the next. Testing more often would find it by luck.
    growth: float = 1.5
    # Moves in a sweep, and one more for each so many candidates.
    moves: int = 12
    candidates_a_move: int = 2
    # Chains start on a flat likelihood, so that they do not all climb the nearest hill.
    annealing: tuple[float, ...] = (0.01, 0.03, 0.1, 0.3)
    annealing_sweeps: int = 6
    # A follower's first step is short, so that a small budget reaches them all.
    first_sweeps: int = 20
    # Proposals that each chain draws from the pairs' lags, and those from where any has been.
    guessed: int = 512
    remembered: int = 4096
    # A guess's gain is nearest the truth at this hazard, that of an edge which is hard to find.
    weak_hazard: float = 0.003
    # Half the guesses are flattened until the best gains this many nats, to try rival lags too.
    guess_gain: float = 10.0
    # Work is counted in pairs of onsets visited, which take a nanosecond or two each. One task is
    # the wait for Ctrl-C or a budget, and a fit whose chains do not agree ends at the second.
    task_work: float = 2e8
    most_work: float = 2e10


MODEL, SAMPLER = ModelTuning(), SamplerTuning()
