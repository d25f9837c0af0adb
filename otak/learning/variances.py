"""The variance of a probability, split between its sources (Menz et al., 2021, section 3)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from otak._types import Array
from otak.learning.errors import representatives, unit_paths
from otak.sampling.population import Population
from otak.surrogates.posterior import Posterior, standardised

_QUANTILE = 1.96
_PATH_POINTS = 250
_FIRST_PATHS = 250  # so many are drawn at first, and more if they are not enough
_MOST_PATHS = 2000  # no more than this are drawn in all


@dataclass(frozen=True)
class Variance:
    """An estimated variance, and the half-width of its 95 % interval."""

    value: float
    margin: float

    @classmethod
    def of(cls, values: Array, size: int) -> "Variance":
        """Eq. 15 and 16, for a sample of `size` whose other values are 0."""
        mean, zeros = values.sum() / size, size - len(values)
        squares = (values - mean) ** 2
        total = squares.sum() + zeros * mean**2
        scatter = max(squares @ squares + zeros * mean**4 - total**2 / size, 0.0)
        return cls(float(total / (size - 1)), float(_QUANTILE * np.sqrt(scatter) / (size - 1)))

    @property
    def lower(self) -> float:
        return max(self.value - self.margin, 0.0)

    @property
    def upper(self) -> float:
        return self.value + self.margin


@dataclass(frozen=True)
class Split:
    """The mean probability over paths and populations, and the three terms of Eq. 14."""

    probability: float
    sampling: Variance
    surrogate: Variance
    joint: float

    @property
    def total(self) -> Variance:
        return Variance(
            self.sampling.value + self.surrogate.value + self.joint,
            float(np.hypot(self.sampling.margin, self.surrogate.margin)),
        )


def split_variance(
    process: Posterior,
    population: Population,
    mean: Array,
    sd: Array,
    target: float,
    rng: np.random.Generator,
) -> Split:
    """Points that are surely safe may be left out of `population`.

    Paths are added until the larger source is known, and whether the total coefficient of
    variation is under `target`.
    """
    weights, size = population.weights, population.size
    z = standardised(mean, sd)
    chance = ndtr(-z)
    probability, spread = float(weights @ chance), chance * ndtr(z)
    sampling = Variance.of(weights * chance * np.sqrt(size), size)
    # Given a path, the variance over all bootstrap populations is a closed form. Its mean over
    # the paths exceeds the sampling term by this, which is also the least that paths can give.
    joint = float((weights**2) @ spread)
    rows, factors = representatives(weights * np.sqrt(spread) * (spread > 1e-9), _PATH_POINTS, rng)
    split = Split(probability, sampling, Variance(0.0, 0.0), joint)
    sums, mass = np.empty(0), weights[rows] * factors
    while len(rows) and len(sums) < _MOST_PATHS:
        count = min(3 * len(sums) or _FIRST_PATHS, _MOST_PATHS - len(sums))
        paths = unit_paths(process, population.u[rows], count, rng)
        sums = np.append(sums, mass @ (z[rows, None] + paths <= 0))
        surrogate = Variance.of(sums, len(sums))
        surrogate = Variance(max(surrogate.value, joint), surrogate.margin)
        split = Split(probability, sampling, surrogate, joint)
        apart = abs(surrogate.value - sampling.value) > surrogate.margin + sampling.margin
        allowed = (target * probability) ** 2
        if split.total.upper <= allowed or (apart and split.total.lower > allowed):
            break
    return split
