"""The results of importance sampling around centres."""

import numpy as np
import openturns as ot

from otak._types import Array
from otak.evaluation.tables import named_sample
from otak.results import graphs
from otak.results.result import ReliabilityResult
from otak.sampling.mixture import Mixture
from otak.sampling.population import Population


class MixtureResult(ReliabilityResult):
    """A :class:`ReliabilityResult` whose population lies around centres."""

    def getCentres(self) -> ot.Sample:
        """Return the physical centres of the Gaussians, in the order in which they came."""
        return self._physical(self._centres())

    def getPopulation(self) -> ot.Sample:
        """Return the physical population; it is drawn again, not stored."""
        return self._physical(self._population().u)

    def getWeights(self) -> ot.Point:
        """Return the weights of :meth:`getPopulation`: their sum over a set is its probability."""
        return ot.Point(self._population().weights)

    def drawCentres(
        self, first: int | str | None = None, second: int | str | None = None
    ) -> ot.Graph:
        """Draw the centres over :meth:`drawLimitState`, which has the same arguments."""
        x, graph = np.array(self.getCentres()), self.drawLimitState(first, second)
        columns = self._axes(first, second)
        read = self._record.problem.components[0]
        heights = x[:, columns[1]] if len(columns) > 1 else np.full(len(x), read.threshold)
        graphs.add_cloud(graph, x[:, columns[0]], heights, graphs.GREEN, "centres", "diamond")
        return graph

    def _centres(self) -> Array:
        details = self._record.estimate.details
        if "centres" not in details:
            raise RuntimeError(f"The run has no centres. {self.getStatusMessage()}")
        return details["centres"]

    def _population(self) -> Population:
        centres, draws = self._centres(), self._record.estimate.details["draws"]
        return Mixture(self._record.seed, centres, draws).population()

    def _physical(self, u: Array) -> ot.Sample:
        problem = self._record.problem
        return named_sample(problem.space.to_physical(u), problem.input_names)


class AKMISResult(MixtureResult):
    """The result of :class:`AKMIS`: a :class:`ReliabilityResult` with its mixture."""


class AKISResult(MixtureResult):
    """The result of :class:`AKIS`, whose centres are the design points."""
