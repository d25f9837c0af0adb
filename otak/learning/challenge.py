"""Looking for failure modes that the surrogate has no hint of.

A hidden mode is taken to be a half-space ``a . u > beta``. One safe call inside it refutes it.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from otak._types import Array
from otak.sampling.designs import directions

_SUSPECTS = 400
_MODE_THAT_MATTERS = 0.15  # of the probability


def mode_index(probability: float) -> float:
    """The reliability index of the smallest hidden mode that matters."""
    return float(-ndtri(_MODE_THAT_MATTERS * probability))


def suspects(dimension: int, known: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Unit normals of hidden modes and their odds: one input, any mix, or a known mode reversed."""
    axes = np.vstack([np.eye(dimension), -np.eye(dimension)])
    groups = [(axes, 0.3), (directions(_SUSPECTS, dimension, rng), 0.55)]
    lengths = np.linalg.norm(known, axis=1, keepdims=True)
    if (far := lengths[:, 0] > 1e-6).any():
        groups.append((-known[far] / lengths[far], 0.15))
    odds = np.concatenate(
        [np.full(len(normals), share / len(normals)) for normals, share in groups]
    )
    return np.vstack([normals for normals, _ in groups]), odds / odds.sum()


def reach(normals: Array, safe: Array) -> Array:
    """How far the `safe` points go along each normal."""
    return np.max(normals @ safe.T, axis=1, initial=0.0)


def _radius(beta: float, dimension: int) -> float:
    """Beyond the modes that matter; with more inputs, likely points are farther out too."""
    return float(np.sqrt((max(beta, 0.0) + 1.6) ** 2 + 1.5 * max(dimension - 2, 0)))


def challenges(
    normals: Array,
    odds: Array,
    beta: float,
    usable: Callable[[Array], Array],
    count: int,
    rng: np.random.Generator,
) -> Array:
    """Up to `count` points in the tails, which refute the most odds of modes at `beta`."""
    dimension = normals.shape[1]
    picks = rng.choice(len(odds), (3, 300), p=odds / odds.sum())
    # Sums of normals lie in several half-spaces at once.
    candidates = np.cumsum(normals[picks], axis=0).reshape(-1, dimension)
    candidates = candidates[np.linalg.norm(candidates, axis=1) > 1e-6]
    candidates *= _radius(beta, dimension) / np.linalg.norm(candidates, axis=1, keepdims=True)
    edge = max(beta, 0.0) + 1.6  # no single input is pushed further than it has to be
    candidates = np.clip(candidates, -edge, edge)
    candidates = np.vstack([candidates, (beta + 0.2) * normals[picks[0]]])
    candidates = candidates[usable(candidates)]
    depth = candidates @ normals.T - beta
    worth = (depth > 0) * (1 + 0.1 * np.minimum(depth, 1.0))
    chosen: list[int] = []
    while len(chosen) < count and (gains := worth @ odds).any():
        chosen.append(int(np.argmax(gains)))
        odds = odds * (depth[chosen[-1]] <= 0)
    return candidates[chosen]


def unrefuted_mass(reached: Array, odds: Array, negligible: float) -> float:
    """The probability of the largest half-space left open, bar `negligible` odds."""
    order = np.argsort(reached)
    rank = np.searchsorted(np.cumsum(odds[order]), negligible)
    return float(ndtr(-reached[order[rank]])) if rank < len(order) else 0.0


def around(point: Array, margin: Callable[[Array], Array], rng: np.random.Generator) -> Array:
    """Two points on opposite sides of `point`, as far out, one of them down the `margin`."""
    radius = np.linalg.norm(point)
    if len(point) == 1:
        return np.outer([0.75, 1.25], point)
    steps = directions(100, len(point), rng)
    steps -= np.outer(steps @ point, point) / radius**2
    steps *= 0.55 * radius / np.linalg.norm(steps, axis=1, keepdims=True)
    step = steps[np.argmin(margin(0.835 * point + steps))]
    return 0.835 * point + np.array([step, -step])
