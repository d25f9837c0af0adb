"""The level that an output passes with a given probability."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openturns as ot
import pytest
from helpers import Counted, configure, make_event, solve
from scipy.stats import norm

import otak

SURE = 0.9999  # a level at which an honest interval misses once in 10 000


def output(model, inputs=2):
    event = make_event(model, inputs)
    return ot.CompositeRandomVector(event.getFunction(), event.getAntecedent())


def quantile(model, probability, tail=False, inputs=2, **settings):
    algorithm = otak.AdaptiveQuantile(output(model, inputs), probability, tail)
    configure(algorithm, **settings).run()
    return algorithm.getResult()


def growth(a, b):
    return np.exp(0.3 * a + 0.4 * b)


GROWTH = ot.LogNormal(0.0, 0.5)


def assert_holds(result, truth):
    assert result.getHasConverged(), result.getStatusMessage()
    assert result.getQuantileConfidenceInterval(SURE).contains([truth])


@pytest.mark.parametrize(
    ("probability", "tail"), [(0.5, False), (1e-9, False), (1e-9, True), (0.999, False)]
)
def test_both_tails(probability, tail):
    result = quantile(Counted(growth).function, probability, tail)
    assert_holds(result, np.exp(0.5 * (norm.isf if tail else norm.ppf)(probability)))
    beyond = norm.sf(abs(np.log(result.getQuantile())) / 0.5)
    # Four times the coefficient of variation that the run has claimed.
    assert beyond == pytest.approx(min(probability, 1 - probability), rel=0.12)
    assert result.getEvent().getThreshold() == result.getQuantile()


def test_a_plateau_away_from_the_quantile_is_passed():
    result = quantile("max(u1 - 3, 0)", 1e-5, True)
    assert_holds(result, norm.isf(1e-5) - 3)


@pytest.mark.parametrize("formula", ["min(u1 + 0.2 * u2, 2)", "2 + 0 * u1", "round(u1 / 2) * 2"])
def test_an_atom_is_named(formula):
    result = quantile(formula, 0.01, True, MaximumCallsNumber=30)
    assert result.getQuantile() == 2.0
    assert result.getQuantileConfidenceInterval().contains([2.0])
    assert not result.getHasConverged() and "atom or a plateau at 2:" in result.getStatusMessage()


def test_a_run_that_is_cut_short_says_so_and_goes_on():
    model = Counted(growth)
    algorithm = otak.AdaptiveQuantile(output(model.function), 1e-4, True)
    configure(algorithm, MaximumCallsNumber=6).run()
    result, truth = algorithm.getResult(), GROWTH.computeQuantile(1e-4, True)[0]
    assert not result.getHasConverged()
    assert result.getQuantileConfidenceInterval(SURE).contains([truth])
    configure(algorithm, MaximumCallsNumber=100).run()
    assert_holds(algorithm.getResult(), truth)
    assert len(np.unique(model.points, axis=0)) == len(model.points)


def test_the_journal_of_a_probability_is_used_by_ask_and_tell_and_retraced(tmp_path):
    model, path = Counted(growth), tmp_path / "calls.jsonl"
    solve(otak.AdaptiveReliability, make_event(model.function, threshold=0.2), Journal=path)
    algorithm = configure(otak.AdaptiveQuantile(output(model.function), 1e-3), Journal=path)
    while len(x := algorithm.ask()):
        algorithm.tell(x, model.function(x))
    assert_holds(first := algorithm.getResult(), GROWTH.computeQuantile(1e-3)[0])
    again = quantile(model.function, 1e-3, Journal=path)
    assert np.array_equal(first.getInputSample(), model.points)
    assert again.getQuantile() == first.getQuantile()


def test_of_too_many_calls_those_near_the_quantile_are_kept():
    x = np.array(ot.Normal(2).getSample(3000))
    algorithm = otak.AdaptiveQuantile(output(Counted(growth).function), 0.01, True)
    algorithm.setInitialDesign(x, growth(*x.T))
    configure(algorithm, MaximumCallsNumber=0, Surrogate=otak.Kriging()).run()
    learnt = algorithm.getResult().getGaussianProcessResult().getInputSample()
    assert np.median(growth(*np.transpose(learnt))) > GROWTH.computeQuantile(0.8)[0]


def test_failed_calls_widen_the_interval():
    model = Counted(lambda a, b: np.where(b > 2.2, np.nan, a)).function
    met = {"InitialDesign": [[0.0, 2.5]], "InitialDesignSize": 6, "FailedCallPolicy": "skip"}
    result = quantile(model, 0.02, True, **met)
    assert not result.getHasConverged()
    # Where calls fail, the outputs may all be large.
    worst = norm.isf((0.02 - norm.sf(2.5)) / norm.cdf(2.5))
    assert result.getQuantileConfidenceInterval(SURE).contains([worst])


def test_workers():
    with ThreadPoolExecutor(3) as pool:
        result = quantile(Counted(growth).function, 1e-3, Executor=pool, Asynchronous=True)
    assert_holds(result, GROWTH.computeQuantile(1e-3)[0])


def test_a_result_prints_draws_and_pickles():
    model = ot.SymbolicFunction(["a", "b"], ["a + b"])
    model.setOutputDescription(["<b>$x$"])
    algorithm = otak.AdaptiveQuantile(output(model), 0.99)
    algorithm.run()
    copies = pickle.loads(pickle.dumps((algorithm, algorithm.getResult())))
    assert copies[0].getProbability() == 0.99 and not copies[0].getTail()
    for result in (copies[0].getResult(), copies[1]):
        assert f"{algorithm.getResult().getQuantile():.6g}" in str(result)
        assert result.getImportanceFactors() == pytest.approx([0.5, 0.5], abs=0.05)
    for shown in (algorithm, result):
        assert "&lt;b&gt;$x$" in shown._repr_html_()
    graph = result.drawQuantileConvergence()
    assert graph.getYTitle() == r"<b>\$x\$"
    assert graph.getDrawable(1).getData()[-1, 1] == result.getQuantile()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((make_event("u1"), 0.1), "got an event"),
        ((ot.RandomVector(ot.Normal()), 0.1), "without a model"),
        ((ot.Normal(), 0.1), "random vector"),
        ((output("u1"), 1.0), "between 0 and 1"),
        ((output("u1"), 1e-15), "at least 1e-12"),
        ((output("u1"), 0.1, "upper"), "True or False"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        otak.AdaptiveQuantile(*arguments)


def test_failed_calls_cannot_be_ranked():
    with pytest.raises(ValueError, match="no output to rank"):
        otak.AdaptiveQuantile(output("u1"), 0.1).setFailedCallPolicy("failure")
