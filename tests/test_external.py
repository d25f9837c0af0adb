"""A program as the model. The solvers here are small Python scripts."""

import contextlib
import copy
import os
import pickle
import re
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

import otak

PYTHON = [sys.executable, "-I", "-S"]
PRINTED = {"g": (None, r"g =(.*)")}
BENT = "import math\nprint('g =', 2 - {{ a }} + 0.3 * math.sin(2 * {{ b }}))\n"
posix = pytest.mark.skipif(sys.platform == "win32", reason="It needs signals or a shell")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def model_of(script, inputs="ab", **options):
    Path("job.py").write_text(script)
    usual = {"inputs": list(inputs), "templates": ["job.py"], "outputs": PRINTED, "folder": "calls"}
    return otak.ExternalModel(options.pop("command", [*PYTHON, "job.py"]), **usual | options)


def kept():
    return list(Path("calls").absolute().iterdir())


def written(template, x):
    Path("deck").write_bytes(template)
    model_of("print('g = 0')", "a", templates=["job.py", "deck"], keep="all")([x])
    return (kept()[0] / "deck").read_bytes()


@pytest.mark.parametrize(
    ("template", "x", "deck"),
    [
        ("{{ a }} {{ 2 * sqrt(a) + 1 }}", 0.25, "0.25 2.0"),
        ("{{ a }}", -1.2345678901234567e-5, "-1.23456789012346e-5"),
        ("{{ '%10.3e' % a }}|{{ '%-6.1f%3d' | format(a, 7) }}|", 12.5, " 1.250e+01|12.5    7|"),
        ("{{ '{:8.2f}|{b:+.1E}'.format(a, b=a) }} {{ 7 % 4 }}", 12.5, "   12.50|+1.2E+01 3"),
        ("{{ a | fit(8) }}|{{ (a / 1e9) | fit(8) }}", 2.1234567e11, "2.123e11|212.3457"),
        ("{% for i in range(2) %}\n{{ i * a }}\n  {% endfor %}\nEND\n", 1.5, "0.0\n1.5\nEND\n"),
        ("{% if a > 0 %}up{% endif %}\n{R1} {# x #} $5 %\n", 1.0, "up\n{R1} {# x #} $5 %\n"),
    ],
)
def test_a_template_is_filled_in(template, x, deck):
    assert written(template.encode(), x).decode() == deck


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
@pytest.mark.parametrize("ends", [["\r\n"] * 3, ["\r\n", "\n", "\r"], ["\r", "\r", ""]])
def test_the_other_bytes_of_a_deck_stay(encoding, ends):
    text = "* 20 °C, µ \t{}R1 VALUE \f{}.end{}".format(*ends)
    deck = written(text.replace("VALUE", "{{ a }}").encode(encoding), 1.5)
    assert deck == text.replace("VALUE", "1.5").encode(encoding)


@pytest.mark.parametrize(
    ("field", "words"),
    [
        ("'%6.2f' % a", "overflows the 6"),
        ("'%6.2f' | format(a)", "overflows the 6"),
        ("'%(a)6.2f' % {'a': a}", "overflows the 6"),
        ("'{:>6.2f}'.format(a)", "overflows the 6"),
        ("a | fit(4)", "overflows the 4"),
        ("a ** 0.5", "not a finite"),
        ("a * 1e308", "not a finite"),
    ],
)
def test_a_value_that_does_not_fit_is_never_written(field, words):
    with pytest.raises(RuntimeError, match=words):
        written(f"{{{{ {field} }}}}".encode(), -1234.5)
    assert not kept()


def read(text, pattern=r"g =(.*)"):
    Path("text").write_bytes(text.encode())
    script = "import shutil; shutil.copy('text', 'out')  # {{ a }}"
    return model_of(script, "a", files=["text"], outputs={"g": ("out", pattern)})([0.0])[0]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("g = 0.1250D+03", 125.0),
        ("g = -.125d-1\r\n", -0.0125),
        ("g = 0.1250+103", 1.25e102),
        ("g = 0.1250-103", 1.25e-104),
        ("g = 1.25E+100", 1.25e100),
        ("g = 1\ng = 2.\n", 2.0),
    ],
)
def test_numbers_are_read_as_solvers_write_them(text, value):
    assert read(text) == value


@pytest.mark.parametrize(
    ("text", "pattern", "words"),
    [
        ("g = ********", r"g = (\S+)", "asterisks"),
        ("g = 0,125", r"g = (\S+)", "decimal comma"),
        ("g = 0,125", r"g = ([\d.]+)", "only '0' of '0,125'"),
        ("g = 0.1250D+03", r"g = ([\d.eE+-]+)", "only '0.1250'"),
        ("g = 0.1250+103", r"g = ([\d.]+)", "only '0.1250'"),
        ("g = NaN", r"g = (\S+)", "not a number"),
        ("g = 4.7k", r"g = (\S+)", "not a number"),
        ("g = 1e999", r"g = (\S+)", "not a finite"),
        ("h = 1.0", r"g = (\S+)", "nothing in out matches"),
    ],
)
def test_anything_else_is_a_failed_call(text, pattern, words):
    with pytest.raises(RuntimeError, match=words):
        read(text, pattern)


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
        ({"timeout": 0}, "timeout"),
        ({"keep": True}, "keep"),
        ({"folder": "job.py"}, "can be written in"),
        ({"files": ["."]}, "outside the folders"),
    ],
)
def test_a_mistake_is_refused_before_the_first_call(options, words):
    with pytest.raises((TypeError, ValueError, OSError), match=words):
        model_of(**{"script": BENT} | options)


@pytest.mark.parametrize(
    ("form", "warnings"),
    [("%.6f", []), ("%.2f", ["b is too coarse"]), ("%7.5f", ["fail for some values of b"])],
)
def test_formats_are_held_against_the_spread_of_the_inputs(form, warnings, capfd):
    model = model_of(BENT.replace("{{ b }}", f"{{{{ '{form}' % b }}}}"))
    margin = ot.ComposedFunction(ot.SymbolicFunction("g", "2 * g"), model)
    solve(otak.AKMCS, make_event(margin, ot.Normal([0, 0.4], [1, 0.1])), StopCallback=lambda: True)
    assert (
        re.findall(r"\w is too coarse|fail for some values of \w", "".join(capfd.readouterr()))
        == warnings
    )


def test_a_field_that_overflows_at_the_median_is_refused():
    event = make_event(
        model_of(BENT.replace("{{ b }}", "{{ '%4.2f' % b }}")), ot.Normal([0, 99], [1, 1])
    )
    with pytest.raises(ValueError, match=r"median.*overflows"):
        solve(otak.AKMCS, event, FailedCallPolicy="failure")


FEW = {"InitialDesign": [[0.0, 0.0], [1.0, 2.0], [3.0, 1.0]], "MaximumCallsNumber": 3}


@pytest.mark.parametrize(
    "edit",
    [
        lambda: {"script": BENT + "# finer"},
        lambda: {"command": [*PYTHON, "job.py", "fast"]},
        lambda: {"outputs": {"g": (None, r"=(.*)")}},
        lambda: Path("mesh").write_text("fine") and {},
    ],
)
def test_a_journal_notices_an_edited_deck(edit):
    def event(**options):
        model = model_of(**{"script": BENT, "files": ["mesh"]} | options)
        return make_event(ot.ComposedFunction(ot.SymbolicFunction("g", "2 * g"), model))

    Path("mesh").write_text("coarse")
    solve(otak.AKMCS, event(), Journal="j", **FEW)
    again = solve(otak.AKMCS, event(timeout=60, keep="all"), Journal="j", **FEW)
    assert again.getCallsNumber() == 3 and not kept()
    with pytest.raises(otak.JournalError, match="templates, files"):
        otak.AKMCS(event(**edit())).setJournal("j")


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
