"""Changes whose evidence has been weighed already, tick by tick."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from netcp_core.errors import whole
from netcp_core.model.segments.base import Floats, Segments

FLAT = 0  # stands for the address of a density that is the same for every segment


@dataclass(frozen=True)
class Onsets(Segments):
    """Each tick holds the log Bayes factor of "an onset begins here" against "none does".

    It is -inf where no onset can be, which is nearly everywhere, and those ticks cost nothing.

    Args:
        min_gap: the fewest ticks between two onsets of a channel, so that neighbouring ticks
            compete to explain one onset.

    >>> evidence = np.full((1, 100), -np.inf)
    >>> evidence[0, 40] = 12.0
    >>> int(nc.fit(evidence, nc.Onsets(), sweeps=50).change_probability.argmax())
    40
    """

    name: ClassVar[str] = "onsets"
    missing: ClassVar[float] = -np.inf

    min_gap: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "min_gap", whole("min_gap", self.min_gap, least=1))

    @property
    def width(self) -> int:
        return 1

    def statistics(self, y: Floats) -> Floats:
        """`y` is the log Bayes factors themselves. NaN is taken as -inf."""
        return np.where(np.isnan(y), self.missing, y)[..., None]

    def density(self) -> tuple[int, Floats]:
        return FLAT, np.zeros(0)
