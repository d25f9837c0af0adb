"""The first calls of a solver."""

import numpy as np

from otak._geometry import farthest
from otak._types import Array
from otak.core.scores import Scores
from otak.sampling.designs import shell_design

SPARE_CALLS = 2
"""Over the solver's inputs, in its initial design: they fix every slope, and test the plane."""
_SPANNED = 1.0  # standard deviations: the calls must spread so far in every direction


def first_points(scores: Scores, known: Array, size: int, rng: np.random.Generator) -> Array:
    """Standard points that bring the calls of the `known` scores up to `size`, with every slope."""
    _, _, ways = np.linalg.svd(scores.directions)
    u = shell_design(max(size, scores.rank + SPARE_CALLS), scores.rank, rng) @ ways[: scores.rank]
    u *= scores.axes
    if not len(known):
        return u[:size]
    places = scores.whitened(scores.of_points(u))
    known = scores.whitened(known)
    chosen = farthest(places, known, size - len(known)).tolist()
    # Earlier calls may have been made with an input fixed, or under a much narrower law.
    while len(chosen) < len(u) and size >= scores.rank + SPARE_CALLS:
        rows = np.vstack([known, places[chosen]])
        _, spreads, ways = np.linalg.svd(rows - rows.mean(axis=0))
        narrow = ways[np.sum(spreads > _SPANNED) :]
        gaps = np.linalg.norm((places - rows.mean(axis=0)) @ narrow.T, axis=1)
        gaps[chosen] = 0.0
        if gaps.max() < _SPANNED:
            break
        chosen.append(int(np.argmax(gaps)))
    return u[chosen]
