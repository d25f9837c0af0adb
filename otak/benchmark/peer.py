"""OpenTURNS's own active learning, behind the interface that the tables read."""

import numpy as np
import openturns as ot
import openturns.experimental as experimental

from otak.algorithms.monte_carlo import spread_design
from otak.problem.events import read_event
from otak.sampling.population import draw_seed

AVAILABLE = hasattr(experimental, "ActiveLearningReliabilityAlgorithm")


class Peer:
    """``ActiveLearningReliabilityAlgorithm`` with U and Matern 5/2, from AKMCS's design.

    From a Latin hypercube it often stops at once, with a probability of 0.
    It is its own result. `simulation` is ``"Monte Carlo"`` or ``"subset"``.
    """

    def __init__(
        self, event: ot.RandomVector, simulation: str, size: int, steps: int = 400
    ) -> None:
        self._event, self._simulation, self._size, self._steps = event, simulation, size, steps

    def run(self) -> None:
        problem = read_event(self._event)
        inputs = problem.space.distribution
        dimension = inputs.getDimension()
        u = np.random.default_rng(draw_seed()).standard_normal((100_000, dimension))
        x = ot.Sample(problem.space.to_physical(spread_design(u, max(12, dimension + 2))))
        model = ot.MaternModel(inputs.getStandardDeviation(), 2.5)
        basis = ot.ConstantBasisFactory(dimension).build()
        fitter = ot.GaussianProcessFitter(x, problem.models[0](x), model, basis)
        fitter.run()
        if self._simulation == "subset":
            simulation = ot.SubsetSampling(self._event)
        else:
            simulation = ot.ProbabilitySimulationAlgorithm(self._event, ot.MonteCarloExperiment())
            simulation.setMaximumCoefficientOfVariation(0.0)
        # Subset sampling is biased when its whole sample is one block.
        simulation.setMaximumOuterSampling(10)
        simulation.setBlockSize(self._size // 10)
        criterion = experimental.ActiveLearningUFunction(self._event.getThreshold(), 2.0)
        algorithm = experimental.ActiveLearningReliabilityAlgorithm(fitter, simulation, criterion)
        algorithm.setConvergenceCriterion(algorithm.ACTIVE_LEARNING)
        algorithm.setMaximumIterations(self._steps)
        algorithm.setSimulationAlgorithmSeed(ot.RandomGenerator.IntegerGenerate(1, 2**31 - 1)[0])
        algorithm.run()
        self._calls, self._result = algorithm.getInputDoE().getSize(), algorithm.getResult()

    def getResult(self) -> "Peer":
        return self

    def getCallsNumber(self) -> int:
        return self._calls

    def getProbabilityConfidenceInterval(self, level: float) -> ot.Interval:
        return self._result.getProbabilityConfidenceInterval()

    def getProbabilityEstimate(self) -> float:
        return self._result.getProbabilityEstimate()

    def getStandardDeviation(self) -> float:
        return max(self._result.getVarianceEstimate(), 0.0) ** 0.5

    def getHasConverged(self) -> bool:
        return self._result.getHasConverged()
