"""The result of mapping the admissible domain of a system."""

import numpy as np
import openturns as ot

from otak import _checks
from otak._types import Array
from otak.results import graphs
from otak.results.functions import physical_function
from otak.results.system import SystemResult
from otak.sampling.population import monte_carlo


class AdmissibleResult(SystemResult):
    """The result of :class:`AKSYS` and :class:`NestedKriging`, which also serves design work.

    A point is admissible if the event does not happen there. Its history also has the ``cost``
    spent, and the ``admissibleVolume`` known at 95 %.
    """

    def getAdmissibleProbability(self) -> ot.Function:
        """Return the probability that a physical point is admissible, given the calls made."""
        self._surrogate(0)  # or says why there is none
        return physical_function(self._record.problem, self._admissible, ["admissible"])

    def getAdmissibleVolume(self, confidence: float = 0.95) -> float:
        """Return the share of the inputs that is admissible with at least this `confidence`.

        It is measured by their distribution: with uniform inputs, it is a share of their box.
        """
        confidence, record = _checks.positive("confidence", confidence, 1.0), self._record
        u = monte_carlo(
            record.seed, max(self.getOuterSampling(), 1), record.problem.space.dimension
        )
        blocks = np.array_split(u, len(u) // 100_000 + 1)
        return float(sum(np.sum(self._admissible(b) >= confidence) for b in blocks) / len(u))

    def drawAdmissibleVolume(self) -> ot.Graph:
        """Draw the volume known admissible at 95 %, and its estimate, against the cost spent."""
        rows = [(r["cost"], r["admissibleVolume"], 1 - r["probability"]) for r in self._steps()]
        cost, known, estimate = np.transpose(rows)
        graph = graphs.new_graph("Admissible volume", "cost", "volume", "lower right")
        add = graphs.add_curve if len(rows) > 1 else graphs.add_cloud
        add(graph, cost, estimate, graphs.ORANGE, "estimate")
        add(graph, cost, known, graphs.BLUE, "known at 95 %")
        return graph

    def _admissible(self, u: Array) -> Array:
        system = self._domain.system
        return 1 - system.chance(*system.predict(u))
