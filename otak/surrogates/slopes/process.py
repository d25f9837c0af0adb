"""Gradient-enhanced Kriging on the directions in which the gradients vary.

Conditioning on every derivative would take a row for each call and input. But most of a gradient is
the same at all calls. So its mean is taken out as a plane, with each input's own bend. The rest is
written in the principal axes of its scatter, as in active subspaces (Constantine, 2015). Each call
gives its derivatives along the first few axes; the others are only observed on average.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from otak._geometry import remoteness
from otak._storable import Storable
from otak._types import Array
from otak.surrogates.gp.forms import Features
from otak.surrogates.gp.process import GaussianProcess, without_tails
from otak.surrogates.gp.warps import Warp
from otak.surrogates.kriging import Kriging, KrigingLearner
from otak.surrogates.posterior import Posterior, standardised
from otak.surrogates.slopes.bends import cross_bends, own_bends, quadric

_MOST_ROWS = 450  # of derivatives: a prediction's variance takes the square of this in products
_VALUE = -1.0  # in place of an axis, for a row that is a value
_JITTER = 1e-11  # this is the variance of a call, over the prior one
_IGNORED = 1e6  # that of a remote call is so large that the process ignores it
_LEAST_SCATTER = 1e-9  # of the first axis's: a gradient that never varies along one still may
_MEAN_ERROR = 0.05  # of an axis's scatter: the mean gradient is not quite that at the mean point
_FOLDS = 4  # each fit then keeps three calls in four
_LENGTHS = (-1.0, 5.5)  # the `length` of a `Shape` stays between these
_LENGTH_STEP = 0.4  # the search moves it by this
_ROUGH_STRETCH = 0.8  # the rougher kernel needs longer scales to fit the same calls
_NOISES = (-24.0, -2.0)  # the `noise` of a `Shape` stays between these
_NOISE_STEP = 3.0  # the search moves it by this
_POWERS = (0.25, 0.5)  # the `power` of a `Shape` is one of these
_FEW_CALLS = 3  # with fewer calls, the bend is not fitted
_USUAL_BEND = 0.05  # the slope is then taken to turn so much in a unit step


@dataclass(frozen=True)
class SlopeKernel(Storable):
    """Between values and derivatives. The last column of a point is its axis, or -1 for a value.

    It is Matern 5/2 if it `is_rough`, else a squared exponential.
    """

    is_rough: bool

    def _radial(self, a: Array, b: Array) -> tuple[Array, Array, Array]:
        """The correlation, and the factors of the differences in its first two derivatives."""
        squares = np.sum(a**2, axis=1)[:, None] + np.sum(b**2, axis=1) - 2 * a @ b.T
        if not self.is_rough:
            fall = np.exp(-np.maximum(squares, 0.0) / 2)
            return fall, fall, fall
        r = np.sqrt(5 * np.maximum(squares, 0.0))
        fall = np.exp(-r)
        return (1 + r + r * r / 3) * fall, 5 / 3 * (1 + r) * fall, 25 / 3 * fall

    def against(self, points: Array) -> Callable[[Array], Array]:
        places, owners = np.unique(points[:, :-1], axis=0, return_inverse=True)
        owners, rows = owners.ravel(), np.flatnonzero(points[:, -1] != _VALUE)
        axes = points[rows, -1].astype(int)
        own = points[rows, axes][:, None]

        def between(others: Array) -> Array:
            z = others[:, :-1]
            value, first, second = self._radial(places, z)
            gaps, matrix = np.ascontiguousarray(z.T)[axes] - own, value[owners]
            matrix[rows] = first[owners[rows]] * gaps
            columns = np.flatnonzero(others[:, -1] != _VALUE)
            if len(columns):
                theirs = others[columns, -1].astype(int)
                back = points[:, theirs] - others[columns, theirs]
                first = first[:, columns]
                block = first[owners] * back
                block[rows] = first[owners[rows]] * (axes[:, None] == theirs)
                block[rows] += second[:, columns][owners[rows]] * gaps[:, columns] * back[rows]
                matrix[:, columns] = block
            return matrix

        return between

    def diagonal(self, u: Array) -> Array:
        return np.ones(len(u))


@dataclass(frozen=True)
class BowlTrend(Storable):
    """A constant, and a sum of squares for each column of `weights`; or their derivatives.

    Many slight bends of one sign add up, which a process of mean 0 would take for chance.
    """

    weights: Array

    def __call__(self, points: Array) -> Array:
        z, terms = points[:, :-1], np.ones((len(points), 1 + self.weights.shape[1]))
        terms[:, 1:] = z**2 @ self.weights / 2
        rows = np.flatnonzero(points[:, -1] != _VALUE)
        axes = points[rows, -1].astype(int)
        terms[rows, 0], terms[rows, 1:] = 0.0, z[rows, axes][:, None] * self.weights[axes]
        return terms


@dataclass(frozen=True)
class Shape:
    """`length` is the logarithm of the scale of the first axis. That of any other is longer by its
    scatter to the minus `power`: a quarter suits a quadric, and a half a function of a few sums."""

    length: float = 2.0
    power: float = _POWERS[0]
    is_rough: bool = False
    noise: float = -20.0
    """The logarithm of the variance of a derivative's error, over its prior one."""


def _moved(name: str, step: float, ends: tuple[float, float], shape: Shape) -> Shape:
    changed: Any = {name: float(np.clip(getattr(shape, name) + step, *ends))}
    return replace(shape, **changed)


def _other_kernel(shape: Shape) -> Shape:
    stretch = -_ROUGH_STRETCH if shape.is_rough else _ROUGH_STRETCH
    return replace(shape, is_rough=not shape.is_rough, length=shape.length + stretch)


CHANGES: dict[str, list[Callable[[Shape], Shape]]] = {
    "length": [partial(_moved, "length", way * _LENGTH_STEP, _LENGTHS) for way in (1, -1)],
    "power": [lambda shape: replace(shape, power=sum(_POWERS) - shape.power)],
    "noise": [partial(_moved, "noise", way * _NOISE_STEP, _NOISES) for way in (1, -1)],
    "kernel": [_other_kernel],
}
"""Those that a search tries. At most one of each kind can be right."""


class Rows:
    """The calls at `u` in the coordinates `features`, their `slopes` by those, under a `warp`."""

    def __init__(
        self,
        u: Array,
        g: Array,
        slopes: Array,
        features: Features | None,
        warp: Warp,
        beta: float,
        is_bent: bool,
    ) -> None:
        self.design, self.features, self.warp = (u, g), features, warp
        self._slopes, self._beta, self._is_bent = slopes, beta, is_bent
        self.x = x = u if features is None else features(u)
        self.is_near = near = remoteness(u, beta) <= 1
        near |= not near.any()
        self.values = np.where(near, warp(g), np.clip(warp(g), *np.quantile(warp(g[near]), [0, 1])))
        self.told = np.flatnonzero(near & np.isfinite(slopes).all(axis=1))
        rises = slopes[self.told] * np.exp(warp.log_slope(g[self.told]))[:, None]
        self.slope, self.centre = rises.mean(axis=0), x[self.told].mean(axis=0)
        size, dimension = rises.shape
        offsets = x[self.told] - self.centre
        self.bends = np.zeros((dimension, dimension))
        if is_bent:
            self.bends += np.diag(own_bends(offsets, rises - self.slope))
        if is_bent and size * dimension > _MOST_ROWS:  # the process can no longer see every axis
            self.bends += cross_bends(offsets, rises - self.slope - offsets @ self.bends)
        rises = rises - offsets @ self.bends
        _, roots, axes = np.linalg.svd(rises - self.slope, full_matrices=size < dimension)
        self.axes, self.rises = axes.T, (rises - self.slope) @ axes.T
        rank = min(size - 1, dimension)
        scatter = np.ones(dimension) if not (rank and roots[0]) else np.zeros(dimension)
        scatter[:rank] += roots[:rank] ** 2 / size
        # A new gradient would stray out of the known axes about as far as the last one did.
        scatter[rank:] += scatter[max(rank - 1, 0)] / max(dimension - rank, 1)
        self.scatter = np.maximum(scatter / scatter[0], _LEAST_SCATTER)
        self.kept = int(np.clip(_MOST_ROWS // size, 1, max(rank, 1)))

    def validated(self, shape: Shape, process: "SlopedProcess") -> "SlopedProcess":
        """The `process` of this `shape`, with the errors of fits that leave some of the calls out.

        The usual formula would not do. The axes follow each call's own gradient, so that call looks
        foreseen while a new one is missed by ten standard deviations. The errors nearest the limit
        state set the variance.
        """
        (u, g), (mean, sd) = self.design, np.array([self.values, np.zeros(len(self.values))])
        near = np.flatnonzero(self.is_near)
        for fold in range(_FOLDS):
            out = near[fold::_FOLDS]
            kept = np.setdiff1d(near, out)
            if len(out) and np.isin(kept, self.told).any():
                known = u[kept], g[kept], self._slopes[kept], self.features, self.warp
                mean[out], sd[out] = (
                    Rows(*known, self._beta, self._is_bent).fitted(shape).predict(u[out])
                )
        rows = near[sd[near] > 0]
        rows = rows[np.argsort(np.abs(g[rows]), kind="stable")[: (len(rows) + 1) // 2 + 1]]
        errors = standardised(self.values - mean, sd)[rows]
        if size := float(np.mean(errors**2)) if len(errors) else 0.0:
            lean = float(errors.mean() ** 2) / size - 1 / len(errors)  # chance gives the last
            process.common_error = max(process.common_error, lean)
        return process.with_errors(mean, sd, max(size, 1.0))

    def fitted(self, shape: Shape) -> "SlopedProcess":
        size, dimension = self.x.shape
        scales = math.exp(shape.length) * self.scatter**-shape.power
        points, values, nugget = self._observed(scales, math.exp(shape.noise))
        bowls = np.column_stack([np.ones(dimension), np.sqrt(self.scatter)])
        bowls *= (scales / scales[0])[:, None] ** 2
        trend, variance = BowlTrend(bowls[:, : 2 if len(self.told) > _FEW_CALLS else 0]), None
        if len(self.told) < _FEW_CALLS:
            variance = (_USUAL_BEND * np.linalg.norm(self.slope) * scales[0] ** 2) ** 2 / dimension
        kernel = SlopeKernel(shape.is_rough)
        process = GaussianProcess(points, values, kernel, trend, nugget, variance)
        sloped = SlopedProcess(process, self, self.axes / scales)
        sloped.cost = process.misfit() - float(np.log(scales[points[size:, -1].astype(int)]).sum())
        return sloped

    def _observed(self, scales: Array, noise: float) -> tuple[Array, Array, Array]:
        """The points, values and nuggets of the process. A point ends with the axis of its slope.

        First come the calls' values, then their slopes along the axes that are kept, then the mean
        slope along each other axis, which is 0 once the plane has been taken out.
        """
        (size, dimension), kept, x = self.x.shape, self.kept, self.x - self.centre
        z, rises, others = x @ (self.axes / scales), self.rises * scales, dimension - kept
        points = np.vstack(
            [z, np.repeat(z[self.told], kept, axis=0), np.zeros((others, dimension))]
        )
        axes = [*[_VALUE] * size, *[*range(kept)] * len(self.told), *range(kept, dimension)]
        values, slopes = self.values - quadric(x, self.slope, self.bends), rises[:, :kept].ravel()
        spread = np.mean(rises[:, kept:] ** 2, axis=0)
        spread /= np.mean(slopes**2) / max(np.mean(z[self.told] ** 2) * dimension, 1e-9) + 1e-300
        nuggets = np.where(self.is_near, _JITTER, _IGNORED), [noise] * len(slopes)
        return (
            np.column_stack([points, axes]),
            np.concatenate([values, slopes, np.zeros(others)]),
            np.concatenate([*nuggets, noise + _MEAN_ERROR * np.minimum(spread, 1.0)]),
        )


class SlopedProcess(Posterior):
    """A quadric, and a `process` of what is left of the values and derivatives of some `Rows`."""

    cost: float
    """Minus the log likelihood. It only compares shapes on the same rows."""
    bounds, is_held_out, harmless = 0, True, 0.1
    _left_out: tuple[Array, Array]
    ceiling: float | None = None
    """For a piece, the largest standard deviation that it is given."""

    def __init__(self, process: GaussianProcess, rows: Rows, turn: Array) -> None:
        self._process, self._turn, self._features = process, turn, rows.features
        self._slope, self._centre, self._warp = rows.slope, rows.centre, rows.warp
        self._bends, self._remote = rows.bends, rows.design[0][~rows.is_near]
        self.values, self.design = rows.values, rows.design

    def with_errors(self, mean: Array, sd: Array, factor: float) -> "SlopedProcess":
        """With these predictions for `leave_one_out`, and all variances times `factor`."""
        twin, inner = self.restored(self.state()), self._process
        twin._process = inner.restored(inner.state() | {"variance": factor * inner.variance})
        twin._left_out = mean, math.sqrt(factor) * sd + self.harmless * np.abs(self.values)
        return twin

    @property
    def variance(self) -> float:
        return self._process.variance

    def warp(self, g: Array) -> Array:
        return self._warp(g)

    def unwarp(self, value: Array) -> Array:
        return self._warp.inverse(value)

    def coordinates(self, u: Array) -> Array:
        return u if self._features is None else self._features(u)

    def _read(self, u: Array) -> tuple[Array, Array]:
        """The points as the process takes them, and the quadric there."""
        x = self.coordinates(u) - self._centre
        points = np.column_stack([x @ self._turn, np.full(len(u), _VALUE)])
        return points, quadric(x, self._slope, self._bends)

    def mean(self, u: Array) -> Array:
        points, plane = self._read(u)
        return plane + self._process.mean(points)

    def predict(self, u: Array) -> tuple[Array, Array]:
        return self.widened(u, 1.0)

    def widened(self, u: Array, factor: float) -> tuple[Array, Array]:
        points, plane = self._read(u)
        mean, sd = self._process.widened(points, factor)
        if self.ceiling is not None:
            sd = without_tails(plane + mean, np.minimum(sd, self.ceiling))
        return plane + mean, sd

    def covariance(self, a: Array, b: Array | None = None) -> Array:
        return self._process.covariance(self._read(a)[0], None if b is None else self._read(b)[0])

    def leave_one_out(self) -> tuple[Array, Array]:
        """Some calls are left out at a time: see `Rows.validated`."""
        return self._left_out

    def mode_hints(self) -> list[tuple[Array, Posterior | None]]:
        """It leaves out the remote calls, whose gradients may still show another mode."""
        return [(point, None) for point in self._remote]

    def given(self, u: Array, values: Array, variances: Array) -> "SlopedProcess":
        """This process, with observations of these `variances` that stand in for bounds."""
        (points, plane), twin = self._read(u), self.restored(self.state())
        twin._process = self._process.given(points, values - plane, variances)
        return twin

    def kriging(self) -> GaussianProcess:
        return KrigingLearner(Kriging(), self.design[0].shape[1]).fit(*self.design)
