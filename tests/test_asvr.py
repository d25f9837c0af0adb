import numpy as np
import pytest
from helpers import assert_holds, generator, make_event, solve
from openturns.viewer import View
from scipy.special import gamma, kv
from scipy.stats import norm

import otak
from otak.surrogates.svr.regression import SVR, ProductKernel
from otak.surrogates.svr.tuning import Tuner

RNG = generator()
U = RNG.standard_normal((60, 3))
G = np.abs(U[:, 0]) + np.sin(U[:, 1]) + 0.3 * U[:, 2]
KERNEL = ProductKernel(np.array([0.6, 0.4, 0.2]), np.array([1.5, 2.5, 3.5]))
CHEAP = {"TrainingSize": 50, "GenerationsNumber": 1}  # where the fit is not what is hard


@pytest.mark.parametrize("warm", [False, True])
def test_only_a_warm_search_remembers_the_last(warm):
    tuner = Tuner("matern", 3, 4, warm)
    first, second = (tuner.fit(U, G, np.inf, generator(1)) for _ in range(2))
    assert np.array_equal(first.kernel.gamma, second.kernel.gamma) != warm


def test_the_kernel_is_the_bessel_formula():
    nu = KERNEL.smoothness
    t = KERNEL.gamma * np.sqrt(2 * nu) * np.abs(U[:30, None] - U[30:])
    bessel = np.prod(t**nu * kv(nu, t) / (2 ** (nu - 1) * gamma(nu)), axis=2)
    assert KERNEL(U[:30], U[30:]) == pytest.approx(bessel, rel=1e-10)


@pytest.mark.parametrize("penalty", [0.5, 1e3])
def test_the_solution_meets_the_optimality_conditions(penalty):
    model = SVR(U, G, KERNEL, penalty, 0.05)
    c, residual = model.weights / model.spread, (G - model.mean(U)) / model.spread
    zero, bound = np.abs(c) < 1e-5, np.abs(c) > penalty - 1e-5
    assert abs(c.sum()) < 1e-7 and np.abs(c).max() <= penalty
    assert np.all(np.abs(residual[zero]) < 0.05 + 1e-4)
    assert np.all((residual * np.sign(c))[bound] > 0.05 - 1e-4)
    assert (residual * np.sign(c))[~zero & ~bound] == pytest.approx(0.05, abs=1e-4)


@pytest.mark.parametrize("epsilon", [1e-5, 0.01])
def test_the_span_estimate_tracks_refits(epsilon):
    """It is exact while leaving a point out keeps each other support vector on its side."""

    def support(model):
        """Each point's side of the tube; one as thin as the solver's precision has no sides."""
        return np.sign(model.weights) ** (1 if epsilon > 1e-4 else 2) * (abs(model.weights) > 1e-4)

    model, others = SVR(U, G, KERNEL, 1e3, epsilon), ~np.eye(len(U), dtype=bool)
    refits = [SVR(U[rows], G[rows], KERNEL, 1e3, epsilon) for rows in others]
    errors = G - [refit.mean(u[None])[0] for refit, u in zip(refits, U, strict=True)]
    pairs = zip(refits, others, strict=True)
    kept = [np.array_equal(support(refit), support(model)[rows]) for refit, rows in pairs]
    assert any(kept)
    assert model.errors[kept] == pytest.approx(errors[kept], abs=1e-3)
    assert np.corrcoef(model.errors, errors)[0, 1] > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "beta"), [("matern", 3.5), ("gaussian", 2), ("isotropic gaussian", 2)]
)
def test_a_small_problem_runs_through_three_phases(kernel, beta):
    event = make_event(f"{beta} - 0.6 * u1 - 0.8 * u2")
    result = solve(otak.ASVR, event, Kernel=kernel, **CHEAP)
    assert_holds(result, norm.sf(beta))
    phases = list(result.getPhases())
    assert phases == sorted(phases) and set(phases) == {1, 2, 3}
    assert result.getMetaModel()([0.6 * beta, 0.8 * beta])[0] == pytest.approx(0, abs=0.02)
    View(result.drawValidation()).close()
    if kernel == "matern":
        assert set(np.ravel(result.getSmoothnessHistory())) <= {1.5, 2.5, 3.5}
        View(result.drawSmoothness()).close()


@pytest.mark.slow
def test_a_kink_beside_a_fast_wave():
    result = solve(otak.ASVR, make_event("3 - u1 + 0.5 * sin(4 * u2) + 0.3 * abs(u3)", 3))
    t, weights = (z := np.linspace(-7, 7, 701)), norm.pdf(z) / norm.pdf(z).sum()
    assert_holds(
        result, weights @ norm.sf(3 + np.add.outer(0.5 * np.sin(4 * t), 0.3 * abs(t))) @ weights
    )


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        ("1", "same at every call"),
        ("max(1 - u1, 0.5)", "plateau"),
        ("1 + u1^2 + u2^2", "cannot be reached"),
    ],
)
def test_hard_ends_have_a_reason(formula, reason):
    result = solve(otak.ASVR, make_event(formula), **CHEAP)
    assert not result.getHasConverged() and reason in result.getStatusMessage()
