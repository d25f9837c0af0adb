"""Recognising a corrupt output, from two calls on either side of it that agree with each other."""

from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from otak._types import Array

BESIDE = 0.01
"""Standard deviations from a call to those that question it: well above a deck's rounding, and well
under the width of any spike that has a probability worth counting."""

_MIRRORED = 0.2  # of that distance: how far the call may lie from the middle of the two
_MOST_NEIGHBOURS = 6  # calls can crowd on a jump in one input
_CLEAR = 10.0  # times the gap between the two: a slope or a jump puts the call in between
_LEAST_CLOSE = 4  # other calls with a close neighbour, whose gaps then give the size of any noise
_NEARLY_ALL = 0.9
_MATERIAL = 0.05  # of the median margin: a smaller gap may be a solver's noise


def neighbours(u: Array) -> list[Array]:
    """For each point, the rows of those just beside it."""
    found = KDTree(u).query_ball_point(u, 1.5 * BESIDE) if len(u) else []
    return [np.array([j for j in rows if j != i], dtype=int) for i, rows in enumerate(found)]


def is_absurd(g: Array, row: int) -> bool:
    """Whether one margin lies many times farther out than nearly all the others."""
    spread = np.abs(g - np.median(g))
    return bool(spread[row] > _CLEAR * np.quantile(spread, _NEARLY_ALL, method="lower"))


def corrupt(u: Array, g: Array, is_stochastic: bool = False) -> Array:
    """Which of the margins `g` at the points `u` are refuted.

    Two noisy outputs can agree by chance, so the gap must also be clear of that between any close
    calls. A stochastic model may truly give a rare, large value: that one must be absurd as well.
    """
    found, close = np.zeros(len(g), dtype=bool), neighbours(u)
    gaps = np.array(
        [abs(g[i] - g[rows[0]]) if len(rows) else np.nan for i, rows in enumerate(close)]
    )
    for i, rows in enumerate(close):
        if len(rows) < 2 or (is_stochastic and not is_absurd(g, i)):
            continue
        others = np.delete(gaps, [i, *rows[-_MOST_NEIGHBOURS:]])
        noise = np.nanmedian(others) if np.sum(~np.isnan(others)) >= _LEAST_CLOSE else 0.0
        for j, k in combinations(rows[-_MOST_NEIGHBOURS:], 2):
            is_between = np.linalg.norm((u[j] + u[k]) / 2 - u[i]) < _MIRRORED * np.linalg.norm(
                u[j] - u[i]
            )
            least = _CLEAR * max(abs(g[j] - g[k]), noise) + _MATERIAL * np.median(np.abs(g))
            found[i] |= is_between and abs(g[i] - (g[j] + g[k]) / 2) > least
    return found
