"""The law of the inputs given measurements, as a map of standard normal points.

The error of each measurement is one more input. A reading is then an equation that the inputs
satisfy, however precise it is. A point is moved onto those equations along as many fixed
directions, and weighs what the prior density is there, over the determinant of their slopes.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import openturns as ot
from scipy.special import chdtrc, ndtr

from otak._types import Array
from otak.core.belief import Margin
from otak.core.limit_state import FARTHEST
from otak.problem.space import StandardSpace

_STEP = 1e-4  # standard deviations, of a finite difference
_CONVERGED = 1e-3  # standard deviations: the error that such a step of Newton leaves is its square
_LONGEST_MOVE = 2.0  # standard deviations; it is halved whenever a point turns back
_MOST_MOVES = 25  # they let a point cross the whole space, and then close in by halves
_MODE_STARTS = 8  # of the search for the likeliest point: at the origin, a slope may vanish
_ON_READINGS = 0.05  # standard deviations: that point only gives the directions
_TRIAL_POINTS = 40  # at which the equations are searched for other roots
_WIDE = 2.0  # the standard deviation of those points and starts, which must reach the failures
_TRIAL_STARTS = (-8.0, -4.0, 4.0, 8.0)  # standard deviations from that point, along a direction
_TRIED_DIRECTIONS = 3  # each costs a solution from every such start
_MOST_ROOTS = 4  # each costs a solution at every point
_SAME_ROOT = 0.01  # standard deviations
_LEAST_WEIGHT = 1e-12  # of another root: a lighter one moves no probability that is asked for


class Readings:
    """Each of the `margins` is a quantity less its reading. The last axes are their `errors`."""

    def __init__(
        self, margins: Sequence[Margin], errors: Sequence[ot.Distribution], dimension: int
    ) -> None:
        self.margins = [margin.unrounded() for margin in margins]
        self._errors, self._size = StandardSpace(ot.JointDistribution(errors)), len(errors)
        self._units, rng = np.ones(self._size), np.random.default_rng(0)
        self.likeliest, self.is_possible = self._mode(dimension, rng)
        """If no inputs give the readings, the point that comes nearest."""
        slopes = np.nan_to_num(self._linearised(self.likeliest[None], np.eye(dimension))[1][0])
        basis, triangle = np.linalg.qr(slopes.T)
        self._basis = basis * np.where(np.diagonal(triangle) < 0, -1.0, 1.0)
        self._units = np.abs(np.diagonal(triangle)) + np.finfo(float).tiny
        self._centre = self.likeliest @ self._basis
        self._starts = self._root_starts(_WIDE * rng.standard_normal((_TRIAL_POINTS, dimension)))

    @property
    def odds(self) -> float:
        """The prior chance of readings that lie at least this far out."""
        return float(chdtrc(self._size, self._centre @ self._centre)) if self.is_possible else 0.0

    def place(self, z: Array) -> tuple[Array, Array]:
        """Points that give the readings, and their weights: about 1, and 0 where there is none."""
        rest = self._rest(z)
        roots, weights = self._distinct_roots(rest, self._starts)
        totals = np.cumsum(weights, axis=0)
        # The move has no use for the coordinates along the directions, so one chooses the root.
        chosen = np.sum(totals[:-1] < ndtr(z @ self._basis[:, 0]) * totals[-1], axis=0)
        return rest + roots[chosen, np.arange(len(z))] @ self._basis.T, totals[-1]

    def moves(self, u: Array) -> Iterator[Array]:
        """For each quantity, how the points `u` must move if it is larger by one of its units."""
        slopes = np.nan_to_num(self._linearised(u, self._basis)[1])
        inverses = np.linalg.pinv(slopes)
        return (-inverses[:, :, j] @ self._basis.T / self._units[j] for j in range(self._size))

    def _rest(self, z: Array) -> Array:
        return z - z @ self._basis @ self._basis.T

    def _linearised(self, u: Array, directions: Array) -> tuple[Array, Array]:
        """The gaps to the readings, and their slopes along the columns of `directions`."""
        steps = np.vstack([np.zeros(u.shape[1]), _STEP * directions.T])
        points = (u[:, None] + steps).reshape(-1, u.shape[1])
        gaps = np.column_stack([margin.median(points) for margin in self.margins])
        gaps = (gaps + self._errors.to_physical(points[:, -self._size :])) / self._units
        gaps = gaps.reshape(len(u), len(steps), self._size)
        with np.errstate(invalid="ignore"):
            return gaps[:, 0], np.swapaxes(gaps[:, 1:] - gaps[:, :1], 1, 2) / _STEP

    def _mode(self, dimension: int, rng: np.random.Generator) -> tuple[Array, bool]:
        """By the steps of Hasofer and Lind, with several equations."""
        u = _WIDE * rng.standard_normal((_MODE_STARTS, dimension))
        u[0] = 0.0
        walk, everyone = _Walk(u.shape), np.arange(len(u))
        for _ in range(_MOST_MOVES):
            gaps, slopes = map(np.nan_to_num, self._linearised(u, np.eye(dimension)))
            sizes = np.linalg.norm(slopes, axis=2) + np.finfo(float).tiny ** 0.25
            gaps, slopes = gaps / sizes, slopes / sizes[..., None]
            inverses = np.linalg.pinv(slopes)
            steps = (inverses @ (slopes @ u[..., None] - gaps[..., None]))[..., 0] - u
            steps = walk.limited(everyone, steps)
            u = np.clip(u + steps, -FARTHEST, FARTHEST)
            if np.abs(steps).max() < _CONVERGED:
                break
        misses = np.linalg.norm(gaps, axis=1)
        if not (is_on := misses < _ON_READINGS).any():
            return u[np.argmin(misses)], False
        return u[is_on][np.argmin(np.linalg.norm(u[is_on], axis=1))], True

    def _root_starts(self, z: Array) -> Array:
        """A quantity that is not monotonic, such as a square, is read at several places."""
        ways = np.eye(self._size)[:_TRIED_DIRECTIONS]
        starts = self._centre + np.vstack([0 * ways[0], *(far * ways for far in _TRIAL_STARTS)])
        weights = self._distinct_roots(self._rest(z), starts)[1].max(axis=1)
        weights[0] = np.inf
        return starts[weights > _LEAST_WEIGHT][:_MOST_ROOTS]

    def _distinct_roots(self, rest: Array, starts: Array) -> tuple[Array, Array]:
        """For each start and each point; a root that an earlier start has found weighs 0."""
        shape = len(starts), len(rest)
        roots, weights = self._roots(np.tile(rest, (len(starts), 1)), starts.repeat(len(rest), 0))
        roots, weights = roots.reshape(*shape, self._size), weights.reshape(shape)
        for k in range(1, len(starts)):
            is_same = np.linalg.norm(roots[:k] - roots[k], axis=2) < _SAME_ROOT
            weights[k, np.any(is_same & (weights[:k] > 0), axis=0)] = 0.0
        return roots, weights

    def _roots(self, rest: Array, roots: Array) -> tuple[Array, Array]:
        """By Newton's method along the directions, from these first `roots`."""
        walk, weights = _Walk(roots.shape), np.zeros(len(rest))
        rows = np.arange(len(rest) if self.is_possible else 0)
        for _ in range(_MOST_MOVES):
            if not len(rows):
                break
            gaps, slopes = self._linearised(rest[rows] + roots[rows] @ self._basis.T, self._basis)
            with np.errstate(all="ignore"):
                volumes = np.abs(np.linalg.det(slopes))
            sound = np.isfinite(volumes) & (volumes > 0)
            rows, volumes = rows[sound], volumes[sound]
            steps = -np.linalg.solve(slopes[sound], gaps[sound][..., None])[..., 0]
            roots[rows] += walk.limited(rows, steps)
            is_done = np.linalg.norm(steps, axis=1) < _CONVERGED
            squares = np.sum(roots[rows[is_done]] ** 2, axis=1) - self._centre @ self._centre
            weights[rows[is_done]] = np.exp(-squares / 2) / volumes[is_done]
            rows = rows[~is_done & (walk.reach[rows] > _CONVERGED)]
        return roots, weights


class _Walk:
    """Bounds the steps of an iteration, so that one that swings to and fro closes in."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.reach, self._last = np.full(shape[0], _LONGEST_MOVE), np.zeros(shape)

    def limited(self, rows: Array, steps: Array) -> Array:
        self.reach[rows[np.sum(steps * self._last[rows], axis=1) < 0]] /= 2
        lengths = np.linalg.norm(steps, axis=1)
        self._last[rows] = (
            steps * (self.reach[rows] / np.maximum(lengths, self.reach[rows]))[:, None]
        )
        return self._last[rows]
