"""The report that a result writes."""

import base64
import csv
import io
import lzma
import pickle
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import openturns as ot
import pytest
from helpers import METHODS, Counted, bent, configure, make_event, solve

import otak

METHOD = otak.AdaptiveReliability
HOSTILE = "<script>alert(1)</script>"


class Report(HTMLParser):
    """The text, the tags, the pictures and the CSV rows of a result's report."""

    def __init__(self, result, folder):
        super().__init__()
        self.text, self.tags, self.pictures, self.rows = "", set(), {}, []
        result.writeReport(folder / "report.html")
        self.feed((folder / "report.html").read_text(encoding="utf-8"))
        self.text = " ".join(self.text.split())

    def handle_data(self, data):
        self.text += f" {data}" * (self.lasttag != "style")

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        named = dict(attributes)
        if address := named.get("src") or named.get("href"):
            assert address.startswith("data:")
            data = base64.b64decode(address.partition(",")[2])
            if tag == "img":
                self.pictures[named["alt"]] = "".join(ElementTree.fromstring(data).itertext())
            else:
                self.rows = list(csv.DictReader(io.StringIO(data.decode("utf-8-sig"))))


@pytest.mark.parametrize("method", METHODS)
def test_a_report_has_the_answer_the_study_and_every_call(method, tmp_path):
    inputs = ot.JointDistribution([ot.Normal(10.0, 2.0), ot.Uniform(-1.0, 1.0)])
    inputs.setDescription(["load", "gap"])
    model = Counted(lambda a, b: bent((a - 10) / 2, b))
    result = solve(method, make_event(model.function, inputs), BlockSize=2)
    calls, report = len(model.points), Report(pickle.loads(pickle.dumps(result)), tmp_path)
    in_order = [
        f"Converged method {method.__name__} probability {result.getProbabilityEstimate():.4g}",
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
    assert f"=cmd: {HOSTILE}" in report.text and "{{ 7 * 7 }}" in report.text
    assert "NOT converged" in report.text and "1 call(s) failed" in report.text
    assert HOSTILE in report.pictures["Limit state"]
    assert list(report.rows[0])[2:4] == [HOSTILE, "'" + inputs.getDescription()[1]]
    assert report.rows[0]["status"] == "failed" and HOSTILE in report.rows[0]["error"]
    if ot.__version__ >= "1.28":  # earlier versions wrap an exception in one of their own
        assert report.rows[0]["error"] == f"'=cmd: {HOSTILE}"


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
    assert [row["error"] for row in report.rows if row["error"]] == result.getFailedCallMessages()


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
