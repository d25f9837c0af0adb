"""A Gaussian process conditioned on a design, at given parameters."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from otak._types import Array
from otak.surrogates.kernels import Kernel, Trend, constant_trend
from otak.surrogates.surrogate import Surrogate
from otak.surrogates.threads import for_blocks

JITTER = 1e-12
_BLOCK_ENTRIES = 50_000  # a block of correlations and its product stay in the second-level cache
_PANEL = 48


def factorise(matrix: Array, nugget: float | Array) -> tuple[Array, float]:
    """Lower Cholesky factor of ``matrix + nugget I``, and the jitter added to get one."""
    size = float(np.max(np.diagonal(matrix)))
    for jitter in (0.0, *(size * 10.0 ** np.arange(-11, 1))):
        shifted = np.array(matrix, order="F")
        shifted[np.diag_indices(len(matrix))] += nugget + jitter
        factor, failed = lapack.dpotrf(shifted, lower=True, overwrite_a=True)
        if not failed:
            return factor, float(jitter)
    raise np.linalg.LinAlgError("The covariance model is not positive definite.")


def orthonormalise(columns: Array) -> tuple[Array, Array, float]:
    """``Q = columns @ M`` orthonormal, M, and the log volume; dependent columns are dropped."""
    if columns.shape[1] == 0:
        return columns, np.empty((0, 0)), 0.0
    left, values, right = np.linalg.svd(columns, full_matrices=False)
    keep = values > 1e-11 * values[0]
    return left[:, keep], right[keep].T / values[keep], float(np.log(values[keep]).sum())


class GaussianProcess(Surrogate):
    """Universal Kriging of `values` at the points `u`.

    `nugget` is relative to `variance`, which is estimated by restricted likelihood if not given.
    `snap` maps a point to the one at which the process is read.
    """

    def __init__(
        self,
        u: Array,
        values: Array,
        kernel: Kernel,
        trend: Trend = constant_trend,
        nugget: float | Array = JITTER,
        variance: float | None = None,
        snap: Callable[[Array], Array] | None = None,
    ) -> None:
        self.u, self.values, self.kernel, self.trend, self.snap = u, values, kernel, trend, snap
        factor, jitter = factorise(kernel.against(u)(u), nugget)
        self.nugget = nugget + jitter
        self._whiten = np.ascontiguousarray(lapack.dtrtri(factor, lower=True)[0])
        self._basis, self._mix, _ = orthonormalise(self._whiten @ trend(u))
        white = self._whiten @ values
        projected = self._basis.T @ white
        residual = white - self._basis @ projected
        self.coefficients = self._mix @ projected
        self.weights = self._whiten.T @ residual
        freedom = max(len(u) - len(projected), 1)
        self.variance = float(residual @ residual) / freedom if variance is None else variance
        # The mean and the trend's share of the variance are read off by one product.
        self._readers = np.vstack([self.weights, self._basis.T @ self._whiten])
        # Panels skip most of the zeros of the triangle.
        edges = np.linspace(0, len(u), min(len(u) // _PANEL, 5) + 2).astype(int)
        self._panels = [
            np.ascontiguousarray(self._whiten[a:b, :b]) for a, b in itertools.pairwise(edges)
        ]

    def _read_at(self, u: Array) -> Array:
        return u if self.snap is None else self.snap(u)

    def _for_blocks(self, u: Array, work: Callable[[slice, Array, Array], None]) -> None:
        cross = self.kernel.against(self.u)

        def block(rows: slice) -> None:
            points = self._read_at(u[rows])
            work(rows, points, cross(points))

        for_blocks(len(u), max(256, _BLOCK_ENTRIES // len(self.u) // 32 * 32), block)

    def mean(self, u: Array) -> Array:
        mean = np.empty(len(u))

        def work(rows: slice, points: Array, cross: Array) -> None:
            mean[rows] = self.weights @ cross + self.trend(points) @ self.coefficients

        self._for_blocks(u, work)
        return mean

    def predict(self, u: Array) -> tuple[Array, Array]:
        mean, spread = np.empty(len(u)), np.empty(len(u))

        def work(rows: slice, points: Array, cross: Array) -> None:
            trend, read = self.trend(points), self._readers @ cross
            mean[rows] = read[0] + trend @ self.coefficients
            gap = read[1:] - (trend @ self._mix).T
            left = self.kernel.diagonal(points) + np.einsum("ij,ij->j", gap, gap)
            for panel in self._panels:
                white = panel @ cross[: panel.shape[1]]
                left -= np.einsum("ij,ij->j", white, white)
            spread[rows] = left

        self._for_blocks(u, work)
        # The jitter is not doubt: without it, a design point has no variance left.
        spread -= JITTER
        np.maximum(spread, 0.0, out=spread)
        spread *= self.variance
        return mean, np.sqrt(spread, out=spread)

    def _factors(self, u: Array) -> tuple[Array, Array, Array]:
        points = self._read_at(u)
        white = self._whiten @ self.kernel.against(self.u)(points)
        return points, white, self._basis.T @ white - (self.trend(points) @ self._mix).T

    def covariance(self, a: Array, b: Array | None = None) -> Array:
        """Conditional covariance between the rows of `a` and those of `b` (default `a`)."""
        a, white_a, gap_a = first = self._factors(a)
        b, white_b, gap_b = first if b is None else self._factors(b)
        prior = self.kernel.against(a)(b)
        return self.variance * (prior - white_a.T @ white_b + gap_a.T @ gap_b)

    def leave_one_out(self) -> tuple[Array, Array]:
        """Mean and standard deviation at each design point, from the others (Dubrule, 1983)."""
        precision = np.sum(self._whiten**2, axis=0) - np.sum(self._readers[1:] ** 2, axis=0)
        precision = np.maximum(precision, 1e-300)
        return self.values - self.weights / precision, np.sqrt(self.variance / precision)

    def plain(self) -> "GaussianProcess":
        """The nearest process that OpenTURNS can hold: one of the margin itself."""
        return self
