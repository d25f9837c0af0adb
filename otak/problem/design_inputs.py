"""The law of the model's inputs at each design, and one space that holds them all."""

import contextlib
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import cloudpickle
import numpy as np
import openturns as ot

from otak._types import Array
from otak.problem.design_map import DesignMap, is_same
from otak.problem.designs import Designs
from otak.problem.laws import Piece, pieces
from otak.problem.marginals import Continuous, Discrete, family
from otak.problem.space import StandardSpace
from otak.problem.sweep import END

_SCORES = np.array([-9.0, -END, 0.0, END])  # at which the laws of two designs are compared
_CLEAR_OF_ZERO = 0.05  # of its median: an input that stays above this is learnt in logarithms
_LEAST_POSITIVE = 1e-3  # of its least value so far, for the few points that sampling takes past 0
_SAME = 1e-6  # a relative gap between two values: less is the rounding of a law
_BESIDE = 0.01  # share of a range
_PROBED = 32  # candidates whose laws are compared
_CACHED = 2000  # laws that are kept


class DesignInputs:
    """`inputs_at` over the `designs`. The surrogates live in `space`, which serves them all.

    There, the inputs are independent. One that no design changes keeps its own law. Any other gets
    a normal or lognormal one, whose bulk covers its values over the designs.
    """

    def __init__(self, designs: Designs, inputs_at: Callable[[ot.Point], Any]) -> None:
        self.designs, self.inputs_at = designs, inputs_at
        self._pieces: dict[int, tuple[ot.Distribution, tuple[Array, Piece]]] = {}
        self._cached = lru_cache(_CACHED)(self._built)
        self._first = designs.candidates[0], self._law(designs.candidates[0], None)
        self.law = self._first[1]
        """That of one design, for its names."""
        self._probes = probes = np.vstack([designs.candidates[:_PROBED], designs.extremes()])
        laws = [self.space_at(shares).distribution for shares in probes] + self._laws_beside()
        own = [_Input([law.getMarginal(i) for law in laws]) for i in range(laws[0].getDimension())]
        self.space = StandardSpace(ot.JointDistribution([one.envelope() for one in own]))
        self._floors = np.array([one.floor for one in own])
        self.varying = np.flatnonzero([own[i].varies for i in self.space.random])
        """The axes of `space` that the design moves."""
        self.held = tuple(a for a, i in enumerate(self.space.random) if own[i].is_held)
        """Those that some design fixes, such as a size without a tolerance."""
        if not len(self.varying) and not any(law != laws[0] for law in laws):
            raise ValueError(
                "inputs_at gives the same law for every design, so no design changes a "
                "probability. Give each size to the model as an input, with ot.Dirac(design[i])."
            )

    def _laws_beside(self) -> list[ot.Distribution]:
        """At designs that the cheap constraints just rule out, where the search takes its slopes.

        An input that those constraints pin would otherwise have their rounding for its range.
        """
        designs, laws = self.designs, []
        steps = _BESIDE * np.eye(designs.dimension)[designs.is_free]
        for shares in designs.candidates[0] + np.vstack([steps, -steps]):
            if not designs.allows(shares):
                with contextlib.suppress(Exception):  # such a design may have no law
                    laws.append(self.space_at(shares).distribution)
        return laws

    def pickled(self) -> bytes:
        """The user's problem and function, with all that the latter needs of a script."""
        return cloudpickle.dumps((self.designs.problem, self.inputs_at))

    def _law(self, shares: Array, dimension: int | None) -> ot.Distribution:
        law = self.inputs_at(ot.Point(self.designs.values(shares)))
        if not isinstance(law, ot.Distribution | ot.DistributionImplementation):
            raise TypeError(
                f"inputs_at must return an ot.Distribution, got {type(law).__name__} at "
                f"{self.designs.named(shares)}. Join marginals with ot.JointDistribution."
            )
        if dimension not in (None, law.getDimension()):
            raise ValueError(
                f"inputs_at must return laws of one dimension, got {dimension} at "
                f"{self.designs.named(self._first[0])} and {law.getDimension()} at "
                f"{self.designs.named(shares)}. Give an input that a design lacks an ot.Dirac."
            )
        return ot.Distribution(law)

    def _built(self, shares: bytes) -> StandardSpace:
        law, read = self._law(np.frombuffer(shares), self.law.getDimension()), None
        if family(law) == "JointDistribution" and law.hasIndependentCopula():
            read = [self._piece(i, law.getMarginal(i)) for i in range(law.getDimension())]
        space = StandardSpace(law, read)
        if refusals := [block.refusal for _, block in space.blocks if block.refusal]:
            raise ValueError(refusals[0])
        return space

    def _piece(self, column: int, marginal: ot.Distribution) -> tuple[Array, Piece]:
        """Most inputs are the same at every design, and reading a law takes a millisecond."""
        known = self._pieces.get(column)
        if known is None or not is_same(known[0], marginal):
            known = self._pieces[column] = marginal, next(pieces(marginal, np.array([column])))
        return known[1]

    def space_at(self, shares: Array) -> StandardSpace:
        return self._cached(self.designs.rounded(shares).tobytes())

    def at(self, shares: Array) -> DesignMap:
        return DesignMap(self.space_at(shares), self.space, self._floors)

    @cached_property
    def middles(self) -> Array:
        """In `space`, the median inputs of each of the candidate designs."""
        maps = map(self.at, self.designs.candidates)
        return np.array([own.lift(np.zeros(own.own.dimension)) for own in maps])

    def unshared(self, space: StandardSpace) -> Array:
        """The inputs to which some design gives other values than `space` does, on like draws."""
        z = np.random.default_rng(0).standard_normal((_PROBED, space.physical_dimension))
        x, is_other = space.to_physical(z[:, space.random]), np.zeros(z.shape[1], dtype=bool)
        for own in map(self.space_at, self._probes):
            is_other |= ~np.isclose(own.to_physical(z[:, own.random]), x, _SAME, 0.0).all(axis=0)
        return np.flatnonzero(is_other)

    def if_defined(self, shares: Array) -> DesignMap | None:
        """`at`; but a design that the cheap constraints rule out may have no law."""
        try:
            return self.at(shares)
        except Exception:
            if self.designs.allows(shares):
                raise
            return None


class _Input:
    """One input, from its `laws` at many designs."""

    def __init__(self, laws: list[ot.Distribution]) -> None:
        read = [next(pieces(law, np.zeros(1, dtype=int)))[1] for law in laws]
        self._law, self._read = laws[0], read
        self._values = np.array(
            [
                one.to_physical(_SCORES) if isinstance(one, Continuous | Discrete) else [one] * 4
                for one in read
            ]
        )
        self._atoms = {one.atoms.tobytes() if isinstance(one, Discrete) else None for one in read}
        self.varies = bool(np.ptp(self._values, axis=0).any()) or len(self._atoms) > 1
        self.is_held = self.varies and any(isinstance(one, float) for one in read)
        self._has_levels = len(self._atoms) == 1 and None not in self._atoms
        least, medians = self._values[:, 0], self._values[:, 2]
        is_positive = np.all(least > _CLEAR_OF_ZERO * np.abs(medians)) or all(
            isinstance(one, Continuous) and one.law.getRange().getLowerBound()[0] >= 0 < low
            for one, low in zip(read, self._values[:, 1], strict=True)
        )
        self._is_logarithmic = self.varies and is_positive and not self._has_levels
        self.floor = _LEAST_POSITIVE * self._values[:, 1].min() if self._is_logarithmic else -np.inf

    def envelope(self) -> ot.Distribution:
        if not self.varies or self._has_levels:
            return self._law
        ends = np.array([self._values[:, 1].min(), self._values[:, 3].max()])
        if not np.ptp(ends):  # only its far tails move
            ends += np.ptp(self._values) * np.array([-0.5, 0.5 + self._is_logarithmic / 2])
            ends[0] = max(ends[0], self.floor)
        kind, ends = (ot.LogNormal, np.log(ends)) if self._is_logarithmic else (ot.Normal, ends)
        return kind(float(ends.mean()), float(np.ptp(ends)) / (2 * END))
