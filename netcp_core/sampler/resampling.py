"""Conditional stratified optimal resampling (Fearnhead and Liu, 2007; Whiteley et al., 2011).

A particle whose mass is above a threshold survives as it is. A lighter one survives with
probability mass / threshold, and then has the threshold's mass, so nothing is biased and no
particle is duplicated. The particle on the current path always survives, which makes the sweep
exact with any number of particles.
"""

from netcp_core.arrays import Floats
from netcp_core.jit import step
from netcp_core.sampler.random import Random, uniform


@step
def resample(mass: Floats, limit: int, floor: float, reference: int, random: Random) -> None:
    """Leave at most `limit` masses above 0, among them that of `reference`, unless it is -1.

    The threshold is at least `floor`, so that negligible particles go even when there is room.
    """
    threshold = _threshold(mass, limit, floor)
    # Survivors are the light particles under the teeth of a comb whose spacing is the threshold.
    tooth = uniform(random) * threshold
    if reference >= 0 and mass[reference] < threshold:
        before = 0.0
        for particle in range(reference):
            before += mass[particle] if mass[particle] < threshold else 0.0
        tooth = (before + uniform(random) * mass[reference]) % threshold
    for particle in range(len(mass)):
        if mass[particle] < threshold:
            tooth -= mass[particle]
            # Rounding can move the tooth off a very light reference.
            survives = tooth < 0.0 or particle == reference
            tooth += threshold if survives else 0.0
            mass[particle] = threshold if survives else 0.0


@step
def _threshold(mass: Floats, limit: int, floor: float) -> float:
    """The least threshold, from `floor` up, at which `limit` or fewer survivors are expected."""
    heavy, light_mass = _split(mass, floor)
    if heavy + light_mass / floor <= limit:
        return floor
    threshold, counted = 1e300, -1
    while True:
        heavy, light_mass = _split(mass, threshold)
        if heavy <= counted or heavy >= limit:
            return threshold
        threshold, counted = max(light_mass / (limit - heavy), floor), heavy


@step
def _split(mass: Floats, threshold: float) -> tuple[int, float]:
    heavy, light_mass = 0, 0.0
    for particle in range(len(mass)):
        heavy += mass[particle] >= threshold
        light_mass += mass[particle] if mass[particle] < threshold else 0.0
    return heavy, light_mass
