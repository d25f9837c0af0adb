"""The result of learning on a Monte Carlo population."""

import openturns as ot

from otak.evaluation.tables import named_sample
from otak.results.result import ReliabilityResult
from otak.sampling.population import monte_carlo


class AKMCSResult(ReliabilityResult):
    """The result of :class:`AKMCS`: a :class:`ReliabilityResult` with its population."""

    def getPopulation(self) -> ot.Sample:
        """Return the physical Monte Carlo population; it is drawn again, not stored."""
        problem, size = self._record.problem, self.getOuterSampling()
        u = monte_carlo(self._record.seed, size, problem.space.dimension)
        return named_sample(problem.space.to_physical(u), problem.input_names)
