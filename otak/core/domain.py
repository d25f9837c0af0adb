"""A set of points whose probability is wanted: where it lies, and samples of it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

import numpy as np

from otak._types import Array
from otak.core import density
from otak.core.belief import EVERYWHERE, Belief, Margin
from otak.core.density import Modes
from otak.core.evidence import Given
from otak.core.paths import Doubts
from otak.sampling.clusters import ClusterMixture
from otak.sampling.population import Population

_NUDGE = 0.1  # standard deviations, by which points are moved to see what a reading does
_ROUNDING = 1e-12  # of a chance


@dataclass(frozen=True)
class Outcomes:
    """What happens to the points of a sample. The first of the draws is the median."""

    values: Array
    """The chance of failure, with a row for each draw of the responses."""
    u: Array
    margins: Array
    """Those of each draw at `u`, the standard point that decides each value."""
    figures: Array | None = None
    """What is to be summed, if not the values: a row for each point."""


Trial = Callable[[Margin, Array, Array], Outcomes]
"""From the margin of failure, the points, and a stack of the fields' normal scores."""


def _once(failure: Margin, u: Array, normals: Array) -> Outcomes:
    margins = failure.margins(u, normals)
    return Outcomes(margins <= 0, u, margins)


@dataclass(frozen=True)
class Domain:
    """Where the margin of `failure` is at most 0, and the evidence that is `given` holds."""

    failure: Margin
    given: Given

    @property
    def fields(self) -> int:
        return max(margin.fields for margin in (self.failure, *self.given.conditions))

    def place(self, z: Array) -> tuple[Array, Array]:
        return self.given.place(z)

    def margins(self, z: Array, normals: Array) -> Array:
        """NaN where a formula has no value, or where no point gives the readings."""
        u, weights = self.place(z)
        each = (margin.margins(u, normals) for margin in (self.failure, *self.given.conditions))
        return np.where(weights > 0, reduce(np.maximum, each), np.nan)

    def modes(self, rng: np.random.Generator) -> Modes | None:
        """With the errors as more inputs, particles also go where failure is only possible."""
        size = self.given.dimension
        smooth = replace(self, failure=self.failure.unrounded())

        def margin(domain: Domain, points: Array) -> Array:
            margins = domain.margins(points[:, :size], points[:, size:])
            return np.nan_to_num(margins, nan=np.finfo(float).max)

        def median(z: Array) -> Array:
            return smooth.margins(z, np.zeros((len(z), self.fields)))

        found = density.particles(partial(margin, self), size + self.fields, rng)
        if found is None:
            return None
        if self.given.conditions and self.failure is not EVERYWHERE:
            # Far out, the evidence seldom holds, and the search misses modes that it leaves whole.
            free = replace(self, given=replace(self.given, conditions=()))
            others = density.particles(partial(margin, free), size + self.fields, rng)
            if others is not None:
                found = np.vstack([found, others[margin(self, others) <= 0]])
        return Modes.of(found[:, :size], median, rng)

    def draw(
        self, mixture: ClusterMixture, size: int, rng: np.random.Generator
    ) -> tuple[Population, Trial]:
        return mixture.draw(size, rng), _once

    def sample(
        self, mixture: ClusterMixture, size: int, rng: np.random.Generator, draws: int
    ) -> "Sample":
        drawn, trial = self.draw(mixture, size, rng)
        u, weights = self.place(drawn.u)
        normals = rng.standard_normal((draws // 2, len(u), self.fields))
        normals = np.vstack([np.zeros((1, len(u), self.fields)), normals, -normals])
        return Sample(self, trial, drawn.u, Population(u, drawn.weights * weights, len(u)), normals)


class Sample:
    """The points `z` were drawn, and stand for those of the `population`."""

    def __init__(
        self, domain: Domain, trial: Trial, z: Array, population: Population, normals: Array
    ) -> None:
        self._domain, self._trial, self._points = domain, trial, population.u
        self._outcomes = outcomes = trial(domain.failure, population.u, normals)
        self._holds = [own.margins(population.u, normals) <= 0 for own in domain.given.conditions]
        holds = reduce(np.logical_and, self._holds, np.ones(normals.shape[:-1], dtype=bool))
        self.population = replace(population, u=outcomes.u)
        self._z = z + (outcomes.u - population.u)
        self.chances = np.mean((outcomes.values * holds)[1:], axis=0)
        self.medians = outcomes.values[0] * holds[0]
        """The same at the median responses."""
        self.undefined = float(population.weights @ (np.isnan(outcomes.margins[0]) & holds[0]))
        """The probability that a formula has no value."""
        self._figures = self.chances[:, None]
        if outcomes.figures is not None:
            self._figures = outcomes.figures * holds[1:].mean(axis=0)[:, None]

    def sums(self) -> Array:
        """Two rows: the integral of each figure, and its sampling variance."""
        return np.transpose([self.population.mass(column) for column in self._figures.T])

    def _weighted(self, factors: Array) -> Population:
        weights = self.population.weights * factors
        return replace(self.population, weights=weights)[weights > 0]

    @cached_property
    def possible(self) -> Population:
        """The points that may fail, weighted by that chance."""
        return self._weighted(self.chances)

    @cached_property
    def failing(self) -> Population:
        return self._weighted(self.medians)

    def drawn(self) -> Population:
        """`possible`, as its points were drawn."""
        return replace(self.possible, u=self._z[self.population.weights * self.chances > 0])

    def again(self, failure: Margin, u: Array | None = None) -> Array:
        """`medians`, with another margin of `failure`, or with the points moved to `u`."""
        u = self._points if u is None else u
        values = self._trial(failure, u, np.zeros((1, len(u), failure.fields))).values[0]
        holds = (condition.median(u) <= 0 for condition in self._domain.given.conditions)
        return reduce(np.multiply, holds, values.astype(float))

    def doubts(self, factor: float) -> Iterator[Doubts]:
        """Where the error of each solver moves this integral, times a `factor`."""
        domain, outcomes, weights = self._domain, self._outcomes, factor * self.population.weights
        means = [own[1:].mean(axis=0) for own in (outcomes.values, *self._holds)]
        if isinstance(failure := domain.failure, Belief):
            spreads = np.var(outcomes.margins[1:] <= 0, axis=0)
            # The point that decides stands for all the error of its value.
            gains = np.sqrt(np.var(outcomes.values[1:], axis=0) / (spreads + _ROUNDING))
            masses = weights * gains * np.prod(means[1:], axis=0)
            yield Doubts.of_signs(failure, outcomes.u, masses, spreads)
        for k, condition in enumerate(domain.given.conditions, 1):
            if isinstance(condition, Belief):
                masses = weights * np.prod(np.delete(means, k, axis=0), axis=0)
                yield Doubts.of_signs(condition, self._points, masses, means[k] * (1 - means[k]))
        if (readings := domain.given.readings) is not None:
            for quantity, moves in zip(readings.margins, readings.moves(self._points), strict=True):
                if isinstance(quantity, Belief):
                    yield Doubts.of_values(quantity, self._points, weights * self._rises(moves))

    def _rises(self, moves: Array) -> Array:
        """How fast each point's part grows as it `moves`, by its density and its outcome."""
        lengths = np.linalg.norm(moves, axis=1, keepdims=True)
        step, u = _NUDGE * moves / np.where(lengths > 0, lengths, 1.0), self._points
        ahead, behind = (
            np.exp(-np.sum(u * own, axis=1)) * self.again(self._domain.failure, u + own)
            for own in (step, -step)
        )
        return lengths[:, 0] * (ahead - behind) / (2 * _NUDGE)
