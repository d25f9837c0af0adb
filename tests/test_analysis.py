"""What a result derives from its calls, against closed forms.

The samples hold about 1e4 effective failing points, so a share is good to 0.005 and a probability
to 1.5 %; the surrogates add up to 3 %. Tolerances are about four times that noise.
"""

import copy
import functools
import pickle

import numpy as np
import openturns as ot
import pytest
from helpers import Counted, make_event, set_seed, solve
from scipy.stats import kstest, norm

import otak


def run(model, inputs=2, method=otak.AdaptiveReliability, **event):
    set_seed()
    return solve(method, make_event(model, inputs, **event))


@functools.cache
def plane(method=otak.AdaptiveReliability):
    """``0.6 z1 + 0.8 z2 > 2.5`` in normal scores, with an idle and a constant input."""
    laws = [ot.Normal(2e11, 1e10), ot.Dirac(7.0), ot.Normal(0.0, 1e-7), ot.Normal(1.0, 2.0)]
    formula = "10 + 0.6 * (u1 - 2e11) / 1e10 + 0.8 * u3 / 1e-7"
    return run(formula, ot.JointDistribution(laws), method, operator=ot.Greater(), threshold=12.5)


@functools.cache
def opposite():
    return run("min(3 - 0.6 * u1 - 0.8 * u2, 3.3 + 0.6 * u1 + 0.8 * u2)", 3)


@functools.cache
def mixed_system():
    set_seed()
    return solve(otak.AdaptiveReliability, otak.usecases.mixedSystem().event)


def linked(copula, *laws):
    return ot.JointDistribution(list(laws), copula)


def normal_copula(rho):
    return ot.NormalCopula(ot.CorrelationMatrix([[1.0, rho], [rho, 1.0]]))


@pytest.mark.parametrize("method", [otak.AdaptiveReliability, otak.AKMCS])
def test_a_plane_has_the_figures_of_form(method):
    result, scale = plane(method), np.array([1e10, 1.0, 1e-7, 2.0])
    alpha, mean = np.array([0.6, 0.0, 0.8, 0.0]), np.array([2e11, 7.0, 0.0, 1.0])
    factors = result.getImportanceFactors()
    assert list(factors) == pytest.approx(alpha**2, abs=0.02)
    assert factors[1] == 0 and factors[3] < 1e-3
    assert list(result.getDesignPointShares()) == [1.0]
    point = (np.array(result.getDesignPoints()[0]) - mean) / scale
    assert point == pytest.approx(2.5 * alpha, abs=0.05)
    centre = (np.array(result.getMeanPointInEventDomain()) - mean) / scale
    assert centre == pytest.approx(alpha * norm.pdf(2.5) / norm.sf(2.5), abs=0.05)


def test_the_failure_sample_has_the_conditional_law():
    x = np.array(plane().getFailureSample(2000))
    depth = 0.6 * (x[:, 0] - 2e11) / 1e10 + 0.8 * x[:, 2] / 1e-7
    assert len(np.unique(x, axis=0)) == 2000
    assert kstest(norm.sf(depth) / norm.sf(2.5), "uniform").pvalue > 1e-3
    assert kstest(x[:, 3], norm(1, 2).cdf).pvalue > 1e-3


def test_opposite_modes_do_not_cancel():
    result, masses = opposite(), norm.sf([3.0, 3.3])
    assert list(result.getImportanceFactors()) == pytest.approx([0.36, 0.64, 0], abs=0.03)
    assert list(result.getDesignPointShares()) == pytest.approx(masses / masses.sum(), abs=0.03)
    expected = np.outer([3.0, -3.3], [0.6, 0.8, 0.0])
    assert np.array(result.getDesignPoints()) == pytest.approx(expected, abs=0.25)


def test_a_system_has_a_plane_and_a_corner():
    result, masses = mixed_system(), np.array([norm.sf(2) ** 2, norm.sf(3.5)])
    expected = np.array([[0, 2, 2], [3.5, 0, 0]])
    assert np.array(result.getDesignPoints()) == pytest.approx(expected, abs=0.1)
    assert list(result.getDesignPointShares()) == pytest.approx(masses / masses.sum(), abs=0.03)
    _, _, low, high = result.computeProbabilityAtThresholds(-0.3, component=1)[0]
    assert low < norm.sf(3.5) + norm.cdf(3.5) * norm.sf(1.7) * norm.sf(2) < high < 1.5 * low


def test_the_origin_is_the_design_point_if_it_fails():
    result = run("-1 - u1")
    assert np.array(result.getDesignPoints()).tolist() == [[0.0, 0.0]]
    assert list(result.getImportanceFactors()) == pytest.approx([1, 0], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("copula", [normal_copula(0.7), ot.FrankCopula(3.0)], ids=str)
def test_an_idle_input_gets_nothing_from_its_dependence(copula):
    result = run("2.5 - u2", linked(copula, ot.Normal(), ot.Normal()))
    assert result.getImportanceFactors()[0] < 0.01
    idle, active = result.getEventProbabilitySensitivity()
    assert np.array(active) / norm.pdf(2.5) == pytest.approx([1, 2.5], rel=0.08)
    assert np.abs(idle).max() < 0.03 * active[0]


def test_the_derivative_by_a_correlation():
    result = run("4 - u1 - u2", linked(normal_copula(0.3), ot.Normal(), ot.Normal()))
    *_, dependence = result.getEventProbabilitySensitivity(dependence=True)
    beta = 4 / np.sqrt(2.6)
    assert dependence.getName() == "dependence"
    assert list(dependence) == pytest.approx([norm.pdf(beta) * beta / 2.6], rel=0.1)


def test_derivatives_of_a_plane():
    first, constant, second, idle = plane().getEventProbabilitySensitivity()
    for derivatives, alpha, sd in ((first, 0.6, 1e10), (second, 0.8, 1e-7)):
        exact = norm.pdf(2.5) * np.array([alpha, 2.5 * alpha**2]) / sd
        assert np.array(derivatives) / exact == pytest.approx([1, 1], rel=0.1)
    assert list(first.getDescription()) == ["mu_0", "sigma_0"]
    assert np.isnan(constant[0])
    assert np.abs(idle).max() < 0.01 * norm.pdf(2.5)


@pytest.mark.parametrize(
    ("law", "slope"),
    [
        (ot.Uniform(-1.0, 2.0), 1.0),  # the parameters move the support
        (ot.LogNormal(0.0, 0.3, 0.0), 1.0),
        (ot.Gumbel(0.5, 0.0), 1.0),
        (ot.Exponential(2.0, 1.0), -1.0),
        (ot.Poisson(2.0), 0.4),
    ],
    ids=str,
)
def test_derivatives_by_quadrature(law, slope):
    threshold = 2.5 + slope * law.getMean()[0]

    def exact(index, step):
        changed, parameters = ot.Distribution(law), np.array(law.getParameter())
        changed.setParameter(parameters + step * (np.arange(len(parameters)) == index))
        if law.isDiscrete():
            x = np.arange(30.0)
            return np.ravel(changed.computePDF(x[:, None])) @ norm.sf(threshold - slope * x)
        z = np.linspace(-7, 7, 2001)
        x = np.ravel(changed.computeQuantile(ot.Point(norm.cdf(z))))
        return np.average(norm.sf(threshold - slope * x), weights=norm.pdf(z))

    result = run(f"{threshold} - {slope} * u1 - u2", ot.JointDistribution([law, ot.Normal()]))
    found = result.getEventProbabilitySensitivity()[0]
    truth = [(exact(i, 1e-4) - exact(i, -1e-4)) / 2e-4 for i in range(len(found))]
    assert list(found) == pytest.approx(truth, rel=0.12)


def test_a_whole_number_parameter_has_no_derivative():
    inputs = ot.JointDistribution([ot.Binomial(5, 0.3), ot.Normal()])
    by_n, by_p = run("3.5 - 0.5 * u1 - u2", inputs).getEventProbabilitySensitivity()[0]
    assert np.isnan(by_n) and by_p > 0


def test_thresholds_may_lie_far_apart_and_in_any_order():
    thresholds = np.array([13.0, 9.0, 14.5, 12.9, 11.0, 13.0])
    table = np.array(plane().computeProbabilityAtThresholds(thresholds))
    assert table[:, 0].tolist() == thresholds.tolist()
    assert table[:, 1] == pytest.approx(norm.sf(thresholds - 10), rel=0.1)


def test_nearby_thresholds_of_a_plane():
    threshold, probability, low, high = np.array(
        plane().computeProbabilityAtThresholds(level=0.9999)
    ).T
    truth = norm.sf(threshold - 10)
    assert probability == pytest.approx(truth, rel=0.06)
    assert np.all((low < truth) & (truth < high))
    assert threshold[4] == 12.5 and 5 < truth[4] / truth[-1] < 20


@pytest.mark.parametrize("method", [otak.AdaptiveReliability, otak.AKMCS])
def test_the_interval_widens_where_the_surrogate_does_not_know(method):
    result = run("2.5 - u1 + 0.5 * sin(2 * u2) + 0.3 * sin(2 * u1)", method=method)
    thresholds, z = [0.0, -0.5, -2.0], np.linspace(-8, 8, 4001)
    rising = z - 0.3 * np.sin(2 * z)
    roots = [np.interp(2.5 + 0.5 * np.sin(2 * z) - t, rising, z) for t in thresholds]
    truth = np.average(norm.sf(roots), axis=1, weights=norm.pdf(z))
    _, _, low, high = np.array(result.computeProbabilityAtThresholds(thresholds, 0.99)).T
    assert np.all((low < truth) & (truth < high))
    assert low[2] / high[2] < low[0] / high[0] / 1.5


def test_beyond_the_outputs_seen_the_bounds_allow_for_a_straight_index():
    """The index rises by 1 a unit at the threshold, but by 1.4 past the calls."""
    result = run("6 * expm1((2.5 - u1) / 6)", method=otak.AKMCS)
    edge = result.getOutputSample().getMin()[0]
    upper = result.computeProbabilityAtThresholds(edge - 0.5)[0, 3]
    assert 0.5 < (norm.isf(upper) - (2.5 - 6 * np.log1p(edge / 6))) / 0.5 < 1.1


def test_nothing_is_paid_or_drawn_from_the_users_generator():
    model = Counted(lambda a, b: 2.5 - a - 0.1 * b**2)
    result = run(model.function)
    calls, state = len(model.points), str(ot.RandomGenerator.GetState())

    def figures(r):
        return str([r.getFailureSample(5), r.getDesignPoints(), r.getImportanceFactors()])

    assert figures(result) == figures(pickle.loads(pickle.dumps(result)))
    result.getEventProbabilitySensitivity()
    result.computeProbabilityAtThresholds(0.1)
    assert len(model.points) == calls
    assert str(ot.RandomGenerator.GetState()) == state


def test_inherited_methods_are_true(capfd):
    result = copy.copy(plane())
    probability, sd = result.getProbabilityEstimate(), result.getVarianceEstimate() ** 0.5
    assert result.getStandardDeviation() == pytest.approx(sd)
    assert result.getCoefficientOfVariation() == pytest.approx(sd / probability)
    assert list(result.getProbabilityDistribution().getParameter()) == pytest.approx(
        [probability, sd]
    )
    assert result.getConfidenceLength() == pytest.approx(3.92 * sd, rel=0.02)
    assert result.getEvent().getThreshold() == 12.5
    assert result.getImplementation().getImportanceFactors() == result.getImportanceFactors()
    assert result.getTimeDuration() > 0 and result.getOuterSampling() > 0
    for name in dir(ot.ProbabilitySimulationResult):
        if name.startswith(("get", "draw", "__repr", "_repr")):
            assert getattr(result, name)() is not None
    assert capfd.readouterr() == ("", "")
    result.setProbabilityEstimate(0.25)
    result.setVarianceEstimate(1e-6)
    result.setBlockSize(3)
    result.setName("mine")
    twin = pickle.loads(pickle.dumps(result))
    assert (twin.getProbabilityEstimate(), twin.getBlockSize(), twin.getName()) == (0.25, 3, "mine")
    assert twin.getConfidenceLength() == pytest.approx(3.92e-3, rel=0.01)
    assert plane().getProbabilityEstimate() == probability


@pytest.mark.parametrize(
    ("name", "arguments", "words"),
    [
        ("getFailureSample", [0], "size"),
        ("getFailureSample", [1e12], "size"),
        ("computeProbabilityAtThresholds", [[np.nan]], "finite"),
        ("computeProbabilityAtThresholds", [[]], "one at least"),
        ("computeProbabilityAtThresholds", ["high"], "number"),
        ("computeProbabilityAtThresholds", [1.0, 95], "level"),
        ("computeProbabilityAtThresholds", [1.0, 0.9, 1], "component"),
        ("drawLimitState", ["nobody"], "name or the index"),
        ("drawLimitState", [0, 1], "random input"),
        ("drawLimitState", [2, 2], "two inputs"),
    ],
)
def test_bad_arguments_are_named(name, arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        getattr(plane(), name)(*arguments)
