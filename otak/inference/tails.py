"""How far a design is from a target probability, as a smooth and cheap function of the design.

The *level* of a constraint is the margin that is undershot with the target probability; a design is
feasible if that is 0 or more. When the design moves, the level moves by the mean change of the
margin over the points that lie at it. So a hundred such points, a *tail*, serve all the designs
nearby, on common random numbers. The *slack* is the level, as the logarithm of a probability.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
from scipy.special import softmax

from otak._types import Array
from otak.evaluation.crash_region import CrashRegion
from otak.inference.system import SystemPosterior
from otak.problem.design_map import DesignMap
from otak.sampling.clusters import ClusterMixture
from otak.sampling.particles import descend_particles
from otak.sampling.population import Population
from otak.surrogates.posterior import correlation

_POINTS = 96  # a tail has so many points
_SAMPLE = 2000  # a sample of this size gives its level to 5 % in probability
_PARTICLES = 400  # so many place the density of that sample
_MOVES = 2  # each makes so many moves at a level
_COMMON = 0.05  # a target that plain sampling reaches
_LEAST_SEEN = 40  # points past the level: with fewer, the density has lost the tail
_BAND = 0.5  # of the scale: the points that near the level stand for it
_CROWDED = 10.0  # times the target, in that band: a smooth margin has under twice the target there
CLEARANCE = 1e-3
"""Of the spread of the outputs. If the random inputs move a margin by less, its probability would
take very many calls, so the design keeps this far from the limit."""
_CRASH_UNIT = 0.1  # of that spread, for one standard deviation into a region where calls fail
_LEAST_WEIGHT = 1e-100  # of a point that the evidence rules out, so that no sum of weights is 0


class Law(Protocol):
    """That of the inputs given some evidence. Its first axes are those of the whole space."""

    @property
    def dimension(self) -> int: ...

    @property
    def total(self) -> float:
        """The prior weight of the points that the evidence leaves."""

    def place(self, z: Array) -> tuple[Array, Array]:
        """The standard points that standard normal ones stand for, and their weights."""

    def guide(self, margin: Callable[[Array], Array], z: Array) -> Array:
        """What particles descend, to find the least `margin` where the evidence holds."""


@dataclass(frozen=True)
class Margin:
    """That of one constraint, over the whole space. Where calls fail, a design counts as failed."""

    system: SystemPosterior
    crashes: Sequence[CrashRegion] = ()
    clearance: float = CLEARANCE
    law: Law | None = None

    def lifted(self, inputs: DesignMap, z: Array) -> Array:
        """`z` has a standard coordinate for every input, fixed or not, and then for every noise."""
        count = inputs.own.physical_dimension
        return np.hstack([inputs.lift(z[:, inputs.own.random]), z[:, count:]])

    def __call__(self, points: Array) -> Array:
        return self._with_crashes(points, self.system.margin(points))

    def hopeful(self, points: Array, deviations: float) -> Array:
        return self._with_crashes(points, self.system.hopeful_margin(points, deviations))

    def _with_crashes(self, points: Array, values: Array) -> Array:
        for region in self.crashes:
            values = np.minimum(values, _CRASH_UNIT * region.score(points[:, : self.system.inputs]))
        return values

    def deviations(self, points: Array) -> tuple[Array, Array]:
        """The standard deviation of its error at each point, and the part that decides there."""
        system, sd = self.system, np.zeros(len(points))
        parts, owners = system.deciding_part(points), [m.component for m in system.problem.limits]
        for index in np.unique(parts).tolist():
            u = points[parts == index, : system.inputs]
            sd[parts == index] = (
                system.parts[index].predict(u)[1] / system.units[owners.index(index)]
            )
        return sd, parts

    def covariance(self, points: Array) -> tuple[Array, Array]:
        """Of its errors at the `points`, and the component that decides at each."""
        system, (sd, parts) = self.system, self.deviations(points)
        links = np.zeros((len(sd), len(sd)))
        for index in np.unique(parts).tolist():
            rows, part = np.flatnonzero(parts == index), system.parts[index]
            own = correlation(part, points[rows, : system.inputs])[0]
            links[np.ix_(rows, rows)] = part.common_error + (1 - part.common_error) * own
        return links * np.outer(sd, sd), system.components[parts]


@dataclass(frozen=True)
class Tail:
    """Points `z` at the level of one design, where their margins were that level plus `offsets`.

    The probability is multiplied by e when the margin falls by `scale`.
    """

    z: Array
    offsets: Array
    scale: float
    spare: float = 0.0
    """The slack that is given up for the clearance."""
    is_crowded: bool = False
    """Whether ordinary points lie at the level too, so that the slack is no guide."""

    def slack(self, margins: Array) -> Array:
        """About the logarithm of the target over the probability, from rows of `margins` at `z`."""
        gaps = (margins - self.offsets) / self.scale
        least = gaps.min(axis=-1)
        return least - np.log(np.exp(least[..., None] - gaps).mean(axis=-1))

    def weights(self, margins: Array) -> Array:
        """The share of each point in a change of the `slack`."""
        return softmax((self.offsets - margins) / self.scale, axis=-1)

    def raised(self, slack: float) -> "Tail":
        return replace(self, offsets=self.offsets - slack * self.scale)

    def __getitem__(self, rows: slice) -> "Tail":
        return replace(self, z=self.z[rows], offsets=self.offsets[rows])


class TailSampler:
    """Finds the tail of one constraint by importance sampling, each time from the last one."""

    def __init__(self, target: float, rng: np.random.Generator) -> None:
        self.target, self._rng = target, rng
        self._last: Array | None = None
        self.hints: Array | None = None
        """Failing points that are known from elsewhere, whose modes must not be lost."""

    def forget(self) -> None:
        self._last = None

    def tail(self, margin: Margin, inputs: DesignMap, size: int = 1) -> Tail:
        """On a sample that is `size` times the usual one."""
        rng, random = self._rng, inputs.own.random
        width = inputs.own.physical_dimension + margin.system.dimension - margin.system.inputs
        axes = np.append(random, np.arange(inputs.own.physical_dimension, width))

        def at(u: Array) -> Array:
            return margin(np.hstack([inputs.lift(u[:, : len(random)]), u[:, len(random) :]]))

        law = margin.law
        dimension, rarest = len(axes), self.target
        guide: Callable[[Array], Array] = at
        if law:
            dimension, rarest = law.dimension, self.target * law.total
            guide = partial(law.guide, lambda u: at(u[:, inputs.axes]))
        is_like = self._last is not None and self._last.shape[1] == dimension
        particles = self._last if is_like else None
        for is_fresh in (False, True)[particles is None :]:
            if is_fresh:
                settings = _PARTICLES, _MOVES, -np.inf, 2 * rarest
                particles = descend_particles(guide, dimension, rng, *settings)[0]
            density = self._density(particles if rarest <= _COMMON else None, dimension)
            sample = density.draw(size * _SAMPLE, rng)
            u = sample.u
            if law:
                u, factors = law.place(u)
                u, factors = u[:, inputs.axes], np.maximum(factors, _LEAST_WEIGHT)
                sample = replace(sample, weights=sample.weights * factors)
            values = at(u)
            order = np.argsort(values, kind="stable")
            count = int(np.searchsorted(np.cumsum(sample.weights[order]), self.target))
            under = sample[order[: count + 1]]
            if under.weights.sum() ** 2 >= _LEAST_SEEN * under.weights @ under.weights:
                break
        level = values[order[min(count, len(order) - 1)]]
        scale = float(np.average(level - values[order[: count + 1]], weights=under.weights))
        clearance, scale = max(margin.clearance - 3 * scale, 0), max(scale, margin.clearance / 30)
        self._last = under.resample(_PARTICLES, rng)
        band = sample.weights * np.exp(-(((values - level) / (_BAND * scale)) ** 2) / 2)
        rows = Population(np.arange(len(band)), band, len(band)).resample(_POINTS, rng)
        z = rng.standard_normal((_POINTS, width))
        z[:, axes] = u[rows]
        is_crowded = not clearance and band.sum() > _CROWDED * self.target
        return Tail(z, values[rows] - level + clearance, scale, clearance / scale, is_crowded)

    def _density(self, particles: Array | None, dimension: int) -> ClusterMixture:
        if particles is None:
            return ClusterMixture(None, dimension)
        if self.hints is not None and self.hints.shape[1] == dimension:
            particles = np.vstack([particles, self.hints])
        return ClusterMixture(particles, dimension)
