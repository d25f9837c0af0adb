"""Correlation functions and trends of a Gaussian process."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from otak._storable import Storable
from otak._types import Array
from otak.surrogates.compiled import radial, radial_from_products

# Above so many inputs, distances come from a matrix product, which is up to twice as fast. With
# fewer, the gain is not worth the digit that it loses between close points.
_MANY_INPUTS = 40

Trend = Callable[[Array], Array]


def constant_trend(u: Array) -> Array:
    return np.ones((len(u), 1))


def no_trend(u: Array) -> Array:
    return u[:, :0]


def linear_trend(u: Array) -> Array:
    return np.column_stack([np.ones(len(u)), u])


class Kernel(Protocol):
    """A covariance, up to the variance of the process."""

    def against(self, points: Array) -> Callable[[Array], Array]:
        """The function from u to the matrix of shape (len(points), len(u))."""

    def diagonal(self, u: Array) -> Array: ...


@dataclass(frozen=True)
class RadialKernel(Storable):
    """Matern 3/2, 5/2 or squared exponential of the scaled distance, as in OpenTURNS."""

    smoothness: float
    scales: Array
    axes: Array | None = None
    """Columns that replace the axes of the space, one for each scale."""

    def columns(self, u: Array) -> Array:
        """The scaled points, one to a column."""
        turned = u.T if self.axes is None else self.axes.T @ u.T
        return np.multiply(turned, 1.0 / self.scales[:, None], order="C")

    def against(self, points: Array) -> Callable[[Array], Array]:
        scaled = np.ascontiguousarray(self.columns(points).T)
        if len(self.scales) <= _MANY_INPUTS:
            return lambda u: radial(scaled, self.columns(u), self.smoothness)
        left = np.sum(scaled**2, axis=1)

        def correlations(u: Array) -> Array:
            columns = self.columns(u)
            right = np.sum(columns**2, axis=0)
            return radial_from_products(scaled @ columns, left, right, self.smoothness)

        return correlations

    def diagonal(self, u: Array) -> Array:
        return np.ones(len(u))
