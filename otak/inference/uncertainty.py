"""The error that the posteriors put on a probability, and the calls that remove the most."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtr

from otak._types import Array
from otak.inference.gates import pivots
from otak.inference.system import SystemPosterior
from otak.learning.errors import SETTLED, draw, representatives, unit_paths
from otak.sampling.population import Population
from otak.surrogates.posterior import Posterior, correlation

_POINTS = 260  # with `_PATHS`, so many give the variance to about 15 %, in a few milliseconds
_PATHS = 200  # so many paths of the posterior are drawn at those points
_FLATTENING = 0.7  # a power of a point's variance: under 1, nearly sure points are sampled too
_IDLE_SHARE = 1e-4  # a part that moves the probability less is not worth a covariance matrix
_CHOICES = 8  # points: enough to avoid a poor call, and few enough to keep calls spread
_LEAST_SPREAD = 0.3  # of a variance: what is left after a subtraction must not be sampling noise
_DIVERGED = 1e6  # correlations at the level of rounding can grow with each call that is planned
_EXPLAINED = 1e-3  # the share of its variance under which a point has nothing left to tell


class Uncertainty:
    """A sample of the points of `population` whose sign is uncertain, given their predictions."""

    def __init__(
        self,
        system: SystemPosterior,
        population: Population,
        means: Sequence[Array],
        sds: Sequence[Array],
        rng: np.random.Generator,
    ) -> None:
        self._system, self._rng = system, rng
        self._processes = system.parts
        self.chance = chance = system.chance(means, sds)
        importance = population.weights * np.maximum(chance * (1 - chance), 0.0) ** _FLATTENING
        rows, factors = representatives(importance, _POINTS, rng)
        self._u, self._mass = (
            population.u[rows, : system.inputs],
            population.weights[rows] * factors,
        )
        self._factors = factors
        self._means, self._sds = [mean[rows] for mean in means], [sd[rows] for sd in sds]
        self._chance, self._scores = chance[rows], system.scores(self._means, self._sds)

    @property
    def uncertain(self) -> tuple[Array, Array]:
        """The points of the sample, and the probability that is uncertain at each."""
        return self._u, self._mass * self._chance * (1 - self._chance)

    def variance(self) -> float:
        """Of the probability over conditional paths, whose mean is the estimate.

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
                alike = process.common_error
                errors = (1 - alike) ** 0.5 * errors + alike**0.5 * self._rng.normal(size=_PATHS)
                paths[-1][rows] += sd[rows, None] * errors
        fails = self._system.fails(paths)
        whole = np.var(self._mass @ fails)
        # Each point of the sample stands for many, whose own errors would average out.
        own = (self._mass**2 * (1 - 1 / self._factors)) @ np.var(fails, axis=1)
        return float(max(whole - own, _LEAST_SPREAD * whole))

    def _pulls(self) -> Array:
        """For each process and each point, how fast the probability moves with its error there."""
        problem = self._system.problem
        deciding = [np.zeros(len(self._u)) for _ in self._scores]
        pivots(problem.gate, [ndtr(-z) for z in self._scores], deciding, self._mass)
        pulls = np.zeros((len(self._processes), len(self._u)))
        for limit, z, pivot in zip(problem.limits, self._scores, deciding, strict=True):
            pulls[limit.component] += pivot * np.exp(-z * z / 2)
        return pulls

    def best_calls(
        self, costs: Array, count: int, running: Callable[[int], Array]
    ) -> tuple[Array, Array]:
        """Points and components, each the best for its cost given those before it or `running`.

        A call is worth the variance of the probability that it explains. In Hermite polynomials
        of the margins, to second order, that only takes their correlations with the call.

        The best of all points would lie in the middle of the failures or on their fringe, and the
        surrogate would be right there alone. So each is the best of a few that are drawn where the
        error counts. Calls that are spread like the failures make it right on average.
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
            drawn = draw(pulls.sum(axis=0) * gains.any(axis=0), _CHOICES, self._rng)
            gains *= np.isin(np.arange(size), drawn)
            if not gains.any():
                break
            model, row = map(int, np.unravel_index(np.argmax(gains), gains.shape))
            rows.append(row)
            wanted.append(int(np.argmax(each[:, row] * (models == model))))
            for c, link in links.items():
                if models[c] == model:
                    link.condition(row)
        points = [self._place(self._u[row], c) for row, c in zip(rows, wanted, strict=True)]
        return np.reshape(points, (-1, self._u.shape[1])), self._system.components[wanted]

    def _place(self, point: Array, part: int) -> Array:
        """The call that the posterior expects to tell the most about a `part` at `point`."""

        def others() -> Array:
            u, weights = self.uncertain
            return u[draw(weights, len(u), self._rng)]

        owners = self._system.components
        index = part - int(np.searchsorted(owners, owners[part]))
        return self._system.surrogates[owners[part]].candidates(index, point, others)[0]


class _Links:
    """The correlations of one process's errors at the points `u`, as calls are planned."""

    def __init__(self, process: Posterior, u: Array, free: Array, running: Array) -> None:
        self._matrix, sd = correlation(process, np.vstack([u, running]))
        self._noise = (process.noise / sd) ** 2
        np.fill_diagonal(self._matrix, np.append(free, np.ones(len(running))))
        for row in range(len(u), len(sd)):
            self.condition(row)
        self._matrix, self._noise = self._matrix[: len(u), : len(u)], self._noise[: len(u)]

    def condition(self, row: int) -> None:
        link = self._matrix[row]
        self._matrix -= np.outer(link, link) / max(link[row] + self._noise[row], _EXPLAINED)
        np.clip(self._matrix, -_DIVERGED, _DIVERGED, out=self._matrix)

    def gains(self, pulls: Array) -> Array:
        left = np.diagonal(self._matrix)
        explained = self._matrix / np.sqrt(np.maximum(left, _EXPLAINED) + self._noise)
        gains = (pulls @ explained) ** 2 + 0.5 * (pulls @ explained**2) ** 2
        return np.where(left > _EXPLAINED, gains, 0.0)
