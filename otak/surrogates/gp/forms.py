"""A family of Gaussian processes, and the evidence that a design gives to each member.

A member is ``warp(g) = constant + linear + squares + radial process (+ noise)``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Final

import numpy as np

from otak._geometry import remoteness
from otak._types import Array
from otak.surrogates.compiled import MATERN_52, radial_with_slope
from otak.surrogates.gp.bounds import bounded
from otak.surrogates.gp.kernels import RadialKernel
from otak.surrogates.gp.likelihood import by_coordinates, restricted_likelihood
from otak.surrogates.gp.optimiser import descend
from otak.surrogates.gp.process import JITTER, GaussianProcess
from otak.surrogates.gp.warps import Warp
from otak.surrogates.kriging import Kriging, KrigingLearner

Features = Callable[[Array], Array]

PAST_POLE = 3.0
"""Times the largest margin: a failure deeper than this may lie past a pole."""

# Priors on logarithms: (centre, standard deviation, lowest, highest).
_TREND_PRIOR = (np.array([0.0, -2.0, -2.0]), 4.0, -12.0, 14.0)
_GAP_PRIOR = (0.0, 2.5, -9.0, 5.0)  # of a warp's knee, around a typical margin
_NOISE_PRIOR = (-8.0, 6.0, -25.0, 3.0)  # most solvers only round their output
_KNOWN_NOISE = (0.0, 3.0)  # a model that is known to be noisy is seldom rough as well
_REMOTE_PRIOR = (-2.0, 6.0, -25.0, 15.0)  # the noise of far calls, which the evidence decides
_SCALE_SPREAD = 1.5  # length scales lie within a few times each other
_MEAN_SCALE_SPREAD = 1.2  # their mean lies within a few times the typical one
_SCALE_BOUNDS = (np.log(0.02), np.log(2000.0))  # the logarithm of each stays between these
_NOISY_SPREAD = 0.5  # of those: short scales would follow the largest values of a noise
_TYPICAL_SCALE = 2.5  # over the root of the dimension
# An input with no slope may still bend, so each gets this share of a typical slope.
_LEAST_SLOPE = 0.1
_WEIGHT_POWER = 0.7  # this power evens the weights out further
_TIED_GAP = -1.0  # tied values at the pole of a warp would make any likelihood infinite
_TREND_JITTER = 0.01  # of the trend's variance, whose rounding errors the jitter must cover
_RIDGE_BOUND = 200.0  # the coordinates of a direction stay under this
# A direction is sharply determined, so its unit step is this share of its length.
_RIDGE_STEP = 0.15
_SHORTEST_RIDGE = 0.05  # a shorter direction takes the step of one this long
# The charges are Occam's factors: what fitted parameters gain by chance, in log likelihood. This
# one is for having a length scale for each input.
_SCALES_CHARGE = 0.3
_SCALE_CHARGE = 0.4  # each scale beyond the free ones is charged this
_FREE_SCALES = 10  # so many scales are covered by the first charge
_RIDGE_CHARGE = 2.0  # a direction is charged this
_RIDGE_INPUT_CHARGE = 2.2  # each of its inputs adds this
_WARP_CHARGE = 2.0  # a warp is charged this
_NOISE_CHARGE = 3.0  # a noise is charged this, unless the model is known to have one
# These are the places of the parameters in a vector.
_GAP: Final = 0
_NOISE: Final = 1
_TREND: Final = slice(2, 5)
_REMOTE: Final = 5
_SCALES: Final = 6
_CENTRES = np.array([_GAP_PRIOR[0], _NOISE_PRIOR[0], *_TREND_PRIOR[0], _REMOTE_PRIOR[0]])
_SPREADS = np.array([_GAP_PRIOR[1], _NOISE_PRIOR[1], *[_TREND_PRIOR[1]] * 3, _REMOTE_PRIOR[1]])


@dataclass(frozen=True)
class Form:
    """The discrete choices. `ridges` counts learnt directions, added to the axes."""

    smoothness: float = MATERN_52
    warp: str = "none"
    features: int = 0
    isotropic: bool = False
    ridges: int = 0
    noisy: bool = False
    weighted: bool = False
    """The inputs count by their slopes, in the kernel and in the squares, at no fitted cost."""
    known_noise: bool = False
    """The model is known to be noisy: that costs nothing, and is the same in all warped units."""

    def penalty(self, dimension: int) -> float:
        scales = _SCALES_CHARGE + _SCALE_CHARGE * max(dimension - _FREE_SCALES, 0)
        ridges = self.ridges * (_RIDGE_CHARGE + _RIDGE_INPUT_CHARGE * dimension)
        warp = 0.0 if self.warp == "none" else _WARP_CHARGE
        noise = _NOISE_CHARGE if self.noisy and not self.known_noise else 0.0
        return (0.0 if self.isotropic else scales) + ridges + (warp + noise)


@dataclass(frozen=True)
class Parameters:
    """Logarithms of the scales, of the trend's variances, the warp's gap and the two noises."""

    scales: Array
    ridges: Array
    trend: Array
    gap: float = 0.0
    noise: float = -8.0
    remote: float = -2.0

    @classmethod
    def first(cls, dimension: int) -> "Parameters":
        return cls(
            np.full(dimension, typical_scale(dimension)), np.empty((dimension, 0)), np.zeros(3)
        )


def typical_scale(dimension: int) -> float:
    return math.log(_TYPICAL_SCALE * math.sqrt(dimension))


def quadratic_trend(u: Array) -> Array:
    """A constant, the inputs, their squares, and the sum of those."""
    d = u.shape[1]
    terms = np.empty((2 * d + 2, len(u)))
    terms[0], terms[1 : d + 1], squares = 1.0, u.T, terms[d + 1 : -1]
    np.square(terms[1 : d + 1], out=squares)
    squares -= 1
    squares /= 3
    squares.sum(axis=0, out=terms[-1])
    return terms.T


def _weights(x: Array, g: Array, remote: Array) -> Array:
    """How much each input matters, by the slope of a plane: those that do also bend the most."""
    near = remote == 0
    near |= near.sum() <= x.shape[1]
    centred, values = x[near] - x[near].mean(axis=0), g[near] - g[near].mean()
    slope = np.abs(np.linalg.solve(centred.T @ centred + np.eye(x.shape[1]), centred.T @ values))
    weights = (slope / (np.sqrt(np.mean(slope**2)) or 1.0) + _LEAST_SLOPE) ** _WEIGHT_POWER
    return weights / np.sqrt(np.mean(weights**2))


class WarpedProcess(GaussianProcess):
    """A member of the family, conditioned on a design."""

    warping: Warp
    design: tuple[Array, Array]
    """The standard points and their margins; `u` and `values` are features and warped margins."""

    def warp(self, g: Array) -> Array:
        return self.warping(g)

    def unwarp(self, value: Array) -> Array:
        return self.warping.inverse(value)

    def costs(self, g: Array) -> Array:
        """Minus the log restricted likelihood of each column of margins, but for a constant."""
        residuals, freedom = self.solve(self.warp(g))[2], len(g) - 1
        squares = np.einsum("ij,ij->j", residuals, residuals) + np.finfo(float).tiny
        volume = -np.log(np.diagonal(self._whiten)).sum()
        volume -= np.log(np.linalg.norm(self._mix, axis=0)).sum()
        if self._ridge is not None:
            volume -= np.log(self._ridge[self._ridge > 0]).sum()
        costs = freedom * (np.log(squares) / 2 - self.warping.log_slope(g).mean(axis=0)) + volume
        return np.where(self.warping.holds(g).all(axis=0), costs, np.inf)

    def kriging(self) -> GaussianProcess:
        return KrigingLearner(Kriging(), self.design[0].shape[1]).fit(*self.design)


class Evidence:
    """The posterior of one form's parameters on one design; `unit` is a typical margin.

    Calls far beyond the likely failures may lie where the model is of another nature. They are
    given a noise that grows with their `remoteness`, as large as the evidence wants it.

    `g` may have several columns, which then share the parameters; the process is of the first.
    """

    def __init__(
        self,
        form: Form,
        u: Array,
        g: Array,
        unit: float,
        features: Features | None,
        beta: float,
    ) -> None:
        self.form, self._design, self._unit, self._features = form, (u, g), unit, features
        self._leader = g if g.ndim == 1 else g[:, 0]
        self._x = u if features is None else features(u)
        self._remote = np.maximum(2 * remoteness(u, beta) - 1, 0.0) ** 2
        if form.warp == "pole":  # past it, solvers return anything
            self._remote += g < -PAST_POLE * max(g.max(), unit)
        self._dimension = d = u.shape[1]
        trend = quadratic_trend(self._x)
        self._weights = (
            _weights(self._x, self._leader, self._remote) if form.weighted else np.ones(d)
        )
        trend = trend * np.concatenate([np.ones(d + 1), self._weights, [1.0]])
        self._constant = trend[:, :1]
        groups = (trend[:, 1 : d + 1], trend[:, d + 1 : -1], trend[:, -1:])
        self._grams = np.stack([(group @ group.T).ravel() / d for group in groups])
        self._sizes = self._grams[:, :: len(u) + 1].mean(axis=1)
        self._edge = Warp.around(form.warp, 0.0, g).knee
        self._tightness = np.array([form.warp != "none", form.noisy, 1, 1, 1, 1]) / _SPREADS
        self._centres = _CENTRES.copy()
        if form.known_noise:
            self._centres[_NOISE], self._tightness[_NOISE] = _KNOWN_NOISE[0], 1 / _KNOWN_NOISE[1]
        self._scale_count = 1 if form.isotropic else d

    def _pack(self, p: Parameters) -> tuple[Array, list[tuple[float, float]]]:
        scales = [p.scales.mean()] if self.form.isotropic else p.scales
        tied = len(np.unique(self._leader)) < len(self._x)
        bounds = [
            (_TIED_GAP if tied else _GAP_PRIOR[2], _GAP_PRIOR[3]),
            _NOISE_PRIOR[2:],
            *[_TREND_PRIOR[2:]] * 3,
            _REMOTE_PRIOR[2:],
        ]
        bounds += [_SCALE_BOUNDS] * len(scales) + [(-_RIDGE_BOUND, _RIDGE_BOUND)] * p.ridges.size
        return np.concatenate(
            [[p.gap, p.noise], p.trend, [p.remote], scales, (p.ridges / self._step).ravel()]
        ), bounds

    def _unpack(self, vector: Array) -> Parameters:
        end = _SCALES + self._scale_count
        ridges = self._step * vector[end:].reshape(self._dimension, -1)
        scales = vector[_SCALES:end] + np.zeros(self._dimension)
        return Parameters(
            scales, ridges, vector[_TREND], vector[_GAP], vector[_NOISE], vector[_REMOTE]
        )

    def _warp(self, p: Parameters) -> Warp:
        return Warp(self.form.warp, self._unit * math.exp(p.gap) + self._edge)

    def _nugget(self, p: Parameters) -> tuple[float, float]:
        """The jitter that the trend's size calls for, and the noise."""
        jitter = JITTER * (1 + _TREND_JITTER * float(np.exp(p.trend) @ self._sizes))
        return jitter, float(np.exp(p.noise)) if self.form.noisy else 0.0

    def _stretch(self, warp: Warp) -> Array:
        """The factor on each call's noise: a warp that is steep there magnifies it."""
        if self._design[1].ndim > 1 or self.form.known_noise:
            return np.ones(len(self._leader))
        return np.exp(2 * np.maximum(warp.log_slope(self._leader), 0.0))

    def _objective(self, vector: Array) -> tuple[float, Array]:
        """It runs thousands of times on small matrices, where each call of NumPy counts."""
        p, x, g, form = self._unpack(vector), self._x, self._design[1], self.form
        n, d = x.shape
        scaled = x * (self._weights * np.exp(-p.scales))
        if form.ridges:
            scaled = np.concatenate([scaled, x @ p.ridges], axis=1)
        matrix, slope = radial_with_slope(scaled, np.ascontiguousarray(scaled.T), form.smoothness)
        variances, warp = np.exp(p.trend), self._warp(p)
        matrix += (variances @ self._grams).reshape(n, n)
        jitter, noise = self._nugget(p)
        remote, values = math.exp(p.remote) * self._remote, warp(g)
        if form.warp != "none":
            log_slope, by_value, by_log_slope = warp.derivatives(g, values)
        noises = noise * self._stretch(warp) if noise else 0.0 * remote
        fit = restricted_likelihood(
            matrix, jitter + noises + remote, self._constant, values / self._unit
        )
        z = (vector[:_SCALES] - self._centres) * self._tightness
        cost, gradient = fit.cost + z @ z / 2, np.zeros(len(vector))
        diagonal = fit.by_matrix.diagonal()
        trace = diagonal.sum() / 2
        by_trend = self._grams @ fit.by_matrix.ravel() / 2
        gradient[_TREND] = variances * (by_trend + trace * JITTER * _TREND_JITTER * self._sizes)
        gradient[_REMOTE], gradient[_NOISE] = diagonal @ remote / 2, diagonal @ noises / 2
        if form.warp != "none":
            cost -= (n - 1) / g.size * log_slope.sum()
            by_knee = np.vdot(fit.by_values, by_value) / self._unit
            by_knee -= (n - 1) / g.size * by_log_slope.sum()
            if noise and g.ndim == 1 and not form.known_noise:
                by_knee += diagonal @ (noises * by_log_slope * (log_slope > 0))
            gradient[_GAP] = by_knee * self._unit * math.exp(p.gap)
        gradient[:_SCALES] += z * self._tightness
        pull = by_coordinates(scaled, fit.by_matrix, slope)
        # The scales share a mean, so that inputs without evidence follow the others.
        mean, spread = p.scales.sum() / d, _MEAN_SCALE_SPREAD * (1 + form.ridges)
        spread, each = np.multiply(
            [spread, _SCALE_SPREAD], _NOISY_SPREAD if form.known_noise else 1
        )
        apart, level = (p.scales - mean) / each, (mean - typical_scale(d)) / spread
        cost += (apart @ apart + level**2) / 2
        by_scales = apart / each - (pull * scaled)[:, :d].sum(axis=0) + level / spread / d
        ridges = _SCALES + self._scale_count
        gradient[_SCALES:ridges] = by_scales.sum() if form.isotropic else by_scales
        if form.ridges:
            gradient[ridges:] = (self._step * (x.T @ pull[:, d:])).ravel()
        return cost, gradient

    def maximise(self, start: Parameters, steps: int) -> tuple[float, Parameters]:
        """Minus the log evidence, and the parameters that reach it."""
        self._step = _RIDGE_STEP * np.maximum(np.linalg.norm(start.ridges, axis=0), _SHORTEST_RIDGE)
        cost, vector = descend(self._objective, *self._pack(start), steps)
        return cost + self.form.penalty(self._dimension), self._unpack(vector)

    def process(self, p: Parameters) -> WarpedProcess:
        d, warp = self._dimension, self._warp(p)
        kernel = RadialKernel(self.form.smoothness, np.exp(p.scales) / self._weights)
        if self.form.ridges:
            scales = np.concatenate([kernel.scales, np.ones(self.form.ridges)])
            kernel = replace(kernel, scales=scales, axes=np.hstack([np.eye(d), p.ridges]))
        ridge = np.repeat([0.0, *np.sqrt(d / np.exp(p.trend))], [1, d, d, 1])
        ridge[d + 1 : -1] /= self._weights
        jitter, noise = self._nugget(p)
        values, remote = warp(self._leader), np.exp(p.remote) * self._remote
        nugget = jitter + noise * self._stretch(warp) + remote
        process = WarpedProcess(
            self._x, values, kernel, quadratic_trend, nugget, None, self._features, ridge
        )
        process.warping, process.design = warp, self._design
        process.noise = float(np.sqrt(noise * process.variance))
        # However loose its value, a call that has failed must be predicted to.
        u, g = self._design
        failed = u[(g <= 0) & (self._remote > 0)] if g.ndim == 1 else u[:0]
        if len(failed):
            return bounded(process, failed, np.zeros(len(failed)), -np.ones(len(failed)))[0]
        return process
