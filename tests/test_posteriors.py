"""What every kind of posterior promises, and that a stored result answers as the live one does."""

import inspect
import pickle
from functools import cache

import numpy as np
import openturns as ot
import pytest
from helpers import generator, make_event, set_seed, solve

import otak
from otak._storable import Storable
from otak.problem.sweep import Slice
from otak.results import storage
from otak.surrogates.posterior import Posterior
from otak.surrogates.wrappers import Calibrated, Mapped

DEFAULT, SHORT = otak.AdaptiveReliability, {"MaximumCallsNumber": 40}
SLOPED = {"UseGradient": True, **SHORT}


class WithCoarse(DEFAULT):
    def __init__(self, event):
        super().__init__(event)
        self.setCoarseModel(
            ot.SymbolicFunction(["a", "b", "c"], ["3.2 - a + 0.3 * sin(2 * b)"]), 0.02
        )


OUTPUTS = ot.SymbolicFunction(["a", "b", "c"], ["a + 0.1 * b^2", "exp(0.4 * b)", "sin(c) - a"])
SWEPT = otak.AdaptiveFragility, make_event("u3 - u1 + 0.3 * sin(u2)", 3), 2, ot.Interval(2.0, 3.0)
COMPOSED = otak.ComposedModel(ot.SymbolicFunction([*"abc"], ["3 - a + 0.3 * sin(b)"]), [*"abc"])
RUNS = {
    "ComposedMargin": (DEFAULT, make_event(COMPOSED, 3), SHORT),
    "WarpedProcess": (DEFAULT, make_event("40 - exp(u1 + sin(u2)) - u3", 3), SHORT),
    "Piecewise": (DEFAULT, make_event("min(3 - u1 + 0.1 * u3^2, 5 * (3 - u2))", 3), SHORT),
    "Region": (DEFAULT, make_event("3.6 - u1 - 6 * (u2 > 2.8)", 3), {}),
    "RationalProcess": (DEFAULT, make_event("9 - (2 + 0.3 * u2) / max(1 - u1 / 4, 0.005)", 3), {}),
    "WorstCase": (DEFAULT, otak.WorstCaseEvent(OUTPUTS, ot.Normal(3), upper=3.5), SHORT),
    "SlopedProcess": (DEFAULT, make_event("3 - u1 + 0.3 * sin(u2) + 0.1 * u3^2", 3), SLOPED),
    "SlopedPieces": (DEFAULT, make_event("min(3 - u1 + 0.1 * u3^2, 5 * (3 - u2))", 3), SLOPED),
    "Linked": (WithCoarse, make_event("3 - u1 + 0.3 * sin(2 * u2) + 0.05 * u3", 3), SHORT),
    "GaussianProcess": (otak.AKMCS, make_event("2 - u1 + sin(u2)", 3), SHORT),
    "FeatureProcess": (
        otak.AKSYS,
        make_event("1 - u1 * u2", ot.JointDistribution([ot.Uniform(0, 1.2)] * 3)),
        SHORT,
    ),
    "AveragedSVR": (otak.ASVR, make_event("1 - u1 + sin(u2)", 3), {"MaximumCallsNumber": 90}),
}
# A rival fits these problems as well on one design in five. Every other kind must win at once.
CONTESTED = ("RationalProcess", "SlopedPieces")
U = 1.5 * generator().standard_normal((40, 3))


@cache
def result(kind):
    """A run whose final surrogate is of this kind."""
    set_seed()
    method, event, settings = RUNS[kind]
    for _ in range(3 if kind in CONTESTED else 1):
        found = solve(method, event, **settings)
        if f"'@': '{kind}'" in str(storage.stored(s=found._record.estimate.surrogates)):
            return found
    raise AssertionError(f"No run has ended with a {kind}.")


@pytest.fixture(params=[*RUNS, *(f"Mapped {kind}" for kind in ("Piecewise", "WorstCase"))])
def case(request):
    """A posterior, and points to read it at."""
    posterior = result(request.param.split()[-1])._record.estimate.surrogates[0]
    if "Mapped" in request.param:
        return Mapped(posterior, Slice((1,), (2.5,))), U[:, :2]
    return posterior, U


def test_every_kind_is_tested_here():
    kinds = {name for name, cls in Storable.kinds.items() if issubclass(cls, Posterior)}
    kinds -= {name for name in kinds if not Storable.kinds[name].__module__.startswith("otak")}
    others = {"Posterior", "Wrapper", "Calibrated", "Mapped", "LeastGap", "SteppedProcess"}
    assert kinds - others == set(RUNS)


def test_predictions_agree_with_each_other(case):
    posterior, u = case
    mean, sd = posterior.predict(u)
    assert np.isfinite(mean).all() and (sd >= 0).all()
    assert posterior.mean(u) == pytest.approx(mean, rel=1e-6, abs=1e-6)
    assert posterior.mean(u[:3]) == pytest.approx(mean[:3], rel=1e-6, abs=1e-6)
    whole = posterior.combine([part.mean(u) for part in posterior.parts])
    assert np.array_equal(whole <= 0, mean <= 0)
    assert posterior.warp(np.zeros(1)) == 0
    assert posterior.warp(posterior.unwarp(posterior.values)) == pytest.approx(posterior.values)


def test_covariances_are_those_of_a_random_vector(case):
    posterior, u = case
    for part in posterior.parts:
        matrix = part.covariance(u)
        slack = 1e-3 * matrix.max() + 1e-9  # the rounding of a nearly exact fit
        assert matrix == pytest.approx(matrix.T, abs=slack)
        assert part.covariance(u[:5], u[5:]) == pytest.approx(matrix[:5, 5:], abs=slack)
        assert np.all(part.predict(u)[1] ** 2 <= np.diagonal(matrix) + slack)  # a piece's is capped
        assert np.diagonal(part.error_correlation(u)) == pytest.approx(1.0)


@pytest.mark.parametrize("kind", RUNS)
def test_the_calls_are_predicted_better_than_when_left_out(kind):
    found = result(kind)
    posterior, x = found._record.estimate.surrogates[0], found.getInputSample()
    g = np.ravel(found._record.problem.components[0].value(np.array(found.getOutputSample())))
    errors = np.abs(np.ravel(found.getMetaModel()(x)) - g)
    assert np.median(errors) < 0.01 * np.std(g)
    mean, sd = posterior.leave_one_out()
    assert mean.shape == sd.shape == posterior.values.shape and (sd >= 0).all()
    assert np.median(np.abs(mean - posterior.values)) < np.std(posterior.values)
    assert len(posterior.residuals()) == len(posterior.parts)


def test_candidates_are_points_of_its_space(case):
    posterior, u = case
    for part in range(len(posterior.parts)):
        found = posterior.candidates(part, u[0], lambda: u[1:])
        assert len(found) and found.shape[1] == u.shape[1] and np.isfinite(found).all()


def test_calibration_widens_a_copy_and_leaves_the_posterior_alone(case):
    posterior, u = case
    for part in posterior.parts:
        before, wide = part.predict(u), Calibrated(part, 3.0, None)
        assert np.array(wide.predict(u)) == pytest.approx(np.array(before) * [[1], [3]])
        assert wide.covariance(u) == pytest.approx(9 * part.covariance(u))
        assert np.array_equal(part.predict(u), before)


def test_a_posterior_gives_its_whole_state(case):
    posterior, u = case
    twin = storage.opened(pickle.loads(pickle.dumps(storage.stored(own=posterior))))["own"]
    for a, b in zip([posterior, *posterior.parts], [twin, *twin.parts], strict=True):
        assert np.array_equal(a.predict(u), b.predict(u))


def answers(found):
    """What each method gives without arguments, or with a typical one."""
    given = {
        "computeProbabilityAt": [2.5],
        "computeCrossings": [0.01],
        "computeParameterAt": [0.01],
    }
    for name, method in inspect.getmembers(found, inspect.ismethod):
        # The Kriging that is exported is fitted again, and ids are OpenTURNS's own.
        if name.startswith(("get", "compute", "draw")) and not name.endswith(("Id", "gResult")):
            try:
                value = method(*given.get(name, ()))
            except (RuntimeError, TypeError) as refusal:
                value = refusal
            if isinstance(value, ot.Function):
                value = value(found.getInputSample() * 0.99)
            if isinstance(value, ot.Graph):
                value = [drawable.getData() for drawable in value.getDrawables()]
            yield (
                name,
                repr(value) if isinstance(value, ot.Sample | ot.Point | list) else str(value),
            )


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*RUNS, "quantile", "curve"])
def test_every_method_of_a_result_answers_alike_after_pickling(kind):
    if kind in RUNS:
        found = result(kind)
    else:
        output = ot.CompositeRandomVector(OUTPUTS.getMarginal(0), ot.RandomVector(ot.Normal(3)))
        method, *arguments = SWEPT if kind == "curve" else (otak.AdaptiveQuantile, output, 0.999)
        found = solve(lambda _: method(*arguments), None, **SHORT)
    assert dict(answers(pickle.loads(pickle.dumps(found)))) == dict(answers(found))
