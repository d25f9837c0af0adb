"""A margin with a pole, such as a stress amplified near buckling: a smooth process over a plane."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from otak._geometry import remoteness
from otak._types import Array
from otak.surrogates.gp.bounds import bounded
from otak.surrogates.gp.form_selection import SPARE_CALLS, FormSelection
from otak.surrogates.gp.forms import PAST_POLE, Features, WarpedProcess
from otak.surrogates.kriging import Kriging, KrigingLearner
from otak.surrogates.wrappers import Wrapper

_FLOOR = 0.02  # of the denominator: a solver caps its amplification
_SLOPE_SPREAD = 0.2  # of its slope along an input: a pole lies some deviations out
_SLOPE_COST = 1.5  # Occam's factor for each of those
_DEEP_SHARE = 0.7  # of the failures: if more are deep, they are a piece in other units
_PAST_POLE_RANGE = 3.0  # in the logarithm: all that is foreseen of a value past the pole


def _denominator(x: Array, slope: Array) -> Array:
    return np.maximum(1 + x @ slope, _FLOOR)


class RationalProcess(Wrapper):
    """The process `inner` over ``1 + slope . x``, where x are the inputs' `features`."""

    def __init__(
        self,
        inner: WarpedProcess,
        slope: Array,
        features: Features | None,
        design: tuple[Array, Array],
    ) -> None:
        super().__init__(inner)
        self.slope, self.features, self.design = slope, features, design
        self._at_calls = np.append(np.ones(inner.bounds), self._below(inner.design[0]))
        self.values = inner.values / self._at_calls

    def _below(self, u: Array) -> Array:
        return _denominator(u if self.features is None else self.features(u), self.slope)

    def fitted_rows(self, count: int) -> Array:
        return np.flatnonzero(self.design[1] >= -PAST_POLE * self.design[1].max())

    def mean(self, u: Array) -> Array:
        return self.inner.mean(u) / self._below(u)

    def predict(self, u: Array) -> tuple[Array, Array]:
        (mean, sd), below = self.inner.predict(u), self._below(u)
        return mean / below, sd / below

    def covariance(self, a: Array, b: Array | None = None) -> Array:
        below = np.outer(self._below(a), self._below(a if b is None else b))
        return self.inner.covariance(a, b) / below

    def leave_one_out(self) -> tuple[Array, Array]:
        mean, sd = self.inner.leave_one_out()
        return mean / self._at_calls, sd / self._at_calls

    def kriging(self) -> object:
        return KrigingLearner(Kriging(), self.design[0].shape[1]).fit(*self.design)


class RationalFit:
    """Fits the numerator and the denominator by turns, a little at each step of a run."""

    def __init__(
        self, dimension: int, features: Sequence[Features | None], rng: np.random.Generator
    ) -> None:
        self._forms, self._features = FormSelection(dimension, features, rng, ()), features[-2:]
        self._slopes, self._best = [np.zeros(dimension) for _ in self._features], 0
        self.cost = np.inf

    def suits(self, u: Array, g: Array, beta: float) -> bool:
        """A pole shows as some likely failures, but not most, that are deeper than any margin."""
        deep = g[(g <= 0) & (remoteness(u, beta) <= 1)] < -g.max()
        enough = np.sum(g > -g.max()) >= 2 * u.shape[1] + SPARE_CALLS
        return bool(enough and deep.any() and deep.mean() <= _DEEP_SHARE)

    def __call__(self, u: Array, g: Array, thorough: bool, beta: float) -> RationalProcess:
        own = g >= -PAST_POLE * g.max()
        x = [u[own] if features is None else features(u[own]) for features in self._features]

        def numerator() -> tuple[WarpedProcess, Array]:
            below = _denominator(x[self._best], self._slopes[self._best])
            return self._forms(u[own], g[own] * below, thorough, beta), below

        # A numerator that has been fitted to a wrong plane is rough enough to suit it.
        first = (
            self._forms.unchanged(u[own], g[own], beta) if self.cost == np.inf else numerator()[0]
        )
        found = [
            _likeliest_slope(first, *pair, g[own]) for pair in zip(x, self._slopes, strict=True)
        ]
        self._slopes, self._best = [f.x for f in found], int(np.argmin([f.fun for f in found]))
        (process, below), slope = numerator(), self._slopes[self._best]
        self.cost = self._forms.cost - np.log(below).sum() + _SLOPE_COST * len(slope)
        self.cost += np.log(-_PAST_POLE_RANGE * g[~own]).sum()
        process = bounded(process, u[~own], 0 * g[~own], np.sign(g[~own]))[0]
        return RationalProcess(process, slope, self._features[self._best], (u, g))


def _likeliest_slope(numerator: WarpedProcess, x: Array, start: Array, g: Array) -> OptimizeResult:
    misfits, freedom = numerator.misfits(np.column_stack([g, g[:, None] * x])), len(g) - 1

    def cost(slope: Array) -> tuple[float, Array]:
        pull, below = misfits @ np.append(1.0, slope), _denominator(x, slope)
        square = max(pull[0] + pull[1:] @ slope, 1e-300)
        # Under the floor the logarithm goes on as a line, which leads back.
        jacobian = np.sum(np.log(below) + (1 + x @ slope - below) / _FLOOR)
        value = freedom / 2 * np.log(square) - jacobian + slope @ slope / (2 * _SLOPE_SPREAD**2)
        return value, freedom * pull[1:] / square - x.T @ (1 / below) + slope / _SLOPE_SPREAD**2

    return minimize(cost, start, jac=True, method="L-BFGS-B")
