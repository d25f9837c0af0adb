"""A law that is a table of weighted rows: a sample, or the support of a discrete law."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from otak._types import Array
from otak.problem.blocks import Block

_SAME = 1e-9  # anchors that are computed again, on another machine, agree to this
_FLAT = 1e-6  # of the largest variance: whitening must not blow up the rounding of a flat sample


class Rows(Block):
    """A k-d tree cuts the standard space into one box for each row, of that row's probability.

    A box lies about where its row does, but only about: a model would be noisy over the boxes'
    centres. So a row stands at its anchor, a linear function of its values. The anchors have no
    probability, and each belongs to its own row, whichever box it lies in.
    """

    has_atoms, fills_a_grid = True, False

    def __init__(self, rows: Array, weights: Array) -> None:
        self._rows, copies = np.unique(rows, axis=0, return_inverse=True)
        weights = np.bincount(copies.ravel(), weights / weights.sum())
        self.dimension, centred = rows.shape[1], self._rows - weights @ self._rows
        self._scale = np.sqrt(weights @ centred**2)
        scaled = centred / self._scale
        variances, axes = np.linalg.eigh(scaled.T * weights @ scaled)
        self._anchors = scaled @ (axes / np.sqrt(variances + _FLAT * variances[-1]) @ axes.T)
        self._hash = np.random.default_rng(0).uniform(1.0, 2.0, self.dimension)
        keys = self._anchors @ self._hash
        self._by_key = np.argsort(keys)
        self._borders = (keys[self._by_key[1:]] + keys[self._by_key[:-1]]) / 2
        self._grow(weights)

    def _grow(self, weights: Array) -> None:
        """Halve each node's rows along their widest axis, and its box in the ratio of the mass."""
        size, self._order = len(weights), np.arange(len(weights))
        self._cuts: list[tuple[Array, Array]] = []
        starts, box = np.array([0]), np.array([[[0.0, 1.0]] * self.dimension])
        for _ in range((size - 1).bit_length()):
            counts, nodes = np.diff(starts, append=size), np.arange(len(starts))
            owner, points = np.repeat(nodes, counts), self._anchors[self._order]
            widths = np.maximum.reduceat(points, starts) - np.minimum.reduceat(points, starts)
            axis = widths.argmax(axis=1)
            self._order = self._order[np.lexsort((points[np.arange(size), axis[owner]], owner))]
            middles, mass = starts + counts // 2, weights[self._order]
            lower = np.bincount(owner, mass * (np.arange(size) < middles[owner]))
            low, high = box[nodes, axis].T
            cut = np.minimum(low + (high - low) * lower / np.bincount(owner, mass), high)
            self._cuts.append((axis, ndtri(cut)))
            starts, box = np.column_stack([starts, middles]).ravel(), np.repeat(box, 2, axis=0)
            box[2 * nodes, axis, 1] = box[2 * nodes + 1, axis, 0] = cut
        # A node of one row, on the last level, has an empty half: both halves name that row.
        self._leaves = self._order[starts]

    def _find(self, u: Array) -> Array:
        node, each = np.zeros(len(u), dtype=int), np.arange(len(u))
        for axis, cut in self._cuts:
            node = 2 * node + (u[each, axis[node]] > cut[node])
        nearest = self._by_key[np.searchsorted(self._borders, u @ self._hash)]
        anchored = np.abs(u - self._anchors[nearest]).max(axis=1) < _SAME
        return np.where(anchored, nearest, self._leaves[node])

    def to_physical(self, u: Array) -> Array:
        return self._rows[self._find(u)]

    def canonical(self, u: Array) -> Array:
        return self._anchors[self._find(u)]

    @cached_property
    def _neighbours(self) -> KDTree:
        return KDTree(self._rows / self._scale)

    def to_standard(self, x: Array) -> Array:
        nearest = self._neighbours.query(np.nan_to_num(x / self._scale))[1]
        on_row = np.isclose(x, self._rows[nearest], rtol=1e-5, atol=0.0).all(axis=1)
        return np.where(on_row[:, None], self._anchors[nearest], np.nan)
