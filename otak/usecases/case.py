"""The form of a reference problem."""

from collections.abc import Sequence
from dataclasses import dataclass

import openturns as ot


@dataclass(frozen=True)
class UseCase:
    """A failure event with its known probability.

    Attributes
    ----------
    name : str
    event : :class:`openturns.RandomVector`
        The failure event.
    distribution : :class:`openturns.Distribution`
        The law of the inputs.
    model : :class:`openturns.Function`
        The model; for a system, one output for each component.
    probability : float or None
        The reference, good to 0.1 %; None for parameters that have none.
    source : str
        Where the problem and its reference come from.
    """

    name: str
    event: ot.RandomVector
    distribution: ot.Distribution
    model: ot.Function
    probability: float | None
    source: str


def independent(**marginals: ot.Distribution) -> ot.Distribution:
    distribution = ot.JointDistribution(list(marginals.values()))
    distribution.setDescription(list(marginals))
    return distribution


def standard(dimension: int) -> ot.Distribution:
    return independent(**{f"u{i + 1}": ot.Normal() for i in range(dimension)})


def lognormal(mean: float, variation: float) -> ot.Distribution:
    return ot.LogNormalMuSigma(mean, mean * variation).getDistribution()


def symbolic(distribution: ot.Distribution, formula: str, output: str = "g") -> ot.Function:
    """`formula` may start with definitions, ``var a := ...;``."""
    # A formula that assigns its output would not survive pickling.
    function = ot.SymbolicFunction(list(distribution.getDescription()), [formula])
    function.setOutputDescription([output])
    return function


def margin_case(
    name: str,
    distribution: ot.Distribution,
    model: ot.Function | str,
    probability: float | None,
    source: str,
    threshold: float = 0.0,
    above: bool = False,
) -> UseCase:
    """Failure where the model is at most `threshold`, or at least that if `above`."""
    function = symbolic(distribution, model) if isinstance(model, str) else model
    output = ot.CompositeRandomVector(function, ot.RandomVector(distribution))
    operator = ot.GreaterOrEqual() if above else ot.LessOrEqual()
    event = ot.ThresholdEvent(output, operator, threshold)
    return UseCase(name, event, distribution, function, probability, source)


def component_events(
    distribution: ot.Distribution, formulas: Sequence[str], operator: ot.ComparisonOperator
) -> tuple[list[ot.ThresholdEvent], ot.Function]:
    """One event for each formula, compared with 0, and all the formulas as one model."""
    inputs = ot.RandomVector(distribution)
    models = [symbolic(distribution, f, f"g{i + 1}") for i, f in enumerate(formulas)]
    events = [ot.ThresholdEvent(ot.CompositeRandomVector(m, inputs), operator, 0.0) for m in models]
    return events, ot.AggregatedFunction(models)
