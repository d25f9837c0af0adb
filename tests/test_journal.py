import errno
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import openturns as ot
import pytest
from helpers import (
    METHODS,
    SEED,
    TRUTH,
    Counted,
    assert_holds,
    bent,
    configure,
    generator,
    make_event,
    solve,
)
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from scipy.stats import norm

import otak
from otak.benchmark.suites import chaos

VERSION_1 = Path(__file__).parent / "data" / "version-1.jsonl"
LAST = VERSION_1.read_bytes().splitlines(keepends=True)[-1]
PLANE = make_event("2 - u1")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "calls.jsonl"


@pytest.mark.parametrize("method", METHODS)
def test_the_same_script_resumes_and_then_pays_nothing(method, path):
    model, results = Counted(bent), []
    for limit in (19, 10**6, 10**6):
        stop = {"StopCallback": lambda limit=limit: len(model.points) >= limit}
        results.append(solve(method, make_event(model.function), Journal=path, **stop))
        assert results[-1].getCallsNumber() == len(model.points)
    assert_holds(results[1], TRUTH)
    assert str(results[2]) == str(results[1])
    assert len(np.unique(model.points, axis=0)) == len(model.points)
    assert np.array_equal(otak.readJournal(path)[0], model.points)


def test_it_serves_another_method_threshold_and_distribution(path):
    model = Counted(lambda a, b: 2 - a)
    solve(otak.AKMCS, make_event(model.function), Journal=path)
    before = len(model.points)
    inputs = ot.JointDistribution([ot.Normal(0.2, 0.9), ot.Uniform(-3.0, 3.0)])
    result = solve(
        otak.AdaptiveReliability, make_event(model.function, inputs, None, -0.5), Journal=path
    )
    assert_holds(result, norm.sf(2.3 / 0.9))
    assert np.array_equal(result.getInputSample(), model.points)
    assert len(model.points) - before < before


def test_version_1_opens_whole(path):
    shutil.copy(VERSION_1, path)
    x, y = otak.readJournal(path, failed=True)
    assert np.array(x).tolist() == [[0.1, -0.1 - 0.2], [1.5, 2], [-1, 7], [2.12346, -1]]
    assert np.array_equal(np.ravel(y), [1.9, 0.5, np.nan, -0.12346], equal_nan=True)
    algorithm = configure(otak.AKMCS(PLANE), Journal=path)
    assert list(algorithm.ask()[0]) == [-2.0, 0.5]
    algorithm.run()
    assert_holds(algorithm.getResult(), norm.sf(2))
    assert algorithm.getResult().getFailedCallMessages() == ["RuntimeError: diverged"]
    assert path.read_bytes().startswith(VERSION_1.read_bytes())


finite = st.floats(allow_nan=False, allow_infinity=False)


@seed(SEED)
@settings(max_examples=2, deadline=None, database=None)
@given(st.lists(st.tuples(finite, finite), min_size=2, max_size=3), st.text(max_size=4))
def test_cut_at_every_byte(tmp_path_factory, rows, name):
    path = tmp_path_factory.mktemp("cut") / "calls.jsonl"
    inputs = ot.Normal(2)
    inputs.setDescription(["é" + name.replace("\0", ""), 'a"\n'])
    event = make_event("u1", inputs)
    x, y = np.array([(i, a) for i, (a, _) in enumerate(rows)]), np.array(rows)[:, 1:]
    configure(otak.AKMCS(event), Journal=path).tell(x, y)
    whole = path.read_bytes()
    for cut in range(len(whole) + 1):
        path.write_bytes(whole[:cut])
        algorithm = configure(otak.AKMCS(event), Journal=path)
        kept = max(whole[: cut + 1].count(b"\n") - 1, 0)
        assert np.array(otak.readJournal(path)[1]).tobytes() == y[:kept].tobytes()
        algorithm.tell(x, y)
        assert path.read_bytes() == whole


def test_a_torn_line_is_dropped_with_a_warning(path, capfd):
    path.write_bytes(VERSION_1.read_bytes()[:-20])
    assert len(otak.readJournal(path)[0]) == 2
    assert "torn" in capfd.readouterr().err


def test_what_an_editor_does_is_read(path):
    path.write_bytes(b"\xef\xbb\xbf" + VERSION_1.read_bytes().replace(b"\n", b"\r\n\r\n").strip())
    configure(otak.AKMCS(PLANE), Journal=path).tell([[0.0, 0.0]], [2.0])
    assert np.ravel(otak.readJournal(path)[1]).tolist() == [1.9, 0.5, -0.12346, 2.0]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (b'"version": 1', b'"version": 3', "version 3, newer"),
        (b'["X0", "X1"]', b'["X0", "X1", "X2"]', "line 2"),
        (b'["u1", "u2"]', b'["u2", "u1"]', "names"),
        (b'["y0"]', b'["stress"]', "components"),
        (b"[1.9]", b"[1.9", "line 2"),
        (b"[1.9]", b"[NaN]", "line 2"),
        (b"[1.9]", b'["__import__(1)"]', "line 2"),
        (b"[1.5, 2.0]", b"[0.1, -0.30000000000000004]", "line 3.*other outputs"),
        (LAST, LAST.strip() + b",", "line 9"),
        (LAST, LAST.strip().replace(b"]}", b"],}"), "line 9"),
        (VERSION_1.read_bytes(), b"E,A,P", "not an otak journal"),
    ],
)
def test_damage_and_strangers_are_refused_untouched(path, old, new, words):
    path.write_bytes(text := VERSION_1.read_bytes().replace(old, new))
    with pytest.raises(otak.JournalError, match=words):
        otak.AKMCS(PLANE).setJournal(path)
    assert path.read_bytes() == text


def test_another_dimension_is_refused(path):
    with pytest.raises(otak.JournalError, match="dimension is 2, not 3"):
        otak.AKMCS(make_event("u1", 3)).setJournal(shutil.copy(VERSION_1, path))


def test_a_second_live_writer_is_refused(path):
    second = configure(otak.AKMCS(PLANE), Journal=path)

    def intrude():
        with pytest.raises(otak.JournalError, match="another writer"):
            second.run()

    first = solve(otak.AKMCS, PLANE, Journal=path, StopCallback=intrude)
    second.run()
    assert second.getResult().getInputSample()[:12] == first.getInputSample()[:12]


def test_jobs_that_tell_at_once_take_turns(path):
    def job(i):
        configure(otak.AKMCS(PLANE), Journal=path).tell([[i, 0.0]], [2.0 - i])

    with ThreadPoolExecutor(8) as jobs:
        list(jobs.map(job, range(8)))
    assert sorted(np.ravel(otak.readJournal(path)[1])) == list(range(-5, 3))


def test_a_huge_line_is_refused_unread(path):
    with open(shutil.copy(VERSION_1, path), "ab") as file:
        file.truncate(10**9)  # a hole, which takes no room
    with pytest.raises(otak.JournalError, match=r"line 10.*limit of 50 MB"):
        otak.readJournal(path)


@pytest.mark.skipif(sys.platform == "win32", reason="an open file cannot be replaced")
@pytest.mark.parametrize("at", [8, 14])
@pytest.mark.parametrize("edit", ["replaced", "in place", "deleted"])
def test_a_journal_edited_during_a_run_loses_nothing(path, edit, at):
    def formula(a, b):
        if len(model.points) == at:
            stale = b"".join(path.read_bytes().splitlines(keepends=True)[:4])
            if edit != "in place":
                path.unlink()
            if edit != "deleted":
                path.write_bytes(stale)
        return 2 - a + 0.3 * np.sin(2 * b)

    model = Counted(formula)
    solve(otak.AKMCS, make_event(model.function), Journal=path, MaximumCallsNumber=14)
    assert np.array_equal(otak.readJournal(path)[0], model.points)


def with_parameter(value, formula="k - u1"):
    return ot.ParametricFunction(ot.SymbolicFunction(["u1", "u2", "k"], [formula]), [2], [value])


@pytest.mark.parametrize(
    ("model", "words"),
    [(with_parameter(2 + 1e-9), "parameters"), (with_parameter(2.0, "k - u2"), "formula")],
)
def test_a_changed_model_is_seen(path, model, words):
    configure(otak.AKMCS(make_event(with_parameter(2.0))), Journal=path).tell([[0, 0]], [2.0])
    otak.AKMCS(make_event(with_parameter(2.0, "k-u1"))).setJournal(path)
    with pytest.raises(otak.JournalError, match=words):
        otak.AKMCS(make_event(model)).setJournal(path)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("old", "new"), [("a", "b"), ("a", None), (None, "b")])
def test_another_model_version_is_refused_in_any_order(path, old, new, order):
    def tell(version):
        settings = [("Journal", path)] + [("ModelVersion", version)] * bool(version)
        algorithm = configure(otak.AKMCS(PLANE), **dict(settings[::order]))
        algorithm.tell([[0.0, 0.0]], [2.0])

    tell(old)
    tell(old)
    before = path.read_bytes()
    with pytest.raises(otak.JournalError, match=f"{old!r}, not {new!r}"):
        tell(new)
    assert path.read_bytes() == before


def test_a_verification_is_paid_for_once(path):
    def script(stop=10**6):
        algorithm = otak.AdaptiveReliability(make_event(model.function))
        configure(algorithm, Journal=path).run()
        learnt.append(algorithm.getResult().getProbabilityEstimate())
        before = len(model.points)
        algorithm.setStopCallback(lambda: len(model.points) - before >= stop)
        return algorithm, algorithm.verify(40)

    model, learnt = Counted(lambda a, b: 3 - a), []
    assert not script(stop=15)[1].getHasConverged()
    paid = len(model.points) + 25
    (_, first), (algorithm, second) = script(), script()
    assert_holds(second, norm.sf(3))
    assert str(first) == str(second) and "Verified" in str(first) and len(set(learnt)) == 1
    assert len(model.points) == paid
    algorithm.verify(40)
    assert len(model.points) == paid + 40


def test_a_path_that_cannot_be_written_is_found_at_once(path):
    with pytest.raises(OSError, match="cannot be written"):
        otak.AKMCS(PLANE).setJournal(path / "below")


def test_a_full_disk_stops_the_run_and_loses_nothing(path, monkeypatch):
    model = Counted(bent)
    algorithm = configure(otak.AKMCS(make_event(model.function)), Journal=path)

    def fsync(_):
        if len(model.points) == 5:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="still in memory"):
        patch.setattr(os, "fsync", fsync)
        algorithm.run()
    assert len(algorithm.getResult().getInputSample()) == 5
    algorithm.run()
    assert np.array_equal(otak.readJournal(path)[0], model.points)


@pytest.mark.slow
def test_a_large_journal_is_thinned(path, capfd):
    x = generator().standard_normal((5000, 2))
    configure(otak.AKMCS(make_event(Counted(bent).function)), Journal=path).tell(x, bent(*x.T))
    event = make_event(Counted(bent).function)
    result = solve(otak.AKMCS, event, Journal=path, PopulationSize=20_000)
    assert_holds(result, TRUTH)
    assert 5000 <= result.getCallsNumber() < 5020
    assert "500 that matter" in capfd.readouterr().err


SCRIPT = """
import os, sys, time
import openturns as ot
import otak

ot.RandomGenerator.SetSeed(int(os.environ.get("OTAK_TEST_SEED", "0")))
case = otak.usecases.fourBranches()
log = os.open("model.log", os.O_WRONLY | os.O_APPEND | os.O_CREAT)

def model(x):
    time.sleep(0.01)
    os.write(log, f"{sys.argv[1]} {x[0]!r} {x[1]!r}\\n".encode())
    return case.model(x)

inputs = ot.RandomVector(case.distribution)
output = ot.CompositeRandomVector(ot.PythonFunction(2, 1, model), inputs)
algo = otak.AKMCS(ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0))
algo.setBlockSize(3)
algo.setJournal("calls.jsonl")
algo.run()
print(algo.getResult().getProbabilityEstimate(), algo.getResult().getStandardDeviation())
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it needs SIGINT")
def test_a_real_ctrl_c_inside_the_model(path):
    script = SCRIPT.replace(
        "time.sleep(0.01)", "os.path.getsize(log) > 200 and os.kill(os.getpid(), 2)"
    )
    script = f"import signal; signal.signal(2, signal.default_int_handler){script}"
    ended = subprocess.run(
        [sys.executable, "-c", script, "0"], cwd=path.parent, capture_output=True
    )
    assert b"KeyboardInterrupt" in ended.stderr
    assert len(otak.readJournal(path)[0]) == len(np.loadtxt(path.with_name("model.log")))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it needs fork and signals")
@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_kills_and_ctrl_cs_lose_and_repeat_nothing(kind):
    tally = chaos.campaign(kind, 6, SEED)
    assert tally["events"] == 6 and tally["calls"] > 6, tally
    assert not any(tally[fault] for fault in chaos.FAULTS), tally


def test_every_key_of_a_line_has_a_meaning(path):
    solve(otak.AdaptiveReliability, PLANE, Journal=path)
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    assert {tuple(line) for line in lines if "note" in line or "optional" in line} == {
        ("note",),
        ("model", "optional"),
    }
