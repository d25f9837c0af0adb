"""Evidence and measurements, against quadratures of the true model."""

import pickle

import numpy as np
import openturns as ot
import pytest
from helpers import assert_holds, configure
from scipy import stats

import otak

RESISTANCE = ot.LogNormalMuSigmaOverMu(10.0, 0.15).getDistribution()
LOAD = ot.GumbelMuSigma(4.0, 1.0).getDistribution()
R = np.linspace(2.0, 40.0, 200_001)
PRIOR = np.ravel(RESISTANCE.computePDF(R[:, None]))
FAILS = np.ravel(LOAD.computeComplementaryCDF(R[:, None]))


def truth(likelihood):
    return (PRIOR * likelihood) @ FAILS / (PRIOR @ likelihood)


class Bar:
    """A solver that counts its calls. It fails where its usage, S over R, passes 1."""

    NAMES = ("R", "S", "T")

    def __init__(self, change=lambda z, y: y):
        self.points = points = []

        def rows(z):
            points.extend(z := np.array(z))
            return change(z, np.column_stack([z[:, 1] / z[:, 0], z[:, 1] / z[:, 0] ** 2]))

        self.solver = ot.PythonFunction(2, 2, func_sample=rows)
        self.solver.setDescription(["R", "S", "usage", "sag"])
        self.law = ot.JointDistribution([RESISTANCE, LOAD, ot.Normal(8.0, 0.8)])
        self.law.setDescription(self.NAMES)
        self.inputs = ot.RandomVector(self.law)

    def vector(self, after=lambda usage: usage, before=None):
        model = otak.ComposedModel(self.solver, list(self.NAMES), before, after)
        return ot.CompositeRandomVector(model, self.inputs)

    def formula(self, text):
        return ot.CompositeRandomVector(ot.SymbolicFunction(self.NAMES, [text]), self.inputs)

    def borne(self, before):
        return ot.ThresholdEvent(self.vector(before=before), ot.Less(), 1.0)

    def sag(self):
        return self.vector(lambda sag: sag, lambda R: {"S": 2.0 + 0 * R})

    def algorithm(self, **settings):
        event = ot.ThresholdEvent(self.vector(), ot.Greater(), 1.0)
        return configure(otak.AdaptiveReliability(event), **settings)


def answer(algorithm):
    algorithm.run()
    return algorithm.getResult()


def above(vector, level):
    return ot.ThresholdEvent(vector, ot.Greater(), level)


@pytest.mark.parametrize("load", [8.0, 12.0])
def test_a_proof_load_on_the_same_solver(load):
    algorithm = (bar := Bar()).algorithm()
    algorithm.addEvidence(bar.borne(lambda R: {"S": load + 0 * R}))
    assert_holds(result := answer(algorithm), truth(load < R))
    assert result.getCallsNumber() == len(bar.points) < 60
    assert result.getEvidenceProbability() == pytest.approx(
        RESISTANCE.computeSurvivalFunction(load), 0.05
    )
    assert np.quantile(result.getUpdatedSample()[:, 0], 0.01) > 0.995 * load
    assert np.quantile(result.getFailureSample()[:, 0], 0.01) > 0.995 * load
    prior, low, high = result.getPriorProbability(0.999)
    assert low < truth(R > 0) < high < 2 * prior


def test_a_load_that_was_borne_may_be_uncertain():
    algorithm = (bar := Bar()).algorithm()
    algorithm.addEvidence(bar.borne(lambda T: {"S": T}))
    assert_holds(answer(algorithm), truth(stats.norm.cdf(R, 8.0, 0.8)))


def test_evidence_that_is_a_formula_costs_no_call_and_may_be_a_system():
    algorithm = (bar := Bar()).algorithm()
    either = ot.UnionEvent([above(bar.formula("R"), 11.0), above(bar.formula("-R"), -9.0)])
    algorithm.addEvidence(ot.IntersectionEvent([above(bar.formula("R"), 8.0), either]))
    assert_holds(result := answer(algorithm), truth((R > 11) | ((R > 8) & (R < 9))))
    assert result.getCallsNumber() == len(bar.points)
    assert len(algorithm.getEvidence()) == 2


@pytest.mark.parametrize("error", [3e-3, 1e-6])
def test_a_measurement_on_the_same_solver_however_precise(error):
    algorithm, reading = (bar := Bar()).algorithm(), 2 / 9**2
    algorithm.addMeasurement(bar.sag(), reading, ot.Normal(0.0, error))
    likelihood = stats.norm.pdf(reading - 2 / R**2, 0.0, error)
    assert_holds(result := answer(algorithm), truth(likelihood))
    mean = np.average(R, weights=PRIOR * likelihood)
    sd = np.sqrt(np.average((R - mean) ** 2, weights=PRIOR * likelihood))
    sample = np.array(result.getUpdatedSample(4000))[:, 0]
    assert sample.mean() == pytest.approx(mean, abs=0.1 * sd + 0.01)
    assert sample.std() == pytest.approx(sd, rel=0.1)
    assert result.drawUpdatedLaw().getXTitle() == "R"


READINGS = {
    "two roots": (
        [("(R - 10)^2", 4.0, ot.Normal(0.0, 0.01))],
        stats.norm.pdf((R - 10) ** 2, 4, 0.01),
    ),
    "a biased gauge": ([("R", 9.0, ot.Uniform(0.0, 1.0))], (R > 8) & (R < 9)),
    "long tails": ([("R", 11.0, ot.Student(3.0, 0.0, 0.3))], stats.t.pdf(R, 3, 11.0, 0.3)),
    "twice": (
        [("R", 9.0, ot.Normal(0.0, 0.01)), ("R", 9.02, ot.Normal(0.0, 0.01))],
        stats.norm.pdf(R, 9.01, 0.01 / np.sqrt(2)),
    ),
}


@pytest.mark.parametrize("case", READINGS)
def test_readings_of_any_shape(case):
    algorithm, (readings, likelihood) = (bar := Bar()).algorithm(), READINGS[case]
    for text, value, error in readings:
        algorithm.addMeasurement(bar.formula(text), value, error)
    assert_holds(answer(algorithm), truth(likelihood))
    assert [value for _, value, _ in algorithm.getMeasurements()] == [r[1] for r in readings]


def test_a_plain_system_takes_evidence():
    bar = Bar()
    events = [above(bar.formula("S - R"), 0.0), above(bar.formula("T"), 10.5)]
    algorithm = otak.AdaptiveReliability(ot.UnionEvent(events))
    algorithm.addEvidence(above(bar.formula("R"), 8.0))
    assert_holds(answer(algorithm), 1 - (1 - truth(R > 8)) * stats.norm.cdf(10.5, 8.0, 0.8))


def test_a_quantile_given_evidence():
    algorithm = otak.AdaptiveQuantile((bar := Bar()).vector(), truth(R > 11), True)
    algorithm.addEvidence(bar.borne(lambda R: {"S": 11.0 + 0 * R}))
    interval = (result := answer(algorithm)).getQuantileConfidenceInterval(0.9999)
    assert result.getHasConverged() and interval.contains([1.0]) and interval.getVolume() < 0.05


def with_another_solver(bar, calls, **settings):
    def hardness(x):
        calls.append(x)
        return [np.sqrt(x[0]) + np.sin(x[0] / 5)]

    algorithm = bar.algorithm(**settings)
    vector = ot.CompositeRandomVector(ot.PythonFunction(3, 1, hardness), bar.inputs)
    algorithm.addMeasurement(vector, 3 + np.sin(1.8), ot.Normal(0.0, 0.005))
    algorithm.addEvidence(above(vector, 3.5))
    return algorithm


HARDNESS = stats.norm.pdf(np.sqrt(R) + np.sin(R / 5), 3 + np.sin(1.8), 0.005)


def test_the_calls_of_another_solver_are_counted_limited_and_kept(tmp_path):
    bar, calls, journal = Bar(), [], tmp_path / "calls.jsonl"
    first = answer(with_another_solver(bar, calls, MaximumCallsNumber=7, Journal=journal))
    assert not first.getHasConverged() and "budget" in first.getStatusMessage()
    assert first.getCallsNumber() == len(calls) + len(bar.points) == 7
    assert_holds(
        result := answer(with_another_solver(bar, calls, Journal=journal)), truth(HARDNESS)
    )
    (own_journal,) = tmp_path.glob("calls.y0-*.jsonl")
    assert len(otak.readJournal(own_journal)[0]) == len(calls)
    assert len(set(map(tuple, calls))) == len(calls) == result.getCallsNumber() - len(bar.points)


def with_two_solvers(names, gauges, calls, journal):
    bar = Bar()
    algorithm = bar.algorithm(Journal=journal)
    for name, gauge in zip(names, gauges, strict=True):
        solver = ot.PythonFunction(3, 1, lambda x, f=gauge: calls.append(x) or [f(x[0])])
        solver.setOutputDescription([name])
        algorithm.addEvidence(above(ot.CompositeRandomVector(solver, bar.inputs), gauge(8.0)))
    return algorithm


def test_the_journal_of_another_solver_follows_it_when_evidence_is_reordered(tmp_path):
    names, gauges, calls = ["depth [mm]", "hardness"], [np.log, np.sqrt], []
    answer(with_two_solvers(names, gauges, calls, tmp_path / "calls.jsonl"))
    again = []
    result = answer(with_two_solvers(names[::-1], gauges[::-1], again, tmp_path / "calls.jsonl"))
    assert_holds(result, truth(R > 8.0))
    assert len(again) < len(calls) / 2
    kept = 0
    for pattern, gauge in zip(["calls.depth_mm_-*", "calls.hardness-*"], gauges, strict=True):
        (journal,) = tmp_path.glob(pattern)
        x, y = map(np.array, otak.readJournal(journal))
        assert np.array_equal(y[:, 0], gauge(x[:, 0]))
        kept += len(x)
    assert kept == len(calls) + len(again)


def test_two_solvers_that_a_journal_cannot_tell_apart_are_refused(tmp_path):
    calls = []
    algorithm = with_two_solvers(["y", "y"], [np.log, np.sqrt], calls, tmp_path / "calls.jsonl")
    with pytest.raises(ValueError, match="setOutputDescription"):
        algorithm.run()
    assert not calls and len(list(tmp_path.glob("calls.*.jsonl"))) == 0


def test_a_stored_study_keeps_its_evidence_and_every_call(tmp_path):
    algorithm = with_another_solver(bar := Bar(), [])
    algorithm.addEvidence(bar.borne(lambda R: {"S": 7.25 + 0 * R}))
    result = answer(algorithm)
    for twin in (
        pickle.loads(pickle.dumps(result)),
        pickle.loads(pickle.dumps(algorithm)).getResult(),
    ):
        assert str(twin) == str(result)
        assert twin.getUpdatedSample(5) == result.getUpdatedSample(5)
    twin.writeReport(path := tmp_path / "report.html", target=1e-2)
    text = path.read_text("utf-8")
    assert "7.25 + 0 * R" in text and "was read as 3.97" in text and "Without it" in text
    assert "Some graphs cannot" not in text and "Design points" not in text
    with pytest.raises(RuntimeError, match="prior law"):
        result.getDesignPoints()


def test_evidence_starts_from_the_calls_of_the_first_question(tmp_path):
    bar = Bar()
    first = answer(bar.algorithm(Journal=tmp_path / "calls.jsonl")).getCallsNumber()
    algorithm = bar.algorithm(Journal=tmp_path / "calls.jsonl")
    algorithm.addEvidence(bar.borne(lambda R: {"S": 8.0 + 0 * R}))
    assert_holds(answer(algorithm), truth(R > 8))
    assert len(bar.points) <= first + 10


def test_ask_hands_out_the_load_cases_of_the_evidence():
    algorithm = (bar := Bar()).algorithm()
    algorithm.addEvidence(bar.borne(lambda R: {"S": 8.0 + 0 * R}))
    while len(x := algorithm.ask()):
        algorithm.tell(x, bar.solver(x))
    assert_holds(algorithm.getResult(), truth(R > 8))
    assert sum(z[1] == 8.0 for z in bar.points) >= 2


@pytest.mark.slow
def test_a_load_case_that_no_call_at_failure_shows():
    """Under the small load of the test, a bearing has not yet slipped, and the bar is stiffer."""
    bar = Bar(lambda z, y: y * np.where(z[:, 1:] == 2.0, [1.0, 0.8], 1.0))
    algorithm = bar.algorithm()
    algorithm.addMeasurement(bar.sag(), 1.6 / 81, ot.Normal(0.0, 1e-3))
    result = answer(algorithm)
    expected = truth(stats.norm.pdf(1.6 / R**2, 1.6 / 81, 1e-3))
    assert result.getProbabilityConfidenceInterval(0.9999).contains([expected])
    assert result.getProbabilityEstimate() == pytest.approx(expected, rel=0.25)


def test_a_reading_that_the_prior_all_but_excludes_is_named():
    algorithm = (bar := Bar()).algorithm(TargetProbability=1e-4)
    algorithm.addMeasurement(bar.formula("R"), 25.0, ot.Normal(0.0, 0.3))
    result = answer(algorithm)
    assert "prior law and the evidence disagree" in result.getStatusMessage()
    assert not result.getHasConverged() and result.getMeetsTarget() is None


def test_impossible_evidence_costs_no_call_if_it_is_a_formula():
    algorithm = (bar := Bar()).algorithm()
    algorithm.addEvidence(above(bar.formula("R"), 11.0))
    algorithm.addEvidence(above(bar.formula("-R"), -9.0))
    assert "no inputs give that evidence" in answer(algorithm).getStatusMessage()
    assert not bar.points


def test_a_reading_in_other_units_is_named_after_a_few_calls():
    before = answer(algorithm := (bar := Bar()).algorithm()).getCallsNumber()
    algorithm.addMeasurement(bar.sag(), 24.7, ot.Normal(0.0, 1e-3))
    result = answer(algorithm)
    assert result.getConfidenceLength() == 1
    assert "disagree" in result.getStatusMessage() and not result.getHasConverged()
    assert len(bar.points) < before + 5


def test_a_region_where_calls_fail_is_weighed_under_the_evidence():
    algorithm = (bar := Bar(lambda z, y: np.where(z[:, :1] > 13.5, np.nan, y))).algorithm()
    algorithm.setFailedCallPolicy("skip")
    algorithm.addEvidence(above(bar.formula("R"), 13.0))
    result = answer(algorithm)
    assert not result.getHasConverged() and "Calls fail in a region" in result.getStatusMessage()
    assert result.getProbabilityConfidenceInterval().contains([truth(R > 13)])


def test_bad_evidence_is_refused_before_any_call():
    algorithm, error = (bar := Bar()).algorithm(), ot.Normal(0.0, 0.1)
    with pytest.raises(ValueError, match="another random vector"):
        algorithm.addEvidence(above(Bar().formula("R"), 8.0))
    with pytest.raises(TypeError, match="not an event"):
        algorithm.addEvidence(bar.formula("R"))
    with pytest.raises(TypeError, match="SymbolicFunction"):
        algorithm.addMeasurement(bar.inputs.getMarginal(0), 9.0, error)
    with pytest.raises(ValueError, match="finite"):
        algorithm.addMeasurement(bar.formula("R"), np.nan, error)
    with pytest.raises(TypeError, match="error must be a law"):
        algorithm.addMeasurement(bar.formula("R"), 9.0, 0.1)
    with pytest.raises(ValueError, match="continuous"):
        algorithm.addMeasurement(bar.formula("R"), 9.0, ot.Dirac(0.0))
    assert not algorithm.getEvidence() and not algorithm.getMeasurements()
    with pytest.raises(ValueError, match="reads another"):
        with_another_solver(bar, []).ask()
    with pytest.raises(ValueError, match="setStochasticModel"):
        with_another_solver(bar, [], StochasticModel=True).run()
    assert not bar.points


def standard(failure, *readings, **settings):
    """The answer for three standard normal inputs, a, b and c."""
    inputs = ot.RandomVector(ot.Normal(3))

    def vector(text):
        return ot.CompositeRandomVector(ot.SymbolicFunction(["a", "b", "c"], [text]), inputs)

    algorithm = configure(otak.AdaptiveReliability(above(vector(failure), 0.0)), **settings)
    for text, value in readings:
        algorithm.addMeasurement(vector(text), value, ot.Normal(0.0, 1e-3))
    return answer(algorithm)


@pytest.mark.slow
def test_two_readings_without_their_signs():
    expected = np.mean(stats.norm.sf(5 - np.array([2.0, 0.0, 0.0, -2.0])))
    for sign in "+-":
        assert_holds(standard(f"c {sign} (a + b) - 5", ("abs(a)", 1.0), ("abs(b)", 1.0)), expected)


@pytest.mark.slow
def test_a_reading_on_a_plateau_or_of_the_least_of_two():
    pair = ot.Normal([0.0, 0.0], ot.CovarianceMatrix([[1.0, 1.0], [1.0, 2.0]]))
    both = pair.computeCDF([0.0, -4.0])
    assert_holds(standard("-a - c - 4", ("max(0, a)", 0.0)), 2 * both)
    # Either a is -1, or it is anything above that.
    others = pair.computeProbability(ot.Interval([-1.0, 4.0], [10.0, 20.0])) / stats.norm.sf(-1)
    assert_holds(standard("a + c - 4", ("min(a, b)", -1.0)), (stats.norm.sf(5) + others) / 2)


def test_evidence_that_makes_failure_sure():
    algorithm = (bar := Bar()).algorithm()
    algorithm.addEvidence(above(bar.formula("S / R"), 1.1))
    assert answer(algorithm).getProbabilityConfidenceInterval().contains([1.0])


def test_another_law_may_not_move_an_input_that_the_evidence_was_taken_at():
    bar, laws = Bar(), [RESISTANCE, LOAD]
    bar.inputs = ot.RandomVector(ot.JointDistribution([*laws, ot.Dirac(8.0)]))
    (algorithm := bar.algorithm()).addEvidence(above(bar.formula("R - T"), 0.0))
    with pytest.raises(ValueError, match="fixed input 'T'"):
        answer(algorithm).computeProbabilityFor(ot.JointDistribution([*laws, ot.Dirac(9.0)]))
