"""The Monte Carlo population of a method, and its growth."""

import math

import numpy as np

from otak._geometry import farthest
from otak._types import Array
from otak.inference.estimate import Estimate, Stop
from otak.inference.study import Study
from otak.inference.system import SystemPosterior
from otak.sampling.particles import descend_particles
from otak.sampling.population import monte_carlo

_DESIGN_POOL = 100_000
_LEAST_FAILURES = 20  # that the largest population should hold, for growth to be worth trying
_SPARE = 1.1  # the probability is only an estimate, and a second growth costs a full pass
_GROWTH = (1.2, 10.0)  # the least and the most at a time
_RARE_EVENT_METHODS = "Use a rare-event method: otak.AdaptiveReliability, otak.AKMIS or otak.AKSS."


def design_from(study: Study, u: Array, size: int, coordinates: Array | None = None) -> Array:
    """Points of a population: at random as published; else far apart, to reach its tails."""
    if study.settings.as_published:
        return u[:size]
    x = (u if coordinates is None else coordinates)[:_DESIGN_POOL]
    return u[farthest(x, x[:0], size)]


def grown(study: Study, size: int, estimate: Estimate, most: int, wanted: int = 0) -> Array | Stop:
    """A population of more than `size` points and at most `most`, or why there is none.

    As published it gains its first size again; else it has the size `wanted`, or that needed.
    """
    settings, probability = study.settings, estimate.probability
    if not estimate.failures:
        margin = SystemPosterior(study.problem, estimate.surrogates).margin
        _, probability, reached = descend_particles(margin, study.dimension, study.rng)
        if not reached or probability * most < _LEAST_FAILURES or size >= most:
            return Stop(
                False,
                f"No failure was found among {size} points: on this surrogate the "
                f"probability is below {estimate.interval()[1]:.2g}. {_RARE_EVENT_METHODS}",
            )
    if size >= most:
        return Stop(
            False,
            f"The population is at its limit of {size} points, with a coefficient of "
            f"variation of {estimate.variation:.1%}. {_RARE_EVENT_METHODS}",
        )
    if settings.as_published:
        wanted = size + settings["PopulationSize"]
    elif not wanted:
        needed = _SPARE * (1 - probability) / (probability * settings.target**2)
        wanted = math.ceil(np.clip(needed, *np.multiply(_GROWTH, size)))
    return monte_carlo(study.seed, min(wanted, most), study.dimension)
