"""All of an event but its solver: the law of the inputs, and the formulas. These are exact."""

import numpy as np

from otak._types import Array
from otak.problem.design_map import DesignMap
from otak.problem.problem import Problem
from otak.problem.sweep import Slice

FARTHEST = 8.5
"""Standard deviations: no law is sound beyond, so no point is sought there."""
_BLOCK_NUMBERS = 4_000_000  # given to a formula at once, which bounds the memory


class LimitState:
    """A `table` has a row for each point, with all that the formulas read but the responses.

    Several plain models count as one solver, which has the outputs of them all.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self._wiring = problem, problem.wiring
        self.dimension = problem.space.dimension
        self._ends = np.cumsum([len(problem.solver_outputs(m)) for m in range(len(problem.models))])
        self.width = int(self._ends[-1])

    def lifted(self, u: Array) -> Array:
        """The same inputs, as standard points of the `problem`."""
        return u

    def physical(self, u: Array) -> Array:
        x = self.problem.space.to_physical(u)
        if sweep := self.problem.sweep:
            x[:, sweep.column] = np.clip(x[:, sweep.column], sweep.low, sweep.high)
        return x

    def table(self, u: Array) -> Array:
        x = self.physical(u)
        return self._wiring.table(x) if self._wiring else x

    def sent(self, table: Array) -> Array:
        """The solver's inputs."""
        return self._wiring.sent(table) if self._wiring else table

    def sent_at(self, u: Array) -> Array:
        return self.sent(self.table(u))

    def with_sent(self, row: Array, sent: Array) -> Array:
        """A table whose solver's inputs are the rows of `sent`, and all else as in one `row`."""
        table = np.tile(row, (len(sent), 1))
        table[:, self._wiring.sources if self._wiring else slice(None)] = sent
        return table

    def margins(self, table: Array, responses: Array) -> Array:
        """At most 0 at failure, NaN where a formula has no value.

        `responses` has a row for each point, or is a stack of such matrices.
        """
        flat, size = responses.reshape(-1, self.width), len(table)
        margins, block = np.empty(len(flat)), self.block
        for start in range(0, len(flat), block):
            rows = np.arange(start, min(start + block, len(flat)))
            margins[rows] = self._margins(table[rows % size], flat[start : start + block])
        return margins.reshape(responses.shape[:-1])

    @property
    def block(self) -> int:
        """How many points to work on at once."""
        return max(_BLOCK_NUMBERS // (self.width + self.dimension), 1)

    def answered(self, table: Array, responses: Array) -> list[Array]:
        """The outputs of each model."""
        if self._wiring:
            return [self._wiring.answered(table, responses)]
        return np.split(responses, self._ends[:-1], axis=1)

    def _margins(self, table: Array, responses: Array) -> Array:
        problem, gaps = self.problem, []
        outputs = self.answered(table, responses)
        for limit in problem.limits:
            read = problem.components[limit.component]
            gap = read.margin_of(outputs[read.model]) - limit.offset
            gaps.append(np.where(gap == 0, limit.strict * np.finfo(float).tiny, limit.sign * gap))
        return problem.gate.margin(gaps)


class Section(LimitState):
    """The event at one value of a parameter: a swept input, or a design.

    Its `inputs` have a law of their own, on some `axes` of the problem's; the others are idle.
    """

    def __init__(self, problem: Problem, inputs: Slice | DesignMap, axes: Array) -> None:
        super().__init__(problem)
        self.inputs, self.axes = inputs, axes

    def lifted(self, u: Array) -> Array:
        return self.inputs.lift(u[:, self.axes])

    def physical(self, u: Array) -> Array:
        if isinstance(self.inputs, DesignMap):
            return self.inputs.physical(u[:, self.axes])
        return super().physical(self.lifted(u))
