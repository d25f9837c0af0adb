"""OpenTURNS's FORM, with its calls made through the loop."""

from collections.abc import Callable, Generator
from typing import Any

import numpy as np
import openturns as ot
from scipy.spatial.distance import cdist

from otak._callbacks import interruptible, is_interruption, quiet_openturns
from otak._types import Array
from otak.inference.request import Request
from otak.inference.study import Study
from otak.sampling.subset import standard_event

# The long step rides over a solver's noise and keeps the Kriging well conditioned; the short one
# is for a sharp bend.
_STEPS = (0.05, 0.001)
_TOLERANCE = 0.1  # a centre of sampling needs no more
_MOST_ITERATIONS = 15
_FARTHEST = 12.0
_ORIGIN_VALUE = 50.0  # on a margin of order 1, the solver's line search creeps
# This value for a point too far out makes the solver shorten its step.
_BARRIER = 1e3 * _ORIGIN_VALUE
_ON_LIMIT_STATE = 0.02 * _ORIGIN_VALUE  # a margin this small counts as 0
_RESIDUAL = 5 * _TOLERANCE  # this is the solver's largest residual error
_SAME_POINT = 1e-4  # the way to the physical space and back is not exact
_LOST = f"it did not settle on the limit state in {_MOST_ITERATIONS} iterations"

Margin = Callable[[Array], Array | None]


def run_form(margin: Margin, dimension: int) -> Array | str | None:
    """The design point of `margin`, or why there is none; None once `margin` has returned None."""
    found = _attempt(margin, dimension, _STEPS[0])
    return _attempt(margin, dimension, _STEPS[1]) if found is _LOST else found


def _attempt(margin: Margin, dimension: int, step: float) -> Array | str | None:
    shifts = np.vstack([np.zeros(dimension), step * np.eye(dimension)])
    if (origin := margin(shifts[:1])) is None:
        return None
    if origin[0] <= 0:
        return shifts[0]  # failure is common: there is no better place to sample around
    ended: list[str | None] = []

    def values(u: Array) -> Array:
        if not ended:
            if not np.linalg.norm(u[0]) < _FARTHEST:  # too long a step: have it shortened
                return np.full(len(u), _BARRIER)
            if (g := margin(u)) is not None:
                return _ORIGIN_VALUE * g / origin[0]
            ended.append(None)
        return np.zeros(len(u))  # an exception would be printed on its way through OpenTURNS

    def gradient(point: Any) -> Array:
        g = values(np.array(point) + shifts)
        if not ended and (g == g[0]).all():
            ended.append("the model is flat at one of its steps")
        return (g[1:] - g[0])[:, None] / step

    function = ot.PythonFunction(
        dimension, 1, lambda point: values(np.array(point)[None]), gradient=gradient
    )
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint([0.0] * dimension)
    solver.setMaximumIterationNumber(_MOST_ITERATIONS)
    solver.setMaximumAbsoluteError(_TOLERANCE)
    solver.setMaximumRelativeError(_TOLERANCE)
    solver.setMaximumResidualError(_RESIDUAL)
    solver.setMaximumConstraintError(_ON_LIMIT_STATE)
    form = ot.FORM(solver, standard_event(function))
    try:
        with quiet_openturns(), interruptible():
            form.run()
    except (RuntimeError, TypeError) as error:
        if is_interruption(error):
            raise KeyboardInterrupt from error
        ended.append(_LOST)
    return ended[0] if ended else np.array(form.getResult().getStandardSpaceDesignPoint())


def search_design_point(study: Study) -> Generator[Request, None, Array | str]:
    """FORM is replayed on the known calls up to the first that is missing, which is then asked."""
    component, missing = study.problem.components[0], []

    def margin(u: Array) -> Array | None:
        seen = study.observations()
        gaps = cdist(u, seen.u)
        unknown = gaps.min(axis=1, initial=np.inf) > _SAME_POINT
        if unknown.any():
            missing.append(u[unknown])
            return None
        return component.margin_of(seen.y[gaps.argmin(axis=1)])

    while (found := run_form(margin, study.dimension)) is None:
        u = missing.pop()
        if not study.is_new(u).all():
            return "the model gave no value at one of its steps"
        yield Request(u, wait=True)
    return found
