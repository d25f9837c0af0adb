"""otak's own kernels against the libraries that they stand in for, on equal tasks."""

import time
from importlib.util import find_spec
from typing import Any

import numpy as np
import openturns as ot
from openturns import experimental

from otak import AKMCS, usecases
from otak.benchmark.runner import Options, best_time
from otak.surrogates.gp import bridge
from otak.surrogates.gp.kernels import RadialKernel
from otak.surrogates.gp.process import GaussianProcess
from otak.surrogates.svr.regression import SVR, ProductKernel

_POPULATION = 100_000  # both versions of AK-MCS get a population of this size
_DESIGN = 12  # they start from the same design, of so many points
_SPREAD = 2.0  # of the first points: from the inputs' own law, OpenTURNS stops on no failure at all


def _kriging(rng: np.random.Generator) -> None:
    x, u = 2 * rng.standard_normal((100, 2)), rng.standard_normal((100_000, 2))
    y = np.array(usecases.fourBranches().model(x))
    process = GaussianProcess(x, y[:, 0], RadialKernel(2.5, np.full(2, 3.0)))
    result, sample = bridge.export(process, ot.Sample(x), ot.Sample(y), False), ot.Sample(u)

    def with_openturns() -> Any:
        conditional = ot.GaussianProcessConditionalCovariance(result)
        return result.getMetaModel()(sample), conditional.getConditionalMarginalVariance(sample)

    ours, theirs = best_time(lambda: process.predict(u)), best_time(with_openturns)
    print(f"Mean and variance on {len(u)} points: {ours:.3f} s, OpenTURNS {theirs:.3f} s.")


def _active_learning(rng: np.random.Generator) -> None:
    """Both start from the same calls, with a Matern 5/2 kernel, and stop once U is over 2."""
    event = usecases.fourBranches().event
    x = ot.Sample(_SPREAD * rng.standard_normal((_DESIGN, 2)))
    y = event.getFunction()(x)
    ours = AKMCS(event)
    ours.setInitialDesign(x, y)
    ours.setPopulationSize(_POPULATION)
    ours.setMaximumCoefficientOfVariation(0.1)  # so that the population does not grow
    basis = ot.ConstantBasisFactory(2).build()
    theirs = experimental.ActiveLearningReliabilityAlgorithm(
        ot.GaussianProcessFitter(x, y, ot.MaternModel([3.0] * 2, 2.5), basis),
        ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment()),
        experimental.ActiveLearningUFunction(event.getThreshold(), 2.0),
    )
    theirs.setConvergenceCriterion(theirs.ACTIVE_LEARNING)
    theirs.setBlockSize(_POPULATION)
    theirs.setMaximumOuterSampling(1)
    seconds = []
    for algorithm in (ours, theirs):
        start = time.process_time()
        algorithm.run()
        seconds.append(time.process_time() - start)
    own, other = (algorithm.getResult().getProbabilityEstimate() for algorithm in (ours, theirs))
    print(
        f"AK-MCS on {_POPULATION} points: {seconds[0]:.2f} s for {own:.2e} in "
        f"{ours.getResult().getCallsNumber()} calls, OpenTURNS {seconds[1]:.1f} s for {other:.2e} "
        f"in {theirs.getInputDoE().getSize()}."
    )


def _regression(rng: np.random.Generator) -> None:
    from sklearn import svm

    x = rng.standard_normal((300, 8))
    g = np.sin(x[:, 0]) + x[:, 1] * x[:, 2] + x.sum(axis=1)
    kernel = ProductKernel(np.full(8, 0.1), np.full(8, 2.5))
    libsvm = svm.SVR(kernel="precomputed", C=1e7, epsilon=1e-3, tol=1e-4)
    ours = best_time(lambda: SVR(x, g, kernel, 1e7, 1e-3, 1e-4))
    theirs = best_time(lambda: libsvm.fit(kernel(x, x), g / g.std()), 2)
    print(f"A regression on {len(x)} points with C = 1e7: {ours:.3f} s, libsvm {theirs:.3f} s.")


def main(options: Options) -> None:
    rng = np.random.default_rng(options.first_seed)
    _kriging(rng)
    if hasattr(experimental, "ActiveLearningReliabilityAlgorithm"):
        _active_learning(rng)
    else:
        print("Timing AK-MCS needs OpenTURNS 1.28, which has active learning of its own.")
    if find_spec("sklearn"):
        _regression(rng)
    else:
        print("Timing the regression needs scikit-learn: install the extra named benchmark.")
