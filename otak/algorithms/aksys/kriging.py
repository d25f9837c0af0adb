"""A Kriging for each component of a system, read on one population."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from otak._types import Array
from otak.engine.safeguards import Safeguards
from otak.inference.calibration import CalibratedLearner
from otak.inference.estimate import Estimate
from otak.inference.gates import failing
from otak.inference.learners import plain_learner
from otak.inference.study import Study
from otak.inference.system import SystemPosterior
from otak.inference.uncertainty import Uncertainty
from otak.learning.batches import select_batch
from otak.learning.errors import SETTLED
from otak.learning.functions import robust_scale
from otak.learning.screening import Screen
from otak.problem.features import bounded_map
from otak.sampling.population import Population
from otak.surrogates.gp.few_calls import FewCallsLearner
from otak.surrogates.posterior import Posterior, standardised

_SKIPPED = 10.0  # standard deviations; a vague component moves far between two full passes
_ENOUGH_ROWS = 3000  # to choose a call from; only a stop needs them all
_SCALE_POINTS = 1000
_KNOWN = 0.05  # the chance of failure under which Perrin counts a point as admissible


class SystemKriging:
    """After `update`, `rows` are the uncertain points, and arrays have a row for each limit."""

    def __init__(self, study: Study, safeguards: Safeguards, u: Array) -> None:
        self._study, self._problem, self._ours = study, study.problem, safeguards.active
        self.features, count = bounded_map(study.problem.space), len(study.problem.components)
        self._fits = [
            CalibratedLearner(
                study, FewCallsLearner(plain_learner(study), self.features, self._ours), component
            )
            for component in range(count)
        ]
        self._processes: dict[int, Posterior] = {}
        self.units = np.ones(count)
        """A typical margin of each component; as published, margins keep their own units."""
        self.owners = np.array([limit.component for limit in study.problem.limits])
        self.move_to(u)

    def move_to(self, u: Array) -> None:
        self.u, self._screens = u, [Screen(u, self._ours) for _ in self._fits]
        self._scores = np.empty((len(self.owners), len(u)), dtype=np.float32)
        self._taken = np.zeros((len(self._problem.models), len(u)), dtype=bool)

    @property
    def processes(self) -> list[Posterior]:
        return [self._processes[component] for component in range(len(self._fits))]

    @property
    def is_full(self) -> bool:
        return self._stride == 1 and all(screen.is_full for screen in self._screens)

    def update(self, full: bool = False) -> None:
        """Learn from the new calls; only the components that have any are read again."""
        limits = self._problem.limits
        for component, screen in enumerate(self._screens):
            if self._refit(component) or not len(screen.mean) or (full and not screen.is_full):
                screen.update(self._processes[component], _SKIPPED, full, self._offsets(component))
                for i in np.flatnonzero(self.owners == component):
                    margin = limits[i].sign * (screen.mean - limits[i].offset)
                    self._scores[i] = standardised(margin, screen.sd)
        self._system = self._problem.gate.margin(list(self._scores))
        rows = np.flatnonzero(np.abs(self._system) < SETTLED)
        self._stride = 1 if full or not self._ours else 1 + len(rows) // _ENOUGH_ROWS
        self.rows = rows = rows[self._study.rng.integers(self._stride) :: self._stride]
        self._means = [screen.mean[rows] for screen in self._screens]
        self._sds = [screen.sd[rows] for screen in self._screens]
        self.margins = np.array([m.sign * (self._means[m.component] - m.offset) for m in limits])
        self.sds = np.array([self._sds[component] for component in self.owners])
        self.scores = self._scores[:, rows].astype(float)
        self.chances = ndtr(-self.scores)
        self.chance = failing(self._problem.gate, list(self.chances))

    def _offsets(self, component: int) -> list[float]:
        return [limit.offset for limit in self._problem.limits if limit.component == component]

    def _refit(self, component: int) -> bool:
        if (process := self._fits[component]()) is self._processes.get(component):
            return False
        self._processes[component] = process
        if self._ours:
            mean, sd = process.predict(self.u[:_SCALE_POINTS])
            self.units[component] = max(robust_scale(mean), float(np.median(sd)))
        return True

    def estimate(self) -> Estimate:
        size, system = len(self.u), SystemPosterior(self._problem, self.processes)
        uncertain = Population(
            self.u[self.rows], np.full(len(self.rows), self._stride / size), size
        )
        error = Uncertainty(system, uncertain, self._means, self._sds, self._study.rng).variance()
        return Estimate.on(Population.plain(self.u), self._system <= 0, error, self.processes)

    def is_precise(self, variation: float) -> bool:
        """Whether the Krigings' error is within this share of the rarer outcome."""
        estimate = self.estimate()
        rare = min(estimate.probability, 1 - estimate.probability) or 1 / len(self.u)
        return estimate.surrogate_variance <= (variation * rare) ** 2

    def misclassified(self) -> float:
        return float(np.minimum(self.chance, 1 - self.chance).sum() * self._stride / len(self.u))

    def known_volume(self) -> float:
        known = np.sum(self._system >= SETTLED) + self._stride * np.sum(self.chance <= _KNOWN)
        return float(known / len(self.u))

    def is_open(self, limit: int) -> Array:
        """Which of `rows` the model of `limit` can still be called at."""
        model = self._problem.components[self.owners[limit]].model
        return ~self._taken[model, self.rows] & (self.sds[limit] > 0)

    def take(self, places: Array, component: int) -> Array:
        self._taken[self._problem.components[component].model, places] = True
        return self.u[places]

    def best(
        self, limits: Array, score: Callable[[int, Array, Array], Array]
    ) -> tuple[Array, Array]:
        """A batch of indices into `rows`, and their limits, from each row's entry in `limits`.

        ``score(limit, among, sd)`` rates rows; an entry of -1 rules one out. The limits take turns,
        the best first, and each spreads its own points.
        """
        queues, count = [], self._study.batch_size
        for limit in np.unique(limits[limits >= 0]).tolist():
            own = np.flatnonzero((limits == limit) & self.is_open(limit))
            process, sd = self._processes[self.owners[limit]], self.sds[limit, own]

            def rate(among: Array, spread: Array, limit: int = limit, own: Array = own) -> Array:
                return score(limit, own[among], spread)

            running = self._study.running(self.owners[limit])
            picks = select_batch(process, self.u[self.rows[own]], sd, rate, count, running)
            if len(picks):
                first = float(rate(picks[:1], sd[picks[:1]])[0])
                queues += [(turn, -first, row, limit) for turn, row in enumerate(own[picks])]
        chosen = np.array([entry[2:] for entry in sorted(queues)[:count]], dtype=int).reshape(-1, 2)
        return chosen[:, 0], chosen[:, 1]
