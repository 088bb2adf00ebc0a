"""Each rival prior, as the odds of a change that it gives a channel in a Gibbs sweep."""

from abc import ABC, abstractmethod

import numpy as np

from netcp_core.arrays import Floats
from netcp_core.priors.channels import Changes
from netcp_core.priors.correlated_rates import CorrelatedRates


class Rival(ABC):
    """A prior over `channels` that each have `chances` ticks in which to change. One a chain."""

    def __init__(self, channels: int, chances: int) -> None:
        self.channels, self.chances = channels, chances

    @abstractmethod
    def odds(self, changes: Changes, channel: int, rng: np.random.Generator) -> Floats:
        """Update the prior's own state, and give the argument of `Changes.redraw`."""

    def sweep(self, changes: Changes, rng: np.random.Generator) -> None:
        for channel in range(self.channels):
            changes.redraw(channel, self.odds(changes, channel, rng))


class Yao(Rival):
    """Independent channels, each with a uniform prior on its rate: NetCP with no edges."""

    def odds(self, changes: Changes, channel: int, rng: np.random.Generator) -> Floats:
        count = changes.counts[channel]
        rate = rng.beta(1 + count, 1 + self.chances - count)
        return np.full(self.channels, rate / (1 - rate))


class GlobalCCP(Rival):
    """G-CCP: each channel has one rate for all time, and the channels' rates are correlated."""

    STEPS = 3

    def __init__(self, channels: int, chances: int) -> None:
        super().__init__(channels, chances)
        self._rates = CorrelatedRates(chances + 1)
        self._logits = np.full(channels, self._rates.centre)

    def odds(self, changes: Changes, channel: int, rng: np.random.Generator) -> Floats:
        count = changes.counts[channel]

        def log_posterior(logits: Floats) -> float:
            own = count * logits[channel] - self.chances * np.logaddexp(0, logits[channel])
            return own + self._rates.log_density(logits)

        current = log_posterior(self._logits)
        for step in rng.normal(0, 2.4 / np.sqrt(count + 3), self.STEPS):
            proposal = self._logits.copy()
            proposal[channel] += step
            if (proposed := log_posterior(proposal)) - current > -rng.exponential():
                self._logits, current = proposal, proposed
        return np.full(self.channels, np.exp(self._logits[channel]))


class LocalCCP(Rival):
    """NG-CCP: correlated rates are drawn afresh for each tick, so channels tend to change at once.

    The rates integrate out, which leaves odds that depend only on how many others change.
    """

    def __init__(self, channels: int, chances: int) -> None:
        super().__init__(channels, chances)
        self.log_patterns = CorrelatedRates(chances + 1).log_pattern_probabilities(channels)
        self._odds = np.exp(np.diff(self.log_patterns))

    def odds(self, changes: Changes, channel: int, rng: np.random.Generator) -> Floats:
        return self._odds


RIVALS: dict[str, type[Rival]] = {"Yao": Yao, "G-CCP": GlobalCCP, "NG-CCP": LocalCCP}
