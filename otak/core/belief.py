"""A margin at standard points: as far as a surrogate knows its solver, or exactly."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from otak._types import Array
from otak.core.limit_state import LimitState
from otak.core.surrogate import Surrogate


@dataclass(frozen=True)
class Belief:
    """The `surrogate` is that of the `solver` of this number; 0 is the failure event's."""

    limit_state: LimitState
    surrogate: Surrogate
    solver: int = 0
    axes: Array | None = None
    """The coordinates of a question's points that it reads; by default, the first ones."""

    @property
    def fields(self) -> int:
        return self.surrogate.fields

    def own(self, u: Array) -> Array:
        return u[:, : self.limit_state.dimension] if self.axes is None else u[:, self.axes]

    def margins(self, u: Array, normals: Array) -> Array:
        """For a row of the fields' normal scores a point, or a stack of such matrices."""
        u, margins = self.own(u), np.empty(normals.shape[:-1])
        block = max(self.limit_state.block * len(u) // max(margins.size, 1), 1)
        for rows in (slice(start, start + block) for start in range(0, len(u), block)):
            table = self.limit_state.table(u[rows])
            sent = self.limit_state.sent(table)
            responses = self.surrogate.at(np.nan_to_num(sent))(normals[..., rows, : self.fields])
            own = self.limit_state.margins(table, responses)
            margins[..., rows] = np.where(np.isfinite(sent).all(axis=1), own, np.nan)
        return margins

    def median(self, u: Array) -> Array:
        return self.margins(u, np.zeros((len(u), self.fields)))

    def unrounded(self) -> "Belief":
        return replace(self, surrogate=self.surrogate.unrounded())


@dataclass(frozen=True)
class Exact:
    """A margin that needs no solver, and so has no error."""

    median: Callable[[Array], Array]
    fields = 0

    def margins(self, u: Array, normals: Array) -> Array:
        return np.broadcast_to(self.median(u), normals.shape[:-1])

    def unrounded(self) -> "Exact":
        return self


Margin = Belief | Exact
EVERYWHERE = Exact(lambda u: np.full(len(u), -np.inf))
