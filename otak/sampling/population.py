"""Weighted populations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import openturns as ot

from otak._types import Array

MEMORY_LIMIT = 2**30
"""Bytes that the points of a population, and a few numbers for each, may take."""


def largest_population(dimension: int) -> int:
    return MEMORY_LIMIT // (8 * (dimension + 6))


def draw_seed() -> list[int]:
    """A seed for NumPy, drawn from OpenTURNS so that the user's seed governs the run."""
    return list(ot.RandomGenerator.IntegerGenerate(4, 2**31 - 1))


def monte_carlo(seed: Sequence[int], size: int, dimension: int) -> Array:
    """Standard normal points; a larger population of the same seed starts with the smaller."""
    return np.random.default_rng([*seed, 1]).standard_normal((size, dimension))


@dataclass(frozen=True)
class Population:
    """Points of the standard space; the sum of `weights` over a set estimates its probability.

    `size` is the number of independent draws, of which only some may have been kept.
    """

    u: Array
    weights: Array
    size: int

    @classmethod
    def plain(cls, u: Array) -> "Population":
        """A Monte Carlo population."""
        return cls(u, np.broadcast_to(1.0 / len(u), len(u)), len(u))

    def __len__(self) -> int:
        return len(self.u)

    def __getitem__(self, rows: Array | slice) -> "Population":
        return Population(self.u[rows], self.weights[rows], self.size)

    def of_inputs(self, count: int) -> "Population":
        """Without the coordinates that follow the first `count`, which are those of a noise."""
        return Population(self.u[:, :count], self.weights, self.size)

    def mass(self, indicator: Array) -> tuple[float, float]:
        """The mean of `indicator` under the standard normal law, and its sampling variance."""
        terms = self.weights * indicator
        total = float(terms.sum())
        return total, max(float(terms @ terms) - total**2 / self.size, 0.0)

    def resample(self, size: int, rng: np.random.Generator) -> Array:
        """Points of equal weight, in random order."""
        running = np.cumsum(self.weights)
        marks = running[-1] * (np.arange(size) + rng.random()) / size
        return self.u[rng.permutation(np.minimum(np.searchsorted(running, marks), len(self) - 1))]

    def thinned(self, keep: Array, most: int) -> "Population":
        """At most `most` of the points where `keep` holds, with the same total weight."""
        rows = np.flatnonzero(keep)
        if len(rows) <= most:
            return self[rows]
        # Systematic resampling: no random numbers, and heavy points are never dropped.
        running = np.cumsum(self.weights[rows])
        step = running[-1] / most
        picks = np.searchsorted(running, step * (np.arange(most) + 0.5))
        picks, counts = np.unique(picks, return_counts=True)
        return Population(self.u[rows[picks]], step * counts, self.size)
