"""What the methods on a growing Monte Carlo population share."""

import math
from collections.abc import Callable

import numpy as np

from otak import _checks
from otak._types import Array
from otak.algorithms.settings import PopulationSetting
from otak.algorithms.study import Study
from otak.results.estimate import Estimate, Stop
from otak.sampling.designs import farthest
from otak.sampling.particles import descend_particles
from otak.sampling.population import largest_population, monte_carlo

_RARE_EVENT_METHODS = "Use a rare-event method: otak.AdaptiveReliability, otak.AKMIS or otak.AKSS."


def spread_design(u: Array, size: int) -> Array:
    """Points of the population, far from each other: a random dozen would miss its tails."""
    pool = u[:100_000]
    return pool[farthest(pool, u[:0], size)]


class GrowingPopulation(PopulationSetting):
    """For methods whose Monte Carlo population grows until its sampling error is small enough."""

    _maximum_population = 10_000_000

    def setMaximumPopulationSize(self, size: int) -> None:
        """Set the size beyond which the population does not grow; memory limits it too."""
        self._maximum_population = _checks.integer("size", size, 10)
        self._restart()

    def getMaximumPopulationSize(self) -> int:
        """Return the size beyond which the population does not grow."""
        return min(self._maximum_population, largest_population(self._problem.space.dimension))

    @staticmethod
    def _population(study: Study, size: int) -> Array:
        return monte_carlo(study.seed, size, study.dimension)

    def _grown(
        self, study: Study, u: Array, estimate: Estimate, margin: Callable[[Array], Array]
    ) -> Array | Stop:
        """A larger population, or why there is none; `margin` is the surrogate's."""
        most, probability = self.getMaximumPopulationSize(), estimate.probability
        if probability == 0:
            _, rough, reached = descend_particles(margin, study.dimension, study.rng)
            if not reached or rough * most < 20 or len(u) >= most:
                return Stop(
                    False,
                    f"No failure was found among {len(u)} points: on this surrogate the "
                    f"probability is below {estimate.interval()[1]:.2g}. {_RARE_EVENT_METHODS}",
                )
            probability = rough
        if len(u) >= most:
            return Stop(
                False,
                f"The population is at its limit of {len(u)} points, with a coefficient of "
                f"variation of {estimate.variation:.1%}. {_RARE_EVENT_METHODS}",
            )
        needed = 1.1 * (1 - probability) / (probability * self._maximum_variation**2)
        size = min(math.ceil(np.clip(needed, 1.2 * len(u), 10 * len(u))), most)
        return self._population(study, size)
