"""Limits on many outputs, and the one margin that they come down to."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from otak._types import Array

MOST_OUTPUTS = 20_000
"""A thousand calls of so many outputs, and what is fitted to them, take about 1 GB."""

WIDTH = 2.0
"""Of the safe band of an output that has two limits, in the units of its margin."""


@dataclass(frozen=True, eq=False)
class Envelope:
    """Each output must stay between its `lower` and its `upper` limit, which may be infinite.

    `mesh` is that of a field, whose outputs are the values at each vertex in turn.
    """

    lower: Array
    upper: Array
    mesh: Any = None

    def __post_init__(self) -> None:
        if len(self.lower) > MOST_OUTPUTS:
            raise ValueError(
                f"The model has {len(self.lower)} outputs, and otak takes {MOST_OUTPUTS} at most. "
                "Return only those that can fail, or the largest of each small patch."
            )
        empty = np.flatnonzero(~(self.lower < self.upper))
        if len(empty):
            raise ValueError(
                f"lower must be below upper, got {self.lower[empty[0]]:g} and "
                f"{self.upper[empty[0]]:g} for output {empty[0]}."
            )
        if not len(self.limited):
            raise ValueError("No output has a finite limit: give lower, upper or both.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Envelope) and np.array_equal(
            [self.lower, self.upper], [other.lower, other.upper]
        )

    def __hash__(self) -> int:
        return hash(self.upper.tobytes())

    @cached_property
    def limited(self) -> Array:
        """The outputs that have a limit; margins are of these alone."""
        return np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper))

    @cached_property
    def two_sided(self) -> Array:
        return np.isfinite(self.upper - self.lower)[self.limited]

    @cached_property
    def _units(self) -> tuple[Array, Array]:
        """The first limit of each output, and the signed change of output that is a margin of 1."""
        lower, upper = self.lower[self.limited], self.upper[self.limited]
        is_upper = np.isfinite(upper)
        limit = np.where(is_upper, upper, lower)
        size = np.where(self.two_sided, (upper - lower) / WIDTH, np.abs(limit))
        return limit, np.where(is_upper, -1.0, 1.0) * np.where(size > 0, size, 1.0)

    def margins(self, y: Array) -> Array:
        """To each output's first limit; one with two also fails at `WIDTH` and above."""
        limit, unit = self._units
        return (y[..., self.limited] - limit) / unit

    def least(self, margins: Array) -> Array:
        """Of each output, to either limit."""
        return np.where(self.two_sided, np.minimum(margins, WIDTH - margins), margins)

    def __call__(self, y: Array) -> Array:
        """The least margin of all outputs, over the size of the limit or half the band."""
        return self.least(self.margins(y)).min(axis=-1)
