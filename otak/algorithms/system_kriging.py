"""A Kriging for each component of a system, read on one population."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from otak._types import Array
from otak.algorithms.study import Study
from otak.learning.batches import select_batch
from otak.learning.belief import Belief, calibration
from otak.learning.functions import robust_scale, standardised
from otak.learning.screening import Screen
from otak.learning.systems import failing, pivots
from otak.problem.features import bounded_map
from otak.results.estimate import Estimate
from otak.sampling.population import Population
from otak.surrogates.constraints import ConstraintFit
from otak.surrogates.gaussian_process import GaussianProcess
from otak.surrogates.kriging import Kriging

_SETTLED = 10.0
_ENOUGH_ROWS = 3000  # to choose a call from; only a stop needs them all


class SystemKriging:
    """After `update`, `rows` are the points in doubt, and arrays have one row for each limit."""

    def __init__(self, study: Study, kriging: Kriging, u: Array) -> None:
        self._study, self._problem = study, study.problem
        self.features, count = bounded_map(study.problem.space), len(study.problem.components)
        self._fits = [ConstraintFit(kriging, study.dimension, self.features) for _ in range(count)]
        self._sizes = [(-1, -1)] * count
        self._processes: dict[int, GaussianProcess] = {}
        self.factors, self.units = np.ones(count), np.ones(count)
        self.owners = np.array([limit.component for limit in study.problem.limits])
        self.move_to(u)

    def move_to(self, u: Array) -> None:
        self.u, self._screens = u, [Screen(u) for _ in self._fits]
        self._scores = np.empty((len(self.owners), len(u)), dtype=np.float32)
        self._taken = np.zeros((len(self._problem.models), len(u)), dtype=bool)

    @property
    def processes(self) -> list[GaussianProcess]:
        return [self._processes[component] for component in range(len(self._fits))]

    @property
    def is_full(self) -> bool:
        return self._stride == 1 and all(screen.is_full for screen in self._screens)

    def update(self, full: bool = False) -> None:
        """Learn from the new calls; only the components that have any are read again."""
        limits = self._problem.limits
        for component, screen in enumerate(self._screens):
            if self._refit(component) or not len(screen.mean) or (full and not screen.is_full):
                screen.update(self._processes[component], _SETTLED, full, self._offsets(component))
                for i in np.flatnonzero(self.owners == component):
                    margin = limits[i].sign * (screen.mean - limits[i].offset)
                    self._scores[i] = standardised(margin, self.factors[component] * screen.sd)
        self._system = self._problem.gate.margin(list(self._scores))
        rows = np.flatnonzero(np.abs(self._system) < 6)
        self._stride = 1 if full else 1 + len(rows) // _ENOUGH_ROWS
        self.rows = rows = rows[self._study.rng.integers(self._stride) :: self._stride]
        self._means = [screen.mean[rows] for screen in self._screens]
        self._sds = [screen.sd[rows] for screen in self._screens]
        self.margins = np.array([m.sign * (self._means[m.component] - m.offset) for m in limits])
        self.sds = np.array([self._sds[component] for component in self.owners])
        self.scores = self._scores[:, rows].astype(float)
        """In standard deviations, which are widened as leave-one-out errors call for."""
        self.chances = ndtr(-self.scores)
        self.chance = failing(self._problem.gate, list(self.chances))

    def _offsets(self, component: int) -> list[float]:
        return [limit.offset for limit in self._problem.limits if limit.component == component]

    def _refit(self, component: int) -> bool:
        seen = self._study.observations(component)
        if (sizes := (len(seen.u), len(seen.bad))) == self._sizes[component]:
            return False
        self._sizes[component] = sizes
        self._processes[component] = process = self._fits[component](*self._study.data(component))
        process.blind = None if seen.hazard is None else seen.hazard.covers
        mean, sd = process.predict(self.u[:1000])
        self.units[component] = max(robust_scale(mean), float(np.median(sd)))
        self.factors[component] = max(calibration(process, []), 1.0)
        return True

    def estimate(self, inflation: float = 1.0) -> Estimate:
        study, population = self._study, Population.plain(self.u)
        belief = Belief(self._problem, self.processes, list(self.factors), study.avoided)
        sds = [inflation * factor * sd for factor, sd in zip(self.factors, self._sds, strict=True)]
        doubt = belief.doubt(
            Population(
                self.u[self.rows], np.full(len(self.rows), self._stride / len(self.u)), len(self.u)
            ),
            self._means,
            sds,
            study.rng,
        )
        error = belief.squared_error(doubt, study.rng)
        details = {"factors": tuple(self.factors)}
        return Estimate.on(population, self._system <= 0, error, self.processes, details=details)

    def is_precise(self, variation: float) -> bool:
        """Whether the Krigings' error is within this share of the rarer outcome."""
        estimate = self.estimate()
        rare = min(estimate.probability, 1 - estimate.probability) or 1 / len(self.u)
        return estimate.surrogate_variance <= (variation * rare) ** 2

    def misclassified(self) -> float:
        return float(np.minimum(self.chance, 1 - self.chance).sum() * self._stride / len(self.u))

    def known_volume(self) -> float:
        return float(
            (np.sum(self._system >= 6) + self._stride * np.sum(self.chance <= 0.05)) / len(self.u)
        )

    def relevance(self, size: int) -> Array:
        """The probability that each component decides the system, at the first `size` points."""
        chances = list(ndtr(-self._scores[:, :size].astype(float)))
        stakes = [np.zeros(len(chance)) for chance in chances]
        pivots(self._problem.gate, chances, stakes, np.ones(len(chances[0])))
        return np.array(
            [np.max(np.array(stakes)[self.owners == c], 0) for c in range(len(self._fits))]
        )

    def is_open(self, limit: int) -> Array:
        """Which of `rows` the model of `limit` can still be called at."""
        model = self._problem.components[self.owners[limit]].model
        return ~self._taken[model, self.rows] & (self.sds[limit] > 0)

    def take(self, places: Array, component: int) -> Array:
        self._taken[self._problem.components[component].model, places] = True
        return self.u[places]

    def best(
        self, limits: Array, score: Callable[[int, Array, Array], Array], count: int
    ) -> tuple[Array, Array]:
        """Up to `count` indices into `rows`, and their limits, from each row's entry in `limits`.

        ``score(limit, among, sd)`` rates rows; an entry of -1 rules one out. The limits take turns,
        the best first, and each spreads its own points.
        """
        queues = []
        for limit in np.unique(limits[limits >= 0]).tolist():
            own = np.flatnonzero((limits == limit) & self.is_open(limit))
            process, sd = self._processes[self.owners[limit]], self.sds[limit, own]

            def rate(among: Array, spread: Array, limit: int = limit, own: Array = own) -> Array:
                return score(limit, own[among], spread)

            picks = select_batch(process, self.u[self.rows[own]], sd, rate, count)
            if len(picks):
                first = float(rate(picks[:1], sd[picks[:1]])[0])
                queues += [(turn, -first, row, limit) for turn, row in enumerate(own[picks])]
        chosen = np.array([entry[2:] for entry in sorted(queues)[:count]], dtype=int).reshape(-1, 2)
        return chosen[:, 0], chosen[:, 1]
