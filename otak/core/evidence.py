"""What is known of a structure, as a law of its inputs and conditions on them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from otak._types import Array
from otak.core.belief import Belief, Exact, Margin
from otak.core.limit_state import LimitState
from otak.core.readings import Readings
from otak.core.surrogate import Surrogate
from otak.problem.evidence import Fact
from otak.problem.formula import evaluated
from otak.problem.space import StandardSpace


@dataclass(frozen=True)
class Given:
    """The evidence as some surrogates have it. Each of the `conditions` is at most 0."""

    dimension: int
    conditions: tuple[Margin, ...] = ()
    readings: Readings | None = None

    def place(self, z: Array) -> tuple[Array, Array]:
        """The standard points that standard normal ones stand for, and their weights."""
        return self.readings.place(z) if self.readings else (z, np.ones(len(z)))

    @property
    def beliefs(self) -> list[Belief]:
        """The margins that rest on a solver."""
        margins = *self.conditions, *(self.readings.margins if self.readings else ())
        return [margin for margin in margins if isinstance(margin, Belief)]


class Evidence:
    """The `facts` about a failure event whose inputs have this `space`.

    They read the same inputs as it does, but have draws of their own of the `fresh` columns. A
    point has the axes of the `space`, then those of these draws, then the measurements' errors.
    """

    def __init__(
        self, facts: Sequence[Fact], space: StandardSpace, fresh: Collection[int] = ()
    ) -> None:
        self.facts, self.limit_states = facts, [LimitState(fact.problem) for fact in facts]
        columns = facts[0].problem.space.random if facts else space.random[:0]
        is_fresh = np.isin(columns, list(fresh)) | ~np.isin(columns, space.random)
        self.axes = np.searchsorted(space.random, columns)
        """The coordinates of a point that the facts read."""
        self.axes[is_fresh] = space.dimension + np.arange(is_fresh.sum())
        self._errors = [fact.error for fact in facts if fact.error is not None]
        self.dimension = space.dimension + int(is_fresh.sum()) + len(self._errors)

    def of_solver(self, solver: int) -> list[LimitState]:
        pairs = zip(self.facts, self.limit_states, strict=True)
        return [limit_state for fact, limit_state in pairs if fact.solver == solver]

    def on(self, surrogates: Sequence[Surrogate]) -> Given:
        """`surrogates` has one for each solver."""
        conditions, quantities = list[Margin](), list[Margin]()
        for fact, limit_state in zip(self.facts, self.limit_states, strict=True):
            margins = conditions if fact.error is None else quantities
            if fact.solver is None:
                margins.append(Exact(partial(self._exact, limit_state)))
            else:
                margins.append(Belief(limit_state, surrogates[fact.solver], fact.solver, self.axes))
        readings = Readings(quantities, self._errors, self.dimension) if quantities else None
        return Given(self.dimension, tuple(conditions), readings)

    def _exact(self, limit_state: LimitState, u: Array) -> Array:
        x = limit_state.table(u[:, self.axes])
        outputs = [evaluated(model, x) for model in limit_state.problem.models]
        return limit_state.margins(x, np.hstack(outputs))
