"""What every surrogate offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import chdtri

from otak._types import Array
from otak.problem.problem import Gate

_UNSEEN_TAIL = 1e-7  # no population holds a point whose radius is less likely than this


def remoteness(u: Array, beta: float) -> Array:
    """Over 1 where a point is farther out than any failure that counts at the index `beta`."""
    return np.sum(u**2, axis=1) / (beta**2 + chdtri(u.shape[1], _UNSEEN_TAIL))


def slopes(function: Callable[[Array], Array], u: Array, step: float) -> Array:
    """The gradient at each row of `u`, by central differences."""
    steps = step * np.eye(dimension := u.shape[1])
    ahead, behind = (function((u[:, None] + s).reshape(-1, dimension)) for s in (steps, -steps))
    return (ahead - behind).reshape(u.shape) / (2 * step)


class Surrogate(ABC):
    """A model of one component's margin g over the standard space.

    It predicts ``warp(g)``, an increasing function of g that is 0 at 0; most surrogates
    predict g itself.
    """

    values: Array
    """The warped margins that it was fitted to."""
    noise = 0.0
    """The standard deviation of the model around the surrogate, in warped units."""
    snap: Callable[[Array], Array] | None = None
    """Maps a point to the one at which the surrogate is read."""
    has_sides = False
    """Whether it is the least of many limit states: a `LeastGap`, or a curve's section of one."""

    @property
    def is_flexible(self) -> bool:
        """Whether it has learnt a shape, such as a direction, that can fit a few calls by luck."""
        return False

    @property
    def parts(self) -> Sequence["Surrogate"]:
        """Those that it is the least or the largest of; most surrogates are their only part."""
        return [self]

    def gate(self, first: int, fails_below: bool) -> Gate | int:
        """When a limit on it fails, from the same on its parts, which are numbered from `first`."""
        return first

    def combine(self, values: Sequence[Array]) -> Array:
        """The margin, from a prediction of each part."""
        return self.unwarp(values[0])

    def band(self, u: Array, deviations: float, harmless: float, failing: Array) -> Array:
        """Two rows of margins, with every part off by so many `deviations` to either side.

        It is off by the `harmless` share of its depth at the `failing` points at least.
        """
        ends = []
        for part in self.parts:
            (mean, sd), depths = part.predict(u), -part.mean(failing)
            slack = harmless * np.abs(depths[depths > 0] if np.any(depths > 0) else depths).mean()
            reach = np.maximum(deviations * np.hypot(sd, part.noise), slack)
            ends.append(np.append(mean - reach, mean + reach))
        return self.combine(ends).reshape(2, -1)

    def read_at(self, u: Array) -> Array:
        return u if self.snap is None else self.snap(u)

    @abstractmethod
    def predict(self, u: Array) -> tuple[Array, Array]:
        """Mean and standard deviation at the rows of `u`."""

    def mean(self, u: Array) -> Array:
        return self.predict(u)[0]

    def warp(self, g: Array) -> Array:
        return g

    def unwarp(self, value: Array) -> Array:
        return value
