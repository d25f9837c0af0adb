"""A reliability problem as the methods see it: components, limits and their logic."""

import pickle
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import openturns as ot

from otak._types import Array
from otak.problem.space import StandardSpace


@dataclass(frozen=True)
class Component:
    """One scalar output of one model, which one surrogate learns.

    Its margin ``g = sign * (y - threshold)`` is at most 0 where its first limit fails.
    """

    model: int
    output: int
    sign: float
    threshold: float
    name: str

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
        return (np.minimum if self.union else np.maximum).reduce(values)


@dataclass(frozen=True)
class Problem:
    """An event, taken apart. `models` are the functions whose calls are paid for."""

    event: ot.RandomVector
    space: StandardSpace
    input_names: tuple[str, ...]
    models: tuple[ot.Function, ...]
    components: tuple[Component, ...]
    limits: tuple[Limit, ...]
    gate: Gate

    @property
    def is_system(self) -> bool:
        return len(self.limits) > 1

    def storable(self) -> "Problem":
        """This problem if it can be pickled; else one whose models refuse to be called."""
        try:
            pickle.dumps(self.event)
        except Exception:
            inputs = ot.RandomVector(self.space.distribution)
            models = []
            for model in self.models:
                absent = ot.PythonFunction(
                    model.getInputDimension(), model.getOutputDimension(), _absent
                )
                absent.setDescription(model.getDescription())
                models.append(absent)
            output = ot.CompositeRandomVector(models[0].getMarginal(0), inputs)
            event = ot.RandomVector(ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0))
            return replace(self, event=event, models=tuple(models))
        return self


def _absent(x: ot.Point) -> ot.Point:
    raise RuntimeError("The model could not be pickled, and is not part of this stored result.")
