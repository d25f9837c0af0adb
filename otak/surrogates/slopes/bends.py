"""Second derivatives of a margin, from the way that its gradient changes between the calls."""

import numpy as np

from otak._types import Array

_MOST_SHARED = 6  # inputs interact in so many directions at most
_TURNS = 6  # the two parts of `own_bends` are fitted in turn so many times
_STEADY = 0.3  # this ridge, in calls, steadies the fit
_EVENNESS = 0.7  # an input whose slope barely varies may still interact, so weights take this power
_LEAST_WEIGHT = 1e-6  # no input has less
_RIDGES = (0.01, 0.05, 0.25, 1.0, 4.0, 1e6)  # from nearly an exact fit to no interaction at all
_FOLDS = 4  # of the cross-validation that chooses among those


def quadric(x: Array, slope: Array, bends: Array) -> Array:
    return x @ slope + np.sum(x @ bends * x, axis=1) / 2


def own_bends(x: Array, rises: Array) -> Array:
    """The second derivative by each input, apart from the few directions in which inputs interact.

    `x` and the gradients `rises` are centred. The two parts are fitted in turn.
    """
    (size, dimension), products, bends = x.shape, x.T @ x, np.zeros(x.shape[1])
    count = min((size - 1) // 3, dimension // 3, _MOST_SHARED)
    for turn in range(_TURNS if count else 1):
        shared = np.linalg.svd(rises - x * bends, full_matrices=False)[2][: count if turn else 0]
        apart = np.eye(dimension) - shared.T @ shared
        matrix = apart * products + _STEADY * np.eye(dimension)
        bends = np.linalg.solve(matrix, np.sum(x * (rises @ apart), axis=0))
    return bends


def cross_bends(x: Array, rises: Array) -> Array:
    """The symmetric matrix that best gives the `rises` from `x`, by ridge regression.

    It uses every derivative of every call, and only solves a system of the size of the inputs.
    """
    sizes = np.sqrt(np.mean(rises**2, axis=0))
    weights = np.maximum((sizes / (sizes.max() or 1.0)) ** _EVENNESS, _LEAST_WEIGHT)
    x, rises, errors = x * weights, rises / weights, np.zeros(len(_RIDGES))
    for fold in range(_FOLDS):
        out = np.arange(len(x)) % _FOLDS == fold
        misses = rises[out] - x[out] @ _symmetric_fits(x[~out], rises[~out])
        errors += np.sum((misses * weights) ** 2, axis=(1, 2))
    return _symmetric_fits(x, rises)[np.argmin(errors)] * np.outer(weights, weights)


def _symmetric_fits(x: Array, rises: Array) -> Array:
    """One for each ridge. The normal equations are Lyapunov's, and diagonal on the axes of `x`."""
    values, axes = np.linalg.eigh(x.T @ x)
    products = axes.T @ (x.T @ rises) @ axes
    ridges = np.reshape(_RIDGES, (-1, 1, 1)) * (values.mean() or 1.0)
    return axes @ ((products + products.T) / (values[:, None] + values + ridges)) @ axes.T
