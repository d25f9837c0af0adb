"""Many outputs, of which any may fail; and models that cannot be learnt."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openturns as ot
import pytest
from helpers import Counted, assert_holds, configure, generator, make_event, solve
from openturns.viewer import View
from scipy.stats import norm

import otak
from otak.benchmark import worst_cases
from otak.questions import direct
from otak.sampling.chains import subset_levels

METHOD = otak.AdaptiveReliability
LIMITS = {"lower": [None, -3.2e9, -1.0, None], "upper": [3e-3, 3.4e9, 1.0, None]}
EACH = np.array([norm.sf(3), norm.sf(3.2) + norm.sf(3.4), 0, 0])
ANY = 1 - np.prod(1 - EACH)


def unlike(a, b):
    """In unlike units; then a constant, and an output with no limit."""
    return [1e-3 * a, 1e9 * b, 0 * a, 1e6 * np.sin(40 * a)]


def event_of(formula=unlike, inputs=None):
    model = Counted(formula, 2, 4)
    return otak.WorstCaseEvent(model.function, inputs or ot.Normal(2), **LIMITS), model


def circle(count):
    """A field whose largest value is nearly the radius of its two inputs."""
    grid = ot.RegularGrid(0.0, 2 * np.pi / count, count)
    angles = np.array(grid.getValues())[:, None]
    return ot.PythonPointToFieldFunction(
        2, grid, 1, lambda x: x[0] * np.cos(angles) + x[1] * np.sin(angles)
    )


def test_each_output_has_its_own_probability():
    event, model = event_of()
    result = solve(METHOD, event)
    assert_holds(result, ANY)
    assert result.getCallsNumber() == len(model.points) < 30
    twin = pickle.loads(pickle.dumps(result))
    assert np.array(twin.getOutputProbabilities()) == pytest.approx(EACH, rel=0.1)
    assert np.array(twin.getOutputShares()) == pytest.approx(EACH / EACH.sum(), abs=0.03)
    assert np.array(twin.getOutputSample()) == pytest.approx(
        np.transpose(unlike(*np.transpose(model.points)))
    )
    assert twin.getMetaModel()([1.5, 0.0])[0] == pytest.approx(0.5, abs=0.01)
    assert "2 of 4; y0 in" in str(twin) and "any of 3 outputs" in twin._repr_html_()
    for graph in (twin.drawOutputs(), twin.drawValidation(), twin.drawLimitState()):
        View(graph).close()


def test_a_field_of_thousands_takes_the_calls_of_a_few():
    result = solve(METHOD, otak.WorstCaseEvent(circle(2000), ot.Normal(2), upper=4.0))
    assert_holds(result, np.exp(-8))
    assert result.getCallsNumber() < 40
    curve = np.array(result.drawOutputs().getDrawable(0).getData())
    assert curve[-1, 0] == pytest.approx(2 * np.pi, rel=1e-3)
    assert curve[:, 1].mean() == pytest.approx(norm.sf(4), rel=0.1)


def test_members_that_each_depend_on_few_inputs():
    """Given the load, the members are independent."""
    formulas = [f"exp(0.3 * s) / (5 + 0.4 * r{i})" for i in range(8)]
    model = ot.SymbolicFunction(["s", *(f"r{i}" for i in range(8))], formulas)
    s = np.linspace(-8, 8, 2001)
    given = 1 - norm.sf((np.exp(0.3 * s) / 0.6 - 5) / 0.4) ** 8
    result = solve(METHOD, otak.WorstCaseEvent(model, ot.Normal(9), upper=0.6))
    assert_holds(result, np.average(given, weights=norm.pdf(s)))
    assert result.getCallsNumber() < 80


def test_openturns_samples_it_too():
    event = otak.WorstCaseEvent(circle(50), ot.Normal(2), -2.5, 2.5)
    algorithm = configure(ot.SubsetSampling(event), MaximumOuterSampling=300, BlockSize=10)
    algorithm.run()
    found = algorithm.getResult()
    assert found.getProbabilityEstimate() == pytest.approx(
        np.exp(-(2.5**2) / 2), abs=4 * found.getStandardDeviation()
    )


@pytest.mark.parametrize("pickled", [False, True])
def test_in_a_union(pickled):
    x = ot.RandomVector(ot.Normal(3))
    pair = ot.SymbolicFunction(["a", "b", "c"], ["a", "b"])
    third = ot.CompositeRandomVector(ot.SymbolicFunction(["a", "b", "c"], ["c"]), x)
    members = [otak.WorstCaseEvent(pair, x, upper=3.0), ot.ThresholdEvent(third, ot.Greater(), 3.0)]
    algorithm = METHOD(ot.UnionEvent(members))
    algorithm = pickle.loads(pickle.dumps(algorithm)) if pickled else algorithm
    algorithm.run()
    assert_holds(result := algorithm.getResult(), 1 - norm.cdf(3) ** 3)
    assert list(result.getComponentShares()) == pytest.approx([2 / 3, 1 / 3], abs=0.03)
    assert list(result.getOutputProbabilities(0)) == pytest.approx([norm.sf(3)] * 2, rel=0.12)
    with pytest.raises(TypeError, match="getComponentShares"):
        result.getOutputShares(1)


BAND = ot.Interval([1e6 - 3.25, 0.0], [1e6 + 3.25, 3.0], [True, False], [True, True])
BALL = ot.LevelSet(ot.SymbolicFunction(["a", "b"], ["(a - 1e6)^2 + b^2"]), ot.Greater(), 14.0)


@pytest.mark.parametrize(
    ("domain", "truth"),
    [
        (ot.DomainComplement(BAND), 1 - (1 - 2 * norm.sf(3.25)) * norm.cdf(3)),
        (BALL, np.exp(-7)),
    ],
)
def test_domains_are_read_to_the_last_digit(domain, truth):
    model = ot.SymbolicFunction(["a", "b"], ["1e6 + a", "b"])
    output = ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(2)))
    assert_holds(solve(METHOD, ot.DomainEvent(output, domain)), truth)


def test_journal_workers_and_verification(tmp_path):
    with ThreadPoolExecutor(2) as executor:
        settings = {"Journal": tmp_path / "calls", "Executor": executor, "BlockSize": 2}
        first = solve(METHOD, event_of()[0], **settings)
        event, model = event_of()
        (algorithm := configure(METHOD(event), **settings)).run()
        assert algorithm.getResult().getProbabilityEstimate() == first.getProbabilityEstimate()
        assert not model.points
        assert_holds(algorithm.verify(60), ANY)


def test_ask_and_tell_take_every_output():
    algorithm = METHOD(otak.WorstCaseEvent(field := circle(40), ot.Normal(2), upper=3.0))
    while len(x := algorithm.ask()):
        algorithm.tell(x, [np.ravel(field(point)) for point in x])
    assert_holds(algorithm.getResult(), np.exp(-4.5))


def test_nan_in_some_outputs_names_them():
    event, _ = event_of(lambda a, b: [a, np.nan * b, 0 * a, np.inf + a])
    with pytest.raises(otak.FailedCallError, match="nan for y1, inf for y3"):
        solve(METHOD, event)


@pytest.mark.parametrize(("value", "probability"), [("0", 0.0), ("2", 1.0)])
def test_constant_outputs_alone(value, probability):
    model = ot.SymbolicFunction(["a", "b"], [value, "0.5"])
    result = solve(METHOD, otak.WorstCaseEvent(model, ot.Normal(2), upper=1.0))
    assert result.getProbabilityEstimate() == pytest.approx(probability, abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"upper": None}, "No output has a finite limit"),
        ({"upper": [1, 2]}, "one for each of the 3 outputs"),
        ({"upper": "1"}, "must be a number"),
        ({"upper": np.nan}, "NaN"),
        ({"lower": [0, 1, 0]}, "output 1"),
        ({"inputs": ot.Normal(3)}, "the model's 2 inputs"),
        ({"model": np.sin}, "ot.PythonFunction"),
        ({"model": circle(20_001)}, "20000 at most"),
    ],
)
def test_bad_arguments_are_refused(changes, words):
    arguments = {"model": circle(3), "inputs": ot.Normal(2), "upper": 1.0} | changes
    with pytest.raises((TypeError, ValueError), match=words):
        otak.WorstCaseEvent(**arguments)


@pytest.mark.slow
def test_a_model_that_cannot_be_learnt_is_sampled_and_beats_subset_simulation():
    case = worst_cases.asOneNumber(worst_cases.vibration())
    result = solve(METHOD, case.event, BlockSize=50, MaximumCallsNumber=1200)
    assert "could not be learnt from 2" in result.getStatusMessage()
    assert "WorstCaseEvent" in result.getStatusMessage() and not result.getHasConverged()
    assert result.getProbabilityConfidenceInterval(0.9999).contains([case.probability])
    assert result.getCoefficientOfVariation() < 0.3  # that of subset simulation is above 0.4


@pytest.mark.slow
def test_where_no_surrogate_guides_subset_simulation_takes_over():
    """Plain sampling would see three failures, for a coefficient of variation of 0.6."""
    model = Counted(lambda *u: 3 - np.sin(3 * np.array(u)).sum(axis=0) / 10**0.5, 20)
    result = solve(METHOD, make_event(model.function, 20), BlockSize=50, MaximumCallsNumber=3000)
    assert np.sum(np.array(result.getOutputSample()) <= 0) > 20
    assert result.getProbabilityConfidenceInterval(0.9999).contains([1.1e-3])  # of 1e6 points


def test_direct_sampling_has_the_default_budget_on_top_of_a_journal(tmp_path, monkeypatch):
    def spy(dimension, calls, *others):
        raise LookupError(calls)

    event, path = make_event("2 - u1 + sin(3 * u2 * u3) + cos(2 * u4)", 4), tmp_path / "calls.jsonl"
    solve(otak.AKMCS, event, Journal=path, MaximumCallsNumber=20)
    monkeypatch.setattr(direct.Progress, "is_too_slow", lambda *arguments: True)
    monkeypatch.setattr(direct, "_TRIAL_ROUNDS", 0)
    monkeypatch.setattr(direct, "subset_variation", lambda probability: 0.0)
    monkeypatch.setattr(direct, "subset_levels", spy)
    with pytest.raises(LookupError) as caught:
        (algorithm := configure(METHOD(event), Journal=path)).run()
    assert caught.value.args == (1020 - algorithm._loop.study.ledger.paid,)


def test_subset_simulation_is_unbiased_and_knows_its_error():
    """It takes over where no surrogate guides. Over 200 runs, the mean is known to 3 %."""
    rng, runs = generator(), []
    for _ in range(200):
        u = next(levels := subset_levels(10, 2000, 1e-3, rng))
        with pytest.raises(StopIteration) as end:
            for _ in range(100):
                u = levels.send(3 - u[:, 0])
        failures, variance, _ = end.value.value
        runs.append((failures.weights.sum(), variance))
    estimates, variances = np.transpose(runs)
    assert estimates.mean() == pytest.approx(norm.sf(3), rel=0.12)
    assert variances.mean() == pytest.approx(estimates.var(), rel=0.4)
