"""Each paper's own rule, worked again with OpenTURNS's Kriging and SciPy's laws."""

import numpy as np
import openturns as ot
import pytest
from helpers import METHODS, TRUTH, Counted, bent, configure, make_event, set_seed, solve
from scipy.stats import multivariate_normal, norm

import otak
from otak.sampling.population import monte_carlo

PUBLISHED = [method for method in METHODS if method is not otak.AdaptiveReliability]
# Failure is likely enough for a dozen random points to hint at it.
WAVY = make_event("1 - u1 + 0.8 * sin(2 * u2) + 0.3 * abs(u1 + u2)")


def next_call(method, event, calls, **settings):
    """The result after so many calls, then the point and the component that are asked for."""
    algorithm = configure(method(event), AsPublished=True, MaximumCallsNumber=calls, **settings)
    algorithm.run()
    result = algorithm.getResult()
    point = configure(algorithm, MaximumCallsNumber=calls + 1).ask()[0]
    return result, np.array(point), algorithm.getAskedComponents()[0]


def kriging(result, u, component=0):
    theirs = result.getGaussianProcessResult(component)
    variance = ot.GaussianProcessConditionalCovariance(theirs).getConditionalMarginalVariance(u)
    return np.ravel(theirs.getMetaModel()(u)), np.sqrt(np.maximum(np.ravel(variance), 1e-300))


def population(result):
    return monte_carlo(result._record.seed, result.getOuterSampling(), 2)


@pytest.mark.parametrize("method", PUBLISHED)
def test_it_solves_a_plain_problem(method):
    model, small = Counted(bent), {"SubsetSize": 2000} if method is otak.ASVR else {}
    result = solve(method, make_event(model.function), AsPublished=True, **small)
    assert result.getHasConverged() and "hidden" not in result.getStatusMessage()
    # Four times the loosest target: with no safeguard, the claimed error is not to be relied on.
    assert result.getProbabilityEstimate() == pytest.approx(TRUTH, rel=0.2)


def test_akmcs_starts_at_random_calls_the_least_u_and_stops_at_2():
    result, point, _ = next_call(otak.AKMCS, WAVY, 13, PopulationSize=5000)
    u = np.array(result.getPopulation())
    assert np.array_equal(result.getInputSample()[:12], u[:12])
    assert "SquaredExponential" in str(result.getGaussianProcessResult().getCovarianceModel())
    mean, sd = kriging(result, u)
    assert np.array_equal(point, u[np.argmin(np.abs(mean) / sd)])
    result = solve(otak.AKMCS, make_event("2 - u1"), AsPublished=True, PopulationSize=5000)
    assert result.getOuterSampling() in (15_000, 20_000, 25_000)  # 17,200 give 5 %


def test_akis_starts_from_form_and_weighs_by_the_ratio_of_densities():
    result = solve(otak.AKIS, make_event("4 - 0.6 * u1 - 0.8 * u2"), AsPublished=True)
    centre, u = result.getCentres()[0], np.array(result.getPopulation())
    assert list(result.getInputSample()[0]) == [0, 0]
    assert list(centre) == pytest.approx([2.4, 3.2], abs=0.1)
    ratios = multivariate_normal([0, 0]).pdf(u) / multivariate_normal(centre).pdf(u)
    failed = np.ravel(result.getMetaModel()(u)) <= 0
    assert result.getProbabilityEstimate() == pytest.approx(np.mean(ratios * failed))


@pytest.mark.parametrize("power", [1.0, 3.0])
def test_akmis_follows_eq_6_and_11_from_a_latin_hypercube(power):
    result, point, _ = next_call(otak.AKMIS, WAVY, 9, PopulationSize=1000, Power=power)
    strata = np.sort(5 * norm.cdf(result.getInputSample()[:5]), axis=0).astype(int)
    assert strata.T.tolist() == 2 * [[0, 1, 2, 3, 4]]
    u = np.array(result.getPopulation())
    mixture = np.mean([multivariate_normal(c).pdf(u) for c in result.getCentres()], axis=0)
    weights, (mean, sd) = multivariate_normal([0, 0]).pdf(u) / mixture, kriging(result, u)
    assert result.getProbabilityEstimate() == pytest.approx(np.mean(weights * (mean <= 0)))
    unit = np.std(result.getOutputSample())
    with np.errstate(divide="ignore"):  # at a call
        scores = np.log(weights) + norm.logcdf(-np.abs(mean / unit) / (sd / unit) ** power)
    assert np.array_equal(point, u[np.argmax(scores)])


@pytest.mark.parametrize("published", [False, True])
def test_the_power_of_akmis_has_an_effect(published):
    def calls(power):
        set_seed()
        settings = {"AsPublished": published, "MaximumCallsNumber": 14, "PopulationSize": 2000}
        return solve(otak.AKMIS, otak.usecases.oscillator().event, Power=power, **settings)

    assert calls(3).getInputSample() != calls(9).getInputSample()


def test_vbagp_calls_the_highest_eff_of_the_whole_population():
    result, point, _ = next_call(otak.VbAGP, WAVY, 12, PopulationSize=20_000)
    u = population(result)
    mean, sd = kriging(result, u)
    assert np.array_equal(point, u[np.argmax(otak.EFFunction()(mean, sd))])
    assert result.getProbabilityEstimate() == pytest.approx(norm.cdf(-mean / sd).mean(), rel=1e-4)


@pytest.mark.parametrize("method", [otak.AKSYS, otak.NestedKriging])
def test_systems_follow_eq_10_and_23(method):
    inputs = ot.RandomVector(ot.Normal(2))
    formulas = ["1.5 - a + 0.8 * sin(3 * b)", "5 * (1.5 - b + 0.6 * sin(3 * a))"]
    outputs = [
        ot.CompositeRandomVector(ot.SymbolicFunction(["a", "b"], [f]), inputs) for f in formulas
    ]
    event = ot.UnionEvent([ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0) for output in outputs])
    # The budget may cut a cascade short, whose rest then comes first, at a point that is known.
    for calls in (32, 33):
        set_seed()
        result, point, component = next_call(
            method, event, calls, Costs=[1, 3], PopulationSize=5000
        )
        if method is otak.AKSYS or list(point) not in result.getInputSample(0):
            break
    u = population(result)
    mean, sd = np.transpose([kriging(result, u, c) for c in (0, 1)], (1, 0, 2))
    if method is otak.AKSYS:
        deciding = np.argmin(mean, axis=0)
        row = np.argmin(np.choose(deciding, np.abs(mean) / sd))
        assert np.array_equal(point, u[row]) and component == deciding[row]
        return
    holds = norm.cdf(mean / sd)
    unsure = np.abs(holds - 0.5) <= 0.45
    costs = np.cumsum([unsure[0], 3 * unsure[1] * holds[0]], axis=0)
    near = unsure & (np.abs(holds.prod(axis=0) - 0.5) <= 0.25)
    worth = np.divide(sd, costs, out=np.zeros(sd.shape), where=near).max(axis=0)
    assert np.array_equal(point, u[np.argmax(worth)])


def test_asvr_follows_the_25th_output_with_the_average_of_eq_6():
    settings = {"AsPublished": True, "SubsetSize": 500, "MaximumCallsNumber": 80}
    result = solve(otak.ASVR, make_event("6 - u1 + abs(u2)"), **settings)
    outputs, history = np.ravel(result.getOutputSample()), result.getHistory()
    for calls, level in history.getMarginal(["calls", "level"]):
        assert level == np.sort(outputs[: int(calls)])[24]
    models, u = result._record.estimate.surrogates[0].models, np.array([[2.0, 0.5]])
    average = sum(k / 15 * model.mean(u) for k, model in zip(range(1, 6), models, strict=True))
    assert result.getMetaModel()(u[0])[0] == pytest.approx(average[0])


SMALL_ASVR = {"AsPublished": True, "SubsetSize": 1000, "TrainingSize": 50}


def test_asvr_keeps_its_safe_calls_at_the_threshold():
    """If only the 50 lowest calls are learnt from, many runs end nearly twice too high."""
    event = make_event("2.5 - u1 + 0.5 * sin(4 * u2) + 0.3 * abs(u3)", 3)
    result = solve(otak.ASVR, event, **SMALL_ASVR)
    history = np.array(result.getHistory().getMarginal(["calls", "trainingSize", "level"]))
    calls, sizes, _ = np.diff(history[history[:, 2] == 0], axis=0).T
    assert len(calls) >= 5 and np.all(sizes >= calls)
    z = np.linspace(-7, 7, 701)
    weights = norm.pdf(z) / norm.pdf(z).sum()
    truth = weights @ norm.sf(2.5 + np.add.outer(0.5 * np.sin(4 * z), 0.3 * abs(z))) @ weights
    # Five subset simulations of this size have an error of 6 %, and the surrogate as much.
    assert result.getProbabilityEstimate() == pytest.approx(truth, rel=0.35)


def test_asvr_says_when_calls_that_it_left_out_refute_its_answer():
    """The one call where the output is high again is left out of every training set."""
    event, design = make_event("2 - u1 + 100 * (u1 > 4.5)"), {"InitialDesign": [[5.0, 0.0]]}
    result = solve(otak.ASVR, event, InitialDesignSize=50, **design, **SMALL_ASVR)
    assert not result.getHasConverged() and "were safe" in result.getStatusMessage()
    assert result.getProbabilityConfidenceInterval().getLowerBound()[0] == 0


def test_asvr_goes_on_while_its_level_stalls():
    """With safeguards, this run ends at about 200 calls: the event cannot be reached."""
    small = {"SubsetSize": 300, "GenerationsNumber": 1, "MaximumCallsNumber": 260}
    result = solve(otak.ASVR, make_event("1 + u1^2 + u2^2"), AsPublished=True, **small)
    assert not result.getHasConverged() and "budget of 260" in result.getStatusMessage()


def test_what_has_no_meaning_is_refused():
    with pytest.raises(TypeError, match="True or False"):
        otak.AKMCS(WAVY).setAsPublished("no")
    with pytest.raises(ValueError, match="setSubsetSize"):
        solve(otak.ASVR, WAVY, AsPublished=True, PopulationSize=1000)
