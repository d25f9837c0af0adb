"""The model's margin as a multiple of a coarse model's, plus a correction.

This is the autoregressive model of Kennedy and O'Hagan (2000), fitted level by level as in
Le Gratiet and Garnier (2014).
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from otak._geometry import remoteness, slopes
from otak._types import Array
from otak.evaluation.dataset import Dataset
from otak.surrogates.compiled import MATERN_52
from otak.surrogates.gp.kernels import RadialKernel, linear_trend
from otak.surrogates.gp.process import GaussianProcess
from otak.surrogates.kriging import Kriging, KrigingLearner
from otak.surrogates.posterior import Finding, Learner, Posterior, correlation

_LENGTHS = (1.5, 4.0, 12.0)  # of the correction's process, over the root of the dimension
_PLANES = (0.03, 1.0, 30.0, 1e3)  # the variance of its plane, over that of the process
_EVENNESS = (0.0, 0.7)  # the power of the coarse slopes, by which its inputs count
_LEAST_SLOPE = 0.1  # of a typical one: the model may feel an input that the coarse one lacks
_JITTER = 1e-10  # this is the variance of a call, over the prior one
_IGNORED = 1e6  # that of a remote call is so large that the link ignores it
# A remote call is a stray if it lies under the link by so many times the usual error out there.
_STRAY = 5.0
_DROP = 0.4  # it must also lie under it by this share of its expected margin
_NOTICED = 0.2  # and it must do so by this share of the margins' range
_STEP = 0.2  # this is the step of a finite difference, and the reach of a stray
_SLOPE_POINTS = 8  # the coarse slopes are taken at so many of the latest calls


class Linked(Posterior):
    """A `link` from the standard point and the `coarse` margin, over its `unit`, to the model's."""

    def __init__(
        self, coarse: Posterior, link: GaussianProcess, unit: float, design: tuple[Array, Array]
    ) -> None:
        self.coarse, self._link, self._unit, self.design = coarse, link, unit, design
        self.values, self.has_kinks = design[1], coarse.has_kinks
        self.strays = design[0][:0]
        """Calls that lie far under it, as where the model has a mode that the coarse one lacks."""
        self._gain = abs(float(link.coefficients[-1])) / unit

    def _coarse(self, u: Array) -> tuple[Array, Array, Array]:
        """The points as the link takes them; the coarse error there, and the part that it is of."""
        pairs = [part.predict(u) for part in self.coarse.parts]
        middle = self.coarse.combine([mean for mean, _ in pairs])
        moves = np.zeros((len(pairs), len(u)))
        for index, side in itertools.product(range(len(pairs)), (-1, 1)):
            means = [mean + side * sd if i == index else mean for i, (mean, sd) in enumerate(pairs)]
            moves[index] += np.abs(self.coarse.combine(means) - middle) / 2
        points = np.column_stack([u, middle / self._unit])
        return points, self._gain * moves.max(axis=0), moves.argmax(axis=0)

    def mean(self, u: Array) -> Array:
        return self._link.mean(np.column_stack([u, margin(self.coarse, u) / self._unit]))

    def predict(self, u: Array) -> tuple[Array, Array]:
        return self.widened(u, 1.0)

    def widened(self, u: Array, factor: float) -> tuple[Array, Array]:
        """The coarse posterior has been calibrated on its own calls."""
        points, coarse, _ = self._coarse(u)
        mean, sd = self._link.widened(points, factor)
        return mean, np.hypot(sd, coarse)

    def covariances(self, u: Array) -> tuple[Array, Array]:
        """That which calls of the coarse model can remove, and that which only the model's can."""
        (points, sd, owners), matrix = self._coarse(u), np.zeros((len(u), len(u)))
        for index in np.unique(owners).tolist():
            rows = np.flatnonzero(owners == index)
            matrix[np.ix_(rows, rows)] = correlation(self.coarse.parts[index], u[rows])[0]
        return matrix * np.outer(sd, sd), self._link.covariance(points)

    def covariance(self, a: Array, b: Array | None = None) -> Array:
        whole = np.add(*self.covariances(a if b is None else np.vstack([a, b])))
        return whole if b is None else whole[: len(a), len(a) :]

    def leave_one_out(self) -> tuple[Array, Array]:
        return self._link.leave_one_out()

    def mode_hints(self) -> list[tuple[Array, Posterior | None]]:
        return [(point, self) for point in self.strays]

    def finding_at(self, point: Array) -> Finding:
        return Finding(lacks_slope=bool(np.any(np.abs(self.strays - point).max(axis=1) < _STEP)))

    def kriging(self) -> GaussianProcess:
        return KrigingLearner(Kriging(), self.design[0].shape[1]).fit(*self.design)


def margin(posterior: Posterior, u: Array) -> Array:
    return posterior.unwarp(posterior.mean(u))


class LinkLearner(Learner[Posterior]):
    """`coarse` gives the posterior of the coarse margin."""

    def __init__(self, coarse: Callable[[], Posterior]) -> None:
        self._coarse = coarse
        self.last: Linked | None = None
        self.uncertain: tuple[Array, Array] | None = None
        """The points that it was last told of, and the probability that is uncertain at each."""

    def attend(self, u: Array, weights: Array) -> None:
        self.uncertain = u, weights

    def update(self, data: Dataset, beta: float = np.inf, thorough: bool = False) -> Posterior:
        coarse, (u, g), dimension = self._coarse(), (data.u, data.g), data.u.shape[1]
        near = remoteness(u, beta) <= 1
        near |= near.sum() < 3
        values = margin(coarse, u)
        unit = float(np.std(values[near])) or 1.0
        x = np.column_stack(
            [u, np.where(near, values, np.clip(values, *np.quantile(values[near], [0, 1]))) / unit]
        )
        g = np.where(near, g, np.clip(g, *np.quantile(g[near], [0, 1])))
        rises = slopes(lambda v: margin(coarse, v), u[near][-_SLOPE_POINTS:], _STEP)
        sizes = np.sqrt(np.mean(rises**2, axis=0))
        sizes = sizes / (np.sqrt(np.mean(sizes**2)) or 1.0) + _LEAST_SLOPE
        links = []
        for length, plane, power in itertools.product(_LENGTHS, _PLANES, _EVENNESS):
            weights = sizes**power / np.sqrt(np.mean(sizes ** (2 * power)))
            scales = length * np.append(math.sqrt(dimension) / weights, 2.0)
            ridge = np.concatenate([[0.0], math.sqrt(dimension / plane) / weights, [0.0]])
            nugget = np.where(near, _JITTER, _IGNORED) * (1 + plane)
            kernel = RadialKernel(MATERN_52, scales)
            links.append(GaussianProcess(x, g, kernel, linear_trend, nugget, ridge=ridge))
        costs = [link.misfit(int(near.sum())) for link in links]
        link = links[int(np.argmin(costs))].rescaled(int(near.sum()))
        self.last = Linked(coarse, link, unit, (u, g))
        if (~near).any():
            expected = self.last.mean(u[~near])
            drops = expected - data.g[~near]
            least = np.maximum(_STRAY * np.median(np.abs(drops)), _DROP * np.abs(expected))
            self.last.strays = u[~near][drops > np.maximum(least, _NOTICED * np.ptp(g))]
        return self.last
