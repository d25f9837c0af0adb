"""The error that the surrogate's doubt puts on a probability."""

import numpy as np
from scipy.special import ndtr

from otak._types import Array
from otak.learning.functions import standardised
from otak.surrogates.gaussian_process import GaussianProcess, factorise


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


def unit_paths(process: GaussianProcess, u: Array, count: int, rng: np.random.Generator) -> Array:
    """Draws (len(u), count) of ``(G - mean) / sd``, with the conditional correlation."""
    covariance = process.covariance(u)
    sd = np.sqrt(np.maximum(np.diagonal(covariance), 1e-300))
    correlation = np.clip(covariance / np.outer(sd, sd), -1.0, 1.0)
    np.fill_diagonal(correlation, 1.0)
    try:
        root = factorise(correlation, 1e-4)[0]
    except np.linalg.LinAlgError:  # variances at the level of rounding
        values, vectors = np.linalg.eigh(correlation)
        root = vectors * np.sqrt(np.maximum(values, 0.0))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return root @ rng.standard_normal((len(u), count))


def surrogate_variance(
    process: GaussianProcess,
    u: Array,
    weights: Array,
    mean: Array,
    sd: Array,
    rng: np.random.Generator,
    points: int = 300,
    paths: int = 200,
) -> float:
    """Mean squared gap between the probability of a conditional path and that of the mean.

    Neighbours are wrong together, so paths are drawn jointly, on a sample of the doubtful points.
    """
    near = np.flatnonzero(np.abs(mean) < 6 * sd)
    z = standardised(mean[near], sd[near])
    wrong = ndtr(-np.abs(z))
    rows, factors = representatives(weights[near] * np.sqrt(wrong), points, rng)
    if not len(rows):
        return 0.0
    z, wrong, mass = z[rows], wrong[rows], weights[near[rows]] * factors
    failed = z[:, None] + unit_paths(process, u[near[rows]], paths, rng) <= 0
    bias = mass @ np.where(z > 0, wrong, -wrong)
    # Paths rarely flip a nearly settled point; independent errors are then a floor.
    floor = (mass * weights[near[rows]]) @ (wrong * (1 - wrong))
    return float(max(np.var(mass @ failed), floor) + bias**2)
