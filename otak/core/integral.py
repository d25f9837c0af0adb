"""The probability of a domain that changes a little from step to step."""

import numpy as np

from otak._types import Array
from otak.core import density
from otak.core.domain import Domain, Sample
from otak.inference.estimate import FAILURES_KEPT
from otak.sampling.clusters import ClusterMixture
from otak.sampling.population import Population

_DRAWS = 8  # of the responses at each point of a step's sample: they give its chance to fail
_FINAL_DRAWS = 2  # the errors are small by then, and a long sample averages the rest out
_STEP_POINTS = 3000  # of a step's sample, which need not be much finer than the surrogate
_THOROUGH = 3  # times as many points, before a stop
_FRESH_EVERY = 3  # steps between two searches for the modes, which take longer than all the rest
_FINAL_BLOCK = 20_000  # points: fewer would misjudge their own error


class Integral:
    """Each importance sample is aimed by the last.

    A question that has several `domains` seeks the modes of each less often, as they are alike.
    """

    domain: Domain

    def __init__(self, rng: np.random.Generator, domains: int = 1) -> None:
        self._rng, self._age, self._longest_age = rng, 0, _FRESH_EVERY * domains
        self._modes: density.Modes | None = None
        self._last: Population | None = None

    def weigh(self, domain: Domain, thorough: bool, has_moved: bool = False) -> Sample:
        self._age += 1
        is_like = self._last and self.domain.fields == domain.fields
        if thorough or has_moved or not is_like or self._age >= self._longest_age:
            self._modes, self._age = domain.modes(self._rng), 0
        self.domain = domain
        self.start_again()
        sample = self._added(_STEP_POINTS * (_THOROUGH if thorough else 1), _DRAWS)
        self._last = sample.drawn()
        return sample

    def mixture(self) -> ClusterMixture:
        """The density of the next sample."""
        return density.mixture(self._modes, self._last, self.domain.given.dimension, self._rng)

    def start_again(self) -> None:
        """Forget the samples so far, but not where they have failed."""
        self._mixture, self._kept = self.mixture(), list[Population]()
        self._sums, self._undefined = np.zeros((2, 1)), 0.0

    def extend(self) -> None:
        self._added(_FINAL_BLOCK, _FINAL_DRAWS)

    def _added(self, size: int, draws: int) -> Sample:
        sample = self.domain.sample(self._mixture, size, self._rng, draws)
        self._sums, self._undefined = self._sums + sample.sums(), self._undefined + sample.undefined
        failing, most = sample.failing, FAILURES_KEPT // (len(self._kept) + 1) + 1
        self._kept.append(failing.thinned(failing.weights > 0, most))
        return sample

    @property
    def blocks(self) -> int:
        return len(self._kept)

    @property
    def masses(self) -> Array:
        """Of each of the domain's figures."""
        return self._sums[0] / self.blocks

    @property
    def variances(self) -> Array:
        """Even if no scatter is seen, one more point could have fallen on the other side."""
        size = sum(part.size for part in self._kept)
        return np.maximum(self._sums[1] / self.blocks**2, (self.masses / size) ** 2)

    @property
    def undefined(self) -> float:
        """The probability that a formula has no value."""
        return self._undefined / self.blocks

    def points(self, total: float, axes: Array) -> Population:
        """Those of the domain, with their coordinates on these `axes`, and weights over `total`."""
        u = np.vstack([part.u[:, axes] for part in self._kept])
        weights = np.concatenate([part.weights for part in self._kept]) / self.blocks / total
        size = sum(part.size for part in self._kept)
        return Population(u, weights, size).thinned(weights > 0, FAILURES_KEPT)
