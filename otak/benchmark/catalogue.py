"""One law of every distribution and copula class that OpenTURNS exports."""

import inspect
from typing import Any

import numpy as np
import openturns as ot

from otak.usecases import UseCase
from otak.usecases.case import margin_case

_TAIL = 0.02  # Monte Carlo knows a tail of this probability to 5 %
_DRAWS = 20_000  # even a slow law can afford so many
_ABSTRACT = {"ArchimedeanCopula", "DistributionImplementation", "EllipticalDistribution"}
# Their names before OpenTURNS 1.28.
_FORMER = {
    "DeconditionedDistribution": "CompoundDistribution",
    "MixedHistogramUserDefined": "MixedHistogramFiniteDiscreteDistribution",
    "RandomMixture": "LinearCombinationDistribution",
    "UserDefined": "FiniteDiscreteDistribution",
}


def class_names() -> list[str]:
    """The classes of the OpenTURNS that is installed."""
    classes = inspect.getmembers(ot, inspect.isclass)
    laws = [name for name, kind in classes if issubclass(kind, ot.DistributionImplementation)]
    return [name for name in laws if name not in _ABSTRACT]


def sample_law(*rows_and_weights: Any) -> ot.Distribution:
    """``ot.UserDefined``, under the name that the installed OpenTURNS prefers."""
    return (getattr(ot, "FiniteDiscreteDistribution", None) or ot.UserDefined)(*rows_and_weights)


def tail_case(name: str) -> tuple[UseCase, float]:
    """A tail event on `example`, and the relative error of its reference.

    A law of one input is held against its CDF. A copula gets normal marginals, and a joint law
    fails with the sum of its inputs, against Monte Carlo.
    """
    law, error = example(name), 0.0
    size = law.getDimension()
    if name == "Dirac":
        law, size = ot.Distribution(ot.JointDistribution([law, ot.Normal()])), 2
    elif size > 1 and law.isCopula():
        law = ot.Distribution(ot.JointDistribution([ot.Normal()] * size, law))
    names = [f"x{i}" for i in range(size)]
    model = ot.SymbolicFunction(names, [" + ".join(names)])
    if size == 1:
        limit = law.computeQuantile(_TAIL / 20, True)[0]
        limit = np.floor(limit) - 1 if law.isDiscrete() else limit
        probability = law.computeComplementaryCDF(limit)
        limit += 0.5 * law.isDiscrete()
    elif name == "CumulativeDistributionNetwork":  # OpenTURNS takes seconds for one draw
        model, limit = ot.SymbolicFunction(names, [f"max({', '.join(names)})"]), 3.0
        probability = 1 - law.computeCDF([limit] * size)
    else:
        sums = np.sum(law.getSample(_DRAWS), axis=1)
        limit = np.quantile(sums, 1 - _TAIL, method="lower")
        limit = (limit + sums[sums < limit - 1e-9].max()) / 2  # between two atoms
        probability = float(np.mean(sums >= limit))
        error = (probability * _DRAWS) ** -0.5
    return margin_case(name, law, model, probability, "its own law", limit, above=True), error


def example(name: str) -> ot.Distribution:
    """A law of that class; a class with no entry here has sensible defaults."""
    return ot.Distribution(getattr(ot, name)(*_arguments(_FORMER.get(name, name))))


def _arguments(name: str) -> tuple[Any, ...]:
    pair = ot.CorrelationMatrix([[1.0, 0.5], [0.5, 1.0]])
    normal = ot.Normal([0.0, 1.0], [1.0, 2.0], pair)
    triple = ot.Normal([0.0] * 3, ot.CovarianceMatrix(np.eye(3) + 0.5))
    rows = np.random.default_rng(0).multivariate_normal([0.0, 0.0], pair, 40)
    square = ot.IntervalMesher([2, 2]).build(ot.Interval([0.0, 0.0], [1.0, 2.0]))
    link = ot.SymbolicFunction(["m"], ["m", "1"])
    compound = getattr(ot, "CompoundDistribution", None) or ot.DeconditionedDistribution
    drifting = (ot.Normal(), ot.Uniform(), link)
    if name == "PosteriorDistribution":
        return compound(*drifting), [[0.3], [0.8]]
    table: dict[str, tuple[Any, ...]] = {
        "AliMikhailHaqCopula": (0.7,),
        "Bernoulli": (0.02,),
        "Beta": (2.0, 5.0, 0.0, 1.0),
        "Binomial": (20, 0.3),
        "BlockIndependentCopula": ([ot.ClaytonCopula(2.0), ot.NormalCopula(pair)],),
        "BlockIndependentDistribution": ([normal, ot.Gumbel()],),
        "Burr": (3.0, 2.0),
        "Chi": (3.0,),
        "ChiSquare": (3.0,),
        "CombinationsDistribution": (2, 12),
        "CompositeDistribution": (ot.SymbolicFunction("x", "x + x^3 / 9"), ot.Normal()),
        "CompoundDistribution": drifting,
        "CumulativeDistributionNetwork": (
            [ot.Normal(2), ot.Normal([0.0] * 2, [1.0] * 2, pair)],
            ot.BipartiteGraph([[0, 1]] * 2),
        ),
        "Dirichlet": ([2.0, 3.0, 4.0],),
        "DiscreteCompoundDistribution": (ot.Bernoulli(0.5), ot.Poisson(10.0)),
        "EmpiricalBernsteinCopula": (rows, 4),
        "ExtremeValueCopula": (ot.SymbolicFunction("t", "1 - t / 2 + t^2 / 2"),),
        "FarlieGumbelMorgensternCopula": (0.7,),
        "FiniteDiscreteDistribution": (rows,),
        "FisherSnedecor": (5.0, 12.0),
        "Frechet": (1.0, 5.0, 0.0),
        "GalambosCopula": (1.0,),
        "Gamma": (3.0, 1.0),
        "GeneralizedExtremeValue": (0.0, 1.0, 0.1),
        "GeneralizedPareto": (1.0, 0.1),
        "Histogram": ([0.0, 1.0, 2.0, 3.0, 5.0], [0.6, 0.36, 0.0, 0.02]),
        "Hypergeometric": (40, 15, 12),
        "InverseChiSquare": (8.0,),
        "InverseGamma": (5.0, 1.0),
        "InverseWishart": (ot.CovarianceMatrix(2), 9.0),
        "JoeCopula": (0.5, 0.5, 0.5),
        "JointByConditioningDistribution": drifting,
        "JointDistribution": ([ot.Gumbel(), ot.Uniform()], ot.FrankCopula(3.0)),
        "KPermutationsDistribution": (2, 12),
        "KernelMixture": (ot.Normal(), [0.4, 0.4], rows),
        "LinearCombinationDistribution": ([ot.Uniform(), ot.Exponential(), ot.Normal()],),
        "MarginalDistribution": (triple, [0, 2]),
        "MarshallOlkinCopula": (0.3, 0.7),
        "MaximumDistribution": (ot.Normal(), 5),
        "MaximumEntropyOrderStatisticsDistribution": ([ot.Uniform(0, 2), ot.Uniform(1, 3)],),
        "MinCopula": (2,),
        "IndependentCopula": (2,),
        "MixedHistogramFiniteDiscreteDistribution": (
            [[0.0, 1.0], [0.0, 1.0, 3.0]],
            [0, 1],
            [0.5, 0.2, 0.2, 0.1],
        ),
        "Mixture": ([ot.Normal(), ot.Normal(6.0, 0.5)], [0.98, 0.02]),
        "Multinomial": (10, [0.2, 0.3]),
        "NormalCopula": (pair,),
        "NormalGamma": (0.0, 1.0, 4.0, 2.0),
        "OrdinalSumCopula": ([ot.ClaytonCopula(2.0), ot.FrankCopula(3.0)], [0.4]),
        "ParametrizedDistribution": (ot.LogNormalMuSigma(3.0, 0.6),),
        "Pareto": (1.0, 4.0, 0.0),
        "PointConditionalDistribution": (triple, [1], [0.5]),
        "Poisson": (4.0,),
        "Polya": (4.0, 0.4),
        "ProductDistribution": (ot.Uniform(1.0, 2.0), ot.Normal(3.0, 1.0)),
        "Skellam": (3.0, 2.0),
        "SklarCopula": (ot.Dirichlet([2.0, 3.0, 4.0]),),
        "StudentCopula": (4.0, pair),
        "TruncatedDistribution": (ot.Gumbel(), ot.Interval(0.0, 6.0)),
        "TruncatedOverMesh": (normal, square),
        "UniformOrderStatistics": (3,),
        "UniformOverMesh": (square,),
        "Wishart": (ot.CovarianceMatrix(2), 5.0),
        "ZipfMandelbrot": (30, 1.0, 2.0),
    }
    return table.get(name, ())
