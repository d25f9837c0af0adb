"""Watching a run: the command, the forecast, the progress callback and the log."""

import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import openturns as ot
import pytest
from helpers import Counted, bent, configure, make_event, solve

import otak
from otak.cli import main
from otak.engine import progress

METHOD = otak.AdaptiveReliability
DATA = Path(__file__).parent / "data"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "calls.jsonl"


@pytest.fixture
def status(path, capsys):
    def run(as_json=True):
        assert main(["status", str(path), *["--json"] * as_json]) == 0
        text = capsys.readouterr().out
        return json.loads(text) if as_json else text

    return run


def test_status_follows_a_run_that_holds_the_journal(path, status):
    def formula(a, b):
        seen.append(status())
        return bent(a, b)

    seen, model = [], Counted(formula)
    result = solve(METHOD, make_event(model.function), Journal=path)
    for made, (found, x) in enumerate(zip(seen, model.points, strict=True)):
        assert found["state"] == "running" and found["unfinished"] == [{"model": 0, "x": list(x)}]
        assert found["calls"] == {"made": made, "failed": 0, "retried": 0, "running": 1}
        forecast = found["forecast"]
        assert 1 <= forecast["callsLower"] <= forecast["callsLikely"] <= forecast["callsUpper"]
        assert not made or 0 < forecast["secondsLower"] <= forecast["secondsUpper"]
    assert seen[0]["estimate"] is None and seen[-1]["estimate"]["upper"] < 0.1
    last, interval = status(), result.getProbabilityConfidenceInterval()
    assert (last["state"], last["forecast"], last["calls"]["running"]) == ("converged", None, 0)
    assert last["estimate"]["probability"] == result.getProbabilityEstimate()
    assert last["estimate"]["upper"] == interval.getUpperBound()[0]
    assert f"p = {result.getProbabilityEstimate():.3e} in [" in status(as_json=False)


@pytest.mark.parametrize(("workers", "running"), [(0, 1), (3, 3)])
def test_status_counts_the_calls_under_way(path, workers, running):
    with ThreadPoolExecutor(3) as pool:
        event = make_event(ot.PythonFunction(2, 1, lambda x: [bent(*x)]))
        settings = {"BlockSize": 5, "MaximumCallsNumber": 5, "Executor": pool if workers else None}
        solve(METHOD, event, Journal=path, **settings)
    notes = [json.loads(line).get("note") for line in path.read_text().splitlines()]
    counts = [len(note["running"]) for note in notes if note]
    assert max(counts[0 if workers else 1 :]) == running


def test_status_names_the_call_that_a_process_died_in(path, status):
    def formula(a, b):
        shutil.copy(path, path.with_suffix(".copy"))
        return bent(a, b)

    solve(METHOD, make_event(Counted(formula).function), Journal=path, MaximumCallsNumber=5)
    with subprocess.Popen([sys.executable, "-c", ""]) as gone:
        pass
    text = path.with_suffix(".copy").read_text()
    text = text.replace(f'"process": {status()["process"]},', f'"process": {gone.pid},')
    path.write_text(text + '{"model": 0, "x": [1.')
    assert status()["state"] == ("running" if sys.platform == "win32" else "died")
    assert len(status()["unfinished"]) == 1
    assert path.read_text().endswith("[1.")


def test_status_of_an_error_shows_its_text_as_text(path, status):
    def model(x):
        raise RuntimeError("no\n\x1b[2Jlicence")

    with pytest.raises(otak.FailedCallError):
        solve(METHOD, make_event(ot.PythonFunction(2, 1, model)), Journal=path, RetriesNumber=1)
    assert status()["calls"] == {"made": 2, "failed": 1, "retried": 1, "running": 0}
    text = status(as_json=False)
    assert "NOT converged" in text and "no  [2Jlicence" in text and "\x1b" not in text


def test_status_between_ask_and_tell(path, status):
    algorithm = configure(METHOD(make_event("2 - u1")), Journal=path)
    x = np.array(algorithm.ask())
    algorithm.tell(x[:2], 2 - x[:2, 0])
    assert status()["state"] == "waiting" and status()["calls"]["running"] == len(x) - 2
    while len(x := np.array(algorithm.ask())):
        algorithm.tell(x, 2 - x[:, 0])
    assert status()["state"] == "converged"


def test_status_of_a_quantile(path, status):
    vector = ot.CompositeRandomVector(Counted(bent).function, ot.RandomVector(ot.Normal(2)))
    algorithm = configure(otak.AdaptiveQuantile(vector, 0.01), Journal=path, MaximumCallsNumber=8)
    algorithm.run()
    assert f"quantile = {algorithm.getResult().getQuantile():.6g} in [" in status(as_json=False)


@pytest.mark.parametrize("release", ["0a5311b", "b1013d7"])
def test_status_of_a_released_journal(path, status, release):
    shutil.copy(DATA / release / "AdaptiveReliability.jsonl", path)
    assert status()["calls"]["made"] == len(otak.readJournal(path)[0]) > 0
    assert "none in the journal" in status(as_json=False)


@pytest.mark.parametrize(
    ("text", "words"), [(None, "cannot be read"), ("", "empty"), ("a,b\n", "not an otak journal")]
)
def test_what_is_no_journal_is_refused(path, capsys, text, words):
    if text is not None:
        path.write_text(text)
    assert main(["status", str(path)]) == 1
    assert words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("argument", "code", "words"),
    [("--help", 0, "usage: otak"), ("study.jsonl", 2, "use: otak status study.jsonl")],
)
def test_an_argument_never_prints_the_truss(argument, code, words):
    ended = subprocess.run([sys.executable, "-m", "otak", argument], capture_output=True, text=True)
    assert ended.returncode == code and words in ended.stdout + ended.stderr
    assert "probability" not in ended.stdout


def test_progress_follows_the_forecast_and_not_the_budget():
    percents = []
    solve(METHOD, otak.usecases.fourBranches().event, ProgressCallback=percents.append)
    assert percents == sorted(percents) and percents[0] == 0 and percents[-1] == 100
    assert 20 < percents[len(percents) // 2] < 90 and 60 < percents[-2] < 100


def test_the_forecast_knows_the_budget_and_a_verification(path):
    algorithm = configure(METHOD(make_event("2 - u1")), Journal=path, MaximumCallsNumber=60)
    algorithm.run()
    algorithm.verify(20)
    notes = [json.loads(line).get("note") for line in path.read_text().splitlines()]
    figures = [note["figures"] for note in notes if note and note["state"] == "running"]
    assert all(row["calls"] + row["callsUpper"] <= 60 for row in figures)
    assert [row["callsLower"] for row in figures[-20:]] == list(range(20, 0, -1))


def test_a_redirected_run_logs_a_line_now_and_then(monkeypatch, capfd):
    monkeypatch.setattr(progress, "_LONGEST_GAP", 0.0)
    result = solve(METHOD, make_event("2 - u1"))
    lines = capfd.readouterr().err.splitlines()
    assert "initial design" in lines[0] and "more calls" in lines[-2]
    assert (
        f"{result.getCallsNumber()} calls; p = {result.getProbabilityEstimate():.3e}" in lines[-1]
    )


def test_status_of_a_long_journal_agrees_with_its_calls(path, status, capsys):
    """Its lines are read by blocks, among which some are blank or have text outside Unicode."""
    x = np.arange(6000.0).reshape(-1, 2)
    algorithm = configure(otak.AKMCS(make_event("u1")), Journal=path, FailedCallPolicy="skip")
    algorithm.tell(x, np.where(x[:, 0] % 1000 == 0, np.nan, x[:, 0]))
    algorithm.tell(x[:1], [0.0])
    lines = path.read_text().splitlines()
    lines.insert(2000, json.dumps({"model": 0, "x": [0.5, 0.5], "error": "caf\udce9"}) + "\n")
    path.write_text("\n".join([*lines, '{"model": 0, "x']))
    assert status()["calls"] == {"made": 3002, "failed": 6, "retried": 0, "running": 0}
    assert len(otak.readJournal(path)[0]) == 2995
    lines[2900] = lines[2900].replace("]", "")
    path.write_text("\n".join(lines))
    assert main(["status", str(path)]) == 1 and "line 2902" in capsys.readouterr().err


def test_status_loads_neither_openturns_nor_numpy():
    code = "import sys, otak.cli; otak.cli.main(sys.argv[1:]); print(*sys.modules)"
    command = [sys.executable, "-c", code, "status", str(DATA / "version-1.jsonl")]
    words = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "made," in words and not {"openturns", "numpy"} & set(words)
