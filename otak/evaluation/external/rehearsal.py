"""Filling in the templates over the spread of the inputs, before any call is paid for."""

import numpy as np
import openturns as ot

from otak.evaluation.external.errors import SolverError
from otak.evaluation.external.solver import Solver
from otak.evaluation.header import solver_digests
from otak.problem.problem import Problem

# In standard deviations. Rounding by a step moves a probability of 1e-4 by up to 2 %.
_STEP = 0.01
_OFF_CENTRE = 0.3  # a symmetric expression is flat at the median
_FAR = 5.0  # as far as the calls of a rare event go


def rehearse(problem: Problem) -> None:
    """Warn of formats that are too coarse or too narrow; refuse one that fails at the median."""
    for model in problem.models:
        digests, names = solver_digests(model), list(model.getInputDescription())
        # Behind a function that changes its inputs, a solver's own spread is unknown.
        own = {
            s.digest: s for s in list(Solver.living) if s.digest in digests and s.inputs == names
        }
        for solver in own.values():
            _rehearse(solver, problem)


def _rehearse(solver: Solver, problem: Problem) -> None:
    space = problem.space
    centre = space.to_physical(np.zeros((1, space.dimension)))[0]
    try:
        solver.fill(centre)
    except SolverError as error:
        raise ValueError(f"At the median of the inputs, {centre.tolist()}: {error}") from None
    steps = np.append(_OFF_CENTRE + _STEP * np.arange(3), [-_FAR, _FAR])
    for axis, column in enumerate(space.random):
        name = solver.inputs[column]
        x = np.tile(centre, (len(steps), 1))
        x[:, column] = space.to_physical(np.outer(steps, np.eye(space.dimension)[axis]))[:, column]
        try:
            a, b, c = map(solver.fill, x[:3])
            if len(set(x[:3, column])) == 3 and b in (a, c):
                ot.Log.Warn(
                    f"otak: the format of {name} is too coarse for its spread: the solver gets the "
                    f"same deck for values that are {_STEP:g} standard deviations apart. Write it "
                    "with more digits."
                )
            for point in x[3:]:
                solver.fill(point)
        except SolverError as error:
            ot.Log.Warn(
                f"otak: calls will fail for some values of {name} within {_FAR:g} standard "
                f"deviations. {error}"
            )
