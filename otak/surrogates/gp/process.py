"""A Gaussian process conditioned on a design, at given parameters."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy.linalg import lapack

from otak._types import Array
from otak.surrogates.gp.kernels import Kernel, Trend, constant_trend
from otak.surrogates.posterior import Posterior
from otak.surrogates.threads import for_blocks

JITTER = 1e-12  # on the diagonal, so that close calls can still be factorised
_BLOCK_ENTRIES = 500_000  # a block of so many correlations stays in the cache
_BLOCK_ROWS = (256, 8192)  # the number of its rows stays between these
_RESCUES = (0.0, *(10.0**power for power in range(-11, 1)))  # of the largest variance
_CACHED_ENTRIES = 30_000  # those that stay in the nearest cache
_PANEL = 48  # panels of fewer rows cost more in calls than they save
_MOST_PANELS = 8  # so do more panels than this
_SURE = 3.0  # the standard deviation fades as the mean nears so many times it
_FADED = 0.2  # this share of it is left beyond
Process = TypeVar("Process", bound="GaussianProcess")


def factorise(matrix: Array, nugget: float | Array) -> tuple[Array, float]:
    """Lower Cholesky factor of ``matrix + nugget I``, and the jitter added to get one."""
    for share in _RESCUES:
        jitter = share and share * float(np.max(np.diagonal(matrix)))
        shifted = np.array(matrix, order="F")
        shifted.T.ravel()[:: len(matrix) + 1] += nugget + jitter
        factor, failed = lapack.dpotrf(shifted, lower=True, overwrite_a=True)
        if not failed:
            return factor, jitter
    raise np.linalg.LinAlgError("The covariance model is not positive definite.")


def orthonormalise(columns: Array) -> tuple[Array, Array, float]:
    """``Q = columns @ M`` orthonormal, M, and the log volume; dependent columns are dropped."""
    if columns.shape[1] == 0:
        return columns, np.empty((0, 0)), 0.0
    if columns.shape[1] == 1 and (length := math.sqrt(np.vdot(columns, columns))):
        return columns / length, np.array([[1 / length]]), math.log(length)
    left, values, right = np.linalg.svd(columns, full_matrices=False)
    keep = values > 1e-11 * values[0]
    return left[:, keep], right[keep].T / values[keep], float(np.log(values[keep]).sum())


def without_tails(mean: Array, sd: Array) -> Array:
    """Standard deviations that shrink where the sign is all but sure.

    Where another piece is lower, no call can reduce this piece's variance. The tail of its normal
    law would then outweigh any rare failure.
    """
    return sd * np.clip(_SURE - np.abs(mean) / (sd + 1e-150), _FADED, 1.0)


class GaussianProcess(Posterior):
    """Universal Kriging of `values` at the points `u`.

    `nugget` is relative to `variance`, which is estimated by restricted likelihood if not given.
    `features` maps standard points to the coordinates of `u`, if those are others.
    `ridge` gives each coefficient of the trend a centred normal prior of variance
    ``variance / ridge**2``; 0 leaves it free.
    """

    bounds = 0
    """How many of the first points are no calls of its own, but stand in for bounds."""
    ceiling: float | None = None
    """For a piece, the largest standard deviation that it is given; its tails are then cut too."""

    def __init__(
        self,
        u: Array,
        values: Array,
        kernel: Kernel,
        trend: Trend = constant_trend,
        nugget: float | Array = JITTER,
        variance: float | None = None,
        features: Callable[[Array], Array] | None = None,
        ridge: Array | None = None,
    ) -> None:
        self.u, self.values, self.kernel, self.trend, self.features = (
            u,
            values,
            kernel,
            trend,
            features,
        )
        self._ridge = ridge
        factor, jitter = factorise(kernel.against(u)(u), nugget)
        self.nugget = nugget + jitter
        self._whiten = np.ascontiguousarray(lapack.dtrtri(factor, lower=True)[0])
        # A prior on a coefficient is one more observation, of 0.
        priors = (
            np.empty((0, trend(u[:1]).shape[1])) if ridge is None else np.diag(ridge)[ridge > 0]
        )
        basis, self._mix, _ = orthonormalise(np.vstack([self._whiten @ trend(u), priors]))
        white = np.concatenate([self._whiten @ values, np.zeros(len(priors))])
        projected = basis.T @ white
        residual = white - basis @ projected
        self._basis = np.ascontiguousarray(basis[: len(u)])  # as it is once stored
        self.coefficients = self._mix @ projected
        self.weights = self._whiten.T @ residual[: len(u)]
        freedom = max(len(white) - len(projected), 1)
        self.variance = float(residual @ residual) / freedom if variance is None else variance

    def given(self: "Process", u: Array, values: Array, variances: Array) -> "Process":
        """This process, with observations of these `variances` that stand in for bounds."""
        twin = self.restored(self.state())
        nugget = np.append(variances / self.variance, np.broadcast_to(self.nugget, len(self.u)))
        design = np.vstack([self.coordinates(u), self.u]), np.append(values, self.values)
        GaussianProcess.__init__(
            twin,
            *design,
            self.kernel,
            self.trend,
            nugget,
            self.variance,
            self.features,
            self._ridge,
        )
        twin.bounds = self.bounds + len(u)
        return twin

    def coordinates(self, u: Array) -> Array:
        return u if self.features is None else self.features(u)

    def in_own_coordinates(self: "Process") -> "Process":
        """This process as a function of its `coordinates`, in which it has no steps."""
        return self.restored(self.state() | {"features": None})

    @cached_property
    def _readers(self) -> Array:
        """The mean and the trend's share of the variance are read off by one product."""
        return np.vstack([self.weights, self._basis.T @ self._whiten])

    @cached_property
    def _panels(self) -> list[Array]:
        """Rows of the triangle, cut so as to skip most of its zeros."""
        height = max(_PANEL, len(self.u) // _MOST_PANELS + 1)
        starts = range(0, len(self.u), height)
        return [np.ascontiguousarray(self._whiten[a : a + height, : a + height]) for a in starts]

    @cached_property
    def _correlations(self) -> Callable[[Array], Array]:
        return self.kernel.against(self.u)

    def _products(self, points: Array, with_variance: bool) -> tuple[Array, Array]:
        """The readers times the correlations with `points`, and the variance that they explain."""
        readers = self._readers if with_variance else self._readers[:1]
        read, explained = np.empty((len(readers), len(points))), np.zeros(len(points))
        for rows, cross in self._crosses(points):
            read[:, rows] = readers @ cross
            for panel in self._panels if with_variance else ():
                white = panel @ cross[: panel.shape[1]]
                explained[rows] += np.einsum("ij,ij->j", white, white)
        return read, explained

    def _crosses(self, points: Array) -> Iterator[tuple[slice, Array]]:
        """The correlations with `points`, in parts that stay in the nearest cache."""
        width = max(_BLOCK_ROWS[0], _CACHED_ENTRIES // len(self.u))
        for start in range(0, len(points), width):
            rows = slice(start, start + width)
            yield rows, self._correlations(points[rows])

    def _block(self) -> int:
        return int(np.clip(_BLOCK_ENTRIES // len(self.u), *_BLOCK_ROWS))

    def mean(self, u: Array) -> Array:
        mean = np.empty(len(u))

        def work(rows: slice) -> None:
            points = self.coordinates(u[rows])
            mean[rows] = (
                self._products(points, False)[0][0] + self.trend(points) @ self.coefficients
            )

        for_blocks(len(u), self._block(), work)
        return mean

    def predict(self, u: Array) -> tuple[Array, Array]:
        return self.widened(u, 1.0)

    def widened(self, u: Array, factor: float) -> tuple[Array, Array]:
        mean, sd = np.empty(len(u)), np.empty(len(u))

        def work(rows: slice) -> None:
            points = self.coordinates(u[rows])
            trend, (read, explained) = self.trend(points), self._products(points, True)
            mean[rows] = read[0] + trend @ self.coefficients
            gap = read[1:] - self._mix.T @ trend.T
            left = self.kernel.diagonal(points) + np.einsum("ij,ij->j", gap, gap) - explained
            # The jitter is only numerical: without it, a called point has no variance left.
            sd[rows] = factor * np.sqrt(self.variance * np.maximum(left - JITTER, 0.0))
            if self.ceiling is not None:
                sd[rows] = without_tails(mean[rows], np.minimum(sd[rows], self.ceiling))

        for_blocks(len(u), self._block(), work)
        return mean, sd

    def _factors(self, u: Array) -> tuple[Array, Array, Array]:
        points = self.coordinates(u)
        white = self._whiten @ self._correlations(points)
        return points, white, self._basis.T @ white - (self.trend(points) @ self._mix).T

    def covariance(self, a: Array, b: Array | None = None) -> Array:
        a, white_a, gap_a = first = self._factors(a)
        b, white_b, gap_b = first if b is None else self._factors(b)
        prior = self.kernel.against(a)(b)
        return self.variance * (prior - white_a.T @ white_b + gap_a.T @ gap_b)

    def solve(self, columns: Array) -> tuple[Array, Array, Array]:
        """For other values at the calls: their weights, coefficients and whitened residuals."""
        white = self._whiten @ columns
        projected = self._basis.T @ white
        residuals, coefficients = white - self._basis @ projected, self._mix @ projected
        priors = coefficients[:0] if self._ridge is None else self._ridge[:, None] * coefficients
        return self._whiten.T @ residuals, coefficients, np.vstack([residuals, priors])

    def read(self, points: Array, weights: Array, coefficients: Array) -> Array:
        """The means of the columns that `solve` was given, at `points` in its coordinates."""
        means = self.trend(points) @ coefficients
        for rows, cross in self._crosses(points):
            means[rows] += cross.T @ weights
        return means

    def misfits(self, columns: Array) -> Array:
        """For other values at the calls, the quadratic form that the likelihood holds them to."""
        white = self._whiten @ np.vstack([np.zeros((self.bounds, columns.shape[1])), columns])
        projected = self._basis.T @ white
        return white.T @ white - projected.T @ projected

    def leave_one_out(self) -> tuple[Array, Array]:
        """Mean and standard deviation at each design point, from the others (Dubrule, 1983)."""
        precision = np.sum(self._whiten**2, axis=0) - np.sum(self._readers[1:] ** 2, axis=0)
        precision = np.maximum(precision, 1e-300)
        return self.values - self.weights / precision, np.sqrt(self.variance / precision)

    def _freedom(self, count: int | None) -> tuple[int, float]:
        """The degrees of freedom if only `count` rows tell anything, and the variance then."""
        free = self.trend(self.u[:1]).shape[1] if self._ridge is None else np.sum(self._ridge == 0)
        own = max((count or len(self.u)) - int(free), 1)
        return own, self.variance * max(len(self.u) - int(free), 1) / own

    def misfit(self, count: int | None = None) -> float:
        """Minus the log restricted likelihood, but for a constant. `count` rows tell anything."""
        freedom, variance = self._freedom(count)
        volume = (
            -np.log(np.diagonal(self._whiten)).sum()
            - np.log(np.linalg.norm(self._mix, axis=0)).sum()
        )
        volume -= np.log(np.broadcast_to(self.nugget, len(self.u)).clip(1.0)).sum() / 2
        if self._ridge is not None:
            volume -= np.log(self._ridge[self._ridge > 0]).sum()
        return float(freedom / 2 * np.log(variance + 1e-300) + volume)

    def rescaled(self: "Process", count: int) -> "Process":
        """With its variance estimated from the `count` rows that tell anything."""
        return self.restored(self.state() | {"variance": self._freedom(count)[1]})

    def residuals(self) -> list[Array | None]:
        return [own if own is None else own[self.bounds :] for own in super().residuals()]

    def kriging(self) -> "GaussianProcess":
        return self
