import numpy as np
import openturns as ot
import pytest
from helpers import METHODS, Counted, assert_holds, configure, generator, make_event, solve
from scipy.stats import norm

import otak
from otak.inference.request import Request

BAD_OUTPUTS = {
    "exception": lambda: 1 / 0,
    "nan": lambda: [np.nan],
    "inf": lambda: [-np.inf],
    "shape": lambda: [1.0, 2.0],
}


def point_wise(log, outcome, at=3):
    def model(x):
        log.append(tuple(x))
        return outcome() if len(log) == at else [2 - x[0]]

    return make_event(ot.PythonFunction(2, 1, model))


def diverging(value=np.nan):
    """It fails beyond 2.2 on one input, and gives no value beyond 1.8 on the other."""
    return Counted(lambda a, b: np.where(b > 1.8, value, 2.2 - a))


def met_once(method, model, policy):
    """No method can know of a region that none of its calls falls in."""
    start = {"InitialDesign": [[0.0, 2.5]], "InitialDesignSize": 12}
    return solve(method, make_event(model.function), FailedCallPolicy=policy, **start)


EITHER = 1 - norm.cdf(2.2) * norm.cdf(1.8)


@pytest.mark.parametrize("kind", BAD_OUTPUTS)
def test_raise_names_the_point_stops_at_once_and_goes_on(kind):
    log = []
    algorithm = configure(otak.AKMCS(point_wise(log, BAD_OUTPUTS[kind])), BlockSize=6)
    with pytest.raises(otak.FailedCallError, match=r'(?s)"skip".*"failure"') as caught:
        algorithm.run()
    assert repr(log[2][0]) in str(caught.value)
    assert len(algorithm.getResult().getInputSample()) == len(log) - 1 == 2
    algorithm.run()
    result = algorithm.getResult()
    assert_holds(result, norm.sf(2))
    assert len(set(log)) == len(log) == result.getCallsNumber()
    assert np.array_equal(result.getFailedInputSample(), [log[2]])


@pytest.mark.parametrize("policy", ["raise", "skip"])
def test_a_bare_number_is_named_and_marks_no_point(policy):
    log = []
    algorithm = otak.AKMCS(point_wise(log, lambda: 1.5, at=1))
    with pytest.raises(otak.FailedCallError, match=r"1\.5, .* list such as \[1\.5\]"):
        configure(algorithm, FailedCallPolicy=policy).run()
    algorithm.run()
    assert log[0] == log[1] and not len(algorithm.getResult().getFailedInputSample())


def test_a_block_that_raises_is_tried_point_by_point():
    sizes = []

    def rows(x):
        sizes.append(len(x))
        if np.max(np.array(x)[:, 1]) > 3.5:
            raise ArithmeticError("diverged")
        return 2 - np.array(x)[:, :1]

    event = make_event(ot.PythonFunction(2, 1, func_sample=rows))
    result = solve(otak.AKMCS, event, BlockSize=4, FailedCallPolicy="skip")
    assert max(sizes) == 4 and sum(sizes) == result.getCallsNumber()
    assert np.array(result.getFailedInputSample())[:, 1].min() > 3.5
    assert "diverged" in result.getFailedCallMessages()[0]


@pytest.mark.parametrize("method", METHODS)
def test_skip_widens_the_interval_by_what_may_hide(method):
    model = diverging()
    result = met_once(method, model, "skip")
    assert not result.getHasConverged()
    assert result.getProbabilityEstimate() == pytest.approx(norm.sf(2.2), rel=0.2)
    interval = result.getProbabilityConfidenceInterval(0.9999)
    assert interval.contains([norm.sf(2.2)]) and interval.getUpperBound()[0] > 2 * norm.sf(2.2)
    # A few calls confirm the region. Learning the limit state inside it would take dozens.
    assert np.sum(np.array(model.points)[12:, 1] > 1.8) < 10
    assert result.getCallsNumber() == len(model.points)


@pytest.mark.parametrize("method", METHODS)
def test_failure_counts_the_region_without_making_up_values(method):
    result = met_once(method, diverging(), "failure")
    assert_holds(result, EITHER)
    assert result.getMetaModel()([0.0, 2.0])[0] == pytest.approx(2.2, abs=0.5)


def test_a_solver_that_diverges_just_where_the_structure_fails():
    model = Counted(lambda a, b: np.where(a + b > 4.5, np.nan, 4.5 - a - b))
    result = solve(otak.AdaptiveReliability, make_event(model.function), FailedCallPolicy="failure")
    assert_holds(result, norm.sf(4.5 / 2**0.5))


@pytest.mark.parametrize("policy", ["skip", "failure"])
def test_crashes_at_random_mark_no_region(policy):
    rng = generator()
    model = Counted(lambda a, b: np.where(rng.random(a.shape) < 0.1, np.nan, 3 - a - np.sin(b)))
    result = solve(otak.AdaptiveReliability, make_event(model.function), FailedCallPolicy=policy)
    z = np.linspace(-8, 8, 801)
    assert len(result.getFailedInputSample())
    assert_holds(result, np.average(norm.sf(3 - np.sin(z)), weights=norm.pdf(z)))


@pytest.mark.parametrize("method", METHODS)
def test_a_model_that_fails_everywhere_stops_early(method):
    result = solve(
        method, make_event(Counted(lambda a, b: a * np.nan).function), FailedCallPolicy="skip"
    )
    assert not result.getHasConverged() and "all failed" in result.getStatusMessage()
    assert result.getCallsNumber() == 10


@pytest.mark.parametrize("method", [otak.AdaptiveReliability, otak.AKMCS, otak.ASVR])
def test_a_stray_value_is_named_and_kept_out(method):
    result = solve(method, point_wise([], lambda: [1e30], at=4))
    assert "outlier" in result.getStatusMessage()
    assert_holds(result, norm.sf(2))


@pytest.mark.parametrize(
    "signal", [KeyboardInterrupt(), RuntimeError("Interruption in OT::Sample")]
)
def test_ctrl_c_leaves_a_result_and_a_whole_journal(tmp_path, signal):
    def interrupt():
        raise signal

    log = []
    algorithm = otak.AdaptiveReliability(point_wise(log, interrupt, at=7))
    configure(algorithm, Journal=tmp_path / "j", FailedCallPolicy="skip")
    with pytest.raises(KeyboardInterrupt):
        algorithm.run()
    result = algorithm.getResult()
    assert not result.getHasConverged()
    assert result.getProbabilityConfidenceInterval().contains([norm.sf(2)])
    assert np.array_equal(otak.readJournal(tmp_path / "j", failed=True)[0], log[:6])


def test_joined_requests_keep_the_flag_of_each_point():
    extreme, ordinary = Request(np.ones((2, 1)), 0, optional=True), Request(np.zeros((1, 1)), 0)
    for request in (extreme + ordinary, ordinary + extreme):
        assert all(part.optional == part.u[0] for part in request.blocks(1))


def test_a_challenge_that_crashes_does_not_stop_asvr():
    model = Counted(lambda *u: np.where(np.abs(u).min(axis=0) > 2.5, np.nan, 2 - u[0]), 4)
    result = solve(otak.ASVR, make_event(model.function, 4))
    assert len(result.getFailedInputSample())
    assert_holds(result, norm.sf(2))
