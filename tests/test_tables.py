"""Tables as pandas and spreadsheets give them."""

import csv
import io
import json
import sys

import numpy as np
import openturns as ot
import pandas as pd
import pytest
from helpers import METHODS, TRUTH, bent, configure, generator, make_event

import otak

JOBS = ["job-1", "job-2"]
# As many rows as columns, so that no shape can betray a table that is read askew.
X = pd.DataFrame({"load": [0.1, 0.2], "gap": [1.0, 2.0]}, JOBS)
Y = pd.Series([4.0, 5.0], JOBS, name="sag")
SLOPES = pd.DataFrame({"load": [6.0, 7.0], "gap": [8.0, 9.0]}, JOBS)
TURNED = SLOPES.iloc[::-1, ::-1]


def rows_of(frame):
    return [row for _, row in frame.iterrows()]


def columns_of(frame):
    return [frame[name] for name in frame]


@pytest.fixture(params=["tell", "setInitialDesign"])
def recorded(request, tmp_path):
    """What a journal holds under a key, after some calls are given."""

    def give(key, *tables, outputs=("sag",), **named):
        model = ot.SymbolicFunction(
            ["load", "gap"], outputs, ";".join(f"{n} := 1" for n in outputs)
        )
        event = otak.WorstCaseEvent(model, ot.Normal(2), upper=9.0) if outputs[1:] else None
        algorithm = otak.AdaptiveReliability(event or make_event(model))
        configure(algorithm, Journal=tmp_path / "j", FailedCallPolicy="skip")
        getattr(algorithm, request.param)(*tables, **named)
        lines = map(json.loads, (tmp_path / "j").read_text().splitlines())
        return {tuple(line["x"]): line.get(key) for line in lines if "x" in line}

    return give


def described(row):
    point = ot.PointWithDescription(ot.Point(row.tolist()))
    point.setDescription(list(row.index))
    return point


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (rows_of(X[["gap", "load"]]), Y[::-1]),
        ([X.iloc[0], X.iloc[1, ::-1]], rows_of(Y[::-1].to_frame())),
        (columns_of(X), [Y[::-1]]),
        ({"gap": X.gap[::-1], "load": X.load}, {"sag": Y[::-1]}),
        (dict(X[::-1]), {"sag": Y}),
        (dict(X.iterrows()), Y[::-1]),
        ([pd.Series(row) for row in X.to_numpy()], list(Y)),
        (X[["gap", "load"]].to_dict("records"), list(Y)),
        (list(X[["gap", "load"]].itertuples()), list(Y)),
        (list(X[["gap", "load"]].to_records(index=False)), list(Y)),
        (list(map(described, rows_of(X[["gap", "load"]]))), list(Y)),
    ],
)
def test_collections_of_labelled_rows_or_columns(recorded, x, y):
    assert recorded("y", x, y) == {(0.1, 1.0): [4.0], (0.2, 2.0): [5.0]}


@pytest.mark.parametrize(
    ("x", "gradient"),
    [
        (X, TURNED),
        (X.to_numpy(), TURNED),
        (X, rows_of(TURNED)),
        (X, columns_of(TURNED)),
        (X, dict(TURNED)),
        (X, TURNED[::-1].to_dict("records")),
        (X, TURNED[::-1].to_records(index=False)),
        (X, pd.Series(SLOPES.to_numpy().tolist(), JOBS)[::-1]),
        (X, [row.to_frame("sag") for row in rows_of(TURNED[::-1])]),
    ],
)
def test_a_gradient_is_matched_by_its_labels(recorded, x, gradient):
    right = {(0.1, 1.0): [[6.0, 8.0]], (0.2, 2.0): [[7.0, 9.0]]}
    assert recorded("gradient", x, Y, gradient=gradient) == right


@pytest.mark.parametrize("gradient", [TURNED.iloc[1], ot.Matrix([[6.0], [8.0]])])
def test_the_gradient_of_one_point_needs_no_list(recorded, gradient):
    found = recorded("gradient", X.iloc[0], [4.0], gradient=gradient)
    assert found == {(0.1, 1.0): [[6.0, 8.0]]}


MATRIX = pd.DataFrame({"twist": [4.0, 3.0], "sag": [2.0, 1.0]}, ["gap", "load"])


@pytest.mark.parametrize("gradient", [MATRIX, MATRIX.T, [MATRIX], dict(MATRIX)])
def test_a_matrix_is_matched_by_its_inputs_and_its_outputs(recorded, gradient):
    found = recorded("gradient", X[:1], [[4.0, 5.0]], outputs=("sag", "twist"), gradient=gradient)
    assert found == {(0.1, 1.0): [[1.0, 2.0], [3.0, 4.0]]}


SHEET = "job,gap,load,sag\r\n,,,\r\na,1,0.1, 4\r\nb,2,\N{MINUS SIGN}0.2,\r\n,,,\r\n"


@pytest.mark.parametrize(
    "read",
    [
        pd.read_csv,
        lambda file: pd.read_csv(file).convert_dtypes().astype(object),
        lambda file: list(csv.DictReader(file)),
    ],
)
def test_blank_rows_are_passed_over_and_a_blank_output_has_failed(recorded, read):
    table = read(io.StringIO(SHEET))
    assert recorded("y", table, table) == {(0.1, 1.0): [4.0], (-0.2, 2.0): None}


@pytest.mark.parametrize(
    ("x", "y", "gradient", "words"),
    [
        (X, Y, SLOPES.set_axis(["job-1", "job-3"]), "index of gradient"),
        (X, Y, SLOPES.rename(columns={"gap": "span"}), "columns"),
        ([X.load.rename("a"), X.gap.rename("b")], Y, None, "rows or columns"),
        ({"load": X.load, "gap": X.gap[:1]}, Y, None, "NaN"),
        ([[0.1, 1.0], [np.nan, np.nan]], Y, None, "NaN or inf in row 1"),
        (X.assign(gap=["1,5", "2"]), Y, None, "'1,5' is not a number.*decimal"),
        (X, ["4", "#DIV/0!"], None, "#DIV/0!"),
        (X.assign(gap=pd.to_datetime(["2026-05-01"] * 2)), Y, None, "datetime"),
        (pd.read_csv(io.StringIO("load;gap\n0.1;1")), [4.0], None, "separator"),
        (X * np.nan, Y * np.nan, None, "NaN or inf in row 0"),
        (X, Y + 1j, None, "complex"),
    ],
)
def test_what_is_unclear_is_refused_by_its_cause(recorded, x, y, gradient, words):
    with pytest.raises((TypeError, ValueError), match=words):
        recorded("y", x, y, gradient=gradient)


def test_components_are_matched_by_their_labels():
    inputs = ot.RandomVector(ot.Normal(2))
    models = [ot.SymbolicFunction(["load", "gap"], [name]) for name in ("load", "gap")]
    outputs = [ot.CompositeRandomVector(model, inputs) for model in models]
    algorithm = otak.AKSYS(ot.UnionEvent([ot.ThresholdEvent(y, ot.Less(), -2.0) for y in outputs]))
    sheet = X.assign(y=Y, code=[0, 1]).reindex([*JOBS, "blank"])
    algorithm.tell(sheet, sheet.y, sheet.code[::-1])
    algorithm.setCosts(pd.Series([1.0, 40.0], algorithm.getComponentNames())[::-1])
    assert list(algorithm.getCosts()) == [1.0, 40.0]
    result = algorithm.getResult()
    assert [np.ravel(result.getOutputSample(c)).tolist() for c in (0, 1)] == [[4.0], [5.0]]


@pytest.mark.parametrize("method", METHODS)
def test_a_table_with_failed_and_repeated_rows_needs_no_budget(method):
    x = generator().uniform(-4, 4, (80, 2))
    y = np.where(x[:, 0] < -3, np.nan, bent(*x.T))
    algorithm = configure(
        method(make_event("1 / 0")), FailedCallPolicy="skip", MaximumCallsNumber=0
    )
    algorithm.setInitialDesignSize(80)
    algorithm.setInitialDesign(np.vstack([x, x[:2]]), np.append(y, y[:2]))
    algorithm.run()
    result = algorithm.getResult()
    assert result.getCallsNumber() == 0 and len(result.getFailedInputSample()) == np.isnan(y).sum()
    assert result.getProbabilityEstimate() == pytest.approx(TRUTH, rel=0.3)


def test_limits_are_matched_by_their_labels():
    model = ot.SymbolicFunction(["a"], ["sag", "twist"], "sag := a; twist := 10 * a")
    limits = pd.Series({"Twist": 40.0, "sag": 2.0})
    for upper in (limits, limits.to_frame(), limits.to_frame().T):
        assert otak.WorstCaseEvent(model, ot.Normal(), upper=upper).getFunction()([1.0])[0] == 0.5
    with pytest.raises(ValueError, match="upper must have the labels"):
        otak.WorstCaseEvent(model, ot.Normal(), upper=limits[["sag"]])


@pytest.mark.parametrize("table", [TURNED.iloc[0], TURNED[:1], TURNED[:1].T])
def test_the_derivatives_of_a_solver_are_matched_by_their_labels(table):
    model = otak.ExternalModel(
        [sys.executable, "-c", "{{ load }}, {{ gap }}"],
        inputs=["load", "gap"],
        outputs={"sag": lambda folder: 1.0},
        gradients={"sag": lambda folder: table},
    )
    assert np.ravel(model.gradient([0.0, 0.0])).tolist() == [7.0, 9.0]


@pytest.mark.parametrize("cut", [0, 1, 3, 25])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_a_journal_that_windows_has_saved_is_read_and_added_to(encoding, mark, cut, tmp_path):
    def tell(rows):
        algorithm = configure(otak.AKMCS(make_event("1 / 0")), Journal=path)
        algorithm.tell(rows, np.sum(rows, axis=1))

    path, x = tmp_path / "j", generator().normal(size=(4, 2))
    tell(x[:3])
    data = (mark + path.read_text().replace("\n", "\r\n")).encode(encoding)
    path.write_bytes(data[: len(data) - cut])
    assert np.array_equal(otak.readJournal(path)[0][:2], x[:2])
    tell(x[2:])
    assert np.array_equal(otak.readJournal(path)[0], x)
    assert len(list(map(json.loads, path.read_text(encoding).lstrip(mark).split("\n")[:-1]))) == 5


@pytest.mark.skipif(ot.__version__ < "1.28", reason="it is refused for any interval")
def test_an_interval_that_openturns_has_rounded_beyond_use_is_refused():
    inputs = ot.RandomVector(ot.Normal(1000.0, 0.01))
    vector = ot.CompositeRandomVector(ot.SymbolicFunction("a", "a"), inputs)
    with pytest.raises(ValueError, match="DomainEvent"):
        otak.AKSYS(ot.ThresholdEvent(vector, ot.Interval(1000.0249, 1000.0351)))
