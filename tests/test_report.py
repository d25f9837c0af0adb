"""The report that a result writes."""

import base64
import contextlib
import csv
import functools
import io
import json
import linecache
import lzma
import os
import pickle
import runpy
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import openturns as ot
import pytest
from helpers import METHODS, Counted, bent, configure, generator, make_event, solve

import otak

METHOD = otak.AdaptiveReliability
HOSTILE = "<script>alert(1)</script>"


class Report(HTMLParser):
    """The text, the tags, the pictures and the CSV rows of a result's report."""

    def __init__(self, result, folder, **options):
        super().__init__()
        self.text, self.tags, self.pictures, self.rows = "", set(), {}, []
        result.writeReport(folder / "report.html", **options)
        self.feed((folder / "report.html").read_text(encoding="utf-8"))
        self.text = " ".join(self.text.split())

    def handle_data(self, data):
        self.text += f" {data}" * (self.lasttag != "style")

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        named = dict(attributes)
        if named.get("id") == "verdict":
            self.colour = named["class"]
        if address := named.get("src") or named.get("href"):
            assert address.startswith("data:")
            data = base64.b64decode(address.partition(",")[2])
            if tag == "img":
                self.pictures[named["alt"]] = "".join(ElementTree.fromstring(data).itertext())
            else:
                self.download = data.decode("utf-8-sig")
                self.rows = list(csv.DictReader(io.StringIO(self.download)))


@pytest.mark.parametrize("method", METHODS)
def test_a_report_has_the_answer_the_study_and_every_call(method, tmp_path):
    inputs = ot.JointDistribution([ot.Normal(10.0, 2.0), ot.Uniform(-1.0, 1.0)])
    inputs.setDescription(["load", "gap"])
    model = Counted(lambda a, b: bent((a - 10) / 2, b))
    result = solve(method, make_event(model.function, inputs), BlockSize=2)
    calls, report = len(model.points), Report(pickle.loads(pickle.dumps(result)), tmp_path)
    in_order = [
        f"safe enough. method {method.__name__} probability {result.getProbabilityEstimate():.4g}",
        "load Normal(mu = 10, sigma = 2) 10 2",
        f"OpenTURNS {ot.__version__}",
        "BlockSize 2 the study",
        f"load {100 * result.getImportanceFactors()[0]:.1f} % {result.getDesignPoints()[0, 0]:.5g}",
        "No call failed",
    ]
    assert (places := list(map(report.text.index, in_order))) == sorted(places)
    assert {"Convergence", "Limit state", "Importance factors"} <= report.pictures.keys()
    table = [[float(row[name]) for name in ("load", "gap", "y0")] for row in report.rows]
    assert np.array_equal(table, np.hstack([model.points, result.getOutputSample()]))
    assert len(model.points) == calls
    assert "SystemResult" not in report.text + result._repr_html_()


def test_names_and_errors_stay_text(tmp_path):
    def model(x):
        if x[1] == 3:
            raise type("=cmd", (Exception,), {})(HOSTILE)
        return [2 - x[0]]

    inputs = ot.Normal(2)
    inputs.setDescription([HOSTILE, "@{{ 7 * 7 }} $\\x$ \x01é"])
    event, design = make_event(ot.PythonFunction(2, 1, model), inputs), [[0, 3], [0, 0], [3, 1]]
    settings = {"InitialDesign": design, "FailedCallPolicy": "skip", "ModelVersion": HOSTILE}
    report = Report(solve(METHOD, event, MaximumCallsNumber=8, **settings), tmp_path)
    assert "script" not in report.tags and f"ModelVersion {HOSTILE}" in report.text
    assert "=cmd" not in report.text and "{{ 7 * 7 }}" in report.text
    assert "NOT converged" in report.text and "1 call(s) failed" in report.text
    assert HOSTILE in report.pictures["Limit state"]
    assert list(report.rows[0])[2:4] == [HOSTILE, "'" + inputs.getDescription()[1]]
    assert report.rows[0]["status"] == "failed" and "cmd" not in report.rows[0]["error"]


def raising(x):
    raise OSError("licence --key=SECRET refused in /srv/customer/run. Mend the model")


def shell(line, **options):
    outputs = {"g": (None, r"g = (\S+)")}
    command = ["/bin/sh", "-c", f"echo SECRET; {line}", "{{ a }}", "{{ b }}"]
    return otak.ExternalModel(command, inputs=["a", "b"], outputs=outputs, keep="none", **options)


FAILURES = {
    "the model raised OSError": lambda: ot.PythonFunction(2, 1, raising),
    "it returned NaN or inf": lambda: ot.PythonFunction(2, 1, lambda x: [np.nan]),
    "it returned a code for failure": lambda: ot.PythonFunction(2, 1, lambda x: [-999.0]),
    "the solver ended with the exit code 3": lambda: shell("exit 3"),
    "the solver was killed by the signal 9": lambda: shell("kill -9 $$"),
    "an output could not be read": lambda: shell("echo g = SECRET"),
    "the solver said that it gave up": lambda: shell("echo g = 1", errors=["SECRET"]),
    "it ran out of time": lambda: shell("sleep 600", timeout=0.05),
}


@pytest.mark.parametrize("policy", ["raise", "skip"])
@pytest.mark.parametrize("kind", FAILURES)
def test_a_report_gives_the_kind_of_a_failure_and_no_folder(kind, policy, tmp_path):
    """The status quotes the error too: of the call that raised, or of the last of many."""
    (folder := tmp_path / "My customer" / "x").mkdir(parents=True)
    algorithm = configure(
        METHOD(make_event(FAILURES[kind]())),
        Journal=folder / "calls.jsonl",
        ModelVersion=r"D:\Jobs\My customer\mesh-3.inp",
        StopCallback=functools.partial(os.access, str(folder / "stop"), os.F_OK),
        FailedCallPolicy=policy,
        FailedCallValues=[-999.0],
    )
    with contextlib.suppress(otak.FailedCallError):
        algorithm.run()
    report = Report(algorithm.getResult(), tmp_path)
    assert {row["error"] for row in report.rows} == {kind}
    assert "journal calls.jsonl" in report.text and "ModelVersion mesh-3.inp" in report.text
    assert not [word for word in ("SECRET", "customer", "/bin", "/tmp") if word in report.text]
    assert " ".join(report.download.split()) in report.text


def sum_of_two():
    model = ot.SymbolicFunction(["a", "b"], ["a + b"])
    return ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(2)))


def curve():
    event = ot.ThresholdEvent(sum_of_two(), ot.Greater(), 3.0)
    return otak.AdaptiveFragility(event, "b", ot.Interval(0.0, 2.0))


def worst_case():
    model = ot.SymbolicFunction(["a", "b"], ["a", "b"])
    return METHOD(otak.WorstCaseEvent(model, ot.Normal(2), upper=[2.5, 3.5]))


KINDS = {
    "quantile": (lambda: otak.AdaptiveQuantile(sum_of_two(), 0.99), "quantile 3.", "Quantile"),
    "curve": (curve, "b swept from 0 to 2", "Fragility"),
    "system": (lambda: METHOD(otak.usecases.seriesSystem().event), "component g2", "Components"),
    "worst case": (worst_case, "y1 none 3.5", "Probability that each output fails"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_result_reports_its_own_answer_or_that_it_has_none(kind, tmp_path):
    build, words, picture = KINDS[kind]
    algorithm = configure(build(), StopCallback=lambda: True)
    algorithm.run()
    report = Report(algorithm.getResult(), tmp_path)
    assert "NOT converged" in report.text and "cannot be drawn" in report.text
    configure(algorithm, StopCallback=lambda: False).run()
    report = Report(algorithm.getResult(), tmp_path)
    assert words in report.text and picture in report.pictures
    assert len(report.rows) == algorithm.getResult().getCallsNumber()


@pytest.mark.skipif(ot.__version__ < "1.28", reason="OpenTURNS 1.28 wrote it")
def test_a_released_pickle_has_a_report(tmp_path):
    path = Path(__file__).parent / "data" / "b1013d7" / "crashes.result.pickle.xz"
    result = pickle.loads(lzma.decompress(path.read_bytes()))
    report = Report(result, tmp_path)
    assert "kept no settings" in report.text
    kinds = [row["error"] for row in report.rows if row["error"]]
    assert len(kinds) == len(result.getFailedCallMessages()) and "another error" not in kinds


def test_suspect_calls_and_missing_checks_qualify_the_verdict(tmp_path):
    record = solve(otak.AKMCS, make_event("2 - u1"), AsPublished=True)._record
    estimate = replace(record.estimate, details={"suspects": [record.calls[3].x]})
    report = Report(otak.ReliabilityResult(replace(record, estimate=estimate)), tmp_path)
    verdict = report.text.partition("1. Event")[0]
    assert "1 output(s) were set aside" in verdict and "none of otak's checks" in verdict
    assert [row["call"] for row in report.rows if row["status"] == "suspect"] == ["4"]


@pytest.mark.parametrize(
    ("name", "words"),
    [("calls.jsonl", "is the journal"), ("", "is the folder"), ("no/report.html", "create it")],
)
def test_a_bad_path_is_refused(tmp_path, name, words):
    journal = tmp_path / "calls.jsonl"
    result = solve(METHOD, make_event("2 - u1"), Journal=journal, MaximumCallsNumber=5)
    with pytest.raises((OSError, ValueError), match=words):
        result.writeReport(tmp_path / name)
    assert len(otak.readJournal(journal)[0]) == 5


def reformatted(text, **style):
    return "\n".join(json.dumps(json.loads(line), **style) for line in text.splitlines())


SAVED_AGAIN = {
    "Notepad": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "PowerShell": lambda text: text.encode("utf-16"),
    "no mark": lambda text: text.encode("utf-16-be"),
    "compact": lambda text: reformatted(text, separators=(",", ":")).encode(),
    "indented": lambda text: reformatted(text, indent=4, sort_keys=True).encode(),
    "spreadsheet": lambda text: text.replace('"', '""').encode(),
    "comment": lambda text: ("# bridge\n" * 50 + text).encode(),
    "no header": lambda text: text.partition("\n")[2].encode(),
}


def test_a_journal_that_was_saved_again_is_not_overwritten_and_other_files_are(tmp_path):
    journal, other = tmp_path / "otak-journal", tmp_path / "other"
    result = solve(METHOD, make_event("2 - u1"), Journal=journal, MaximumCallsNumber=5)
    for save in SAVED_AGAIN.values():
        other.write_bytes(data := save(journal.read_text()))
        with pytest.raises(ValueError, match="is the journal"):
            result.writeReport(other)
        assert other.read_bytes() == data
    other.write_text("some notes")
    for _ in range(2):
        result.writeReport(other)
    assert other.read_text(encoding="utf-8").startswith("<!DOCTYPE html>")


def test_the_verdict_is_on_the_target_and_convergence_is_no_pass(tmp_path):
    inputs = ot.Normal(2)
    inputs.setDescription(["F [kN]", "q [kN/m]"])
    result = solve(METHOD, make_event("3.75 - u1", inputs))
    verdicts = {"met": 2e-4, "not met": 5e-5, "undecided": result.getProbabilityEstimate()}
    for word, target in verdicts.items():
        report = Report(result, tmp_path, title=HOSTILE, target=target)
        assert f"{HOSTILE} Failure: y0 <= 0 Target {word} The" in report.text
        assert report.colour == word.replace(" ", "-") and "script" not in report.tags
        index = -ot.Normal().computeQuantile(target)[0]
        assert f"reliability index {index:.3f} {result.getReliabilityIndex():.3f}" in report.text
        assert f"F [kN] -1.00 {result.getDesignValues(index)[0]:.4g} q [kN/m]" in report.text
    report = Report(result, tmp_path)
    assert report.colour != "met" and " met" not in report.text.replace(" method", "")
    assert "F [kN]" in report.pictures["Limit state"] and "q [kN/m]" in report.rows[0]


def test_a_run_that_has_not_converged_meets_no_target(tmp_path):
    result = solve(METHOD, make_event("3.75 - u1"), MaximumCallsNumber=7)
    assert result.getProbabilityConfidenceInterval().getUpperBound()[0] < 0.4
    text = Report(result, tmp_path, target=0.4).text
    assert "Target undecided" in text and "NOT converged" in text


def test_a_bad_title_or_target_is_refused(tmp_path):
    result, path = solve(METHOD, make_event("2 - u1"), MaximumCallsNumber=5), tmp_path / "r.html"
    with pytest.raises(ValueError, match=r"target must be between 0 and 1.*reliability index"):
        result.writeReport(path, target=3.8)
    with pytest.raises(TypeError, match="title must be a text"):
        result.writeReport(path, 7.2e-5)
    quantile = configure(otak.AdaptiveQuantile(sum_of_two(), 0.99), MaximumCallsNumber=5)
    quantile.run()
    with pytest.raises(ValueError, match="answers one probability"):
        quantile.getResult().writeReport(path, target=1e-3)
    assert not path.exists()


SCRIPT = """
import numpy as np, openturns as ot, otak
LIMIT, KEY = 2.4, "SECRET"
solver = ot.SymbolicFunction(["F", "t"], ["s_0", "s_1"], "s_0 := F / t; s_1 := F / (2 * t)")
names = ["F", "t0", "fy"]
def use(s, fy, factor=1.25, table="/srv/customer/table"):
    '''See /srv/customer/notes.'''
    return {"use": factor * s / fy[:, None] + 0 * len(KEY + "/srv/customer")}  # SECRET
other, thin, key = lambda t0: {"t": t0 + 0.5}, lambda t0: {"t": t0 - 0.5}, "SECRET"
margin = otak.ComposedModel(solver, names, thin, lambda s: LIMIT - np.max(s, axis=1))
uses = otak.ComposedModel(solver, names, thin, use)
symbolic = otak.ComposedModel(solver, names, thin, ot.SymbolicFunction(["s_0"], ["2.5 - s_0"]))
"""


@pytest.mark.parametrize("kind", ["union", "quantile"])
def test_a_composed_model_shows_its_formulas_and_nothing_else_of_its_script(kind, tmp_path):
    (script := tmp_path / "study.py").write_text(SCRIPT)
    models = runpy.run_path(str(script))
    inputs = ot.RandomVector(ot.Normal([10.0, 6.0, 3.0], [1.0, 0.2, 0.1]))
    margin, symbolic = (ot.CompositeRandomVector(models[n], inputs) for n in ("margin", "symbolic"))
    words = ["inputs of the solver F, t", "s_0 := F / t", "t lambda t0: {'t': t0 - 0.5}"]
    words.append("lambda s: LIMIT - np.max(s, axis=1) where LIMIT = 2.4")
    algorithm = otak.AdaptiveQuantile(margin, 0.01)
    if kind == "union":
        events = [ot.ThresholdEvent(vector, ot.Less(), 0.0) for vector in (margin, symbolic)]
        worst = otak.WorstCaseEvent(models["uses"], inputs, upper=1.0000001)
        algorithm = METHOD(ot.UnionEvent([*events, worst]))
        words += ["factor * s / fy[:, None]", "factor = 1.25", "2.5 - s_0", "none 1.0000001"]
    algorithm.run()
    stored = pickle.dumps(algorithm.getResult())
    script.unlink()
    linecache.clearcache()
    report = Report(pickle.loads(stored), tmp_path)
    assert [word for word in words if word not in report.text] == []
    unwanted = "SECRET", "customer", "+ 0.5", "cannot be"
    assert [word for word in unwanted if word in report.text] == []
    assert list(report.rows[0])[2:6] == ["F", "t", "s_0", "s_1"]


def test_a_formula_whose_script_was_edited_is_not_misquoted(tmp_path):
    (script := tmp_path / "study.py").write_text(SCRIPT)
    model = runpy.run_path(str(script))["margin"]
    script.write_text(SCRIPT.replace("LIMIT - np", "LIMIT + np"))
    event = make_event(model, ot.Normal([10.0, 6.0, 3.0], [1.0, 0.2, 0.1]))
    text = Report(solve(METHOD, event, StopCallback=lambda: True), tmp_path).text
    assert "t0 - 0.5" in text and "LIMIT" not in text and "text is not available" in text


def test_the_validation_of_a_composed_model_leaves_each_call_out():
    """Predictions from all the calls would lie on the diagonal, however poor the surrogate."""
    solver = ot.SymbolicFunction(["a", "b"], ["a + 0.1 * sin(b)"])
    model = otak.ComposedModel(solver, ["a", "b"], after=lambda y0: 2 - y0)
    design = generator().normal(size=(6, 2))
    algorithm = configure(METHOD(make_event(model)), InitialDesign=design, MaximumCallsNumber=6)
    algorithm.run()
    drawn = algorithm.getResult().drawValidation().getDrawables()
    true, foreseen = np.vstack([d.getData() for d in drawn if "side" in d.getLegend()]).T
    assert sorted(true) == pytest.approx(sorted(np.ravel(model(design))))
    assert 1e-4 < np.max(np.abs(true - foreseen)) < np.ptp(true) / 2
