"""The surrogate of one response that has a kink, a jump, a pole or a ridge."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from otak._storable import Storable
from otak._types import Array
from otak.core.chart import Chart, ChartChange
from otak.surrogates.gp.form_selection import shared_cost
from otak.surrogates.posterior import Posterior, standardised
from otak.surrogates.selection import KindSelection

# The border of a jump has no errors to calibrate it by, and can thread between its calls.
_BORDER_WIDENING = 1.7


@dataclass(frozen=True)
class Shaped(Storable):
    """The response is ``level + sign * g``, where the `posterior` of g has one field a part."""

    columns: Array
    chart: Chart
    posterior: Posterior
    level: float
    sign: float
    called: Array
    """The response at each call."""
    widening: float = 1.0

    @property
    def fields(self) -> int:
        return len(self.posterior.parts)

    @property
    def is_smooth(self) -> bool:
        return not self.posterior.has_kinks

    def at(self, inputs: Array) -> Callable[[Array], Array]:
        points, moments = self.chart(inputs), []
        for part, errors in zip(self.posterior.parts, self.posterior.residuals(), strict=True):
            mean, sd = part.widened(points, _BORDER_WIDENING if errors is None else self.widening)
            moments.append((mean, np.hypot(sd, part.noise)))

        def responses(normals: Array) -> Array:
            parts = [(mean + sd * normals[..., i]).ravel() for i, (mean, sd) in enumerate(moments)]
            return self._responses(self.posterior.combine(parts)).reshape(*normals.shape[:-1], 1)

        return responses

    def correlations(self, inputs: Array) -> list[Array]:
        points, matrices = self.chart(inputs), []
        for part in self.posterior.parts:
            matrix = self.widening**2 * part.covariance(points) + part.noise**2 * np.eye(
                len(points)
            )
            sd = np.sqrt(np.maximum(np.diagonal(matrix), np.finfo(float).tiny ** 0.5))
            matrices.append(np.clip(matrix / np.outer(sd, sd), -1.0, 1.0))
            np.fill_diagonal(matrices[-1], 1.0)
        return matrices

    def held_out(self) -> tuple[Array, Array]:
        """Past a pole a solver returns anything, so all such values count as foreseen."""
        posterior, foreseen, errors = self.posterior, self.called.copy(), 0 * self.called
        own = slice(-len(rows := posterior.fitted_rows(len(foreseen))), None)
        mean, sd = (column[own] for column in posterior.leave_one_out())
        errors[rows] = np.where(sd > 0, standardised(posterior.values[own] - mean, sd), 0.0)
        foreseen[rows] = self._responses(posterior.unwarp(mean))
        return foreseen[:, None], np.abs(errors)

    def surprises(self, inputs: Array, responses: Array) -> Array:
        """A call is taken to belong to the part that it surprises the least."""
        points, g, sizes = self.chart(inputs), self.sign * (responses[:, 0] - self.level), []
        for part, errors in zip(self.posterior.parts, self.posterior.residuals(), strict=True):
            if errors is not None:
                mean, sd = part.predict(points)
                sizes.append(np.abs(standardised(part.warp(g) - mean, np.hypot(sd, part.noise))))
        return np.min(sizes, axis=0)

    def _responses(self, g: Array) -> Array:
        return self.level + self.sign * g


class ShapedLearner:
    """For the response in `column`, which fails near a `level`, on its side of this `sign`."""

    def __init__(
        self, chart: Chart, column: int, level: float, sign: float, rng: np.random.Generator
    ) -> None:
        self._chart, self._column, self.level, self._sign = chart, column, level, sign
        features = [None, *(ChartChange(chart, other) for other in chart.variants()[1:])]
        self._kinds = KindSelection(len(chart.columns), features, rng)
        self.cost = np.inf
        """Like that of a `SmoothLearner`."""

    def fit(self, inputs: Array, responses: Array, beta: float, thorough: bool) -> Shaped:
        g = self._sign * (responses[:, self._column] - self.level)
        cost, posterior = self._kinds.best(self._chart(inputs), g, thorough, beta)
        self.cost = cost - shared_cost(len(g), float(np.median(np.abs(g))) or 1.0)
        columns = np.array([self._column])
        return Shaped(
            columns, self._chart, posterior, self.level, self._sign, responses[:, self._column]
        )
