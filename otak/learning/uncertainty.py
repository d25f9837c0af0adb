"""The error that Gaussian processes put on a probability, and the calls that remove the most."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from scipy.special import ndtr

from otak._types import Array
from otak.learning.errors import SETTLED, correlation, draw, representatives, unit_paths
from otak.learning.functions import standardised
from otak.learning.merging import merged
from otak.learning.system_surrogate import SystemSurrogate
from otak.learning.systems import pivots
from otak.sampling.population import Population
from otak.surrogates.gaussian_process import GaussianProcess
from otak.surrogates.outputs import LeastGap
from otak.surrogates.pieces import Piecewise
from otak.surrogates.surrogate import slopes

_POINTS, _PATHS = 260, 200  # they give the variance to about 15 %, in a few milliseconds
# Shares of the variance that are common to all points. A form that is slightly wrong errs to one
# side everywhere, where its own errors would average out; the more so over many like outputs.
_ALIKE, _ALIKE_OUTPUTS = 0.03, 0.1
_FLATTENING = 0.7  # a power of a point's variance: under 1, the nearly settled are sampled too
_IDLE_SHARE = 1e-4  # a component with less of the stakes is not worth a covariance matrix
_EXPLAINED = 1e-3  # the share of its variance under which a point has nothing left to tell
_SHIFTS = np.append(0.0, np.geomspace(0.01, 6.0, 25))  # standard deviations, down a piece's slope
_SLOPE_STEP = 0.5  # wide enough to get over the steps of a discrete input
_ANCHORS, _SHARES = (
    12,
    (0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 0.95),
)  # calls of a piece, and ways towards them
_INSIDE = 0.2  # standard deviations: a call inside a cliff also gives its value
_ANY_CALL = 0.03  # what a call that shows a piece is worth, if only for its form
_CAUTION = 3  # the power of the chance to show a piece, as a young one's is overstated


class Uncertainty:
    """A sample of the points of `population` whose sign is in doubt, given their predictions."""

    def __init__(
        self,
        system: SystemSurrogate,
        population: Population,
        means: Sequence[Array],
        sds: Sequence[Array],
        rng: np.random.Generator,
    ) -> None:
        self._system, self._rng = system, rng
        self._processes = cast(Sequence[GaussianProcess], system.parts)
        self.chance = chance = system.chance(means, sds)
        importance = population.weights * np.maximum(chance * (1 - chance), 0.0) ** _FLATTENING
        rows, factors = representatives(importance, _POINTS, rng)
        self._u, self._mass = population.u[rows], population.weights[rows] * factors
        self._means, self._sds = [mean[rows] for mean in means], [sd[rows] for sd in sds]
        self._chance, self._scores = chance[rows], system.scores(self._means, self._sds)

    @property
    def doubtful(self) -> tuple[Array, Array]:
        """The points of the sample, and the probability that is in doubt at each."""
        return self._u, self._mass * self._chance * (1 - self._chance)

    def variance(self) -> float:
        """Mean squared gap between the probability on conditional paths and on the means.

        Neighbours are wrong together, so paths are drawn jointly.
        """
        if not len(self._u):
            return 0.0
        paths, unsure = [], np.zeros((len(self._processes), len(self._u)), dtype=bool)
        for limit, z in zip(self._system.problem.limits, self._scores, strict=True):
            unsure[limit.component] |= np.abs(z) < SETTLED
        for process, mean, sd, rows in zip(
            self._processes, self._means, self._sds, unsure, strict=True
        ):
            paths.append(np.tile(mean[:, None], _PATHS))
            if rows.any():
                errors = unit_paths(process, self._u[rows], _PATHS, self._rng)
                alike = _ALIKE_OUTPUTS if process.has_sides else _ALIKE
                errors = (1 - alike) ** 0.5 * errors + alike**0.5 * self._rng.normal(size=_PATHS)
                paths[-1][rows] += sd[rows, None] * errors
        bias = self._mass @ (self._chance - self._system.fails(self._means))
        return float(np.var(self._mass @ self._system.fails(paths)) + bias**2)

    def _pulls(self) -> Array:
        """For each process and each point, how fast the probability moves with its error there."""
        problem = self._system.problem
        stakes = [np.zeros(len(self._u)) for _ in self._scores]
        pivots(problem.gate, [ndtr(-z) for z in self._scores], stakes, self._mass)
        pulls = np.zeros((len(self._processes), len(self._u)))
        for limit, z, pivot in zip(problem.limits, self._scores, stakes, strict=True):
            pulls[limit.component] += pivot * np.exp(-z * z / 2)
        return pulls

    def best_calls(
        self, costs: Array, count: int, running: Callable[[int], Array]
    ) -> tuple[Array, Array]:
        """Points and components, each the best for its cost given those before it or `running`.

        A call is worth the variance of the probability that it explains. In Hermite polynomials
        of the margins, to second order, that only takes their correlations with the call.
        """
        pulls, size = self._pulls(), len(self._u)
        links = {
            c: _Links(
                self._processes[c],
                self._u,
                self._sds[c] > 0,
                running(int(self._system.components[c])),
            )
            for c in np.flatnonzero(pulls.sum(axis=1) > _IDLE_SHARE * pulls.sum()).tolist()
        }
        models = np.array([component.model for component in self._system.problem.components])
        rows: list[int] = []
        wanted: list[int] = []
        for _ in range(count):
            each, gains = np.zeros((len(models), size)), np.zeros((len(costs), size))
            for c, link in links.items():
                each[c] = link.gains(pulls[c]) / costs[models[c]]
            np.add.at(gains, models, each)
            gains[models[wanted], rows] = 0.0
            if not gains.any():
                break
            model, row = map(int, np.unravel_index(np.argmax(gains), gains.shape))
            rows.append(row)
            wanted.append(int(np.argmax(each[:, row] * (models == model))))
            for c, link in links.items():
                if models[c] == model:
                    link.condition(row)
        points = [self._exposed(self._u[row], c) for row, c in zip(rows, wanted, strict=True)]
        return np.reshape(points, (-1, self._u.shape[1])), self._system.components[wanted]

    def _exposed(self, point: Array, part: int) -> Array:
        """The call that is expected to tell the most about a piece at `point`.

        Where another piece is lower, a call only tells that this one lies above it. So the point
        may give way to one down the piece's slope, or on the way to a call that has shown it.
        """
        surrogate = self._system.surrogates[self._system.components[part]]
        if (gap := self._system.parts[part]).has_sides:
            u, doubts = self.doubtful
            return merged(cast(LeastGap, gap), point, u[draw(doubts, len(u), self._rng)])
        if not isinstance(surrogate, Piecewise):
            return point
        process = self._processes[part]
        slope = slopes(process.mean, point[None], _SLOPE_STEP)[0]
        slope /= np.linalg.norm(slope) or 1.0
        label = surrogate.label_of(process)
        shown = surrogate.design[0][surrogate.labels == label][-_ANCHORS:]
        towards = [point + share * (shown - point) for share in _SHARES]
        if process.signs_only:  # a side tells the most where it is a toss-up
            u = point - np.sign(process.mean(point[None])) * np.outer(_SHIFTS, slope)
            u = np.vstack([u, *towards])
            chances = np.exp(
                -2 * (surrogate.sign * standardised(*process.predict(u)) + _INSIDE) ** 2
            )
        else:
            u = np.vstack([point - surrogate.sign * np.outer(_SHIFTS, slope), *towards])
            u = np.vstack([point, surrogate.within_reach(label, u)])
            # Once the form is known, a call that only settles the sign there is worth as much.
            bound = _ANY_CALL * (not surrogate.is_young(label))
            chances = np.append(bound, surrogate.chance_to_show(label, u[1:]) ** _CAUTION)
        links, sd = correlation(process, u)
        news = np.where(sd**2 > _EXPLAINED * sd[0] ** 2, 1.0, _ANY_CALL)
        return u[np.argmax((links[0] ** 2 + _ANY_CALL) * chances * news)]


class _Links:
    """The correlations of one process's errors at the points `u`, as calls are planned."""

    def __init__(self, process: GaussianProcess, u: Array, free: Array, running: Array) -> None:
        self._matrix, sd = correlation(process, np.vstack([u, running]))
        self._noise = (process.noise / sd) ** 2
        np.fill_diagonal(self._matrix, np.append(free, np.ones(len(running))))
        for row in range(len(u), len(sd)):
            self.condition(row)
        self._matrix, self._noise = self._matrix[: len(u), : len(u)], self._noise[: len(u)]

    def condition(self, row: int) -> None:
        link = self._matrix[row]
        self._matrix -= np.outer(link, link) / max(link[row] + self._noise[row], _EXPLAINED)

    def gains(self, pulls: Array) -> Array:
        left = np.diagonal(self._matrix)
        explained = self._matrix / np.sqrt(np.maximum(left, _EXPLAINED) + self._noise)
        gains = (pulls @ explained) ** 2 + 0.5 * (pulls @ explained**2) ** 2
        return np.where(left > _EXPLAINED, gains, 0.0)
