"""Levels of a discrete input in the order that suits the model, and not in that of their labels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from otak._storable import Storable
from otak._types import Array
from otak.problem.levels import DiscreteInput
from otak.surrogates.compiled import MATERN_52
from otak.surrogates.gp.forms import Features
from otak.surrogates.gp.kernels import RadialKernel, linear_trend
from otak.surrogates.gp.process import GaussianProcess
from otak.surrogates.posterior import Posterior

# This is the scale of the process that finds the effects, over the root of the dimension.
_LENGTH = 3.0
_NUGGET = 1e-3  # this is its nugget
_WIDTH = 2.0  # the largest effect is placed so far out, as an ordinary input's values are
_SPARE_CALLS = 3  # over the unknowns: with fewer, the effects cannot be told from a bend
_MOVED = 0.3  # a change of a place that is worth starting the fits afresh
_LEVEL_COST = 1.5  # Occam's factor for each place that is fitted
_NO_EFFECT = 1e-3  # of the median margin, or of the largest effect


@dataclass(frozen=True)
class Reordering(Storable):
    """The coordinates `inner`, with each of the discrete `inputs` at its fitted `places`."""

    inner: Features
    canonical: Features
    inputs: Sequence[DiscreteInput]
    places: Sequence[Array]

    def __call__(self, u: Array) -> Array:
        x, u = np.array(self.inner(u)), self.canonical(u)
        for own, places in zip(self.inputs, self.places, strict=True):
            x[:, own.axis] = places[own.level_of(u)]
        return x


class ReorderedFit:
    """Places each level by its mean effect on the margin, and fits any kind of surrogate there.

    A level that is weaker than its neighbours, or has a mode of its own, then lies at one end.
    ``select(features)`` starts a new choice among the kinds.
    """

    def __init__(
        self,
        inputs: Sequence[DiscreteInput],
        canonical: Features,
        features: Sequence[Features],
        select: Callable[[Sequence[Features]], Callable[..., tuple[float, Posterior]]],
    ) -> None:
        self._inputs, self._canonical, self._features, self._select = (
            inputs,
            canonical,
            features,
            select,
        )
        self._places: list[Array] = []
        self.cost = np.inf

    def suits(self, u: Array, g: Array, beta: float) -> bool:
        """Whether the effects of some input's levels go both up and down along its labels."""
        effects = self._effects(u, g)
        least = _NO_EFFECT * max([np.median(np.abs(g)), *(np.ptp(own) for own in effects)])
        if not any(np.diff(own).min() < -least < least < np.diff(own).max() for own in effects):
            return False
        places = [_WIDTH * own / max(np.abs(own).max(), least) for own in effects]
        if (
            not self._places
            or np.abs(np.concatenate(places) - np.concatenate(self._places)).max() > _MOVED
        ):
            self._places = places
            maps = [Reordering(f, self._canonical, self._inputs, places) for f in self._features]
            self._fit = self._select(maps)
        return True

    def __call__(self, u: Array, g: Array, thorough: bool, beta: float) -> Posterior:
        cost, posterior = self._fit(u, g, thorough, beta)
        self.cost = cost + _LEVEL_COST * sum(len(own) - 2 for own in self._places)
        return posterior

    def _effects(self, u: Array, g: Array) -> list[Array]:
        """By generalised least squares. A level with no call lies between its neighbours."""
        levels = [own.level_of(u) for own in self._inputs]
        called = [np.unique(own) for own in levels]
        dummies = np.hstack(
            [own[:, None] == seen[1:] for own, seen in zip(levels, called, strict=True)]
        )
        x = np.delete(u, [own.axis for own in self._inputs], axis=1)
        if len(g) < x.shape[1] + dummies.shape[1] + _SPARE_CALLS or not dummies.size:
            return []
        scales = np.repeat([_LENGTH * np.sqrt(u.shape[1]), np.inf], [x.shape[1], dummies.shape[1]])
        kernel = RadialKernel(MATERN_52, scales)
        process = GaussianProcess(np.hstack([x, dummies]), g, kernel, linear_trend, _NUGGET)
        found = np.split(
            process.coefficients[1 + x.shape[1] :], np.cumsum([len(s) - 1 for s in called])
        )
        effects = [
            np.interp(np.arange(len(own.places)), seen, np.append(0.0, values))
            for own, seen, values in zip(self._inputs, called, found, strict=False)
        ]
        return [own - np.median(own) for own in effects]
