"""What the final surrogates of a run predict, and fresh samples on them."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from otak._types import Array
from otak.learning.errors import leave_one_out_factor
from otak.learning.functions import robust_scale
from otak.results.record import Record
from otak.sampling.clusters import ClusterMixture
from otak.sampling.particles import descend_particles
from otak.sampling.population import Population
from otak.surrogates.gaussian_process import GaussianProcess
from otak.surrogates.surrogate import Surrogate

_PARTICLES = 1500


def generator(record: Record, stream: int) -> np.random.Generator:
    """Post-processing repeats itself, and leaves the user's generator alone."""
    return np.random.default_rng([*record.seed, 2, stream])


def band(surrogate: Surrogate, u: Array) -> tuple[Array, Array]:
    """Mean and standard deviation, the latter widened if leave-one-out errors call for it."""
    mean, sd = surrogate.predict(u)
    if isinstance(surrogate, GaussianProcess):
        factor = max(leave_one_out_factor(surrogate) / surrogate.widening, 1.0)
        sd = factor * np.hypot(sd, surrogate.noise)
    return mean, sd


def nearest_seen(record: Record, component: int, margin: float) -> float:
    """`margin`, brought within the range of the calls' margins and 0."""
    read = record.problem.components[component]
    calls = [call for call in record.calls if call.model == read.model]
    known = np.array([read.margin_of(call.y) for call in calls if call.y is not None])
    return float(np.clip(margin, known.min(initial=0.0), known.max(initial=0.0)))


class Prediction:
    """The margin of the event, free of units and at most 0 on failure.

    The first threshold of `component` is moved by `shift`, in the units of its margin.
    """

    def __init__(self, record: Record, component: int = 0, shift: float = 0.0) -> None:
        self.record, self.problem = record, record.problem
        self.dimension = record.problem.space.dimension
        self._surrogates = record.estimate.surrogates
        limits = self.problem.limits
        self._offsets = [limit.offset for limit in limits]
        self._offsets[[limit.component for limit in limits].index(component)] += shift
        likely = generator(record, 0).standard_normal((200, self.dimension))
        self._units = [robust_scale(s.mean(likely)) for s in self._surrogates]

    def margin(self, u: Array) -> Array:
        means = [s.mean(u) for s in self._surrogates]
        margins = [self._gap(i, means[m.component]) for i, m in enumerate(self.problem.limits)]
        return self.problem.gate.margin(margins)

    def margins(self, u: Array, reach: float) -> Array:
        """Three rows: the margin, then its least and its most within `reach` deviations."""
        bands = [band(s, u) for s in self._surrogates]
        margins = []
        for i, limit in enumerate(self.problem.limits):
            predicted = bands[limit.component]
            gap, other = self._gap(i, predicted[0]), self._gap(i, predicted[0], straight=True)
            doubt = reach * predicted[1] / self._units[limit.component]
            margins.append(
                np.array([gap, np.minimum(gap, other) - doubt, np.maximum(gap, other) + doubt])
            )
        return self.problem.gate.margin(margins)

    def _gap(self, index: int, mean: Array, straight: bool = False) -> Array:
        """One limit's margin. Beyond the outputs seen a warp is a guess: `straight` is another."""
        limit, offset = self.problem.limits[index], self._offsets[index]
        surrogate = self._surrogates[limit.component]
        edge = offset
        if straight and offset:
            edge = nearest_seen(self.record, limit.component, offset)
        level = surrogate.warp(np.array(edge)) * offset / edge if edge else offset
        return limit.sign * (mean - level) / self._units[limit.component]

    def draw(self, size: int, margins: list[Callable[[Array], Array]]) -> Population:
        """An importance sample for the sets where each of `margins` is at most 0."""
        rng, failures = generator(self.record, 1), self.record.estimate.failures
        groups = [descend_particles(m, self.dimension, rng, _PARTICLES)[0] for m in margins]
        if failures is not None and len(failures):  # modes that the particles may walk past
            groups.append(failures.resample(_PARTICLES, rng))
        pilot = ClusterMixture(np.vstack(groups), self.dimension).draw(size // 2, rng)
        for index, margin in enumerate(margins):
            inside = pilot[margin(pilot.u) <= 0]
            if len(inside):
                groups[index] = np.vstack([groups[index][::3], inside.resample(_PARTICLES, rng)])
        return ClusterMixture(np.vstack(groups[: len(margins)]), self.dimension).draw(size, rng)

    @cached_property
    def sample(self) -> Population:
        """An importance sample for failure."""
        return self.draw(40_000, [self.margin])

    @cached_property
    def unforeseen(self) -> Population:
        """The run's failures that no surrogate holds: where failed calls count as failure."""
        failures = self.record.estimate.failures
        if failures is None or not len(failures) or all(c.y is not None for c in self.record.calls):
            return Population(np.empty((0, self.dimension)), np.empty(0), 1)
        return failures[self.margin(failures.u) > 0]

    @cached_property
    def failures(self) -> Population:
        """Weighted failing points: fresh ones, unless the run's own are worth more."""
        fresh, others = self.sample[self.margin(self.sample.u) <= 0], self.unforeseen
        fresh = Population(
            np.vstack([fresh.u, others.u]), np.append(fresh.weights, others.weights), fresh.size
        )
        own = self.record.estimate.failures
        return fresh if own is None else max(fresh, own, key=_effective_size)


def _effective_size(population: Population) -> float:
    weights = population.weights
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0
