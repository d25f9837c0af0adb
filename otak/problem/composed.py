"""A costly solver inside cheap formulas, as an OpenTURNS function."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import openturns as ot

from otak._types import Array
from otak.problem.pickling import python_objects
from otak.problem.wiring import Wiring
from otak.problem.worst_case import Shared, field_values

_WIRED = re.compile(r"(class=MarginalEvaluation evaluation=)*class=PythonEvaluation name=Wired ")
_INDICES = re.compile(r" indices=\[([\d,]*)\]")


class ComposedModel(ot.Function):
    """A costly solver between two cheap formulas, wired by the names of their inputs and outputs.

    :class:`AdaptiveReliability` learns only the solver's responses, and applies the formulas
    exactly. So an input that only a formula reads costs no call, and the same calls serve another
    formula, threshold or law. To OpenTURNS it is a plain function. :doc:`/composed` is a tutorial.

    Parameters
    ----------
    solver : :class:`openturns.Function` or :class:`openturns.PointToFieldFunction`
        The costly part, with named inputs and outputs. Each input is an output of `before`, or
        else the model's input of that name.
    inputs : list of str
        The names of the model's inputs, in the order of their distribution.
    before : function, optional
        Computes inputs of the solver from the model's inputs.
    after : function, optional
        Computes the model's outputs from its inputs, the outputs of `before` and those of the
        solver. By default the model gives the solver's outputs.

    Notes
    -----
    A formula is an :class:`openturns.Function`, whose input description says what it reads, or a
    Python function, whose parameters do. The latter gets one NumPy array for each name, with a row
    for each point, and returns an array or a dict of named arrays. The name ``stress`` gives
    ``stress_0``, ``stress_1`` and so on as one matrix.

    The journal, :meth:`~AdaptiveReliability.ask`, :meth:`~AdaptiveReliability.tell`, an initial
    design and a result's samples of calls all hold the solver's own inputs and outputs.

    Examples
    --------
    >>> import openturns as ot
    >>> import otak
    >>> solver = ot.SymbolicFunction(["F", "t"], ["stress"], "stress := 6 * F / t^2")
    >>> model = otak.ComposedModel(
    ...     solver,
    ...     ["t0", "loss", "F", "fy"],
    ...     before=lambda t0, loss: {"t": t0 - loss},
    ...     after=lambda stress, fy: fy - abs(stress),
    ... )
    >>> print(model([12.0, 2.0, -1000.0, 235.0]))
    [175]
    """

    def __init__(
        self, solver: Any, inputs: Sequence[str], before: Any = None, after: Any = None
    ) -> None:
        if isinstance(solver, ot.PointToFieldFunction | ot.PointToFieldFunctionImplementation):
            source = ot.PointToFieldFunction(solver)
            function = field_values(source)
        elif isinstance(solver, ot.Function | ot.FunctionImplementation):
            source = function = ot.Function(solver)
        else:
            raise TypeError(
                "solver must be an ot.Function or an ot.PointToFieldFunction, got "
                f"{type(solver).__name__}. Wrap Python code in ot.PythonFunction."
            )
        own = _names("The solver's input description", function.getInputDescription())
        responses = list(function.getOutputDescription())
        wiring = Wiring.by_names(_names("inputs", inputs), own, responses, before, after)
        super().__init__(ot.Function(Wired(source, function, wiring)))

    def __deepcopy__(self, memo: Any) -> "ComposedModel":
        """OpenTURNS would pass this object to the constructor, in place of a solver."""
        twin = ot.Function.__new__(type(self))
        ot.Function.__init__(twin, self)
        return twin


def _names(what: str, given: Any) -> list[str]:
    names = list(given) if isinstance(given, list | tuple | ot.Description) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(f'{what} must be a list of names such as ["E", "F"], got {given!r}.')
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{what} has {twice[0]!r} twice. Give each input a name of its own.")
    return names


class Wired(Shared):
    """The function of a `ComposedModel`. `source` is the `solver` as the user gave it."""

    def __init__(self, source: Any, solver: ot.Function, wiring: Wiring) -> None:
        super().__init__(len(wiring.inputs), len(wiring.outputs))
        self.setInputDescription(list(wiring.inputs))
        self.setOutputDescription(wiring.output_names)
        self.source, self.solver, self.wiring = source, solver, wiring

    @staticmethod
    def behind(function: ot.Function) -> "Wired | None":
        """Of a composed model or one of its marginals; an event keeps no Python class."""
        text = repr(function.getEvaluation())
        if not _WIRED.match(text):
            return None
        own = next(found for found in python_objects(function) if isinstance(found, Wired))
        wiring = own.wiring
        for indices in _INDICES.findall(text):
            wiring = wiring.marginal(list(map(int, indices.split(","))))
        return Wired(own.source, own.solver, wiring)

    def _exec(self, x: Any) -> Array:
        return self._exec_sample([list(x)])[0]

    def _exec_sample(self, x: Any) -> Array:
        table = self.wiring.table(np.array(x, dtype=float))
        responses = np.array(self.solver(ot.Sample(self.wiring.sent(table))))
        return np.ascontiguousarray(self.wiring.answered(table, responses))
