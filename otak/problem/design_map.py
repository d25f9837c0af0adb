"""The inputs of one design, as points of the space that all designs share."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import openturns as ot

from otak._storable import Storable
from otak._types import Array
from otak.problem.blocks import Coupled
from otak.problem.marginals import Continuous, Marginal
from otak.problem.space import StandardSpace

_REMOTE = 8.0  # standard deviations: a call that far out belongs to another design
_UNFORESEEN = (
    "inputs_at gives the input {} a value that its law did not allow at any of the designs tried "
    "at the start. Split the bounds where that law changes, and solve each part."
)


def is_same(a: ot.Distribution, b: ot.Distribution) -> bool:
    """OpenTURNS cannot compare every kind of law, and calls a few equal by their kind alone."""
    try:
        return a == b and a.getParameter() == b.getParameter() and a.getRange() == b.getRange()
    except (RuntimeError, TypeError):
        return False


@dataclass(frozen=True, eq=False)
class DesignMap(Storable):
    """From the standard space of one design, its `own`, to the `whole` space of all designs.

    A call counts for this design if its fixed sizes lie within `reach`, and its random inputs are
    not absurd here. So do those that were `asked` for it before it moved a little: each is then
    still the point of the standard space that it was.
    """

    own: StandardSpace
    whole: StandardSpace
    floors: Array
    """Of the physical inputs, under which `whole` has no point."""
    reach: float = 0.0
    asked: dict[bytes, Array] = field(default_factory=dict)

    is_whole = False

    @property
    def axes(self) -> Array:
        """Those of the whole space whose inputs are random at this design."""
        return np.searchsorted(self.whole.random, self.own.random)

    def physical(self, u: Array) -> Array:
        return np.maximum(self.own.to_physical(u), self.floors)

    def middle(self) -> Array:
        """One row of physical inputs: the fixed sizes, and the others at their medians."""
        return self.physical(np.zeros((1, self.own.dimension)))

    @cached_property
    def _marginals(self) -> dict[int, tuple[int, Marginal]]:
        """For each input that has an axis in the whole space: that axis, and its law there."""
        ((_, block),) = self.whole.blocks
        assert isinstance(block, Coupled)
        return dict(zip(self.whole.random.tolist(), enumerate(block.marginals), strict=True))

    @cached_property
    def _unchanged(self) -> set[int]:
        """The inputs whose normal score is their coordinate in the whole space."""
        return {
            column
            for axes, block in self.own.blocks
            if isinstance(block, Coupled)
            for column, own in zip(self.own.random[axes].tolist(), block.marginals, strict=True)
            if isinstance(own, Continuous) and column in self._marginals
            if is_same(own.law, self._marginals[column][1].law)
        }

    @cached_property
    def _places(self) -> Array:
        """The coordinates of the inputs that this design fixes."""
        places, fixed = np.zeros(self.whole.dimension), self.own.constants
        for column in np.flatnonzero(~np.isnan(fixed)).tolist():
            if column in self._marginals:
                axis, wanted = self._marginals[column]
                places[axis] = wanted.to_standard(fixed[[column]])[0]
            elif fixed[column] != self.whole.constants[column]:
                raise ValueError(_UNFORESEEN.format(column))
        return places

    def lift(self, u: Array) -> Array:
        if u.ndim == 1:
            return self.lift(u[None])[0]
        lifted = np.tile(self._places, (len(u), 1))
        for axes, block in self.own.blocks if len(u) else ():
            is_coupled = isinstance(block, Coupled)
            values = block.scores(u[:, axes]) if is_coupled else block.to_physical(u[:, axes])
            for i, column in enumerate(self.own.random[axes].tolist()):
                if column not in self._marginals:
                    raise ValueError(_UNFORESEEN.format(column))
                axis, wanted = self._marginals[column]
                own = block.marginals[i] if isinstance(block, Coupled) else None
                if column in self._unchanged:
                    lifted[:, axis] = values[:, i]
                else:
                    x = own.to_physical(values[:, i]) if own else values[:, i]
                    lifted[:, axis] = wanted.to_standard(np.maximum(x, self.floors[column]))
        if np.isnan(lifted).any() and np.isfinite(u).all():
            axis = int(np.argmax(np.isnan(lifted).any(axis=0)))
            raise ValueError(_UNFORESEEN.format(self.whole.random[axis]))
        return lifted

    def ask(self, u: Array) -> Array:
        """`lift`, for points that the model is to be called at."""
        lifted = self.lift(u)
        self.asked.update(zip(map(np.ndarray.tobytes, lifted), self.own.canonical(u), strict=True))
        return lifted

    def exact(self) -> "DesignMap":
        """With only the calls that this very design could have."""
        return replace(self, reach=1e-9, asked={})

    @cached_property
    def _seen(self) -> dict[bytes, tuple[Array, float]]:
        return {}

    def _located(self, points: Array) -> tuple[Array, Array]:
        """The `points` in this design's space, and how far each is from being one of its own."""
        keys = [point.tobytes() for point in points]
        if rows := [row for row, key in enumerate(keys) if key not in self._seen]:
            new, fixed = np.nan_to_num(points[rows], nan=np.inf), ~np.isnan(self.own.constants)
            axes = fixed[self.whole.random]
            place = self._places[axes]
            x = self.whole.to_physical(np.clip(new, -40.0, 40.0))
            u = self.own.to_standard(np.where(fixed, self.own.constants, x))
            gaps = np.linalg.norm(new[:, axes] - place, axis=1)
            gaps[~(np.abs(u).max(axis=1) <= _REMOTE) | np.isinf(new).any(axis=1)] = np.inf
            u = np.clip(np.nan_to_num(u), -_REMOTE, _REMOTE)
            self._seen.update({keys[row]: (u[i], gaps[i]) for i, row in enumerate(rows)})
        found = [(self.asked[key], 0.0) if key in self.asked else self._seen[key] for key in keys]
        u = np.reshape([point for point, _ in found], (-1, self.own.dimension))
        return u, np.array([gap for _, gap in found])

    def project(self, u: Array) -> Array:
        return self._located(u)[0] if u.ndim > 1 else self._located(u[None])[0][0]

    def near(self, u: Array) -> Array:
        """The rows of `u` that count for this design, the nearest first."""
        gaps = self._located(u)[1]
        return np.argsort(gaps, kind="stable")[: np.sum(gaps <= self.reach)]
