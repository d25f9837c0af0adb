"""Following a mechanism from the far calls that met it, back towards the likely inputs.

It is taken to be a half-space that holds its own calls and none of the clear ones. Each call halves
those that are still possible, so this serves a jump as well as a slope.
"""

from collections.abc import Callable

import numpy as np

from otak._types import Array
from otak.core.limit_state import FARTHEST
from otak.core.scores import Scores
from otak.core.search import normals

_NORMALS = 6000  # few of them hold all of a mechanism's calls
_SURVIVORS = 2000  # they give the odds that it matters to about 0.5 %
_REFINEMENTS = (0.5, 0.3, 0.15)  # relative moves of the survivors, so that some are always left
_HYPOTHESES = 300  # half-spaces, on which the next call is chosen
_PLAUSIBLE = 2.0  # standard deviations past the index that matters: no border is sought farther out
_LEAST_ODDS = 0.05  # that the mechanism comes near enough to matter, for another call to be made
_ARRIVED = 1.0  # standard deviations past that index: from there, ordinary learning takes over
_LEAST_HOLDING = 0.4  # of the half-spaces, that must hold the next call: about half is the best
_PROGRESS = 0.95  # of the radius of the nearest call inside, which the next must come within
_WAYS = 10  # directions of candidates, and distances along each
_PARTS = 100  # candidates that keep only some inputs of that call, as few may matter


def next_point(
    is_known: Callable[[Array], Array],
    scores: Scores,
    inside: Array,
    clear: Array,
    beta: float,
    rng: np.random.Generator,
) -> Array | None:
    """Given the scores of the calls `inside` it; None once it is reached, or lies too far out.

    `is_known` tells the standard points at which the surrogate already has it, or fails.
    """
    radii = np.linalg.norm(scores.whitened(inside), axis=1)
    if radii.min() < beta + _ARRIVED:
        return None
    pool, levels = _half_spaces(scores, inside, clear, beta + _PLAUSIBLE, rng)
    beyond = (levels + _ARRIVED / 2)[:, None] * pool @ scores.directions
    matters = (levels < beta) & ~is_known(beyond)
    if matters.sum() < _LEAST_ODDS * _SURVIVORS:
        return None
    pool, levels = pool[matters][:_HYPOTHESES], levels[matters][:_HYPOTHESES]
    nearest = inside[np.argmin(radii)] @ np.linalg.pinv(scores.directions).T
    ways = np.vstack([pool.mean(axis=0), pool[:_WAYS]]) @ scores.directions
    ways = np.vstack([ways, nearest])
    ways /= np.linalg.norm(ways, axis=1, keepdims=True) + np.finfo(float).tiny
    rays = [length * ways for length in np.linspace(beta, radii.min(), _WAYS)]
    parts = nearest * (rng.random((_PARTS, len(nearest))) < rng.random((_PARTS, 1)))
    u = np.clip(np.vstack([*rays, parts]), -FARTHEST, FARTHEST)
    places = np.nan_to_num(scores.of_points(u))
    sizes = np.linalg.norm(scores.whitened(places), axis=1)
    holding = np.where(sizes < _PROGRESS * radii.min(), np.mean(places @ pool.T > levels, 1), 0.0)
    if not holding.any():
        return None
    return u[np.argmin(np.where(holding >= min(_LEAST_HOLDING, holding.max()), sizes, np.inf))]


def _half_spaces(
    scores: Scores, inside: Array, clear: Array, farthest: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The normals and the levels of a sample of those that part the two sets of calls."""
    pool = normals(scores, _NORMALS, rng)
    for step in (0.0, *_REFINEMENTS):
        pool = pool + step * rng.standard_normal(pool.shape) * np.abs(pool)
        pool /= np.linalg.norm(pool @ scores.directions, axis=1, keepdims=True)
        low = np.max(clear @ pool.T, axis=0, initial=0.0)
        high = np.min(inside @ pool.T, axis=0, initial=farthest)
        if not (odds := np.maximum(high - low, 0.0)).any():
            return pool[:0], odds[:0]
        rows = rng.choice(len(pool), _SURVIVORS, p=odds / odds.sum())
        pool, levels = pool[rows], rng.uniform(low[rows], high[rows])
    return pool, levels
