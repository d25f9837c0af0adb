"""No answer stands against the calls: reliefs, corrupt outputs, discrete states, passing modes."""

import json

import numpy as np
import openturns as ot
import pytest
from helpers import (
    SEED,
    Counted,
    assert_agrees,
    assert_holds,
    configure,
    generator,
    make_event,
    solve,
)
from scipy.stats import norm

import otak
from otak.benchmark import scorecard
from otak.benchmark.composer import composed, states
from otak.benchmark.traps import TRAPS

DEFAULT = otak.AdaptiveReliability
QUICK = ("relief", "weak level", "collapse")


@pytest.mark.parametrize(
    "name",
    [
        n if n in QUICK else pytest.param(n, marks=pytest.mark.slow)
        for n in TRAPS
        if n not in ("two of five", "stale output")
    ],
)
def test_traps(name):
    """Each has been answered wrongly, and with confidence, by a factor of 1.8 or more.

    On the hardest, up to one run in ten spends its budget. Its interval must then hold, and a
    second run must give the answer.
    """
    for _ in range(2):
        trial = TRAPS[name]()
        configure(trial.algorithm, MaximumCallsNumber=400).run()
        ratio, covered = trial.judge(result := trial.algorithm.getResult())
        assert_agrees(result)
        if result.getHasConverged():
            break
        assert covered
    assert ratio == pytest.approx(1, abs=0.12)  # four times the target


def plane(a, b):
    return 2.5 - (a + b) / 2**0.5


@pytest.mark.parametrize("method", [DEFAULT, otak.AKMCS, otak.AKMIS])
@pytest.mark.parametrize("values", [[-999.0], [0.0], [1e4], [-999.0, -999.0]])
def test_corrupt_rows_are_set_aside_and_named(method, values):
    x = 0.7 * generator().normal(size=(20, 2))
    y, algorithm = plane(*x.T), method(make_event(Counted(plane).function))
    y[3 : 3 + len(values)] = values
    algorithm.setInitialDesign(x, y)
    algorithm.run()
    result = algorithm.getResult()
    assert_holds(result, norm.sf(2.5))
    assert np.array_equal(result.getSuspectInputSample(), x[3 : 3 + len(values)])
    assert "set aside as corrupt" in result.getStatusMessage()


def test_a_true_narrow_spike_is_kept():
    def spiked(a, b):
        return plane(a, b) - 9 * np.exp(-((a - 0.5) ** 2 + b**2) / 0.1**2)

    design = np.vstack([[0.5, 0.0], generator().normal(size=(19, 2))])
    model = Counted(spiked)
    result = solve(DEFAULT, make_event(model.function), InitialDesign=design, MaximumCallsNumber=26)
    assert np.sum(np.linalg.norm(np.subtract(model.points, [0.5, 0.0]), axis=1) < 0.011) == 2
    assert not len(result.getSuspectInputSample()) and result.getMetaModel()([0.5, 0.0])[0] < 0


@pytest.mark.parametrize(
    "hide", [lambda y: np.ma.masked_less(y, -99), lambda y: np.where(y < -99, np.nan, y)]
)
def test_a_masked_value_or_nan_among_earlier_runs_is_a_failed_call(hide):
    x = generator().normal(size=(20, 2)).clip(-1.5, 1.5)
    y, algorithm = plane(*x.T), DEFAULT(make_event(Counted(plane).function))
    y[3] = -999
    with pytest.raises(otak.FailedCallError, match='"skip"'):
        algorithm.setInitialDesign(x, hide(y))
    configure(algorithm, FailedCallPolicy="skip").setInitialDesign(x, hide(y))
    algorithm.run()
    assert np.array_equal(algorithm.getResult().getFailedInputSample(), x[3:4])
    assert_holds(algorithm.getResult(), norm.sf(2.5))


@pytest.mark.parametrize("budget", [40, 100])
def test_outputs_that_repeat_the_call_before_are_named_and_bound_nothing(budget):
    trial = TRAPS["stale output"]()
    trial.algorithm.setMaximumCallsNumber(budget)
    trial.algorithm.run()
    message = (result := trial.algorithm.getResult()).getStatusMessage()
    assert not result.getHasConverged() and trial.judge(result)[1]
    assert "repeat the output" in message and "operator" not in message


@pytest.mark.parametrize("formula", ["min(3 - u1, 1)", "3 - u1", "round(30 - 10 * u1) / 10"])
def test_a_plateau_or_an_idle_input_is_not_taken_for_a_stale_file(formula):
    assert "repeat" not in solve(DEFAULT, make_event(formula, 3)).getStatusMessage()


@pytest.mark.parametrize("method", [DEFAULT, otak.AKMCS])
def test_every_level_that_matters_is_called(method):
    inputs = ot.JointDistribution([ot.Normal(), states([0.3, 0.01, 0.3, 0.02, 0.37])])
    x = np.array(solve(method, make_event("2.5 - u1", inputs)).getInputSample())
    assert set(x[x[:, 0] > 1, 1]) == {0, 1, 2, 3, 4}


def test_levels_that_are_too_many_to_call_widen_the_interval():
    result = solve(
        DEFAULT, make_event("3 - u1", ot.JointDistribution([ot.Normal(), states([0.005] * 200)]))
    )
    low, high = np.ravel(
        [(i := result.getProbabilityConfidenceInterval()).getLowerBound(), i.getUpperBound()]
    )
    assert "never called" in result.getStatusMessage()
    assert high / result.getProbabilityEstimate() > 1.05 * result.getProbabilityEstimate() / low


def test_composed_references_agree_with_sampling_their_events():
    case, size = composed(SEED), 200_000
    gap = np.mean(case.event.getSample(size)) - case.probability
    assert abs(gap) < 4 * np.hypot(np.sqrt(case.probability / size), 0.01 * case.probability)


@pytest.mark.slow
def test_the_scorecard_pairs_a_run_with_a_stored_one(tmp_path, capsys):
    options = ["--composed=0", "--generated=0", "--papers=0", "--traps=2", "--only=collapse"]
    scorecard.main([str(old := tmp_path / "old.jsonl"), *options])
    runs = [json.loads(line) for line in old.read_text().splitlines()]
    old.write_text("".join(json.dumps(run | {"calls": run["calls"] + 5}) + "\n" for run in runs))
    scorecard.main([str(tmp_path / "new.jsonl"), "--against", str(old), *options])
    assert "| -5.0 ± 0.0 |" in capsys.readouterr().out
