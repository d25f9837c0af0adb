"""The errors of a posterior: their sample paths, and samples of the points where they matter."""

import numpy as np
from scipy.special import ndtr

from otak._types import Array
from otak.surrogates.gp.process import factorise
from otak.surrogates.posterior import Posterior, standardised

SETTLED = 6.0
"""Standard deviations from the limit, beyond which a point's sign is certain."""

_PATH_JITTER = 1e-4  # on correlations, which near calls make singular


def misclassification(mean: Array, sd: Array) -> Array:
    """The probability that the sign of the mean is wrong."""
    return ndtr(-np.abs(standardised(mean, sd)))


def representatives(importance: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """At most `count` indices, drawn by `importance`, and the factors that keep sums unbiased."""
    rows = np.flatnonzero(importance > 0)
    if len(rows) <= count:
        return rows, np.ones(len(rows))
    running = np.cumsum(importance[rows])
    step = running[-1] / count
    marks = step * (np.arange(count) + rng.random())
    picks = np.minimum(np.searchsorted(running, marks), len(rows) - 1)
    picks = np.unique(picks)
    # A point heavier than the step is always drawn, and stands for itself alone.
    return rows[picks], np.maximum(step / importance[rows[picks]], 1.0)


def draw(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Up to `count` distinct indices, with chances in proportion to `weights`."""
    rows = np.flatnonzero(weights > 0)
    keys = np.log(weights[rows]) + rng.gumbel(size=len(rows))
    return rows[np.argsort(-keys)[:count]]


def unit_paths(process: Posterior, u: Array, count: int, rng: np.random.Generator) -> Array:
    """Draws (len(u), count) of ``(G - mean) / sd``, with the conditional correlation."""
    return correlation_root(process.error_correlation(u)) @ rng.standard_normal((len(u), count))


def correlation_root(matrix: Array) -> Array:
    try:
        root = factorise(matrix, _PATH_JITTER)[0]
    except np.linalg.LinAlgError:  # variances at the level of rounding
        values, vectors = np.linalg.eigh(matrix)
        root = vectors * np.sqrt(np.maximum(values, 0.0))
    return root / np.linalg.norm(root, axis=1, keepdims=True)
