"""Filling in the templates over the spread of the inputs, before any call is paid for."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import openturns as ot

from otak._types import Array
from otak.evaluation.external.errors import SolverError, printable
from otak.evaluation.external.solver import Solver
from otak.evaluation.external.templates import Rounding
from otak.evaluation.header import SOLVER_PREFIX
from otak.problem.problem import Problem

# In standard deviations. Rounding by a step moves a probability of 1e-4 by up to 2 %.
_FINE_STEP = 0.01
# A format that cannot tell three values this far apart moves it by up to 10 %, or more.
_COARSE_STEP = 0.025
_OFF_CENTRE = 0.3  # a symmetric expression is flat at the median
_FAR = 5.0  # as far as the calls of a rare event go
_FINE = _OFF_CENTRE + _FINE_STEP * np.arange(3)
_COARSE = _OFF_CENTRE + _COARSE_STEP * np.arange(3)
# A discrete input only moves over longer steps.
_WIDE = np.array([-1.0, 0.0, 1.0])
_ENDS = np.array([-_FAR, _FAR])
# An input that is echoed in full in a comment does not reach the solver.
_COMMENT = re.compile(rb"^[ \t]*(?:\*[* ]|[#$!%;]|//).*", re.MULTILINE)


def rehearse(problem: Problem) -> None:
    """Refuse formats that erase an input or fail at the median; warn of those that come close."""
    if not Solver.living:
        return
    space = problem.space
    centre = space.to_physical(np.zeros((1, space.dimension)))
    for model, solver_model in zip(problem.models, problem.solvers, strict=True):
        for solver, (median,) in _solvers(solver_model.getEvaluation(), problem.sent(centre)):
            try:
                solver.fill(median)
            except SolverError as error:
                raise ValueError(
                    f"At the median of the inputs, {centre[0].tolist()}: {error}"
                ) from None
        if SOLVER_PREFIX in repr(solver_model.getEvaluation()):
            for column in range(space.physical_dimension):
                _rehearse(solver_model, problem, column, model.getInputDescription()[column])


def _solvers(evaluation: Any, x: Array) -> Iterator[tuple[Solver, Array]]:
    """Each solver inside a function, with the points that it gets when the function gets `x`."""
    if SOLVER_PREFIX not in repr(evaluation):
        return  # getImplementation() would copy a Python model, and never free it
    own = evaluation.getImplementation()
    kind = type(own).__name__
    if kind == "ComposedEvaluation":
        left, right = own.getLeftEvaluation(), own.getRightEvaluation()
        yield from _solvers(right, x)
        # Python code may be costly itself, so it is never run for a rehearsal.
        if SOLVER_PREFIX in repr(left) and "Python" not in repr(right):
            yield from _solvers(left, np.array(right(ot.Sample(x))))
    elif kind == "ParametricEvaluation":
        full = np.empty((len(x), own.getFunction().getInputDimension()))
        full[:, list(own.getInputPositions())] = x
        full[:, list(own.getParametersPositions())] = own.getParameter()
        yield from _solvers(own.getFunction().getEvaluation(), full)
    elif hasattr(own, "getFunctionsCollection"):
        for function in own.getFunctionsCollection():
            yield from _solvers(function.getEvaluation(), x)
    elif hasattr(own, "getEvaluation"):
        yield from _solvers(own.getEvaluation(), x)
    else:
        text = repr(evaluation)
        if re.search("ComposedEvaluation|ParametricEvaluation", text):
            return
        names = list(evaluation.getInputDescription())
        found = {s.digest: s for s in list(Solver.living) if s.inputs == names}
        yield from ((s, x) for s in found.values() if SOLVER_PREFIX + s.digest in text)


def _along(problem: Problem, column: int, steps: Array) -> Array:
    """Points that differ in one input, by `steps` standard deviations."""
    space = problem.space
    # Off the centre, as a factor that is 0 there would hide the other.
    x = space.to_physical(np.full((len(steps), space.dimension), _OFF_CENTRE))
    if column in space.random:
        x[:, column] = space.to_physical(np.outer(steps, space.random == column))[:, column]
    else:
        x[0, column] = 0.0  # a constant is erased if it is written as 0
    return x


def _rehearse(model: ot.Function, problem: Problem, column: int, name: str) -> None:
    is_constant = column not in problem.space.random

    def seen(steps: Array) -> Iterator[tuple[Solver, Array]]:
        return _solvers(model.getEvaluation(), problem.sent(_along(problem, column, steps)))

    def erases(steps: Array, rounding: Rounding) -> bool:
        return any(_erases(solver, x, rounding) for solver, x in seen(steps))

    try:
        is_erased = erases(_COARSE, Rounding.TO_COUNTS) or erases(_WIDE, Rounding.TO_COUNTS)
        if is_erased or erases(_ENDS, Rounding.NONE):
            how = (
                "0" if is_constant else f"values {_COARSE_STEP:g} standard deviations or more away"
            )
            raise ValueError(
                f"The format of {name} is too coarse: the solver gets the same deck as for {how}, "
                "so the probability would be that of another model. Write it with more digits, "
                f"as {{{{ {name} }}}} and the filter fit do."
            )
        if is_constant:
            return
        if erases(_FINE, Rounding.TO_COUNTS):
            ot.Log.Warn(
                f"otak: the format of {name} is coarse for its spread, which may move a small "
                "probability by a few per cent. Write it with more digits."
            )
        for solver, x in seen(_ENDS):
            for point in x:
                solver.fill(point)
    except SolverError as error:
        warning = f"calls will fail for some values of {name} within {_FAR:g} standard deviations"
        ot.Log.Warn(printable(f"otak: {warning}. {error}"))


def _decks(solver: Solver, point: Array, rounding: Rounding) -> list[Any]:
    """All that the solver gets, and the same without its comments."""
    files, arguments = solver.fill(point, rounding)
    return [(files, arguments), ([_COMMENT.sub(b"", data) for data in files.values()], arguments)]


def _erases(solver: Solver, x: Array, rounding: Rounding) -> bool:
    """Whether two neighbours in `x` give one deck, and would not with less `rounding`.

    A step that the author means, such as ``max(t, 0)`` or an ``if``, stays with less rounding.
    """
    try:
        decks = [_decks(solver, point, Rounding.ALL) for point in x]
        for i in range(len(x) - 1):
            same = [a == b for a, b in zip(decks[i], decks[i + 1], strict=True)]
            if any(same) and (x[i] != x[i + 1]).any():
                exact = zip(
                    *(_decks(solver, point, rounding) for point in x[i : i + 2]), strict=True
                )
                if any(is_same and a != b for is_same, (a, b) in zip(same, exact, strict=True)):
                    return True
    except SolverError:
        pass  # a deck that cannot be filled in fails its call, and erases nothing
    return False
