"""The surrogate of smooth responses: a plane, a quadric and a radial process, in one kernel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from otak._storable import Storable
from otak._types import Array
from otak.core.chart import Chart
from otak.surrogates.compiled import MATERN_52, radial_with_slope
from otak.surrogates.gp.kernels import RadialKernel
from otak.surrogates.gp.likelihood import by_coordinates, restricted_likelihood
from otak.surrogates.gp.optimiser import descend
from otak.surrogates.gp.process import GaussianProcess
from otak.surrogates.posterior import correlation

# Normal priors on logarithms, as a centre and a standard deviation. Variances are over the plane's.
_QUADRIC_PRIOR = (-4.0, 3.0)
_RADIAL_PRIOR = (-3.0, 3.0)  # most responses are nearly planes in some coordinates
_LENGTH_PRIOR = (1.5, 0.7)  # about the reach of a rare event
_REMOTE_PRIOR = (-10.0, 6.0)  # of the noise of far calls, where a solver may be of another nature
_WEIGHT_SPREAD = 1.2  # inputs matter within a few times each other
_BOUNDS = (-22.0, 10.0)  # of those logarithms: an exact plane leaves the other terms nothing
_WEIGHT_BOUNDS = (-9.0, 2.0)  # from an input that does nothing to one that does all
_JITTER = 1e-10  # it also covers a listing's six digits
_SHAPES = 4  # parameters that come before the weights of the inputs
_SEARCH_STEPS = 30  # of the optimiser, in a search among all the forms
_STEPS = 10  # of the optimiser, from the parameters of the step before
_CONTENDER = 12.0  # a form whose cost is within this of the best is fitted at every step
_MOST_FIELDS = 8  # independent errors that the responses of one group are drawn with
# Standard deviations, for a response that changes its sign: that only refutes its logarithm.
_SIGN_CHANGE = 3.5
_PAST_POLE = 1000.0  # times the largest response seen: far past any limit
_LARGEST_LOG = 200.0  # of a response that is drawn: squares of it must not overflow


@dataclass(frozen=True)
class SmoothKernel(Storable):
    """The inputs have the same `weights` in all three terms."""

    weights: Array
    quadric: float
    radial: float
    length: float

    def against(self, points: Array) -> Callable[[Array], Array]:
        radial = RadialKernel(MATERN_52, self.length / self.weights).against(points)
        weighted = points * self.weights**2

        def covariances(u: Array) -> Array:
            products = weighted @ u.T
            return products * (1 + self.quadric * products) + self.radial * radial(u)

        return covariances

    def diagonal(self, u: Array) -> Array:
        products = u**2 @ self.weights**2
        return products * (1 + self.quadric * products) + self.radial


@dataclass(frozen=True)
class Scale(Storable):
    """A `power` of each response that keeps its sign: 0 is its logarithm, and -1 undoes a pole."""

    power: int
    signs: Array
    """0 for the responses that are learnt as they are."""
    cap: Array
    """What a response is taken to be past its pole."""

    @classmethod
    def of(cls, power: int, y: Array) -> "Scale":
        keeps_sign = (y.min(axis=0) * y.max(axis=0) > 0) & (power != 1)
        cap = _PAST_POLE * np.abs(y).max(axis=0) + np.finfo(float).tiny
        return cls(power, np.where(keeps_sign, np.sign(y[0]), 0.0), cap)

    def __call__(self, y: Array) -> Array:
        """NaN where a response has changed its sign."""
        sizes = np.where(self.signs * y > 0, np.abs(y), np.nan)
        return np.where(self.signs, 1 / sizes if self.power else np.log(sizes), y)

    def inverse(self, values: Array) -> Array:
        if not self.signs.any():
            return values
        if self.power:
            return np.where(self.signs, self.signs / np.maximum(values, 1 / self.cap), values)
        return np.where(self.signs, self.signs * np.exp(np.minimum(values, _LARGEST_LOG)), values)

    def cost(self, y: Array) -> float:
        """Minus the mean logarithm of its slope."""
        return (1 - self.power) * float(np.mean(np.log(np.where(self.signs, np.abs(y), 1.0))))


@dataclass(frozen=True)
class Smooth(Storable):
    """Some `columns` of the responses, which share a process up to their scales."""

    columns: Array
    chart: Chart
    scale: Scale
    process: GaussianProcess
    values: Array
    weights: Array
    coefficients: Array
    loadings: Array
    """A row for each independent field of errors, with its share in each response."""
    widening: float = 1.0
    is_smooth = True

    @property
    def fields(self) -> int:
        return len(self.loadings)

    def at(self, inputs: Array) -> Callable[[Array], Array]:
        """The responses at `inputs`, as a function of each field's normal scores there."""
        points = self.chart(inputs)
        means = self.process.read(points, self.weights, self.coefficients)

        def responses(normals: Array) -> Array:
            """The deviations take most of the time, and a median needs none."""
            sd = self.process.predict(points)[1][:, None] if normals.any() else 0.0
            return self.scale.inverse(means + (self.widening * sd * normals) @ self.loadings)

        return responses

    def correlations(self, inputs: Array) -> list[Array]:
        """Of each field's errors, between the rows of `inputs`."""
        return [correlation(self.process, self.chart(inputs))[0]] * self.fields

    def held_out(self) -> tuple[Array, Array]:
        """Each call's responses as the others foresee them, and its error in deviations."""
        sd = self.process.leave_one_out()[1][:, None]
        errors = self.weights * sd**2
        # The noise of far calls must not excuse them.
        sd = np.sqrt(np.maximum(sd**2 - np.reshape(self.process.nugget, (-1, 1)), 0.0) + _JITTER)
        return self.scale.inverse(self.values - errors), self._sizes(errors / sd)

    def surprises(self, inputs: Array, responses: Array) -> Array:
        """Its errors at new calls, in standard deviations before calibration."""
        points = self.chart(inputs)
        values = self.scale(responses)
        errors = values - self.process.read(points, self.weights, self.coefficients)
        sd = np.sqrt(self.process.predict(points)[1] ** 2 + _JITTER)
        sizes = self._sizes(np.where(is_finite := np.isfinite(errors), errors, 0.0) / sd[:, None])
        return np.where(
            is_finite.all(axis=1), sizes, np.maximum(sizes, _SIGN_CHANGE * self.widening)
        )

    def _sizes(self, errors: Array) -> Array:
        scales = np.linalg.norm(self.loadings, axis=0)
        return np.sqrt(np.mean((errors / np.where(scales > 0, scales, np.inf)) ** 2, axis=1))


class SmoothLearner:
    """Chooses, by their evidence, the coordinates and the scale of the responses."""

    def __init__(self, chart: Chart, columns: Array, powers: Sequence[int] = (1, 0, -1)) -> None:
        self._columns, self._charts, self._powers = columns, chart.variants(), powers
        inputs = len(chart.columns)
        weight = (-np.log(max(inputs, 1)) / 2 - 0.5, _WEIGHT_SPREAD)
        priors = [_QUADRIC_PRIOR, _RADIAL_PRIOR, _LENGTH_PRIOR, _REMOTE_PRIOR, *[weight] * inputs]
        self._centres, self._spreads = np.transpose(priors)
        self._bounds = [_BOUNDS] * _SHAPES + [_WEIGHT_BOUNDS] * inputs
        self._found: dict[tuple[int, int], tuple[float, Array]] = {}
        self.cost = np.inf
        """Minus the log evidence of the last fit, for one response, but for a constant."""

    def fit(self, inputs: Array, responses: Array, remote: Array, searches: bool) -> Smooth:
        """`remote` grows from 0 for the calls that lie too far out to matter."""
        y = responses[:, self._columns]
        scales = {power: Scale.of(power, y) for power in self._powers}
        powers = [power for power, scale in scales.items() if power == 1 or scale.signs.any()]
        forms = list(product(range(len(self._charts)), powers))
        last, self._found = self._found, {}
        least = min((last[form][0] for form in forms if form in last), default=np.inf)
        for form in forms:
            cost, start = last.get(form, (least, self._centres))
            if searches or cost <= least + _CONTENDER:
                points, values = self._charts[form[0]](inputs), scales[form[1]](y)
                starts = [start, self._centres] if searches and form in last else [start]
                steps = _SEARCH_STEPS if searches else _STEPS
                cost, best = min(
                    (self._tuned(points, values, remote, own, steps) for own in starts),
                    key=lambda pair: pair[0],
                )
                self._found[form] = cost + (len(y) - 1) * scales[form[1]].cost(y), best
        form = min(self._found, key=lambda form: self._found[form][0])
        self.cost, best = self._found[form]
        self._found = {f: (np.inf, start) for f, (_, start) in last.items()} | self._found
        return self._conditioned(self._charts[form[0]], inputs, y, scales[form[1]], remote, best)

    def _tuned(
        self, points: Array, values: Array, remote: Array, start: Array, steps: int
    ) -> tuple[float, Array]:
        scales = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1.0)
        values, trend = (values - values.mean(axis=0)) / scales, np.ones((len(points), 1))

        def objective(logs: Array) -> tuple[float, Array]:
            quadric, radial, length, noise = np.exp(logs[:_SHAPES])
            weighted = points * np.exp(logs[_SHAPES:])
            products, scaled = weighted @ weighted.T, weighted / length
            near, slope = radial_with_slope(scaled, np.ascontiguousarray(scaled.T), MATERN_52)
            matrix = products * (1 + quadric * products) + radial * near
            fit = restricted_likelihood(matrix, _JITTER + noise * remote, trend, values)
            by_matrix = fit.by_matrix
            by_scaled = radial * np.sum(by_coordinates(scaled, by_matrix, slope) * scaled, axis=0)
            by_products = (by_matrix * (1 + 2 * quadric * products)) @ weighted
            shapes = [
                quadric * np.vdot(by_matrix, products**2) / 2,
                radial * np.vdot(by_matrix, near) / 2,
                -by_scaled.sum(),
                noise * np.diagonal(by_matrix) @ remote / 2,
            ]
            gradient = np.append(shapes, by_scaled + np.sum(by_products * weighted, axis=0))
            gaps = (logs - self._centres) / self._spreads
            return fit.cost + gaps @ gaps / 2, gradient + gaps / self._spreads

        cost, logs = descend(objective, start, self._bounds, steps)
        return cost + (len(points) - 1) * np.log(scales).mean(), logs

    def _conditioned(
        self, chart: Chart, inputs: Array, y: Array, scale: Scale, remote: Array, logs: Array
    ) -> Smooth:
        quadric, radial, length, noise = np.exp(logs[:_SHAPES])
        kernel = SmoothKernel(np.exp(logs[_SHAPES:]), quadric, radial, length)
        values, nugget = scale(y), _JITTER + noise * remote
        process = GaussianProcess(chart(inputs), values[:, 0], kernel, nugget=nugget, variance=1.0)
        weights, coefficients, residuals = process.solve(values)
        loadings = _loadings(residuals / np.sqrt(max(len(y) - 1, 1)))
        return Smooth(self._columns, chart, scale, process, values, weights, coefficients, loadings)


def _loadings(residuals: Array) -> Array:
    """Responses that have erred together at the calls are taken to do so elsewhere."""
    scales = np.linalg.norm(residuals, axis=0)
    _, sizes, ways = np.linalg.svd(residuals / np.where(scales > 0, scales, 1.0), False)
    kept = sizes[:_MOST_FIELDS, None] * ways[:_MOST_FIELDS]
    return kept * scales / np.maximum(np.linalg.norm(kept, axis=0), np.finfo(float).eps)
