import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import openturns as ot
import pytest
from helpers import METHODS, TRUTH, Counted, assert_holds, bent, configure, make_event, solve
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


def test_an_error_in_a_thread_keeps_the_rest_of_the_batch():
    model = Counted(lambda a, b: 1 / 0 if b[0] > 3 else bent(a, b))
    algorithm = otak.AKMCS(make_event(model.function))
    with ThreadPoolExecutor(3) as executor, pytest.raises(otak.FailedCallError, match="by zero"):
        configure(algorithm, Executor=executor).run()
    assert algorithm.getResult().getCallsNumber() == len(model.points) == 12


def test_calls_that_outlive_an_interruption_are_not_paid_again(tmp_path, request):
    former = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, former))
    together, release, log = threading.Barrier(2, timeout=60), threading.Event(), []

    def model(x):
        log.append(tuple(x))
        if len(log) <= 2 and together.wait() == 0:
            time.sleep(1)  # until every task has been handed over
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        release.wait(20)
        return [bent(*x)]

    algorithm = otak.AKMCS(make_event(ot.PythonFunction(2, 1, model)))
    with ThreadPoolExecutor(2) as executor:
        with pytest.raises(KeyboardInterrupt):
            configure(algorithm, Executor=executor, Journal=tmp_path / "j").run()
        release.set()
    assert len(otak.readJournal(tmp_path / "j")[0]) == 2
    configure(algorithm, Executor=None).run()
    assert len(set(log)) == len(log) == algorithm.getResult().getCallsNumber()


def test_processes():
    with ProcessPoolExecutor(2, get_context("spawn")) as executor:
        assert_holds(solve(otak.AKMCS, BENT, Executor=executor, BlockSize=2), TRUTH)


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


@pytest.mark.slow
def test_dask_with_a_worker_killed_in_mid_call(tmp_path):
    distributed = pytest.importorskip("distributed")
    flag = str(tmp_path / "killed")

    def model(x):
        import math
        import os

        if not os.path.exists(flag):
            open(flag, "w").close()
            os.kill(os.getpid(), 9)
        return [2 - x[0] + 0.3 * math.sin(2 * x[1])]

    event = make_event(ot.PythonFunction(2, 1, model))
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, distributed.Client(cluster) as client:
        result = solve(otak.AdaptiveReliability, event, Executor=client, BlockSize=2)
    assert os.path.exists(flag) and not len(result.getFailedInputSample())
    assert_holds(result, TRUTH)
