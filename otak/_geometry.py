"""Distances and slopes in the standard space."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import chdtri

from otak._types import Array

_UNSEEN_TAIL = 1e-7  # no population holds a point whose radius is less likely than this


def farthest(candidates: Array, taken: Array, count: int) -> Array:
    """Indices of `count` candidates, each the farthest from `taken` and from those before it.

    With nothing taken, the first is the nearest to the origin.
    """
    chosen: list[int] = []
    gap = np.full(len(candidates), np.inf)
    for start in range(0, len(taken), 64):
        gap = np.minimum(gap, cdist(taken[start : start + 64], candidates).min(axis=0))
    for _ in range(min(count, len(candidates))):
        first = not len(taken) and not chosen
        best = int(np.argmin(np.linalg.norm(candidates, axis=1)) if first else np.argmax(gap))
        chosen.append(best)
        gap = np.minimum(gap, cdist(candidates[best : best + 1], candidates)[0])
        gap[best] = -1.0
    return np.array(chosen, dtype=int)


def remoteness(u: Array, beta: float) -> Array:
    """Over 1 where a point is farther out than any failure that counts at the index `beta`."""
    return np.sum(u**2, axis=1) / (beta**2 + chdtri(u.shape[1], _UNSEEN_TAIL))


def slopes(function: Callable[[Array], Array], u: Array, step: float) -> Array:
    """The gradient at each row of `u`, by central differences."""
    dimension = u.shape[1]
    steps = step * np.eye(dimension)
    ahead, behind = (function((u[:, None] + s).reshape(-1, dimension)) for s in (steps, -steps))
    return (ahead - behind).reshape(u.shape) / (2 * step)
