"""A reliability problem as the methods see it: components, limits and their logic."""

import pickle
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import openturns as ot

from otak import _checks
from otak._types import Array
from otak.problem.composed import Wired
from otak.problem.envelope import Envelope
from otak.problem.pickling import pickled
from otak.problem.space import StandardSpace
from otak.problem.sweep import Sweep
from otak.problem.wiring import Wiring


@dataclass(frozen=True)
class Component:
    """One scalar output of one model, which one surrogate learns.

    Its margin ``g = sign * (y - threshold)`` is at most 0 where its first limit fails. With an
    `envelope`, y is the least margin of all the model's outputs.
    """

    model: int
    output: int
    sign: float
    threshold: float
    name: str
    envelope: Envelope | None = None

    def value(self, outputs: Array) -> Array:
        """Its y, from the `outputs` of one call or from rows of them."""
        return outputs[..., self.output] if self.envelope is None else self.envelope(outputs)

    def margin_of(self, outputs: Array) -> Array:
        return self.margin(self.value(outputs))

    def margin(self, y: Array) -> Array:
        return self.sign * (y - self.threshold)

    def response(self, g: Array) -> Array:
        return self.threshold + self.sign * g


@dataclass(frozen=True)
class Limit:
    """A failure condition ``sign * (g - offset) <= 0`` on a component; ``< 0`` if strict."""

    component: int
    sign: float
    offset: float
    strict: bool


@dataclass(frozen=True)
class Gate:
    """A union or an intersection of limits, given by their index, and of other gates."""

    union: bool
    members: tuple["Gate | int", ...]

    def margin(self, limits: Sequence[Array]) -> Array:
        """Combine one array for each limit into one that is at most 0 where the gate fails."""
        values = [m.margin(limits) if isinstance(m, Gate) else limits[m] for m in self.members]
        return reduce(np.minimum if self.union else np.maximum, values)


def joined(union: bool, members: Iterable[Gate | int]) -> Gate | int:
    """The simplest gate of these members: none twice, none of its own kind, and not only one."""
    flat: list[Gate | int] = []
    for member in members:
        flat += member.members if isinstance(member, Gate) and member.union == union else [member]
    flat = list(dict.fromkeys(flat))
    return flat[0] if len(flat) == 1 else Gate(union, tuple(flat))


class Parts:
    """Components and limits on the outputs of `models`, each listed once."""

    def __init__(self, models: Sequence[ot.Function]) -> None:
        self._models = models
        self._components: list[Component] = []
        self.limits: list[Limit] = []

    def limit(self, model: int, output: int, sign: float, threshold: float, strict: bool) -> int:
        """The index of the condition ``sign * (y - threshold) <= 0``."""
        known = [(c.model, c.output) if c.envelope is None else None for c in self._components]
        if (model, output) not in known:
            name = self._models[model].getOutputDescription()[output]
            self._components.append(Component(model, output, sign, threshold, name))
            known.append((model, output))
        index = known.index((model, output))
        first = self._components[index]
        offset = first.sign * (threshold - first.threshold)
        return self._index(Limit(index, sign * first.sign, offset, strict))

    def worst_case(self, model: int, envelope: Envelope, strict: bool) -> int:
        """The index of the condition that an output of `model` leaves the `envelope`."""
        component = Component(model, 0, 1.0, 0.0, "least margin", envelope)
        if component not in self._components:
            self._components.append(component)
        return self._index(Limit(self._components.index(component), 1.0, 0.0, strict))

    def _index(self, limit: Limit) -> int:
        if limit not in self.limits:
            self.limits.append(limit)
        return self.limits.index(limit)

    def named_components(self) -> tuple[Component, ...]:
        """OpenTURNS calls every unnamed output y0: names that clash get the component's index."""
        components = tuple(self._components)
        while len(set(names := [c.name for c in components])) < len(names):
            components = tuple(
                replace(c, name=f"{c.name}_{i}") if names.count(c.name) > 1 else c
                for i, c in enumerate(components)
            )
        return components


@dataclass(frozen=True)
class Problem:
    """An event, taken apart. Its components are outputs of the `models`."""

    event: ot.RandomVector
    space: StandardSpace
    input_names: tuple[str, ...]
    models: tuple[ot.Function, ...]
    components: tuple[Component, ...]
    limits: tuple[Limit, ...]
    gate: Gate
    costs: tuple[float, ...] | None = None
    """Of each component, if the user has given them."""
    sweep: Sweep | None = None
    """An input that has an interval in place of a law. The event then has no one probability."""
    held: tuple[int, ...] | None = None
    """For a design, whose gate has a member for each constraint: the axes that are fixed sizes."""
    wiring: Wiring | None = None
    """If the one model is a solver inside formulas. Calls are then those of the solver."""

    @cached_property
    def solvers(self) -> tuple[ot.Function, ...]:
        """The functions whose calls are paid for."""
        wired = self.wiring and Wired.behind(self.models[0])
        return (wired.solver,) if wired else self.models

    @property
    def solver_inputs(self) -> tuple[str, ...]:
        return self.wiring.solver_inputs if self.wiring else self.input_names

    def solver_outputs(self, model: int) -> list[str]:
        own = self.wiring.responses if self.wiring else self.models[model].getOutputDescription()
        return list(own)

    def sent(self, x: Array) -> Array:
        """What the solvers get at the physical points `x`."""
        return self.wiring.sent(self.wiring.table(x)) if self.wiring else x

    def column(self, argument: str, input: Any) -> int:
        """Of the `input` that the user has given, by its name or its index, as this `argument`."""
        names = list(self.input_names)
        if isinstance(input, str):
            for known in (names, list(self.models[0].getInputDescription())):
                if known.count(input) == 1:
                    return known.index(input)
        elif _checks.integer(argument, input, 0) < len(names):
            return int(input)
        raise ValueError(
            f"{argument} must be the name or the index of one of {names}, got {input!r}."
        )

    @property
    def is_family(self) -> bool:
        """Whether it stands for many events, each of which has a probability of its own."""
        return self.sweep is not None or self.held is not None

    @property
    def is_system(self) -> bool:
        return len(self.limits) > 1

    @property
    def one_component_per_model(self) -> list[int]:
        return list({c.model: i for i, c in enumerate(self.components)}.values())

    def sharing(self, model: ot.Function, outputs: Sequence[int | None]) -> "Problem":
        """This problem, with each component that has one of `outputs` read from `model`."""
        sources = [
            (c.model, c.output) if output is None else (-1, output)
            for c, output in zip(self.components, outputs, strict=True)
        ]
        kept = list(dict.fromkeys(index for index, _ in sources))
        models = tuple(model if index < 0 else self.models[index] for index in kept)
        parts, indices = Parts(models), []
        for limit in self.limits:
            old, (index, output) = self.components[limit.component], sources[limit.component]
            sign, threshold = limit.sign * old.sign, old.threshold + old.sign * limit.offset
            indices.append(parts.limit(kept.index(index), output, sign, threshold, limit.strict))

        def renumbered(gate: Gate) -> Gate:
            members = [renumbered(m) if isinstance(m, Gate) else indices[m] for m in gate.members]
            is_design = gate is self.gate and self.held is not None  # it may list one event twice
            return Gate(gate.union, tuple(members if is_design else dict.fromkeys(members)))

        costs = self.costs and tuple(self.costs[sources.index(s)] for s in dict.fromkeys(sources))
        return replace(
            self,
            models=models,
            components=parts.named_components(),
            limits=tuple(parts.limits),
            gate=renumbered(self.gate),
            costs=costs,
            wiring=None,
        )

    def without_models(self) -> "Problem":
        """This problem, with models that refuse to be called and can be unpickled anywhere."""
        models = []
        for model in self.models:
            absent = ot.PythonFunction(
                model.getInputDimension(), model.getOutputDimension(), _absent
            )
            absent.setDescription(model.getDescription())
            models.append(absent)
        inputs = ot.RandomVector(self.space.distribution)
        output = ot.CompositeRandomVector(models[0].getMarginal(0), inputs)
        event = ot.RandomVector(ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0))
        return replace(self, event=event, models=tuple(models))

    def pickled_models(self) -> bytes | None:
        """For `with_models`; None if they cannot be pickled."""
        try:
            return pickled((self.event, self.models))
        except Exception:
            return None

    def with_models(self, data: bytes | None) -> "Problem":
        """With the models of `data`, unless they need a module that is not here."""
        try:
            event, models = pickle.loads(data) if data else (self.event, self.models)
        except Exception:
            ot.Log.Warn("otak: the model cannot be loaded here, so this result lacks its event.")
            return self
        return replace(self, event=event, models=models)


def _absent(x: ot.Point) -> ot.Point:
    raise RuntimeError("The model could not be stored or loaded with this result.")
