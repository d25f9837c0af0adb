"""Several events on the same inputs, each of which has a probability of its own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import openturns as ot

from otak.problem.events import _input_names, _Reader, checked_event, on_one_solver
from otak.problem.problem import Gate, Problem
from otak.problem.space import StandardSpace


def on_inputs(event: Any, inputs: ot.RandomVector) -> ot.RandomVector:
    """`event`, with other `inputs`."""
    kind = (event := checked_event(event)).getImplementation()
    if isinstance(kind, ot.UnionEvent | ot.IntersectionEvent):
        return ot.RandomVector(
            type(kind)([on_inputs(e, inputs) for e in kind.getEventCollection()])
        )
    if isinstance(kind, ot.ProcessEvent):
        return event  # reading it gives the remedy
    if (size := event.getFunction().getInputDimension()) != inputs.getDimension():
        raise ValueError(
            f"event must be on a model of the {inputs.getDimension()} inputs that inputs_at "
            f"describes, got one of {size}. A fixed size is an input too, whose law is an ot.Dirac."
        )
    output = ot.CompositeRandomVector(event.getFunction(), inputs)
    if isinstance(kind, ot.DomainEvent):
        return ot.RandomVector(ot.DomainEvent(output, event.getDomain()))
    return ot.RandomVector(ot.ThresholdEvent(output, event.getOperator(), event.getThreshold()))


class Constraints:
    """Events over `space`, each of which is read once. `law` may name the inputs."""

    def __init__(
        self, space: StandardSpace, law: ot.Distribution, events: Sequence[Any] = ()
    ) -> None:
        self._space, self._law = space, law
        self._inputs, self._reader = ot.RandomVector(space.distribution), _Reader()
        self._events: list[ot.RandomVector] = []
        self._gates: list[Gate] = []
        for event in events:
            self.add(event)

    def add(self, event: Any) -> None:
        event = on_inputs(event, self._inputs)
        _Reader().read(event)  # one that is refused half way must leave nothing behind
        root = self._reader.read(event)
        self._gates.append(root if isinstance(root, Gate) else Gate(True, (root,)))
        self._events.append(event)

    def problem(self) -> Problem:
        """Their union, with a gate for each."""
        reader = self._reader
        problem = Problem(
            event=ot.RandomVector(ot.UnionEvent(self._events)),
            space=self._space,
            input_names=_input_names(self._law, reader.models[0]),
            models=tuple(reader.models),
            components=reader.parts.named_components(),
            limits=tuple(reader.parts.limits),
            gate=Gate(True, tuple(self._gates)),
        )
        return on_one_solver(problem)


def events_of(problem: Problem) -> list[ot.RandomVector]:
    """Those of `Constraints`; a problem without its models has only one."""
    kind = problem.event.getImplementation()
    return list(kind.getEventCollection()) if isinstance(kind, ot.UnionEvent) else []


def constraint(problem: Problem, index: int) -> tuple[Problem, tuple[int, ...]]:
    """One of the constraints alone, and the place in `problem` of each of its components."""
    limits: list[int] = []

    def renumbered(member: Gate | int) -> Any:
        if isinstance(member, Gate):
            return Gate(member.union, tuple(map(renumbered, member.members)))
        limits.extend([member] * (member not in limits))
        return limits.index(member)

    gate = renumbered(problem.gate.members[index])
    places = tuple(dict.fromkeys(problem.limits[limit].component for limit in limits))
    own = [problem.limits[limit] for limit in limits]
    alone = replace(
        problem,
        components=tuple(problem.components[place] for place in places),
        limits=tuple(replace(limit, component=places.index(limit.component)) for limit in own),
        gate=gate,
        costs=problem.costs and tuple(problem.costs[place] for place in places),
        held=None,
    )
    return alone, places
