"""Sensitivity factors, design values, partial factors and Sobol' indices, against closed forms.

A design point is good to 0.05 standard deviations, and a total index to 0.005.
"""

import functools
import lzma
import pickle
from pathlib import Path

import numpy as np
import openturns as ot
import pytest
from helpers import Counted, make_event, set_seed, solve
from scipy.integrate import quad
from scipy.stats import norm

import otak


def run(model, inputs=2, **settings):
    set_seed()
    return solve(otak.AdaptiveReliability, make_event(model, inputs), **settings)


@functools.cache
def tie():
    """A lognormal strength and load, with a fixed and an idle input: a plane in logarithms."""
    laws = [ot.LogNormal(2.0, 0.15), ot.Dirac(2.0), ot.LogNormal(0.5, 0.2), ot.Normal(5.0, 1.0)]
    inputs = ot.JointDistribution(laws)
    inputs.setDescription(["R [kN]", "n", "S [kN]", "idle"])
    model = Counted(lambda r, n, s, idle: r - n * s, 4)
    return run(model.function, inputs), model


def fails_twice(beta, rho):
    """Given that one standard normal passes `beta`, the chance that another one does."""

    def density(z):
        return norm.pdf(z) / norm.sf(beta) * norm.sf((beta - rho * z) / np.sqrt(1 - rho**2))

    return quad(density, beta, beta + 10, epsabs=0)[0]


def plane_indices(beta, explained, own):
    """`explained` is the share of the margin's variance that an input gives; `own`, alone."""
    p = norm.sf(beta)
    first = [(fails_twice(beta, share) - p) / (1 - p) for share in explained]
    return first, [(1 - fails_twice(beta, 1 - share)) / (1 - p) for share in own]


def test_a_resistance_and_a_load_have_the_factors_of_the_standards():
    result, model = tie()
    calls, result = len(model.points), pickle.loads(pickle.dumps(result))
    alphas = result.getSensitivityFactors()
    assert list(alphas) == pytest.approx([0.6, 0.0, -0.8, 0.0], abs=0.02)
    assert list(alphas.getDescription()) == ["R [kN]", "n", "S [kN]", "idle"]
    strength, load = np.exp(2 - 0.6 * 3.8 * 0.15), np.exp(0.5 + 0.8 * 3.8 * 0.2)
    assert list(result.getDesignValues(3.8)) == pytest.approx([strength, 2, load, 5], rel=0.015)
    factors = [5.8 / strength, np.nan, load / 2.3, np.nan]
    found = result.getPartialFactors([5.8, 2.0, 2.3, 6.0], 3.8)
    assert list(found) == pytest.approx(factors, rel=0.015, nan_ok=True)
    some = result.getPartialFactors({"S [kN]": 2.3, "R [kN]": 0.0}, 3.8)
    assert list(some.getDescription()) == ["S [kN]", "R [kN]"]
    assert some[0] == found[2] and np.isnan(some[1])
    first, total = result.getFailureSobolIndices()
    assert first[1] == total[1] == 0 and first[3] < 1e-3 and total[3] < 0.02
    assert len(model.points) == calls


def test_a_load_that_is_counted_negative_has_the_factor_of_a_load():
    result = run("u1 + u2", ot.Normal([25.0, -10.0], [3.0, 4.0]))
    factors = result.getPartialFactors([20.0, -15.0], 3.0)
    assert list(factors) == pytest.approx([20 / 19.6, 19.6 / 15], rel=0.015)


@pytest.mark.parametrize("beta", [-0.5, 2.0, 6.0])
def test_the_sobol_indices_of_a_plane_hold_at_any_probability(beta):
    first, total = run(f"{beta} - 0.6 * u1 - 0.8 * u2").getFailureSobolIndices()
    true_first, true_total = plane_indices(beta, [0.36, 0.64], [0.36, 0.64])
    assert list(first) == pytest.approx(true_first, rel=0.25)  # down to 1e-5
    assert list(total) == pytest.approx(true_total, abs=0.04)


def test_an_idle_input_that_is_correlated_has_a_design_value_and_no_total_index():
    correlation = ot.CorrelationMatrix([[1.0, 0.5, 0.0], [0.5, 1.0, 0.0], [0.0, 0.0, 1.0]])
    result = run("3 - 0.8 * u2 + 0.6 * u3", ot.Normal([0.0] * 3, [1.0] * 3, correlation))
    assert list(result.getSensitivityFactors()) == pytest.approx([-0.4, -0.8, 0.6], abs=0.02)
    assert list(result.getDesignValues(3.0)) == pytest.approx([1.2, 2.4, -1.8], abs=0.06)
    first, total = result.getFailureSobolIndices()
    true_first, true_total = plane_indices(3.0, [0.16, 0.64, 0.36], [0.48, 0.36])
    assert list(first) == pytest.approx(true_first, rel=0.25)
    assert list(total) == pytest.approx([0.0, *true_total], abs=0.03)


@pytest.mark.parametrize(
    "pair",
    [
        ot.JointDistribution([ot.Normal()] * 2, ot.ClaytonCopula(1.0)),
        ot.Mixture([ot.Normal([-0.3, -0.3], [1.0, 1.0]), ot.Normal([0.3, 0.3], [1.0, 1.0])]),
    ],
    ids=["copula", "mixture"],
)
def test_under_any_dependence_the_design_values_lead_back_to_the_design_point(pair):
    inputs = ot.BlockIndependentDistribution([pair, ot.Normal()])
    result = run("4.5 - u1 - u2 - u3", inputs)
    point = result.getDesignPoints()[0]
    distance = inputs.getIsoProbabilisticTransformation()(point).norm()
    assert list(result.getDesignValues(distance)) == pytest.approx(list(point), abs=0.01)
    first, total = result.getFailureSobolIndices()
    assert np.isnan([first[0], first[1], total[0], total[1]]).all() and 0 < first[2] < total[2]


def test_each_mode_of_a_system_has_its_own_factors_and_the_indices_span_them():
    vector = ot.RandomVector(ot.Normal(2))
    models = [ot.SymbolicFunction(["a", "b"], [text]) for text in ("2.5 - a", "3 + b")]
    events = [ot.ThresholdEvent(ot.CompositeRandomVector(m, vector), ot.Less(), 0) for m in models]
    result = solve(otak.AdaptiveReliability, ot.UnionEvent(events))
    assert list(result.getSensitivityFactors()) == pytest.approx([-1, 0], abs=0.02)
    assert list(result.getDesignValues(4.0, mode=1)) == pytest.approx([0, -4], abs=0.08)
    shares = norm.sf([2.5, 3.0]) / norm.sf([2.5, 3.0]).sum()  # the modes seldom meet
    for indices in result.getFailureSobolIndices():
        assert list(indices) == pytest.approx(shares, abs=0.04)


def test_a_discrete_input_has_a_level_as_its_design_value():
    inputs = ot.JointDistribution([ot.Bernoulli(0.1), ot.Normal()])
    result = run("4.5 - 2.5 * u1 - u2", inputs)
    point = np.array([norm.isf(0.1), 2.0])
    alphas = -point / np.linalg.norm(point)
    assert list(result.getSensitivityFactors()) == pytest.approx(alphas, abs=0.02)
    assert result.getDesignValues(3.8)[0] == 1 and result.getDesignValues(1.0)[0] == 0
    p = 0.1 * norm.sf(2.0) + 0.9 * norm.sf(4.5)
    first = 0.09 * (norm.sf(2.0) - norm.sf(4.5)) ** 2 / (p * (1 - p))
    assert result.getFailureSobolIndices()[0][0] == pytest.approx(first, rel=0.25)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([1.0, 2.0], 3.8), "one finite value for each"),
        (([1.0, None, 1.0, 1.0], 3.8), "give a dict"),
        (({"R": 1.0}, 3.8), r"'R', which is no input.*R \[kN\]"),
        (("mean", 3.8), "characteristic must be a list"),
        (([1.0] * 4, -3.8), "beta must be"),
        (([1.0] * 4, 3.8, 1), "mode must be a row"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        tie()[0].getPartialFactors(*arguments)


def test_a_result_without_a_design_point_says_why():
    empty = run("3 - u1", StopCallback=lambda: True)
    for getter in (empty.getSensitivityFactors, empty.getFailureSobolIndices):
        with pytest.raises(RuntimeError, match="no failing point"):
            getter()
    with pytest.raises(RuntimeError, match="fail at their medians"):
        run("-1 - u1").getDesignValues(3.8)


@pytest.mark.skipif(ot.__version__ < "1.28", reason="OpenTURNS 1.28 wrote it")
def test_a_released_pickle_has_the_factors():
    path = Path(__file__).parent / "data" / "b1013d7" / "crashes.result.pickle.xz"
    result = pickle.loads(lzma.decompress(path.read_bytes()))
    assert result.getSensitivityFactors().norm() == pytest.approx(1.0)
    first, total = map(np.array, result.getFailureSobolIndices())
    assert (first <= total + 0.03).all() and total.sum() > 0.97
