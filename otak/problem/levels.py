"""The discrete inputs of a standard space, whose values are called levels."""

from dataclasses import dataclass

import numpy as np

from otak._storable import Storable
from otak._types import Array
from otak.problem.blocks import Coupled
from otak.problem.marginals import Discrete
from otak.problem.space import StandardSpace

MOST_LEVELS = 30
"""An input with more levels that matter is taken for a quantity, like a continuous one."""


@dataclass(frozen=True)
class DiscreteInput(Storable):
    """It is independent of the others, so each level is one of the `places` on its own `axis`."""

    axis: int
    places: Array
    weights: Array

    def level_of(self, u: Array) -> Array:
        """Of each canonical point."""
        return np.searchsorted((self.places[1:] + self.places[:-1]) / 2, u[:, self.axis])


def discrete_inputs(space: StandardSpace) -> list[DiscreteInput]:
    found = []
    for axes, block in space.blocks if space.has_atoms else ():
        unit = np.eye(len(axes))
        if isinstance(block, Coupled) and np.array_equal(block.scores(unit), unit):
            for axis, marginal in zip(axes.tolist(), block.marginals, strict=True):
                if isinstance(marginal, Discrete):
                    weights = np.ravel(marginal.law.computePDF(marginal.atoms[:, None]))
                    found.append(DiscreteInput(axis, marginal.to_standard(marginal.atoms), weights))
    return found
