"""Each safeguard, against a surrogate that is wrong or overconfident on purpose.

A run here is the default method with a `Stubborn` surrogate, which believes a formula whatever the
calls say. So nothing but the safeguard under test can notice that it is wrong.
"""

import numpy as np
import pytest
from helpers import Counted, generator, make_event, solve
from scipy.spatial.distance import cdist
from scipy.stats import norm

import otak
from otak.checks import suite
from otak.inference import estimator, learners
from otak.surrogates.posterior import Learner, Posterior


class Belief(Posterior):
    """`formula` with an error of `sd`. Left out, each call is missed by `residual` times that."""

    def __init__(self, formula, data, sd, residual):
        self.formula, self.values, self.sd, self.residual = formula, data.g, sd, residual

    def predict(self, u):
        return self.formula(*u.T), np.full(len(u), self.sd)

    def leave_one_out(self):
        return self.values + self.residual * self.sd, np.full(len(self.values), self.sd)


class Stubborn(Learner):
    def __init__(self, formula_after, sd, residual):
        self.formula_after, self.sd, self.residual = formula_after, sd, residual

    def update(self, data, beta=np.inf, thorough=False):
        return Belief(self.formula_after(len(data)), data, self.sd, self.residual)


@pytest.fixture
def run(monkeypatch):
    """Returns the result and the calls after the design. `only` names the checks that are kept."""
    searches, audits = suite.searches, suite.audits

    def run(truth, belief, only="", sd=1e-4, residual=0.0, dimension=2, after=None, **settings):
        def kept(checks):
            return [check for check in checks if type(check).__name__ in only.split()]

        learner = Stubborn(after or (lambda calls: belief), sd, residual)
        monkeypatch.setattr(learners, "KindSelection", lambda *arguments: learner)
        monkeypatch.setattr(suite, "searches", lambda view: kept(searches(view)))
        monkeypatch.setattr(suite, "audits", lambda: kept(audits()))
        model, design = Counted(truth, dimension), 0.3 * generator().normal(size=(8, dimension))
        settings = {"InitialDesign": design, "MaximumCallsNumber": 45} | settings
        result = solve(otak.AdaptiveReliability, make_event(model.function, dimension), **settings)
        return result, np.reshape(model.points[8:], (-1, dimension))

    return run


def plane(a, *others):
    return 3 - a


def error(result):
    return result.getSurrogateVariance() ** 0.5 / result.getProbabilityEstimate()


def test_leave_one_out_errors_widen_the_error(run):
    """A shift of the plane by 0.005 moves its probability by 1.6 %, which would meet the target."""
    honest, wrong = (run(plane, plane, sd=0.005, residual=r)[0] for r in (0.0, 4.0))
    assert honest.getHasConverged() and error(honest) < 0.03
    assert not wrong.getHasConverged() and error(wrong) > 3 * 0.016


def test_errors_at_new_calls_widen_the_error(run):
    """Its leave-one-out errors are nil, but the audit's calls miss by five deviations."""
    honest, wrong = (
        run(lambda a, b, by=by: 3 + by - a, plane, "Audit", sd=0.005)[0] for by in (0.0, 0.025)
    )
    assert honest.getHasConverged()
    assert not wrong.getHasConverged() and error(wrong) > 3 * 0.016


def test_errors_that_are_said_to_be_unrelated_do_not_average_out(run, monkeypatch):
    """A tenth of their deviation is taken as a shift, which moves the probability by 7 %."""

    def unrelated(self, a, b=None):
        return self.sd**2 * (cdist(a, a if b is None else b) == 0)

    monkeypatch.setattr(Belief, "covariance", unrelated)
    result, _ = run(plane, plane, sd=0.2, MaximumCallsNumber=9)
    assert error(result) > 2 * 0.055  # an unfinished run doubles it; the paths give it to 15 %


def test_a_refitted_density_keeps_both_modes(run, monkeypatch):
    """The final sample is good to 0.8 %, and the smaller mode has a seventh of the probability."""
    monkeypatch.setattr(estimator, "_LONG_SAMPLE", 0)

    def two(a, b, *others):
        return np.minimum(3 - a, 3.5 - b)

    result, exact = run(two, two, dimension=20)[0], 1 - norm.cdf(3) * norm.cdf(3.5)
    assert result.getProbabilityEstimate() == pytest.approx(exact, rel=0.035)


def test_estimates_that_move_more_than_they_claim_widen_the_error(run):
    """The plane moves by 0.05 at each call, and so its probability by 16 %."""

    def moving(calls):  # it still foresees every call
        return lambda a, b: 3 + 0.05 * (calls % 2) * (abs(a - 3) < 0.2) - a

    settings = {"MaximumCallsNumber": 9, "only": "Visits"}
    steady, drifting = (run(plane, plane, after=after, **settings)[0] for after in (None, moving))
    assert steady.getHasConverged() and error(steady) < 0.03
    assert not drifting.getHasConverged()


def test_the_audit_refuses_a_limit_state_in_the_wrong_place(run):
    honest, calls = run(plane, plane, "Audit")
    assert honest.getHasConverged() and np.abs(calls[:, 0] - 3).max() < 0.1
    assert not run(lambda a, b: 2.9 - a, plane, "Audit")[0].getHasConverged()


def test_what_is_claimed_to_fail_must_fail(run):
    """Only the very border of the claimed failures is right, which is all that the audit tests."""

    def relief(a, b):
        return np.where(a > 3.01, 1.0, 3 - a)

    honest, calls = run(plane, plane, "ClaimedFailures")
    assert honest.getHasConverged() and len(calls) == 2 and calls[:, 0].min() > 3
    assert not run(relief, plane, "ClaimedFailures")[0].getHasConverged()


@pytest.mark.parametrize(("call", "truth"), [([3.2, 0.0], 3.5), ([2.6, 0.0], 2.5)])
def test_an_answer_that_a_call_contradicts_is_not_converged_and_its_interval_holds(
    run, call, truth
):
    design = np.vstack([0.3 * generator().normal(size=(7, 2)), call])
    result = run(lambda a, b: truth - a, plane, InitialDesign=design)[0]
    assert not result.getHasConverged() and "on the wrong side" in result.getStatusMessage()
    assert result.getProbabilityConfidenceInterval().contains([norm.sf(truth + 0.1)])


def test_each_predicted_mode_is_visited(run):
    calls = run(plane, lambda a, b: 3 - np.abs(a), "Visits")[1]
    assert calls[:, 0].max() > 3 and calls[:, 0].min() < -3


def two_planes(a, b, *others):
    return np.minimum(3 - a, 2.8 - b)


@pytest.mark.parametrize("dimension", [2, 12])
def test_challenges_meet_a_mode_that_the_surrogate_lacks(run, dimension):
    calls = run(two_planes, plane, "Challenges", dimension=dimension, ChallengesNumber=32)[1]
    assert np.any((calls[:, 1] > 2.8) & (calls[:, 0] < 3))


def test_a_far_failure_is_traced_back_to_where_it_matters(run):
    calls = run(two_planes, plane, "Challenges Traces", dimension=3, ChallengesNumber=32)[1]
    assert np.any((calls[:, 1] > 2.8) & (np.abs(calls[:, ::2]).max(axis=1) < 1e-6))


def test_a_trace_from_far_out_also_calls_half_way_back(run):
    """The challenges lie at 4.6 on each of 12 axes, and the slope there leads to the axis of b."""
    calls = run(two_planes, plane, "Challenges Traces", dimension=12, MaximumCallsNumber=80)[1]
    others = np.abs(calls[calls[:, 1] > 2.8, 2:]).mean(axis=1)
    assert others.min() < 1e-6 and np.any((others > 1) & (others < 2.6))


def test_challenges_go_on_against_thin_bands(run):
    """A few corners rule out every half-space in two inputs, but lie beyond most bands."""
    calls = run(plane, plane, "Challenges", ChallengesNumber=70)[1]
    assert np.sum(np.abs(np.linalg.norm(calls, axis=1) - 3.55) < 0.2) >= 4


def test_a_safe_pocket_among_likely_failures_is_met(run):
    def pocket(a, b):
        return np.where(np.abs(b) > 1.4, 1.0, -2.0 - a)

    result, calls = run(pocket, lambda a, b: -2.0 - a, "Pockets")
    assert result.getProbabilityEstimate() > 0.9 and np.any(pocket(*calls.T) == 1)


def test_the_descent_calls_where_the_margin_is_the_least_before_giving_up(run):
    def bowl(a, b):
        return 1 + np.hypot(a - 4, b - 1)

    result, calls = run(bowl, bowl, "Descent")
    assert "No failure was found" in result.getStatusMessage()
    assert bowl(*calls.T).min(initial=np.inf) < 1.1


def test_the_descent_goes_on_after_a_new_low_that_the_surrogate_did_not_promise(run):
    def bowl(a, b):
        return 1 + np.hypot(a - 4, b - 1)

    calls = run(lambda a, b: bowl(a, b) - 0.9, bowl, "Descent")[1]
    assert np.sum(bowl(*calls.T) < 1.1) >= 2


def test_a_run_cut_short_allows_for_the_modes_that_it_has_not_ruled_out(run):
    result = run(two_planes, plane, "Challenges", MaximumCallsNumber=8)[0]
    assert result.getProbabilityConfidenceInterval().contains([1 - norm.cdf(3) * norm.cdf(2.8)])


def test_a_run_cut_short_before_any_call_has_failed_has_no_lower_bound(run):
    early, later = (
        run(plane, plane, "ClaimedFailures Audit", MaximumCallsNumber=n)[0] for n in (8, 9)
    )
    assert early.getProbabilityConfidenceInterval().getLowerBound()[0] == 0
    assert later.getProbabilityConfidenceInterval().getLowerBound()[0] > norm.sf(3) / 2


def test_a_run_cut_short_doubles_the_error_of_its_surrogate(run):
    """Calibration makes 0.035 of 0.03, which moves the probability by 11.5 %."""
    result = run(plane, plane, sd=0.03, MaximumCallsNumber=8)[0]
    assert error(result) == pytest.approx(0.23, rel=0.25)


@pytest.mark.parametrize("block", [4, 8])
def test_an_ordinary_call_in_a_block_of_challenges_may_not_fail_unnoticed(run, block):
    """The model fails on its limit state, where the audit's calls fill up the challenges' block."""
    crashes = []

    def fragile(a, b):
        crashes.append(np.any(on_limit := np.abs(3 - a) < 0.02))
        return np.where(on_limit, np.nan, 3 - a)

    with pytest.raises(otak.FailedCallError):
        run(fragile, plane, "Challenges Audit", BlockSize=block, ChallengesNumber=6)
    assert sum(crashes) == 1


def test_a_surrogate_that_is_sure_of_itself_still_claims_an_error(run):
    assert error(run(plane, plane, sd=1e-9)[0]) == pytest.approx(0.0276, rel=0.01)
