"""Which calls belong to which piece, if a margin is the least of a few smooth ones."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from otak._types import Array
from otak.surrogates.gp.kernels import linear_trend
from otak.surrogates.pieces.quick import OUTLIER, Design

MOST_PIECES = 6  # each needs calls of its own; more modes are better given as a system

_SWEEPS = 4  # over the calls, each of which may change its piece: few do after that
_PLANE_STARTS = 6  # the search for planes only proposes a start, so a few random starts will do
_PLANE_STEPS = 8  # each takes so many steps
_PLANE_RIDGE = 1e-3  # this ridge lets a plane be fitted to too few calls
_LEAP = 20.0  # times the usual margin: a call that may start another piece


class Partition:
    """A piece for each of the `labels`."""

    def __init__(self, design: Design, labels: Array) -> None:
        self.design = design
        self.pieces = [design.piece(labels == label) for label in dict.fromkeys(labels.tolist())]
        self.labels = np.argmax([piece.own for piece in self.pieces], axis=0)

    @property
    def floor(self) -> float:
        """The cost without the bounds, which only add to it and take the longest to compute."""
        return sum(piece.cost for piece in self.pieces)

    @cached_property
    def cost(self) -> float:
        return sum(piece.total for piece in self.pieces)

    def settled(self, free: Array | None = None, without: int = -1) -> "Partition":
        """Each call, or each `free` one, goes to the piece with the best claim, `without` one."""
        claims = np.array([piece.claims() for piece in self.pieces])
        if without >= 0:
            claims[without] = -np.inf
        labels = np.argmax(claims, axis=0)
        return Partition(
            self.design, labels if free is None else np.where(free, labels, self.labels)
        )

    def refined(self) -> "Partition":
        partition = self
        for _ in range(_SWEEPS if len(self.pieces) > 1 else 0):
            partition, before = partition.settled(), partition
            if np.array_equal(partition.labels, before.labels):
                break
        return partition

    def outliers(self) -> Array:
        """How far each call lies under its own piece."""
        scores = np.array([piece.scores * (len(piece.rows) > 2) for piece in self.pieces])
        return scores[self.labels, np.arange(len(self.labels))]

    def improved(self, rng: np.random.Generator, wide: bool) -> "Partition":
        """The best of this one and its neighbours; if `wide`, of other starts too."""
        best = self
        for _ in range(MOST_PIECES):
            tried = [best, *best._neighbours(), *(best._starts(rng) if wide else ())]
            winner = best
            for other in sorted(tried, key=lambda partition: partition.floor):
                if len(other.pieces) <= MOST_PIECES and other.floor < winner.cost > other.cost:
                    winner = other
            if winner is best:
                break
            best, wide = winner, wide and len(winner.pieces) > len(best.pieces)
        return best

    def _with_new_piece(self, own: Array) -> "Partition":
        return Partition(self.design, np.where(own, len(self.pieces), self.labels))

    def _neighbours(self) -> Iterator["Partition"]:
        yield self.refined()
        outliers = self.outliers()
        if outliers.max() > OUTLIER:
            split = self._with_new_piece(outliers == outliers.max())
            yield split
            yield split.refined()
        for index, piece in enumerate(self.pieces if len(self.pieces) > 1 else ()):
            if len(piece.rows) <= self.design.dimension + 1:
                yield self.settled(piece.own, without=index)

    def _starts(self, rng: np.random.Generator) -> Iterator["Partition"]:
        design, g = self.design, self.design.g
        leap = -_LEAP * np.median(np.abs(g))
        for index, piece in enumerate(self.pieces):
            if len(self.pieces) > 1:
                yield self.settled(piece.own, without=index).refined()
            rows = piece.rows[np.argsort(g[piece.rows])]
            if len(rows) < 2:
                continue
            # The widest gap in the values, as at a jump; and in their sizes, as between units.
            cuts = {
                int(np.argmax(np.diff(v))) for v in (g[rows], np.arcsinh(g[rows] / -(leap or 1)))
            }
            for cut in cuts:
                split = self._with_new_piece(piece.own & (g <= g[rows[cut]]))
                yield split
                yield split.refined()
            tied = g[rows][1:][np.diff(g[rows]) == 0]
            if tied.size:  # a solver's cap
                yield self._with_new_piece(piece.own & (g == tied[0]))
            if len(rows) > design.dimension + 3:
                x = design.x[-1][rows]
                for labels in (_planes(x, piece.warp(g[rows]), 2, rng), _sides(design.u[rows])):
                    halves = np.isin(np.arange(len(g)), rows[labels == 0])
                    yield self._with_new_piece(halves).refined()
        for count in range(max(len(self.pieces), 2) + 1, MOST_PIECES - 1):
            if len(g) > count * (design.dimension + 2):
                yield Partition(design, _planes(design.x[-1], g, count, rng)).refined()


def _sides(u: Array) -> Array:
    """Labels for the two sides of the axis along which the points' directions vary the most."""
    units = u / (np.linalg.norm(u, axis=1, keepdims=True) + 1e-9)
    units -= units.mean(axis=0)
    return units @ np.linalg.eigh(units.T @ units)[1][:, -1] > 0


def _planes(x: Array, g: Array, count: int, rng: np.random.Generator) -> Array:
    """Labels for the least of `count` planes, by alternating least squares from a few starts.

    The method is that of Magnani and Boyd (2009).
    """
    terms, starts = linear_trend(x), np.arange(_PLANE_STARTS)
    seeds = x[rng.integers(len(x), size=(_PLANE_STARTS, count))]
    labels = np.argmax(seeds / (np.linalg.norm(seeds, axis=2, keepdims=True) + 1e-9) @ x.T, axis=1)
    for _ in range(_PLANE_STEPS):
        members = labels[:, None] == np.arange(count)[:, None]
        weighted = members[:, :, None] * terms.T
        normal = weighted @ terms + _PLANE_RIDGE * np.eye(terms.shape[1])
        planes = np.linalg.solve(normal, weighted @ g[:, None])[..., 0] @ terms.T
        planes[~members.any(axis=2)] = np.inf
        labels = np.argmin(planes, axis=1)
    return labels[starts[np.argmin(np.sum((planes.min(axis=1) - g) ** 2, axis=1))]]
