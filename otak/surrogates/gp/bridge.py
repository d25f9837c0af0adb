"""Gaussian processes to and from OpenTURNS's own objects."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import openturns as ot

from otak._storable import Storable
from otak._types import Array
from otak.surrogates.compiled import MATERN_32, MATERN_52, SQUARED_EXPONENTIAL
from otak.surrogates.gp.kernels import Kernel, RadialKernel
from otak.surrogates.gp.process import GaussianProcess


@dataclass(frozen=True)
class OpenTURNSKernel(Storable):
    """Any scalar covariance model, evaluated by OpenTURNS; it must have no nugget."""

    model: ot.CovarianceModel

    def against(self, points: Array) -> Callable[[Array], Array]:
        sample = ot.Sample(points)
        return lambda u: np.array(self.model.computeCrossCovariance(sample, ot.Sample(u)))

    def diagonal(self, u: Array) -> Array:
        if self.model.isStationary():
            return np.full(len(u), self.model.computeAsScalar([0.0] * u.shape[1]))
        return np.array([self.model.computeAsScalar(point, point) for point in u])


@dataclass(frozen=True)
class OpenTURNSTrend(Storable):
    basis: ot.Basis

    def __call__(self, u: Array) -> Array:
        sample = ot.Sample(u)
        columns = [np.ravel(self.basis.build(i)(sample)) for i in range(self.basis.getSize())]
        return np.reshape(columns, (len(columns), len(u))).T


def compiled_smoothness(model: ot.CovarianceModel) -> float | None:
    """The smoothness of a model that has a compiled kernel, or None."""
    name = model.getImplementation().getClassName()
    if name == "SquaredExponential":
        return SQUARED_EXPONENTIAL
    if name == "MaternModel":
        nu = model.getFullParameter()[list(model.getFullParameterDescription()).index("nu")]
        return nu if nu in (MATERN_32, MATERN_52) else None
    return None


def to_kernel(model: ot.CovarianceModel) -> Kernel:
    """The correlation of a model, compiled if possible."""
    smoothness = compiled_smoothness(model)
    if smoothness is not None:
        return RadialKernel(smoothness, np.array(model.getScale()))
    unit = copy.copy(model)
    unit.setAmplitude([1.0])
    unit.setNuggetFactor(0.0)
    return OpenTURNSKernel(unit)


def to_model(kernel: Kernel, variance: float, nugget: float) -> ot.CovarianceModel:
    if isinstance(kernel, OpenTURNSKernel):
        model = copy.copy(kernel.model)
    elif isinstance(kernel, RadialKernel) and kernel.smoothness == SQUARED_EXPONENTIAL:
        model = ot.SquaredExponential(kernel.scales)
    elif isinstance(kernel, RadialKernel):
        model = ot.MaternModel(kernel.scales, kernel.smoothness)
    else:
        raise TypeError(f"OpenTURNS has no covariance model like {type(kernel).__name__}.")
    model.setAmplitude([math.sqrt(variance) or 1e-100])
    model.setNuggetFactor(nugget)
    return ot.CovarianceModel(model)


def fit_model(
    fitter: str, u: Array, values: Array, model: ot.CovarianceModel, basis: ot.Basis
) -> ot.CovarianceModel:
    """The covariance model that one of OpenTURNS's algorithms finds, starting from `model`."""
    algorithm = getattr(ot, fitter)(ot.Sample(u), ot.Sample(values[:, None]), model, basis)
    algorithm.run()
    return algorithm.getResult().getCovarianceModel()


def export(process: GaussianProcess, inputs: ot.Sample, outputs: ot.Sample, legacy: bool) -> Any:
    """The process as a ``GaussianProcessRegressionResult``, or a ``KrigingResult`` if `legacy`."""
    model = to_model(process.kernel, process.variance, float(np.max(process.nugget)))
    # With the amplitude active, OpenTURNS would estimate it again.
    model.setActiveParameter([])
    if isinstance(process.trend, OpenTURNSTrend):
        basis = process.trend.basis
    else:
        basis = ot.ConstantBasisFactory(inputs.getDimension()).build()
    fitter = ot.KrigingAlgorithm if legacy else ot.GaussianProcessFitter
    algorithm = fitter(inputs, outputs, model, basis)
    algorithm.setOptimizeParameters(False)
    algorithm.run()
    if not legacy:
        algorithm = ot.GaussianProcessRegression(algorithm.getResult())
        algorithm.run()
    return algorithm.getResult()
