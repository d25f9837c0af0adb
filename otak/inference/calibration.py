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
UNCHECKED = 2.0
"""A surrogate that is still learning understates its error by about this factor."""
SHORTEST_MEMORY = 5
"""Errors are averaged over so many calls at least."""

_MEMORY_SHARE = 1 / 8  # of the calls: errors that are older were made by another surrogate
_LARGEST_SURPRISE = 6.0  # standard deviations; one call in a new mode must not stall the run
_LEAST_LATEST, _LATEST_SHARE = 8, 0.25  # of the calls: those that lie near the limit state
_LARGEST_ERROR = 5.0  # standard deviations; one outlier must not set the factor alone
_PRIOR_ERRORS = 4  # of unit size, which steady the factor of a small design
_LEAST_FACTOR = 0.775  # leave-one-out errors may narrow the variance to 60 %, and no further
# A piece with fewer calls than this knows little of its noise, and still less of its mean. No call
# would be drawn to it for the sake of its noise, so only the error on its mean counts.
_FEW_NOISY_CALLS = 12
# The border of a jump has no errors to go by, and can thread between the calls on its two sides.
_SIGNS_FACTOR = 1.7


def reliability_index(probability: float) -> float:
    """Of an estimate, to tell which calls are too far out to matter."""
    return float(-ndtri(np.clip(probability, NOTHING, 0.5)))


def forecast_factor(surprises: Sequence[float], size: int) -> float:
    """The size of the errors at new calls, in standard deviations, after `size` calls."""
    memory = max(SHORTEST_MEMORY, _MEMORY_SHARE * size)
    fading = np.exp(-np.arange(len(surprises))[::-1] / memory)
    squares = np.minimum(np.square(surprises), _LARGEST_SURPRISE**2)
    return float(np.sqrt((fading @ squares + 1) / (fading.sum() + 1)))


def leave_one_out_factor(errors: Array, dimension: int, near: Array | None = None) -> float:
    """The size of the latest leave-one-out `errors`, which are in standard deviations.

    It is raised for a small design, which the process's own parameters have overfitted. Only the
    `near` calls count, as remote ones tell nothing of the errors at the limit state.
    """
    if near is not None and len(near) == len(errors) and near.any():
        errors = errors[near]
    latest = max(_LEAST_LATEST, int(_LATEST_SHARE * (size := len(errors))))
    errors = np.clip(errors[-latest:], -_LARGEST_ERROR, _LARGEST_ERROR)
    factor = np.sqrt((errors @ errors + _PRIOR_ERRORS) / (len(errors) + _PRIOR_ERRORS))
    return float(max(factor, _LEAST_FACTOR) * (1 + min((dimension + 2) / size, 1.0)))


class CalibratedLearner(Generic[Fitted]):
    """The posterior of one component, widened by its own errors unless the run is as published.

    Each part takes the larger of two factors: that of its leave-one-out errors, and that of the
    errors with which the earlier posteriors foresaw each new call.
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
        if not (self.is_noisy and part.noise and (rows := own & near).any()):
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
            left_out = leave_one_out_factor(errors, inputs, near[own])
            factors.append(max(left_out, forecast_factor(surprises, len(own))))
        return factors
