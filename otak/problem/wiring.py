"""How a model's inputs reach its solver, and how its outputs follow from the solver's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from otak._storable import Storable
from otak._types import Array
from otak.problem.formula import Formula, listed

Output = tuple[Formula | None, int]
"""A formula and one of its outputs; or None and one of the solver's."""


@dataclass(frozen=True)
class Wiring(Storable):
    """Formulas read one table: the model's inputs, the outputs of `before`, then the solver's."""

    inputs: tuple[str, ...]
    solver_inputs: tuple[str, ...]
    responses: tuple[str, ...]
    before: Formula | None
    sources: tuple[int, ...]
    """The column of each of the solver's inputs."""
    outputs: tuple[Output, ...]

    @classmethod
    def by_names(
        cls,
        inputs: Sequence[str],
        solver_inputs: Sequence[str],
        responses: Sequence[str],
        before: Any,
        after: Any,
    ) -> "Wiring":
        missing = [name for name in solver_inputs if name not in inputs]
        first = None if before is None else Formula("before", before, inputs, missing)
        derived = first.outputs if first else []
        names = [*inputs, *derived]
        # An output of before comes later, and so takes the place of an input of its name.
        columns = {name: column for column, name in enumerate(names)}
        for name in missing:
            if name not in columns:
                raise ValueError(
                    f"The solver's input {name!r} must be in inputs or be an output of before, "
                    f"which are {listed(names, name)}"
                )
        sources = tuple(columns[name] for name in solver_inputs)
        last = None if after is None else Formula("after", after, [*names, *responses])
        if first and not {*sources, *(last.columns if last else ())} & set(
            range(len(inputs), len(names))
        ):
            raise ValueError(
                f"before gives {derived}, which nothing reads. Return a dict whose keys are inputs "
                f"of the solver: {listed(solver_inputs, derived[0] if derived else '')}"
            )
        outputs = tuple((last, i) for i in range(len(last.outputs if last else responses)))
        return cls(tuple(inputs), tuple(solver_inputs), tuple(responses), first, sources, outputs)

    @property
    def output_names(self) -> list[str]:
        return [(after.outputs if after else self.responses)[i] for after, i in self.outputs]

    def marginal(self, indices: Sequence[int]) -> "Wiring":
        return replace(self, outputs=tuple(self.outputs[i] for i in indices))

    def snapshot(self) -> "Wiring":
        """With the values that its formulas read from their script now."""
        formulas = {id(own): own for own, _ in self.outputs}
        formulas = {key: own and own.snapshot() for key, own in formulas.items()}
        outputs = tuple((formulas[id(own)], index) for own, index in self.outputs)
        return replace(self, before=self.before and self.before.snapshot(), outputs=outputs)

    def sends_like(self, other: "Wiring", x: Array) -> bool:
        """Whether both make the same table of the points `x`, so that one call serves both."""
        return self.sources == other.sources and np.array_equal(self.table(x), other.table(x), True)

    def table(self, x: Array) -> Array:
        """The model's inputs `x`, and what `before` makes of them."""
        return x if self.before is None else np.hstack([x, self.before(x)])

    def sent(self, table: Array) -> Array:
        """The solver's inputs."""
        return table[:, self.sources]

    def answered(self, table: Array, responses: Array) -> Array:
        """The model's outputs."""
        whole = np.hstack([table, responses])
        formulas = {id(after): after for after, _ in self.outputs}
        values = {key: after(whole) if after else responses for key, after in formulas.items()}
        if len(values) == 1:
            return next(iter(values.values()))[:, [i for _, i in self.outputs]]
        return np.column_stack([values[id(after)][:, i] for after, i in self.outputs])
