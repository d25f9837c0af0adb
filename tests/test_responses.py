"""Answers from a solver's responses, against exact probabilities."""

import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import openturns as ot
import pytest
from helpers import METHODS, assert_holds, configure, generator, make_event, set_seed
from scipy.stats import norm

import otak

NAMES = ["F", "b0", "wear", "h", "fy"]
SPREADS = np.array([0.15, 0.04, 0.03, 0.04, 0.07])
POWERS = np.array([1, -1, 1, -2, -1])
SPREAD = np.linalg.norm(SPREADS * POWERS)


class Beam:
    """A solver that counts its calls. Its stress over a strength is lognormal."""

    def __init__(self, change=None):
        self.points = points = []

        def rows(z):
            points.extend(z := np.array(z))
            load, width, height = z.T
            y = np.column_stack([load / (width * height**2), 1e-6 * load / (width * height**3)])
            return change(z, y) if change else y

        self.solver = ot.PythonFunction(3, 2, func_sample=rows)
        self.solver.setDescription(["F", "b", "h", "stress", "sag"])

    def model(self, after):
        return otak.ComposedModel(self.solver, NAMES, width, after)

    def event(self, beta=4.0, law=None):
        factor = np.exp(beta * SPREAD)
        return make_event(self.model(lambda stress, fy: factor * fy - abs(stress)), law or laws())


def width(b0, wear):
    return {"b": b0 / wear}


def laws(**changed):
    each = {name: ot.LogNormal(0.0, spread) for name, spread in zip(NAMES, SPREADS, strict=True)}
    return ot.JointDistribution(list((each | changed).values()))


def run(event, method=otak.AdaptiveReliability, **settings):
    algorithm = configure(method(event), **settings)
    algorithm.run()
    return algorithm.getResult()


def test_only_the_solver_is_learnt_and_paid_for():
    result = run((beam := Beam()).event())
    assert_holds(result, norm.sf(4))
    assert result.getCallsNumber() == len(beam.points) <= 22
    assert list(result.getInputSample().getDescription()) == ["F", "b", "h"]
    assert np.array_equal(result.getInputSample(), beam.points)
    assert result.getOutputSample() == beam.solver(result.getInputSample())
    shares = (SPREADS * POWERS / SPREAD) ** 2
    assert list(result.getImportanceFactors()) == pytest.approx(shares, abs=0.03)


def test_the_measured_error_is_shown_apart_from_the_allowance():
    assert "surrogate 0.0%, allowance 2.8%" in str(run(Beam().event()))


def test_inputs_that_only_the_formula_reads_cost_no_call():
    beam, names = Beam(), [*NAMES, *(f"r_{i}" for i in range(40))]
    factor = np.exp(3.5 * np.hypot(SPREAD, 0.1))

    def after(stress, fy, r):
        return factor * fy * np.exp(0.1 * r.sum(axis=1) / 40**0.5) - stress

    law = ot.BlockIndependentDistribution([laws(), ot.Normal(40)])
    result = run(make_event(otak.ComposedModel(beam.solver, names, width, after), law))
    assert_holds(result, norm.sf(3.5))
    assert len(beam.points) <= 22


def test_the_least_of_margins_in_unlike_units_keeps_every_mode():
    solver = ot.SymbolicFunction(["a", "b", "c"], ["1e-6 * a", "1e6 * b", "c"])

    def after(y0, y1, y2):
        return np.min([4.5e-6 - y0, 4.5e6 - abs(y1), 4.5 - y2], axis=0)

    model = otak.ComposedModel(solver, ["a", "b", "c"], after=after)
    assert_holds(run(make_event(model, 3)), 4 * norm.sf(4.5))


@pytest.mark.parametrize(
    "excess", [lambda past: 9.0 * (past > 0), lambda past: 8 * (past + 0.5).clip(0)]
)
def test_a_mechanism_that_the_first_calls_do_not_show_is_found(excess):
    def rows(z):
        z = np.array(z)
        return (z[:, 0] + excess(-z[:, 2] - 3.5))[:, None]

    solver = ot.PythonFunction(4, 1, func_sample=rows)
    model = otak.ComposedModel(solver, ["x0", "x1", "x2", "x3"], after=lambda y0: 3.7 - y0)
    third = np.linspace(-9, 9, 180_001)
    truth = np.average(norm.sf(3.7 - excess(-third - 3.5)), weights=norm.pdf(third))
    assert truth > 2 * norm.sf(3.7)
    assert_holds(run(make_event(model, 4)), truth)


def test_a_response_that_levels_off_behind_its_limit_state():
    """The solver clamps a size, beyond which only a high load still fails."""
    solver = ot.SymbolicFunction(["size", "load"], ["exp(0.05 * load) / max(1 + 0.25 * size, 0.1)"])
    model = otak.ComposedModel(solver, ["size", "load"], after=lambda y0: 10 - y0)
    load = np.linspace(0, 9, 9001)
    inner = norm.cdf((np.exp(0.05 * load) / 10 - 1) / 0.25) * norm.pdf(load)
    result = run(make_event(model, 2), MaximumCallsNumber=120)
    assert result.getProbabilityConfidenceInterval(0.9999).contains([inner.mean() * 9])


@pytest.mark.parametrize(("operator", "limit"), [(ot.Greater(), 4.55), (ot.GreaterOrEqual(), 4.45)])
def test_rounded_responses_move_the_limit_by_half_a_step(operator, limit):
    solver = ot.PythonFunction(2, 1, lambda x: [round(x[0] + x[1], 1)])
    event = make_event(otak.ComposedModel(solver, ["x0", "x1"]), 2, operator, 4.5)
    assert_holds(run(event), norm.sf(limit / 2**0.5))


def test_a_level_on_which_the_solver_acts_otherwise_is_found():
    levels, odds = np.array([2, 3, 4, 5]), [0.3, 0.05, 0.35, 0.3]
    solver = ot.PythonFunction(2, 1, lambda x: [x[1] + 2 * (x[0] == 3)])
    law = ot.JointDistribution([ot.UserDefined(levels[:, None], odds), ot.Normal()])
    model = otak.ComposedModel(solver, ["x0", "x1"], after=lambda y0: 4 - y0)
    assert_holds(run(make_event(model, law)), np.dot(odds, norm.sf(4 - 2 * (levels == 3))))


def test_calls_at_a_far_value_of_a_fixed_input_do_no_harm(tmp_path):
    solver = ot.SymbolicFunction(["a", "b", "c"], ["a * (1 + b^2) + c"])
    model, paid = otak.ComposedModel(solver, ["a", "b", "c"], after=lambda y0: 6 - y0), 0
    for value, spread in [(0.0, 2**0.5), (1.0, 5**0.5)]:
        law = ot.JointDistribution([ot.Normal(), ot.Dirac(value), ot.Normal()])
        assert_holds(
            result := run(make_event(model, law), Journal=tmp_path / "j"), norm.sf(6 / spread)
        )
        assert result.getCallsNumber() - paid <= 16
        paid = result.getCallsNumber()


def test_a_formula_that_raises_far_out_is_named():
    def after(stress):
        if np.any(stress > 1.7):
            raise ValueError("outside the table")
        return 3 - stress

    with pytest.raises(ValueError, match="formula after raised ValueError: outside the table"):
        run(make_event(Beam().model(after), laws()))


def test_a_solver_whose_inputs_are_all_fixed_is_called_once():
    law = laws(**{name: ot.Dirac(1.0) for name in NAMES[:4]})
    assert_holds(run((beam := Beam()).event(1.0, law)), norm.sf(SPREAD / SPREADS[4]))
    assert len(beam.points) == 1


def test_a_result_keeps_the_constants_that_its_formula_had():
    limit = [np.exp(3 * SPREAD)]
    result = run(make_event(Beam().model(lambda stress, fy: limit[0] * fy - stress), laws()))
    before, limit[0] = limit[0], 100.0
    assert result.getMetaModel()(np.ones(5))[0] == pytest.approx(before - 1, rel=1e-3)


def test_later_questions_start_from_the_journal_of_the_solver(tmp_path):
    beam, journal = Beam(), tmp_path / "calls.jsonl"
    first = run(beam.event(), Journal=journal).getCallsNumber()
    without_h = np.linalg.norm(np.delete(SPREADS * POWERS, 3))
    questions = [
        (beam.event(3.6), 3.6),
        (beam.event(law=laws(h=ot.Dirac(0.97))), (4 * SPREAD + 2 * np.log(0.97)) / without_h),
        (beam.event(law=laws(F=ot.LogNormal(0.05, 0.15))), 4 - 0.05 / SPREAD),
    ]
    for event, beta in questions:
        before = len(beam.points)
        assert_holds(run(event, Journal=journal), norm.sf(beta))
        assert len(beam.points) - before <= first / 2
    x, y = otak.readJournal(journal)
    assert np.array_equal(x, beam.points) and y == beam.solver(x)


def test_the_journal_is_that_of_the_solver_alone(tmp_path):
    beam, journal = Beam(), tmp_path / "calls.jsonl"
    alone = otak.WorstCaseEvent(beam.solver, laws().getMarginal([0, 1, 3]), upper=[2.0, None])
    first = run(alone, Journal=journal).getCallsNumber()
    assert_holds(run(beam.event(), Journal=journal), norm.sf(4))
    assert len(beam.points) - first <= 8


def test_a_script_that_is_run_again_pays_nothing(tmp_path):
    beam, journal = Beam(), tmp_path / "calls.jsonl"
    first, again = (run(beam.event(), Journal=journal) for _ in range(2))
    assert again.getProbabilityEstimate() == first.getProbabilityEstimate()
    assert len(beam.points) == first.getCallsNumber()


def test_calls_of_a_plain_model_serve_once_an_input_is_fixed(tmp_path):
    model = ot.SymbolicFunction(["a", "b", "c"], ["4 - 0.8 * a + 0.6 * b - 0.1 * c^2"])
    first = run(make_event(model, 3), Journal=tmp_path / "calls").getCallsNumber()
    law = ot.JointDistribution([ot.Normal(), ot.Normal(), ot.Dirac(1.0)])
    result = run(make_event(model, law), Journal=tmp_path / "calls")
    assert_holds(result, norm.sf(3.9))
    assert result.getCallsNumber() - first <= first / 4


def test_a_table_of_past_runs_needs_no_solver():
    x = np.exp(0.3 * generator().normal(size=(40, 3)))
    y = (beam := Beam()).solver(x)
    algorithm = otak.AdaptiveReliability(beam.event())
    algorithm.setInitialDesign(x, y)
    algorithm.setMaximumCallsNumber(0)
    algorithm.run()
    assert len(beam.points) == 40
    assert algorithm.getResult().getProbabilityEstimate() == pytest.approx(norm.sf(4), rel=0.25)


def test_marginals_and_other_formulas_share_the_calls_of_one_solver():
    beam, inputs = Beam(), ot.RandomVector(laws())
    both = beam.model(lambda stress, sag, fy: {"yield": 1.8 * fy - stress, "sag": sag})
    parts = [
        (both.getMarginal(0), ot.Less(), 0.0),
        (ot.Function(both).getMarginal(1), ot.Greater(), 1.85e-6),
        (
            otak.ComposedModel(
                beam.solver, NAMES, lambda b0, wear: b0 / wear, lambda stress: stress
            ),
            ot.Less(),
            0.58,
        ),
    ]
    events = [ot.ThresholdEvent(ot.CompositeRandomVector(f, inputs), *limit) for f, *limit in parts]
    result = run(ot.UnionEvent(events))
    assert result.getCallsNumber() == len(beam.points) <= 25
    load, b0, wear, h, fy = np.exp(SPREADS * generator().normal(size=(4_000_000, 5))).T
    stress = load * wear / (b0 * h**2)
    truth = np.mean((1.8 * fy < stress) | (stress / h > 1.85) | (stress < 0.58))
    assert_holds(result, truth)
    assert result.getComponentShares()[2] == pytest.approx(np.mean(stress < 0.58) / truth, abs=0.05)


def test_models_that_send_the_solver_other_inputs_do_not_share_its_calls():
    solver, inputs = ot.SymbolicFunction(["t"], ["t"]), ot.RandomVector(ot.Normal(2))
    models = [otak.ComposedModel(solver, ["a", "b"], f) for f in (lambda a: a, lambda b: b)]
    events = [
        ot.ThresholdEvent(ot.CompositeRandomVector(m, inputs), ot.Greater(), 3.0) for m in models
    ]
    assert_holds(run(ot.UnionEvent(events)), 1 - norm.cdf(3) ** 2)


def test_a_worst_case_of_formulas_names_its_outputs():
    model = Beam().model(lambda stress, sag, fy: {"usage": stress / fy, "sag": sag})
    result = run(otak.WorstCaseEvent(model, laws(), upper=[np.exp(4 * SPREAD), 1.0]))
    assert_holds(result, norm.sf(4))
    assert list(result.getOutputShares()) == pytest.approx([1, 0])


def test_discrete_and_dependent_inputs():
    solver = ot.SymbolicFunction(["a", "b", "n"], ["a + b + 0.5 * n"])
    model = otak.ComposedModel(solver, ["a", "b", "n", "r"], after=lambda y0, r: 8 + r - y0)
    pair = ot.Normal([0, 0], ot.CovarianceMatrix([[1, 0.6], [0.6, 1]]))
    law = ot.BlockIndependentDistribution([pair, ot.Binomial(2, 0.5), ot.Normal()])
    truth = np.dot([0.25, 0.5, 0.25], norm.sf((8 - np.array([0, 0.5, 1])) / 4.2**0.5))
    assert_holds(run(make_event(model, law)), truth)


@pytest.mark.parametrize("probability", [1e-2, 1e-7])
def test_a_quantile(probability):
    vector = ot.CompositeRandomVector(
        (beam := Beam()).model(lambda stress, fy: stress / fy), ot.RandomVector(laws())
    )
    result = run(vector, lambda vector: otak.AdaptiveQuantile(vector, probability, True))
    assert result.getHasConverged() and len(beam.points) <= 25
    assert norm.sf(np.log(result.getQuantile()) / SPREAD) == pytest.approx(probability, rel=0.1)
    assert result.getQuantileConfidenceInterval(0.9999).contains(
        [np.exp(norm.isf(probability) * SPREAD)]
    )


@pytest.mark.slow
def test_a_curve(tmp_path):
    event = (beam := Beam()).event(law=laws(fy=ot.Dirac(1.0)))
    curve = run(
        event,
        lambda e: otak.AdaptiveFragility(e, "fy", ot.Interval(0.7, 0.9)),
        Journal=tmp_path / "j",
    )
    truth = norm.sf((4 * SPREAD + np.log(0.8)) / np.linalg.norm((SPREADS * POWERS)[:4]))
    assert curve.computeProbabilityAt([0.8])[0, 0] == pytest.approx(truth, rel=0.2)
    assert np.array_equal(otak.readJournal(tmp_path / "j")[0], beam.points)


@pytest.mark.slow
def test_a_design():
    problem = ot.OptimizationProblem(ot.SymbolicFunction(["h"], ["h"]))
    problem.setBounds(ot.Interval(0.7, 1.3))
    algorithm = otak.AdaptiveDesign(problem, lambda d: laws(h=ot.Dirac(d[0])))
    algorithm.addConstraint((beam := Beam()).event(), 1e-4)
    algorithm.run()
    without_h = np.linalg.norm(np.delete(SPREADS * POWERS, 3))
    best = np.exp((norm.isf(1e-4) * without_h - 4 * SPREAD) / 2)
    assert algorithm.getResult().getOptimalPoint()[0] == pytest.approx(best, rel=0.005)
    assert algorithm.getResult().getCallsNumber() == len(beam.points)


@pytest.mark.parametrize("method", [m for m in METHODS if m is not otak.AdaptiveReliability])
def test_the_papers_take_it_as_a_plain_function_on_the_journal_of_the_solver(method, tmp_path):
    beam, journal = Beam(), tmp_path / "calls.jsonl"
    run(beam.event(2.6), Journal=journal)
    result = run(beam.event(2.2), method, Journal=journal)
    assert result.getProbabilityEstimate() == pytest.approx(norm.sf(2.2), rel=0.25)
    assert np.array_equal(otak.readJournal(journal)[0], beam.points)


@pytest.mark.parametrize("count", [None, 3])
def test_ask_and_tell_speak_of_the_solver(count, tmp_path):
    beam, solver = Beam(), Beam().solver
    while True:
        algorithm = configure(
            otak.AdaptiveReliability(beam.event()), Journal=tmp_path / "j", BlockSize=4
        )
        if not len(x := algorithm.ask(count)):
            break
        assert list(x.getDescription()) == ["F", "b", "h"]
        algorithm.tell([[float(f"{v:.6g}") for v in row] for row in x], solver(x))
    assert_holds(algorithm.getResult(), norm.sf(4))
    assert not beam.points


@pytest.mark.parametrize(
    ("pool", "overlaps"), [(ProcessPoolExecutor, False), (ThreadPoolExecutor, True)]
)
def test_workers_only_get_the_solver(pool, overlaps):
    with pool(2) as executor:
        result = run(Beam().event(), Executor=executor, BlockSize=4, Asynchronous=overlaps)
    assert_holds(result, norm.sf(4))


def test_calls_that_fail_far_out_do_no_harm():
    beam = Beam(lambda z, y: np.where(z[:, :1] < 0.55, np.nan, y))
    result = run(beam.event(), FailedCallPolicy="skip")
    assert result.getProbabilityConfidenceInterval(0.9999).contains([norm.sf(4)])
    assert result.getProbabilityEstimate() == pytest.approx(norm.sf(4), rel=0.1)
    assert list(result.getFailedInputSample().getDescription()) == ["F", "b", "h"]


@pytest.mark.slow
def test_a_region_where_the_solver_fails_can_count_as_failure():
    edge = np.exp(-3.5 * 0.15)
    beam = Beam(lambda z, y: np.where(z[:, :1] < edge, np.nan, y))
    result = run(beam.event(3.5), FailedCallPolicy="failure")
    assert result.getProbabilityConfidenceInterval(0.9999).contains([2 * norm.sf(3.5)])
    assert result.getProbabilityEstimate() == pytest.approx(2 * norm.sf(3.5), rel=0.25)


def test_a_formula_without_a_value_is_not_taken_for_safe():
    solver = ot.SymbolicFunction(["a"], ["a"])
    model = otak.ComposedModel(solver, ["a", "r"], after=lambda y0, r: 2 + np.sqrt(r + 3) - y0)
    result = run(make_event(model, 2))
    assert not result.getHasConverged()
    assert result.getProbabilityConfidenceInterval().getUpperBound()[0] > 0.8 * norm.sf(3)


@pytest.mark.slow
@pytest.mark.parametrize("is_declared", [False, True])
def test_noise_is_counted(is_declared):
    rng = generator()
    solver = ot.PythonFunction(2, 1, lambda x: [x[0] + x[1] + 0.3 * rng.normal()])
    model = otak.ComposedModel(solver, ["x0", "x1", "r"], after=lambda y0, r: 5 + r - y0)
    result = run(make_event(model, 3), StochasticModel=is_declared, MaximumCallsNumber=200)
    assert result.getProbabilityConfidenceInterval(0.9999).contains([norm.sf(5 / 3.09**0.5)])
    assert result.getNoiseStandardDeviation() == pytest.approx(0.3, rel=0.4)


def test_the_gradient_and_the_coarse_model_are_those_of_the_solver():
    def solver(factor):
        return ot.SymbolicFunction(["F", "b", "h"], [f"{factor} * F / (b * h^2)"])

    factor = np.exp(4 * SPREAD)
    event = make_event(
        otak.ComposedModel(solver(1), NAMES, width, lambda y0, fy: factor * fy - y0), laws()
    )
    assert_holds(result := run(event, UseGradient=True), norm.sf(4))
    assert "dropped" not in result.getStatusMessage()
    algorithm = otak.AdaptiveReliability(event)
    algorithm.setCoarseModel(solver(1.05), 0.02)
    algorithm.run()
    assert_holds(algorithm.getResult(), norm.sf(4))
    assert algorithm.getResult().getCoarseCallsNumber()


def test_an_external_solver_and_a_format_that_erases_what_before_gives():
    def event(written):
        program = (
            f'BEGIN {{ printf "stress = %.12g\\n", {{{{ F }}}} / ({written} * {{{{ h }}}}^2) }}'
        )
        solver = otak.ExternalModel(
            ["awk", program], inputs=["F", "b", "h"], outputs={"stress": (None, r"stress = (\S+)")}
        )
        factor = np.exp(4 * SPREAD)
        model = otak.ComposedModel(solver, NAMES, width, lambda stress, fy: factor * fy - stress)
        return make_event(model, laws())

    assert_holds(run(event("{{ b }}")), norm.sf(4))
    with pytest.raises(ValueError, match="too coarse"):
        run(event('{{ "%.1f" % b }}'))


def test_a_verification_calls_the_solver():
    algorithm = otak.AdaptiveReliability((beam := Beam()).event())
    algorithm.run()
    before = len(beam.points)
    assert_holds(algorithm.verify(60), norm.sf(4))
    assert len(beam.points) == before + 60


def test_a_result_is_stored_drawn_and_reported(tmp_path):
    result = pickle.loads(pickle.dumps(run((beam := Beam()).event())))
    paid = len(beam.points)
    x = laws().getSample(5)
    assert np.ravel(result.getMetaModel()(x)) == pytest.approx(
        np.ravel(Beam().event().getFunction()(x)), abs=1e-3
    )
    assert result.drawLimitState().getDrawables()
    assert result.getGaussianProcessResult().getInputSample().getDimension() == 5
    result.writeReport(tmp_path / "report.html")
    assert repr(float(beam.points[-1][1])) in (tmp_path / "report.html").read_text("utf-8")
    assert len(beam.points) == paid


def test_a_stored_algorithm_goes_on():
    solver, factor = ot.SymbolicFunction(["F", "b", "h"], ["F / (b * h^2)"]), np.exp(4 * SPREAD)
    model = otak.ComposedModel(solver, NAMES, width, lambda y0, fy: factor * fy - y0)
    algorithm = configure(otak.AdaptiveReliability(make_event(model, laws())), MaximumCallsNumber=8)
    algorithm.run()
    assert not algorithm.getResult().getHasConverged()
    assert algorithm.getResult().getProbabilityConfidenceInterval().contains([norm.sf(4)])
    set_seed()
    algorithm = configure(pickle.loads(pickle.dumps(algorithm)), MaximumCallsNumber=40)
    algorithm.run()
    assert_holds(algorithm.getResult(), norm.sf(4))
