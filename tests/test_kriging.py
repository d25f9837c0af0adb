import numpy as np
import openturns as ot
import pytest
from helpers import assert_holds, generator, make_event, solve
from scipy.optimize import approx_fprime
from scipy.stats import norm

import otak
from otak.surrogates.gp import bridge, likelihood
from otak.surrogates.gp.kernels import RadialKernel
from otak.surrogates.kriging import KrigingLearner

CURVED = "2 - u1 - 0.5 * sin(2 * u2)"
MODELS = [ot.MaternModel([1.0], 1.5), ot.MaternModel([1.0], 2.5), ot.SquaredExponential(2)]
LINEAR = ot.LinearBasisFactory(2).build()


def design(size=25):
    u = generator().standard_normal((size, 2))
    return u, np.abs(u[:, 0]) + np.sin(3 * u[:, 1])


@pytest.mark.parametrize("basis", [None, LINEAR])
@pytest.mark.parametrize("model", [*MODELS, ot.AbsoluteExponential(2)])
def test_mean_and_variance_are_those_of_openturns(model, basis):
    u, g = design()
    process = KrigingLearner(otak.Kriging(model, basis), 2).fit(u, g)
    theirs = bridge.export(process, ot.Sample(u), ot.Sample(g[:, None]), legacy=False)
    points = generator(1).standard_normal((40_000, 2))  # enough to start threads
    mean, sd = (values[::1000] for values in process.predict(points))
    points = points[::1000]
    covariance = np.array(
        ot.GaussianProcessConditionalCovariance(theirs).getConditionalCovariance(points)
    )
    assert mean == pytest.approx(np.ravel(theirs.getMetaModel()(points)), abs=1e-7)
    assert sd**2 == pytest.approx(np.diagonal(covariance), abs=1e-7)
    assert process.covariance(points) == pytest.approx(covariance, abs=1e-7)


@pytest.mark.parametrize("smoothness", [1.5, 2.5, np.inf])
@pytest.mark.parametrize("dimension", [30, 100])
def test_correlations_in_many_inputs_are_those_of_openturns(dimension, smoothness):
    u, scales = generator().standard_normal((20, dimension)), np.linspace(5, 20, dimension)
    u[1] = u[0] + 1e-9
    model = ot.MaternModel(scales, smoothness) if smoothness < 3 else ot.SquaredExponential(scales)
    theirs = [[model.computeAsScalar(a, b) for b in u] for a in u[:5]]
    ours = RadialKernel(smoothness, scales).against(u[:5])(u)
    assert ours == pytest.approx(np.array(theirs), abs=1e-11)  # OpenTURNS adds a nugget of 1e-12


@pytest.mark.parametrize("smoothness", [1.5, 2.5, np.inf])
def test_likelihood_gradient_is_its_derivative(smoothness, monkeypatch):
    objectives = []
    monkeypatch.setattr(
        likelihood, "descend", lambda f, x, *_, **__: objectives.append(f) or (0.0, x)
    )
    u, g = design()
    likelihood.fit_scales(u, g, smoothness, np.ones((25, 1)), 1e-10, [np.ones(2)])
    point = np.log([0.5, 0.7])
    numeric = approx_fprime(point, lambda x: objectives[0](x)[0], 1e-6)
    assert objectives[0](point)[1] == pytest.approx(numeric, rel=1e-3, abs=1e-3)


def test_leave_one_out_is_a_refit():
    u, g = design()
    process = KrigingLearner(otak.Kriging(), 2).fit(u, g)
    others = type(process)(u[1:], g[1:], process.kernel, variance=process.variance)
    assert np.array(process.leave_one_out())[:, 0] == pytest.approx(np.ravel(others.predict(u[:1])))


@pytest.mark.parametrize("model", MODELS)
def test_near_duplicate_points(model):
    x = np.vstack([design(10)[0] + shift for shift in (0.0, 1e-13, 1e-8)])
    settings = {"Surrogate": otak.Kriging(model), "InitialDesign": x}
    assert_holds(solve(otak.AKMCS, make_event("2 - u1"), **settings), norm.cdf(-2))


def fitted_by(fitter, model=None, basis=None):
    kriging = otak.Kriging(model, basis)
    kriging.setFitter(fitter)
    settings = {"Surrogate": kriging, "PopulationSize": 3000, "MaximumCoefficientOfVariation": 0.2}
    return solve(otak.AKMCS, make_event(CURVED), **settings)


def test_a_fitter_that_keeps_failing_is_reported(monkeypatch, capfd):
    def fail(*arguments):
        raise RuntimeError("no optimum")

    monkeypatch.setattr(ot, "GaussianProcessFitter", fail)
    message = fitted_by("GaussianProcessFitter").getStatusMessage()
    assert "GaussianProcessFitter failed in" in message and "no optimum" in message
    assert capfd.readouterr().err.count("no optimum") == 1


@pytest.mark.parametrize(
    ("model", "basis", "fitter"),
    [
        (MODELS[1], None, "GaussianProcessFitter"),
        (MODELS[1], LINEAR, "KrigingAlgorithm"),
        (ot.GeneralizedExponential([2.0, 2.0], 1.9), LINEAR, "otak"),
    ],
)
def test_fits_through_openturns(model, basis, fitter, capfd):
    result = fitted_by(fitter, model, basis)
    scales = result.getGaussianProcessResult().getCovarianceModel().getScale()
    assert scales[0] > 2 * scales[1]  # they start equal, and the margin is straight in u1
    assert capfd.readouterr().err.count("KrigingAlgorithm is deprecated") <= 1
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    assert_holds(result, np.average(norm.sf(2 - 0.5 * np.sin(2 * nodes)), weights=weights))


@pytest.mark.parametrize("getter", ["getGaussianProcessResult", "getKrigingResult"])
def test_final_kriging_as_an_openturns_object(getter):
    result = solve(otak.AKMCS, make_event(CURVED, 2, ot.Greater(), 3.5))
    points = ot.Normal(2).getSample(20)
    theirs = getattr(result, getter)().getMetaModel()
    assert np.array(theirs(points)) == pytest.approx(np.array(result.getMetaModel()(points)), 1e-4)


def test_wrong_dimension_is_refused():
    with pytest.raises(ValueError, match="basis has 2 input"):
        otak.AKMCS(make_event("u1", 3)).setSurrogate(otak.Kriging(basis=LINEAR))
