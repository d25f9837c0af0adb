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
_TRIAL_POINTS = 64  # that are brought onto the readings: they show each branch of the equations
_WIDE = 2.0  # the standard deviation of those points, which must reach the rare branches too
_MODE_STARTS = 6  # of those, the likeliest ones start the search for the likeliest of all
_ON_READINGS = 0.02  # standard deviations: those points only give the directions and the starts
_ACROSS = 0.5  # a cosine: if every slope is that near the likeliest, it serves best alone
_MOST_ROOTS = 8  # each costs a solution at every point
_SAME_ROOT = 0.05  # standard deviations
_LIGHTEST = 50.0  # the excess of a root's squared distance, past which it moves no probability


class Readings:
    """Each of the `margins` is a quantity less its reading. The last axes are their `errors`."""

    def __init__(
        self, margins: Sequence[Margin], errors: Sequence[ot.Distribution], dimension: int
    ) -> None:
        self.margins = [margin.unrounded() for margin in margins]
        self._errors, self._size = StandardSpace(ot.JointDistribution(errors)), len(errors)
        self._units = np.ones(self._size)
        points = _WIDE * np.random.default_rng(0).standard_normal((_TRIAL_POINTS, dimension))
        points, misses = self._brought_on(np.vstack([0 * points[0], points]), to_origin=False)
        is_on = misses < _ON_READINGS
        self.is_possible = bool(is_on.any())
        points = points[is_on] if self.is_possible else points[[np.argmin(misses)]]
        self.likeliest = self._likeliest(points)
        """If no inputs give the readings, a point that comes near."""
        slopes = self._unit_slopes(points := np.vstack([self.likeliest, points]))[1]
        # One direction for each reading must cross all its branches, as those of a least value.
        signs = np.where(np.sum(slopes * slopes[0], axis=2, keepdims=True) < 0, -1.0, 1.0)
        mean = np.mean(signs * slopes, axis=0)
        is_even = np.sum(slopes * signs * slopes[0], axis=2).min() > _ACROSS
        basis, triangle = np.linalg.qr((slopes[0] if is_even else mean).T)
        self._basis = basis * np.where(np.diagonal(triangle) < 0, -1.0, 1.0)
        along = np.nan_to_num(self._linearised(points[:1], self._basis)[1][0])
        self._units = np.abs(np.diagonal(np.linalg.qr(along.T)[1])) + np.finfo(float).tiny ** 0.25
        self._centre = self.likeliest @ self._basis
        self._starts, self.is_whole = self._root_starts(points)
        """Whether the map reaches every branch that was found."""

    @property
    def odds(self) -> float:
        """The prior chance of readings that lie at least this far out."""
        return float(chdtrc(self._size, self.likeliest @ self.likeliest)) * self.is_possible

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

    def _unit_slopes(self, u: Array) -> tuple[Array, Array]:
        """The gaps in standard deviations, and the direction in which each rises."""
        gaps, slopes = self._linearised(u, np.eye(u.shape[1]))
        sizes = (
            np.linalg.norm(slopes := np.nan_to_num(slopes), axis=2) + np.finfo(float).tiny ** 0.25
        )
        return np.nan_to_num(gaps / sizes, nan=FARTHEST), slopes / sizes[..., None]

    def _brought_on(self, u: Array, to_origin: bool) -> tuple[Array, Array]:
        """The points after the shortest steps, or those of Hasofer and Lind; and what they miss."""
        u, walk, rows, misses = u.copy(), _Walk(u.shape), np.arange(len(u)), np.empty(len(u))
        for _ in range(_MOST_MOVES):
            gaps, slopes = self._unit_slopes(u[rows])
            misses[rows], pull = np.linalg.norm(gaps, axis=1), u[rows] if to_origin else 0 * u[rows]
            steps = (np.linalg.pinv(slopes) @ (slopes @ pull[..., None] - gaps[..., None]))[..., 0]
            steps = walk.limited(rows, steps - pull)
            u[rows] = np.clip(u[rows] + steps, -FARTHEST, FARTHEST)
            if not len(rows := rows[np.abs(steps).max(axis=1) > _CONVERGED]):
                break
        return u, misses

    def _likeliest(self, points: Array) -> Array:
        points = points[np.argsort(np.linalg.norm(points, axis=1))[:_MODE_STARTS]]
        nearer, misses = self._brought_on(points, to_origin=True)
        points = np.vstack([points, nearer[misses < _ON_READINGS]])
        return points[np.argmin(np.linalg.norm(points, axis=1))]

    def _root_starts(self, points: Array) -> tuple[Array, bool]:
        """A quantity that is not monotonic, such as a square, is read at several places."""
        starts, squares = [self._centre], np.sum((points @ self._basis) ** 2, axis=1)
        rows = np.argsort(squares[1:]) + 1  # the first is the likeliest
        points = points[rows[squares[rows] < self._centre @ self._centre + _LIGHTEST]]
        while self.is_possible:
            own = points @ self._basis
            roots, weights = self._roots(self._rest(points), np.tile(starts[-1], (len(own), 1)))
            is_left = (weights == 0) | (np.linalg.norm(roots - own, axis=1) > _SAME_ROOT)
            points = points[is_left]
            if not len(points) or len(starts) == _MOST_ROOTS:
                return np.array(starts), not len(points)
            starts.append((points @ self._basis)[0])
            points = points[1:]
        return np.array(starts), True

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
