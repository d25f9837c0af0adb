"""What every method promises, whatever it computes."""

import copy
import io
import pickle
import sys

import numpy as np
import openturns as ot
import pytest
from helpers import (
    METHODS,
    TRUTH,
    Counted,
    assert_holds,
    bent,
    configure,
    make_event,
    set_seed,
    solve,
)

import otak
from otak.surrogates.compiled import compiler


@pytest.fixture
def model():
    return Counted(bent)


@pytest.fixture
def algorithm(model):
    return otak.AKMCS(make_event(model.function))


@pytest.mark.parametrize("method", METHODS)
def test_calls_are_counted_kept_and_never_repeated(method, model):
    algorithm = configure(method(make_event(model.function)), MaximumCallsNumber=14, BlockSize=3)
    algorithm.setInitialDesignSize(10)
    algorithm.run()
    assert len(model.points) == algorithm.getResult().getCallsNumber() <= 14
    algorithm.setMaximumCallsNumber(1000)
    algorithm.run()
    result = algorithm.getResult()
    assert_holds(result, TRUTH)
    assert len(np.unique(model.points, axis=0)) == len(model.points) == result.getCallsNumber()
    assert np.array_equal(model.points, result.getInputSample())
    assert np.ravel(result.getOutputSample()) == pytest.approx(bent(*np.transpose(model.points)))
    assert pickle.loads(pickle.dumps(result)).getVarianceEstimate() == result.getVarianceEstimate()


@pytest.mark.parametrize("method", [m for m in METHODS if m is not otak.AKIS])
def test_ask_and_tell_is_the_same_run(method, model):
    ran = solve(method, make_event(model.function))
    set_seed()
    algorithm = method(make_event(model.function))
    while len(x := algorithm.ask()):
        algorithm.tell(x, model.function(x))
    assert algorithm.getResult().getProbabilityEstimate() == ran.getProbabilityEstimate()
    assert algorithm.getResult().getInputSample() == ran.getInputSample()


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("MaximumCallsNumber", 13, "budget"),
        ("MaximumTimeDuration", 1e-9, "time limit"),
        ("StopCallback", lambda: True, "callback"),
    ],
)
def test_a_limit_gives_the_best_estimate_so_far(algorithm, capfd, name, value, reason):
    configure(algorithm, **{name: value}).run()
    result = algorithm.getResult()
    assert not result.getHasConverged()
    assert reason in result.getStatusMessage()
    assert result.getProbabilityConfidenceInterval(0.999).contains([TRUTH])
    assert reason in capfd.readouterr().err


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("MaximumCallsNumber", -1),
        ("MaximumCallsNumber", 5),
        ("MaximumCoefficientOfVariation", np.nan),
        ("MaximumTimeDuration", -1.0),
        ("BlockSize", 0),
        ("PopulationSize", 1e10),
        ("InitialDesignSize", 2.5),
        ("InitialDesign", [[1.0, 2.0, 3.0]]),
        ("InitialDesign", [[1.0, np.nan]]),
        ("LearningFunction", lambda mean, sd: 1.0),
        ("LearningFunction", otak.UFunction),
        ("Surrogate", ot.MaternModel(2)),
        ("StopCallback", 3),
    ],
)
def test_bad_settings_are_refused_before_any_call(algorithm, model, name, value):
    with pytest.raises((TypeError, ValueError)):
        configure(algorithm, **{name: value}).run()
    assert not model.points


@pytest.mark.parametrize("method", METHODS)
def test_every_setter_has_a_getter(method):
    assert all(hasattr(method, "g" + name[1:]) for name in dir(method) if name.startswith("set"))


def test_a_thousand_inputs_are_refused():
    with pytest.raises(ValueError, match="500 at most"):
        otak.AdaptiveReliability(make_event("3 - u1", 1000))


def test_a_result_opens_without_the_module_of_its_model(tmp_path, monkeypatch):
    (tmp_path / "my_solver.py").write_text("def g(x):\n    return [2 - x[0]]")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        result = solve(otak.AKMCS, make_event(ot.PythonFunction(2, 1, __import__("my_solver").g)))
        stored = pickle.dumps(result)
        assert pickle.loads(stored).getEvent().getFunction()([0.5, 0.0]) == [1.5]
    del sys.modules["my_solver"]
    assert str(twin := pickle.loads(stored)) == str(result)
    assert twin.getMetaModel()([2.0, 0.0])[0] == pytest.approx(0.0, abs=0.05)


def test_kernels_compile_without_a_cache_folder():
    names = {}
    exec("def double(x):\n    return 2 * x", names)  # with no file, numba finds no folder
    assert compiler("contract")(names["double"])(1.5) == 3.0


def test_no_result_before_a_run(algorithm):
    with pytest.raises(RuntimeError, match="run"):
        algorithm.getResult()


def test_given_outputs_are_not_paid_for(algorithm, model):
    x = 2 * np.array(ot.Normal(2).getSample(15))
    algorithm.setInitialDesign(x, bent(*x.T))
    algorithm.run()
    result = algorithm.getResult()
    assert result.getCallsNumber() == len(model.points) == len(result.getInputSample()) - 15


def test_a_tighter_target_goes_on_from_the_calls_made(algorithm, model):
    algorithm.run()
    calls = len(model.points)
    algorithm.run()
    assert len(model.points) == calls
    configure(algorithm, MaximumCoefficientOfVariation=0.01).run()
    assert algorithm.getResult().getCoefficientOfVariation() <= 0.01
    assert np.array_equal(algorithm.getResult().getInputSample(), model.points)


def test_silent_off_a_terminal(algorithm, capfd):
    percents = []
    configure(algorithm, ProgressCallback=percents.append).run()
    str(algorithm.getResult())
    assert capfd.readouterr() == ("", "")
    assert percents == sorted(percents) and percents[-1] == 100


def test_progress_bar_on_a_terminal(algorithm, model, monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda self: True})()
    monkeypatch.setattr(sys, "stderr", terminal)
    algorithm.run()
    assert f"100% {len(model.points)} calls" in terminal.getvalue()
    assert " more, " in terminal.getvalue()
    assert f"{algorithm.getResult().getProbabilityEstimate():.3e} in [" in terminal.getvalue()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda r: pickle.loads(pickle.dumps(r))])
def test_result_survives_copies(clone):
    case = otak.usecases.oscillator()
    before = repr(case.event)
    result = solve(otak.AKMCS, case.event)
    twin, mean = clone(result), case.distribution.getMean()
    assert isinstance(twin, ot.ProbabilitySimulationResult)
    assert str(twin) == str(result)
    assert twin.getHistory() == result.getHistory()
    assert twin.getMetaModel()(mean)[0] == pytest.approx(case.model(mean)[0], rel=0.02)
    assert twin.getInputSample().getDescription() == case.distribution.getDescription()
    assert twin.getVarianceEstimate() == twin.getSamplingVariance() + twin.getSurrogateVariance()
    assert repr(case.event) == before
