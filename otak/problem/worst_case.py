"""The event that any of many outputs leaves its limits."""

from contextvars import ContextVar
from typing import Any

import numpy as np
import openturns as ot

from otak import _checks
from otak._types import Array
from otak.problem.envelope import Envelope

_NAME = "otak_least_margin"
_BLOCK_NUMBERS = 5_000_000  # outputs held at once, when another algorithm sends a large sample
_inquiry: ContextVar[list["LeastMargin"] | None] = ContextVar("inquiry", default=None)


class WorstCaseEvent(ot.ThresholdEvent):
    """The event that any output of a model reaches or passes one of its limits.

    :class:`AdaptiveReliability` learns every output from each call, which takes far fewer calls
    than their maximum does. To OpenTURNS it is a threshold event on the least margin, each taken
    over the size of its limit, or over half the band between two. It can be a member of a union.

    Parameters
    ----------
    model : :class:`openturns.Function` or :class:`openturns.PointToFieldFunction`
        With 20 000 outputs at most. Those of a field are its values, vertex after vertex.
    inputs : :class:`openturns.RandomVector` or :class:`openturns.Distribution`
        The members of a union must share one random vector.
    lower, upper : float or sequence of float, optional
        One number, or one for each output; for a field, also one for each of its dimensions.
        None or an infinite value is no limit.

    Examples
    --------
    >>> import openturns as ot
    >>> import otak
    >>> ot.RandomGenerator.SetSeed(0)
    >>> model = ot.SymbolicFunction(["a", "b"], ["a + b", "a - b", "0.1 * a"])
    >>> algo = otak.AdaptiveReliability(otak.WorstCaseEvent(model, ot.Normal(2), upper=5.0))
    >>> algo.run()
    >>> [round(share, 1) for share in algo.getResult().getOutputShares()]
    [0.5, 0.5, 0.0]
    """

    def __init__(self, model: Any, inputs: Any, lower: Any = None, upper: Any = None) -> None:
        if isinstance(model, ot.PointToFieldFunction | ot.PointToFieldFunctionImplementation):
            model = ot.PointToFieldFunction(model)
            mesh = model.getOutputMesh()
            shape = mesh.getVerticesNumber(), model.getOutputDimension()
        elif isinstance(model, ot.Function | ot.FunctionImplementation):
            model, mesh = ot.Function(model), None
            shape = 1, model.getOutputDimension()
        else:
            raise TypeError(
                "model must be an ot.Function or an ot.PointToFieldFunction, got "
                f"{type(model).__name__}. Wrap Python code in ot.PythonFunction."
            )
        inputs = _random_vector(inputs, model.getInputDimension())
        names = list(model.getOutputDescription())
        lower, upper = _by_output("lower", lower, names), _by_output("upper", upper, names)
        limits = _limits("lower", lower, -np.inf, shape), _limits("upper", upper, np.inf, shape)
        function = ot.Function(LeastMargin(model, Envelope(*limits, mesh)))
        super().__init__(ot.CompositeRandomVector(function, inputs), ot.LessOrEqual(), 0.0)


def _random_vector(inputs: Any, dimension: int) -> ot.RandomVector:
    kinds = ot.RandomVector, ot.RandomVectorImplementation
    if not isinstance(inputs, (*kinds, ot.Distribution, ot.DistributionImplementation)):
        raise TypeError(
            f"inputs must be an ot.RandomVector or a distribution, got {type(inputs).__name__}."
        )
    if inputs.getDimension() != dimension:
        raise ValueError(
            f"inputs must have the model's {dimension} inputs, got {inputs.getDimension()}."
        )
    return ot.RandomVector(inputs)


def _by_output(name: str, given: Any, names: list[str]) -> Any:
    """A table of limits has a row for each vertex, and a column for each output."""
    ordered = _checks.by_label(name, given, names)
    return given if ordered is given else ordered.T


def _limits(name: str, given: Any, none: float, shape: tuple[int, int]) -> Array:
    size = shape[0] * shape[1]
    try:
        entries = np.array(given, dtype=object).ravel()
        if any(isinstance(entry, str | bool) for entry in entries):
            raise TypeError
        values = np.array([none if entry is None else entry for entry in entries], dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or a list of numbers, got {given!r}.") from None
    if len(values) not in (1, shape[1], size):
        raise ValueError(
            f"{name} must be one number, or one for each of the {size} outputs; got {len(values)}."
        )
    if np.isnan(values).any():
        raise ValueError(f"{name} holds NaN: write None for an output without that limit.")
    return np.resize(values, size)


class Shared(ot.OpenTURNSPythonFunction):
    def __deepcopy__(self, memo: Any) -> "Shared":
        return self  # OpenTURNS copies Python functions, which would part us from the user's model


class _Values(Shared):
    """A field function's values as one point."""

    def __init__(self, field: ot.PointToFieldFunction) -> None:
        vertices = range(field.getOutputMesh().getVerticesNumber())
        names = [f"{name}_{i}" for i in vertices for name in field.getOutputDescription()]
        super().__init__(field.getInputDimension(), len(names))
        self.setInputDescription(list(field.getInputDescription()))
        self.setOutputDescription(names)
        self._field = field

    def _exec(self, x: Any) -> Array:
        return np.ravel(self._field(x))


def field_values(field: ot.PointToFieldFunction) -> ot.Function:
    return ot.Function(_Values(field))


class LeastMargin(Shared):
    """The function of a `WorstCaseEvent`: the `envelope` of the outputs of `source`."""

    def __init__(self, source: Any, envelope: Envelope) -> None:
        super().__init__(source.getInputDimension(), 1)
        self.setInputDescription(list(source.getInputDescription()))
        self.setOutputDescription([_NAME])
        self.source, self.envelope = source, envelope
        self.model = source if envelope.mesh is None else field_values(source)

    @staticmethod
    def behind(function: ot.Function) -> "LeastMargin | None":
        """A union or a pickle keeps no Python class of an event, so its function is asked."""
        if not repr(function.getEvaluation()).startswith("class=PythonEvaluation name=LeastMargin"):
            return None
        if list(function.getOutputDescription()) != [_NAME]:
            return None
        found = list[LeastMargin]()
        token = _inquiry.set(found)
        try:
            function(ot.Point(function.getInputDimension()))
        finally:
            _inquiry.reset(token)
        return found[0]

    def _exec(self, x: Any) -> list[float]:
        if (found := _inquiry.get()) is not None:
            found.append(self)
            return [0.0]
        return [float(self.envelope(np.array(self.model(x))))]

    def _exec_sample(self, x: Any) -> Array:
        x, size = np.array(x), _BLOCK_NUMBERS // len(self.envelope.lower)
        blocks = (np.array(self.model(x[i : i + size])) for i in range(0, len(x), size))
        return np.concatenate([np.empty(0), *map(self.envelope, blocks)])[:, None]
