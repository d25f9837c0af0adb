"""Reading what is known of a structure: events that have happened, and measurements."""

import math
import numbers
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import openturns as ot

from otak._storable import Storable
from otak._types import Array
from otak.problem.events import antecedent, checked_event, read_event, solver_identities
from otak.problem.formula import evaluated
from otak.problem.problem import Problem

_EVALUATION = re.compile(r"class=(\w+)Evaluation")
# The kinds of function that OpenTURNS builds out of formulas alone.
_FORMULAS = {"Symbolic", "Linear", "Identity", "Marginal", "Parametric", "Composed", "Aggregated"}
_TRIAL_POINTS = 50  # at which an input must change nothing, to count as unread
_VECTOR = "ot.CompositeRandomVector(model, inputs), with the inputs of the event"


@dataclass(frozen=True)
class Fact(Storable):
    """The event of `problem` has happened; or its threshold was read, with an `error`."""

    problem: Problem
    solver: int | None
    """0 for that of the failure event, more for another, and None for a mere formula."""
    error: ot.Distribution | None = None

    def for_result(self) -> "Fact":
        """Without its costly model, and with the constants that its formulas read now."""
        if self.solver is None:
            return self
        wiring = self.problem.wiring and self.problem.wiring.snapshot()
        return replace(self, problem=replace(self.problem.without_models(), wiring=wiring))


def with_event(facts: Sequence[Fact], failure: Problem, event: Any) -> tuple[Fact, ...]:
    """Each member of an intersection is a fact, as each may be a load case of its own."""
    for member in _members(checked_event(event)):
        facts = (*facts, _fact(facts, failure, member, "event"))
    return tuple(facts)


def with_measurement(
    facts: Sequence[Fact], failure: Problem, vector: Any, value: Any, error: Any
) -> tuple[Fact, ...]:
    if not isinstance(vector, ot.RandomVector | ot.RandomVectorImplementation):
        raise TypeError(f"vector must be {_VECTOR}; got {type(vector).__name__}.")
    if vector.isEvent() or not vector.isComposite():
        raise TypeError(
            f"vector must be {_VECTOR}. For an input that was measured, the model is a formula "
            'such as ot.SymbolicFunction(["R", "S"], ["R"]).'
        )
    if (size := vector.getDimension()) != 1:
        raise ValueError(
            f"vector must have dimension 1, got {size}. Add a measurement for each output, with "
            "model.getMarginal(i)."
        )
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"value must be the number that was read, got {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"value must be finite, got {value!r}.")
    if not isinstance(error, ot.Distribution | ot.DistributionImplementation):
        raise TypeError(f"error must be a law such as ot.Normal(0.0, 0.15), got {error!r}.")
    if error.getDimension() != 1 or not error.isContinuous():
        raise ValueError(
            f"error must be a continuous law of dimension 1, got {error}. For an exact reading, "
            "give a narrow one, such as half of its last digit."
        )
    reading = ot.RandomVector(ot.ThresholdEvent(vector, ot.LessOrEqual(), float(value)))
    fact = _fact(facts, failure, reading, "vector")
    return (*facts, replace(fact, error=ot.Distribution(error)))


def random_reads(fact: Fact) -> list[int]:
    """The random inputs that a `fact` depends on. A solver is taken to read all that it gets."""
    problem, rng = fact.problem, np.random.default_rng(0)
    space, wiring = problem.space, problem.wiring
    x, other = map(space.to_physical, rng.standard_normal((2, _TRIAL_POINTS, space.dimension)))
    responses = rng.lognormal(size=(len(x), len(problem.solver_outputs(0))))

    def seen(points: Array) -> Array:
        if fact.solver is None:
            outputs = [evaluated(model, points) for model in problem.models]
        elif wiring:
            outputs = [wiring.answered(wiring.table(points), responses)]
        else:
            return points
        values = np.column_stack([read.value(outputs[read.model]) for read in problem.components])
        return values if fact.solver is None else np.hstack([values, problem.sent(points)])

    moved = (np.where(np.arange(x.shape[1]) == column, other, x) for column in space.random)
    return space.random[[not np.array_equal(seen(own), seen(x), True) for own in moved]].tolist()


def _members(event: ot.RandomVector) -> Iterator[ot.RandomVector]:
    if isinstance(kind := event.getImplementation(), ot.IntersectionEvent):
        for member in kind.getEventCollection():
            yield from _members(member)
    else:
        yield event


def _fact(facts: Sequence[Fact], failure: Problem, event: ot.RandomVector, name: str) -> Fact:
    problem = read_event(event)
    if failure.held is not None:  # a design has set the law of its events aside
        if facts and antecedent(event).getId() != antecedent(facts[0].problem.event).getId():
            raise ValueError(
                f"{name} is on another random vector than the evidence before it. Build all of "
                "the evidence on one ot.RandomVector."
            )
    elif antecedent(event).getId() != antecedent(failure.event).getId():
        raise ValueError(
            f"{name} is on another random vector than the failure event, so it says nothing of "
            "it. Build both on one ot.RandomVector; a model may leave some of its inputs unread."
        )
    solvers = {solver_identities(f.problem): f.solver for f in facts if f.solver}
    others, solvers[solver_identities(failure)] = len(solvers), 0
    if (own := solver_identities(problem)) in solvers:
        return Fact(problem, solvers[own])
    return Fact(problem, None if all(map(_is_formula, problem.models)) else others + 1)


def _is_formula(function: ot.Function) -> bool:
    text = repr(function.getEvaluation())
    return set(_EVALUATION.findall(text)) <= _FORMULAS and "class=Python" not in text
