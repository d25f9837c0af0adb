"""otak's own kernels against the libraries that they stand in for, at equal parameters."""

from importlib.util import find_spec
from typing import Any

import numpy as np
import openturns as ot

from otak import usecases
from otak.benchmark.runner import Options, best_time
from otak.surrogates.gp import bridge
from otak.surrogates.gp.kernels import RadialKernel
from otak.surrogates.gp.process import GaussianProcess
from otak.surrogates.svr.regression import SVR, ProductKernel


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
    _kriging(rng := np.random.default_rng(options.first_seed))
    if find_spec("sklearn"):
        _regression(rng)
    else:
        print("Timing the regression needs scikit-learn: install the extra named benchmark.")
