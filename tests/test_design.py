"""AdaptiveDesign, on margins that are normal, so that the optimum has a closed form."""

import ctypes
import os
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import openturns as ot
import pytest
from helpers import Counted, configure, make_event, set_seed
from scipy import optimize
from scipy.stats import norm

import otak
from otak.questions.design import descent
from otak.questions.design.constraint import Constraint

TARGET, BETA = 1e-3, norm.isf(1e-3)
KINDS = ot.OptimizationProblemImplementation
BEST = 2 * np.sqrt(2 * (3 + BETA))  # of a + 2 b, where a b = 3 + beta


def make_problem(cost="a + 2 * b", lower=(1.0, 1.0), upper=(6.0, 6.0), **settings):
    problem = ot.OptimizationProblem(ot.SymbolicFunction(["a", "b"], [cost]))
    problem.setBounds(ot.Interval(list(lower), list(upper)))
    return configure(problem, **settings)


def sizes(design):
    return ot.JointDistribution([*map(ot.Dirac, design), ot.Normal(), ot.Normal()])


def event(margin):
    if isinstance(margin, str):
        margin = ot.SymbolicFunction(["a", "b", "u", "v"], [margin])
    return make_event(margin, 4)


def product(a, b, u, v):
    return a * b - 3 - 0.6 * u - 0.8 * v


def build(*margins, problem=None, inputs_at=sizes, **settings):
    algorithm = otak.AdaptiveDesign(problem or make_problem(), inputs_at)
    for margin in margins or ["a * b - 3 - 0.6 * u - 0.8 * v"]:
        algorithm.addConstraint(event(margin), TARGET)
    return configure(algorithm, **settings)


def solved(algorithm):
    algorithm.run()
    return algorithm.getResult()


def assert_optimal(result, cost, index_at=lambda a, b: a * b - 3):
    """The promise is 0.5 %; 1.1 times a target is four standard deviations from the aim."""
    assert result.getHasConverged(), result.getStatusMessage()
    assert result.getOptimalValue() == pytest.approx(cost, rel=0.005)
    assert norm.sf(index_at(*result.getOptimalPoint())) < 1.1 * TARGET


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """One model with two outputs, of which the second is far from failing."""
    set_seed()
    model = Counted(lambda *x: [product(*x), x[0] + 3 - x[2]], 4, 2)
    journal = tmp_path_factory.mktemp("design") / "calls.jsonl"

    def make():
        margins = (model.function.getMarginal(i) for i in range(2))
        return build(*margins, SharedModel=model.function, Journal=journal)

    return solved(make()), model, make


def test_the_optimum_and_its_constraints(study):
    result, model, _ = study
    assert_optimal(result, BEST)
    (a, b), table = result.getOptimalPoint(), np.array(result.getConstraintProbabilities(0.9999))
    truths = norm.sf([a * b - 3, a + 3])
    assert np.all((table[:, 1] <= truths) & (truths <= table[:, 2])) and table[1, 2] < TARGET
    assert list(result.getActiveConstraints()) == [0] and not len(result.getBlockingConstraints())
    safer = 2 * np.sqrt(2 * (3 + norm.isf(TARGET / 10)))
    assert list(result.getSaferCosts()) == pytest.approx([safer, BEST], rel=0.01)
    assert result.getCallsNumber() == len(model.points) < 80
    assert np.all((np.array(model.points)[:, :2] >= 1) & (np.array(model.points)[:, :2] <= 6))


def test_a_constraint_has_the_usual_result(study):
    result = pickle.loads(pickle.dumps(study[0]))
    own = pickle.loads(pickle.dumps(result.getConstraintResult(0)))
    assert own.getProbabilityEstimate() == result.getConstraintProbabilities()[0, 0]
    assert list(own.getImportanceFactors()) == pytest.approx([0, 0, 0.36, 0.64], abs=0.05)
    law = own.getEvent().getAntecedent().getDistribution()
    assert list(law.getMean())[:2] == list(result.getOptimalPoint())


def test_the_feasible_region_is_drawn_where_it_lies(study):
    graph = pickle.loads(pickle.dumps(study[0])).drawFeasibleRegion("a", "b")
    (border,) = (d for d in graph.getDrawables() if d.getLegend() == "constraint 0")
    a, b = np.meshgrid(np.ravel(border.getX()), np.ravel(border.getY()))
    gaps = np.ravel(a * b - 3 - BETA)
    assert np.mean((np.ravel(border.getData()) > 0) == (gaps > 0)) > 0.97


def test_the_report_gives_the_design(study, tmp_path):
    study[0].writeReport(path := tmp_path / "report.html")
    page = path.read_text(encoding="utf-8")
    assert f"{study[0].getOptimalValue():.6g}" in page and "Feasible region" in page
    assert "Input laws at the design" in page and "cannot be drawn" not in page


@pytest.mark.slow
def test_a_journal_resumes_with_no_call(study):
    result, model, make = study
    assert solved(make()).getOptimalValue() == pytest.approx(result.getOptimalValue(), rel=0.005)
    assert len(model.points) == result.getCallsNumber()


def test_a_tolerance_has_its_price():
    def inputs_at(design):
        return ot.JointDistribution([ot.Normal(*design), ot.Dirac(0.0), ot.Normal(), ot.Normal()])

    problem = make_problem("a + 0.5 / b", (2.0, 0.1), (8.0, 1.0))
    result = solved(build("a - 2 - 0.3 * u", problem=problem, inputs_at=inputs_at))
    b = np.linspace(0.1, 1, 1000)
    best = np.min(2 + BETA * np.hypot(b, 0.3) + 0.5 / b)
    assert_optimal(result, best, lambda a, b: (a - 2) / np.hypot(b, 0.3))


def test_a_catalogue_gets_its_own_values():
    areas = [1.1, 1.7, 2.3, 2.9, 3.7, 4.9]
    model = Counted(product, 4)
    problem = make_problem(
        "1.3^a + 2 * b", (0, 1), (5, 6), VariablesType=[KINDS.INTEGER, KINDS.INTEGER]
    )
    table = dict(enumerate(areas))
    result = solved(
        build(model.function, problem=problem, inputs_at=lambda d: sizes([table[d[0]], d[1]]))
    )
    assert list(result.getOptimalPoint()) == [4, 2] and result.getHasConverged()
    assert {x[0] for x in model.points} <= {*areas} and {x[1] % 1 for x in model.points} == {0}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("margin", "problem", "cost", "index_at"),
    [
        # The middle of the bounds lies in the dearer of two regions.
        (
            "1.5 * (a - 3.5)^2 + b - u",
            {"cost": "abs(a - 3.9) + 4 * b", "upper": (6.0, 1.2)},
            3.6 + np.sqrt((BETA - 1) / 1.5),
            lambda a, b: 1.5 * (a - 3.5) ** 2 + b,
        ),
        (
            "a * b - 3 - u",
            {"InequalityConstraint": ot.SymbolicFunction(["a", "b"], ["b - a"])},
            3 * np.sqrt(3 + BETA),
            lambda a, b: a * b - 3,
        ),
        (
            "a * b - 3 - u",
            {"cost": "-a - 2 * b", "Minimization": False},
            -BEST,
            lambda a, b: a * b - 3,
        ),
    ],
    ids=["two regions", "cheap constraint", "largest"],
)
def test_other_problems(margin, problem, cost, index_at):
    assert_optimal(solved(build(margin, problem=make_problem(**problem))), cost, index_at)


@pytest.mark.slow
def test_many_variables_and_constraints_that_are_all_active():
    names = [*"abcdef", "u", "v"]
    problem = ot.OptimizationProblem(
        ot.SymbolicFunction(names[:6], ["a + c + e + 2 * (b + d + f)"])
    )
    problem.setBounds(ot.Interval([1.0] * 6, [6.0] * 6))
    model = ot.SymbolicFunction(names, ["a * b - 3 - u", "c * d - 3 - v", "e * f - 3 + u"])
    algorithm = otak.AdaptiveDesign(problem, sizes)
    for output in range(3):
        algorithm.addConstraint(make_event(model.getMarginal(output), 8), TARGET)
    result = solved(configure(algorithm, SharedModel=model))
    assert_optimal(result, 3 * BEST, lambda *x: np.multiply(x[::2], x[1::2]).min() - 3)


@pytest.mark.slow
def test_a_mode_hidden_in_a_constraint_that_looks_inactive_is_found():
    hidden = "min(8 + 0.1 * u, 20 * (b + 0.6 + v))"
    result = solved(build("a * b - 3 - u", hidden))
    assert_optimal(result, (3 + BETA) / (BETA - 0.6) + 2 * (BETA - 0.6), lambda a, b: b + 0.6)


@pytest.mark.slow
def test_a_worst_case_is_a_constraint():
    model = ot.SymbolicFunction(["a", "b", "u", "v"], ["3 + u - a * b", "u - a - 9"])
    algorithm = otak.AdaptiveDesign(make_problem(), sizes)
    algorithm.addConstraint(otak.WorstCaseEvent(model, ot.Normal(4), upper=0.0), TARGET)
    assert_optimal(solved(algorithm), BEST)


def test_with_no_feasible_design_the_nearest_is_given():
    result = solved(build("a + 9 - u", "a * b - 3 - u", problem=make_problem(upper=(2.0, 2.0))))
    assert not result.getHasConverged() and "No feasible design" in result.getStatusMessage()
    assert list(result.getOptimalPoint()) == pytest.approx([2, 2], rel=0.005)
    assert list(result.getBlockingConstraints()) == [1]


def test_a_spent_budget_leaves_a_design_and_a_pickle_goes_on():
    algorithm = build(MaximumCallsNumber=9)
    early = solved(algorithm)
    assert not early.getHasConverged() and early.getConstraintProbabilities().getSize() == 1
    algorithm = pickle.loads(pickle.dumps(algorithm))
    assert algorithm.getResult().getOptimalValue() == early.getOptimalValue()
    assert_optimal(solved(configure(algorithm, MaximumCallsNumber=100)), BEST)


@pytest.mark.slow
def test_the_journal_of_one_probability_is_used(tmp_path):
    model, journal = Counted(product, 4), tmp_path / "calls.jsonl"
    first = otak.AdaptiveReliability(make_event(model.function, sizes([3.5, 1.75])))
    earlier = solved(configure(first, Journal=journal)).getCallsNumber()
    result = solved(build(model.function, Journal=journal))
    assert_optimal(result, BEST)
    assert result.getCallsNumber() == len(model.points) > earlier
    assert result.getInputSample()[:earlier] == first.getResult().getInputSample()


@pytest.mark.slow
@pytest.mark.parametrize("way", ["asked", "asynchronous", "crashing"])
def test_other_ways_to_call(way):
    if way == "asked":
        algorithm = build()
        while len(x := np.array(algorithm.ask(3))):
            algorithm.tell(x, product(*x.T))
    elif way == "asynchronous":
        with ThreadPoolExecutor(3) as executor:
            (algorithm := build(Executor=executor, Asynchronous=True)).run()
    else:
        model = Counted(lambda *x: np.where(product(*x) < -1.5, np.nan, product(*x)), 4)
        (algorithm := build(model.function, FailedCallPolicy="failure")).run()
    assert_optimal(algorithm.getResult(), BEST)


def cheap(*formulas):
    return ot.SymbolicFunction(["a", "b"], list(formulas))


@pytest.mark.parametrize(
    "formula",
    [
        "1 - (a / 2)^30",
        pytest.param("1e-20 * (exp(-20) - exp(10 * (a - 4)))", marks=pytest.mark.slow),
        pytest.param("1e18 * (2 - a)", marks=pytest.mark.slow),
    ],
)
def test_a_cheap_constraint_is_met_at_any_scale(formula):
    model = Counted(product, 4)
    problem = make_problem(InequalityConstraint=cheap(formula))
    assert_optimal(solved(build(model.function, problem=problem)), 2 + 3 + BETA)
    assert np.max(model.points, axis=0)[0] <= 2 + 1e-8


@pytest.mark.slow
def test_a_steep_cheap_constraint_holds_an_integer():
    kinds, steep = [KINDS.INTEGER, KINDS.CONTINUOUS], cheap("1 - 20^(a - 2)")
    problem = make_problem(upper=(25.0, 6.0), VariablesType=kinds, InequalityConstraint=steep)
    assert_optimal(solved(build(problem=problem)), 2 + 3 + BETA)


@pytest.mark.parametrize(
    "formulas",
    [
        ("a - b", "b^2 - a^2", "log(a / b)"),
        pytest.param(("a - b", "0 * a"), marks=pytest.mark.slow),
    ],
)
def test_equalities_may_repeat_each_other(formulas):
    result = solved(build(problem=make_problem(EqualityConstraint=cheap(*formulas))))
    assert_optimal(result, 3 * np.sqrt(3 + BETA))
    assert np.ptp(result.getOptimalPoint()) < 1e-8


@pytest.mark.parametrize(
    ("kind", "formulas"),
    [
        ("Inequality", ("2 - a", "a^2 - 4")),
        pytest.param("Equality", ("exp(a) - exp(2)",), marks=pytest.mark.slow),
    ],
)
def test_cheap_constraints_may_pin_a_size(kind, formulas):
    problem = make_problem(**{f"{kind}Constraint": cheap(*formulas)})
    assert_optimal(solved(build(problem=problem)), 2 + 3 + BETA)


@pytest.mark.slow
def test_integers_are_found_that_meet_an_equality():
    kinds, total = [KINDS.INTEGER] * 2, cheap("0.1 * a + 0.1 * b - 0.7")
    problem = make_problem(upper=(40.0, 40.0), VariablesType=kinds, EqualityConstraint=total)
    result = solved(build(problem=problem))
    assert list(result.getOptimalPoint()) == [5, 2] and result.getHasConverged()


@pytest.mark.slow
def test_wide_bounds_do_not_keep_the_design_from_its_limit():
    problem = make_problem("a", (0.0, 1.0), (2e4, 1.0))
    assert_optimal(solved(build("a - 3 - u", problem=problem)), 3 + BETA, lambda a, b: a - 3)


@pytest.mark.slow
def test_a_cost_with_steps_is_not_called_an_optimum():
    result = solved(build(problem=make_problem("a + floor(2 * b)")))
    assert not result.getHasConverged() and "by steps with 'b'" in result.getStatusMessage()


def test_a_failed_search_is_not_called_an_optimum(monkeypatch):
    def failing(_, start, **__):
        return optimize.OptimizeResult(x=start, success=False, status=6, message="Singular matrix")

    monkeypatch.setattr(descent, "minimize", failing)
    result = solved(build())
    assert not result.getHasConverged() and "Singular matrix" in result.getStatusMessage()


@pytest.mark.slow
def test_the_constraint_that_is_missed_is_the_one_named(monkeypatch):
    """The first has the larger estimate, but only the second is known to miss its target."""

    def finish(self):
        estimate, stop = yield from original(self)
        probability, sd = [(2 * TARGET, 2 * TARGET), (1.5 * TARGET, 0.01 * TARGET)][self.index]
        return replace(estimate, probability=probability, surrogate_variance=sd**2), stop

    original = Constraint.finish
    monkeypatch.setattr(Constraint, "finish", finish)
    monkeypatch.setattr("otak.questions.design.optimum.POLISHES", 0)
    message = solved(build("a - u", "b + 1 - v")).getStatusMessage()
    assert "misses constraint 1: its probability is 0.0015" in message


@pytest.mark.skipif(sys.platform == "win32", reason="it loads the C library by its POSIX name")
def test_the_integer_solver_prints_nothing_and_swallows_nothing(monkeypatch, capfd):
    """HiGHS only prints on a rare rounding error, so its line is printed for it here."""

    def talkative(*arguments, **options):
        library.puts(b"HighsMipSolverData::transformNewIntegerFeasibleSolution tmpSolver.run();")
        os.write(1, b"another thread\n")
        return original(*arguments, **options)

    library, original = ctypes.CDLL(None), optimize.milp
    monkeypatch.setattr(optimize, "milp", talkative)
    result = solved(build(problem=make_problem(VariablesType=[KINDS.INTEGER] * 2)))
    library.fflush(None)
    assert result.getOptimalValue() == 8
    assert set(capfd.readouterr().out.splitlines()) == {"another thread"}


def test_constraints_are_added_up_to_a_limit_and_after_a_pickle():
    algorithm = pickle.loads(pickle.dumps(build("a - u")))
    with pytest.raises(ValueError, match="operator"):
        algorithm.addConstraint(make_event("u2 - u3", 4, ot.Equal()), TARGET)
    for index in range(1, 100):
        algorithm.addConstraint(event(f"a + {index} - u"), TARGET)
    with pytest.raises(ValueError, match="100 at most"):
        algorithm.addConstraint(event("b - u"), TARGET)
    assert algorithm.getConstraintsNumber() == len(algorithm.getComponentNames()) == 100


def too_wide():
    problem = ot.OptimizationProblem(ot.SymbolicFunction([f"d{i}" for i in range(51)], ["d0"]))
    return configure(problem, Bounds=ot.Interval(51))


def growing(design):
    return ot.Normal([design[0]] * (4 + (design[0] > 5)), ot.CovarianceMatrix(4 + (design[0] > 5)))


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: build(problem=ot.OptimizationProblem(make_problem().getObjective())), "bounds"),
        (lambda: build(problem=make_problem(upper=(np.inf, 6.0))), "bounds of 'a'"),
        (lambda: build(problem=make_problem().getObjective()), "OptimizationProblem"),
        (lambda: otak.AdaptiveDesign(make_problem(), sizes).run(), "addConstraint"),
        (lambda: build(problem=too_wide()), "51 design variables, and otak takes 50"),
        (lambda: build(problem=make_problem(InequalityConstraint=cheap("-1 / a^40"))), "No design"),
        (lambda: build(problem=make_problem(EqualityConstraint=cheap("a-b", "a-b-1e-5"))), "No de"),
        (lambda: build(inputs_at=growing), "one dimension"),
        (lambda: build(inputs_at=lambda design: list(design)), "must return an ot.Distribution"),
        (lambda: build(inputs_at=lambda design: ot.Normal(4)), "same law"),
        (lambda: build().addConstraint(event("u"), 1.0), "target"),
        (lambda: build().addConstraint(event("u"), 0.0), "target"),
        (lambda: build().addConstraint(make_event("u1"), 0.1), "4 inputs"),
    ],
)
def test_bad_input_is_refused(attempt, words):
    with pytest.raises((TypeError, ValueError), match=words):
        attempt()
