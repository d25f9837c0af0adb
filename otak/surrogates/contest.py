"""A surrogate that has more to go on than the values, held against one that has not."""

import numpy as np

from otak._geometry import remoteness
from otak._types import Array
from otak.evaluation.dataset import Dataset
from otak.surrogates.gp.form_selection import SPARE_CALLS
from otak.surrogates.posterior import Learner, Posterior, contradictions
from otak.surrogates.schedule import is_due

_HARMLESS = 1e-3  # of the margins' range: a smaller error is as good as none
_CLOSE = 0.05  # of that range: an error counts for less at a call that is farther from the limit
_TYPICAL = 0.005  # of that range: see `is_good`


def _errors(posterior: Posterior, data: Dataset, beta: float) -> Array:
    """At each call, from the others, over the range of the margins; NaN at a remote one."""
    near = remoteness(data.u, beta) <= 1
    errors = np.abs(posterior.unwarp(posterior.leave_one_out()[0][-len(data) :]) - data.g)
    spread = np.ptp(data.g[near | ~near.any()]) or 1.0
    errors /= 1 + np.abs(data.g) / (_CLOSE * spread)
    return np.where(near, np.minimum(errors / spread, 1.0), np.nan)


def misfit(
    posterior: Posterior, data: Dataset, beta: float, rows: Array | slice = slice(None)
) -> float:
    """The sum of the logarithms of its leave-one-out errors, which compares any two kinds."""
    return float(np.nansum(np.log(_errors(posterior, data, beta)[rows] + _HARMLESS)))


def is_good(posterior: Posterior, data: Dataset, beta: float) -> bool:
    """Whether its errors are so small that no other kind need be tried."""
    errors = _errors(posterior, data, beta)
    return bool(np.nansum(errors**2) <= _TYPICAL**2 * np.isfinite(errors).sum())


class Contest(Learner[Posterior]):
    """The `helped` learner, unless the `plain` one foresees the calls better from their values.

    A gradient or a coarse model can mislead in ways that no test has shown yet, and the plain
    learner knows more shapes.
    """

    def __init__(self, helped: Learner[Posterior], plain: Learner[Posterior]) -> None:
        self.helped, self._plain = helped, plain
        self.is_helped = True
        """Whether the last posterior was that of the `helped` learner."""
        self._tried_at = 0

    def update(self, data: Dataset, beta: float = np.inf, thorough: bool = False) -> Posterior:
        if not self.helped.suits(data, beta):
            self.is_helped, self._tried_at = False, 0
            return self._plain.update(data, beta, thorough)
        is_time = thorough or is_due(len(data), self._tried_at)
        if not (self.is_helped or is_time):
            return self._plain.update(data, beta, thorough)
        helped = self.helped.update(data, beta, thorough)
        wrong = int(contradictions(helped, data.u, data.g, beta, 0.0 if thorough else 3.0).sum())
        has_enough = np.sum(remoteness(data.u, beta) <= 1) >= data.u.shape[1] + SPARE_CALLS
        is_clear = self.is_helped and not wrong and is_good(helped, data, beta)
        if is_clear or not has_enough or not (is_time or wrong):
            self.is_helped = True
            return helped
        self._tried_at, plain = len(data), self._plain.update(data, beta, thorough)
        theirs = int(contradictions(plain, data.u, data.g, beta, 0.0 if thorough else 3.0).sum())
        self.is_helped = (wrong, misfit(helped, data, beta)) <= (theirs, misfit(plain, data, beta))
        return helped if self.is_helped else plain

    def attend(self, u: Array, weights: Array) -> None:
        self.helped.attend(u, weights)
        self._plain.attend(u, weights)
