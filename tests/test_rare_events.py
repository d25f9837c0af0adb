import numpy as np
import openturns as ot
import pytest
from helpers import Counted, assert_holds, configure, generator, make_event, solve
from openturns.viewer import View
from scipy.stats import norm

import otak
from otak.learning.errors import unit_paths
from otak.learning.variances import split_variance
from otak.sampling.clusters import ClusterMixture
from otak.sampling.mixture import Mixture
from otak.sampling.nais import Adaptation, KernelDensity, adapt
from otak.sampling.population import Population
from otak.sampling.subset import sample_subsets
from otak.surrogates.gp.kernels import RadialKernel
from otak.surrogates.gp.process import GaussianProcess

RARE_METHODS = [otak.AKMIS, otak.VbAGPIS, otak.AKIS, otak.AKSS]


def plane(u):
    return 7 - u[:, 0]


NARROW = KernelDensity(np.array([[7.1, 0.0]]), np.array([0.5, 1.2]), 0.0)
SAMPLERS = {
    "mixture": lambda rng: Mixture(
        [rng.integers(99999)], np.outer([0, 6.5, 7.2], [1, 0]), 500
    ).population(),
    "nais": lambda rng: adapt(lambda u: (plane(u), np.full(len(u), 0.01)), 2, 500, rng).population(
        1000, rng
    ),
    "narrow kernels alone": lambda rng: Adaptation(NARROW, np.empty((0, 2)), ()).population(
        1000, rng
    ),
    "subset": lambda rng: sample_subsets(plane, 2, 10_000, rng).population,
    "clusters": lambda rng: ClusterMixture(rng.normal([7.1, 0], [0.2, 1], (300, 2)), 2).draw(
        1000, rng
    ),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_estimators_are_unbiased_with_finite_weights_at_1e_12(name):
    rng = generator()
    populations = [SAMPLERS[name](rng) for _ in range(30)]
    # Twelve levels deep, the error of subset sampling has too long a tail for 30 runs to judge.
    beta = 4.5 if name == "subset" else 7
    ratios = [p.weights @ (p.u[:, 0] >= beta) / norm.sf(beta) for p in populations]
    assert all(np.isfinite(p.weights).all() for p in populations)
    assert abs(np.mean(ratios) - 1) < 4 * np.std(ratios) / 30**0.5 < 0.6


def rough_process(rng):
    u = 2 * rng.standard_normal((8, 2))
    return GaussianProcess(u, 1 - u[:, 0] + np.sin(u[:, 1]), RadialKernel(2.5, np.full(2, 2.0)))


def test_paths_have_the_conditional_mean_and_covariance():
    rng = generator()
    process, u = rough_process(rng), rng.standard_normal((6, 2))
    paths, sd = unit_paths(process, u, 40_000, rng), process.predict(u)[1]
    assert paths.mean(axis=1) == pytest.approx(0, abs=4 / 200)
    assert np.cov(paths) == pytest.approx(process.covariance(u) / np.outer(sd, sd), abs=0.03)


def test_the_split_of_the_variance_is_that_of_paths_and_bootstrap():
    rng = generator()
    process, u = rough_process(rng), rng.standard_normal((200, 2))
    mean, sd = process.predict(u)
    split = split_variance(process, Population.plain(u), mean, sd, 0.01, rng)
    failed = rng.multivariate_normal(mean, process.covariance(u), 5000, method="eigh") <= 0
    totals = np.take_along_axis(failed, rng.integers(200, size=failed.shape), 1).mean(axis=1)
    assert abs(split.surrogate.value - failed.mean(axis=1).var()) < 2 * split.surrogate.margin
    assert abs(split.total.value - totals.var()) < 2 * split.total.margin


@pytest.mark.parametrize("method", RARE_METHODS)
def test_a_probability_of_1e_12(method):
    case = otak.usecases.deep()
    assert_holds(solve(method, case.event), case.probability)


@pytest.mark.parametrize("method", [otak.AKMIS, otak.VbAGPIS, otak.AKSS])
def test_four_rare_modes(method):
    case = otak.usecases.fourBranches(4.5, 9)
    assert_holds(solve(method, case.event), case.probability)


@pytest.mark.parametrize("method", [otak.AKMIS, otak.VbAGPIS, otak.AdaptiveReliability])
def test_a_steep_mode_that_a_descent_passes_by(method):
    assert_holds(solve(method, make_event("min(4.5 - u1, 4 * (4.5 + u1))")), 2 * norm.sf(4.5))


def test_a_mode_that_passes_between_the_challenges_is_found_down_the_slope():
    """Up to its edge, the margin is an exact quadratic that stays far from 0."""
    squares = "(u2^2 + u3^2 + u4^2)"
    event = make_event(f"if(u1 > 6 and {squares} < 9, -1, 2 - 0.1 * u1 + 0.02 * {squares})", 4)
    result = solve(otak.AdaptiveReliability, event, MaximumCallsNumber=45)
    assert result.getOutputSample().getMin()[0] == -1
    assert "No failure was found" not in result.getStatusMessage()


@pytest.mark.parametrize("formula", ["1", "max(1 - u1, 0.5)"])
@pytest.mark.parametrize("method", [*RARE_METHODS, otak.VbAGP, otak.AdaptiveReliability])
def test_a_plateau_ends_with_a_reason(method, formula):
    result = solve(method, make_event(formula), MaximumCallsNumber=150)
    reasons = ("No failure was found", "FORM failed", "plateau")
    assert not result.getHasConverged()
    assert any(reason in result.getStatusMessage() for reason in reasons), result.getStatusMessage()
    assert result.getProbabilityConfidenceInterval().getUpperBound()[0] > 0


def test_the_mixture_is_a_weighted_population():
    result = solve(otak.AKMIS, make_event("4 - u1"))
    failed = np.array(result.getPopulation())[:, 0] > 4
    assert np.array(result.getWeights()) @ failed == pytest.approx(norm.sf(4), rel=0.016)
    assert np.median(result.getCentres(), axis=0) == pytest.approx([4, 0], abs=0.5)
    View(result.drawCentres()).close()


def test_variance_based_learning_lowers_the_larger_part():
    result = solve(otak.VbAGP, otak.usecases.oscillator().event, PopulationSize=2000)
    columns = ["action", "samplingVariance", "jointVariance", "surrogateVariance"]
    action, sampling, joint, surrogate = np.array(result.getHistory().getMarginal(columns)).T
    assert set(action) == {0, 1, 2}
    assert np.all((sampling - joint >= surrogate)[action == 2])
    assert result.getCoefficientOfVariation() <= 0.03
    assert result.getVarianceConfidenceInterval().contains([result.getVarianceEstimate()])
    assert 0 <= result.getJointVariance() < result.getSamplingVariance()


def test_form_obeys_the_budget():
    model = Counted(lambda a, b: 3 - a - 0.1 * (b - 1) ** 2)
    result = solve(otak.AKIS, make_event(model.function), MaximumCallsNumber=12)
    assert len(model.points) == 12 and "budget" in result.getStatusMessage()


@pytest.mark.parametrize(("formula", "words"), [("3 - abs(u1)", "away from"), ("1", "FORM failed")])
def test_one_design_point_is_not_enough(formula, words):
    result = solve(otak.AKIS, make_event(formula))
    assert not result.getHasConverged() and words in result.getStatusMessage()


def test_ask_needs_design_points():
    event = make_event("3 - abs(u1)")
    algorithm = otak.AKIS(event)
    with pytest.raises(RuntimeError, match="setFORMResult or setDesignPoints"):
        algorithm.ask()
    configure(algorithm, DesignPoints=[[3.0, 0.0], [-3.0, 0.0]])
    while len(x := algorithm.ask()):
        algorithm.tell(x, event.getFunction()(x))
    assert_holds(algorithm.getResult(), 2 * norm.sf(3))


def test_a_users_form_result():
    event, solver = make_event("4 - 0.6 * u1 - 0.8 * u2"), ot.AbdoRackwitz()
    solver.setStartingPoint([0.0, 0.0])
    form = ot.FORM(solver, event)
    form.run()
    assert_holds(solve(otak.AKIS, event, FORMResult=form.getResult()), norm.sf(4))


def test_subset_runs_count_the_error_of_their_first_level():
    """Just under a tenth, it is nearly all of the error. 100 runs give a scatter to 7 %."""
    rng = generator()
    runs = [sample_subsets(lambda u: norm.isf(0.08) - u[:, 0], 2, 1000, rng) for _ in range(100)]
    scatter = np.std([run.probability for run in runs]) / 0.08
    assert np.mean([run.variation for run in runs]) == pytest.approx(scatter, rel=0.3)
