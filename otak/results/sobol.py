"""Sobol' indices of the indicator of failure, from the points that fail.

Both follow from pairs of points, of which the first fails. If the second only shares one input
with it, and fails with the chance q, that input's first-order index is ``(q - p) / (1 - p)``. If it
shares all the others, and is safe with the chance r, the total index is ``r / (1 - p)``.
OpenTURNS's estimators draw from the inputs' law, and so see no failure of a rare event.
"""

import numpy as np
from scipy.special import logsumexp

from otak._types import Array
from otak.problem.blocks import Coupled, Gaussian
from otak.results.failure_domain import FailureDomain, generator

# Pairs, over all the inputs.
PAIRS = 150_000
MOST_PAIRS_AN_INPUT = 30_000
# Second points are drawn around these fractions of the design points, where they fail more often.
SHIFTS = (0.0, 0.5, 1.0)
# Above this probability, plain draws give it well, and their noise cancels that of the pairs.
COMMON = 0.1


def failure_indices(domain: FailureDomain, modes: Array, shares: Array) -> Array:
    """Two rows, first order and total. `modes` are the standard design points, with `shares`."""
    space, rng = domain.problem.space, generator(domain.record, 20)
    size = min(PAIRS // space.dimension, MOST_PAIRS_AN_INPUT)
    failing = domain.failing_points.resample(size, rng)
    failing = failing[domain.margin(failing) <= 0]  # not those that only a failed call stands for
    fresh = rng.standard_normal(failing.shape)
    probability = domain.record.estimate.probability
    if probability > COMMON and len(failing):
        probability = float(np.mean(domain.margin(fresh) <= 0))
    if probability == 1 or not len(failing):
        raise RuntimeError("No input decides failure on the surrogate, so none has an index.")
    centres = np.vstack([shift * modes for shift in SHIFTS])
    chances = np.tile(shares, len(SHIFTS)) / len(SHIFTS)
    shifted = fresh + rng.choice(centres, len(fresh), p=chances)
    indices = np.zeros((2, space.physical_dimension))
    indices[:, space.random] = np.nan
    for column, (score, alone) in _directions(domain).items():
        across = centres - np.outer(centres @ score, score)
        exponents = shifted @ across.T - np.sum(across**2, axis=1) / 2
        weights = np.exp(-logsumexp(exponents, axis=1, b=chances))
        fails_too = domain.margin(_along(score, failing, shifted)) <= 0
        is_saved = domain.margin(_along(alone, fresh, failing)) > 0
        indices[:, column] = np.mean(weights * fails_too) - probability, np.mean(is_saved)
    return np.clip(indices / (1 - probability), 0.0, 1.0)


def _along(direction: Array, giver: Array, others: Array) -> Array:
    """The points `others`, with the coordinate that `giver` has along a unit `direction`."""
    return others + np.outer((giver - others) @ direction, direction)


def _directions(domain: FailureDomain) -> dict[int, Array]:
    """By column, two unit vectors: that of the input's normal score, and that which moves it alone.

    They differ for a correlated input, and only exist under a normal copula.
    """
    space, found = domain.problem.space, {}
    for axes, block in space.blocks:
        if not (isinstance(block, Coupled) and isinstance(block.copula, Gaussian)):
            continue
        scores = block.scores(np.eye(len(axes)))
        for axis, *own in zip(axes, scores.T, np.linalg.inv(scores), strict=True):
            pair = np.zeros((2, domain.dimension))
            pair[:, axes] = own
            found[int(space.random[axis])] = pair / np.linalg.norm(pair, axis=1, keepdims=True)
    return found
