"""The design points of many smooth limit states, as the terms of an importance density."""

from collections.abc import Callable

import numpy as np
from scipy.special import log_ndtr

from otak._types import Array
from otak.sampling.clusters import Term

_MOST_POINTS = 200
_SAME_DIRECTION = 0.97  # a cosine: one term covers both
_FARTHEST = 9.0  # standard deviations
_DAMPING = 0.4  # whole steps swing round the design point of a bent limit state
_STEPS = 6  # a centre need not be exact
_SLOPE_STEP = 0.5  # a step of this length gets over small atoms
_FLATTENING = 0.7  # a power of a mode's probability, which its index gives only roughly
_NEGLIGIBLE = 1e-3  # of the likeliest mode's share
_LEAST_PRECISION = 0.4  # a term is widened down to this precision at most
_FLAT_PRECISION = 0.9  # above this one, it is not widened at all

Sides = Callable[..., Array]
"""``sides(u)`` has a column for each limit state, and ``sides(u, j)`` reads row i at ``j[i]``."""


def design_terms(sides: Sides, dimension: int) -> list[Term]:
    """A term at each distinct design point, found by the steps of Hasofer and Lind.

    It is wider along the inputs in which the limit state bends towards the origin.
    """
    axes = np.eye(dimension)
    stencil = np.vstack([np.zeros(dimension), axes, -axes])
    starts = _projected(stencil[:1], sides(stencil), 1.0)[0]
    chosen = _distinct(starts)
    points = starts[chosen]
    if not len(chosen):
        return []
    for _ in range(_STEPS):
        around = (points + _SLOPE_STEP * stencil[:, None]).reshape(-1, dimension)
        values = sides(around, np.tile(chosen, len(stencil))).reshape(len(stencil), -1)
        ahead, precisions = _projected(points, values, _SLOPE_STEP)
        points = points + _DAMPING * (ahead - points)
    bounded = np.maximum(precisions, _LEAST_PRECISION)
    ratios = np.where(precisions < _FLAT_PRECISION, bounded, 1) ** -0.5
    logs = log_ndtr(-np.linalg.norm(points, axis=1)) + np.log(ratios).sum(axis=1)
    shares = np.exp(_FLATTENING * (logs - logs.max()))
    return [
        Term(float(share), point, axes[:, ratio > 1], ratio[ratio > 1])
        for share, point, ratio in zip(shares, points, ratios, strict=True)
        if share > _NEGLIGIBLE
    ]


def _distinct(points: Array) -> Array:
    """The nearest point of each direction. What fails at the origin needs no term."""
    distances = np.linalg.norm(points, axis=1)
    normals, chosen = points / np.maximum(distances, 1e-300)[:, None], list[int]()
    distances[distances == 0] = np.inf
    while len(chosen) < _MOST_POINTS and distances.min(initial=np.inf) < np.inf:
        chosen.append(int(np.argmin(distances)))
        distances[normals @ normals[chosen[-1]] > _SAME_DIRECTION] = np.inf
    return np.array(chosen, dtype=int)


def _projected(points: Array, values: Array, step: float) -> tuple[Array, Array]:
    """From `values` on the stencil around `points`: the design point of each tangent plane, and
    the curvature of the log density of failure along each input."""
    ahead, behind = np.split(values[1:], 2)
    slopes, bends = (ahead - behind).T / (2 * step), (ahead + behind - 2 * values[0]).T / step**2
    sizes = np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-100)
    distances = np.clip(
        (values[0] - np.sum(slopes * points, axis=1))[:, None] / sizes, 0.0, _FARTHEST
    )
    return -distances * slopes / sizes, 1 + distances * bends / sizes
