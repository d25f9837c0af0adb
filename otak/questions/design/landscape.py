"""The slack of every constraint against the design, on one posterior."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from otak._pauses import checkpoint
from otak._types import Array
from otak.inference.tails import Margin, Tail
from otak.problem.design_inputs import DesignInputs

OPTIMISM = 2.0
"""Standard deviations: a design that needs more luck than this is not likely to be feasible."""

_FEW_POINTS = 32  # of a tail, for its covariance
_SCREENED_POINTS = 12  # of a tail, for a first look at many designs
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
    averaged: Sequence[float] = ()
    """If it is hopeful, the variance that each slack loses as the errors at its points cancel."""

    @property
    def is_hopeful(self) -> bool:
        return bool(self.averaged)

    def hopeful(self, shares: Array) -> "Landscape":
        """Covariances are slow, so they are only taken at this design.

        Any error that another design adds is taken to be common to all the points of a tail.
        """
        few, averaged = replace(self, tails=[tail[:_FEW_POINTS] for tail in self.tails]), []
        for tail, owner in zip(few.tails, self.owners, strict=True):
            points = (margin := self.margins[owner]).lifted(self.inputs.at(shares), tail.z)
            matrix = margin.covariance(points)[0]
            weights = tail.weights(margin(points)) / tail.scale
            if_common = (weights @ np.sqrt(matrix.diagonal())) ** 2
            averaged.append(float(if_common - weights @ matrix @ weights))
        return replace(few, averaged=averaged)

    def points(self, shares: Array) -> Array | None:
        """The inputs of all the tails, in the whole space; None for a design that has no law."""
        if (inputs := self.inputs.if_defined(shares)) is None:
            return None
        return inputs.lift(np.vstack([tail.z[:, inputs.own.random] for tail in self.tails]))

    def _each(self, points: Sequence[Array]) -> Iterator[tuple[Tail, Margin, Array]]:
        """For each tail, its own rows of the `points` of several designs, with their noise."""
        ends, count = (
            np.cumsum([len(tail.z) for tail in self.tails]),
            self.inputs.law.getDimension(),
        )
        blocks = np.split(np.array(points), ends[:-1], axis=1)
        for tail, owner, block in zip(self.tails, self.owners, blocks, strict=True):
            noises = np.tile(tail.z[:, count:], (len(block), 1))
            yield tail, self.margins[owner], np.hstack([block.reshape(len(noises), -1), noises])

    def slacks(self, designs: Array) -> Array:
        """A row for each of the `designs`, and a column for each tail."""
        return self.slacks_at([self.points(shares) for shares in designs])

    def slacks_at(self, points: Sequence[Array | None]) -> Array:
        """The same, from the `points` of each design."""
        checkpoint()
        found = np.full((len(points), len(self.tails)), _UNDEFINED)
        if not (defined := {row: own for row, own in enumerate(points) if own is not None}):
            return found
        for column, (tail, margin, own) in enumerate(self._each([*defined.values()])):
            slacks = tail.slack(values := margin(own).reshape(len(defined), -1))
            if self.is_hopeful and np.any(slacks < _IDLE):
                sd = margin.deviations(own)[0].reshape(values.shape) / tail.scale
                error = np.sum(tail.weights(values) * sd, axis=1) ** 2 - self.averaged[column]
                slacks += OPTIMISM * np.sqrt(np.maximum(error - self.accuracy**2, 0.0))
            found[list(defined), column] = slacks
        return found

    def by_constraint(self, slacks: Array) -> Array:
        """The least of each constraint's own, from one row of `slacks`."""
        return np.array([slacks[np.equal(self.owners, j)].min() for j in range(len(self.margins))])

    def screened(self, designs: Array) -> Array:
        """A quick and hopeful look at the least slack of many allowed `designs`."""
        few = replace(self, tails=[tail[:_SCREENED_POINTS] for tail in self.tails])
        points = [own for own in map(few.points, designs) if own is not None]
        slacks = [
            tail.slack(margin.hopeful(own, OPTIMISM).reshape(len(designs), -1))
            for tail, margin, own in few._each(points)
        ]
        return np.min(slacks, axis=0)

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
