"""Choosing several points a step."""

from collections.abc import Callable

import numpy as np

from otak._types import Array
from otak.surrogates.posterior import Posterior

_SHORTLIST = 2000  # of the best points, among which a batch is spread
# A point comes last if the batch has left it under this share of its variance.
_MOSTLY_EXPLAINED = 0.5
_SPENT = 1e-6  # under this share, it is not chosen at all


def select_batch(
    process: Posterior,
    u: Array,
    sd: Array,
    score: Callable[[Array, Array], Array],
    count: int,
    running: Array,
) -> Array:
    """Indices of up to `count` rows of `u`, each the best given those before it or `running`.

    ``score(rows, sd)`` rates the given rows at the given standard deviations; -inf rules one out.
    A call shrinks the variance whatever it returns, so no value has to be guessed.
    """
    scores = score(np.arange(len(u)), sd)
    rows = np.flatnonzero(scores > -np.inf)
    if (count == 1 and not len(running)) or not len(rows):
        return rows[np.argmax(scores[rows])][None] if len(rows) else rows
    if len(rows) > _SHORTLIST:
        rows = rows[np.argpartition(-scores[rows], _SHORTLIST)[:_SHORTLIST]]
    points = np.vstack([u[rows], running])
    before = np.append(sd[rows], process.predict(running)[1]) ** 2
    variance, updates = before.copy(), np.empty((0, len(points)))
    planned = list(range(len(rows), len(points)))
    chosen: list[int] = []
    while len(chosen) < count:
        if planned:
            best = planned.pop()
        else:
            left = variance[: len(rows)] / before[: len(rows)]
            scores = np.where(left > _SPENT, score(rows, sd[rows] * np.sqrt(left)), -np.inf)
            fresh = np.where(left > _MOSTLY_EXPLAINED, scores, -np.inf)
            best = int(np.argmax(fresh if fresh.max() > -np.inf else scores))
            if scores[best] == -np.inf:
                break
            chosen.append(rows[best])
        link = process.covariance(points[[best]], points)[0] - updates[:, best] @ updates
        if (pivot := max(variance[best], link[best])) > 0:
            updates = np.vstack([updates, link / np.sqrt(pivot)])
            variance = np.maximum(variance - updates[-1] ** 2, 0.0)
        variance[best] = 0.0
    return np.array(chosen, dtype=int)
