import gc
import itertools
import os
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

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
    generator,
    make_event,
    solve,
)
from scipy.spatial.distance import pdist

import otak

BENT = make_event("2 - u1 + 0.3 * sin(2 * u2)")


@pytest.mark.parametrize("method", METHODS)
def test_blocks_reach_the_model_whole_and_spread(method):
    blocks = []

    def rows(x):
        blocks.append(np.array(x))
        return bent(*blocks[-1].T)[:, None]

    result = solve(method, make_event(ot.PythonFunction(2, 1, func_sample=rows)), BlockSize=4)
    assert_holds(result, TRUTH)
    assert max(map(len, blocks)) == 4 and np.mean([len(block) for block in blocks]) > 2
    assert min(pdist(block).min() for block in blocks if len(block) > 1) > 0


def test_calls_run_side_by_side():
    together = threading.Barrier(4, timeout=60)

    def model(x):
        together.wait()
        return [bent(*x)]

    with ThreadPoolExecutor(4) as executor:
        settings = {"Executor": executor, "BlockSize": 4, "MaximumCallsNumber": 12}
        result = solve(otak.AKMCS, make_event(ot.PythonFunction(2, 1, model)), **settings)
    assert len(result.getInputSample()) == 12


def test_an_error_in_a_thread_keeps_the_running_calls():
    model = Counted(lambda a, b: 1 / 0 if b[0] > 3 else bent(a, b))
    algorithm = otak.AKMCS(make_event(model.function))
    with ThreadPoolExecutor(3) as executor, pytest.raises(otak.FailedCallError, match="by zero"):
        configure(algorithm, Executor=executor).run()
    assert algorithm.getResult().getCallsNumber() == len(model.points)


@pytest.mark.parametrize("method", [otak.AdaptiveReliability, otak.AKMCS])
def test_a_seed_repeats_a_run_whichever_call_ends_first(method, tmp_path):
    def run(pauses, journal=None, executor=None):
        pause = itertools.cycle(pauses)
        model = Counted(lambda a, b: time.sleep(next(pause)) or bent(a, b))
        ot.RandomGenerator.SetSeed(int(generator().integers(2**31)))
        algorithm = configure(method(make_event(model.function)), BlockSize=3, Executor=executor)
        if journal:
            algorithm.setJournal(tmp_path / journal)
        algorithm.run()
        result = algorithm.getResult()
        return (result.getInputSample(), result.getProbabilityEstimate()), len(model.points)

    alone, calls = run([0])
    with ThreadPoolExecutor(3) as executor:
        assert run([0.04, 0.02, 0], "first", executor) == (alone, calls)
        assert run([0.02, 0, 0.04], "second", executor) == (alone, calls)
        assert run([0], "first", executor) == (alone, 0)
    # Each call was written as it ended, and not held back for those before it.
    assert otak.readJournal(tmp_path / "first")[0] != alone[0]


@pytest.mark.parametrize("method", METHODS)
def test_an_asynchronous_run_holds_and_resumes_for_nothing(method, tmp_path):
    rng = generator()
    model = Counted(lambda a, b: time.sleep(rng.uniform(0, 0.02)) or bent(a, b))
    with ThreadPoolExecutor(4) as executor:
        settings = {"Executor": executor, "Asynchronous": True, "Journal": tmp_path / "j"}
        first = solve(method, make_event(model.function), **settings)
        assert_holds(first, TRUTH)
        if method in (otak.AdaptiveReliability, otak.AKMCS):
            assert str(solve(method, make_event(model.function), **settings)) == str(first)
    assert len(np.unique(model.points, axis=0)) == len(model.points) == first.getCallsNumber()


def test_a_slow_call_does_not_hold_up_the_others():
    count, overtaken = itertools.count(1), threading.Event()

    def model(x):
        if (number := next(count)) == 16:
            overtaken.set()
        assert number != 1 or overtaken.wait(60)
        return [bent(*x)]

    with ThreadPoolExecutor(3) as executor:
        settings = {"Executor": executor, "Asynchronous": True, "MaximumCallsNumber": 16}
        result = solve(otak.AKMCS, make_event(ot.PythonFunction(2, 1, model)), **settings)
    assert len(result.getInputSample()) == 16 == next(count) - 1


@pytest.mark.parametrize(
    ("settings", "verb"), [({"Asynchronous": True}, "run"), ({"MaximumCallDuration": 1.0}, "ask")]
)
def test_a_setting_without_effect_is_refused(settings, verb):
    with pytest.raises(ValueError, match=r"setExecutor|tell"):
        getattr(configure(otak.AKMCS(BENT), **settings), verb)()


@pytest.mark.parametrize("workers", [0, 2])
def test_a_stop_leaves_queued_calls_alone(workers):
    log = []
    event = make_event(ot.PythonFunction(2, 1, lambda x: log.append(tuple(x)) or [bent(*x)]))
    with ThreadPoolExecutor(2) as executor:
        settings = {"Executor": executor if workers else None, "StopCallback": lambda: len(log) > 2}
        result = solve(otak.AKMCS, event, BlockSize=12, **settings)
    assert result.getCallsNumber() == len(log) <= 3 + workers


@pytest.mark.parametrize("workers", [0, 1])
def test_a_hung_call_fails_by_name_and_its_late_value_is_kept(workers, tmp_path):
    log, release = [], threading.Event()

    def model(x):
        log.append(tuple(x))
        return [bent(*x)] if len(log) > 1 or release.wait(60) else None

    algorithm = otak.AKMCS(make_event(ot.PythonFunction(2, 1, model)))
    with ThreadPoolExecutor(1) as executor:
        configure(algorithm, Executor=executor if workers else None, Journal=tmp_path / "j")
        with pytest.raises(otak.FailedCallError, match=r"limit of 0\.1 s") as caught:
            configure(algorithm, MaximumCallDuration=0.1).run()
        assert repr(log[0][0]) in str(caught.value)
        # The model may not bear two calls at once, so none starts beside the one that hangs.
        with pytest.raises(RuntimeError, match="Every worker is held"):
            algorithm.run()
        assert len(log) == 1
        release.set()
        configure(algorithm, MaximumCallDuration=60.0, MaximumCallsNumber=5).run()
    again = solve(otak.AKMCS, algorithm.getEvent(), Journal=tmp_path / "j", MaximumCallsNumber=5)
    for result in (algorithm.getResult(), again):
        assert len(result.getInputSample()) == result.getCallsNumber() == len(log) == 5


def logging_model(path, crash):
    def model(x):
        with open(path, "a") as log:
            print(*x, file=log)
        return crash() if x[1] > 4 else [2 - x[0] + 0.3 * np.sin(2 * x[1])]

    return model


DESIGN = {"InitialDesign": [[0.0, 0.0], [1.0, 4.5], [2.0, 1.0], [3.0, -1.0]], "BlockSize": 4}
DESIGN |= {"MaximumCallsNumber": 4, "FailedCallPolicy": "skip"}


def assert_only_the_culprit_failed(result):
    assert np.array(result.getFailedInputSample()).tolist() == [[1.0, 4.5]]
    assert len(result.getInputSample()) == 3


def test_n_cpus_pays_once_when_a_point_raises(tmp_path):
    model = ot.PythonFunction(2, 1, logging_model(tmp_path / "log", lambda: 1 / 0), n_cpus=2)
    assert_only_the_culprit_failed(solve(otak.AKMCS, make_event(model), **DESIGN))
    assert len(np.loadtxt(tmp_path / "log")) == 4


def test_the_garbage_collector_is_not_taken_for_the_model(tmp_path):
    """Its callbacks can be the first Python code to run in a call."""
    event = make_event(ot.PythonFunction(2, 1, logging_model(tmp_path / "log", lambda: 1 / 0)))
    thresholds = gc.get_threshold()
    gc.callbacks.append(lambda *_: None)
    gc.set_threshold(1, 10**9, 10**9)
    try:
        assert_only_the_culprit_failed(solve(otak.AKMCS, event, **DESIGN))
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.pop()
    assert gc.isenabled()


@pytest.mark.parametrize("start", [None, "spawn"])
def test_a_crash_on_a_process_pool_is_its_points_alone(start, tmp_path):
    model = ot.PythonFunction(2, 1, logging_model(tmp_path / "log", lambda: os._exit(3)))
    with ProcessPoolExecutor(2, get_context(start)) as executor:
        result = solve(otak.AKMCS, make_event(model), Executor=executor, **DESIGN)
    assert_only_the_culprit_failed(result)
    assert "crashed" in result.getFailedCallMessages()[0]


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_an_executor_that_does_not_tell_its_settings_still_serves(kind, monkeypatch):
    """A later Python may keep them under other names."""
    monkeypatch.setattr("otak.evaluation.executors._settings", lambda *arguments: None)
    with kind(2) as executor:
        assert_holds(solve(otak.AdaptiveReliability, BENT, Executor=executor, BlockSize=2), TRUTH)


def test_calls_after_a_hung_one_have_the_initializer_of_their_pool():
    own, others_ended, count = threading.local(), threading.Event(), itertools.count(1)

    def model(x):
        if x[1] > 4:
            others_ended.wait(60)
        elif next(count) == 6:
            others_ended.set()
        return [own.capacity - x[0]]

    with ThreadPoolExecutor(2, initializer=lambda: setattr(own, "capacity", 2.0)) as executor:
        algorithm = otak.AKMCS(make_event(ot.PythonFunction(2, 1, model)))
        configure(algorithm, Executor=executor, MaximumCallDuration=0.5, **DESIGN).run()
        assert_only_the_culprit_failed(algorithm.getResult())
        configure(algorithm, MaximumCallDuration=60.0, MaximumCallsNumber=7).run()
        others_ended.set()
    assert len(algorithm.getResult().getInputSample()) >= 6


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_time_behind_the_tasks_of_others_is_not_call_time(kind):
    settings = DESIGN | {"FailedCallPolicy": "raise"}
    with kind(1) as executor:
        solve(otak.AKMCS, BENT, Executor=executor, **settings)  # the worker has its imports
        executor.submit(time.sleep, 2.0)
        result = solve(otak.AKMCS, BENT, Executor=executor, MaximumCallDuration=1.0, **settings)
    assert len(result.getInputSample()) == result.getCallsNumber() == 4


def test_a_call_that_hangs_in_a_process_fails(tmp_path):
    def hang():
        while not (tmp_path / "go").exists():
            time.sleep(0.01)

    model = ot.PythonFunction(2, 1, logging_model(tmp_path / "log", hang))
    with ProcessPoolExecutor(2) as executor:
        settings = {"Executor": executor, "MaximumCallDuration": 2.0}
        try:
            result = solve(otak.AKMCS, make_event(model), **settings, **DESIGN)
        finally:
            (tmp_path / "go").touch()
    assert_only_the_culprit_failed(result)


def scripted(monkeypatch, text):
    """A model as a script defines it, with a global."""
    monkeypatch.setattr(main := sys.modules["__main__"], "numpy", np, raising=False)
    monkeypatch.setattr(main, "model", None, raising=False)
    exec(f"def model(x):\n    return {text}", vars(main))
    return make_event(ot.PythonFunction(2, 1, main.model))


def test_new_processes_get_the_globals_of_the_script(monkeypatch):
    event = scripted(monkeypatch, "[2 - x[0] + 0.3 * numpy.sin(2 * x[1])]")
    with ProcessPoolExecutor(2, get_context("spawn")) as executor:
        assert_holds(solve(otak.AKMCS, event, Executor=executor, BlockSize=2), TRUTH)


def test_a_model_that_cannot_be_pickled_is_refused():
    stream = (value for value in [1.0])
    algorithm = otak.AKMCS(make_event(ot.PythonFunction(2, 1, lambda x: [next(stream)])))
    with ProcessPoolExecutor(1) as executor, pytest.raises(TypeError, match="cannot be pickled"):
        algorithm.setExecutor(executor)


def test_a_dead_executor_is_not_a_failed_call():
    executor = ThreadPoolExecutor(1)
    executor.shutdown()
    algorithm = configure(otak.AKMCS(BENT), Executor=executor, FailedCallPolicy="failure")
    with pytest.raises(RuntimeError, match="executor could not run"):
        algorithm.run()
    assert algorithm.getResult().getCallsNumber() == 0


@pytest.fixture
def client():
    distributed = pytest.importorskip("distributed")
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    worker = {"n_workers": 1, "threads_per_worker": 2, "resources": {"licence": 1}}
    with distributed.LocalCluster(**worker, **addresses) as cluster:
        cluster.scheduler.allowed_failures = 0  # each death costs a new worker's start
        with distributed.Client(cluster) as client:
            yield client


@pytest.mark.slow
def test_a_crash_on_a_dask_worker_is_its_points_alone(client, monkeypatch):
    text = (
        "__import__('os')._exit(3) if x[1] > 4 else __import__('time').sleep(0.5) or [numpy.sum(x)]"
    )
    result = solve(otak.AKMCS, scripted(monkeypatch, text), Executor=client, **DESIGN)
    assert_only_the_culprit_failed(result)


@pytest.mark.slow
def test_ctrl_c_under_dask_keeps_the_running_calls_and_starts_no_more(client, tmp_path):
    def model(x):
        import time

        (tmp_path / f"{x[0]}.job").touch()
        while not (tmp_path / "go").exists():
            time.sleep(0.01)
        time.sleep(1)
        return [1.0]

    def ctrl_c():
        if len(list(tmp_path.glob("*.job"))) == 2:
            (tmp_path / "go").touch()
            raise KeyboardInterrupt

    event, settings = make_event(ot.PythonFunction(2, 1, model)), {"Journal": tmp_path / "j"}
    with pytest.raises(KeyboardInterrupt):
        solve(otak.AKMCS, event, Executor=client, StopCallback=ctrl_c, **settings, **DESIGN)
    assert len(otak.readJournal(tmp_path / "j")[0]) == len(list(tmp_path.glob("*.job"))) >= 2


@pytest.mark.slow
def test_waiting_for_a_licence_on_dask_is_not_call_time(client, tmp_path):
    licensed = client.get_executor(resources={"licence": 1})
    event = make_event(ot.PythonFunction(2, 1, logging_model(tmp_path / "log", lambda: [1.0])))
    solve(otak.AKMCS, event, Executor=licensed, **DESIGN)  # the worker has its imports
    other = licensed.submit(time.sleep, 3.0)
    settings = DESIGN | {"Executor": licensed, "MaximumCallDuration": 1.5}
    settings |= {"FailedCallPolicy": "raise"}
    assert len(solve(otak.AKMCS, event, **settings).getInputSample()) == 4 and other.done()
    slow = logging_model(tmp_path / "log", lambda: time.sleep(3) or [1.0])
    with pytest.raises(otak.FailedCallError, match=r"4\.5.*limit of 1\.5 s"):
        solve(otak.AKMCS, make_event(ot.PythonFunction(2, 1, slow)), **settings)


@pytest.mark.slow
@pytest.mark.parametrize(("retries", "failed"), [(1, 1), (2, 0)])
def test_the_retries_of_dask_fire(client, retries, failed, tmp_path):
    def third_time_lucky():
        return [1 / ((tmp_path / "log").read_text().count("4.5") == 3)]

    event = make_event(ot.PythonFunction(2, 1, logging_model(tmp_path / "log", third_time_lucky)))
    result = solve(otak.AKMCS, event, Executor=client.get_executor(retries=retries), **DESIGN)
    assert ["by zero" in message for message in result.getFailedCallMessages()] == [True] * failed
    assert len(np.loadtxt(tmp_path / "log")) == 4 + retries
