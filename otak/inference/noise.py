"""What a model's noise does to a probability, and to the calls that it takes."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from otak._types import Array
from otak.inference.system import SystemPosterior
from otak.sampling.population import Population
from otak.surrogates.noise import DRAWS, LONG_TAILS, LOUD, NORMAL, SHORT_TAILS

_LARGEST_RATIO = 100.0  # between two laws' probabilities: the sample was not made for any larger
_SIZE_POINTS = 500
# Calls that leave a larger error than this on the effect of a normal noise are too few to show a
# long tail that matters. The runs that skewed noise had misled all stopped above 0.1.
_TAIL_SHOWN = 0.08
_TAIL_GROWTH = 8.0  # the error that a tail like Gumbel's adds, for each unit beyond that
_LEAST_COUNT = 20.0  # calls: an output with next to no noise must not count for its sampling error


class NoiseEffect:
    """On one weighted sample of the inputs and of the noise, with the `means` and `sds` there."""

    def __init__(
        self,
        system: SystemPosterior,
        sample: Population,
        means: Sequence[Array],
        sds: Sequence[Array],
    ) -> None:
        self._system, self._sample, self._means, self._sds = system, sample, means, sds
        self._masses = sample.weights * system.chance(system.noisy(sample.u, means), sds)
        self.probability = float(self._masses.sum()) + np.finfo(float).tiny

    def _ratio(self, draw: int) -> float:
        values = self._system.noisy(self._sample.u, self._means, draw)
        return (
            float(self._sample.weights @ self._system.chance(values, self._sds)) / self.probability
        )

    def added_to(self, variance: float) -> float:
        """The `variance` that the mean margins put on the probability, with that of the noise.

        All that an unseen tail of the noise could change counts as one standard deviation.
        """
        link = max(law.skew_link for law in self._system.noise_laws)
        own, unseen = self.variation * self.probability, self.unseen * self.probability
        return variance + own**2 + 2 * link * own * math.sqrt(variance) + unseen**2

    @cached_property
    def unseen(self) -> float:
        """How far the probability moves, as a share of itself, with tails that are not seen.

        A long tail is fitted on the few calls in it, and a surrogate may take those for a shape. A
        run would stop just when that makes the noise look mild. So two more changes count, where
        they exceed chance: all that the tail adds to a normal one, and all errors taken for noise.
        A mild sample shows neither, so a last term rests on the number of calls alone.
        """
        ratios = np.clip([1 / (self._ratio(NORMAL) + 1e-300), self._ratio(LOUD)], 1, _LARGEST_RATIO)
        excess = np.maximum(np.log(ratios) ** 2 - self.variation**2, 0.0).sum()
        counts = [
            max(sum(part.noise_law.count for part in own.parts if part.noise_law), _LEAST_COUNT)
            for own in self._system.surrogates
        ]
        unshown = _TAIL_GROWTH * max(math.sqrt(np.sum(self._needs / counts)) - _TAIL_SHOWN, 0.0)
        gap = self._ratio(LONG_TAILS) - self._ratio(SHORT_TAILS)
        return math.sqrt(gap**2 + excess + unshown**2)

    @cached_property
    def variation(self) -> float:
        """The error on the probability that comes from the size and the shape of the noise."""
        ratios = [self._ratio(draw) for draw in range(1, DRAWS + 1)]
        logs = np.log(np.clip(ratios, 1 / _LARGEST_RATIO, _LARGEST_RATIO))
        return math.sqrt(math.expm1(np.mean(logs**2)))

    def typical(self) -> Array:
        """The mean score of each component's noise, among the failures that it decides."""
        system, points = self._system, self._sample.u
        scores, owners = system.noise_scores(points), system.deciding(points)
        weights = self._masses[:, None] * (owners[:, None] == np.arange(scores.shape[1]))
        return np.sum(weights * scores, axis=0) / (weights.sum(axis=0) + np.finfo(float).tiny)

    @cached_property
    def _needs(self) -> Array:
        """For each component, the relative variance that one call of a normal noise would leave.

        The probability moves by E[z] for a change of the mean by one standard deviation, and by
        E[z^2 - 1] for a change of the logarithm of the size. Those means are given failure.
        """
        # The scores before they are mixed, or a noise that outputs share would count for each.
        scores, weights = self._sample.u[:, self._system.inputs :], self._masses / self.probability
        return (weights @ scores) ** 2 + (weights @ scores**2 - 1) ** 2 / 2

    def least_calls(self, variation: float) -> float:
        """The calls that would give the mean and the size of a normal noise well enough."""
        models = [component.model for component in self._system.event.components]
        return float(np.sqrt(np.bincount(models, self._needs)).sum() / variation) ** 2


def noise_size(system: SystemPosterior, component: int, failures: Population | None) -> float:
    """The standard deviation of one component's noise among the `failures`, in its own units."""
    posterior = system.surrogates[component]
    u = np.array(posterior.noise_centres())
    if not len(u):
        return 0.0
    if failures:
        u = failures.resample(_SIZE_POINTS, np.random.default_rng(0))
    own = u[system.deciding(u) == component]
    return float(np.sqrt(np.mean(posterior.noise_sd(own if len(own) else u) ** 2)))
