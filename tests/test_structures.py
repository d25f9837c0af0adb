"""Hidden modes, pieces, poles and rounding: what real models do."""

import pickle
import re

import numpy as np
import openturns as ot
import pytest
from helpers import NODES, WEIGHTS, Counted, assert_holds, generator, make_event, solve
from openturns.viewer import View
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal, norm

import otak
from otak.benchmark import structures
from otak.benchmark.generator import generated
from otak.checks.half_spaces import HiddenModes
from otak.surrogates.gp.bounds import positive
from otak.surrogates.gp.rational import RationalFit
from otak.surrogates.gp.warps import Warp

# With 32 challenges, a flat mode is missed once in a thousand runs.
SURE = {"ChallengesNumber": 32}
EITHER = 1 - norm.cdf(3.4) * norm.cdf(3.1)


def hidden(scale):
    """In 8 inputs, the likelier plane is `scale` times the steeper."""
    formula = f"min(3.4 - (u1 + u2) / sqrt(2), {scale} * (3.1 - (u3 - u4 + u5) / sqrt(3)))"
    return make_event(formula, 8)


@pytest.mark.parametrize("scale", [4.0, 1e9])
def test_a_hidden_mode_is_found_whatever_its_units(scale):
    result = solve(otak.AdaptiveReliability, hidden(scale), **SURE)
    assert_holds(result, EITHER)
    assert "least of 2" in result.getStatusMessage() and "apart" in result.getStatusMessage()
    assert "99 times in 100" in result.getStatusMessage()
    twin, x = pickle.loads(pickle.dumps(result)), [0, 0, 2, -2, 2, 0, 0, 0]
    assert twin.getMetaModel()(x)[0] == pytest.approx(scale * (3.1 - 12**0.5), rel=0.05)
    assert list(twin.getDesignPointShares()) == pytest.approx([0.74, 0.26], abs=0.03)
    View(twin.drawValidation()).close()
    # It has every call, but for those made after the last fit, 0.01 from a call that they confirm.
    fitted = np.array(twin.getGaussianProcessResult().getInputSample())
    gaps = cdist(np.array(result.getInputSample()), fitted).min(axis=1)
    assert gaps[: len(fitted)].max() < 1e-9 and gaps.max() < 0.01 + 1e-9


@pytest.mark.parametrize("band", ["(u2 - 3.2)^2 - 0.16", "abs(u2 - 3.2) - 0.4"])
def test_many_challenges_find_a_thin_band_that_only_shows_where_it_fails(band):
    event = make_event(f"min(3 - u1, 1e6 * ({band}))", 3)
    result = solve(otak.AdaptiveReliability, event, ChallengesNumber=70, MaximumCallsNumber=150)
    assert_holds(result, 1 - norm.cdf(3) * (norm.cdf(2.8) + norm.sf(3.6)))


def test_a_v_is_learnt_though_its_first_calls_lie_on_one_exact_plane():
    event = make_event("min(3 - u1, 1e6 * (abs(u2 - 3.2) - 0.4))", 3)
    designs, jumps = generator(0).normal(size=(5, 44, 3)), 0
    designs[:, :16, 1] = np.repeat([2.8, 3.6], [12, 4]) + generator(1).uniform(0, 0.4, (5, 16))
    for u in designs:
        first = solve(otak.AdaptiveReliability, event, InitialDesign=u, MaximumCallsNumber=len(u))
        assert "kinks or jumps" in first.getStatusMessage()
        jumps += any(first._record.estimate.surrogates[0].regions)
    assert jumps >= 3  # about one design in thirty is first cut into young pieces
    # It takes 65 to 95 calls, and hundreds if the steep side of the V is taken for a jump.
    result = solve(otak.AdaptiveReliability, event, InitialDesign=u, MaximumCallsNumber=150)
    assert_holds(result, 1 - norm.cdf(3) * (norm.cdf(2.8) + norm.sf(3.6)))


def test_without_challenges_it_is_missed_and_the_status_says_so():
    likely = 0.5 * generator().normal(size=(11, 8))
    result = solve(otak.AdaptiveReliability, hidden(1e3), ChallengesNumber=0, InitialDesign=likely)
    assert_holds(result, norm.sf(3.4))
    assert int(re.search(r"(\d+) times in 100", result.getStatusMessage())[1]) < 50


@pytest.mark.parametrize("method", [otak.AKMCS, otak.AKMIS, otak.VbAGP])
def test_other_methods_do_not_settle_for_one_of_two_modes(method):
    event = make_event("min(2.6 - u1, 4 * (2.4 - (u2 - u3) / sqrt(2)))", 4)
    result = solve(method, event, MaximumCallsNumber=70)
    truth = 1 - norm.cdf(2.6) * norm.cdf(2.4)
    assert result.getProbabilityConfidenceInterval(0.9999).contains([truth])
    assert result.getProbabilityEstimate() > 1.5 * norm.sf(2.6)


@pytest.mark.parametrize("dimension", [3, 30, 100])
def test_the_power_of_the_search_does_not_fade(dimension):
    rng, none = generator(), np.empty((0, dimension))
    safe = none
    for _ in range(16):
        targets = HiddenModes.draw(none, 4.0, False, rng).left_by(safe)
        if len(targets.odds):
            u = targets.candidates(none, safe, 4.5, rng)
            safe = np.vstack([safe, targets.best(u, np.ones(len(u)), 1, 1.0, 0.0)])
    normals = rng.standard_normal((5000, dimension))
    reach = np.max(normals @ safe.T, axis=1) / np.linalg.norm(normals, axis=1)
    assert np.mean(reach > 4.0) > 0.95 and np.abs(safe).max() <= 4.5


@pytest.mark.parametrize("value", [np.nan, 1e30, 1e4])
def test_a_solver_that_goes_wild_at_extreme_points_ruins_nothing(value):
    model = Counted(lambda *u: np.where(np.sum(np.square(u), 0) > 90, value, 3 - u[0]), 8)
    result = solve(otak.AdaptiveReliability, make_event(model.function, 8))
    assert np.sum(np.square(model.points), axis=1).max() > 90
    assert_holds(result, norm.sf(3))


@pytest.mark.parametrize(
    ("formula", "edge"),
    [("round(20 * (3 - u1)) / 20", 2.975), ("7.3 * (round(20 * (1 - u1)) / 20 + 2.01)", 3.025)],
)
def test_a_rounded_output_keeps_its_true_threshold(formula, edge):
    assert_holds(solve(otak.AdaptiveReliability, make_event(formula)), norm.sf(edge))


def test_a_pole_beside_the_limit_state():
    event = make_event("10 - (2 + 0.3 * u2 + 0.2 * u3) / max(1 - 0.25 * u1, 0.005)", 3)
    result = solve(otak.AdaptiveReliability, event, MaximumCallsNumber=100)
    assert_holds(result, norm.sf(8 / 6.38**0.5))


def test_the_denominator_of_a_pole_is_recovered():
    u, fit = generator().uniform(-3, 3, (40, 3)), RationalFit(3, [None], generator())
    g = (3 - u[:, 1] + 0.2 * u[:, 2]) / (1 - 0.3 * u[:, 0])
    for _ in range(5):
        process = fit(u, g, True, 3.0)
    assert process.slope == pytest.approx([-0.3, 0, 0], abs=0.01)


def test_a_resonance_is_a_parabola_under_its_warp():
    x = np.linspace(-1, 1, 9)
    g = 20 - 1 / np.hypot(x, 0.03)
    warp = Warp("peak", 20.0)
    assert np.polyval(np.polyfit(x, warp(g), 2), x) == pytest.approx(warp(g))
    assert warp.inverse(warp(g)) == pytest.approx(g)


def test_a_product_of_positive_inputs_is_learnt_as_a_plane():
    inputs = ot.JointDistribution([ot.Gamma(k, 1.0) for k in (20.0, 30.0, 40.0)])
    result = solve(otak.AdaptiveReliability, make_event("45 - u1 * u2 / u3", inputs))
    x = [35.0, 15.0, 60.0]  # far from any call on the limit state
    assert result.getMetaModel()(x)[0] == pytest.approx(45 - 35 * 15 / 60, rel=0.01)


def test_a_jump_that_follows_the_response():
    response = "(u1 + u2 + u3 + u4) / 2 + 0.2 * sin(u1 - u2)"
    result = solve(
        otak.AdaptiveReliability, make_event(f"5 - ({response}) - 3 * ({response} > 3)", 4)
    )
    assert_holds(result, np.average(norm.sf(3 - 0.2 * np.sin(2**0.5 * NODES)), weights=WEIGHTS))
    twin, x = pickle.loads(pickle.dumps(result)), [[1.4] * 4, [1.6] * 4]
    assert np.ravel(twin.getMetaModel()(x)) == pytest.approx([2.2, -1.2], abs=0.1)


@pytest.mark.parametrize(("dimension", "number"), [(2, 18), (20, 30), (100, 32)])
def test_the_challenges_grow_with_the_inputs(dimension, number):
    assert otak.AdaptiveReliability(make_event("u1", dimension)).getChallengesNumber() == number


@pytest.mark.slow
@pytest.mark.parametrize("name", ["resonance", "slippingJoint"])
def test_bands_and_jumps(name):
    case = getattr(structures, name)()
    assert_holds(
        solve(otak.AdaptiveReliability, case.event, MaximumCallsNumber=400), case.probability
    )


def test_bounds_have_the_probability_of_their_orthant():
    root = generator().standard_normal((4, 6))
    mean, covariance = np.array([0.5, -0.3, 1.0, 0.0]), root @ root.T
    exact = multivariate_normal(-mean, covariance).cdf(np.zeros(4))
    assert positive(mean, covariance)[0] == pytest.approx(np.log(exact), abs=0.1)


@pytest.mark.parametrize("seed", [6, 8, 13])
def test_generated_references_agree_with_sampling(seed):
    case, size = generated(seed), 100_000
    gap = np.mean(case.event.getSample(size)) - case.probability
    assert abs(gap) < 4 * np.hypot(np.sqrt(case.probability / size), 0.003 * case.probability)
