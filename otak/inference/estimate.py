"""What a method knows after a step."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from scipy.special import ndtri

from otak._types import Array
from otak.sampling.population import Population
from otak.surrogates.posterior import Posterior

FAILURES_KEPT = 20_000  # points: enough for a result's factors, and few enough to store
_LEAST_SAFE_SHARE = 0.1  # a nearly sure failure is not worth the calls of a rare event


@dataclass(frozen=True)
class Estimate:
    """A probability and its errors.

    `failures` are weighted points predicted to fail, and `surrogates` has one entry for each
    component. `below` and `above` are probabilities that the variances do not account for, and
    widen the interval at any level. `details` belong to one method's result class. `noise` has the
    typical normal score of each component's noise at failure, if the model is known to be noisy.
    """

    probability: float
    sampling_variance: float
    surrogate_variance: float
    failures: Population | None = None
    surrogates: Sequence[Posterior] = ()
    below: float = 0.0
    above: float = 0.0
    details: Mapping[str, Any] = field(default_factory=dict)
    noise: Array | None = None

    @classmethod
    def unknown(cls) -> "Estimate":
        """Before any surrogate: the moments of a probability uniform on [0, 1]."""
        return cls(0.5, 0.0, 1 / 12, below=0.5, above=0.5)

    @classmethod
    def on(
        cls,
        population: Population,
        failed: Array,
        surrogate_variance: float,
        surrogates: Sequence[Posterior],
        **others: Any,
    ) -> "Estimate":
        """The estimate from the points of `population` that are predicted to have `failed`."""
        probability, variance = population.mass(failed)
        if len(population) == population.size and (failed.all() or not failed.any()):
            # No scatter is seen, yet one more draw could have fallen on the other side.
            variance = max(variance, float(population.weights.mean()) ** 2)
        failures = population.thinned(failed, FAILURES_KEPT)
        probability = min(probability, 1.0)
        return cls(probability, variance, surrogate_variance, failures, surrogates, **others)

    @property
    def variance(self) -> float:
        return self.sampling_variance + self.surrogate_variance

    @property
    def variation(self) -> float:
        """The total coefficient of variation."""
        return math.sqrt(self.variance) / self.probability if self.probability else math.inf

    @property
    def scale(self) -> float:
        """What errors are measured against: where failure is the rule, the safe share."""
        return min(self.probability, max(1 - self.probability, _LEAST_SAFE_SHARE))

    @property
    def surrogate_variation(self) -> float:
        """The error that the surrogates alone put on the estimate, over its `scale`."""
        return math.sqrt(self.surrogate_variance) / self.scale if self.probability else math.inf

    def widened(self, below: float, above: float, target: float) -> tuple["Estimate", bool]:
        """With a wider interval; and whether that is too little to spoil the `target`."""
        wider = replace(self, below=self.below + below, above=self.above + above)
        return wider, below + above <= 2 * target * self.probability

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Normal on the logarithm of the rarer outcome, which keeps it positive and skewed."""
        rare, sd = min(self.probability, 1 - self.probability), math.sqrt(self.variance)
        tail = (1 - level) / 2
        if rare <= 1e-12 * sd:
            low, high = 0.0, -math.log(tail) * sd
        else:
            z = -float(ndtri(tail))
            factor = math.exp(z * math.sqrt(math.log1p((sd / rare) ** 2)))
            low = rare / factor
            high = max(rare * factor, rare + z * sd)
            if sd > rare:  # the estimate may be noise around nothing
                low = 0.0
        if self.probability > 0.5:
            low, high = 1 - high, 1 - low
        return max(low - self.below, 0.0), min(high + self.above, 1.0)


@dataclass(frozen=True)
class Stop:
    """Why a run ended, and what to do if it has not converged."""

    converged: bool
    message: str
