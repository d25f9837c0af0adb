"""Choosing the surrogate of a group of responses, and holding it to its own errors."""

from dataclasses import dataclass, replace

import numpy as np

from otak._geometry import remoteness
from otak._types import Array
from otak.core.calls import Calls
from otak.core.chart import Chart
from otak.core.shaped import Shaped, ShapedLearner
from otak.core.smooth import Smooth, SmoothLearner
from otak.inference.calibration import error_size, leave_one_out_factor
from otak.surrogates.schedule import is_due

_SPARE_CALLS = 8  # over the inputs: with fewer, no shape can be told from a smooth response
_EXACT = 1e-3  # of a response's spread: one that is foreseen this well has no shape to find
_HOPELESS = 12.0  # a shape whose cost is this far above the smooth one is not fitted at every step
_CENTRAL = 0.25  # a remoteness: half way out, so that no skew of a law makes such a call look far
_SURPRISE = 3.0  # standard deviations: such a call brings a search among the forms forward


@dataclass(frozen=True)
class Limit:
    """Failure lies near this `level` of a response; `sign` is 1 if the safe side is above it."""

    level: float
    sign: float


class GroupLearner:
    """If it has only one response, shapes compete with the smooth process."""

    def __init__(self, chart: Chart, columns: Array, rng: np.random.Generator) -> None:
        self._chart, self.columns, self._rng = chart, columns, rng
        self._smooth = SmoothLearner(chart, columns)
        self._shaped: ShapedLearner | None = None
        self._last: Smooth | Shaped | None = None
        self._inputs: list[bytes] = []
        self._searched_at = self._hopeless_at = 0
        self._surprises: dict[bytes, float] = {}

    def fit(self, calls: Calls, far: Array, beta: float, limit: Limit | None) -> Smooth | Shaped:
        """`far` is over 1 for the calls that lie too far out to matter."""
        before, self._inputs = self._inputs, [row.tobytes() for row in calls.inputs]
        if self._last is not None and self._inputs == before:
            return self._last
        if self._inputs[: len(before)] != before:  # its pieces count on the order of the calls
            self._shaped, self._searched_at = None, 0
        size, is_surprised = len(calls), self._is_surprised(calls, before)
        searches = is_surprised or is_due(size, self._searched_at)
        self._searched_at = size if searches else self._searched_at
        remote = np.maximum(2 * far - 1, 0.0) ** 2
        fitted: Smooth | Shaped = self._smooth.fit(calls.inputs, calls.responses, remote, searches)
        if limit and not self._shaped and self._may_have_shape(fitted, calls):
            column = int(self.columns[0])
            self._shaped = ShapedLearner(self._chart, column, limit.level, limit.sign, self._rng)
        if self._shaped and (is_surprised or is_due(size, self._hopeless_at)):
            shaped = self._shaped.fit(calls.inputs, calls.responses, beta, False)
            excess = self._shaped.cost - self._smooth.cost
            self._hopeless_at = size if excess > _HOPELESS else 0
            is_better = excess < 0 and self._holds(shaped, calls, far <= _CENTRAL, beta)
            fitted = shaped if is_better else fitted
        self._last = replace(fitted, widening=self._widening(fitted, far <= 1))
        return self._last

    def _holds(self, shaped: Shaped, calls: Calls, is_central: Array, beta: float) -> bool:
        """A shape may smooth over the calls far out in its chart, where the evidence can lie."""
        own = calls.only(is_central & (remoteness(self._chart(calls.inputs), beta) > 1))
        if not len(own):
            return True
        drawn = shaped.at(own.inputs)(np.ones((len(own), shaped.fields)))
        errors = np.abs(drawn - own.responses[:, self.columns])
        return bool(errors.max() <= _EXACT * calls.responses[:, self.columns].std())

    def _is_surprised(self, calls: Calls, before: list[bytes]) -> bool:
        new = [row for row, key in enumerate(self._inputs) if key not in before]
        if self._last is None or not new:
            return False
        sizes = self._last.surprises(calls.inputs[new], calls.responses[new][:, self.columns])
        self._surprises.update(zip([self._inputs[row] for row in new], sizes, strict=True))
        return bool(np.any(sizes > _SURPRISE * self._last.widening))

    def _may_have_shape(self, smooth: Smooth | Shaped, calls: Calls) -> bool:
        if len(self.columns) > 1 or len(calls) < len(self._chart.columns) + _SPARE_CALLS:
            return False
        own = calls.responses[:, self.columns]
        return bool(np.abs(smooth.held_out()[0] - own).max() > _EXACT * own.std())

    def _widening(self, fitted: Smooth | Shaped, near: Array) -> float:
        """By the errors with which new calls were foreseen; at first, by leaving calls out."""
        errors = fitted.held_out()[1][near if near.any() else slice(None)]
        keys = (self._inputs[row] for row in np.flatnonzero(near))
        surprises = [self._surprises[key] for key in keys if key in self._surprises]
        prior = leave_one_out_factor(errors, len(self._chart.columns))
        return error_size(surprises, len(near), prior)
