"""Initial designs in the standard space."""

import numpy as np
from scipy.linalg import helmert
from scipy.special import ndtri

from otak._geometry import farthest
from otak._types import Array

_MOST_SPARE = 2200  # points to choose a design from: the time grows as their number times its size


def latin_hypercube(size: int, dimension: int, rng: np.random.Generator) -> Array:
    """A Latin hypercube of the standard normal law."""
    strata = rng.permuted(np.tile(np.arange(size), (dimension, 1)), axis=1).T
    return ndtri((strata + rng.uniform(1e-9, 1.0, strata.shape)) / size)


def directions(size: int, dimension: int, rng: np.random.Generator) -> Array:
    """Independent points of the unit sphere."""
    u = rng.standard_normal((size, dimension))
    return u / np.linalg.norm(u, axis=1, keepdims=True)


def shell_design(size: int, dimension: int, rng: np.random.Generator) -> Array:
    """The origin, a simplex that fixes every slope, then points far from those."""
    radius = np.sqrt(2.6**2 + 0.8 * max(dimension - 2, 0))
    corners = helmert(dimension + 1)[::-1, ::-1].T
    corners = corners @ np.linalg.qr(rng.standard_normal((dimension, dimension)))[0]
    corners *= radius / np.linalg.norm(corners, axis=1, keepdims=True)
    design = np.vstack([np.zeros(dimension), corners])[:size]
    pool = directions(min(20 * size + 200, size + _MOST_SPARE), dimension, rng)
    pool *= radius * rng.uniform(0.3, 1.2, (len(pool), 1))
    return np.vstack([design, pool[farthest(pool, design, size - len(design))]])
