"""The slopes of the slacks by the design variables, by finite differences."""

import numpy as np

from otak._types import Array
from otak.questions.design.landscape import Landscape

_STEP = 1e-4  # share of a range: far over the rounding of a law, and short enough for a slope


def moves(at: Array, axes: Array) -> tuple[Array, Array]:
    """A row for each of the `axes`, which takes `at` away from its nearer bound; and each step."""
    steps = np.where(at[axes] > 0.5, -_STEP, _STEP)
    return steps[:, None] * np.eye(len(at))[axes], steps


class SlackSlopes:
    """Along one descent, by the variables `axes`.

    Building the law of a design takes most of the time. If the first slopes show that each variable
    moves inputs of its own, later ones move all variables at once, and so need only one law.
    """

    def __init__(self, landscape: Landscape, axes: Array) -> None:
        self._landscape, self._axes = landscape, axes
        self._moved: Array | None = None

    def __call__(self, at: Array, slacks: Array) -> Array:
        """A column for each variable, given the `slacks` of the design `at`."""
        landscape, (rows, steps) = self._landscape, moves(at, self._axes)
        here = landscape.points(at)
        points = self._together(here, at + rows.sum(axis=0))
        if points is None:
            points = [landscape.points(at + row) for row in rows]
            self._learn(here, points)
        return (landscape.slacks_at(points) - slacks).T / steps

    def _together(self, here: Array | None, shares: Array) -> list[Array | None] | None:
        if self._moved is None or here is None or (there := self._landscape.points(shares)) is None:
            return None
        if not np.array_equal(np.any(there != here, axis=0), self._moved.any(axis=0)):
            return None  # the law has changed its form on the way
        return [np.where(own, there, here) for own in self._moved]

    def _learn(self, here: Array | None, points: list[Array | None]) -> None:
        self._moved = None
        if here is not None and all(own is not None for own in points):
            moved = np.any(np.array(points) != here, axis=1)
            if moved.any(axis=1).all() and moved.sum(axis=0).max() == 1:
                self._moved = moved
