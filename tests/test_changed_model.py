"""A journal must not serve a model that has changed, and an unchanged one must repeat nothing."""

import functools
import importlib
import shutil
import sys
from pathlib import Path

import numpy as np
import openturns as ot
import pytest
from helpers import assert_holds, configure, generator, make_event, solve
from scipy.stats import norm

import otak


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)


def run(source, scope=None, **settings):
    """Run a script that defines `model`, and appends to `paid` at each call."""
    sys.modules.pop("material", None)
    importlib.invalidate_caches()
    scope = scope or {"__name__": "script", "np": np, "ot": ot, "functools": functools, "paid": []}
    exec(source, scope)
    event = make_event(ot.PythonFunction(2, 1, scope["model"]))
    result = solve(otak.AdaptiveReliability, event, Journal="j", **settings)
    return result, len(scope["paid"]), scope


CALL = "def model(x):\n    paid.append(1)\n    return [{} - x[0]]\n"
SCRIPTS = {
    "literal": CALL.format("@"),
    "global": "K = @\n" + CALL.format("K"),
    "helper": "def k():\n    return @\n" + CALL.format("k()"),
    "array": "A = np.array([1.0, @])\n" + CALL.format("A[1]"),
    "long list": "A = [0.0] * 50 + [@]\n" + CALL.format("A[-1]"),
    "beside a counter": (
        "S = {'k': @, 'n': 0}\ndef k():\n    S['n'] += 1\n    return S['k']\n" + CALL.format("k()")
    ),
    "cached": "@@functools.cache\ndef k():\n    return @\n" + CALL.format("k()"),
    "partial": "k = functools.partial(lambda a: a, a=@)\n" + CALL.format("k()"),
    "attribute": (
        "class B:\n    def __init__(self):\n        self.k, self.seen = @, {}\n"
        "    def __call__(self, x):\n        paid.append(1)\n"
        "        return self.seen.setdefault(tuple(x), [self.k - x[0]])\nmodel = B()"
    ),
    "inner function": "f = ot.SymbolicFunction('a', '@')\n" + CALL.format("f([0])[0]"),
    "file": "np.savetxt('k.txt', [@])\n" + CALL.format("float(np.loadtxt('k.txt'))"),
    "module": (
        "with open('material.py', 'w') as f:\n    f.write('K = @')\nimport material\n"
        + CALL.format("material.K")
    ),
}


def script(name, value):
    return "@".join(part.replace("@", str(value)) for part in SCRIPTS[name].split("@@"))


@pytest.mark.parametrize("name", SCRIPTS)
def test_an_edit_is_refused_and_the_same_script_repeats_nothing(name):
    few = {"ChallengesNumber": 0, "MaximumCoefficientOfVariation": 0.1}
    first, paid, scope = run(script(name, 2.0), **few)
    assert run("", scope, **few)[1] == paid  # its counters have moved on
    assert run("# a comment\n\n" + script(name, 2.0), **few)[1] == 0
    before = Path("j").read_bytes()
    with pytest.raises(otak.JournalError, match=r"another model.*now gives"):
        run(script(name, 2.02), **few)
    assert Path("j").read_bytes() == before
    assert_holds(first, norm.sf(2))


def test_a_harmless_edit_costs_two_calls_once():
    first = run(CALL.format("3"))[0]
    second, paid, _ = run(CALL.format("1 + abs(-2)"))
    assert paid == 2 and second.getCallsNumber() == first.getCallsNumber() + 2
    assert second.getProbabilityEstimate() == first.getProbabilityEstimate()
    third, paid, _ = run(CALL.format("1 + abs(-2)"))
    assert paid == 0 and third.getCallsNumber() == second.getCallsNumber()


def test_an_edit_of_one_mode_is_seen():
    source = "def model(x):\n    return [min(3 - x[0], {} + x[0])]"
    run(source.format(3))
    with pytest.raises(otak.JournalError, match="another model"):
        run(source.format(2.5))


def test_a_journal_without_a_fingerprint_is_compared():
    shutil.copy(Path(__file__).parent / "data" / "version-1.jsonl", "j")

    def resume(limit):
        model = ot.PythonFunction(2, 1, lambda x: [limit - round(x[0], 5)])
        model.setInputDescription(["u1", "u2"])
        return solve(otak.AdaptiveReliability, make_event(model), Journal="j")

    with pytest.raises(otak.JournalError, match="another model"):
        resume(3.0)
    assert_holds(resume(2.0), norm.sf(2))


def test_a_placeholder_is_never_called():
    run(CALL.format("3"), MaximumCallsNumber=8)
    called = []
    placeholder = ot.PythonFunction(2, 1, lambda x: called.append(x) or [0.0])
    algorithm = configure(otak.AdaptiveReliability(make_event(placeholder)), Journal="j")
    while len(x := algorithm.ask()):
        algorithm.tell(x, 3 - np.array(x)[:, :1])
    assert not called
    assert_holds(algorithm.getResult(), norm.sf(3))


def test_a_spent_budget_is_no_way_round():
    run(CALL.format("3"), MaximumCallsNumber=8)
    with pytest.raises(otak.JournalError, match="setMaximumCallsNumber"):
        run(CALL.format("2"), MaximumCallsNumber=8)


@pytest.mark.parametrize("declared", [False, True])
def test_noise_is_no_change(declared):
    def resume(limit, version, budget):
        model = ot.PythonFunction(
            2, 1, lambda x: [limit - x[0] + 0.05 * rng.normal() + 0 * version]
        )
        settings = {"StochasticModel": declared, "MaximumCallsNumber": budget}
        algorithm = configure(otak.AdaptiveReliability(make_event(model)), Journal="j", **settings)
        algorithm.run()

    rng = generator()
    resume(3.0, 1, 25)
    resume(3.0, 2, 27)
    with pytest.raises(otak.JournalError, match="another model"):
        resume(2.0, 2, 60)


def external(**options):
    options = {"outputs": {"g": (None, r"g = (\S+)")}} | options
    command = [sys.executable, "-IS", Path("solver.py").resolve(), "{{ a }}", "{{ b }}"]
    model = otak.ExternalModel(command, inputs=["a", "b"], **options)
    design = {"InitialDesign": [[0.0, 0.0], [1.0, 2.0], [3.0, 1.0]], "Journal": "j"}
    algorithm = configure(otak.AKMCS(make_event(model)), **design)
    algorithm.setStopCallback(lambda: len(otak.readJournal("j")[0]) >= 3)
    algorithm.run()
    return algorithm.getResult().getCallsNumber()


SOLVER = "import sys; print('g =', {} - float(sys.argv[1])); open('g', 'w').write(sys.argv[1])"


def test_the_script_of_a_solver():
    Path("solver.py").write_text(SOLVER.format(3))
    assert external() == external() == 3
    Path("solver.py").write_text("# a comment\n" + SOLVER.format(3))
    assert external() == 5
    Path("solver.py").write_text(SOLVER.format(4))
    with pytest.raises(otak.JournalError, match="another model"):
        external()


def test_the_function_that_reads_an_output():
    Path("solver.py").write_text(SOLVER.format(3))
    external(outputs={"g": lambda folder: 3 - float((folder / "g").read_text())})
    with pytest.raises(otak.JournalError, match="another model"):
        external(outputs={"g": lambda folder: 4 - float((folder / "g").read_text())})


def test_a_changed_gradient():
    def resume(slope):
        model = ot.PythonFunction(2, 1, lambda x: [3 - x[0]], gradient=lambda x: [[slope], [0.0]])
        solve(otak.AdaptiveReliability, make_event(model), Journal="j", UseGradient=True)

    resume(-1.0)
    with pytest.raises(otak.JournalError, match="another gradient"):
        resume(-2.0)
