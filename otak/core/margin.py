"""The surrogate of a solver, seen as that of one of the event's components."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from otak._types import Array
from otak.core.limit_state import LimitState
from otak.core.surrogate import Surrogate
from otak.problem.envelope import Envelope
from otak.problem.problem import Component, Problem
from otak.surrogates.gp.process import GaussianProcess
from otak.surrogates.kriging import Kriging, KrigingLearner
from otak.surrogates.posterior import Posterior

_SAME_CALL = 0.01  # standard deviations: a call that was told may have been rounded
_BLOCK_NUMBERS = 2_000_000  # responses held at once, which bounds the memory


class ComposedMargin(Posterior):
    """It is what results and their graphs read.

    `design` has standard points and their margins, and `fitted` the inputs of the ordinary calls.
    """

    def __init__(
        self,
        problem: Problem,
        component: Component,
        surrogate: Surrogate,
        design: tuple[Array, Array],
        fitted: Array,
    ) -> None:
        self.problem, self.component, self.fitted = problem, component, fitted
        self.surrogate, self.design, self.values = surrogate.unrounded(), design, design[1]

    @cached_property
    def _limit_state(self) -> LimitState:
        return LimitState(self.problem)

    def _answered(self, table: Array, responses: Array) -> Array:
        return self._limit_state.answered(table, responses)[self.component.model]

    def _outputs(self, u: Array, normals: Array) -> Array:
        """The model's outputs, for each row of `normals` as the errors of all points."""
        table = self._limit_state.table(u)
        responses = self.surrogate.at(self._limit_state.sent(table))
        each = responses(np.repeat(normals[:, None], len(u), axis=1))
        outputs = self._answered(
            np.tile(table, (len(normals), 1)), each.reshape(-1, each.shape[-1])
        )
        return outputs.reshape(len(normals), len(u), -1)

    def _margins(self, u: Array, normals: Array) -> Array:
        width = self._limit_state.width
        blocks = np.array_split(u, len(u) * len(normals) * width // _BLOCK_NUMBERS + 1)
        outputs = (self._outputs(block, normals) for block in blocks if len(block))
        margins = [[self.component.margin_of(y) for y in own] for own in outputs]
        return np.hstack([np.empty((len(normals), 0)), *margins])

    def mean(self, u: Array) -> Array:
        return np.nan_to_num(self._margins(u, np.zeros((1, self.surrogate.fields)))[0], nan=np.inf)

    def predict(self, u: Array) -> tuple[Array, Array]:
        """The deviation is that of the formula's tangent."""
        margins = self._margins(u, np.eye(self.surrogate.fields + 1)[:, 1:])
        sd = np.nan_to_num(np.linalg.norm(margins[1:] - margins[0], axis=0))
        return np.nan_to_num(margins[0], nan=np.inf), sd

    def covariance(self, a: Array, b: Array | None = None) -> Array:
        """That of the formula's tangent too."""
        u = a if b is None else np.vstack([a, b])
        margins = self._margins(u, np.eye(self.surrogate.fields + 1)[:, 1:])
        errors = np.nan_to_num(margins[1:] - margins[0])
        links = np.array(self.surrogate.correlations(self._limit_state.sent_at(u)))
        whole = np.einsum("fi,fj,fij->ij", errors, errors, links)
        return whole if b is None else whole[: len(a), len(a) :]

    def leave_one_out(self) -> tuple[Array, Array]:
        """The responses are left out, with no deviation; NaN for a call that is not ordinary."""
        table, chart = self._limit_state.table(self.design[0]), self.surrogate.groups[0].chart
        gaps, rows = KDTree(chart(self.fitted)).query(chart(self._limit_state.sent(table)))
        outputs = self._answered(table, self.surrogate.held_out()[0][rows])
        return np.where(gaps < _SAME_CALL, self.component.margin_of(outputs), np.nan), 0 * gaps

    def residuals(self) -> list[Array | None]:
        """It has been calibrated on the solver's responses."""
        return [None]

    def failing_outputs(self, envelope: Envelope, u: Array) -> tuple[Array, Array]:
        outputs = self._outputs(u, np.zeros((1, self.surrogate.fields)))[0]
        return envelope.limited, envelope.least(envelope.margins(outputs)) <= 0

    def kriging(self) -> GaussianProcess:
        return KrigingLearner(Kriging(), self.problem.space.dimension).fit(*self.design)
