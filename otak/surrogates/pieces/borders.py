"""The border of a jump, of which calls only tell the side: the zero of a Gaussian process."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from otak._storable import Storable
from otak._types import Array
from otak.surrogates.compiled import MATERN_52
from otak.surrogates.gp.bounds import bounded, positive
from otak.surrogates.gp.forms import Features
from otak.surrogates.gp.kernels import RadialKernel, linear_trend
from otak.surrogates.pieces.piecewise import Region
from otak.surrogates.posterior import Posterior

_OFFSET = 16.0  # a variance, over that of the slope: a border lies about four deviations out
_LENGTH = 3.0  # this is the scale of the Matern process, over the root of the dimension
_NUGGET = 1e-11  # this is its nugget, if the border's bend is 1
# Its bend, from a plane to none at all; and the weight of the inputs beside the response's level.
_SHAPES = ((0.03, 1.0), (1.0, 1.0), (30.0, 1.0), (1.0, 0.08))


@dataclass(frozen=True)
class Level(Storable):
    """Coordinates for a jump that comes when the response itself reaches some level.

    The first is the mean of `piece`, less `centre`, in units of its `slope`; the inputs'
    `features` follow, times `others`.
    """

    piece: Posterior
    centre: float
    slope: float
    features: Features | None
    others: float

    def __call__(self, u: Array) -> Array:
        x = u if self.features is None else self.features(u)
        return _joined((self.piece.mean(u) - self.centre) / self.slope, x, self.others)


def _joined(levels: Array, x: Array, others: float) -> Array:
    return np.column_stack([math.sqrt(x.shape[1]) * levels, others * x])


@dataclass(frozen=True)
class Border:
    """A plane, plus a Matern process of variance `bend`.

    Signs leave its size free. That is fixed by its value at the first of the calls, `distance`, so
    that a jump is taken to be near enough to matter until calls show otherwise.
    """

    cost: float
    bend: float
    others: float
    distance: float

    @classmethod
    def best(cls, x: Array, levels: Array | None, signs: Array, distance: float) -> "Border":
        """For the `signs` of the rows of `x` after the first, where a piece has these `levels`."""
        found = []
        for bend, others in _SHAPES:
            if others < 1 and levels is None:
                continue
            z = x if levels is None or others == 1 else _joined(levels, x, others)
            matrix = _OFFSET + z @ z.T / x.shape[1] + bend * _kernel(z, x.shape[1]).against(z)(z)
            link = matrix[0, 1:] / matrix[0, 0]
            covariance = (matrix[1:, 1:] - np.outer(link, matrix[0, 1:])) * np.outer(signs, signs)
            cost = -positive(signs * distance * link, covariance)[0]
            found.append(cls(cost, bend, others, distance))
        return min(found, key=lambda border: border.cost)

    def region(
        self, u: Array, read: Callable[[Array], Array] | None, signs: Array, sign: float
    ) -> Region:
        """On the coordinates that are `read` at the calls `u`, times `sign`."""
        z, dimension = u[:1] if read is None else read(u[:1]), u.shape[1]
        ridge = np.sqrt(self.bend * np.repeat([1 / _OFFSET, dimension], [1, z.shape[1]]))
        model = _kernel(z, dimension), linear_trend, _NUGGET / self.bend, self.bend, read, ridge
        prior = Region(z, np.array([sign * self.distance]), *model)
        return cast(Region, bounded(prior, u[1:], np.zeros(len(signs)), sign * signs)[0])


def _kernel(z: Array, dimension: int) -> RadialKernel:
    return RadialKernel(MATERN_52, np.full(z.shape[1], _LENGTH * math.sqrt(dimension)))
