"""Testing the predicted limit state at places that the surrogate's own doubt did not choose."""

from collections.abc import Callable

import numpy as np

from otak._types import Array
from otak.sampling.population import Population


def border(
    failures: Population, margin: Callable[[Array], Array], rng: np.random.Generator, size: int = 40
) -> Array:
    """Points of the limit state, each reached from a likely failure by halving a segment."""
    inside = failures.u[
        rng.choice(len(failures), size, p=failures.weights / failures.weights.sum())
    ]
    outside = np.zeros_like(inside)
    if margin(outside[:1])[0] <= 0:
        others = 1.5 * rng.standard_normal((20 * size, inside.shape[1]))
        outside = others[margin(others) > 0][:size]
        inside = inside[: len(outside)]
    for _ in range(12):
        middle = (inside + outside) / 2
        failed = margin(middle)[:, None] <= 0
        inside, outside = np.where(failed, middle, inside), np.where(failed, outside, middle)
    # A step to either side, worth a few percent of the probability, brackets a discontinuity.
    return inside * (
        1
        + 0.03
        * rng.standard_normal((len(inside), 1))
        / (1 + np.sum(inside**2, axis=1, keepdims=True))
    )


def near_border(u: Array, failures: Population, margin: Callable[[Array], Array]) -> Array:
    """Which of the points `u` lie as near the limit state as half of the failures do."""
    stride = len(failures) // 300 + 1
    depths = -margin(failures.u[::stride])
    order = np.argsort(depths)
    running = np.cumsum(failures.weights[::stride][order])
    return np.abs(margin(u)) <= depths[order[np.searchsorted(running, running[-1] / 2)]]
