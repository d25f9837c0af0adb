"""Rosenblatt's transform of mixtures of normal laws, fast enough to be read at every prediction."""

from collections.abc import Callable

import numpy as np
import openturns as ot
from scipy.special import ndtr, ndtri, softmax

from otak._types import Array
from otak.problem.conditionals import Joint
from otak.problem.marginals import EDGE, TINY, family, normal_score

_CELLS_PER_BANDWIDTH = 16  # within a cell, a normal score is then straight to about 1e-4
_KERNEL_REACH = 8.5  # bandwidths, beyond which a kernel has no mass in doubles
_HALVINGS = 28  # of the distance between two humps
_MOST_TABLE_ENTRIES = 10_000_000  # a larger table would fill the memory
_CACHED_ENTRIES = 50_000  # a block of so many stays in the cache


class Kernels(Joint):
    """A mixture of normal laws with independent coordinates, as kernel smoothing makes.

    On a fine grid every cell has its exact probability. It is a hundred times as fast as the law's
    own quantiles, which lets a surrogate be read in the physical inputs.
    """

    def __init__(self, law: ot.Distribution) -> None:
        super().__init__(law)
        self._weights, means, sds = _normal_parts(law)
        self._grids, self._tails = [], []
        for mean, sd in zip(means.T, sds.T, strict=True):
            low, high = np.min(mean - _KERNEL_REACH * sd), np.max(mean + _KERNEL_REACH * sd)
            size = int(_CELLS_PER_BANDWIDTH * (high - low) / sd.min())
            if size * len(mean) > _MOST_TABLE_ENTRIES:
                raise ValueError("it has too many kernels")
            grid = np.linspace(low, high, size)
            self._grids.append(grid)
            # The upper tails follow the lower ones, from the top down: both halves rise.
            t = (grid[:, None] - mean) / sd
            self._tails.append(ndtr(np.vstack([t, -t[::-1]])))
        # The first input has one law, and the second has one for each cell of the first.
        self._known = [(self._tails[0] @ self._weights)[None]]
        if len(self._tails[0]) * len(self._tails[1]) <= _MOST_TABLE_ENTRIES:
            given = self._given([np.arange(len(self._tails[0]) - 1)])
            self._known.append(given @ self._tails[1].T)

    def to_physical(self, u: Array) -> Array:
        return self._walk(u, forward=True)

    def _standard(self, x: Array) -> Array:
        return self._walk(x, forward=False)

    def _given(self, cells: list[Array]) -> Array:
        """The weights of the kernels, given the cells of the first inputs."""
        weights = self._weights
        for tails, cell in zip(self._tails, cells, strict=False):
            weights = weights * np.abs(tails[cell + 1] - tails[cell]) + TINY
            weights /= weights.sum(axis=1, keepdims=True)
        return weights

    def _tail(self, cells: list[Array]) -> Callable[[Array], Array]:
        """The next input's probability beyond a node of its grid, given the `cells` before it."""
        if (i := len(cells)) < len(self._known):
            return lambda node: self._known[i][cells[0] if cells else 0, node]
        weights = self._given(cells)
        return lambda node: np.einsum("ij,ij->i", self._tails[i][node], weights)

    def _walk(self, points: Array, forward: bool) -> Array:
        found, size = np.empty(points.shape), 1 + _CACHED_ENTRIES // len(self._weights)
        size = _CACHED_ENTRIES if len(self._known) == self.dimension else size
        for rows in (slice(start, start + size) for start in range(0, len(points), size)):
            cells: list[Array] = []
            for i, values in enumerate(points[rows].T):
                found[rows, i], cell = _step(self._grids[i], self._tail(cells), values, forward)
                cells.append(cell)
        return found


class Humps(Joint):
    """A mixture of a few normal laws, each with its own correlations."""

    def __init__(self, law: ot.Distribution) -> None:
        super().__init__(law)
        parts = (
            law.getImplementation().getDistributionCollection() if family(law) == "Mixture" else []
        )
        if {family(part) for part in parts} != {"Normal"}:
            raise ValueError("its parts are not normal")
        self._log_weights = np.log(law.getImplementation().getWeights())[:, None]
        self._means = np.array([part.getMean() for part in parts])
        self._roots = np.linalg.cholesky([np.array(part.getCovariance()) for part in parts])

    def to_physical(self, u: Array) -> Array:
        return self._walk(np.clip(u, -_KERNEL_REACH, _KERNEL_REACH), forward=True)

    def _standard(self, x: Array) -> Array:
        return self._walk(x, forward=False)

    def _walk(self, points: Array, forward: bool) -> Array:
        """Arrays have one row for each hump; `t` holds the inputs in that hump's standard space."""
        found, logs = np.empty(points.shape), self._log_weights
        t = np.zeros((len(logs), *points.shape))
        for i, values in enumerate(points.T):
            weights, sd = softmax(logs, axis=0), self._roots[:, i, [i]]
            mean = self._means[:, [i]] + np.einsum("knj,kj->kn", t, self._roots[:, i])
            if forward:
                # The mixture's quantile lies between the least and the largest of its humps'.
                each, side = mean + sd * values, np.where(values > 0, -1, 1)
                low, high, level = each.min(axis=0), each.max(axis=0), ndtr(side * values)
                for _ in range(_HALVINGS):
                    x = (low + high) / 2
                    tail = np.sum(weights * ndtr(side * (x - mean) / sd), axis=0)
                    past = side * (tail - level) > 0
                    low, high = np.where(past, low, x), np.where(past, x, high)
                found[:, i] = values = x
            t[:, :, i] = own = (values - mean) / sd
            if not forward:
                below, above = (np.sum(weights * ndtr(s * own), axis=0) + TINY for s in (1, -1))
                found[:, i] = normal_score(below, above)
            logs = logs - own**2 / 2 - np.log(sd)
        return found


def _step(
    grid: Array, tail: Callable[[Array], Array], values: Array, forward: bool
) -> tuple[Array, Array]:
    """One input's values from its scores, or the reverse; and their cells."""
    last, width = len(grid) - 1, grid[1] - grid[0]
    if forward:
        upper, level = values > 0, ndtr(-np.abs(values))
        cell = np.zeros(len(values), dtype=int)
        for stride in 2 ** np.arange(last.bit_length())[::-1]:
            trial = np.minimum(cell + stride, last - 1)
            cell = np.where(tail(trial + upper * len(grid)) < level, trial, cell)
    else:
        place = np.clip((values - grid[0]) / width, 0, last)
        upper = tail(place.astype(int)) > 0.5
        place = np.where(upper, last - place, place)
        cell = np.minimum(place.astype(int), last - 1)
    node = cell + upper * len(grid)
    low, high = (ndtri(np.clip(tail(n), TINY, 1 - EDGE)) for n in (node, node + 1))
    if not forward:
        return np.where(upper, -1, 1) * (low + (place - cell) * (high - low)), node
    place = cell + np.clip((-np.abs(values) - low) / np.maximum(high - low, EDGE), 0, 1)
    return grid[0] + width * np.where(upper, last - place, place), node


def _normal_parts(law: ot.Distribution) -> tuple[Array, Array, Array]:
    """The weight, the means and the standard deviations of each kernel."""
    kind, name = law.getImplementation(), family(law)
    if name == "Mixture":
        weights, means, sds = zip(
            *map(_normal_parts, kind.getDistributionCollection()), strict=True
        )
        shares = [share * part for share, part in zip(kind.getWeights(), weights, strict=True)]
        return np.concatenate(shares), np.vstack(means), np.vstack(sds)
    if name == "KernelMixture" and family(kind.getKernel()) == "Normal":
        (shift, unit), widths = kind.getKernel().getParameter(), np.array(kind.getBandwidth())
        means = np.array(kind.getInternalSample()) + shift * widths
        return np.full(len(means), 1 / len(means)), means, np.tile(unit * widths, (len(means), 1))
    if name == "Normal" and law.hasIndependentCopula():
        return np.ones(1), np.array([law.getMean()]), np.array([law.getStandardDeviation()])
    raise ValueError("its kernels are not normal")
