"""Reading OpenTURNS events."""

import math
from typing import Any

import openturns as ot

from otak.problem.problem import Component, Gate, Limit, Problem
from otak.problem.space import StandardSpace

_EXAMPLE = (
    "ot.ThresholdEvent(ot.CompositeRandomVector(model, ot.RandomVector(inputs)), ot.Less(), 0.0)"
)


def read_event(event: Any) -> Problem:
    """Take an event apart, or say why it cannot be used."""
    if not isinstance(event, ot.RandomVector | ot.RandomVectorImplementation):
        raise TypeError(
            f"event must be an OpenTURNS event, got {type(event).__name__}. Write {_EXAMPLE}."
        )
    event = ot.RandomVector(event)
    if not event.isEvent():
        raise TypeError(f"event is a random vector, not an event. Write {_EXAMPLE}.")
    reader = _Reader()
    root = reader.read(event)
    distribution = reader.antecedent.getDistribution()
    return Problem(
        event=event,
        space=StandardSpace(distribution),
        input_names=_input_names(distribution, reader.models[0]),
        models=tuple(reader.models),
        components=tuple(reader.components),
        limits=tuple(reader.limits),
        gate=root if isinstance(root, Gate) else Gate(True, (root,)),
    )


def _input_names(distribution: ot.Distribution, model: ot.Function) -> tuple[str, ...]:
    """The distribution's names, or the model's if the user has only named those."""
    names = tuple(distribution.getDescription())
    unnamed = all(name in (f"X{i}", "X0", "") for i, name in enumerate(names))
    others = tuple(model.getInputDescription())
    return others if unnamed and others != tuple(f"x{i}" for i in range(len(names))) else names


class _Reader:
    """Walks through an event, and lists each model, component and limit once."""

    def __init__(self) -> None:
        self.antecedent: Any = None
        self.models: list[ot.Function] = []
        self.components: list[Component] = []
        self.limits: list[Limit] = []

    def read(self, event: ot.RandomVector) -> Gate | int:
        kind = event.getImplementation()
        if isinstance(kind, ot.ProcessEvent):
            raise TypeError(
                "event is a ProcessEvent, which otak cannot learn. Reduce the process to a random "
                f"vector (Karhunen-Loeve), then write {_EXAMPLE}."
            )
        if isinstance(kind, ot.UnionEvent | ot.IntersectionEvent):
            members = tuple(self.read(member) for member in kind.getEventCollection())
            if not members:
                raise ValueError(f"event holds an empty {kind.getClassName()}: give it members.")
            return Gate(isinstance(kind, ot.UnionEvent), members)
        model = self._model(event)
        if isinstance(kind, ot.DomainEvent):
            return self._interval(model, event.getDomain().getImplementation())
        operator, threshold = event.getOperator(), event.getThreshold()
        if operator(0.0, 1.0) == operator(1.0, 0.0):
            raise ValueError(
                "The event's operator must be ot.Less, ot.LessOrEqual, ot.Greater or "
                f"ot.GreaterOrEqual, got {operator}."
            )
        if not math.isfinite(threshold):
            raise ValueError(f"The event's threshold must be finite, got {threshold}.")
        sign = 1.0 if operator(0.0, 1.0) else -1.0
        return self._limit(model, 0, sign, threshold, strict=not operator(0.0, 0.0))

    def _interval(self, model: int, domain: Any) -> Gate:
        if not isinstance(domain, ot.Interval):
            raise TypeError(
                "The domain of a DomainEvent must be an ot.Interval. Write another domain as "
                "unions and intersections of ot.ThresholdEvent."
            )
        sides = (
            (-1.0, domain.getLowerBound(), domain.getFiniteLowerBound()),
            (1.0, domain.getUpperBound(), domain.getFiniteUpperBound()),
        )
        limits = tuple(
            self._limit(model, output, sign, bound[output], strict=False)
            for output in range(domain.getDimension())
            for sign, bound, finite in sides
            if finite[output] and math.isfinite(bound[output])
        )
        if not limits:
            raise ValueError("The interval of the DomainEvent has no finite bound: give it one.")
        return Gate(False, limits)

    def _model(self, event: ot.RandomVector) -> int:
        antecedent = event.getAntecedent()
        if self.antecedent is None:
            try:
                antecedent.getDistribution()
            except RuntimeError:
                raise TypeError(
                    f"The inputs of the event have no distribution. Write {_EXAMPLE}."
                ) from None
            self.antecedent = antecedent
        elif antecedent.getId() != self.antecedent.getId():
            raise ValueError(
                "The components of the event are on different input vectors. Build them all on "
                "one ot.RandomVector."
            )
        function = event.getFunction()
        # Functions have no usable equality, but copies of one share their evaluation.
        known = [model.getEvaluation().getId() for model in self.models]
        if function.getEvaluation().getId() in known:
            return known.index(function.getEvaluation().getId())
        self.models.append(function)
        return len(self.models) - 1

    def _limit(self, model: int, output: int, sign: float, threshold: float, strict: bool) -> int:
        known = [(component.model, component.output) for component in self.components]
        if (model, output) not in known:
            name = self.models[model].getOutputDescription()[output]
            self.components.append(Component(model, output, sign, threshold, name))
            known.append((model, output))
        index = known.index((model, output))
        first = self.components[index]
        limit = Limit(index, sign * first.sign, first.sign * (threshold - first.threshold), strict)
        if limit not in self.limits:
            self.limits.append(limit)
        return self.limits.index(limit)
