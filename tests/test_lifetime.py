"""Service lives, against quadratures of the true model."""

import pickle

import numpy as np
import openturns as ot
import pytest
from scipy.stats import norm

import otak

NAMES = ["R", "S", "age"]
LOAD = ot.GumbelMuSigma(3.0, 0.6).getDistribution()
RESISTANCE = ot.LogNormalMuSigmaOverMu(10.0, 0.15).getDistribution()
R = np.linspace(1.0, 25.0, 6001)
PRIOR = np.ravel(RESISTANCE.computePDF(R[:, None]))
AGES = np.arange(1.0, 21.0)


def chances(strengths):
    return np.reshape(LOAD.computeComplementaryCDF(np.reshape(strengths, (-1, 1))), strengths.shape)


YEARLY = chances(np.outer(R, 1 - 0.01 * AGES))


def tables(yearly, likelihood=1.0, survived=0):
    weights = PRIOR * likelihood
    standing = np.append(1.0, weights @ np.cumprod(1 - yearly, axis=1) / weights.sum())
    hazards = -np.diff(standing) / standing[:-1] * (np.arange(len(standing) - 1) >= survived)
    return 1 - np.cumprod(1 - hazards), hazards


def life(text="R * (1 - 0.01 * age) - S", renewed=("S",), laws=(RESISTANCE, LOAD), grid=AGES):
    inputs = ot.RandomVector(ot.JointDistribution([*laws, ot.Dirac(10.0)]))
    return otak.AdaptiveLifetime(below(text, inputs), "age", grid, renewed)


def below(text, inputs):
    output = ot.CompositeRandomVector(ot.SymbolicFunction(NAMES, [text]), inputs)
    return ot.ThresholdEvent(output, ot.Less(), 0.0)


def assert_life(algorithm, cumulative, hazards=None):
    """At this level, forty intervals all hold but once in thousands."""
    algorithm.run()
    result = algorithm.getResult()
    assert result.getHasConverged(), result.getStatusMessage()
    pairs = (result.getCumulativeProbabilities, cumulative), (result.getHazardRates, hazards)
    for getter, expected in pairs[: 1 if hazards is None else 2]:
        value, low, high = np.transpose(getter(0.99999))
        assert np.all((low <= expected) & (expected <= high))
        assert value == pytest.approx(expected, rel=0.25, abs=1e-10)
    return result


def test_a_structure_that_ages_under_a_yearly_load(tmp_path):
    cumulative, hazards = tables(YEARLY)
    result = assert_life(life(grid=ot.RegularGrid(1.0, 1.0, 20)), cumulative, hazards)
    target = np.sqrt(hazards[11] * hazards[12])
    value, low, high = result.computeLifetime(target, 0.9999)
    assert low <= 13 <= high and low <= value <= high <= low + 8
    assert list(result.computeLifetime(0.5)) == [np.inf] * 3
    twin = pickle.loads(pickle.dumps(result))
    assert twin.getHazardRates() == result.getHazardRates() and str(twin) == str(result)
    twin.writeReport(path := tmp_path / "report.html", target=target)
    text = path.read_text("utf-8")
    assert "highest hazard rate is above the target" in text and "Some graphs cannot" not in text


def test_with_nothing_that_lasts_the_periods_are_independent():
    yearly = LOAD.computeComplementaryCDF(5.0)
    algorithm = life("R - S", laws=(ot.Dirac(5.0), LOAD))
    assert_life(algorithm, 1 - (1 - yearly) ** AGES, np.full(20, yearly))


@pytest.mark.slow
def test_with_nothing_renewed_a_life_is_its_last_period():
    assert_life(life(renewed=[]), PRIOR @ YEARLY / PRIOR.sum())


@pytest.mark.slow
def test_a_structure_that_gains_strength_fails_early():
    yearly = chances(np.outer(R, 1 - 0.3 / AGES))
    assert_life(life("R * (1 - 0.3 / age) - S"), tables(yearly)[0])


def test_the_renewed_input_and_the_age_may_be_the_solver_s_own(tmp_path):
    calls = []

    def usage(z):
        calls.append(z)
        return [z[1] / z[0]]

    solver = ot.PythonFunction(2, 1, usage)
    solver.setDescription(["t", "S", "usage"])
    model = otak.ComposedModel(solver, NAMES, lambda R, age: {"t": R * (1 - 0.01 * age)})
    inputs = ot.RandomVector(ot.JointDistribution([RESISTANCE, LOAD, ot.Dirac(10.0)]))
    event = ot.ThresholdEvent(ot.CompositeRandomVector(model, inputs), ot.Greater(), 1.0)
    algorithm = otak.AdaptiveLifetime(event, "age", AGES, ["S"])
    assert assert_life(algorithm, *tables(YEARLY)).getCallsNumber() == len(calls) < 50


@pytest.mark.slow
def test_survival_so_far_and_a_measurement_at_the_present_age():
    algorithm = life()
    inputs = algorithm.getEvent().getAntecedent()
    strength = ot.CompositeRandomVector(
        ot.SymbolicFunction(NAMES, ["R * (1 - 0.01 * age)"]), inputs
    )
    algorithm.addMeasurement(strength, 5.5, ot.Normal(0.0, 0.6))
    algorithm.setSurvivedAge(10.0)
    assert_life(algorithm, *tables(YEARLY, norm.pdf(0.9 * R, 5.5, 0.6), survived=10))


@pytest.mark.slow
def test_evidence_has_its_own_draw_of_a_renewed_input():
    algorithm = life()
    algorithm.addEvidence(below("2.5 * S - R", algorithm.getEvent().getAntecedent()))
    assert_life(algorithm, *tables(YEARLY, 1 - chances(R / 2.5)))


def test_lasting_inputs_may_depend_on_each_other():
    """The evidence is on the first of two, and failure on the second."""
    copula = ot.NormalCopula(ot.CorrelationMatrix([[1, 0, 0.6], [0, 1, 0], [0.6, 0, 1]]))
    inputs = ot.RandomVector(
        ot.JointDistribution([ot.Normal(), ot.Dirac(0.0), ot.Normal()], copula)
    )
    vectors = [
        ot.CompositeRandomVector(ot.SymbolicFunction(["a", "age", "b"], [text]), inputs)
        for text in ("b + 0.05 * age", "a")
    ]
    algorithm = otak.AdaptiveLifetime(ot.ThresholdEvent(vectors[0], ot.Greater(), 4.0), 1, AGES, [])
    algorithm.addMeasurement(vectors[1], 1.0, ot.Normal(0.0, 1e-3))
    assert_life(algorithm, norm.sf(4 - 0.05 * AGES, 0.6, 0.8))


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        (("years", AGES, ["S"]), ValueError, "age must be the name"),
        (("age", AGES, ["Q"]), ValueError, "renewed must be the name"),
        (("age", AGES, "S"), TypeError, "list of names"),
        (("age", AGES, ["age"]), ValueError, "must not hold the age"),
        (("age", AGES[::-1], ["S"]), ValueError, "rise"),
        (("age", 50, ["S"]), ValueError, "RegularGrid"),
        (("age", np.arange(5000), ["S"]), ValueError, "2 to 1000"),
    ],
)
def test_bad_arguments_are_refused(arguments, error, words):
    with pytest.raises(error, match=words):
        otak.AdaptiveLifetime(life().getEvent(), *arguments)


def test_a_renewed_input_that_depends_on_a_lasting_one_is_refused():
    copula = ot.NormalCopula(ot.CorrelationMatrix([[1, 0.3, 0], [0.3, 1, 0], [0, 0, 1]]))
    inputs = ot.RandomVector(ot.JointDistribution([RESISTANCE, LOAD, ot.Dirac(0.0)], copula))
    for renewed in ("R", "S"):
        with pytest.raises(ValueError, match="tied by the copula"):
            otak.AdaptiveLifetime(below("R - S", inputs), "age", AGES, [renewed])


@pytest.mark.slow
def test_the_hazard_of_the_last_survivors_has_their_error():
    algorithm = life("R * (1 - 0.045 * age) - S")
    algorithm.run()
    _, low, high = np.transpose(algorithm.getResult().getHazardRates(0.99999))
    hazards = tables(chances(np.outer(R, 1 - 0.045 * AGES)))[1]
    assert np.all((low <= hazards) & (hazards <= high))


def test_survival_must_lie_in_the_grid():
    with pytest.raises(ValueError, match="Start the grid"):
        life(grid=AGES + 30).setSurvivedAge(30.0)


@pytest.mark.slow
def test_some_years_in_which_the_solver_takes_another_course_are_found():
    algorithm = life("R * (1 - 0.3 * (age > 7.5) * (age < 11.5)) - S")
    algorithm.setMaximumCallsNumber(16)
    algorithm.run()
    cumulative, _ = tables(chances(np.outer(R, 1 - 0.3 * (np.abs(AGES - 9.5) < 2))))
    _, low, high = algorithm.getResult().getCumulativeProbabilities(0.999)[-1]
    assert low <= cumulative[-1] <= high
