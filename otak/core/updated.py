"""The law of the inputs given the evidence, for whatever seeks a level of a margin under it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from otak._types import Array
from otak.core.belief import EVERYWHERE
from otak.core.domain import Domain
from otak.core.evidence import Given

BEYOND = 1e100
"""A margin that no output has, for the points that the evidence rules out."""


@dataclass(frozen=True)
class UpdatedLaw:
    """`total` is the weight of the points that the evidence leaves."""

    given: Given
    total: float

    @property
    def dimension(self) -> int:
        return self.given.dimension

    def place(self, z: Array) -> tuple[Array, Array]:
        """The standard points that standard normal ones stand for, and their weights."""
        u, weights = self.given.place(z)
        holds = np.all([margin.median(u) <= 0 for margin in self.given.conditions], axis=0)
        return u, weights * holds / self.total

    def guide(self, margin: Callable[[Array], Array], z: Array) -> Array:
        """The `margin`, for particles. Until the evidence holds, they descend towards it."""
        conditions = Domain(EVERYWHERE, self.given)
        gaps = np.nan_to_num(conditions.margins(z, np.zeros((len(z), conditions.fields))), nan=1)
        own = np.minimum(margin(self.given.place(z)[0]), BEYOND)
        return np.where(gaps <= 0, own, BEYOND * (2 + np.clip(gaps, 0, BEYOND)))
