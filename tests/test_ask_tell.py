import pickle

import numpy as np
import openturns as ot
import pandas as pd
import pytest
from helpers import TRUTH, assert_holds, bent, configure, generator, make_event
from scipy.stats import norm

import otak


def named_event(model="1 / 0"):
    inputs = ot.Normal([2e11, 0.0], [1e10, 1e-7])
    inputs.setDescription(["E", "gap"])
    return make_event(model, inputs)


def outputs(x):
    return bent(x[:, 0] / 1e10 - 20, x[:, 1] / 1e-7)


def described(values, names):
    sample = ot.Sample(values)
    sample.setDescription(names)
    return sample


@pytest.mark.parametrize("method", [otak.AdaptiveReliability, otak.VbAGP])
def test_a_new_algorithm_each_day_with_rounded_partial_repeated_answers(method, tmp_path):
    def come_back():
        return configure(method(named_event()), BlockSize=4, Journal=tmp_path / "j")

    design = np.array(named_event().getAntecedent().getSample(told := 12))
    come_back().tell(design, outputs(design))
    while len(asked := np.array(come_back().ask())):
        x = np.vectorize(lambda value: float(f"{value:.6g}"))(asked)[::-1]
        come_back().tell(x[:1], outputs(x[:1]))
        if len(x) > 1:
            assert np.array_equal(come_back().ask(), asked[:-1])
        come_back().tell(x, outputs(x))
        come_back().tell(asked, outputs(asked))
        told += len(x)
    algorithm = come_back()
    assert not len(algorithm.ask())
    assert_holds(algorithm.getResult(), TRUTH)
    assert algorithm.getResult().getCallsNumber() == told


@pytest.mark.parametrize("block", range(5, 13))
def test_a_finished_journal_of_rounded_answers_asks_for_nothing(block, tmp_path):
    """The audit of a hard model counts calls: those later in the journal must not sway it."""
    event, small = otak.usecases.fourBranches().event, {"MaximumCoefficientOfVariation": 0.2}
    small |= {"PopulationSize": 20_000, "BlockSize": block, "Journal": tmp_path / "j"}
    algorithm = configure(otak.AKMCS(event), **small)
    while len(asked := np.array(algorithm.ask())):
        algorithm.tell(x := asked.round(6), event.getFunction()(x))
    assert not len(configure(otak.AKMCS(event), **small).ask())


@pytest.mark.parametrize(
    "table",
    [
        lambda x: x.tolist(),
        ot.Sample,
        lambda x: described(x[:, ::-1].copy(), ["gap", "E"]),
        lambda x: pd.DataFrame({"job": "a", "gap": x[:, 1], " E": x[:, 0]}),
        pd.DataFrame,
    ],
)
@pytest.mark.parametrize("verb", ["tell", "setInitialDesign"])
def test_kinds_of_table(verb, table):
    algorithm = otak.AKMCS(named_event())
    x = np.array(algorithm.ask())
    getattr(algorithm, verb)(table(x), pd.Series(outputs(x)))
    assert np.array_equal(algorithm.getResult().getInputSample(), x)


@pytest.mark.parametrize(
    ("x", "y", "words"),
    [
        ([[2.1e11, 0.0], [2e11, 0.0]], [1.0, 3.0], "conflicts"),
        ([[2.1e11, 0.0], [2.1e11, 0.0]], [1.0, 3.0], "conflicts"),
        (pd.DataFrame({"E": [2.1e11], "load": [0.0]}), [1.0], "columns"),
        ([[2.1e11, 0.0]], [1.0, 2.0], "one row for each"),
        ([[2.1e11, np.nan]], [1.0], "NaN"),
    ],
)
@pytest.mark.parametrize("verb", ["tell", "setInitialDesign"])
def test_a_bad_table_is_refused_whole(verb, x, y, words):
    algorithm = otak.AKMCS(named_event())
    algorithm.tell([[2e11, 0.0]], [2.0])
    with pytest.raises(ValueError, match=words):
        getattr(algorithm, verb)(x, y)
    assert len(algorithm.getResult().getInputSample()) == 1


def test_a_job_that_failed_may_be_told_again():
    algorithm = otak.AKMCS(named_event())
    x = np.array(algorithm.ask())
    with pytest.raises(otak.FailedCallError):
        algorithm.tell(x, np.append(np.nan, outputs(x)[1:]))
    algorithm.tell(x, outputs(x))
    assert len(algorithm.getResult().getInputSample()) == len(x)


def test_a_growing_table_with_a_failure_and_its_retry_is_always_accepted():
    algorithm = otak.AKMCS(named_event())
    x = np.array(algorithm.ask())
    rows, y = x[[0, *range(len(x))]], np.append(np.nan, outputs(x))
    for end in range(2, len(rows) + 1):
        algorithm.tell(rows[:end], y[:end])
    assert algorithm.getResult().getCallsNumber() == len(rows)


def test_jobs_still_out_are_remembered_after_a_retry(tmp_path):
    def come_back():
        algorithm = otak.AdaptiveReliability(named_event())
        return configure(algorithm, BlockSize=4, Journal=tmp_path / "j", FailedCallPolicy="skip")

    x = np.array(come_back().ask())
    come_back().tell(x, np.append(np.nan, outputs(x)[1:]))
    out = come_back().ask()
    come_back().tell(x[:1], outputs(x[:1]))
    assert len(out) and come_back().ask() == out == come_back().getPendingSample()


@pytest.mark.parametrize("carrier", ["journal", "pickle", "journal given late"])
def test_a_challenge_may_fail_whichever_process_hears_of_it(carrier, tmp_path):
    """Only the search for hidden modes goes where this solver diverges."""

    def build():
        design = [[0.0, 0.0], [1.0, 1.0], [1.0, -1.0], [2.5, 0.5], [-1.0, 0.0]]
        algorithm = otak.AdaptiveReliability(make_event("1 / 0"))
        return configure(algorithm, InitialDesign=design, ChallengesNumber=8, MaximumCallsNumber=60)

    def come_back(algorithm):
        if carrier == "pickle":
            return pickle.loads(pickle.dumps(algorithm))
        path = tmp_path / "j"
        if carrier == "journal given late":
            path.unlink(missing_ok=True)
        algorithm.setJournal(path)
        return configure(build(), Journal=path)

    algorithm = come_back(build())
    while len(x := np.array(algorithm.ask())):
        if (diverged := x[:, 0] < -2).any():
            algorithm = come_back(algorithm)
        algorithm.tell(x, np.where(diverged, np.nan, 2 - x[:, 0]))
    # With another target, the method starts from all the calls, and retraces nothing.
    algorithm = configure(come_back(algorithm), MaximumCoefficientOfVariation=0.05)
    while len(x := np.array(algorithm.ask())):
        algorithm.tell(x, np.where(x[:, 0] < -2, np.nan, 2 - x[:, 0]))
    result = algorithm.getResult()
    assert "may hide" not in result.getStatusMessage()
    assert 0 < len(result.getFailedInputSample()) <= 16  # the search gives up at twice its number
    assert_holds(result, norm.sf(2))


def written(form, x):
    return np.char.mod(form, np.array(x)).astype(float)


@pytest.mark.parametrize("form", ["%f", "%.4e", "%.2E", "%.3f"])
def test_rounded_points_answer_their_jobs(form):
    algorithm = otak.AKMCS(make_event("1 / 0", ot.Normal([1.5, 0.0], [0.4, 0.02])))
    x = written(form, algorithm.ask())
    for _ in range(2):
        algorithm.tell(x, 2.5 - x[:, 0])
    assert not len(algorithm.getPendingSample())
    assert np.array_equal(algorithm.getResult().getInputSample(), x)


@pytest.mark.parametrize("form", ["%f", "%.1e"])
def test_points_rounded_beyond_use_are_refused(form):
    algorithm = otak.AKMCS(named_event())
    x = written(form, algorithm.ask())
    with pytest.raises(ValueError, match="too few digits"):
        algorithm.tell(x, outputs(x))


X = pd.DataFrame({"x1": [0.1, 0.2, 0.3], "x2": [1.0, 2.0, 3.0]})
Y = pd.Series([4.0, 5.0, 6.0])


def two_inputs():
    return otak.AKMCS(make_event(ot.SymbolicFunction(["x1", "x2"], ["1 / 0"])))


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (pd.DataFrame({"X2": X.x2, " X 1": X.x1}), Y),
        (X.assign(job=[7, 8, 9], Y0=Y), X.assign(Y0=Y)),
        (X.set_axis([7, 8, 9]), Y.set_axis([7, 8, 9])[[9, 7, 8]]),
        (X.set_axis(list("abc")), Y.set_axis(list("abc"))[::-1]),
        (described(X.to_numpy(), ["X0", "X1"]), pd.DataFrame({"stress": Y})),
    ],
)
def test_tables_are_matched_by_their_labels(x, y):
    (algorithm := two_inputs()).tell(x, y)
    assert np.array_equal(algorithm.getResult().getInputSample(), X)
    assert np.array_equal(np.ravel(algorithm.getResult().getOutputSample()), Y)


@pytest.mark.parametrize(
    ("x", "y", "words"),
    [
        (pd.DataFrame({"job": [1, 2, 3], "x2": X.x2}), Y, "columns"),
        (X.assign(X1=0.0).rename(columns={"x1": "x1 "}), Y, "columns"),
        (X, X[["x2"]], "columns"),
        (X, X.x2, "is the input"),
        (X.to_numpy(), Y[[2, 0, 1]], "index"),
        (X.iloc[[2, 0, 1]], Y, "index"),
        (X.iloc[[2, 0, 1]].reset_index(drop=True), Y[[2, 0, 1]], "index"),
        (X[:1].set_axis(["job-a"]), pd.Series({"job-b": 4.0}), "index"),
        (X[:1], pd.Series({"x2": 1.0}), "columns"),
    ],
)
def test_ambiguous_tables_are_refused(x, y, words):
    with pytest.raises(ValueError, match=words):
        two_inputs().tell(x, y)


@pytest.mark.parametrize("x", [X[:1].set_axis(["job-a"]), X.iloc[0], X[:1].to_numpy()])
def test_one_answer_may_be_labelled_by_its_job(x):
    algorithm = otak.AKMCS(make_event(ot.SymbolicFunction(["x1", "x2"], ["stress"], "stress := 1")))
    algorithm.tell(x, pd.Series({"job-a": 4.0}))
    assert np.ravel(algorithm.getResult().getOutputSample()).tolist() == [4.0]


MASKED = np.ma.masked_equal([4.0, -999.0, 6.0], -999.0)


@pytest.mark.parametrize(
    "y",
    [MASKED, list(MASKED), list(MASKED[:, None]), {"y0": MASKED}, MASKED.astype([("y0", float)])],
)
def test_a_masked_value_is_a_failed_call(y):
    (algorithm := configure(two_inputs(), FailedCallPolicy="skip")).tell(X, y)
    assert np.ravel(algorithm.getResult().getOutputSample()).tolist() == [4.0, 6.0]
    assert np.array_equal(algorithm.getResult().getFailedInputSample(), X[1:2])


def test_four_jobs_kept_out_then_a_verification(tmp_path):
    kept = []

    def come_back(anew=False):
        if anew or not kept:
            algorithm = otak.AdaptiveReliability(make_event("1 / 0"))
            kept[:] = [configure(algorithm, Journal=tmp_path / "j", MaximumCallsNumber=70)]
        return kept[0]

    out, seen, rng = [], [], generator()
    while out := out + np.array(come_back(len(seen) in (1, 6)).ask(4 - len(out))).tolist():
        assert np.array(come_back().getPendingSample()).tolist() == out and len(out) <= 4
        seen.append((len(out), *(x := out.pop(rng.integers(len(out))))))
        come_back().tell([x], [3 - x[0]])
    assert len({point[1:] for point in seen}) == len(seen) and seen[3][0] == 4  # past the design
    assert not come_back(True).verify(30).getHasConverged()
    while len(x := np.array((algorithm := come_back(True)).ask())):
        come_back().tell(x, 3 - x[:, 0])
    assert_holds(result := algorithm.getResult(), norm.sf(3))
    assert "Verified" in result.getStatusMessage() and result.getCallsNumber() == len(seen) + 30


def test_run_takes_over_the_jobs_still_out():
    algorithm = otak.AKMCS(make_event("2 - u1"))
    out = np.vstack([algorithm.ask(2), algorithm.ask(1)])
    algorithm.run()
    assert np.array_equal(algorithm.getResult().getInputSample()[:3], out)
