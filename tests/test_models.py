"""The events that OpenTURNS users already have."""

import gc
import os
import subprocess
import sys

import numpy as np
import openturns as ot
import pytest
from helpers import METHODS, Counted, assert_holds, make_event, solve
from scipy.stats import binom, norm

import otak

PAIR = ot.CorrelationMatrix([[1.0, 0.6], [0.6, 1.0]])
LINE = ot.SymbolicFunction(["a", "b"], ["a + b"])


def joint(*marginals, copula=None):
    return ot.JointDistribution(marginals, copula or ot.IndependentCopula(len(marginals)))


@pytest.mark.parametrize("operator", [ot.Less, ot.LessOrEqual, ot.Greater, ot.GreaterOrEqual])
@pytest.mark.parametrize("method", METHODS)
def test_operators_tell_ties_apart(method, operator):
    event = make_event(LINE, joint(ot.Binomial(6, 0.3), ot.Binomial(4, 0.3)), operator(), 5.0)
    truth = sum(binom.pmf(k, 10, 0.3) for k in range(11) if operator()(k, 5))
    result = solve(method, event)
    assert_holds(result, truth)
    assert len(np.unique(result.getInputSample(), axis=0)) == result.getCallsNumber()


@pytest.mark.parametrize(
    "model",
    [
        ot.PythonFunction(2, 1, lambda x: [x[0] + x[1]]),
        ot.PythonFunction(2, 1, func_sample=lambda x: np.sum(x, axis=1, keepdims=True)),
        ot.ParametricFunction(ot.SymbolicFunction(["a", "k", "b"], ["a + k * b"]), [1], [1.0]),
        ot.ComposedFunction(LINE, ot.SymbolicFunction(["a", "b"], ["b", "a"])),
    ],
    ids=["point-wise", "func_sample", "parametric", "composed"],
)
def test_kinds_of_function(model):
    assert_holds(solve(otak.AKMCS, make_event(model, 2, ot.Greater(), 3.0)), norm.sf(3 / 2**0.5))


@pytest.mark.parametrize(
    "inputs",
    [
        ot.Normal([0.0, 0.5], [1.0, 0.5], PAIR),
        ot.Student(4.0, [0.0, 0.0], [1.0, 1.0], PAIR),
        joint(ot.TruncatedNormal(0.0, 1.0, -1.0, 2.0), ot.Student(3.0)),
        joint(ot.Exponential(), ot.Uniform(), copula=ot.ClaytonCopula(2.0)),
        joint(ot.Poisson(1.0), ot.Normal(), copula=ot.NormalCopula(PAIR)),
        joint(ot.Dirac(1.0), ot.Gumbel()),
        ot.Mixture([ot.Normal([-1.0, 0.0], [1.0, 1.0]), ot.Normal([1.0, 0.0], [0.5, 1.0])]),
    ],
    ids=["normal", "student", "truncated", "clayton", "discrete", "dirac", "mixture"],
)
@pytest.mark.parametrize("method", METHODS)
def test_distributions(method, inputs):
    model = Counted(lambda a, b: a + b)
    result = solve(method, make_event(model.function, inputs, ot.Greater(), 2.5))
    size = 200_000
    crude = np.mean(np.array(LINE(inputs.getSample(size))) > 2.5)
    assert result.getHasConverged()
    sd = np.sqrt(result.getVarianceEstimate() + crude / size)
    assert abs(result.getProbabilityEstimate() - crude) < 4 * sd
    assert np.isfinite(model.points).all()
    assert all(inputs.getMarginal(0).computePDF(x[0]) > 0 for x in model.points)


@pytest.mark.parametrize("dimension", [1, 15])
@pytest.mark.parametrize("method", METHODS)
def test_one_input_or_many_idle_ones(method, dimension):
    assert_holds(solve(method, make_event("2 - u1", dimension)), norm.cdf(-2))


def process_event():
    process = ot.WhiteNoise(ot.Normal(), ot.RegularGrid(0.0, 1.0, 3))
    return ot.ProcessEvent(process, ot.Interval(0.0, 1.0))


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (LINE, "must be an OpenTURNS event"),
        (ot.RandomVector(ot.Normal()), "not an event"),
        (process_event(), "ProcessEvent"),
        (make_event("u1", 1, ot.Equal()), "operator"),
        (make_event("u1", ot.Dirac(1.0)), "constant"),
        (otak.usecases.seriesSystem().event, "AdaptiveReliability.*AKSYS.*NestedKriging"),
    ],
)
def test_what_is_not_a_usable_event_is_refused(event, message):
    with pytest.raises((TypeError, ValueError), match=message):
        otak.AKMCS(event)


@pytest.mark.parametrize("name", [name for name in otak.usecases.__all__ if name != "UseCase"])
def test_references_agree_with_sampling(name):
    case, size = getattr(otak.usecases, name)(), 50_000
    failures = np.sum(case.event.getSample(size))
    low, high = binom.interval(1 - 1e-4, size, case.probability)
    assert low <= failures <= high


@pytest.mark.parametrize(
    ("case", "value"),
    [
        (otak.usecases.truss(), 0.07783612),
        (otak.usecases.twoMassOscillator(), 23.18969147),
        (otak.usecases.transmissionLine(), 1.5e-4 - 4.87663813e-5),
    ],
)
def test_models_at_the_means(case, value):
    assert case.model(case.distribution.getMean())[0] == pytest.approx(value, rel=1e-7)


class Solver:
    """Stands for a model that holds a large mesh."""

    def __call__(self, x):
        return [2 - x[0]]


@pytest.mark.parametrize(
    "event_of",
    [
        make_event,
        lambda model: make_event(model, operator=ot.Greater()),
        lambda model: ot.UnionEvent([make_event(model)]),
        lambda model: otak.WorstCaseEvent(model, ot.Normal(2), lower=0.0),
    ],
)
def test_an_algorithm_leaves_no_copy_of_the_model_behind(event_of):
    def copies():
        gc.collect()
        return sum(type(thing) is Solver for thing in gc.get_objects())

    event = event_of(ot.PythonFunction(2, 1, Solver()))
    before = copies()
    solve(otak.AdaptiveReliability, event, MaximumCallsNumber=8)
    assert copies() == before


FULL_DISK = """
import resource, sys
import openturns as ot, otak
resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
inputs = ot.RandomVector(ot.Normal(1))
output = ot.CompositeRandomVector(ot.SymbolicFunction("x", "1 - x"), inputs)
algorithm = otak.AKMCS(ot.ThresholdEvent(output, ot.Less(), 0.0))
algorithm.run()
print(algorithm.getResult().getProbabilityEstimate())
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot limit the size of a file")
def test_a_full_cache_of_compiled_code_does_not_end_the_run(tmp_path):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-B", "-c", FULL_DISK], env=variables)
    assert float(printed.split()[-1]) == pytest.approx(0.159, rel=0.2)
    assert list(tmp_path.rglob("*.nbi")) and not list(tmp_path.rglob("*.nbc"))
