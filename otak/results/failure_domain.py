"""Where the final surrogates of a run fail: fresh samples of that domain, and bounds on it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from otak._types import Array
from otak.inference.calibration import leave_one_out_factor
from otak.inference.system import SystemPosterior
from otak.learning.functions import robust_scale
from otak.results.record import Record
from otak.sampling.clusters import ClusterMixture
from otak.sampling.particles import descend_particles
from otak.sampling.population import Population
from otak.surrogates.posterior import Posterior

_PARTICLES = 1500  # so many from each source place the density
_LIKELY_POINTS = 200  # so many are drawn from the inputs' own law


def generator(record: Record, stream: int) -> np.random.Generator:
    """Post-processing repeats itself, and leaves the user's generator alone."""
    return np.random.default_rng([*record.seed, 2, stream])


def band(surrogate: Posterior, u: Array) -> tuple[Array, Array]:
    """Mean and standard deviation, the latter widened if leave-one-out errors call for it."""
    mean, sd = surrogate.predict(u)
    if surrogate.parts[0] is surrogate and (errors := surrogate.residuals()[0]) is not None:
        factor = max(leave_one_out_factor(errors, u.shape[1]) / surrogate.widening, 1.0)
        sd = factor * (sd if surrogate.noise_law else np.hypot(sd, surrogate.noise))
    return mean, sd


def nearest_seen(record: Record, component: int, margin: float) -> float:
    """`margin`, brought within the range of the calls' margins and 0."""
    read = record.problem.components[component]
    calls = [call for call in record.plain_calls if call.model == read.model]
    known = np.array([read.margin_of(call.y) for call in calls if call.y is not None])
    return float(np.clip(margin, known.min(initial=0.0), known.max(initial=0.0)))


def event_system(record: Record, component: int = 0, shift: float = 0.0) -> SystemPosterior:
    """The run's event, with the first threshold of `component` moved by `shift` of its margin."""
    limits = list(record.problem.limits)
    first = [limit.component for limit in limits].index(component)
    limits[first] = replace(limits[first], offset=limits[first].offset + shift)
    event = replace(record.problem, limits=tuple(limits))
    likely = generator(record, 0).standard_normal((_LIKELY_POINTS, event.space.dimension))
    units = [robust_scale(surrogate.mean(likely)) for surrogate in record.estimate.surrogates]
    return SystemPosterior(event, record.estimate.surrogates, False, units)


def margin_band(record: Record, system: SystemPosterior, u: Array, reach: float) -> Array:
    """Three rows: the margin, then its least and its most within `reach` standard deviations."""
    return band_of(record, system, predictions(system, u), reach)


def predictions(system: SystemPosterior, u: Array) -> Array:
    """For each component, its mean with the noise and its `band`; no threshold bears on them."""
    means, sds = zip(*(band(own, u[:, : system.inputs]) for own in system.surrogates), strict=True)
    return np.stack([system.noisy(u, means), sds], axis=1)


def band_of(record: Record, system: SystemPosterior, predicted: Array, reach: float) -> Array:
    """The `margin_band` of points whose `predictions` are known."""
    rows = []
    for limit, unit in zip(system.problem.limits, system.units, strict=True):
        mean, sd = predicted[limit.component]
        warp = system.surrogates[limit.component].warp
        # Beyond the outputs seen a warp is a guess, and to go straight on is another.
        edge = limit.offset and nearest_seen(record, limit.component, limit.offset)
        straight = warp(np.array(edge)) * limit.offset / edge if edge else limit.offset
        gaps = [limit.sign * (mean - level) for level in (warp(np.array(limit.offset)), straight)]
        ends = np.minimum(*gaps) - reach * sd, np.maximum(*gaps) + reach * sd
        rows.append(np.array([gaps[0], *ends]) / unit)
    return system.problem.gate.margin(rows)


class FailureDomain:
    """The set where `margin`, that of the run's event on its final surrogates, is at most 0.

    If the model is noisy, the points of its samples end with the coordinates of the noise.
    """

    def __init__(self, record: Record) -> None:
        self.record, self.problem, self.system = record, record.problem, event_system(record)
        self.dimension, self.margin = self.system.dimension, self.system.margin
        self.inputs = self.system.inputs

    def draw(self, size: int, margins: list[Callable[[Array], Array]]) -> Population:
        """An importance sample for the sets where each of `margins` is at most 0."""
        rng, failures = generator(self.record, 1), self.record.estimate.failures
        groups = [descend_particles(m, self.dimension, rng, _PARTICLES)[0] for m in margins]
        if failures is not None and len(failures):  # modes that the particles may walk past
            groups.append(self._with_noise(failures.resample(_PARTICLES, rng), rng))
        pilot = ClusterMixture(np.vstack(groups), self.dimension).draw(size // 2, rng)
        for index, margin in enumerate(margins):
            inside = pilot[margin(pilot.u) <= 0]
            if len(inside):
                groups[index] = np.vstack([groups[index][::3], inside.resample(_PARTICLES, rng)])
        return ClusterMixture(np.vstack(groups[: len(margins)]), self.dimension).draw(size, rng)

    def _with_noise(self, u: Array, rng: np.random.Generator) -> Array:
        return np.hstack([u, rng.standard_normal((len(u), self.dimension - self.inputs))])

    def moved(self, points: Array, u: Array) -> Array:
        """The margin at the inputs `u`, with the noise that the `points` have."""
        return self.margin(np.hstack([u, points[:, self.inputs :]]))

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
        if self.system.has_noise:  # there, a failure may well have a safe mean
            parts = (part for surrogate in self.system.surrogates for part in surrogate.parts)
            failures = failures[
                np.any([part.predict(failures.u)[1] == 0 for part in parts], axis=0)
            ]
            return replace(failures, u=self._with_noise(failures.u, generator(self.record, 7)))
        return failures[self.margin(failures.u) > 0]

    @cached_property
    def failures(self) -> Population:
        """Weighted failing inputs."""
        return self.failing_points.of_inputs(self.inputs)

    @cached_property
    def failing_points(self) -> Population:
        """Weighted failing points: fresh ones, unless the run's own are worth more."""
        fresh, others = self.sample[self.margin(self.sample.u) <= 0], self.unforeseen
        fresh = Population(
            np.vstack([fresh.u, others.u]), np.append(fresh.weights, others.weights), fresh.size
        )
        own = self.record.estimate.failures
        return (
            fresh if own is None or self.system.has_noise else max(fresh, own, key=_effective_size)
        )


def _effective_size(population: Population) -> float:
    weights = population.weights
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0
