"""Where a model gives no value, from the calls that gave one and those that did not."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from otak._types import Array
from otak.evaluation.separator import Separator

_NEAR = 0.2
_CAUTION = 1.7  # the surfaces that would do spread wider than their ellipsoid
_OUTLIER_GAP = 1e13  # the least of margins in unlike units can leap by 1e10
_MOST_POINTS = 1000


def outliers(g: Array) -> Array:
    """Which values lie far beyond all the others, as a diverged solver's 1e30 does."""
    sizes = np.unique(np.abs(g))
    gaps = np.flatnonzero(sizes[1:] / _OUTLIER_GAP > sizes[:-1])
    gaps = gaps[gaps >= max(len(sizes) // 2 - 1, 1)]  # small values crowd at the threshold
    return np.abs(g) > sizes[gaps[0]] if len(gaps) else np.zeros(len(g), dtype=bool)


class CrashRegion:
    """A plane or a quadric between the `good` and the `bad` points, else the nearest of them.

    A bad point with good ones in line on both sides of it is an accident, and marks no region.
    """

    def __init__(self, good: Array, bad: Array, canonical: Callable[[Array], Array] | None) -> None:
        self.canonical = canonical
        """With discrete inputs, gives the one point at which a call would be made."""
        self.good, self._goods = good, KDTree(good)
        bad = bad[-_MOST_POINTS:]
        self._accidents = np.array([self._is_accident(point) for point in bad], dtype=bool)
        self.bad = bad[~self._accidents]
        self._bads, self._separator = KDTree(self.bad), None
        if len(self.bad):
            self._separator = self._balanced_separator()

    def _balanced_separator(self) -> Separator | None:
        """A crowd of good points far inside would push the surface onto the bad ones."""

        def between(good: Array) -> Separator | None:
            sides = np.repeat([1.0, -1.0], [len(good), len(self.bad)])
            return Separator.between(np.vstack([good, self.bad]), sides)

        if (whole := between(self.good)) is None:
            return None
        kept = np.argsort(whole.score(self.good))[: len(self.bad) + self.bad.shape[1] + 2]
        for _ in range(10):
            separator = between(self.good[kept]) or whole
            wrong = np.flatnonzero(separator.score(self.good) <= 0)
            if not len(wrong):
                return separator
            kept = np.union1d(kept, wrong[:: 1 + len(wrong) // 3])
        return whole

    def _is_accident(self, point: Array) -> bool:
        near = self._goods.query_ball_point(point, 2 * _NEAR)
        rays = self.good - point
        rays /= np.linalg.norm(rays, axis=1, keepdims=True) + 1e-300
        return bool(near) and bool(np.min(rays[near] @ rays.T) < -1 + 1e-6)

    def score(self, u: Array) -> Array:
        """Standard deviations out of the region; negative inside."""
        if not len(self.bad):
            return np.full(len(u), 40.0)
        u = u if self.canonical is None else self.canonical(u)
        nearest = 4 * np.log((self._bads.query(u)[0] + 1e-12) / (self._goods.query(u)[0] + 1e-12))
        if self._separator is None:
            return nearest
        score = self._separator.score(u) / _CAUTION
        return np.where(score > 0, np.maximum(score, nearest), np.minimum(score, nearest))

    def covers(self, u: Array) -> Array:
        if not len(self.bad) or not len(u):
            return np.zeros(len(u), dtype=bool)
        if self._separator is None:
            return self.score(u) <= 0
        return self._separator.score(u if self.canonical is None else self.canonical(u)) <= 0

    def probes(self, step: float) -> Array:
        """Points a `step` beyond the bad ones that may be accidents, the most likely first."""
        if not len(self.bad):
            return self.bad
        confirmed = self._bads.query(self.bad, 2)[0][:, 1] < _NEAR
        if self._separator is not None and confirmed.sum() >= 4:
            return self.bad[:0]
        # Two accidents in a row do happen: a pair is tested once more.
        lone = self._bads.query(self.bad, 3)[0][:, 2] > 2 * _NEAR
        bad = self.bad[~confirmed | lone]
        bad = bad[np.argsort(np.linalg.norm(bad, axis=1))]
        rays = bad - self.good[self._goods.query(bad)[1]]
        return bad + step * rays / (np.linalg.norm(rays, axis=1, keepdims=True) + 1e-300)
