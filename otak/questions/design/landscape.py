"""The slack of every constraint against the design, on one posterior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from otak._pauses import checkpoint
from otak._types import Array
from otak.inference.tails import Margin, Tail
from otak.problem.design_inputs import DesignInputs

OPTIMISM = 2.0
"""Standard deviations: a design that needs more luck than this is not likely to be feasible."""

# Of a tail: for its covariance, and for a first look at many designs.
_FEW_POINTS, _SCREENED_POINTS = 32, 12
_IDLE = 0.5  # with more slack, a constraint needs no benefit of the doubt, which is slow to weigh
_UNDEFINED = -1e3  # the slack of a design that has no law


@dataclass(frozen=True)
class Landscape:
    """Each of the `tails` belongs to the constraint that `owners` gives, and has its own slack.

    If it `is_hopeful`, slacks get the benefit of the doubt: the error of the surrogate is added to
    them, but for the `accuracy` that was asked for.
    """

    inputs: DesignInputs
    margins: Sequence[Margin]
    tails: Sequence[Tail]
    owners: Sequence[int]
    accuracy: float
    is_hopeful: bool = False

    def hopeful(self) -> "Landscape":
        return replace(self, tails=[tail[:_FEW_POINTS] for tail in self.tails], is_hopeful=True)

    def points(self, shares: Array) -> list[Array] | None:
        """Those of each tail, in the whole space; None for a design that has no law."""
        if (inputs := self.inputs.if_defined(shares)) is None:
            return None
        count = inputs.own.physical_dimension
        lifted = inputs.lift(np.vstack([tail.z[:, inputs.own.random] for tail in self.tails]))
        blocks = np.split(lifted, np.cumsum([len(tail.z) for tail in self.tails])[:-1])
        return [np.hstack([u, t.z[:, count:]]) for u, t in zip(blocks, self.tails, strict=True)]

    def slacks(self, designs: Array) -> Array:
        """A row for each of the `designs`, and a column for each tail."""
        checkpoint()
        found = np.full((len(designs), len(self.tails)), _UNDEFINED)
        points = {row: own for row, shares in enumerate(designs) if (own := self.points(shares))}
        for column, (tail, owner) in enumerate(zip(self.tails, self.owners, strict=True)):
            margin, own = self.margins[owner], [each[column] for each in points.values()]
            values = margin(np.vstack(own)).reshape(len(own), -1) if own else np.empty((0, 1))
            slacks = tail.slack(values)
            for i in range(len(own) * (self.is_hopeful and bool(np.any(slacks < _IDLE)))):
                weights = tail.weights(values[i])
                error = weights @ margin.covariance(own[i])[0] @ weights / tail.scale**2
                slacks[i] += OPTIMISM * np.sqrt(max(error - self.accuracy**2, 0.0))
            found[list(points), column] = slacks
        return found

    def by_constraint(self, slacks: Array) -> Array:
        """The least of each constraint's own, from one row of `slacks`."""
        return np.array([slacks[np.equal(self.owners, j)].min() for j in range(len(self.margins))])

    def screened(self, designs: Array) -> Array:
        """A quick and hopeful look at the least slack of many `designs`."""
        few = replace(self, tails=[tail[:_SCREENED_POINTS] for tail in self.tails])
        points = [few.points(shares) or [] for shares in designs]
        least = np.full(len(designs), np.inf)
        for column, (tail, owner) in enumerate(zip(few.tails, few.owners, strict=True)):
            own = np.vstack([each[column] for each in points])
            values = few.margins[owner].hopeful(own, OPTIMISM).reshape(len(designs), -1)
            least = np.minimum(least, tail.slack(values))
        return least

    def best_calls(self, shares: Array, column: int) -> tuple[Array, Array, float]:
        """The points of a tail, those that tell the most of its slack first, and their components.

        The last value is the standard deviation of that slack.
        """
        tail, margin = self.tails[column], self.margins[self.owners[column]]
        points = margin.lifted(self.inputs.at(shares), tail.z)
        (matrix, components), weights = margin.covariance(points), tail.weights(margin(points))
        order = np.argsort(-((matrix @ weights) ** 2) / (matrix.diagonal() + 1e-300), kind="stable")
        sd = float(np.sqrt(max(weights @ matrix @ weights, 0.0))) / tail.scale
        return points[order, : margin.system.inputs], components[order], sd
