"""Noisy models. A plane of slope 1 with a noise s fails with Phi(-beta / hypot(1, s))."""

import pickle
import re

import numpy as np
import openturns as ot
import pytest
from helpers import METHODS, SEED, Counted, assert_holds, configure, generator, make_event, solve
from scipy.stats import multivariate_normal, norm

import otak

STOCHASTIC = {"StochasticModel": True, "MaximumCoefficientOfVariation": 0.1}


def noisy(formula, dimension=2, outputs=1):
    """`formula` takes the inputs, then a standard normal that is new at each call."""
    rng = generator()
    return Counted(lambda *u: formula(*u, rng.standard_normal(len(u[0]))), dimension, outputs)


def plane(sd=0.2):
    return noisy(lambda a, b, z: 100 * (2.8 - 0.6 * a - 0.8 * b + sd * z))


def truth(sd=0.2, beta=2.8):
    return norm.cdf(-beta / np.hypot(1, sd))


def hashed(a, b):
    """A noise of standard deviation 1 that is the same at each call of a point."""
    return 12**0.5 * (np.sin(12989.8 * a + 78233.1 * b + SEED) * 43758.5 % 1 - 0.5)


@pytest.mark.slow
def test_the_answer_counts_the_noise_and_the_noise_free_one_does_not():
    result = solve(otak.AdaptiveReliability, make_event(plane(0.4).function), **STOCHASTIC)
    assert_holds(result, truth(0.4))  # 1.8 times the noise-free probability
    _, low, high = result.computeNoiseFreeProbability(0.9999)
    assert low < truth(0.0) < high and result.computeNoiseFreeProbability()[0] < 0.8 * truth(0.4)
    # A hundred calls give a standard deviation to 7 %.
    assert result.getNoiseStandardDeviation() == pytest.approx(40, rel=0.3)
    assert f"about {result.getNoiseStandardDeviation():.2g} on y0" in result.getStatusMessage()


@pytest.mark.parametrize("sd", [0.02, pytest.param(0.05, marks=pytest.mark.slow)])
def test_numerical_noise_needs_no_setting(sd):
    sizes = []
    for _ in range(5):
        model = Counted(lambda a, b: 2.8 - a + sd * hashed(a, b))
        event = make_event(model.function)
        result = solve(otak.AdaptiveReliability, event, MaximumCallsNumber=300)
        assert_holds(result, truth(sd))
        assert len(np.unique(model.points, axis=0)) == len(model.points)
        sizes.append(result.getNoiseStandardDeviation())
    # One run in five takes so faint a noise for a shape; the others are about 20 % off.
    found = [size for size in sizes if size > 0]
    assert len(found) >= 3 and max(found) < 2 * sd
    assert np.mean(found) == pytest.approx(sd, rel=0.3)


@pytest.mark.parametrize("formula", ["3 - u1", "3 - u1 + 0.3 * sin(2 * u2)", "3 - u1 - abs(u2)"])
def test_a_clean_model_has_no_noise_and_pays_two_calls_at_most(formula):
    result = solve(otak.AdaptiveReliability, make_event(formula))
    assert result.getNoiseStandardDeviation() == 0 and "noise" not in result.getStatusMessage()
    interval = result.getProbabilityConfidenceInterval(0.9)
    expected = result.getProbabilityEstimate(), *interval.getLowerBound(), *interval.getUpperBound()
    assert tuple(result.computeNoiseFreeProbability(0.9)) == expected
    x = np.array(result.getInputSample())
    assert np.sum(np.isclose(np.linalg.norm(x[:, None] - x, axis=2), 1e-3, rtol=1e-6)) <= 2 * 2


@pytest.mark.slow
@pytest.mark.parametrize("case", [otak.usecases.noisyBowl(), otak.usecases.stormLoad()])
def test_use_cases(case):
    assert_holds(solve(otak.AdaptiveReliability, case.event, **STOCHASTIC), case.probability)
    y = np.array(case.model(case.distribution.getSample(1_000_000)))
    assert np.mean(y <= 0) == pytest.approx(case.probability, rel=0.18)  # four deviations


@pytest.mark.slow
def test_noise_that_varies_is_learnt_where_failure_lies():
    model = noisy(lambda a, b, z: 2.8 - a + 0.05 * np.exp(0.6 * a) * z)
    result = solve(otak.AdaptiveReliability, make_event(model.function), **STOCHASTIC)
    a = np.linspace(-6, 8, 1401)
    assert_holds(result, 0.01 * norm.pdf(a) @ norm.cdf((a - 2.8) / (0.05 * np.exp(0.6 * a))))
    assert result.getNoiseStandardDeviation() == pytest.approx(0.29, rel=0.5)  # 0.05 at the origin


@pytest.mark.slow
def test_a_louder_noise_where_the_mean_is_safe_is_in_the_interval():
    """Six failures in seven lie there, and learning alone makes next to no call near them."""

    def size(a):
        return np.where(a > 1.5, 0.2, 1.0)

    a = np.linspace(-6, 8, 1401)
    exact = 0.01 * norm.pdf(a) @ norm.cdf((a - 3.5) / size(a))
    model = noisy(lambda a, b, z: 3.5 - a + size(a) * z).function
    settings = STOCHASTIC | {"MaximumCoefficientOfVariation": 0.2, "MaximumCallsNumber": 110}
    results = [solve(otak.AdaptiveReliability, make_event(model), **settings) for _ in range(5)]
    assert sum(r.getProbabilityConfidenceInterval(0.99).contains([exact]) for r in results) >= 3


@pytest.mark.slow
def test_failure_in_an_unseen_tail_is_named_and_does_not_converge():
    model = noisy(lambda a, b, z: 3.6 - 0.3 * a + z)
    settings = STOCHASTIC | {"MaximumCallsNumber": 120}
    result = solve(otak.AdaptiveReliability, make_event(model.function), **settings)
    assert not result.getHasConverged() and "tail of the noise" in result.getStatusMessage()
    assert result.getProbabilityConfidenceInterval(0.99).contains([norm.cdf(-3.6 / 1.044)])


@pytest.mark.slow
def test_a_budget_that_is_too_small_is_told_early_with_what_it_allows():
    algorithm = otak.AdaptiveReliability(make_event(plane(0.3).function))
    configure(algorithm, StochasticModel=True, MaximumCallsNumber=200)
    algorithm.setStopCallback(lambda: algorithm._loop.study.ledger.paid >= 60)
    algorithm.run()
    words = re.search(
        r"take \D+ (\d+) calls.* allows about (\d+)%", algorithm.getResult().getStatusMessage()
    )
    # For 3 %, the mean and the size of this noise take 1000 calls at the very least.
    assert 500 < int(words[1]) < 8000 and 5 <= int(words[2]) <= 22


@pytest.mark.slow
@pytest.mark.parametrize("gate", [ot.UnionEvent, ot.IntersectionEvent])
def test_outputs_of_one_call_share_their_noise(gate):
    model = noisy(lambda a, b, z: [1.8 - a + 0.6 * z, 1.8 - b + 0.6 * z], outputs=2).function
    inputs, both = (
        ot.RandomVector(ot.Normal(2)),
        multivariate_normal(cov=[[1.36, 0.36], [0.36, 1.36]]),
    )
    outputs = [ot.CompositeRandomVector(model.getMarginal(i), inputs) for i in range(2)]
    event = gate([ot.ThresholdEvent(output, ot.Less(), 0.0) for output in outputs])
    # With independent noises, the intersection would be 2.3 times less likely.
    exact = 1 - both.cdf([1.8, 1.8]) if gate is ot.UnionEvent else both.cdf([-1.8, -1.8])
    settings = STOCHASTIC | {"SharedModel": model, "MaximumCoefficientOfVariation": 0.14}
    result = solve(otak.AdaptiveReliability, event, **settings)
    assert_holds(result, exact)
    assert list(result.getComponentShares()) == pytest.approx([0.5, 0.5], abs=0.15)


@pytest.mark.slow
def test_worst_case():
    model = noisy(lambda a, b, z: [a + 0.3 * z, b - 0.3 * z, 0.5 * a + 0.1 * z], outputs=3)
    event = otak.WorstCaseEvent(model.function, ot.Normal(2), upper=2.7)
    result = solve(otak.AdaptiveReliability, event, **STOCHASTIC)
    assert_holds(result, 2 * truth(0.3, 2.7))
    assert result.getNoiseStandardDeviation() == pytest.approx(0.3 / 2.7, rel=0.4)
    chances = np.array(result.getOutputProbabilities()) / result.getProbabilityEstimate()
    assert chances == pytest.approx([0.5, 0.5, 0.0], abs=0.15)


@pytest.mark.slow
def test_quantile():
    vector = ot.CompositeRandomVector(plane(0.3).function, ot.RandomVector(ot.Normal(2)))
    algorithm = configure(otak.AdaptiveQuantile(vector, truth(0.3)), **STOCHASTIC)
    algorithm.run()
    result = algorithm.getResult()
    # Without its noise, the quantile would be 12.
    assert result.getHasConverged() and result.getQuantileConfidenceInterval(0.9999).contains([0])
    assert result.getQuantileConfidenceInterval().getVolume() < 16


@pytest.mark.slow
@pytest.mark.parametrize("target", [None, 5e-3])
def test_curve(target):
    model = noisy(lambda a, s, z: s - a + 0.25 * z)
    event = make_event(model.function, ot.JointDistribution([ot.Normal(), ot.Dirac(0.0)]))
    algorithm = otak.AdaptiveFragility(event, 1, ot.Interval(2.5, 2.8))
    configure(algorithm, **STOCHASTIC, TargetProbability=target).run()
    result, value = algorithm.getResult(), -norm.ppf(5e-3) * np.hypot(1, 0.25)
    _, low, high = result.computeProbabilityAt(value, 0.9999)[0]
    assert result.getHasConverged() and 0.6 * 5e-3 < low < 5e-3 < high < 5e-3 / 0.6
    assert result.getNoiseStandardDeviation() == pytest.approx(0.25, rel=0.4)


@pytest.mark.slow
def test_what_a_result_derives_counts_the_noise(tmp_path):
    algorithm = otak.AdaptiveReliability(make_event(plane(0.3).function))
    configure(algorithm, **STOCHASTIC).run()
    result = pickle.loads(pickle.dumps(algorithm.getResult()))
    own = result.computeProbabilityAtThresholds(0.0)[0][1]
    assert own == pytest.approx(result.getProbabilityEstimate(), rel=0.12)  # 0.7 without the noise
    assert list(result.getImportanceFactors()) == pytest.approx([0.36, 0.64], abs=0.12)
    assert np.linalg.norm(result.getDesignPoints()[0]) == pytest.approx(2.8 / 1.09, abs=0.2)
    assert result.getFailureSample(5).getDimension() == 2
    by_mean = result.getEventProbabilitySensitivity()[1][0] / result.getProbabilityEstimate()
    assert by_mean == pytest.approx(0.8 * 2.98 / 1.044, rel=0.2)
    result.writeReport(tmp_path / "report.html")
    assert "The model has noise" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert_holds(algorithm.verify(300), truth(0.3))


def test_a_corrupt_output_is_set_aside_and_a_large_noise_is_not():
    x = generator(1).normal([1.7, 2.2], 0.7, (40, 2))
    y = np.array((model := plane().function)(x))
    y[3], y[4] = -99_999.0, y[4] - 120
    algorithm = otak.AdaptiveReliability(make_event(model))
    configure(algorithm, **STOCHASTIC, MaximumCallsNumber=12).setInitialDesign(x, y)
    algorithm.run()
    assert np.array(algorithm.getResult().getSuspectInputSample()).tolist() == [x[3].tolist()]


def test_replicates_are_kept_told_twice_or_not_and_need_the_setting(tmp_path):
    event, path = make_event(plane().function), tmp_path / "calls.jsonl"
    x, y = [[0.0, 0.0]] * 3 + [[1.0, 2.0]], [270.0, 295.0, 270.0, 61.0]
    with pytest.raises(ValueError, match="setStochasticModel"):
        otak.AdaptiveReliability(event).setInitialDesign(x, y)
    for _ in range(2):
        algorithm = configure(otak.AdaptiveReliability(event), Journal=path, **STOCHASTIC)
        algorithm.setInitialDesign(x, y)
        algorithm.tell([[1.0, 2.0]], [48.0])
    assert np.ravel(otak.readJournal(path)[1]).tolist() == [*y, 48.0]
    with pytest.raises(otak.JournalError, match="setStochasticModel"):
        configure(otak.AdaptiveReliability(event), Journal=path).run()


def test_a_point_that_is_listed_twice_is_called_twice():
    model, x = plane(), [[0.0, 0.0], [0.0, 0.0], [1.0, 2.0], [2.0, 0.0]]
    algorithm = otak.AdaptiveReliability(make_event(model.function))
    configure(algorithm, StochasticModel=True, InitialDesign=x, MaximumCallsNumber=4).run()
    assert np.array(model.points).tolist() == x


@pytest.mark.parametrize("digits", [17, 4])
@pytest.mark.parametrize("sd, is_stochastic", [(0.1, True), (0.0, True), (0.02, False)])
def test_ask_and_tell_and_then_resuming_pay_for_each_call_once(tmp_path, digits, sd, is_stochastic):
    model = plane(sd)
    settings = STOCHASTIC | {"Journal": tmp_path / "calls.jsonl", "StochasticModel": is_stochastic}
    algorithm = configure(otak.AdaptiveReliability(make_event(model.function)), **settings)
    while len(x := algorithm.ask()):
        x = [[float(f"{value:.{digits}g}") for value in row] for row in x]
        algorithm.tell(x, model.function(x))
    assert_holds(result := algorithm.getResult(), truth(sd))
    assert result.getCallsNumber() == (paid := len(model.points))
    assert not is_stochastic or len(np.unique(model.points, axis=0)) < paid
    model = plane(sd)  # as the script builds it when it is run again
    again = solve(otak.AdaptiveReliability, make_event(model.function), **settings)
    assert not model.points and again.getCallsNumber() == paid


@pytest.mark.slow
def test_discrete_inputs_alone_are_replicated():
    model = noisy(lambda k, z: 2.7 - k + z, 1)
    result = solve(
        otak.AdaptiveReliability, make_event(model.function, ot.Binomial(2, 0.5)), **STOCHASTIC
    )
    assert_holds(result, norm.cdf([-2.7, -1.7, -0.7]) @ [0.25, 0.5, 0.25])


@pytest.mark.parametrize("method", [m for m in METHODS if m is not otak.AdaptiveReliability])
def test_a_published_method_refuses_the_setting(method):
    algorithm = method(make_event("3 - u1"))
    with pytest.raises(ValueError, match="AdaptiveReliability"):
        algorithm.setStochasticModel(True)
    assert not algorithm.getStochasticModel()


def test_a_fixed_surrogate_is_refused_before_the_first_call():
    model = plane()
    with pytest.raises(ValueError, match="setSurrogate"):
        event = make_event(model.function)
        solve(otak.AdaptiveReliability, event, Surrogate=otak.Kriging(), **STOCHASTIC)
    assert not model.points


def test_a_pickled_run_keeps_its_replicates():
    x, y = [[0.0, 0.0]] * 2 + [[1.0, 2.0]], [2.7, 2.9, 0.6]
    algorithm = configure(otak.AdaptiveReliability(make_event("2.8 - u1")), **STOCHASTIC)
    algorithm.setInitialDesign(x, y)
    twin = pickle.loads(pickle.dumps(algorithm))
    twin.tell(x, y)
    assert twin.getStochasticModel() and np.ravel(twin.getResult().getOutputSample()).tolist() == y


@pytest.mark.parametrize(
    "formula",
    [
        "3.5 - u1 + sin(7 * u2) + sin(7 * u1)",
        "2.9 - u1 + 0.4 * sin(40 * u2)",
        "9 - u1^2 - u2^2 + 3 * cos(5 * u1) * cos(6 * u2)",
    ],
)
def test_steep_ripples_are_not_taken_for_noise(formula):
    """They are far steeper than a surrogate that has not learnt them."""
    result = solve(otak.AdaptiveReliability, make_event(formula), MaximumCallsNumber=50)
    assert result.getNoiseStandardDeviation() == 0 and "noise" not in result.getStatusMessage()


def test_replicates_that_never_differ_are_not_called_noise():
    result = solve(otak.AdaptiveReliability, make_event("2.8 - u1"), **STOCHASTIC)
    assert_holds(result, truth(0.0))
    assert "noise" not in result.getStatusMessage() and "fixed seed" in result.getStatusMessage()


def test_a_cache_does_not_hide_the_noise():
    event = make_event(ot.MemoizeFunction(plane().function))
    result = solve(otak.AdaptiveReliability, event, **STOCHASTIC)
    assert_holds(result, truth())
    # The calls that this target takes give its size to 10 %.
    assert result.getNoiseStandardDeviation() == pytest.approx(20, rel=0.4)
    assert len(result.getInputSample().sortUnique()) >= result.getCallsNumber() - 2


@pytest.mark.slow
def test_a_loose_target_does_not_stop_before_a_long_tail_would_show():
    """So few calls of a normal noise look like a mild sample of a skewed one."""
    model = plane(0.45).function
    settings = STOCHASTIC | {"MaximumCoefficientOfVariation": 0.3, "MaximumCallsNumber": 70}
    result = solve(otak.AdaptiveReliability, make_event(model), **settings)
    assert not result.getHasConverged() and "tail of the noise" in result.getStatusMessage()


@pytest.mark.parametrize("inputs", [2, pytest.param(4, marks=pytest.mark.slow)])
@pytest.mark.parametrize("question", ["curve", "target", "design"])
def test_questions_that_fix_an_input_take_noise_in_several_others(question, inputs):
    def inputs_at(design):
        return ot.JointDistribution([ot.Dirac(design[0]), *[ot.Normal()] * inputs])

    model = noisy(lambda s, *u: s - sum(u[:-1]) / inputs**0.5 + 0.1 * u[-1], inputs + 1)
    event, target = make_event(model.function, inputs_at([0.0])), truth(0.1)
    if question == "design":
        problem = ot.OptimizationProblem(ot.SymbolicFunction(["s"], ["s"]))
        problem.setBounds(ot.Interval(2.0, 4.0))
        (algorithm := otak.AdaptiveDesign(problem, inputs_at)).addConstraint(event, target)
    else:
        algorithm = otak.AdaptiveFragility(event, 0, ot.Interval(2.5, 3.1))
        algorithm.setTargetProbability(target if question == "target" else None)
    configure(algorithm, **STOCHASTIC, MaximumCallsNumber=80).run()
    result = algorithm.getResult()
    if question == "design":
        found, result = result.getOptimalValue(), result.getConstraintResult(0)
    else:
        found = result.computeParameterAt(target)[0]
    # Eighty calls give the mean response to 0.02, and the size of the noise to 10 %.
    assert found == pytest.approx(2.8, abs=0.1)
    assert result.getNoiseStandardDeviation() == pytest.approx(0.1, rel=0.5)
