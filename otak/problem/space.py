"""The map between the physical inputs and independent standard normal variables."""

from collections.abc import Callable, Iterable

import numpy as np
import openturns as ot

from otak._migration import _Continuous, _Discrete  # noqa: F401 (old pickles name them)
from otak._types import Array
from otak.problem.blocks import Block, Coupled, Gaussian
from otak.problem.laws import Piece, pieces
from otak.problem.marginals import Marginal


class StandardSpace:
    """The maps of a distribution's independent blocks, without its constant inputs.

    OpenTURNS's own transform is not used: it leads to a Student space for Student copulas, loses
    the tails that rare events live in, and is wrong for laws without a density.
    """

    def __init__(
        self, distribution: ot.Distribution, read: Iterable[tuple[Array, Piece]] | None = None
    ) -> None:
        """`read` has the `pieces` of the distribution, if they are known already."""
        self.distribution = ot.Distribution(distribution)
        self.physical_dimension: int = distribution.getDimension()
        self.constants = np.full(self.physical_dimension, np.nan)
        blocks, singles = [], {}
        for columns, piece in read or pieces(self.distribution, np.arange(self.physical_dimension)):
            if isinstance(piece, Block):
                blocks.append((columns, piece))
            elif isinstance(piece, Marginal):
                singles[columns[0]] = piece
            else:
                self.constants[columns] = piece
        if singles:
            independent = Coupled(list(singles.values()), Gaussian(len(singles)))
            blocks.append((np.array(list(singles)), independent))
        self.random = np.flatnonzero(np.isnan(self.constants))
        self.dimension = len(self.random)
        if self.dimension == 0:
            raise ValueError("Every input of the event is constant: give one a distribution.")
        self.blocks = [(np.searchsorted(self.random, own), block) for own, block in blocks]
        """Each with its axes of the standard space."""
        self.has_atoms = any(block.has_atoms for _, block in blocks)
        self.has_normal_copula = all(
            isinstance(block, Coupled) and isinstance(block.copula, Gaussian) for _, block in blocks
        )
        self.fills_a_grid = all(block.fills_a_grid for _, block in blocks)
        self.unchecked = sum(block.unchecked for _, block in blocks)
        """The probability of the far tails, where the map could not be held against the law."""

    def _each(self, work: Callable[[Block, Array], Array], points: Array) -> Array:
        if len(self.blocks) == 1 and len(points):
            return work(self.blocks[0][1], points)
        found = np.empty((len(points), self.dimension))
        for axes, block in self.blocks if len(points) else ():
            found[:, axes] = work(block, points[:, axes])
        return found

    def to_physical(self, u: Array) -> Array:
        """Physical points, finite and inside the support, of shape (n, physical_dimension)."""
        x = np.tile(self.constants, (len(u), 1))
        x[:, self.random] = self._each(lambda block, own: block.to_physical(own), u)
        return x

    def to_standard(self, x: Array) -> Array:
        """Standard points; a row of NaN for a point that the distribution cannot take."""
        if len(x) == 0:
            return np.empty((0, self.dimension))
        u = self._each(lambda block, own: block.to_standard(own), x[:, self.random])
        moved = ~np.isclose(x, self.constants, rtol=1e-5, atol=0.0) & ~np.isnan(self.constants)
        u[moved.any(axis=1) | np.isnan(u).any(axis=1)] = np.nan
        return u

    def correlated(self, u: Array) -> Array:
        """The normal scores of the marginals; `u` for inputs whose law is not made of marginals."""
        return self._each(lambda block, own: block.scores(own), u)

    def canonical(self, u: Array) -> Array:
        """The one standard point that stands for all those with the same physical point.

        With discrete inputs the model is a staircase in `u`, but smooth over these points.
        """
        return self._each(lambda block, own: block.canonical(own), u) if self.has_atoms else u

    snap = canonical  # its name in the pickles of the first release

    @property
    def is_rough(self) -> bool:
        """Whether gaps or humps of the law make a smooth model rough in the standard space."""
        return any(block.rough.any() for _, block in self.blocks)

    def unfolded(self, u: Array) -> Array:
        """`canonical`, with the inputs that have gaps or humps on their own scale."""
        return self._each(lambda block, own: block.unfolded(own), u)
