"""Support vector regression with the epsilon-insensitive loss."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dtrtri

from otak._storable import Storable
from otak._types import Array
from otak.surrogates import compiled
from otak.surrogates.posterior import Posterior
from otak.surrogates.svr import quadratic
from otak.surrogates.threads import for_blocks

_BLOCK = 256


@dataclass(frozen=True)
class ProductKernel(Storable):
    """A product of one-dimensional Materns; with an infinite smoothness, the Gaussian kernel."""

    gamma: Array
    smoothness: Array

    def scaled(self, u: Array) -> Array:
        factor = np.where(np.isinf(self.smoothness), 1.0, np.sqrt(2 * self.smoothness))
        return np.ascontiguousarray(u * (self.gamma * factor))

    def columns(self, u: Array) -> Array:
        return np.ascontiguousarray(self.scaled(u).T)

    def __call__(self, a: Array, b: Array) -> Array:
        return compiled.product(self.scaled(a), self.columns(b), self.smoothness)


class SVR(Storable):
    """The regression of `g` on `u`; `penalty` (C) and `epsilon` apply to g over its spread.

    Values above `ceiling` only have to be predicted above it: their tube is that much wider.
    `errors` are the leave-one-out residuals, true minus predicted, by the span estimate of Chang
    and Lin (2005). It is exact where leaving a point out keeps the other support vectors.
    """

    def __init__(
        self,
        u: Array,
        g: Array,
        kernel: ProductKernel,
        penalty: float,
        epsilon: float,
        tolerance: float = 1e-10,
        ceiling: float = np.inf,
    ) -> None:
        self.u, self.g, self.kernel, self.penalty, self.epsilon = u, g, kernel, penalty, epsilon
        capped = np.minimum(g, ceiling)
        self.ceiling = ceiling
        centre, self.spread = capped.mean(), float(capped.std()) or 1.0
        leeway = (g - capped) / self.spread
        gram, y = kernel(u, u), (g - centre) / self.spread
        c, bias, diagonal, lower = quadratic.solve(gram, y, penalty, epsilon + leeway, tolerance)
        self.weights, self.bias = self.spread * c, centre + self.spread * bias
        # A point's squared span is its distance to the affine hull of the free support vectors.
        inverse = dtrtri(lower.T, lower=0, overwrite_c=1)[0]
        ones = inverse @ inverse.sum(axis=0)
        precision = np.einsum("ij,ij->i", inverse, inverse) - ones**2 / ones.sum()
        spans = np.maximum(1 / np.maximum(precision, 1e-12) - diagonal, 0.0)
        errors = y - gram @ c - bias + c * spans
        self.errors = self.spread * (errors - np.clip(errors, -leeway, leeway))
        self.error = float(np.abs(self.errors).mean())

    @cached_property
    def _scaled(self) -> Array:
        return self.kernel.scaled(self.u)

    def block_mean(self, u: Array) -> Array:
        """`mean` on one thread, for a few hundred points."""
        columns, smoothness = self.kernel.columns(u), self.kernel.smoothness
        return self.bias + compiled.product_sum(self._scaled, columns, smoothness, self.weights)

    def mean(self, u: Array) -> Array:
        return AveragedSVR([self]).mean(u)


class AveragedSVR(Posterior):
    """Up to five successive models, the last with weight 5, the one before with 4, and so on.

    `features` moves a point to the one that stands for its discrete inputs.
    """

    MEMBERS = 5

    def __init__(
        self, models: Sequence[SVR], features: Callable[[Array], Array] | None = None
    ) -> None:
        self.models, self.features = tuple(models[-self.MEMBERS :]), features
        self.values = self.models[-1].g
        ranks = np.arange(1.0, self.MEMBERS + 1)[-len(self.models) :]
        self.weights = ranks / ranks.sum()

    def coordinates(self, u: Array) -> Array:
        return u if self.features is None else self.features(u)

    def members(self, u: Array) -> Array:
        """One row of predictions for each model."""
        points = self.coordinates(u)
        values = np.empty((len(self.models), len(u)))

        def work(rows: slice) -> None:
            for row, model in zip(values, self.models, strict=True):
                row[rows] = model.block_mean(points[rows])

        for_blocks(len(u), _BLOCK, work)
        return values

    def mean(self, u: Array) -> Array:
        return self.weights @ self.members(u)

    def predict(self, u: Array) -> tuple[Array, Array]:
        """The deviation joins the scatter of the models and the last leave-one-out error."""
        values = self.members(u)
        return self.weights @ values, np.hypot(values.std(axis=0), self.models[-1].error)

    def leave_one_out(self) -> tuple[Array, Array]:
        """The last model's span estimates, which come without a deviation."""
        return self.values - self.models[-1].errors, np.zeros(len(self.values))

    def residuals(self) -> list[Array | None]:
        return [None]


class ErrorModel:
    """A standard deviation for the error of `model`, where the margin is known at `known`.

    It is a point's distance to the known ones in the kernel's feature space, scaled to match the
    leave-one-out errors at the training points, which are the rows `trained` of `known`.
    Tuning flatters those errors; `widening` says by how much.
    """

    def __init__(self, model: SVR, known: Array, trained: Array, widening: float) -> None:
        self._kernel, self._known = model.kernel, known
        nugget = max(10 * quadratic.JITTER, 0.01 / model.penalty)
        upper = cholesky(model.kernel(known, known) + nugget * np.eye(len(known)))
        self._inverse = dtrtri(upper, lower=0, overwrite_c=1)[0]
        ratios = model.errors * np.linalg.norm(self._inverse[trained], axis=1)
        self._widening = widening
        self._scale = self._widening * np.sqrt(np.mean(ratios[model.g <= model.ceiling] ** 2))
        self._ceiling = model.ceiling
        # A local model knows nothing of the far field but that it is high.
        self._nugget, self._most = nugget, max(model.ceiling, model.spread) / 3

    def __call__(self, u: Array) -> Array:
        squares = np.empty(len(u))

        def work(rows: slice) -> None:
            cross = self._kernel(self._known, u[rows]).T
            white = dtrmm(1.0, self._inverse, cross, side=1, overwrite_b=1)
            squares[rows] = 1 - np.einsum("ij,ij->i", white, white)

        for_blocks(len(u), _BLOCK, work)
        sd = self._scale * np.sqrt(np.maximum(squares, 0.0) + self._nugget)
        return np.minimum(sd, self._most) + 1e-12 * self._most

    def surprises(self, u: Array, g: Array, predicted: Array) -> Array:
        """The errors at new calls, in the deviations that leave-one-out alone would give."""
        errors = np.minimum(g, self._ceiling) - np.minimum(predicted, self._ceiling)
        return self._widening * errors / self(u)
