"""What AK-SYS and nested Kriging share: the loop on a growing population."""

from collections.abc import Callable, Generator
from dataclasses import replace

from otak._types import Array
from otak.algorithms.monte_carlo import GrowingPopulation
from otak.algorithms.settings import SurrogateSetting
from otak.algorithms.spot_checks import SpotChecks
from otak.algorithms.study import Request, Steps, Study
from otak.algorithms.system_base import SystemAlgorithm
from otak.algorithms.system_kriging import SystemKriging
from otak.learning.belief import Belief
from otak.results.admissible import AdmissibleResult
from otak.results.estimate import Stop
from otak.sampling.designs import farthest
from otak.sampling.population import largest_population


class SystemOnPopulation(SystemAlgorithm, SurrogateSetting, GrowingPopulation):
    """A method gives its initial design, its choice of calls and the way it makes them."""

    _result_class = AdmissibleResult

    def getMaximumPopulationSize(self) -> int:
        """Return the size beyond which the population does not grow."""
        width = self._problem.space.dimension + 3 * len(self._problem.limits)
        return min(super().getMaximumPopulationSize(), largest_population(width))

    def _start(self, study: Study, design: Array) -> Generator[Request, None, None]:
        raise NotImplementedError

    def _choose(self, system: SystemKriging) -> tuple[Array, Array]:
        """The next rows and limits, as ``system.best`` gives them; none if learning may stop."""
        raise NotImplementedError

    def _call(
        self, study: Study, system: SystemKriging, rows: Array, limits: Array
    ) -> Generator[Request, None, None]:
        raise NotImplementedError

    def _learn(self, study: Study) -> Steps:
        target = self._maximum_variation
        u = self._population(study, self.getPopulationSize())
        system = SystemKriging(study, self.getSurrogate(), u)
        pool = u[: max(20_000, self.getInitialDesignSize())]
        yield from self._start(study, self._spread(pool, system.features))
        checks = SpotChecks(study)
        while True:
            for full in (False, True):
                system.update(full)
                rows, limits = self._choose(system)
                if len(rows) or system.is_full:
                    break
            columns = {"cost": self._spent(), "admissibleVolume": system.known_volume()}
            if len(rows):
                # A Kriging that is still learning understates its error, and a limit may come now.
                study.report(system.estimate(2.0), populationSize=len(system.u), **columns)
                yield from self._call(study, system, rows, limits)
                continue
            if request := checks.request(system):
                study.report(system.estimate(2.0), populationSize=len(system.u), **columns)
                yield request
                continue
            study.report(estimate := system.estimate(), populationSize=len(system.u), **columns)
            if estimate.variation <= target:
                return Stop(
                    True,
                    f"The learning rule and the coefficient of variation hold on {len(system.u)} "
                    "points.",
                )
            margin = Belief(study.problem, system.processes, list(system.factors), study.avoided)
            sampled = replace(estimate, surrogate_variance=0.0)
            grown = self._grown(study, system.u, sampled, margin.margin)
            if isinstance(grown, Stop):
                return grown
            system.move_to(grown)
            yield Request()

    def _spread(self, pool: Array, features: Callable[[Array], Array] | None) -> Array:
        x = pool if features is None else features(pool)
        return pool[farthest(x, x[:0], self.getInitialDesignSize())]
