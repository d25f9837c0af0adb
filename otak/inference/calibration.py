"""Holding a posterior's standard deviation against the errors that it has made."""

from collections.abc import Sequence
from typing import Generic

import numpy as np
from scipy.special import ndtri

from otak._geometry import remoteness
from otak._types import Array
from otak.evaluation.dataset import Dataset
from otak.inference.study import Study
from otak.surrogates.noise import NoiseLaw
from otak.surrogates.posterior import Fitted, Learner, Posterior
from otak.surrogates.wrappers import Calibrated

NOTHING = 1e-14
"""The least probability that is ever claimed."""
MODE_THAT_MATTERS = 0.1
"""A hidden failure mode is searched for down to this share of the probability at least."""
UNCHECKED = 2.0
"""A surrogate that is still learning understates its error by about this factor."""

_MEMORY = 5  # errors fade over so many calls, since older ones were made by another surrogate
_MEMORY_SHARE = 1 / 8  # in a long run, they fade over this share of the calls
_LARGEST_ERROR = 5.0  # times the usual one: one call in a new mode must not set the factor alone
_PRIOR_ERRORS = 4  # what was believed before counts for so many errors, which steadies a few
# A piece with fewer calls than this knows little of its noise, and still less of its mean. No call
# would be drawn to it for the sake of its noise, so only the error on its mean counts.
_FEW_NOISY_CALLS = 12
# The border of a jump has no errors to go by, and can thread between the calls on its two sides. A
# false one that is too sure then explains the failing calls of a whole mode away.
_SIGNS_FACTOR = 1.7


def reliability_index(probability: float) -> float:
    """Of an estimate, to tell which calls are too far out to matter."""
    return float(-ndtri(np.clip(probability, NOTHING, 0.5)))


def error_size(errors: Sequence[float] | Array, calls: int, prior: float = 1.0) -> float:
    """The root mean square of the latest `errors`, which are in standard deviations.

    They were made on a design of so many `calls`. With no errors, it is the `prior`.
    """
    age = np.arange(len(errors))[::-1] / max(_MEMORY, _MEMORY_SHARE * calls)
    fading = np.exp(-age)
    usual = np.median(np.append(np.abs(errors)[age < 1], np.ones(_PRIOR_ERRORS)))
    squares = np.minimum(np.square(errors), (_LARGEST_ERROR * max(usual, 1.0)) ** 2)
    total = fading @ squares + _PRIOR_ERRORS * prior**2
    return float(np.sqrt(total / (fading.sum() + _PRIOR_ERRORS)))


def leave_one_out_factor(errors: Array, dimension: int) -> float:
    """Their `error_size`, raised for a small design, which the parameters have overfitted."""
    return error_size(errors, len(errors)) * (1 + min((dimension + 2) / max(len(errors), 1), 1.0))


class CalibratedLearner(Generic[Fitted]):
    """The posterior of one component, widened by its own errors unless the run is as published.

    The factor of each part is the size of the errors with which the earlier posteriors foresaw each
    new call. Its leave-one-out errors stand in while those are few. Remote calls count for neither,
    as they tell nothing of the errors at the limit state.
    """

    uncalibrated: Fitted
    """The last posterior as the `learner` gave it."""

    def __init__(
        self, study: Study, learner: Learner[Fitted], component: int = 0, is_noisy: bool = False
    ) -> None:
        self._study, self.learner, self._component = study, learner, component
        self.is_noisy = is_noisy
        """Whether the model is known to have noise, whose law is then learnt too."""
        self._active = not study.settings.as_published
        self._surprises: dict[int, float] = {}
        self._last: Posterior | None = None
        self._g, self._bad, self._thorough = np.empty(0), 0, False

    def __call__(self) -> Posterior:
        """The posterior given all the calls so far."""
        return self.update(self._study.data(self._component), self._study.estimate.probability)

    @property
    def widening(self) -> float:
        return self._last.parts[0].widening if self._last else 1.0

    def forget(self) -> None:
        """The next update has news, though the calls are the same."""
        self._bad = -1

    def update(self, data: Dataset, probability: float, thorough: bool = False) -> Posterior:
        """The same object until there is news. `probability` is the estimate so far."""
        seen = self._study.observations(self._component)
        is_known = np.array_equal(data.g, self._g) and len(seen.bad) == self._bad
        if self._last is not None and is_known and thorough <= self._thorough:
            return self._last
        beta = reliability_index(probability) if self._active else np.inf
        near = remoteness(data.u, beta) <= 1
        new = len(self._g) + np.flatnonzero(near[len(self._g) :])
        if self._last is not None and len(self._g) and len(new):
            self._surprises.update(zip(new.tolist(), self._last.surprises(data[new]), strict=True))
        self.uncalibrated = fitted = self.learner.update(data, beta, thorough)
        self._g, self._bad, self._thorough = data.g, len(seen.bad), thorough
        factors = self._factors(fitted, data, near) if self._active else [1.0] * len(fitted.parts)
        parts = [
            Calibrated(part, factor, seen.crash_region, self._law(fitted, index, data, near))
            for index, (part, factor) in enumerate(zip(fitted.parts, factors, strict=True))
        ]
        self._last = fitted.with_parts(parts)
        return self._last

    def _law(self, fitted: Posterior, index: int, data: Dataset, near: Array) -> NoiseLaw | None:
        part, own = fitted.parts[index], fitted.part_of(np.arange(len(data))) == index
        rows = own & near
        if not (self.is_noisy and part.noise and rows.any()):
            return None
        # A piece's own calls come after the points that stand in for its bounds.
        columns = part.values, *part.leave_one_out(), part.noise_shares()
        values, mean, sd, shares = (column[-own.sum() :][near[own]] for column in columns)
        law = NoiseLaw.fit(data.u[rows], values, (mean, sd), shares, rows, part.is_centred)
        is_minor = law.count < _FEW_NOISY_CALLS and rows.sum() < near.sum() / 2
        return law.without_doubt() if is_minor else law

    def _factors(self, fitted: Posterior, data: Dataset, near: Array) -> list[float]:
        owners, factors = fitted.part_of(np.arange(len(data))), []
        for part, errors in enumerate(fitted.residuals()):
            if errors is None:
                factors.append(_SIGNS_FACTOR)
                continue
            own = np.flatnonzero(owners == part).tolist()
            surprises = [self._surprises[row] for row in own if row in self._surprises]
            inputs = 0 if fitted.parts[part].is_held_out else data.u.shape[1]
            if len(own) == len(errors) and near[own].any():
                errors = errors[near[own]]
            factors.append(error_size(surprises, len(own), leave_one_out_factor(errors, inputs)))
        return factors
