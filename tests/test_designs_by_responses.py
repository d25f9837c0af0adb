"""Designs from a solver's responses, and designs given evidence, against exact optima."""

import pickle

import numpy as np
import openturns as ot
import pytest
from helpers import configure
from scipy.optimize import brentq
from scipy.stats import norm

import otak

NAMES = ["R", "S", "plate"]
R = np.linspace(1.0, 5.0, 4001)
PRIOR = norm.pdf(np.log(R / 2.2) / 0.15) / R
RESISTANCE, LOAD = ot.LogNormal(np.log(2.2), 0.15), ot.LogNormal(np.log(2.0), 0.1)


def laws(design):
    return ot.JointDistribution([RESISTANCE, LOAD, ot.Dirac(design[0])])


class Girder:
    """A solver that counts its calls. A plate is added to a girder, whose strength is R."""

    def __init__(self):
        self.points = points = []

        def rows(z):
            points.extend(z := np.array(z))
            return (z[:, 0] / (1 + z[:, 1]))[:, None]

        self.solver = ot.PythonFunction(2, 1, func_sample=rows)
        self.solver.setDescription(["S", "plate", "stress"])
        self.margin = otak.ComposedModel(self.solver, NAMES, after=lambda R, stress: R - stress)

    def event(self, operator, marginals):
        inputs = ot.RandomVector(ot.JointDistribution(marginals))
        return ot.ThresholdEvent(ot.CompositeRandomVector(self.margin, inputs), operator, 0.0)

    def proof(self, load):
        return self.event(ot.Greater(), [RESISTANCE, ot.Dirac(load), ot.Dirac(0.0)])

    def design(self, inputs_at=laws, bounds=(0.1, 1.5), kinds=(), **settings):
        problem = ot.OptimizationProblem(ot.SymbolicFunction(["plate"], ["1 + plate"]))
        problem.setBounds(ot.Interval(*bounds))
        if kinds:
            problem.setVariablesType(kinds)
        algorithm = otak.AdaptiveDesign(problem, inputs_at)
        algorithm.addConstraint(self.event(ot.Less(), [RESISTANCE, LOAD, ot.Dirac(0.5)]), 1e-4)
        return configure(algorithm, **settings)


def probability(plate, likelihood=1.0):
    weights = PRIOR * likelihood
    return norm.sf(np.log(R * (1 + plate) / 2.0) / 0.1) @ weights / weights.sum()


def least_cost(target, likelihood=1.0):
    return 1 + brentq(lambda plate: probability(plate, likelihood) - target, 0.0, 3.0)


def assert_design(algorithm, likelihood=1.0):
    algorithm.run()
    result = algorithm.getResult()
    assert result.getHasConverged(), result.getStatusMessage()
    assert result.getOptimalValue() == pytest.approx(least_cost(1e-4, likelihood), rel=0.005)
    _, low, high = result.getConstraintProbabilities(0.9999)[0]
    assert low <= probability(result.getOptimalPoint()[0], likelihood) <= high
    return result


def test_a_proof_load_saves_some_of_a_strengthening(tmp_path):
    girder, journal, borne = Girder(), tmp_path / "calls.jsonl", R > 2.2
    first = assert_design(girder.design(Journal=journal)).getCallsNumber()
    assert first == len(girder.points) <= 35
    assert 0.1 <= np.min(girder.points, axis=0)[1] <= np.max(girder.points, axis=0)[1] <= 1.5

    (algorithm := girder.design(Journal=journal)).addEvidence(girder.proof(2.2))
    result = pickle.loads(pickle.dumps(assert_design(algorithm, borne)))
    assert len(algorithm.getEvidence()) == 1 and len(girder.points) <= first + 20
    assert result.getSaferCosts()[0] == pytest.approx(least_cost(1e-5, borne), rel=0.015)
    assert result.getUpdatedSample().getMin()[0] > 2.19
    x, ratios = np.transpose(result.drawFeasibleRegion().getDrawable(0).getData())
    assert 1 + x[np.argmax(ratios < 1)] == pytest.approx(result.getOptimalValue(), rel=0.04)
    own = result.getConstraintResult(0)
    prior = probability(result.getOptimalPoint()[0])
    assert own.getPriorProbability()[0] == pytest.approx(prior, rel=0.2)
    with pytest.raises(ValueError, match="other fixed inputs than this design"):
        own.computeProbabilityFor(laws(result.getOptimalPoint()))
    result.writeReport(path := tmp_path / "report.html")
    text = path.read_text("utf-8")
    assert "conditional on this evidence" in text and "Some graphs cannot" not in text


@pytest.mark.slow
def test_a_measured_strength_with_ask_and_tell():
    girder = Girder()
    algorithm, strength = girder.design(BlockSize=6), ot.SymbolicFunction(NAMES, ["R"])
    read = ot.CompositeRandomVector(strength, ot.RandomVector(laws([0.0])))
    algorithm.addMeasurement(read, 2.0, ot.Normal(0.0, 0.05))
    while len(x := algorithm.ask()):
        algorithm.tell(x, girder.solver(x))
    calls = len(girder.points)
    assert_design(algorithm, norm.pdf((R - 2.0) / 0.05))
    assert len(girder.points) == calls and algorithm.getMeasurements()[0][1] == 2.0


@pytest.mark.slow
def test_the_solver_only_gets_the_plates_of_a_catalogue():
    girder, plates = Girder(), [0.1, 0.2, 0.35, 0.55, 0.7, 0.9, 1.2]
    kinds = [ot.OptimizationProblemImplementation.INTEGER]
    algorithm = girder.design(lambda row: laws([plates[int(row[0])]]), (0, 6), kinds)
    algorithm.addEvidence(girder.proof(2.2))
    algorithm.run()
    best = min(row for row, plate in enumerate(plates) if probability(plate, R > 2.2) < 1e-4)
    assert algorithm.getResult().getHasConverged()
    assert list(algorithm.getResult().getOptimalPoint()) == [best]
    assert set(np.array(girder.points)[:, 1]) <= {0.0, *plates}


@pytest.mark.slow
def test_with_no_feasible_design_the_nearest_is_given_in_spite_of_the_evidence():
    algorithm = (girder := Girder()).design(bounds=(0.05, 0.15))
    algorithm.addEvidence(girder.proof(2.0))
    algorithm.run()
    result = algorithm.getResult()
    assert not result.getHasConverged() and list(result.getBlockingConstraints()) == [0]
    expected = probability(0.15, R > 2.0)
    assert result.getConstraintProbabilities()[0, 0] == pytest.approx(expected, rel=0.15)


def test_evidence_with_no_clear_meaning_is_refused():
    girder = Girder()
    algorithm = girder.design(
        lambda d: ot.JointDistribution([RESISTANCE, LOAD, ot.Normal(d[0], 0.01)])
    )
    for name, marginals in {
        "plate": [RESISTANCE, LOAD, ot.Normal(0.5, 0.01)],
        "R": [ot.Normal(2.2, 0.3), LOAD, ot.Dirac(0.0)],
    }.items():
        with pytest.raises(ValueError, match=f"reads the input '{name}'"):
            algorithm.addEvidence(girder.event(ot.Greater(), marginals))
    algorithm.addEvidence(girder.proof(2.0))
    with pytest.raises(ValueError, match="another random vector"):
        algorithm.addEvidence(girder.proof(2.1))
    with pytest.raises(RuntimeError, match="add it afterwards"):
        algorithm.addConstraint(girder.proof(2.1), 0.1)
    assert len(algorithm.getEvidence()) == 1 and not girder.points


@pytest.mark.slow
def test_a_margin_that_mixes_units_gives_no_false_optimum():
    def after(R, stress):
        return np.minimum(1e8 * (R - stress), 9.0 - stress)

    girder = Girder()
    proof = girder.proof(2.2)
    girder.margin = otak.ComposedModel(girder.solver, NAMES, after=after)
    (algorithm := girder.design(MaximumCallsNumber=25)).addEvidence(proof)
    algorithm.run()
    result = algorithm.getResult()
    is_best = result.getOptimalValue() == pytest.approx(least_cost(1e-4, R > 2.2), rel=0.005)
    assert is_best or not result.getHasConverged()
    _, low, high = result.getConstraintProbabilities(0.9999)[0]
    assert low <= probability(result.getOptimalPoint()[0], R > 2.2) <= high
