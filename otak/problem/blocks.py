"""A block is a group of inputs that is independent of the others, with its map."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import openturns as ot
from scipy.linalg import solve_triangular
from scipy.special import ndtr, ndtri

from otak._types import Array
from otak.problem.marginals import EDGE, Discrete, Marginal

_TYPICAL = np.linspace(-1.5, 1.5, 7)  # scores, whose values give an input its centre and its unit


class Block:
    """The map between `dimension` inputs and as many independent standard normal variables."""

    dimension: int
    has_atoms = False
    """Whether many standard points share one physical point."""
    fills_a_grid = True
    """Whether one input can move while the others stay."""
    reach = np.inf
    """How far out the map is known to be right, in standard deviations."""
    refusal = ""
    """Why no run may start on it. It is not raised here: what was stored must open anywhere."""

    @property
    def unchecked(self) -> float:
        """The probability of the tails beyond the `reach`."""
        return 2 * self.dimension * float(ndtr(-self.reach))

    def to_physical(self, u: Array) -> Array:
        raise NotImplementedError

    def to_standard(self, x: Array) -> Array:
        """NaN in the row of a point that the law cannot take."""
        raise NotImplementedError

    def canonical(self, u: Array) -> Array:
        """One standard point for all those that share a physical point."""
        return self.to_standard(self.to_physical(u)) if self.has_atoms else u

    @property
    def rough(self) -> Array:
        """Which inputs would make a smooth model rough in the standard space."""
        return np.zeros(self.dimension, dtype=bool)

    def scores(self, u: Array) -> Array:
        """The normal scores of the marginals, in a block that is made of marginals; else `u`."""
        return u

    def unfolded(self, u: Array) -> Array:
        """`canonical`, with the `rough` inputs on their own scale."""
        if not self.rough.any():
            return self.canonical(u)
        return (self.to_physical(u) - self._units[0]) / self._units[1]

    @cached_property
    def _units(self) -> tuple[Array, Array]:
        x = self.to_physical(np.tile(_TYPICAL[:, None], self.dimension))
        far = self.to_physical(np.tile(4 * _TYPICAL[:, None], self.dimension))
        spread = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), far.std(axis=0))
        return x.mean(axis=0), np.where(spread > 0, spread, 1.0)


class Gaussian(Block):
    """The scores under a normal copula; with no `correlation`, independent ones."""

    def __init__(self, dimension: int, correlation: Array | None = None) -> None:
        self.dimension = dimension
        self._root = None if correlation is None else np.linalg.cholesky(correlation)

    def to_physical(self, u: Array) -> Array:
        return u if self._root is None else u @ self._root.T

    def to_standard(self, x: Array) -> Array:
        return x if self._root is None else solve_triangular(self._root, x.T, lower=True).T


class Comonotone(Block):
    """Scores that are all one: the first standard variable. The others are idle."""

    has_atoms, fills_a_grid = True, False

    def __init__(self, dimension: int) -> None:
        self.dimension = dimension

    def to_physical(self, u: Array) -> Array:
        return np.tile(u[:, :1], self.dimension)

    def to_standard(self, x: Array) -> Array:
        u = np.zeros(x.shape)
        u[:, 0] = np.where(np.ptp(x, axis=1) < 0.01, x[:, 0], np.nan)  # x may have been rounded
        return u


class CopulaScores(Block):
    """The scores under any copula, from the `levels` that it gives."""

    def __init__(self, levels: Block) -> None:
        self._levels, self.dimension = levels, levels.dimension
        self.reach, self.refusal = levels.reach, levels.refusal

    def to_physical(self, u: Array) -> Array:
        return ndtri(np.clip(self._levels.to_physical(u), EDGE, 1 - EDGE))

    def to_standard(self, x: Array) -> Array:
        return self._levels.to_standard(np.clip(ndtr(x), EDGE, 1 - EDGE))


class Coupled(Block):
    """Marginals, and the block that gives their normal scores under the copula `law`, if any."""

    def __init__(
        self, marginals: Sequence[Marginal], copula: Block, law: ot.Distribution | None = None
    ) -> None:
        self.marginals, self.copula, self.dimension = marginals, copula, len(marginals)
        self.has_atoms = copula.has_atoms or any(isinstance(m, Discrete) for m in marginals)
        self.law, self.refusal, self.fills_a_grid = law, copula.refusal, copula.fills_a_grid

    @property
    def unchecked(self) -> float:
        return self.copula.unchecked + 2 * float(sum(ndtr(-m.reach) for m in self.marginals))

    def scores(self, u: Array) -> Array:
        return self.copula.to_physical(u)

    def to_physical(self, u: Array) -> Array:
        pairs = zip(self.marginals, self.scores(u).T, strict=True)
        return np.column_stack([marginal.to_physical(z) for marginal, z in pairs])

    def to_standard(self, x: Array) -> Array:
        z = np.column_stack([m.to_standard(v) for m, v in zip(self.marginals, x.T, strict=True)])
        u, inside = np.full(z.shape, np.nan), ~np.isnan(z).any(axis=1)
        if inside.any():
            u[inside] = self.copula.to_standard(z[inside])
        return u

    def _canonical_scores(self, u: Array) -> Array:
        z = np.array(self.scores(u))
        for i, marginal in enumerate(self.marginals):
            if isinstance(marginal, Discrete):
                z[:, i] = marginal.canonical(z[:, i])
        return z

    def canonical(self, u: Array) -> Array:
        return self.copula.to_standard(self._canonical_scores(u)) if self.has_atoms else u

    @cached_property
    def rough(self) -> Array:
        return np.array([marginal.is_rough for marginal in self.marginals])

    def unfolded(self, u: Array) -> Array:
        if not self.rough.any():
            return self.canonical(u)
        z, (centre, unit) = self._canonical_scores(u), self._units
        for i in np.flatnonzero(self.rough).tolist():
            z[:, i] = (self.marginals[i].tabulated(z[:, i]) - centre[i]) / unit[i]
        return z
