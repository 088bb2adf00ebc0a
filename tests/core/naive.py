"""Slow, obvious twins of the model, written from its definition. Nothing here imports the product.

A path is a boolean array over ticks, true where a new segment begins. Tiny problems are solved by
listing every combination of paths. A *hazard* is a function of (channel, tick, last), where
`last[i]` is the tick of channel i's latest change before `tick`, or 0 if it has had none.
"""

import itertools

import numpy as np
from scipy import integrate, special, stats

# Likelihoods: each gives the log density of one channel's data for one path.


def _segments(path):
    return itertools.pairwise([0, *np.flatnonzero(path), len(path)])


def gaussian_mean(noise_variance, mean_variance):
    def log_likelihood(y, path):
        total = 0.0
        for start, stop in _segments(path):
            seen = y[start:stop][~np.isnan(y[start:stop])]
            if seen.size:
                covariance = noise_variance * np.eye(seen.size) + mean_variance
                total += stats.multivariate_normal(cov=covariance).logpdf(seen)
        return total

    return log_likelihood


def autoregression(order, alpha, beta, delta):
    def log_likelihood(y, path):
        lags = np.array(
            [[y[t - k] if t >= k else 0.0 for k in range(1, order + 1)] for t in range(len(y))]
        )
        usable = ~np.isnan(y + lags.sum(axis=1))
        total = 0.0
        for start, stop in _segments(path):
            rows = [t for t in range(start, stop) if usable[t]]
            if rows:
                shape = beta / alpha * (np.eye(len(rows)) + (lags[rows] * delta) @ lags[rows].T)
                total += stats.multivariate_t(shape=shape, df=2 * alpha).logpdf(y[rows])
        return total

    return log_likelihood


def onsets(min_gap):
    def log_likelihood(log_bayes_factors, path):
        too_close = np.any(np.diff(np.flatnonzero(path)) < min_gap)
        return -np.inf if too_close else log_bayes_factors[path].sum()

    return log_likelihood


# Hazards. Parameters are (channels, channels) or (channels,), and may have further axes of draws.


def geometric(adjacency, weight, decay, background_weight, background_rate):
    def hazard(j, tick, last):
        mass, total = background_weight[j] * background_rate[j], background_weight[j]
        for i in np.flatnonzero(adjacency[:, j]):
            impulse = decay[i, j] * (1 - decay[i, j]) ** (tick - last[i] - 1)
            mass = mass + weight[i, j] * impulse * (last[i] > 0)
            total = total + weight[i, j]
        return mass / total

    return hazard


def delay_cdf(lag, delay, spread, max_delay):
    """The chance that a follower which does follow has done so within `lag` ticks."""

    def log_logistic(x):
        return special.expit(np.log(x / delay) / spread)

    within = log_logistic(np.minimum(lag, max_delay) + 0.5) / log_logistic(max_delay + 0.5)
    return np.where(lag > 0, within, 0.0)


def delayed(adjacency, follow, delay, spread, background_rate, max_delay):
    def hazard(j, tick, last):
        calm = 1 - background_rate[j]
        for i in np.flatnonzero(adjacency[:, j]):
            lag, shape = tick - last[i], (delay[i, j], spread[i, j], max_delay)
            waiting = 1 - follow[i, j] * delay_cdf(lag - 1, *shape)
            still_waiting = 1 - follow[i, j] * delay_cdf(lag, *shape)
            calm = calm * np.where(last[j] < last[i], still_waiting / waiting, 1.0)
        return 1 - calm

    return hazard


def driven(hazard, drive):
    """`drive`, (channels, ticks), is the hazard of another cause, which acts independently."""
    return lambda j, tick, last: 1 - (1 - hazard(j, tick, last)) * (1 - drive[j, tick])


def channel_prior(hazard, j, changes):
    """Channel j's factor in the prior probability of `changes`, (channels, ticks, ...)."""
    last = np.zeros(changes[:, 0].shape, int)
    probability = 1.0
    for tick in range(1, changes.shape[1]):
        chance = hazard(j, tick, last)
        probability = probability * np.where(changes[j, tick], chance, 1 - chance)
        last = np.where(changes[:, tick], tick, last)
    return probability


def prior(hazard, changes):
    return np.prod([channel_prior(hazard, j, changes) for j in range(len(changes))], axis=0)


def lone_mean_changes(y, noise_variance, mean_variance, rate):
    """One channel's change probabilities, by summing over every segment forwards and backwards."""
    length = len(y)
    segment = np.full((length + 1, length + 1), -np.inf)
    for start in range(length):
        seen = np.arange(length - start)
        variance = 1 / (1 / mean_variance + seen / noise_variance)
        mean = variance * (np.cumsum(y[start:]) - y[start:]) / noise_variance
        each = stats.norm.logpdf(y[start:], mean, np.sqrt(variance + noise_variance))
        segment[start, start + 1 :] = np.cumsum(each) + special.logit(rate)
    before, after = np.zeros(length + 1), np.zeros(length + 1)
    for tick in range(1, length + 1):
        before[tick] = special.logsumexp(before + segment[:, tick])
        after[length - tick] = special.logsumexp(after + segment[length - tick])
    return np.append(0.0, np.exp(before + after - after[0])[1:-1])


# Enumeration


def every_outcome(channels, ticks):
    """Every combination of paths, (channels, ticks, outcomes)."""
    paths = [(False, *rest) for rest in itertools.product([False, True], repeat=ticks - 1)]
    return np.moveaxis(np.array(list(itertools.product(paths, repeat=channels))), 0, -1)


def likelihoods(y, log_likelihood):
    """The density of all the data under each of `every_outcome`."""
    paths = every_outcome(1, y.shape[1])[0].T
    by_channel = [[log_likelihood(row, path) for path in paths] for row in y]
    return np.exp([sum(terms) for terms in itertools.product(*by_channel)])


def change_probability(y, log_likelihood, outcome_prior):
    """`outcome_prior` is the prior probability of each of `every_outcome`."""
    joint = likelihoods(y, log_likelihood) * outcome_prior
    return every_outcome(*y.shape) @ joint / joint.sum()


def log_evidence(y, log_likelihood, outcome_prior):
    return np.log(likelihoods(y, log_likelihood) @ outcome_prior)


# Priors with their parameters integrated out


def every_graph(channels, max_density=0.2):
    """Each graph with no pair joined both ways, and its prior probability."""
    pairs = list(itertools.combinations(range(channels), 2))
    for states in itertools.product(["none", "forward", "back"], repeat=len(pairs)):
        adjacency = np.zeros((channels, channels), bool)
        for (i, j), state in zip(pairs, states, strict=True):
            adjacency[i, j], adjacency[j, i] = state == "forward", state == "back"
        edges = adjacency.sum()
        mass, _ = integrate.quad(
            lambda rho, n=edges: (rho / 2) ** n * (1 - rho) ** (len(pairs) - n), 0, max_density
        )
        yield adjacency, mass / max_density


def every_graph_both_ways(channels, max_density=0.1):
    """Each graph with no loop on one channel, and its prior probability."""
    between = ~np.eye(channels, dtype=bool)
    for states in itertools.product([False, True], repeat=between.sum()):
        adjacency = np.zeros_like(between)
        adjacency[between], linked = states, sum(states)
        shape = linked + 1, len(states) - linked + 1
        yield adjacency, special.betainc(*shape, max_density) * special.beta(*shape) / max_density


def paper_hyperprior(adjacency, uniform):
    """The geometric hazard with its parameters drawn by inverting `uniform`, (4, d, d, ...)."""
    weights = -np.log(uniform)
    return geometric(adjacency, weights[0], uniform[1], weights[2, 0], uniform[3, 0])


def delayed_hyperprior(adjacency, uniform, max_delay):
    """Follow is Beta(2, 1), delay and spread are log-uniform, and a background rate is uniform."""
    delay = stats.loguniform.ppf(uniform[1], 0.5, max_delay + 0.5)
    spread = stats.loguniform.ppf(uniform[2], 0.01, 0.5)
    return delayed(adjacency, np.sqrt(uniform[0]), delay, spread, uniform[3, 0], max_delay)


def netcp_priors(channels, ticks, hyperprior=paper_hyperprior, draws=1024, graphs=every_graph):
    """Each graph, and the prior probability of that graph together with each outcome."""
    outcomes = every_outcome(channels, ticks)[..., None]
    uniform = stats.qmc.Sobol(4 * channels**2, seed=0).random(draws)
    uniform = uniform.T.reshape(4, channels, channels, draws)
    factors = {}  # a channel's factor has parameters of its own, and depends only on its leaders
    for adjacency, probability in graphs(channels):
        for j in range(channels):
            key = j, *adjacency[:, j]
            if key not in factors:
                factors[key] = channel_prior(hyperprior(adjacency, uniform), j, outcomes).mean(-1)
            probability = probability * factors[key]
        yield adjacency, probability


def edge_probability(y, log_likelihood, graph_priors):
    likelihood = likelihoods(y, log_likelihood)
    graphs, mass = zip(*[(graph, likelihood @ joint) for graph, joint in graph_priors], strict=True)
    return np.average(graphs, axis=0, weights=mass)


def yao_prior(channels, ticks):
    counts = every_outcome(channels, ticks).sum(axis=1)
    return special.beta(1 + counts, ticks - counts).prod(axis=0)


def ccp_rates(channels, ticks, draws):
    """Rates, (draws, channels), whose logits have the CCP priors' multivariate t distribution."""
    mean, variance = 1 / ticks, (ticks - 1) / ticks**3
    shape = (3 - 2) / 3 * variance * (0.5 * np.eye(channels) + 0.5) / (mean * (1 - mean)) ** 2
    logits = stats.multivariate_t(np.full(channels, special.logit(mean)), shape, df=3, seed=0)
    return special.expit(logits.rvs(draws).reshape(draws, channels))


def _bernoulli_mixture(rates, counts, trials):
    """The mean over `rates` of one arrangement of `counts`, (cases, channels), in `trials`."""
    distinct, which = np.unique(counts, axis=0, return_inverse=True)
    means = [(rates**k * (1 - rates) ** (trials - k)).prod(axis=1).mean() for k in distinct]
    return np.array(means)[which]


def global_ccp_prior(channels, ticks, draws=100_000):
    counts = every_outcome(channels, ticks).sum(axis=1).T
    return _bernoulli_mixture(ccp_rates(channels, ticks, draws), counts, ticks - 1)


def local_ccp_prior(channels, ticks, draws=100_000):
    outcomes, rates = every_outcome(channels, ticks), ccp_rates(channels, ticks, draws)
    by_tick = [_bernoulli_mixture(rates, outcomes[:, t].T.astype(int), 1) for t in range(1, ticks)]
    return np.prod(by_tick, axis=0)
