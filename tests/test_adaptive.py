import traceback

import numpy as np
import openturns as ot
import pytest
from helpers import assert_holds, configure, generator, make_event, solve
from scipy.optimize import approx_fprime, lsq_linear
from scipy.stats import norm

import otak
from otak.surrogates.gp.forms import Evidence, Form, Parameters
from otak.surrogates.gp.optimiser import descend

CASES = """fourBranches oscillator truss wideRange narrowTongue jump corner twins deep dependent
    decoy islands rounded"""


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES.split())
def test_one_set_of_defaults(name):
    case = getattr(otak.usecases, name)()
    result = solve(otak.AdaptiveReliability, case.event)
    assert_holds(result, case.probability)
    assert result.getCoefficientOfVariation() <= 0.03


@pytest.mark.slow
def test_errors_are_as_small_as_claimed():
    """Over 30 runs, the mean square of honest errors passes 2 deviations once in a thousand.

    The allowance is left out: it is most of the variance, and would hide a wrong measured error.
    """
    cases = [getattr(otak.usecases, name)() for name in ("oscillator", "fourBranches", "wideRange")]
    runs = [(solve(otak.AdaptiveReliability, c.event), c.probability) for c in 10 * cases]
    variances = [
        r.getVarianceEstimate() - r._record.estimate.details.get("allowance", 0.0) for r, _ in runs
    ]
    errors = [r.getProbabilityEstimate() - p for r, p in runs] / np.sqrt(variances)
    assert np.mean(np.square(errors)) < 2 and abs(np.mean(errors)) < 3.3 / 30**0.5


def test_a_likely_event():
    assert_holds(solve(otak.AdaptiveReliability, make_event("-1.3 - u1", 1)), norm.cdf(1.3))


@pytest.mark.parametrize("budget", [6, 12, 20])
def test_a_run_cut_short_has_an_interval_that_holds(budget):
    case = otak.usecases.fourBranches()
    result = solve(otak.AdaptiveReliability, case.event, MaximumCallsNumber=budget)
    assert not result.getHasConverged()
    assert result.getProbabilityConfidenceInterval(0.999).contains([case.probability])


def test_a_users_kriging_replaces_the_choice_of_form():
    kriging = otak.Kriging(ot.SquaredExponential(2))
    result = solve(otak.AdaptiveReliability, make_event("3 - u1"), Surrogate=kriging)
    assert_holds(result, norm.sf(3))
    assert "SquaredExponential" in str(result.getGaussianProcessResult().getCovarianceModel())


@pytest.mark.parametrize(
    "form",
    [
        Form(),
        Form(1.5, "safe side", noisy=True),
        Form(np.inf, "both sides", 0, True, 1),
        Form(warp="pole"),
        Form(warp="peak"),
    ],
)
def test_the_gradient_of_the_evidence(form):
    u = generator().standard_normal((15, 2))
    u[0] = 1.0, 5.0  # a remote call
    evidence = Evidence(form, u, np.exp(u[:, 0]) - np.sin(3 * u[:, 1]) - 1, 1.0, None, 0.0)
    start = Parameters(np.full(2, -0.5), np.full((2, form.ridges), 0.4), np.zeros(3), 0.3, -4.0)
    evidence.maximise(start, 0)
    point = evidence._pack(start)[0]
    numeric = approx_fprime(point, lambda x: evidence._objective(x)[0], 1e-6)
    assert evidence._objective(point)[1] == pytest.approx(numeric, rel=1e-3, abs=1e-3)


def test_the_descent_ends_at_the_least_cost_in_its_box():
    root, aim = generator().standard_normal((8, 4)), np.array([3.0, -2.0, 0.3, 0.0])
    cost, x = descend(
        lambda x: (np.sum((gap := root @ (x - aim)) ** 2), 2 * gap @ root),
        np.zeros(4),
        [(-1.0, 1.0)] * 4,
        least_gain=1e-9,
    )
    exact = lsq_linear(root, root @ aim, (-1, 1))
    assert cost == pytest.approx(2 * exact.cost, rel=0.01) and np.abs(x).max() <= 1


def test_a_long_step_gives_way_to_the_callback_and_is_taken_up_again(monkeypatch):
    monkeypatch.setattr("otak._pauses._SHORT_STEP", -1.0)
    algorithm, x = otak.AdaptiveReliability(make_event("3 - u1")), ot.Normal(2).getSample(30)
    algorithm.setInitialDesign(x, 3 - np.array(x)[:, 0])
    # It only speaks from inside a fit or a weighing.
    algorithm.setStopCallback(lambda: any(f.name == "step" for f in traceback.extract_stack()))
    algorithm.run()
    result = algorithm.getResult()
    assert "callback" in result.getStatusMessage() and result.getCallsNumber() == 0
    configure(algorithm, StopCallback=lambda: False).run()
    assert_holds(algorithm.getResult(), norm.sf(3))


def test_verify_agrees_with_a_good_surrogate():
    algorithm = otak.AdaptiveReliability(make_event("4 - u1"))
    algorithm.run()
    calls = algorithm.getResult().getCallsNumber()
    result = algorithm.verify(200)
    assert_holds(result, norm.sf(4))
    assert result.getCallsNumber() == calls + 200
    assert result.getSurrogateVariance() == 0 and result.getCoefficientOfVariation() < 0.08


@pytest.mark.slow
def test_verify_is_unbiased_with_a_wrong_surrogate():
    """The surrogate learns false outputs, which halve the probability."""
    estimates, held = [], 0
    for _ in range(20):
        algorithm = configure(
            otak.AdaptiveReliability(make_event("2.5 - u1")), Surrogate=otak.Kriging()
        )
        x = np.array(ot.Normal(2).getSample(12)) * 2
        algorithm.setInitialDesign(x, 2.75 - x[:, 0])
        configure(algorithm, MaximumCallsNumber=0).run()
        assert algorithm.getResult().getProbabilityEstimate() < 0.6 * norm.sf(2.5)
        result = configure(algorithm, MaximumCallsNumber=500).verify(500)
        estimates.append(result.getProbabilityEstimate() / norm.sf(2.5))
        held += result.getProbabilityConfidenceInterval().contains([norm.sf(2.5)])
    assert abs(np.mean(estimates) - 1) < 4 * np.std(estimates) / 20**0.5 < 0.25
    assert held >= 16  # fewer happens to a true 95 % once in 400


def test_verify_checks_before_it_pays():
    algorithm = otak.AdaptiveReliability(make_event("3 - u1"))
    with pytest.raises(RuntimeError, match="run"):
        algorithm.verify(100)
    algorithm.run()
    with pytest.raises(ValueError, match="budget"):
        algorithm.verify(1000)
