"""Calls that fail by accident, by a solver's code, by killing the script, or past their limit."""

import json
import pickle
import subprocess
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openturns as ot
import pytest
from helpers import SEED, TRUTH, Counted, assert_holds, bent, configure, make_event, solve
from scipy.stats import norm

import otak

METHOD = otak.AdaptiveReliability
DESIGN = [[0.0, 0.0], [1.0, 1.0], [-1.0, 0.5], [2.5, -1.0], [0.5, -2.0]]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "calls.jsonl"


def flaky(accident, times):
    """An event whose model has the `accident` so many `times` at each point, and its tries."""
    tries = Counter()

    def model(x):
        tries[tuple(x)] += 1
        return [accident() if tries[tuple(x)] <= times else bent(*x)]

    return make_event(ot.PythonFunction(2, 1, model)), tries


@pytest.mark.parametrize("mode", ["serial", "threads", "asynchronous"])
@pytest.mark.parametrize("accident", [lambda: 1 / 0, lambda: np.nan, lambda: -999.0])
def test_accidents_are_tried_again_and_paid_for(path, accident, mode):
    event, tries = flaky(accident, 2)
    settings = {"RetriesNumber": 2, "FailedCallValues": [-999.0], "Journal": path, "BlockSize": 2}
    with ThreadPoolExecutor(2) as pool:
        if mode != "serial":
            settings |= {"Executor": pool, "Asynchronous": mode == "asynchronous"}
        result = solve(METHOD, event, **settings)
    assert_holds(result, TRUTH)
    assert set(tries.values()) == {3} and not result.getFailedCallMessages()
    assert result.getCallsNumber() == tries.total()
    resumed = configure(METHOD(event), Journal=path, MaximumCallsNumber=0)
    resumed.run()
    assert resumed.getResult().getCallsNumber() == tries.total()


def test_the_tries_run_out_even_across_scripts(path):
    event, tries = flaky(lambda: np.nan, 99)
    settings = {"RetriesNumber": 2, "Journal": path, "InitialDesign": DESIGN}
    solve(METHOD, event, StopCallback=lambda: tries.total() == 2, **settings)
    with pytest.raises(otak.FailedCallError, match="nan"):
        solve(METHOD, event, **settings)
    assert tries == {(0.0, 0.0): 3}


def test_a_try_that_a_late_value_overtakes_is_counted(path):
    tries, second, kept = Counter(), threading.Event(), threading.Event()

    def model(x):
        tries[tuple(x)] += 1
        if tuple(x) == (0.0, 0.0):
            second.wait(60) if tries[0.0, 0.0] == 1 else (second.set(), kept.wait(60))
        return [bent(*x)]

    def stop():
        if '"late"' in path.read_text():
            kept.set()

    event = make_event(ot.PythonFunction(2, 1, model))
    settings = {"MaximumCallDuration": 1.0, "RetriesNumber": 1, "StopCallback": stop}
    with ThreadPoolExecutor(2) as pool:
        result = solve(METHOD, event, Journal=path, Executor=pool, InitialDesign=DESIGN, **settings)
    resumed = solve(METHOD, event, Journal=path, MaximumCallsNumber=0)
    assert tries[0.0, 0.0] == 2 and not result.getFailedCallMessages()
    assert result.getCallsNumber() == resumed.getCallsNumber() == tries.total()


def test_tries_stay_within_the_budget():
    event, tries = flaky(lambda: np.nan, 2)
    result = solve(METHOD, event, RetriesNumber=5, MaximumCallsNumber=7)
    assert tries.total() == result.getCallsNumber() == 7


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("RetriesNumber", -1),
        ("RetriesNumber", 2),  # ask() cannot try again
        ("FailedCallValues", -999.0),
        ("FailedCallValues", ["-999"]),
        ("FailedCallValues", [np.nan]),
    ],
)
def test_bad_settings_are_refused(name, value):
    with pytest.raises((TypeError, ValueError), match=r"etriesNumber|values must"):
        configure(METHOD(make_event("2 - u1")), **{name: value}).ask()


@pytest.mark.parametrize("code", [-999.0, float(np.float32(1e30))])
def test_a_code_for_failure_is_never_a_value(path, code):
    event = make_event(f"u2 == -2 ? {code!r} : 2 - u1")
    algorithm = configure(METHOD(event), FailedCallValues=[-999, 1e30], InitialDesign=DESIGN)
    algorithm = configure(pickle.loads(pickle.dumps(algorithm)), Journal=path)
    with pytest.raises(otak.FailedCallError, match="setFailedCallValues lists"):
        algorithm.run()
    assert np.array(algorithm.getResult().getFailedInputSample()).tolist() == DESIGN[-1:]
    assert np.array(otak.readJournal(path)[0]).tolist() == DESIGN[:-1]


@pytest.mark.parametrize("order", [1, -1])
def test_codes_apply_to_the_calls_of_a_journal(path, order):
    event = make_event(Counted(bent).function)
    first = configure(METHOD(event), Journal=path)
    first.tell([[0.0, 0.0], [0.1, 0.1]], [2.0, -999.0])
    with pytest.raises(RuntimeError, match="call setFailedCallValues first"):
        first.setFailedCallValues([-999.0])
    settings = [("Journal", path), ("FailedCallValues", [-999.0]), ("MaximumCallsNumber", 8)]
    result = solve(METHOD, event, **dict(settings[::order]))
    assert np.array(result.getFailedInputSample()).tolist() == [[0.1, 0.1]]
    assert result.getOutputSample().getMin()[0] > -999


def cut_history(stop, upper, blank=-999.0):
    """A response that grows, and that the solver gives up once it has passed `stop`."""

    def history(a, b):
        y = np.outer(np.linspace(0.2, 1.0, 9), a + 0.5 * b)
        y[1:][np.maximum.accumulate(y)[:-1] > stop] = blank
        return y

    return otak.WorstCaseEvent(Counted(history, outputs=9).function, ot.Normal(2), upper=upper)


@pytest.mark.parametrize("blank", [-999.0, np.nan])
@pytest.mark.parametrize("policy", ["raise", "skip", "failure"])
def test_a_history_cut_short_past_its_limit_is_a_failure(path, policy, blank):
    settings = {"FailedCallValues": [-999.0], "FailedCallPolicy": policy, "Journal": path}
    for _ in range(2):
        event = cut_history(3.0, 3.0, blank)
        result = solve(METHOD, event, InitialDesign=[*DESIGN, [4.0, 1.0]], **settings)
        assert_holds(result, norm.sf(3 / 1.25**0.5))
        assert not result.getFailedCallMessages()
        assert np.isnan(result.getOutputSample()[5]).tolist() == [False] * 6 + [True] * 3
    assert [4.0, 1.0] not in np.array(otak.readJournal(path)[0]).tolist()


def test_a_history_cut_short_before_its_limit_is_a_failed_call():
    with pytest.raises(otak.FailedCallError, match="-999"):
        solve(METHOD, cut_history(3.0, 4.0), FailedCallValues=[-999], InitialDesign=[[4.0, 1.0]])


SCRIPT = """
import os, sys
from concurrent.futures import ThreadPoolExecutor
import openturns as ot
import otak.engine.deaths

otak.engine.deaths._CAN_FORK = sys.argv[1] != "no fork"

def model(x):
    if x[0] == 1.0 and (sys.argv[1] != "innocent" or sys.argv[2] in "01"):
        (sys.exit if sys.argv[1] == "sys.exit" else os._exit)(9)
    return [2 - x[0]]

ot.RandomGenerator.SetSeed({seed})
output = ot.CompositeRandomVector(ot.PythonFunction(2, 1, model), ot.RandomVector(ot.Normal(2)))
algo = otak.AdaptiveReliability(ot.ThresholdEvent(output, ot.Less(), 0.0))
algo.setJournal("calls.jsonl")
algo.setFailedCallPolicy("skip")
algo.setInitialDesign({design})
algo.setStopCallback(lambda: len(otak.readJournal("calls.jsonl", failed=True)[0]) >= 4)
algo.setExecutor(ThreadPoolExecutor(2) if sys.argv[1] == "threads" else None)
algo.run()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it needs fork")
@pytest.mark.parametrize(
    ("kind", "deaths", "error"),
    [
        ("serial", 2, "crashed its process"),
        pytest.param("threads", 2, "crashed its process", marks=pytest.mark.slow),
        pytest.param("sys.exit", 2, "crashed its process", marks=pytest.mark.slow),
        pytest.param("no fork", 3, "interpreter died", marks=pytest.mark.slow),
        pytest.param("innocent", 2, None, marks=pytest.mark.slow),
    ],
)
def test_a_script_gets_past_a_point_that_kills_it(path, kind, deaths, error):
    for life in range(deaths + 1):
        command = [sys.executable, "-c", SCRIPT.format(seed=SEED, design=DESIGN), kind, str(life)]
        ended = subprocess.run(command, cwd=path.parent, capture_output=True, text=True)
        assert ended.returncode == (9 if life < deaths else 0), ended.stderr
        assert ("{'X0': 1.0, 'X1': 1.0}" in ended.stderr) == (life > 0)
    lines = map(json.loads, path.read_text().splitlines())
    calls = {tuple(line["x"]): line for line in lines if "x" in line}
    killer = calls.pop((1.0, 1.0))
    assert error in killer["error"] if error else killer["y"] == [1.0]
    assert len(calls) >= 3 and all("y" in call for call in calls.values())
