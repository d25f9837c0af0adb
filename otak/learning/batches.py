"""Choosing several points a step."""

from collections.abc import Callable

import numpy as np

from otak._types import Array
from otak.surrogates.gaussian_process import GaussianProcess

_SHORTLIST = 2000


def select_batch(
    process: GaussianProcess,
    u: Array,
    sd: Array,
    score: Callable[[Array, Array], Array],
    count: int,
) -> Array:
    """Indices of up to `count` rows of `u`, each the best given calls at those before it.

    ``score(rows, sd)`` rates the given rows at the given standard deviations; -inf rules one out.
    A call shrinks the variance whatever it returns, so no value has to be guessed.
    """
    scores = score(np.arange(len(u)), sd)
    rows = np.flatnonzero(scores > -np.inf)
    if count == 1 or not len(rows):
        return rows[np.argmax(scores[rows])][None] if len(rows) else rows
    if len(rows) > _SHORTLIST:
        rows = rows[np.argpartition(-scores[rows], _SHORTLIST)[:_SHORTLIST]]
    before = sd[rows] ** 2
    variance, chosen = before.copy(), []
    updates = np.empty((0, len(rows)))
    for _ in range(count):
        scores = np.where(variance > 1e-6 * before, score(rows, np.sqrt(variance)), -np.inf)
        # A point that the batch has mostly explained comes after every other.
        fresh = np.where(variance > 0.5 * before, scores, -np.inf)
        best = int(np.argmax(fresh if fresh.max() > -np.inf else scores))
        if scores[best] == -np.inf:
            break
        chosen.append(rows[best])
        link = process.covariance(u[rows[best]][None], u[rows])[0] - updates[:, best] @ updates
        updates = np.vstack([updates, link / np.sqrt(max(variance[best], link[best]))])
        variance = np.maximum(variance - updates[-1] ** 2, 0.0)
        variance[best] = 0.0
    return np.array(chosen, dtype=int)
