"""A verdict on a target, and the probability under another law, against closed forms."""

import numpy as np
import openturns as ot
import pytest
from helpers import TRUTH, assert_holds, generator, make_event
from scipy.stats import norm
from test_responses import POWERS, SPREAD, SPREADS, Beam, laws, run

import otak
from otak.core.lower_bound import MOST_DRAWS, lower_bound

P = norm.sf(4.0)


@pytest.mark.parametrize(("factor", "meets"), [(100.0, True), (10.0, True), (0.1, False)])
def test_a_verdict_far_from_its_target(factor, meets):
    result = run(Beam().event(), TargetProbability=factor * P)
    assert result.getHasConverged() and result.getMeetsTarget() is meets
    assert result.getProbabilityConfidenceInterval(0.9999).contains([P])
    assert meets or result.getCallsNumber() < 0.75 * run(Beam().event()).getCallsNumber()


def test_at_its_target_a_run_goes_on_to_the_usual_precision():
    result = run(Beam().event(), TargetProbability=P)
    assert result.getHasConverged() and result.getCoefficientOfVariation() <= 0.03
    assert result.getProbabilityConfidenceInterval(0.9999).contains([P])


@pytest.mark.parametrize(("factor", "meets"), [(30.0, True), (1 / 30, False)])
def test_a_plain_margin_gets_an_early_verdict(factor, meets):
    result = run(make_event("2 - u1 + 0.3 * sin(2 * u2)"), TargetProbability=factor * TRUTH)
    assert result.getHasConverged() and result.getMeetsTarget() is meets
    assert "surely" in result.getStatusMessage() and result.getCallsNumber() < 20


def test_a_plain_margin_at_its_target_is_learnt_to_the_usual_precision():
    assert_holds(run(make_event("2 - u1 + 0.3 * sin(2 * u2)"), TargetProbability=TRUTH), TRUTH)


def levelling_off(z, y):
    """The first calls foresee failure, but the stress never reaches the strength."""
    return np.minimum(y, np.exp(0.35))


@pytest.mark.parametrize("budget", [5, 6, 8, 60])
def test_failures_that_no_call_bears_out_never_fail_a_structure(budget):
    factor = np.exp(3.5 * SPREAD)
    most = norm.cdf(0.35 - np.log(factor), scale=SPREADS[-1])  # 9e-6, and 2e-4 is foreseen
    event = Beam(levelling_off).event(3.5)
    result = run(event, TargetProbability=most, MaximumCallsNumber=budget)
    assert result.getMeetsTarget() is not False


def test_a_margin_that_fades_towards_failure_does_not_meet_its_target():
    names = [f"u{i}" for i in range(8)]
    fading = ot.SymbolicFunction(names, ["exp(-0.75 * (u0 + 0.3 * u1)) - 0.18"])
    truth = norm.sf(-np.log(0.18) / 0.75 / np.hypot(1.0, 0.3))
    result = run(make_event(fading, ot.Normal(8)), TargetProbability=truth / 10)
    assert result.getMeetsTarget() is False


@pytest.mark.parametrize("factor", [10.0, 0.1])
def test_a_script_that_is_run_again_pays_nothing_for_its_verdict(factor, tmp_path):
    counts, beam = [], Beam()
    for _ in range(2):
        run(beam.event(), TargetProbability=factor * P, Journal=tmp_path / "calls.jsonl")
        counts.append(len(beam.points))
    assert counts[0] == counts[1]


def test_the_bound_of_the_draws_seldom_passes_the_truth_however_often_it_is_read():
    rng, claim, truth = generator(), 1e-3, 3e-4
    runs = rng.random((200, MOST_DRAWS)) < truth / claim
    bounds = [max(lower_bound([claim] * n, own[:n]) for n in range(1, 12)) for own in runs]
    assert np.mean(np.greater(bounds, truth)) < 0.06 and np.median(bounds) > truth / 100


def test_a_hidden_mechanism_past_the_target_is_found_however_safe_the_rest():
    beam = Beam(lambda z, y: y * np.where(np.log(z[:, 1:2]) > 0.05 * 3, 50.0, 1.0))
    result = run(beam.event(6.0), TargetProbability=1e-4)
    assert result.getMeetsTarget() is False


def test_a_run_that_is_cut_short_never_meets_its_target():
    result = run(Beam().event(), TargetProbability=100 * P, MaximumCallsNumber=5)
    assert result.getMeetsTarget() is None


def test_the_report_opens_with_the_run_s_own_target(tmp_path):
    run(Beam().event(), TargetProbability=P / 10).writeReport(path := tmp_path / "report.html")
    assert "is above the target" in path.read_text("utf-8")


def test_a_target_is_a_probability():
    with pytest.raises(ValueError, match="between 0 and 1"):
        otak.AdaptiveReliability(Beam().event()).setTargetProbability(3.8)
    with pytest.raises(RuntimeError, match="setTargetProbability"):
        run(Beam().event(), MaximumCallsNumber=5).getMeetsTarget()


def test_another_law_costs_no_call_and_its_interval_widens_with_the_distance():
    result = run((beam := Beam()).event())
    calls, widths = len(beam.points), []
    for shift in (0.1, -0.5):
        p, low, high = result.computeProbabilityFor(laws(F=ot.LogNormal(shift, 0.15)), 0.9999)
        assert low < norm.sf(4 - shift / SPREAD) < high
        widths.append((high - low) / p)
    assert len(beam.points) == calls and widths[0] < 0.8 and widths[1] > 2 * widths[0]


def test_another_law_after_a_plain_run():
    result = run(make_event("3.5 - (u1 + u2) / sqrt(2)"))
    _, low, high = result.computeProbabilityFor(ot.Normal([0.3, 0.0], [1.2, 1.0]), 0.9999)
    assert low < norm.sf(3.5 * np.sqrt(2), 0.3, np.hypot(1.2, 1.0)) < high < 2 * low


def test_another_law_that_reaches_a_mechanism_beyond_the_calls():
    beam = Beam(lambda z, y: y * np.where(np.log(z[:, 2:]) > 0.04 * 9, 50.0, 1.0))
    result = run(beam.event())
    _, _, high = result.computeProbabilityFor(laws(h=ot.LogNormal(0.04 * 7, 0.04)))
    assert high > norm.sf(2)


def test_another_law_that_frees_an_input_says_that_it_knows_nothing():
    result = run(Beam().event(law=laws(h=ot.Dirac(1.0))))
    assert list(result.computeProbabilityFor(laws()))[1:] == [0.0, 1.0]
    p, low, high = result.computeProbabilityFor(laws(h=ot.Dirac(1.0)), 0.9999)
    assert low < norm.sf(4 * SPREAD / np.linalg.norm(np.delete(SPREADS * POWERS, 3))) < high < 2 * p
    with pytest.raises(ValueError, match="5 inputs"):
        result.computeProbabilityFor(ot.Normal(2))
