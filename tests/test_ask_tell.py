import numpy as np
import openturns as ot
import pandas as pd
import pytest
from helpers import TRUTH, assert_holds, bent, configure, make_event, solve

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

    told = solve(
        otak.AKMCS,
        named_event("22 - u1 / 1e10 + 0.3 * sin(2e7 * u2)"),
        Journal=tmp_path / "j",
        MaximumCallsNumber=12,
    ).getCallsNumber()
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
