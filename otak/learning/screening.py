"""Predicting on a large population, without the points whose sign is settled."""

from collections.abc import Sequence

import numpy as np

from otak._types import Array
from otak.surrogates.posterior import Posterior

_LONGEST_WAIT = 24  # there are at most so many steps between two full passes
# The wait grows as this share of the steps made: early surrogates change the most.
_WAIT_SHARE = 1.0


class Screen:
    """Means and standard deviations on a population; between full passes, only the open rows.

    `mean` and `sd` are stale outside `rows`. Ask for a full pass before any decision to stop.
    """

    def __init__(self, u: Array, skipping: bool = True) -> None:
        self.u, self._skipping = u, skipping
        self.mean, self.sd = np.empty(0), np.empty(0)
        self.rows = np.empty(0, dtype=int)
        self.is_full = False
        self._updates = self._next_full = 0

    def update(
        self,
        surrogate: Posterior,
        settled_beyond: float,
        full: bool = False,
        levels: Sequence[float] = (0.0,),
    ) -> None:
        self.is_full = full or not self._skipping or self._updates >= self._next_full
        self._updates += 1
        if not self.is_full:
            self.mean[self.rows], self.sd[self.rows] = surrogate.predict(self.u[self.rows])
            return
        self.mean, self.sd = surrogate.predict(self.u)
        near = [np.abs(self.mean - level) / settled_beyond < self.sd for level in levels]
        self.rows = np.flatnonzero(np.any(near, axis=0))
        self._next_full = self._updates + min(int(_WAIT_SHARE * self._updates), _LONGEST_WAIT)
