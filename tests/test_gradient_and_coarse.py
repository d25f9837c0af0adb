"""Gradients and coarse models: they save calls, and never change the answer."""

import json
import pickle
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import openturns as ot
import pytest
from helpers import NODES, WEIGHTS, Counted, assert_holds, configure, generator, make_event, solve
from scipy.stats import norm

import otak
from otak.surrogates.slopes.bends import cross_bends

SIZE = 40
NAMES = [f"u{i + 1}" for i in range(SIZE)]
NORMAL = np.append(0.0, np.full(SIZE - 1, (SIZE - 1) ** -0.5))
FORMULA = f"3 - 0.1 * u1^2 - ({' + '.join(NAMES[1:])}) / sqrt({SIZE - 1})"
TRUTH = np.average(norm.sf(3 - 0.1 * NODES**2), weights=WEIGHTS)
FEW = {"ChallengesNumber": 4}
"""With a short search, a run on values alone needs the 43 calls of its design, and many more."""


def margin(*u):
    return 3 - 0.1 * u[0] ** 2 - np.sum(u[1:], axis=0) / np.sqrt(len(u) - 1)


def slope(u):
    return np.append(-0.2 * u[0], np.full(len(u) - 1, -((len(u) - 1) ** -0.5)))


def adjoint(change=lambda s: s, size=SIZE):
    return ot.PythonFunction(
        size, 1, lambda u: [margin(*u)], gradient=lambda u: change(slope(u))[:, None]
    )


def rough(*u):
    return 0.9 * margin(*u) + 0.3 + 0.05 * u[1]


def with_coarse(model, coarse, size, **settings):
    algorithm = configure(otak.AdaptiveReliability(make_event(model, size)), **settings)
    algorithm.setCoarseModel(coarse, 0.02)
    algorithm.run()
    return algorithm


def test_gradients_take_fewer_calls_than_there_are_inputs(tmp_path):
    settings = {"UseGradient": True, "Journal": tmp_path / "calls.jsonl", **FEW}
    result = solve(otak.AdaptiveReliability, make_event(adjoint(), SIZE), **settings)
    assert_holds(pickle.loads(pickle.dumps(result)), TRUTH)
    assert result.getCallsNumber() < SIZE
    lines = map(json.loads, settings["Journal"].read_text().splitlines())
    call = next(line for line in lines if "y" in line and any(line["x"]))
    assert call["gradient"] == [slope(call["x"]).tolist()]
    again = solve(otak.AdaptiveReliability, make_event(adjoint(), SIZE), **settings)
    assert again.getCallsNumber() == result.getCallsNumber()


def test_few_gradients_give_the_mixed_second_derivatives():
    """Twenty gradients in 15 inputs fix the matrix; the least ridge shrinks it by a few percent."""
    x, matrix = generator().normal(size=(2, 20, 15))
    matrix = matrix.T @ matrix - np.diag(np.sum(matrix**2, axis=0))
    assert np.linalg.norm(cross_bends(x, x @ matrix) - matrix) < 0.1 * np.linalg.norm(matrix)


def test_a_gradient_is_carried_through_the_law_of_the_inputs():
    correlation = ot.CorrelationMatrix((0.3 + 0.7 * np.eye(20)).tolist())
    inputs = ot.JointDistribution([ot.LogNormal(0.0, 0.1)] * 20, ot.NormalCopula(correlation))
    event = make_event(" * ".join(NAMES[:20]), inputs, ot.Greater(), 30.0)
    result = solve(otak.AdaptiveReliability, event, UseGradient=True, **FEW)
    assert_holds(result, norm.sf(np.log(30) / (0.1 * np.sqrt(np.sum(correlation)))))
    assert "gradient" not in result.getStatusMessage()


@pytest.mark.slow
def test_gradients_tell_two_modes_apart():
    def modes(u):
        return [3 - u @ NORMAL, 2 * (3 - u[0])]

    normals = [-NORMAL, -2 * np.eye(SIZE)[0]]
    model = ot.PythonFunction(
        SIZE, 1, lambda u: [min(modes(u))], gradient=lambda u: normals[np.argmin(modes(u))][:, None]
    )
    result = solve(otak.AdaptiveReliability, make_event(model, SIZE), UseGradient=True)
    assert_holds(result, 1 - norm.cdf(3) ** 2)
    assert result.getCallsNumber() < 2 * SIZE  # by values, each mode takes a call an input


def broken(_):
    raise RuntimeError("the adjoint has diverged")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda s: s * [1, 1, -1, 1], "dropped. Its largest error is on X2, where it is -1"),
        (lambda s: 1000 * s, "disagrees with its values"),
        (lambda s: s * [0, 1, 1, 1], "disagrees with its values"),
        (broken, "failed at most calls"),
    ],
    ids=["sign", "unit", "missing term", "raises"],
)
def test_a_bad_gradient_is_named_and_dropped(change, words):
    result = solve(otak.AdaptiveReliability, make_event(adjoint(change, 4), 4), UseGradient=True)
    assert_holds(result, TRUTH)
    assert words in result.getStatusMessage() and not len(result.getFailedInputSample())


@pytest.mark.slow
@pytest.mark.parametrize("way", ["asked", "given", "given without", "processes"])
def test_gradients_come_by_every_way(way):
    model = ot.SymbolicFunction(NAMES, [FORMULA])
    algorithm = configure(
        otak.AdaptiveReliability(make_event(model, SIZE)), UseGradient=True, **FEW
    )
    if way.startswith("given"):
        x = generator().standard_normal((8, SIZE))
        algorithm.setInitialDesign(x, model(x), [slope(u) for u in x] if way == "given" else None)
        algorithm.run()
    while way == "asked" and len(x := algorithm.ask()):
        algorithm.tell(x, model(x), gradient=[model.gradient(u) for u in x])
    if way == "processes":
        with ProcessPoolExecutor(2) as executor:
            configure(algorithm, Executor=executor, BlockSize=2).run()
    assert_holds(algorithm.getResult(), TRUTH)
    assert algorithm.getResult().getCallsNumber() < SIZE


def test_an_external_model_reads_its_gradient_from_the_same_run(tmp_path):
    script = "a, b = {{ a }}, {{ b }}; print('y', a * b, 'da', b, 'db', a)"
    model = otak.ExternalModel(
        [sys.executable, "-c", script],
        inputs=["a", "b"],
        outputs={"y": (None, r"y (\S+)")},
        gradients={"y": [(None, r"da (\S+)"), (None, r"db (\S+)")]},
        folder=tmp_path,
        keep="all",
    )
    model = pickle.loads(pickle.dumps(model))
    assert model([2.0, 3.0])[0] == 6 and np.ravel(model.gradient([2.0, 3.0])).tolist() == [3, 2]
    assert len(list(tmp_path.iterdir())) == 1
    assert np.ravel(model.gradient([5.0, 7.0])).tolist() == [7, 5]


def test_a_coarse_model_saves_calls_and_is_resumed(tmp_path):
    fine, coarse = Counted(margin, 20), Counted(rough, 20)
    settings = {"Journal": tmp_path / "calls.jsonl", **FEW}
    result = with_coarse(fine.function, coarse.function, 20, **settings).getResult()
    assert_holds(pickle.loads(pickle.dumps(result)), TRUTH)
    counts = len(fine.points), len(coarse.points)
    assert (result.getCallsNumber(), result.getCoarseCallsNumber()) == counts
    assert result.getTotalCost() == pytest.approx(counts[0] + 0.02 * counts[1]) and counts[0] < 35
    with_coarse(fine.function, coarse.function, 20, **settings)
    assert (len(fine.points), len(coarse.points)) == counts


@pytest.mark.parametrize(
    ("coarse", "words"),
    [(lambda *u: 1 + 0 * u[0], "do not follow"), (lambda *u: np.nan * u[0], "first calls failed")],
)
def test_a_useless_coarse_model_is_dropped(coarse, words):
    result = with_coarse(Counted(margin, 3).function, Counted(coarse, 3).function, 3).getResult()
    assert_holds(result, TRUTH)
    assert words in result.getStatusMessage() and result.getCoarseCallsNumber() <= 5


@pytest.mark.slow
def test_a_coarse_model_may_lack_a_mode_and_fail_in_places():
    coarse = Counted(lambda a, b: np.where(a < -2, np.nan, 3.2 - a + 0.05 * b)).function
    fine = Counted(lambda a, b: np.minimum(3 - a, 5 * (3 + b))).function
    assert_holds(with_coarse(fine, coarse, 2).getResult(), 1 - norm.cdf(3) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("extra", ["gradient", "coarse"])
def test_a_mode_that_only_lowers_an_extreme_call_is_followed(extra):
    # With no challenge, the one hint of the second mode is a far call that is safe by too little.
    model = ot.SymbolicFunction(NAMES[:10], ["min(3 - u1, 3 * (3 - u2))"])
    x = [[-4.5, 2.8, 6.0], [-4.5, -5.0, 5.0], [-4.5, -5.0, -5.0], [1.0, -5.0, -6.5]]
    x += [[0.0, 0.0, 0.0], [2.0, -1.0, 1.0], [1.0, 0.5, -2.0], [-1.0, -1.0, 0.5]]
    x += [[-9.0, -3.0, 1.0], [-8.0, -4.0, -2.0], [3.5, -1.0, 0.0], [4.0, 0.0, 1.0]]
    algorithm = configure(otak.AdaptiveReliability(make_event(model, 10)), ChallengesNumber=0)
    algorithm.setInitialDesign(np.pad(x, [(0, 0), (0, 7)]))
    if extra == "gradient":
        algorithm.setUseGradient(True)
    else:
        algorithm.setCoarseModel(ot.SymbolicFunction(NAMES[:10], ["3.2 - u1"]), 0.02)
    algorithm.run()
    assert_holds(algorithm.getResult(), 1 - norm.cdf(3) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("extra", ["gradient", "coarse"])
@pytest.mark.parametrize("question", ["quantile", "curve", "design", "system"])
def test_every_question_takes_them(question, extra):
    def function(shift):
        formulas = [f"t - (a + b) / sqrt(2) + {shift}", f"t + (a - b) / sqrt(2) + {shift}"]
        return ot.SymbolicFunction(["t", "a", "b"], formulas[: 1 + (question == "system")])

    def inputs_at(design):
        return ot.JointDistribution([ot.Dirac(design[0]), ot.Normal(), ot.Normal()])

    model, inputs = function(0), ot.RandomVector(inputs_at([3.0]))
    outputs = [
        ot.CompositeRandomVector(model.getMarginal(i), inputs)
        for i in range(model.getOutputDimension())
    ]
    events = [ot.ThresholdEvent(output, ot.Less(), 0.0) for output in outputs]
    if question == "quantile":
        algorithm = otak.AdaptiveQuantile(outputs[0], norm.sf(3))
    elif question == "curve":
        algorithm = otak.AdaptiveFragility(events[0], "t", ot.Interval(2.0, 4.0))
        algorithm.setTargetProbability(norm.sf(3))
    elif question == "design":
        problem = ot.OptimizationProblem(ot.SymbolicFunction(["t"], ["t"]))
        problem.setBounds(ot.Interval(2.0, 5.0))
        (algorithm := otak.AdaptiveDesign(problem, inputs_at)).addConstraint(events[0], norm.sf(3))
    else:
        algorithm = configure(otak.AdaptiveReliability(ot.UnionEvent(events)), SharedModel=model)
    if extra == "gradient":
        algorithm.setUseGradient(True)
    else:
        algorithm.setCoarseModel(function("0.3 + 0.05 * a"), 0.02)
    algorithm.run()
    result = algorithm.getResult()
    index = {
        "quantile": lambda: 3 - result.getQuantile(),
        "curve": lambda: result.computeParameterAt(norm.sf(3))[0],
        "design": lambda: result.getOptimalValue(),
        "system": lambda: norm.isf(result.getProbabilityEstimate() / 2),
    }[question]()
    # 0.03 is a tenth of the probability, or four of its standard deviations.
    assert result.getHasConverged() and index == pytest.approx(3, abs=0.03)
    assert "dropped" not in result.getStatusMessage()
    assert bool(result.getCoarseCallsNumber()) == (extra == "coarse")


PLANE = ot.SymbolicFunction(["a", "b"], ["3 - a"])


@pytest.mark.parametrize(
    ("event", "settings", "words"),
    [
        (lambda f: make_event(f), {}, "finite difference"),
        (lambda f: otak.WorstCaseEvent(f, ot.Normal(2), upper=9.0), {}, "WorstCaseEvent"),
        (lambda f: make_event(f), {"StochasticModel": True}, "setStochasticModel"),
        (lambda f: make_event(f, ot.JointDistribution([ot.Poisson(2.0)] * 2)), {}, "discrete"),
    ],
)
def test_a_gradient_is_refused_before_any_call(event, settings, words):
    model = Counted(lambda a, b: 3 - a)
    with pytest.raises(ValueError, match=words):
        solve(otak.AdaptiveReliability, event(model.function), UseGradient=True, **settings)
    assert not model.points


@pytest.mark.parametrize(
    ("method", "coarse", "cost", "words"),
    [
        (otak.AKMCS, PLANE, 0.1, "setCoarseModel"),
        (otak.AdaptiveReliability, PLANE, 1.5, "cost"),
        (otak.AdaptiveReliability, ot.SymbolicFunction(["a"], ["a"]), 0.1, "2 inputs"),
        (otak.AdaptiveReliability, ot.SymbolicFunction(["a", "b"], ["a", "b"]), 0.1, "output"),
    ],
)
def test_a_coarse_model_is_refused(method, coarse, cost, words):
    with pytest.raises(ValueError, match=words):
        (algorithm := method(make_event(PLANE))).setCoarseModel(coarse, cost)
        algorithm.run()


@pytest.mark.parametrize("is_catalogue", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("factor", [1.0, 0.5, pytest.param(0.0, marks=pytest.mark.slow)])
def test_the_gradient_by_a_fixed_size_is_tested(factor, is_catalogue):
    sizes, called = [2.0, 2.4, 2.8, 3.3, 3.9, 4.5], []

    def value(x):
        called.append(x[0])
        return [x[0] - 0.6 * x[1] - 0.8 * x[2]]

    def inputs_at(design):
        size = sizes[int(design[0])] if is_catalogue else design[0]
        return ot.JointDistribution([ot.Dirac(size), ot.Normal(), ot.Normal()])

    model = ot.PythonFunction(3, 1, value, gradient=lambda x: [[factor], [-0.6], [-0.8]])
    problem = ot.OptimizationProblem(ot.SymbolicFunction(["t"], ["t"]))
    problem.setBounds(ot.Interval(0.0, 5.0) if is_catalogue else ot.Interval(2.0, 5.0))
    if is_catalogue:
        problem.setVariablesType([ot.OptimizationProblemImplementation.INTEGER])
    algorithm = configure(otak.AdaptiveDesign(problem, inputs_at), UseGradient=True)
    algorithm.addConstraint(make_event(model, 3), norm.sf(3))
    algorithm.run()
    result = algorithm.getResult()
    assert result.getHasConverged() and result.getOptimalValue() == pytest.approx(3, rel=0.005)
    assert ("disagrees with its values" in result.getStatusMessage()) == (factor != 1)
    assert not is_catalogue or {*called} <= {*sizes}


def test_a_second_coarse_model_erases_no_call():
    fine, first, second = Counted(margin, 3), Counted(rough, 3), Counted(margin, 3)
    algorithm = with_coarse(fine.function, first.function, 3, MaximumCallsNumber=5, **FEW)
    known = len(first.points)
    for coarse, cost in [(second.function, 0.1), (None, None), (first.function, 0.05)]:
        algorithm.setCoarseModel(coarse, cost)
        configure(algorithm, MaximumCallsNumber=len(fine.points) + 1).run()
        result = algorithm.getResult()
        assert result.getCoarseCallsNumber() == len(first.points) + len(second.points)
    assert result.getTotalCost() == pytest.approx(
        len(fine.points) + 0.05 * len(first.points) + 0.1 * len(second.points)
    )
    assert len(np.unique(first.points, axis=0)) == len(first.points) < 2 * known
    assert second.points


def test_a_coarse_model_whose_constant_has_changed_is_another():
    shift = [0.3]
    coarse = Counted(lambda *u: margin(*u) + shift[0], 3)
    algorithm = with_coarse(Counted(margin, 3).function, coarse.function, 3, MaximumCallsNumber=5)
    known, shift[0] = len(coarse.points), 0.6
    algorithm.setCoarseModel(coarse.function, 0.02)
    configure(algorithm, MaximumCallsNumber=6).run()
    assert np.array_equal(coarse.points[known : known + 5], coarse.points[:5])


def test_a_pickle_keeps_the_calls_of_every_coarse_model():
    fine, first, second = (ot.SymbolicFunction(NAMES[:2], [f"{b} - u1"]) for b in (3, 3.2, 3.4))
    algorithm = with_coarse(fine, first, 2, MaximumCallsNumber=5)
    algorithm.setCoarseModel(second, 0.1)
    configure(algorithm, MaximumCallsNumber=6).run()
    before = algorithm.getResult()
    algorithm.setCoarseModel(None)
    after = pickle.loads(pickle.dumps(algorithm)).getResult()
    assert after.getTotalCost() == before.getTotalCost() > 6 + 0.02 * after.getCoarseCallsNumber()


@pytest.mark.parametrize("question", ["probability", "design"])
def test_a_late_journal_saves_the_coarse_calls(question, tmp_path):
    fine, coarse = Counted(margin, 3), Counted(rough, 3)
    algorithm = otak.AdaptiveReliability(event := make_event(fine.function, 3))
    if question == "design":
        problem = ot.OptimizationProblem(ot.SymbolicFunction(["t"], ["t"]))
        problem.setBounds(ot.Interval(0.0, 1.0))
        algorithm = otak.AdaptiveDesign(problem, lambda t: ot.Normal([0, -t[0], 0], [1] * 3))
        algorithm.addConstraint(event, 1e-3)
    algorithm.setCoarseModel(coarse.function, 0.2)
    configure(algorithm, MaximumCallsNumber=6).run()
    algorithm.setCoarseModel(coarse.function, 0.1)
    algorithm.setJournal(tmp_path / "calls.jsonl")
    assert np.array_equal(otak.readJournal(tmp_path / "calls.jsonl")[0], fine.points)
    assert np.array_equal(otak.readJournal(tmp_path / "calls.coarse.jsonl")[0], coarse.points)


@pytest.mark.parametrize("last", [2, 6, 17])
def test_no_coarse_call_starts_once_the_time_is_up(last, monkeypatch, tmp_path):
    fine, coarse, clock = Counted(margin, 3), Counted(rough, 3), time.monotonic
    settings = {"Journal": tmp_path / "calls.jsonl", "MaximumTimeDuration": 3600.0, **FEW}
    monkeypatch.setattr(time, "monotonic", lambda: clock() + 3600 * (len(coarse.points) >= last))
    algorithm = with_coarse(fine.function, coarse.function, 3, **settings)
    assert len(coarse.points) == last and "time limit" in algorithm.getResult().getStatusMessage()
    algorithm.run()
    assert_holds(algorithm.getResult(), TRUTH)
    assert "dropped" not in algorithm.getResult().getStatusMessage()
    counts = len(fine.points), len(np.unique(coarse.points, axis=0))
    with_coarse(fine.function, coarse.function, 3, **settings)
    assert (len(fine.points), len(coarse.points)) == counts
