"""A program as the model. The solvers here are small Python scripts."""

import contextlib
import copy
import json
import lzma
import os
import pickle
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import openturns as ot
import psutil
import pytest
from helpers import TRUTH, assert_holds, bent, configure, generator, make_event, solve
from programs import BENT, PYTHON, in_a_folder, kept, model_of, posix  # noqa: F401

import otak
from otak.evaluation.external.solver import Solver

pytestmark = pytest.mark.usefixtures("in_a_folder")


def test_commands_run_in_turn_on_a_copy_of_the_files():
    Path("case/parts").mkdir(parents=True)
    Path("case/parts/load").write_text("{{ a }}")
    Path("case/factor").write_text("3")
    script = "print(float(open('case/parts/load').read()) * int(open('case/factor').read()))"
    second = [*PYTHON, "-c", "open('case/factor', 'w').write('{{ b }}')"]
    outputs = {"g": (None, r"^(\S+)$"), "h": lambda folder: np.loadtxt(folder / "case/factor")}
    options = {"files": ["case"], "templates": ["job.py", "case/parts/load"], "outputs": outputs}
    model = model_of(script, command=[[*PYTHON, "job.py"], second], **options)
    assert np.array(model([[2.0, 5.0], [1.0, 7.0]])).tolist() == [[6.0, 5.0], [3.0, 7.0]]
    assert list(model.getDescription()) == ["a", "b", "g", "h"]


@posix
def test_the_program_may_be_a_template():
    Path("run.sh").write_text("#!/bin/sh\necho g = {{ a }}\n")
    Path("run.sh").chmod(0o755)
    model = model_of("", "a", command=["./run.sh"], templates=["run.sh"])
    with ThreadPoolExecutor(4) as executor:
        assert list(executor.map(lambda a: model([a])[0], range(40))) == list(range(40))


def test_a_function_gives_the_many_outputs_of_a_worst_case():
    script = "print(*({{ a }} * i / 999 + 0 * {{ b }} for i in range(1000)), file=open('out', 'w'))"
    model = model_of(script, outputs={"s": (lambda folder: np.loadtxt(folder / "out"), 1000)})
    result = solve(otak.AdaptiveReliability, otak.WorstCaseEvent(model, ot.Normal(2), upper=2.0))
    assert_holds(result, 0.02275)
    assert model.getOutputDescription()[999] == "s_999"


def test_a_history_that_was_cut_short_is_returned_and_its_folder_kept():
    y = model_of(BENT, outputs={"s": (lambda _: np.ma.masked_less([1.0, -1.0], 0), 2)})([0.0, 0.0])
    assert y[0] == 1 and np.isnan(y[1]) and len(kept()) == 1


@pytest.mark.parametrize(
    ("ending", "options", "words"),
    [
        ("raise SystemExit(3)", {}, "exit code 3"),
        ("", {"outputs": {"g": ("out", "(.*)")}}, "exit code 0.*no file out"),
        ("", {"outputs": {"g": lambda _: 1 / 0}}, "ZeroDivisionError"),
        ("", {"outputs": {"g": lambda _: None}}, "no finite number"),
        ("", {"outputs": {"g": lambda _: [1, 2]}}, "2 values, not 1"),
    ],
)
def test_a_failed_call_keeps_its_folder_and_says_why(ending, options, words):
    Path("out").write_text("1.0")  # from a run by hand
    script = f"import sys\n{BENT}print('x' * 9999, 'pivot is zero', file=sys.stderr)\n{ending}"
    with pytest.raises(otak.FailedCallError, match=words) as caught:
        solve(otak.AKMCS, make_event(model_of(script, **options)))
    (folder,) = kept()
    assert all(part in str(caught.value) for part in (str(folder), "pivot is zero", "    g = "))


@pytest.mark.parametrize(("keep", "count"), [("failed", 1), ("all", 2), ("none", 0)])
def test_which_folders_are_kept(keep, count):
    model = model_of("print('g =', 1 / {{ a }})", "a", keep=keep)
    assert model([2.0])[0] == 0.5
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        model([0.0])
    assert len(kept()) == count


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"command": "ccx beam"}, "list of texts"),
        ({"command": ["ccx beam"]}, "item of its own"),
        ({"command": ["no-such-solver"]}, "none is found as 'no-such-solver'"),
        ({"command": [*PYTHON, "job.py", ">", "out"]}, "no shell"),
        ({"templates": "job.py"}, "list of paths"),
        ({"templates": ["absent.inp"]}, "absent.inp is not one"),
        ({"files": ["absent.msh"]}, "absent.msh is not one"),
        ({"inputs": ["a"]}, "unknown name 'b'"),
        ({"inputs": ["a", "b", "c"]}, r"\['c'\], which no template uses"),
        ({"inputs": ["a", "b", "a"]}, "distinct"),
        ({"script": "\n{{ a + }}"}, "line 2"),
        ({"script": BENT + "{{ a | fixed(3) }}"}, "fixed"),
        ({"script": BENT + "{{ a.__class__ }}"}, "unsafe"),
        ({"script": BENT + "{{ '%f %f' % a }}"}, "not enough arguments"),
        ({"script": BENT + "{% include 'other' %}"}, "includes another"),
        ({"outputs": np.loadtxt}, "dictionary"),
        ({"outputs": {"g": "g = (.*)"}}, "must be written as"),
        ({"outputs": {"g": (None, r"g = \S+")}}, "one group"),
        ({"outputs": {"g": (None, "v(out = (.*)")}}, "regular expression"),
        ({"outputs": {"g": ("../out", "(.*)")}}, "inside the call's folder"),
        ({"outputs": {"g": ("job.py", "(.*)")}}, "old result"),
        ({"outputs": {"g": (None, r"(\d)\1")}}, "plain group"),
        ({"errors": "ERROR"}, "square brackets"),
        ({"errors": ("job.sta", "ERROR")}, "square brackets"),
        ({"errors": ["*ERROR"]}, r"errors\[0\] must be a regular expression"),
        ({"errors": ["ERROR|"]}, "every call would fail"),
        ({"errors": [3]}, "must be a text"),
        ({"errors": [("/job.sta", "ERROR")]}, "inside the call's folder"),
        ({"errors": [("job.py", "ERROR")]}, "old run"),
        ({"exit_codes": 1}, "exit_codes must list"),
        ({"exit_codes": []}, "exit_codes must list"),
        ({"exit_codes": ["0"]}, "exit_codes must list"),
        ({"timeout": 0}, "timeout"),
        ({"keep": True}, "keep"),
        ({"folder": "job.py"}, "can be written in"),
        ({"files": ["."]}, "outside the folders"),
    ],
)
def test_a_mistake_is_refused_before_the_first_call(options, words):
    with pytest.raises((TypeError, ValueError, OSError), match=words):
        model_of(**{"script": BENT} | options)


FEW = {"InitialDesign": [[0.0, 0.0], [1.0, 2.0], [3.0, 1.0]], "MaximumCallsNumber": 3}


MESHED = BENT.replace("2 - ", "float(open('mesh').readline()) - ")


def study_of(mesh="2", script=MESHED, **options):
    Path("mesh").write_text(mesh)
    model = model_of(script, files=["mesh"], **options)
    event = make_event(ot.ComposedFunction(ot.SymbolicFunction("g", "2 * g"), model))
    return configure(otak.AKMCS(event), Journal="j", **FEW)


@pytest.mark.parametrize(
    "edit",
    [
        {"script": MESHED.replace("0.3", "0.4")},
        {"command": [*PYTHON, "-c", "print('g =', {{ a }})"]},
        {"outputs": {"g": (None, r"h =(.*)")}},
        {"mesh": "2.1"},
    ],
)
def test_a_journal_notices_an_edited_deck(edit):
    study_of().run()
    (again := study_of(timeout=60, keep="all")).run()
    assert again.getResult().getCallsNumber() == 3 and not kept()
    with pytest.raises(otak.JournalError, match="setMaximumCallsNumber"):
        study_of(**edit).run()
    with pytest.raises(otak.JournalError, match="templates, files"):
        study_of(**edit).ask()
    with pytest.raises(otak.JournalError, match=r"another model.*now (gives|fails)"):
        configure(study_of(**edit), MaximumCallsNumber=5).run()


@pytest.mark.parametrize("edit", [{"script": MESHED + "# finer"}, {"mesh": "2\nC by Ada"}])
def test_an_edited_comment_costs_two_repeats_once(edit):
    (first := study_of()).run()
    for _ in range(2):
        (again := configure(study_of(keep="all", **edit), MaximumCallsNumber=5)).run()
        assert again.getResult().getOutputSample() == first.getResult().getOutputSample()
        assert len(kept()) == 2
    assert len(configure(study_of(**edit), MaximumCallsNumber=6).ask()) == 1


def test_the_failed_calls_of_a_broken_deck_do_not_serve_the_mended_one():
    with pytest.raises(otak.FailedCallError):
        study_of("two").run()
    with pytest.raises(otak.JournalError, match="templates, files"):
        study_of().run()


@pytest.mark.parametrize("kind", [contextlib.nullcontext, ThreadPoolExecutor, ProcessPoolExecutor])
def test_a_file_edited_during_a_run_stops_it_and_marks_no_point(kind):
    Path("mesh").write_text("coarse")
    algorithm = otak.AKMCS(make_event(model_of(BENT, files=["mesh"])))
    Path("mesh").write_text("fine")
    with kind() as executor:
        configure(algorithm, Executor=executor, FailedCallPolicy="failure", **FEW)
        with pytest.raises(RuntimeError, match=r"^\S+mesh has changed"):
            algorithm.run()
        Path("mesh").write_text("coarse")
        algorithm.run()
    assert len(algorithm.getResult().getInputSample()) == 3


@pytest.fixture(params=["threads", "processes", pytest.param("dask", marks=pytest.mark.slow)])
def four_workers(request):
    if request.param != "dask":
        with {"threads": ThreadPoolExecutor, "processes": ProcessPoolExecutor}[request.param](
            4
        ) as pool:
            yield pool
        return
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    client = pytest.importorskip("distributed").Client
    with client(n_workers=2, threads_per_worker=2, **addresses) as workers:
        yield workers


def test_a_study_runs_side_by_side(four_workers):
    model = pickle.loads(pickle.dumps(copy.deepcopy(copy.copy(model_of(BENT)))))
    assert_holds(solve(otak.AKMCS, make_event(model), Executor=four_workers, BlockSize=4), TRUTH)
    assert not kept()


# Its child has a process group of its own, as the rank of an MPI job has.
HANG = """
import os, subprocess, sys, time
def hang():
    code = "import os, time; getattr(os, 'setpgrp', int)(); open('started', 'w'); time.sleep(600)"
    subprocess.Popen([sys.executable, "-I", "-S", "-c", code])
    time.sleep(600)
"""


def solvers():
    """The processes that work in the folder of a call."""
    here = str(Path("calls").resolve())
    return [p for p in psutil.process_iter(["cwd"]) if (p.info["cwd"] or "").startswith(here)]


def eventually(condition):
    deadline = time.monotonic() + 60
    while not (is_met := condition()) and time.monotonic() < deadline:
        time.sleep(0.02)
    return is_met


@pytest.mark.parametrize("has_sessions", [True, False])
def test_the_time_out_kills_the_solver_and_its_children(has_sessions, monkeypatch):
    if not has_sessions:  # as on Windows
        monkeypatch.setattr("otak.evaluation.external.killing.HAS_SESSIONS", False)
    with pytest.raises(RuntimeError, match=r"time-out of 0\.7 s"):
        model_of(HANG + BENT + "hang()", timeout=0.7)([0.0, 0.0])
    assert eventually(lambda: not solvers())


@posix
def test_what_a_solver_leaves_in_the_background_ends_with_it():
    model = model_of(BENT + "import os; os.system('sleep 600 &')")
    assert model([0.0, 0.0])[0] == 2 and eventually(lambda: not solvers())


LAUNCHER = "(echo 1 > out; sleep {}; echo {{{{ a }}}} >> out) &"


def launched(seconds):
    outputs = {"g": lambda folder: np.loadtxt(folder / "out", ndmin=1)[-1]}
    command = ["sh", "-c", LAUNCHER.format(seconds)]
    return otak.ExternalModel(command, inputs=["a"], outputs=outputs, folder="calls")


@posix
def test_a_solver_that_ends_soon_after_its_launcher_is_waited_for():
    assert launched(0.1)([7.0])[0] == 7


@posix
def test_a_solver_that_had_to_be_killed_in_the_background_fails_the_call(monkeypatch):
    monkeypatch.setattr("otak.evaluation.external.killing._GRACE", 0.1)
    with pytest.raises(RuntimeError, match="still running"):
        launched(600)([7.0])
    assert len(kept()) == 1 and eventually(lambda: not solvers())


STUDY = """
import concurrent.futures, pickle, signal, sys, otak
signal.signal(signal.SIGINT, signal.default_int_handler)
algorithm = otak.AKMCS(pickle.load(open("event", "rb")))
with concurrent.futures.ThreadPoolExecutor(1) as executor:
    algorithm.setExecutor(executor if sys.argv[1] == "thread" else None)
    algorithm.run()
"""


@posix
@pytest.mark.parametrize(
    ("name", "where"),
    [
        ("SIGINT", "here"),
        pytest.param("SIGINT", "thread", marks=pytest.mark.slow),
        pytest.param("SIGKILL", "here", marks=pytest.mark.slow),
    ],
)
def test_no_solver_outlives_the_script(name, where):
    def has_ended():
        """With a thread, the first Ctrl-Cs only end the waits for its call."""
        os.killpg(script.pid, getattr(signal, name))
        with contextlib.suppress(subprocess.TimeoutExpired):
            return script.wait(1) is not None

    Path("event").write_bytes(pickle.dumps(make_event(model_of(HANG + BENT + "hang()"))))
    with subprocess.Popen([sys.executable, "-c", STUDY, where], start_new_session=True) as script:
        is_running = eventually(lambda: list(Path("calls").glob("*/started")) and solvers())
        has_obeyed = eventually(has_ended)
        script.kill()
    assert len(is_running) == 2 and has_obeyed and eventually(lambda: not solvers())


FAULTS = """
fault = round({{ b }} * 1e6) % 40
if fault != 3:
    with open("out", "w") as out:
        print("g =", 99 if fault < 3 else 2 - {{ a }} + 0.3 * math.sin(2 * {{ b }}), file=out)
if fault == 0:
    hang()
if fault == 1:
    os.kill(os.getpid(), 9)
sys.exit(fault == 2)
"""


@pytest.mark.slow
def test_200_calls_with_hangs_crashes_and_missing_outputs(four_workers):
    """A solver that hangs or crashes has first written a wrong value."""
    x = generator().standard_normal((200, 2))
    x[:, 1] = (np.round(x[:, 1] * 1e6 / 40) * 40 + np.arange(200) % 40) / 1e6
    model = model_of(f"import math{HANG}{FAULTS}", outputs={"g": ("out", "g =(.*)")}, timeout=3)
    settings = {"InitialDesign": x, "MaximumCallsNumber": 200, "FailedCallPolicy": "skip"}
    algorithm = configure(otak.AKMCS(make_event(model)), Executor=four_workers, Journal="j")
    configure(algorithm, **settings).run()
    points, values = map(np.array, otak.readJournal("j"))
    assert set(points[:, 1]) == set(x[np.arange(200) % 40 > 3, 1])
    assert values[:, 0] == pytest.approx(bent(*points.T), abs=1e-12)
    assert len(algorithm.getResult().getFailedInputSample()) == len(kept()) == 20
    assert eventually(lambda: not solvers())


@posix
def test_a_program_given_by_its_path_has_no_stand_in(monkeypatch):
    for version in ("1", "2"):
        (program := Path(version, "solve")).parent.mkdir()
        program.write_text(f"#!/bin/sh\necho g = {version}\n")
        program.chmod(0o755)
    monkeypatch.setenv("PATH", os.pathsep.join(map(os.path.abspath, "12")))
    by_path, by_name = (model_of(BENT, command=[name]) for name in ("1/solve", "solve"))
    assert by_path([0, 0])[0] == by_name([0, 0])[0] == 1
    Path("1/solve").unlink()
    assert by_name([0, 0])[0] == 2
    with pytest.raises(RuntimeError, match="1/solve is not found"):
        by_path([0, 0])


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems only take names in Unicode")
def test_a_folder_with_a_latin_1_name_is_named_in_a_message(capfd):
    folder = os.fsdecode("pièces".encode("latin-1"))
    failing = model_of(BENT + "raise SystemExit(1)", folder=folder)
    with pytest.raises(otak.FailedCallError, match=r"pi\\udce8ces"):
        solve(otak.AKMCS, make_event(failing))
    outputs = {"s": (lambda _: [1.0, np.nan], 2)}
    command = [*PYTHON, "job.py", folder + "{{ a }}"]
    assert model_of(BENT, folder=folder, outputs=outputs, command=command)([0, 0])[0] == 1
    assert "udce8" in "".join(capfd.readouterr())


def test_the_traits_hold_what_the_digest_leaves_out():
    script, mesh, record = (Path(name).absolute() for name in ("run", "big.msh", "calls.log"))
    for path in (script, mesh, record):
        path.write_text("")
    command = [*PYTHON, script, record, f"--also={script}"]
    options = {"outputs": {"g": len}, "gradients": {"g": [(None, "da (.*)"), (None, "db (.*)")]}}
    model = model_of(f"{BENT}# INPUT={mesh}", command=command, **options)
    name = model.getEvaluation().getName()
    (traits,) = [solver.traits() for solver in Solver.living if name.endswith(solver.digest)]
    files = [trait.resolve() for trait in traits if isinstance(trait, Path)]
    assert files == [path.resolve() for path in (Path(sys.executable), script, mesh)]
    assert len in traits and "db (.*)" in traits


STORED = Path(__file__).parent / "data" / "d2442b0"


@pytest.mark.skipif(not os.path.exists("/usr/bin/awk"), reason="The stored model runs awk")
@pytest.mark.skipif(ot.__version__ < "1.28", reason="OpenTURNS 1.28 wrote it")
def test_a_stored_study_of_a_program_goes_on():
    algorithm, result = (
        pickle.loads(lzma.decompress((STORED / f"{name}.pickle.xz").read_bytes()))
        for name in ("unfinished-external.algorithm", "external.result")
    )
    assert result.getCallsNumber() == 19
    configure(algorithm, MaximumCallsNumber=11).run()
    resistance, load, factor = np.array(algorithm.getResult().getInputSample()).T
    assert len(load) == 11
    margins = np.ravel(algorithm.getResult().getOutputSample())
    assert margins == pytest.approx(resistance - factor * load)


@pytest.mark.skipif(not shutil.which("awk"), reason="The stored model runs awk")
def test_a_stored_journal_knows_its_program():
    program = 'BEGIN { printf "margin = %.12g\\n", {{ R }} - {{ k }} * {{ S }} }'
    outputs = {"margin": (None, r"margin = (\S+)")}
    model = otak.ExternalModel(["awk", program], inputs=["R", "S", "k"], outputs=outputs)
    header = json.loads((STORED / "external.jsonl").read_text().splitlines()[0])
    assert model.getEvaluation().getName().endswith(header["models"][0]["solvers"][0])
    x, y = otak.readJournal(STORED / "external.jsonl")
    assert model(x[:2]) == y[:2]


@pytest.mark.skipif(not shutil.which("awk"), reason="The stored model runs awk")
@pytest.mark.parametrize("ending", [" # a comment", " + 1"])
def test_a_stored_journal_serves_its_program_and_no_other(ending):
    program = 'BEGIN { printf "margin = %.12g\\n", {{ R }} - {{ k }} * {{ S }}' + ending + "\n}"
    outputs = {"margin": (None, r"margin = (\S+)")}
    model = otak.ExternalModel(["awk", program], inputs=["R", "S", "k"], outputs=outputs)
    x, y = otak.readJournal(journal := shutil.copy(STORED / "external.jsonl", "j"))
    law = ot.Normal(x.computeMean(), x.computeStandardDeviation())
    margin = ot.CompositeRandomVector(model, ot.RandomVector(law))
    algorithm = otak.AdaptiveReliability(ot.ThresholdEvent(margin, ot.Less(), 0.0))
    configure(algorithm, ModelVersion="mesh-3", Journal=journal, MaximumCallsNumber=len(x) + 2)
    if "+" in ending:
        with pytest.raises(otak.JournalError, match="now gives"):
            algorithm.run()
    else:
        algorithm.run()
        assert {*np.ravel(y)} <= {*np.ravel(algorithm.getResult().getOutputSample())}
