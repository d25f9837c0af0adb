"""Functions of the standard space as OpenTURNS functions of the physical inputs."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import openturns as ot

from otak._types import Array
from otak.problem.problem import Problem


class _Physical(ot.OpenTURNSPythonFunction):
    def __init__(
        self, problem: Problem, function: Callable[[Array], Array], names: Sequence[str]
    ) -> None:
        super().__init__(problem.space.physical_dimension, len(names))
        self.setInputDescription(list(problem.input_names))
        self.setOutputDescription(list(names))
        self._space, self._function = problem.space, function

    def _exec_sample(self, x: Any) -> Array:
        u = self._space.to_standard(np.array(x, dtype=float))
        inside = ~np.isnan(u).any(axis=1)
        y = np.full((len(u), self.getOutputDimension()), np.nan)
        if inside.any():
            y[inside] = self._function(u[inside]).reshape(inside.sum(), -1)
        return y

    def _exec(self, x: Any) -> Array:
        return self._exec_sample([list(x)])[0]


def physical_function(
    problem: Problem, function: Callable[[Array], Array], names: Sequence[str]
) -> ot.Function:
    """It returns NaN at a point outside the support of the inputs."""
    return ot.Function(_Physical(problem, function, names))


def named_point(values: Any, names: Sequence[str]) -> ot.PointWithDescription:
    point = ot.PointWithDescription(ot.Point(list(values)))
    point.setDescription(list(names))
    return point
