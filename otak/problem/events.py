"""Reading OpenTURNS events."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import openturns as ot

from otak.problem.composed import Wired
from otak.problem.envelope import Envelope
from otak.problem.problem import Gate, Parts, Problem, joined
from otak.problem.space import StandardSpace
from otak.problem.worst_case import LeastMargin

_EXAMPLE = (
    "ot.ThresholdEvent(ot.CompositeRandomVector(model, ot.RandomVector(inputs)), ot.Less(), 0.0)"
)
# ot.ThresholdEvent(vector, interval) tests min(y - (a), (b) - y, ...) > 0, composed with the model.
_DISTANCE = re.compile(
    r"class=ComposedEvaluation name=\w+ leftFunction=class=SymbolicEvaluation name=\w+ "
    r"inputVariablesNames=\[([\w,]+)\] outputVariablesNames=\[\w+\] formulas=\[min\(([^\]]+)\)\] "
)
_NUMBER = r"\((-?(?:\d[\d.]*(?:e[-+]?\d+)?|inf))\)"
_SIDE = re.compile(rf"(\w+)-{_NUMBER}|{_NUMBER}-(\w+)")
_SYMBOLIC = re.compile(r"(class=MarginalEvaluation evaluation=)?class=SymbolicEvaluation ")
_COMPLEMENT = re.compile(
    r"class=DomainComplement name=.*? domain=class=Interval name=.*?values=\[(.*?)\] upper bound="
    r".*?values=\[(.*?)\] finite lower bound=\[(.*?)\] finite upper bound=\[(.*?)\]"
)
_ALL_DIGITS = 17
_COMPARED = 1000  # points, at which two formulas must agree to count as one
_WIDE = 3.0  # their standard deviation: they must reach as far as failure may lie

Side = tuple[int, float, float]
"""An output, -1 for a lower bound or 1 for an upper one, and the bound."""


def checked_event(event: Any) -> ot.RandomVector:
    if not isinstance(event, ot.RandomVector | ot.RandomVectorImplementation):
        raise TypeError(
            f"event must be an OpenTURNS event, got {type(event).__name__}. Write {_EXAMPLE}."
        )
    event = ot.RandomVector(event)
    if not event.isEvent():
        raise TypeError(f"event is a random vector, not an event. Write {_EXAMPLE}.")
    return event


def read_law(law: ot.Distribution) -> StandardSpace:
    space = StandardSpace(law)
    if refusals := [block.refusal for _, block in space.blocks if block.refusal]:
        raise ValueError(refusals[0])
    return space


def read_event(event: Any) -> Problem:
    """Take an event apart, or say why it cannot be used."""
    event, reader = checked_event(event), _Reader()
    root = reader.read(event)
    distribution = reader.antecedent.getDistribution()
    problem = Problem(
        event=event,
        space=read_law(distribution),
        input_names=_input_names(distribution, reader.models[0]),
        models=tuple(reader.models),
        components=reader.parts.named_components(),
        limits=tuple(reader.parts.limits),
        gate=root if isinstance(root, Gate) else Gate(True, (root,)),
    )
    return on_one_solver(problem)


def antecedent(event: ot.RandomVector) -> ot.RandomVector:
    """The inputs of an event that has been read."""
    while isinstance(kind := event.getImplementation(), ot.UnionEvent | ot.IntersectionEvent):
        event = kind.getEventCollection()[0]
    return event.getAntecedent()


def solver_identities(problem: Problem) -> tuple[Any, ...]:
    """Two problems have the same only if one's calls serve the other."""
    if wired := problem.wiring and Wired.behind(problem.models[0]):
        return (_solver_identity(wired),)
    return tuple(map(_identity, problem.models))


def on_one_solver(problem: Problem) -> Problem:
    """With its models joined into one, if they are formulas around the same call of a solver."""
    found = [Wired.behind(model) for model in problem.models]
    for own in filter(None, found):
        _check_order(problem.input_names, own.wiring.inputs)
    wired = list(filter(None, found))
    if len(wired) < len(found):
        return problem
    first = wired[0]
    if len({_solver_identity(own) for own in wired}) > 1:
        return problem
    u = np.random.default_rng(0).normal(0.0, _WIDE, (_COMPARED, problem.space.dimension))
    x = problem.space.to_physical(u)
    if not all(first.wiring.sends_like(own.wiring, x) for own in wired[1:]):
        return problem
    wiring = replace(first.wiring, outputs=tuple(o for own in wired for o in own.wiring.outputs))
    starts = np.cumsum([0, *(len(own.wiring.outputs) for own in wired)]).tolist()
    components = []
    for read in problem.components:
        start, envelope = starts[read.model], read.envelope
        if envelope:
            around = start, starts[-1] - starts[read.model + 1]
            lower = np.pad(envelope.lower, around, constant_values=-np.inf)
            envelope = Envelope(lower, np.pad(envelope.upper, around, constant_values=np.inf))
        components.append(replace(read, model=0, output=start + read.output, envelope=envelope))
    model = ot.Function(Wired(first.source, first.solver, wiring))
    return replace(problem, models=(model,), components=tuple(components), wiring=wiring)


def _solver_identity(wired: Wired) -> Any:
    return _identity(wired.solver) if wired.source is wired.solver else wired.source.getId()


def _check_order(laws: Sequence[str], inputs: Sequence[str]) -> None:
    for law, name in zip(laws, inputs, strict=True):
        if law != name and law in inputs:
            raise ValueError(
                f"The distribution has {law!r} where the ComposedModel has the input {name!r}. "
                f"List its inputs in the order of their laws: {list(laws)}."
            )


def _input_names(distribution: ot.Distribution, model: ot.Function) -> tuple[str, ...]:
    """The distribution's names, or the model's if the user has only named those."""
    names = tuple(distribution.getDescription())
    unnamed = all(name in (f"X{i}", "X0", "") for i, name in enumerate(names))
    others = tuple(model.getInputDescription())
    return others if unnamed and others != tuple(f"x{i}" for i in range(len(names))) else names


def _identity(function: ot.Function) -> Any:
    """What two functions have in common only if they are the same.

    Functions have no usable equality. Copies of one share their evaluation, and a symbolic one is
    all in its text; two Python functions may print alike and differ.
    """
    evaluation = function.getEvaluation()
    # The kind is read in the text: getImplementation() copies a Python model and never frees it.
    text = repr(evaluation)
    if not (symbolic := _SYMBOLIC.match(text)):
        return evaluation.getId()
    if symbolic[1]:
        return text
    kind = evaluation.getImplementation()
    formulas = tuple(kind.getFormulas())
    outputs = tuple(kind.getOutputVariablesNames()) if ":=" in "".join(formulas) else ()
    return tuple(kind.getInputVariablesNames()), formulas, outputs


def _hidden_interval(event: ot.RandomVector) -> tuple[ot.Function, list[Side]] | None:
    """The model and the bounds of an ``ot.ThresholdEvent(vector, interval)``, if it is one."""
    function, operator = event.getFunction().getImplementation(), event.getOperator()
    above = operator(1.0, 0.0) and not operator(0.0, 0.0) and event.getThreshold() == 0
    if not (above and isinstance(function, ot.ComposedFunction)):
        return None
    if not (found := _DISTANCE.match(repr(function.getEvaluation()))):
        return None
    names, sides = found[1].split(","), []
    for term in found[2].replace(" ", "").split(","):
        side = _SIDE.fullmatch(term)
        if not side or (name := side[1] or side[4]) not in names:
            return None
        sides.append((names.index(name), -1.0 if side[1] else 1.0, float(side[2] or side[3])))
    if not hasattr(function, "getRightFunction"):
        raise TypeError(
            "Before OpenTURNS 1.28, ot.ThresholdEvent(vector, interval) hides the model. Write "
            "ot.DomainEvent(vector, interval), which is the same event."
        )
    for output, sign, low in sides:
        high = min((b for o, s, b in sides if o == output and s > 0), default=math.inf)
        if sign < 0 and high - low < 1e-3 * abs(low):
            raise ValueError(
                "ot.ThresholdEvent(vector, interval) keeps six digits of each bound, too few for "
                f"[{low:g}, {high:g}]. Write ot.DomainEvent(vector, interval), which keeps all."
            )
    return function.getRightFunction(), sides


def _outside(complement: ot.DomainComplement) -> Envelope | None:
    """OpenTURNS only gives the interval of a complement in its text."""
    digits = ot.PlatformInfo.GetNumericalPrecision()
    ot.PlatformInfo.SetNumericalPrecision(_ALL_DIGITS)
    try:
        text = repr(complement)
        found = _COMPLEMENT.fullmatch(text)
    finally:
        ot.PlatformInfo.SetNumericalPrecision(digits)
    if not found or text.count("class=Interval") > 1 or text.count("class=Domain") > 1:
        return None
    lower, upper, has_lower, has_upper = (np.array(g.split(","), float) for g in found.groups())
    return Envelope(np.where(has_lower, lower, -np.inf), np.where(has_upper, upper, np.inf))


def _sides(domain: ot.Interval) -> list[Side]:
    ends = (
        (-1.0, domain.getLowerBound(), domain.getFiniteLowerBound()),
        (1.0, domain.getUpperBound(), domain.getFiniteUpperBound()),
    )
    return [
        (output, sign, bound[output])
        for output in range(domain.getDimension())
        for sign, bound, finite in ends
        if finite[output]
    ]


class _Reader:
    """Walks through an event, and lists each model, component and limit once."""

    def __init__(self) -> None:
        self.antecedent: Any = None
        self.models: list[ot.Function] = []
        self.parts = Parts(self.models)
        self._identities: dict[Any, int] = {}

    def read(self, event: ot.RandomVector) -> Gate | int:
        kind = event.getImplementation()
        if isinstance(kind, ot.ProcessEvent):
            raise TypeError(
                "event is a ProcessEvent, which otak cannot learn. Reduce the process to a random "
                f"vector (Karhunen-Loeve), then write {_EXAMPLE}."
            )
        if isinstance(kind, ot.UnionEvent | ot.IntersectionEvent):
            return self._gate(kind)
        self._check_inputs(event)
        if isinstance(kind, ot.DomainEvent):
            return self._domain(event.getFunction(), event.getDomain().getImplementation())
        if hidden := _hidden_interval(event):
            return self._interval(*hidden, strict=True)
        return self._threshold(event.getFunction(), event.getOperator(), event.getThreshold())

    def _domain(self, function: ot.Function, domain: Any) -> Gate | int:
        if isinstance(domain, ot.Interval):
            return self._interval(function, _sides(domain), strict=False)
        if isinstance(domain, ot.LevelSet):
            composed = ot.ComposedFunction(domain.getFunction(), function)
            return self._threshold(composed, domain.getOperator(), domain.getLevel())
        if isinstance(domain, ot.DomainComplement) and (envelope := _outside(domain)):
            return self.parts.worst_case(self._model(function), envelope, strict=True)
        raise TypeError(
            "The domain of a DomainEvent must be an ot.Interval, its ot.DomainComplement or an "
            f"ot.LevelSet, got {type(domain).__name__}. Write it as unions and intersections of "
            "ot.ThresholdEvent."
        )

    def _threshold(self, function: ot.Function, operator: Any, threshold: float) -> int:
        if operator(0.0, 1.0) == operator(1.0, 0.0):
            raise ValueError(
                "The event's operator must be ot.Less, ot.LessOrEqual, ot.Greater or "
                f"ot.GreaterOrEqual, got {operator}."
            )
        if not math.isfinite(threshold):
            raise ValueError(f"The event's threshold must be finite, got {threshold}.")
        sign = 1.0 if operator(0.0, 1.0) else -1.0
        strict = not operator(0.0, 0.0)
        if (sign, threshold) == (1.0, 0.0) and (worst := LeastMargin.behind(function)):
            field = worst.envelope.mesh is not None and ("field", worst.source.getId())
            return self.parts.worst_case(self._model(worst.model, field), worst.envelope, strict)
        return self.parts.limit(self._model(function), 0, sign, threshold, strict)

    def _gate(self, kind: ot.UnionEvent | ot.IntersectionEvent) -> Gate | int:
        # A union built one member at a time is as deep as it is long: no recursion for that.
        members, waiting = [], list(kind.getEventCollection())[::-1]
        while waiting:
            member = waiting.pop()
            inner = member.getImplementation()
            if isinstance(inner, type(kind)):
                waiting += list(inner.getEventCollection())[::-1]
            else:
                members.append(self.read(member))
        if not members:
            raise ValueError(f"event holds an empty {kind.getClassName()}: give it members.")
        return joined(isinstance(kind, ot.UnionEvent), members)

    def _interval(self, function: ot.Function, sides: list[Side], strict: bool) -> Gate | int:
        sides = [side for side in sides if side[1] * side[2] != math.inf]
        if not sides:
            raise ValueError("The interval of the event has no finite bound: give it one.")
        for output, sign, low in sides:
            high = min((b for o, s, b in sides if o == output and s > 0), default=math.inf)
            if not math.isfinite(low) or (sign < 0 and (low >= high if strict else low > high)):
                raise ValueError(
                    f"The interval of the event is empty on output {output}: its lower bound "
                    "must be below its upper bound."
                )
        model = self._model(function)
        return joined(False, [self.parts.limit(model, *side, strict) for side in sides])

    def _check_inputs(self, event: ot.RandomVector) -> None:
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

    def _model(self, function: ot.Function, identity: Any = None) -> int:
        index = self._identities.setdefault(identity or _identity(function), len(self.models))
        if index == len(self.models):
            self.models.append(function)
        return index
