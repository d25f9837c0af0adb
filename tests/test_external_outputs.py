"""An output of a program is its last word on it, read whole, or the call fails."""

import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from programs import BENT, in_a_folder, kept, model_of  # noqa: F401

pytestmark = pytest.mark.usefixtures("in_a_folder")
ANY, DIGITS = r"g = (\S+)", r"g = ([\d.]+)"
ROW = r"^ +\d+ +\S+ +(\S+) +\S+$"


def writing(text, file="out", **options):
    Path("text").write_bytes(text if isinstance(text, bytes) else text.encode())
    script = f"import os; os.rename('text', {file!r}); print('g = 1')  # {{{{ a }}}}"
    return model_of(script, "a", files=["text"], **options)


def read(text, pattern):
    return writing(text, outputs={"g": ("out", pattern)})([0.0])[0]


@pytest.mark.parametrize(
    ("text", "pattern", "value"),
    [
        ("g = 0.1250D+03", r"g =(.*)", 125.0),
        ("g = -.125d-1\r\n", ANY, -0.0125),
        ("g = 0.1250+103\n", ANY, 1.25e102),
        ("g = 0.1250-103\n", DIGITS, 1.25e-104),
        ("g = 1.25-3\n", ANY, 1.25e-3),
        ("g = 0.125E 03\n", ANY, 125.0),
        ("g = 0.1250D+03\n", r"g = ([\d.eE+-]+)", 125.0),
        ("g = 7.25e2\n", r"g = (\d+)", 725.0),
        ("g = 7.25e2 N\n", r"g = (\d+)\S* N", 725.0),
        ("the load is -812.5\n", r"load.*(\d+)", -812.5),
        ("the load is 8.125E-03\n", r"load.*(\d+)", 8.125e-3),
        ("g = \N{MINUS SIGN}3.5\n", ANY, -3.5),
        ("g = - 3.5\n", r"g\D+(\S+)", -3.5),
        ("g ......... 3.5\n", r"g \.+ (\S+)", 3.5),
        ("g = 2.2meg\n", DIGITS, 2.2e6),
        ("g = 47n\n", ANY, 4.7e-8),
        ("g = 3.3V\n", DIGITS, 3.3),
        ("g = 3.3mm\n", r"g = ([\d.]+)mm", 3.3),
        ("g = 3.3k\n", r"g = ([\d.]+)k", 3.3),
        ("T=20°C\n", r"T=(\S+)°C", 20.0),
        ("1.5e-3\n", r"([\d.]+)$", 1.5e-3),
        ("g = 3.5;\n", ANY, 3.5),
        ("At last g = 3.5.\n", DIGITS, 3.5),
        ("g = -12,345.5\n", ANY, -12345.5),
        ("g = 1,234,567\n", DIGITS, 1234567),
        ("g = 12'345\n", DIGITS, 12345),
        ("g = 1\N{THIN SPACE}234.5\n", DIGITS, 1234.5),
        ("g = 999.5 N\ng = -1\N{THIN SPACE}234.5 N\n", r"g = (\S+) N", -1234.5),
        ("g = 999 N\ng = 1'234'567 N\n", r"g = (\d+) N", 1234567),
        ("g = 12,345,6\n", r"g = (\d+),", 12),
        ("7,125,3\n", r"^7,([^,]+)", 125),
        ("0.5,0.25\n", r"([\d.]+)$", 0.25),
        ("band 1.5-3\n", r"band ([\d.]+)-", 1.5),
        ("g = \x1b[1;32m4.5\x1b[0m\n", ANY, 4.5),
        ("Max G: 4.5\n", r"(?ix) max \s g: \s (?P<g> \S+ )  # (the last)", 4.5),
        ("g = 4.5\n", re.compile(r"(?<=G = )(\S+)", re.IGNORECASE), 4.5),
        ("h = 1\ng = 4.5\n", r"(?:g|f) = (\S+)|never", 4.5),
        # The last word.
        ("g = 1\ng = 2.\n", ANY, 2.0),
        ("g = 1.5\ng = -2.5\n", DIGITS, -2.5),
        ("g = 10.5\ng =  9.5\n", ANY, 9.5),
        ("g = 0.02\ng = 2e-05\n", r"g = (\d+\.\d+)$", 2e-5),
        ("g = 0.5 mm\ng = 1.5e-05 mm\n", r"g = ([\d.]+) mm", 1.5e-5),
        ("UZ 1.5E-03\nUZ-2.5E-03\n", r"UZ\s+(\S+)", -2.5e-3),
        ("UZ 999.5\nUZ1000.5\n", r"UZ (\S+)", 1000.5),
        ("g = NaN\ng = 3\n", DIGITS, 3.0),
        ("g = 1.5 mm\ng = 0.06 in\n", r"g = (\S+) mm", 1.5),
        ("S1 4.5\nS11 7.5\nS1-2 8\n", r"S1 (\S+)", 4.5),
        ("stress 4.5\nstress analysis done", r"stress\s+([\d.]+)", 4.5),
        ("g = 4.5\nwriting g\n", ANY, 4.5),
        ("S1 = 4.5\nS2\n", r"S1 = (\S+)", 4.5),
        ("g\ng = 4.5 for g\n", ANY, 4.5),
        ('{\n "g": 4.5\n}', r'"g": (\S+)', 4.5),
        ("FORCE 125\nFORCE-12345\n", r"FORCE\s+(\S+)", -12345),
        ("step 99 g 1.5\nstep100 g 2.5\n", r"step +\d+ g (\S+)", 2.5),
        ("step 99 g 1.5\nstep ** g 2.5\n", r"step \d+ g (\S+)", 2.5),
        ("1 0.5 2.0\n2 -1e-3 3.0\n*** 1.0 4.0\n0.5 1.0 5.0\n", r"^\d+ [\d.]+ (\S+)", 3.0),
        ("<g>1.5</g>\n<g>-1.5e3</g>\n", r"<g>([\d.]+)</g>", -1500),
        ("g: at most 1.25E+02 in all\n", r"g:.*(\d\.\d+E[-+]\d+)", 125),
        ("g = about 3\n", r"g = .*?(\d+)", 3),
        ("node-12 is the worst\n", r"node-(\d+)", 12),
        ("g = \N{EN DASH}1.5\n", r"g\D+([\d.]+)", -1.5),
        ("g = 3/10\n", r"g = (\d+)/", 3),
        # Columns.
        *(("1 234.5\n", p, 234.5) for p in (r"^1 +([\d.]+)", r"([\d.]+)$", r"^.{2}(.{5})")),
        ("node: 1 234.5\n", r"node: \d+ (\S+)", 234.5),
        ("node: 1 234.5\n", r"node: (\d+) \S+", 1),
        ("g = 1  234.5\ng = 1.5 234.5\n", DIGITS, 1.5),
        ("g = 1 2345.5\n", DIGITS, 1),
        (" 1 1.0E+00 2.0E+00 3.0E+00\n 2 1.0E+00-4.0E+00-3.0E+00\n", ROW, -4.0),
        (" 2 1.5-4.5 3.5 9.5\n", r"^ +2 +\S+ +(\S+)", -4.5),
        (" -1         7 1.25000E+00-2.50000E-01 3.00000E+00\n", r"^ -1.{22}(.{12})", -0.25),
        ("1.250E+002.500E+013.750E+02\n", r"^.{9}(.{9})", 25.0),
        ("1.250E+002.500E+01\n", r"^(\d\.\d+E[-+]\d\d)", 1.25),
        ("1234.5672345.6783456.789\n", r"^.{8}(.{8})", 2345.678),
        ("     1011234.567\n", r"^.{8}(.{8})", 1234.567),
        ("111122223333\n", r"^\d{4}(\d{4})", 2222),
        ("  12.500-103\n", r"^(.{8})", 12.5),
        ("A -12.5E-03\n", r"^.{3}(.{4})", -0.0125),
        # A value on a later line.
        ("g =\n\n    4.5\n\n", r"g =\s*(\S+)", 4.5),
        ("force at time 0.1E+01\n\n 4.5 1.0 2.0\n", r"time\s+\S+\s+(\S+)", 4.5),
        ("fx fy\n4.5 1.0\n", r"fy\s+(\S+)", 4.5),
        ("g =\n 4.5 MPa\n", r"g =\n\s*(\S+)", 4.5),
        ("STEP 1\ng = 3\nSTEP 2\ng = 4\n", r"(?s)STEP 1.*?g = (\S+)", 3.0),
    ],
)
def test_the_whole_last_number_is_read(text, pattern, value):
    assert read(text, pattern) == value


@pytest.mark.parametrize(
    ("text", "pattern", "words"),
    [
        ("g = ********", ANY, "asterisks"),
        ("g = 0,125", ANY, "decimal comma"),
        ("g = 0,125", DIGITS, "decimal comma"),
        ("g = 0,125", r"(\d+)$", "decimal comma"),
        ("g = 1,250", DIGITS, "decimal comma"),
        ("g = 1.250,5", DIGITS, "decimal comma"),
        ("g = 1 250.5", r"g =(.*)", "not a number"),
        *((f"g = {v}\n", DIGITS, "one number or two") for v in ("1 234.5", "-12 345", "1 234,5")),
        ("g 1 234 567\n", r"g\s+(\S+)", "one number or two"),
        ("g = 1 234.5 N\n", r"([\d.]+) N", "one number or two"),
        ("g = 1 234.5\n", r"g.*(\d+)", "one number or two"),
        ("g = 999.5 N\ng = 1 234.5 N\n", r"g = ([\d.]+) N", "not a number"),
        ("g = 1e999", ANY, "not a finite"),
        ("g = 4.7m", DIGITS, "only one way"),
        ("g = 4k7", DIGITS, "only one way"),
        ("g = 1.5-3", DIGITS, "only one way"),
        ("g = 1.5x10^3", DIGITS, "only one way"),
        ("g = 1.2502.500", ANY, "only one way|not a number"),
        ("g-----4.5", r"g-+(\S+)", "only one way"),
        ("h = 1.0", ANY, "nothing in out matches"),
        ("g = 1.5\ng = -nan(ind)\n", DIGITS, "not a number"),
        ("g = 1.5\ng = 1.#QNAN\n", DIGITS, "not a number"),
        ("g = 1.5\ng =Infinity\n", ANY, "not a number"),
        ("g = 1.5\ng = diverged\n", DIGITS, "not a number"),
        ("g = 1.5 mm\ng = NaN\n", r"g = (\S+) mm", "not a number"),
        ("g = 1.5mV\ng = 1.2V\n", r"g = ([\d.]+)mV", "another unit"),
        ("UZ 1.5\nUZ*******\n", r"UZ +([\d.]+)", "asterisks"),
        ("UZ 1.5\nUZ 3 warnings\n", r"UZ (\d+\.\d+)", "may or may not"),
        ("1.5\nNaN\n", r"^([\d.]+)$", "not a number"),
        (" 1 1.0 2.0 3.0\n 2 1.0****** 3.0\n", ROW, "asterisks"),
        ("  1   2.5\n  2   NaN\n", r"^.{3}([ \d.]{6})", "not a number"),
        ("moment NaN in step 3\n", r"moment\D+([\d.]+)", "not a number"),
        ("moment\nstep 3\n", r"moment\D+([\d.]+)", "blank"),
        ("g = 1.5\ng = \n", ANY, "blank"),
        ("g = 1.5\ng =\n 12\n", r"g =\s*(\S+)", "blank"),
        ("g:\n 3 0.5\n", r"g:\s+(\S+)", "blank"),
        ("5 1.0\n6 2.0 3.0\n", r"^5\s+\S+\s+(\S+)", "blank"),
        ("1 0.5 2.0\n2 NaN NaN\n", r"^\d+ \d+\.\d+ ([\d.]+)", "not a number"),
        (
            "t 0.5 g 2.0 r 0.1\nt **** g NaN r NaN\n",
            r"t [\d.]+ g ([\d.]+) r [\d.]+",
            "not a number",
        ),
        ("1.0E+00 2.0\nNaN NaN\n", r"^\d\.\d+E[-+]\d+ (\S+)", "not a number"),
        ("UZ 1.5\nUZ N/A\n", r"UZ\s+([\d.]+)", "not a number"),
        ("UZ 1.5\nUZ    \n", r"UZ +([\d.]+)", "blank"),
        ("1,2.5,3\n2,,4\n", r"^\d+,([^,]+),", "blank"),
        ("<g>1.5</g>\n<g></g>\n", r"<g>([\d.]+)</g>", "blank"),
        ("g = 1.5\ng =\n", r"g =.*?([\d.]+)", "blank"),
        *((f"g = {v}\n", DIGITS, "only one way") for v in ("1/3", "2.5-", "1.5+2j", "1.5 E-03")),
        ("g = 1.25E-02\ng = 1.2", ANY, "cut short"),
        ("g = 1.25E-0", ANY, "cut short"),
        ("g = 1.25E", DIGITS, "not a number"),
        ("g = 1.25 mm\ng = 1.2", r"g = (\S+) mm", "cut short"),
        *((f"g = 1.25\n{end}", DIGITS, "cut short") for end in ("g", "g\n", " g \r\n\n")),
        ("UZ 1.5 mm\nUZ\n", r"UZ +(\S+) mm", "cut short"),
        ("g:\n 1.5\ng\n", r"g:\n\s*(\S+)", "cut short"),
        ("step 1: g = 1.25\nstep 2: g\n", ANY, "cut short"),
        ("first g = 1.25\nthen g", ANY, "cut short"),
        (" 1 1.25\n 2\n", r"^ +\d+ +(\S+)", "cut short"),
        ("step 1: g = 1.25\nstep 2", ANY, "cut short"),
        (" 1 1.0 2.0 3.0\n 2 1.0 2.", ROW, "cut short"),
    ],
)
def test_anything_else_is_a_failed_call(text, pattern, words):
    with pytest.raises(RuntimeError, match=words):
        read(text, pattern)
    assert len(kept()) == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_log_is_read_in_its_own_encoding(encoding):
    text = "Résumé\r\nflèche [µm] = 12.5\r\n"
    assert read(text.encode(encoding), r"^flèche \[µm\] = (\S+)$") == 12.5


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le"])
def test_a_greek_label_is_read_in_a_short_log(encoding):
    assert read("σ = 9.415416e-01\n".encode(encoding), r"σ = (\S+)") == 0.9415416  # noqa: RUF001


@pytest.mark.parametrize(
    "text", [b"1.5\n", b"1.5", "応力\n1.5\n".encode("shift_jis"), b"\0\x81\n1.5\n"]
)
def test_a_bare_number_is_read_whatever_stands_before_it(text):
    assert read(text, r"^([\d.]+)$") == 1.5


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le"])
@pytest.mark.parametrize("block", [64, 66, 100])
def test_a_line_may_lie_across_two_blocks(encoding, block, monkeypatch):
    monkeypatch.setattr("otak.evaluation.external.text.BLOCK", block)
    text = "".join(f"durée en µs = {i}.125\r\n" for i in range(40)) + "the end of it\r\n" * 9
    assert read(text.encode(encoding), r"durée en µs = (\S+)") == 39.125


def test_a_long_log_is_not_held_in_memory(monkeypatch):
    monkeypatch.setattr("otak.evaluation.external.text.BLOCK", 1 << 18)
    model = model_of(BENT + "for _ in range(30): print(('.' * 99 + '\\n') * 10_000)")
    tracemalloc.start()
    value = model([0.5, 0.0])[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert value == 1.5 and peak < 10e6


@pytest.mark.parametrize(
    ("file", "line"),
    [
        ("out", "tran simulation(s) aborted"),
        ("job.log", "doAnalyses: TRAN:  Timestep too small; time = 1e-3"),
        ("otak-stderr.log", " *ERROR: increment size smaller than minimum"),
        ("job.msg", " ***ERROR: TOO MANY ATTEMPTS MADE FOR THIS INCREMENT"),
        ("job.sta", " THE ANALYSIS HAS NOT BEEN COMPLETED"),
        ("job.log", "Abaqus/Analysis exited with errors"),
        ("job.f06", " *** USER FATAL MESSAGE 9050 (SEKRRS)"),
        ("file.err", " *** ERROR ***      CP =  1.2   TIME= 10:00:00"),
        ("log.simpleFoam", "--> FOAM FATAL IO ERROR: (openfoam-2312)"),
        ("messag", " E r r o r   t e r m i n a t i o n"),
        ("job.mess", "--- DIAGNOSTIC JOB : <S>_NO_CONVERGENCE"),
        ("out", "Fatal Error: Time step too small"),
        ("otak-stderr.log", "run.sh: line 3: 71 Aborted (core dumped) solver"),
        ("out", "OpenSees > analyze failed, returned: -3 error flag"),
    ],
)
def test_a_solver_that_says_it_gave_up_has_failed(file, line):
    outputs = {"g": ("out" if file == "out" else None, ANY)}
    with pytest.raises(RuntimeError, match=f"gave up.*{re.escape(line.strip())}"):
        writing(f"{line}\ng = 1\n", file, outputs=outputs)([0.0])
    assert writing(f"{line}\ng = 1\n", file, outputs=outputs, errors=[])([0.0])[0] == 1


HARMLESS = """0 errors, 2 warnings
        0  ERROR MESSAGES
 NUMBER OF ERROR   MESSAGES ENCOUNTERED=          0
 NUMBER OF FATAL ERRORS: 0
0 FATAL ERROR(S)
Fatal error: none
 *WARNING in e_c3d: error estimate 1e-3
time step continuity errors : sum local = 1e-9
trapFpe: Floating point exception trapping enabled (FOAM_SIGFPE).
 N o r m a l    t e r m i n a t i o n
--- DIAGNOSTIC JOB : <A>_ALARM
 THE ANALYSIS HAS COMPLETED SUCCESSFULLY
"""


def test_a_log_that_only_speaks_of_errors_passes():
    assert writing(HARMLESS, "job.log")([0.0])[0] == 1


def test_a_copied_log_of_an_old_run_is_not_held_against_a_call():
    Path("old.log").write_text("*ERROR in the run by hand\n")
    assert model_of(BENT, files=["old.log"])([0.0, 0.0])[0] == 2


def test_the_user_names_the_fatal_messages_and_the_exit_codes():
    script = (
        BENT + "if {{ b }}: open('state', 'w').write('diverged')\nraise SystemExit(int({{ a }}))"
    )
    model = model_of(script, errors=["g = -", ("state", "^diverged")], exit_codes=(1, 3))
    assert model([1.0, 0.0])[0] == 1
    for x, words in [([0, 0], "exit code 0"), ([1, 1], "state has 'diverged'"), ([3, 0], "g = -1")]:
        with pytest.raises(RuntimeError, match=words):
            model(x)


def test_a_function_never_takes_a_copied_file_for_a_result():
    Path("area").write_text("4")
    Path("force").write_text("9")  # from a run by hand
    script = "if {{ a }} > 0: open('force', 'w').write('{{ a }}')\nopen('time', 'w').write('0')"

    def stress(folder):
        return np.loadtxt(folder / "force") / np.loadtxt(folder / "area")

    def timed(folder):
        return stress(folder) + np.loadtxt(folder / "time")

    def model(function):
        return model_of(script, "a", files=["area", "force"], outputs={"g": function})

    with pytest.raises(RuntimeError, match="this run did not write"):
        model(stress)([-1.0])
    assert model(stress)([9.0])[0] == 2.25
    mixed = model(timed)
    assert mixed([2.0])[0] == 0.5
    with pytest.raises(RuntimeError, match="force, which this run did not write"):
        mixed([-1.0])
