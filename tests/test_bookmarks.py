"""A new process goes on from where the last one stood, exactly as if it had retraced the run."""

import pickle
import shutil

import numpy as np
import openturns as ot
import pytest
from helpers import TRUTH, assert_holds, configure, make_event, set_seed

import otak
from otak.inference.study import Study

SOLVER = ot.SymbolicFunction(["a", "b"], ["s"], "s := a - 0.3 * sin(2 * b)")
CONSTANTS = {"strength": 2.0}


def plain(threshold=0.0, inputs=2):
    return make_event("2 - u1 + 0.3 * sin(2 * u2)", inputs, threshold=threshold)


def composed(threshold=0.0, inputs=2):
    model = otak.ComposedModel(SOLVER, ["a", "b"], after=lambda s: CONSTANTS["strength"] - s)
    return make_event(model, inputs, threshold=threshold)


def solver_of(event):
    return SOLVER if event is composed else event().getFunction()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "calls.jsonl"


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("OTAK_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def steps(monkeypatch):
    """Has an item for each estimate that is worked out."""
    made, report = [], Study.report
    monkeypatch.setattr(Study, "report", lambda *a, **k: made.append(report(*a, **k)))
    return made


def drive(come_back, solver, jobs=None, rounds=1000):
    """With so many `jobs` out at a time, of which the oldest ends first."""
    out = []
    for _ in range(rounds):
        new = np.array(come_back().ask(jobs and jobs - len(out))).tolist()
        if not (out := out + new if jobs else new):
            break
        come_back().tell(out[:1], solver(out[:1]))
        del out[0]


@pytest.mark.parametrize("settings", [{}, {"BlockSize": 3}, {"jobs": 3}], ids=str)
@pytest.mark.parametrize("event", [plain, composed])
def test_new_processes_make_the_run_of_one_for_the_same_work(event, settings, path, steps):
    settings = dict(settings)
    jobs = settings.pop("jobs", None)
    one = configure(otak.AdaptiveReliability(event()), **settings)
    drive(lambda: one, solver_of(event), jobs)
    alone = len(steps)

    def come_back():
        return configure(otak.AdaptiveReliability(event()), Journal=path, **settings)

    set_seed()
    drive(come_back, solver_of(event), jobs)
    assert len(steps) - alone < 2 * alone
    last = come_back()
    assert not len(last.ask())
    result = last.getResult()
    assert_holds(pickle.loads(pickle.dumps(result)), TRUTH)
    assert np.array(result.getInputSample()) == pytest.approx(
        np.array(one.getResult().getInputSample())
    )
    assert len(result.getHistory()) == len(one.getResult().getHistory())


@pytest.mark.parametrize("change", ["threshold", "law", "constant", "output", "setting"])
@pytest.mark.parametrize("event", [plain, composed])
def test_another_question_is_not_taken_for_the_same(event, change, path, cache, monkeypatch):
    def build(journal, change=None):
        law = ot.Normal([-0.5 if change == "law" else 0.0, 0.0], [1.0, 1.0])
        algorithm = otak.AdaptiveReliability(event(-0.5 if change == "threshold" else 0.0, law))
        return configure(algorithm, Journal=journal, BlockSize=2 if change == "setting" else 1)

    def outcome(journal):
        algorithm = build(journal, change)
        drive(lambda: algorithm, solver_of(event), rounds=3)
        return algorithm.getResult().getProbabilityEstimate()

    first = build(path)
    drive(lambda: first, solver_of(event), rounds=9)
    first.ask()
    assert list(cache.iterdir())
    if change == "constant":
        monkeypatch.setitem(CONSTANTS, "strength", 2.5)
    if change == "output":
        y = otak.readJournal(path)[1][1, 0]
        path.write_text(path.read_text().replace(f'"y": [{y}]', f'"y": [{y + 0.01}]'))
    retraced = outcome(shutil.copy(path, path.with_name("copy.jsonl")))
    assert outcome(path) == pytest.approx(retraced, rel=1e-9)


@pytest.mark.parametrize("fault", ["cut", "deleted", "unwritable"])
def test_a_run_needs_no_bookmark(fault, path, cache):
    def come_back():
        for file in cache.glob("*"):
            file.write_bytes(file.read_bytes()[:500]) if fault == "cut" else file.unlink()
        return configure(otak.AdaptiveReliability(plain()), Journal=path, BlockSize=4)

    if fault == "unwritable":
        cache.touch()
    one = configure(otak.AdaptiveReliability(plain()), BlockSize=4)
    drive(lambda: one, solver_of(plain), rounds=10)
    set_seed()
    drive(come_back, solver_of(plain), rounds=10)
    assert come_back().ask() == one.ask()
