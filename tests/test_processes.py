"""What the calls of one process share, and what is left when a script dies."""

import contextlib
import ctypes
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import openturns as ot
import psutil
import pytest
from helpers import configure, make_event

import otak

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="it needs fork and signals")


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def wrapper(root, manner="stays"):
    """It passes its value through a file with a relative name, in a folder of its own."""

    def call(x):
        home, folder = os.getcwd(), tempfile.mkdtemp(dir=root)
        try:
            if manner == "compiled":
                ctypes.CDLL(None).chdir(os.fsencode(folder))
            else:
                os.chdir(folder)
            Path("value").write_text(repr(2.5 - x[0]))
            time.sleep(0.02)
            return [float(Path("value").read_text())]
        except Exception:
            if manner != "catches":
                raise
            return [0.0]
        finally:
            if manner in ("returns", "catches"):
                os.chdir(home)

    return call


def study(model, **settings):
    model = model if isinstance(model, ot.Function) else ot.PythonFunction(2, 1, model)
    defaults = {"Journal": "calls.jsonl", "MaximumCallsNumber": 6, "FailedCallPolicy": "skip"}
    return configure(otak.AdaptiveReliability(make_event(model)), **defaults | settings)


def assert_refused(algorithm, folder):
    with pytest.raises(RuntimeError, match="changes the working folder"):
        algorithm.run()
    assert not len(otak.readJournal(folder / "calls.jsonl", failed=True)[0])


def assert_right(algorithm, folder):
    algorithm.run()
    x, y = map(np.array, otak.readJournal(folder / "calls.jsonl"))
    assert len(x) == 6 and np.array_equal(y[:, 0], 2.5 - x[:, 0])
    assert list(folder.rglob("*.jsonl")) == [folder / "calls.jsonl"]


@pytest.mark.parametrize("asynchronous", [False, True])
@pytest.mark.parametrize(
    "manner", ["stays", "returns", "catches", pytest.param("compiled", marks=linux_only)]
)
def test_chdir_on_threads_keeps_no_value_and_marks_no_point(manner, asynchronous, tmp_path):
    with ThreadPoolExecutor(3) as executor:
        settings = {"Executor": executor, "Asynchronous": asynchronous, "RetriesNumber": 1}
        assert_refused(study(wrapper(tmp_path, manner), **settings), tmp_path)
        os.chdir(tmp_path)
        assert_right(study(lambda x: [2.5 - x[0]], **settings), tmp_path)


def test_chdir_on_the_threads_of_the_model_itself_is_refused(tmp_path):
    def rows(x):
        with ThreadPoolExecutor(3) as own:
            return list(own.map(wrapper(tmp_path), np.array(x).tolist()))

    assert_refused(study(ot.PythonFunction(2, 1, func_sample=rows), BlockSize=3), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("processes", "workers", "threads", "check"),
    [(False, 2, 1, assert_refused), (True, 1, 2, assert_refused), (True, 2, 1, assert_right)],
)
def test_chdir_on_dask(processes, workers, threads, check, tmp_path):
    distributed = pytest.importorskip("distributed")
    shape = {"processes": processes, "n_workers": workers, "threads_per_worker": threads}
    place = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(**shape, **place) as client:
        check(study(wrapper(tmp_path, "returns"), Executor=client), tmp_path)


@pytest.mark.parametrize("kind", ["serial", "timed", "block", "one thread", "processes"])
def test_chdir_is_safe_for_a_call_that_has_its_process_alone(kind, tmp_path):
    model = wrapper(tmp_path)
    with ThreadPoolExecutor(1) as thread, ProcessPoolExecutor(2) as processes:
        settings = {
            "timed": {"MaximumCallDuration": 600.0},
            "block": {"BlockSize": 3},
            "one thread": {"Executor": thread},
            "processes": {"Executor": processes},
        }
        if kind == "block":
            model = ot.PythonFunction(2, 1, func_sample=lambda x: [*map(wrapper(tmp_path), x)])
        assert_right(study(model, **settings.get(kind, {})), tmp_path)


@linux_only
@pytest.mark.filterwarnings("ignore:.*fork")
def test_threads_may_stay_where_they_are_and_their_children_may_move(tmp_path):
    def model(x):
        os.chdir(tmp_path)
        subprocess.run(["true"], preexec_fn=lambda: os.chdir(".."), check=True)
        return [2.5 - x[0]]

    with ThreadPoolExecutor(2) as executor:
        assert_right(study(model, Executor=executor), tmp_path)


SCRIPT = """
import multiprocessing, subprocess, sys
from concurrent.futures import ProcessPoolExecutor
import openturns as ot, otak

COMMAND = ["sh", "-c", 'echo $$ $PPID >> "$0"; exec sleep 600', sys.argv[1]]

def two_programs(x):
    subprocess.run(COMMAND)
    subprocess.run(COMMAND)
    return [1.0]

if __name__ == "__main__":
    outputs = {"y": (None, "y = (.*)")}
    model = otak.ExternalModel([*COMMAND, "{{ a }}"], inputs=["a"], outputs=outputs)
    if sys.argv[2] == "wrapper":
        model = ot.PythonFunction(1, 1, two_programs)
    output = ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal()))
    algo = otak.AdaptiveReliability(ot.ThresholdEvent(output, ot.Less(), 0.0))
    algo.setExecutor(ProcessPoolExecutor(2, multiprocessing.get_context(sys.argv[3])))
    algo.run()
"""


def eventually(condition):
    for _ in range(600):
        if condition():
            return True
        time.sleep(0.1)
    return False


@linux_only
@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "start", "end"),
    [
        ("external", "fork", "terminate"),
        ("wrapper", "fork", "terminate"),
        ("wrapper", "forkserver", "kill"),
    ],
)
def test_a_script_that_is_ended_leaves_no_worker_and_no_solver(model, start, end, tmp_path):
    def living():
        for pid in log.read_text().split():
            with contextlib.suppress(psutil.NoSuchProcess):
                if (process := psutil.Process(int(pid))).status() != psutil.STATUS_ZOMBIE:
                    yield process

    (log := tmp_path / "pids").touch()
    (tmp_path / "script.py").write_text(SCRIPT)
    with subprocess.Popen([sys.executable, "script.py", log, model, start]) as script:
        try:
            assert eventually(lambda: len(list(living())) == 4)
            getattr(script, end)()
            assert eventually(lambda: not any(living()))
        finally:
            for process in [script, *living()]:
                process.kill()


KERNEL = """
from otak.surrogates.compiled import compiler

@compiler()
def double(x):
    return 2 * x
"""


@pytest.mark.parametrize("share", [0.0, 0.5])
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_cache_file_that_was_cut_short_is_written_again(suffix, share, tmp_path, monkeypatch):
    def loaded():
        exec(compile(KERNEL, str(source), "exec"), names := {"__name__": "__main__"})
        assert names["double"](1.5) == 3.0
        return bool(names["double"].stats.cache_hits)

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    (source := tmp_path / "kernel.py").write_text(KERNEL)
    assert [loaded(), loaded()] == [False, True]
    (path,) = tmp_path.rglob(f"*.{suffix}")
    os.truncate(path, int(share * path.stat().st_size))
    assert [loaded(), loaded()] == [False, True]
