"""A few quasi-Newton steps in a box.

A fit makes hundreds of descents of under ten steps, on small matrices. With SciPy's L-BFGS-B, which
reaches the same costs, they took 1.6 times as long.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from otak._types import Array

_FIRST_MOVE = 2.0  # the parameters are logarithms, so the first move is no longer than this
_LONGEST_MOVE = 3.0  # no later move changes one of them by more
_SUFFICIENT = 1e-4  # Armijo's rule asks for this share of the fall that the slope promises
_SHORTENING = (0.1, 0.5)  # a step that fails it is shortened by a factor between these
_FLAT = 1e-10  # a curvature under which the step tells nothing of the Hessian


def descend(
    objective: Callable[[Array], tuple[float, Array]],
    start: Array,
    bounds: Sequence[tuple[float, float]],
    steps: int = 60,
    least_gain: float = 0.05,
) -> tuple[float, Array]:
    """Projected BFGS from `start`, until a step promises less than `least_gain`."""
    low, high = np.transpose(bounds)
    x = np.clip(start, low, high)
    (cost, slope), inverse, length = objective(x), None, 1.0
    for _ in range(steps):
        if length == 1:
            way = _way(slope, inverse, ~np.where(slope > 0, x <= low, x >= high))
            if not -(way @ slope) >= least_gain:
                break
        move = np.minimum(np.maximum(x + length * way, low), high) - x
        (new, new_slope), rise = objective(x + move), move @ slope
        if new < cost + _SUFFICIENT * min(rise, 0.0):
            inverse = _updated(inverse, move, new_slope - slope)
            x, cost, slope, length = x + move, new, new_slope, 1.0
        elif abs(rise) < least_gain:
            break
        else:
            excess = new - cost - rise
            parabola = -rise / (2 * excess) if excess > 0 else 0.0
            length *= min(max(parabola, _SHORTENING[0]), _SHORTENING[1])
    return cost, x


def _way(slope: Array, inverse: Array | None, free: Array) -> Array:
    pull = slope * free
    if inverse is None:
        return -pull * _FIRST_MOVE / max(1.0, math.sqrt(pull @ pull))
    way = -(inverse @ pull) * free
    return way * _LONGEST_MOVE / max(np.abs(way).max(), _LONGEST_MOVE)


def _updated(inverse: Array | None, move: Array, change: Array) -> Array | None:
    """The inverse Hessian, after a `move` that made this `change` to the gradient."""
    if (bend := move @ change) <= _FLAT:
        return None if inverse is None else 2 * inverse
    if inverse is None:
        inverse = np.eye(len(move)) * (move @ move) / bend
    turned = inverse @ change / bend
    half = np.outer(move, (1 + change @ turned) / (2 * bend) * move - turned)
    return inverse + half + half.T
