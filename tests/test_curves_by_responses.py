"""Curves from a solver's responses, and curves given evidence, against exact probabilities."""

import pickle

import numpy as np
import openturns as ot
import pytest
from helpers import configure
from scipy.stats import norm

import otak

NAMES = ["R", "S", "load"]
LOADS = np.array([1.02, 1.2, 1.45, 1.7, 1.95])
R = np.linspace(1.0, 5.0, 4001)
PRIOR = norm.pdf(np.log(R / 2.2) / 0.1) / R


class Bar:
    """A solver that counts its calls. It fails if the stress, load times S, passes R."""

    def __init__(self, stress=np.multiply, load=None):
        self.points = points = []

        def rows(z):
            points.extend(z := np.array(z))
            return stress(*z.T)[:, None]

        self.solver = ot.PythonFunction(2, 1, func_sample=rows)
        self.solver.setDescription(["S", "load", "stress"])
        laws = [ot.LogNormal(np.log(2.2), 0.1), ot.LogNormal(0.0, 0.15), load or ot.Dirac(1.0)]
        self.inputs = ot.RandomVector(ot.JointDistribution(laws))

    def vector(self, before=None, after=lambda R, stress: R - stress):
        model = otak.ComposedModel(self.solver, NAMES, before, after)
        return ot.CompositeRandomVector(model, self.inputs)

    def curve(self, name="load", low=1.0, high=2.0, **settings):
        event = ot.ThresholdEvent(self.vector(), ot.Less(), 0.0)
        return configure(otak.AdaptiveFragility(event, name, ot.Interval(low, high)), **settings)

    def proof(self, load):
        vector = self.vector(lambda S: {"S": 1 + 0 * S, "load": load + 0 * S})
        return ot.ThresholdEvent(vector, ot.Greater(), 0.0)


def truth(stresses, likelihood=1.0):
    weights = PRIOR * likelihood
    return norm.cdf(np.log(np.outer(stresses, 1 / R)) / 0.15) @ weights / weights.sum()


def assert_curve(algorithm, values, expected):
    algorithm.run()
    result = algorithm.getResult()
    assert result.getHasConverged(), result.getStatusMessage()
    value, low, high = np.transpose(result.computeProbabilityAt(values, 0.9999))
    assert np.all((low <= expected) & (expected <= high))
    assert value == pytest.approx(expected, rel=0.15, abs=1e-6)
    return result


def test_a_curve_and_then_a_proof_load_on_its_journal(tmp_path):
    bar, journal = Bar(), tmp_path / "calls.jsonl"
    first = assert_curve(bar.curve(Journal=journal), LOADS, truth(LOADS)).getCallsNumber()
    assert first == len(bar.points) <= 45
    assert np.min(bar.points, axis=0)[1] >= 1.0 and np.max(bar.points, axis=0)[1] <= 2.0

    (algorithm := bar.curve(Journal=journal)).addEvidence(bar.proof(2.3))
    result = assert_curve(algorithm, LOADS, truth(LOADS, R > 2.3))
    assert len(algorithm.getEvidence()) == 1 and len(bar.points) <= first + 12
    assert result.getEvidenceProbability() == pytest.approx(norm.sf(np.log(2.3 / 2.2) / 0.1), 0.1)
    twin = pickle.loads(pickle.dumps(result))
    assert twin.computeProbabilityAt(LOADS) == result.computeProbabilityAt(LOADS)
    assert twin.getUpdatedSample().getMin()[0] > 2.29
    twin.writeReport(path := tmp_path / "report.html")
    text = path.read_text("utf-8")
    assert "conditional on this evidence" in text and "The curve" in text
    assert "Some graphs cannot" not in text


@pytest.mark.slow
def test_a_measurement_moves_the_value_that_meets_a_target():
    """The model is a plain one, and the reading has the load at its Dirac."""
    model = ot.SymbolicFunction(NAMES, ["R - load * S"])
    inputs = Bar(load=ot.Dirac(0.5)).inputs
    event = ot.ThresholdEvent(ot.CompositeRandomVector(model, inputs), ot.Less(), 0.0)
    algorithm = otak.AdaptiveFragility(event, "load", ot.Interval(1.0, 2.0))
    read = ot.CompositeRandomVector(ot.SymbolicFunction(NAMES, ["R - load"]), inputs)
    algorithm.addMeasurement(read, 2.0, ot.Normal(0.0, 0.05))
    algorithm.setTargetProbability(1e-4)
    algorithm.run()
    assert algorithm.getResult().getHasConverged() and algorithm.getMeasurements()[0][1] == 2.0
    value, low, high = algorithm.getResult().computeParameterAt(1e-4, 0.9999)
    found = truth([value, low, high], norm.pdf((R - 2.5) / 0.05))
    assert found[0] == pytest.approx(1e-4, rel=0.15) and found[1] < 1e-4 < found[2] < 2e-4


def test_evidence_at_an_unknown_value_of_the_swept_input_is_refused():
    bar = Bar(load=ot.Uniform(1.0, 2.0))
    algorithm = bar.curve()
    with pytest.raises(ValueError, match=r"swept input 'load'.*ot\.Dirac"):
        algorithm.addEvidence(ot.ThresholdEvent(bar.vector(), ot.Greater(), 0.0))
    algorithm.addEvidence(bar.proof(2.0))
    assert len(algorithm.getEvidence()) == 1 and not bar.points


@pytest.mark.slow
def test_a_solver_that_reads_the_swept_input_alone():
    bar = Bar(lambda S, load: load)
    model = otak.ComposedModel(
        bar.solver, NAMES, lambda S: {"S": 1 + 0 * S}, lambda R, stress: R - stress
    )
    event = ot.ThresholdEvent(ot.CompositeRandomVector(model, bar.inputs), ot.Less(), 0.0)
    algorithm = otak.AdaptiveFragility(event, "load", ot.Interval(1.0, 2.0))
    assert_curve(algorithm, LOADS, norm.cdf(np.log(LOADS / 2.2) / 0.1))
    assert len(bar.points) <= 35


@pytest.mark.slow
def test_a_resonance_between_the_first_nodes():
    def gain(load):
        return 1.1 + 0.4 * np.exp(-(((load - 1.56) / 0.07) ** 2))

    algorithm = Bar(lambda S, load: S * gain(load)).curve(TargetProbability=1e-3)
    algorithm.run()
    assert algorithm.getResult().getHasConverged()
    values = np.array(algorithm.getResult().computeCrossings(1e-3))[:, 0]
    assert truth(gain(values)) == pytest.approx([1e-3, 1e-3], rel=0.2)


@pytest.mark.slow
def test_ask_and_tell_in_blocks_with_an_answer_on_the_way():
    bar = Bar()
    algorithm, rounds = bar.curve(BlockSize=8, MinimumProbability=1e-4), 0
    while len(x := algorithm.ask()):
        if rounds == 1:
            early = algorithm.getResult()
            _, low, high = np.transpose(early.computeProbabilityAt(LOADS, 0.9999))
            assert np.all((low <= truth(LOADS)) & (truth(LOADS) <= high))
            assert not early.getHasConverged()
        algorithm.tell(x, bar.solver(x))
        rounds += 1
    found = np.array(algorithm.getResult().computeProbabilityAt(LOADS[1:]))[:, 0]
    assert algorithm.getResult().getHasConverged() and rounds <= 10
    assert found == pytest.approx(truth(LOADS[1:]), rel=0.15)


@pytest.mark.slow
def test_calls_that_fail_widen_the_band_where_they_do():
    bar = Bar(lambda S, load: np.where(S * load > 2.0, np.nan, S * load))
    algorithm = bar.curve(FailedCallPolicy="skip", MaximumCallsNumber=40)
    algorithm.addEvidence(bar.proof(1.9))
    algorithm.run()
    _, low, high = np.transpose(algorithm.getResult().computeProbabilityAt(LOADS, 0.9999))
    expected = truth(LOADS, R > 1.9)
    assert not algorithm.getResult().getHasConverged()
    assert np.all((low <= expected) & (expected <= high))
