"""A probability from the responses of the event's solver, which `otak.core` learns."""

import math
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from otak._types import Array
from otak.checks.agreement import contradicted
from otak.checks.check import Claim, least_share
from otak.core.belief import Belief, Exact
from otak.core.calls import Calls
from otak.core.checks import Checks, load_cases
from otak.core.design import SPARE_CALLS
from otak.core.evidence import Evidence
from otak.core.learner import ORDINARY
from otak.core.limit_state import LimitState
from otak.core.margin import ComposedMargin
from otak.core.paths import Point
from otak.core.probability import Probability, Step, exactly
from otak.core.scores import Scores
from otak.core.surrogate import Surrogate
from otak.inference.calibration import NOTHING
from otak.inference.estimate import Estimate, Stop
from otak.inference.estimator import (
    SAMPLING_SHARE,
    SURROGATE_SHARE,
    spare_variation,
    unchecked,
    with_allowance,
)
from otak.inference.request import MaySteps, Request
from otak.inference.study import Study
from otak.problem.levels import discrete_inputs
from otak.questions import surprise
from otak.questions.question import verdict
from otak.questions.round import Round
from otak.questions.solvers import Solver
from otak.results.formulas import evidence_texts
from otak.surrogates.schedule import stride

_SEARCH_DUE = 0.3  # a coefficient of variation: from here on, the search knows how far out to look
# Times the challenges wanted plus the inputs: tests that stay unclear rule nothing out.
_MOST_TESTS = 2
_MOST_AUDITS = 6  # calls: modes are sorted anew at each step, so one could always be found wanting
_TESTING = 0.6  # of a round, for the tests that are due: the rest must still bring the error down
_SPARE_TESTING = 0.35  # of a round, for tests that are not yet due: they may not reach far enough
_AUDITING = 5  # workers for each audit that is not yet due
_TRACING = 5  # workers for each further call that follows one mechanism
_AHEAD = 8  # more power for a search on spare workers, as each fit opens a few half-spaces again
_PAIR_DUE = 4  # initial designs: if the error is still too large after so many more, try for noise
_PAIR_STEP = 1e-3  # standard deviations: far too short for a shape to show
_NOISY = 0.01  # of a response's spread: a larger scatter needs a law of its own
_PATIENCE = 300  # calls, after which the margin is tried as one number
_NEGLIGIBLE = 0.1  # of the error that the target allows
_SURE = 3.0  # standard deviations of sampling, within which a probability may be 1
_MOST_TRIES = 3  # rounds of calls towards evidence that the surrogates hold to be impossible


def suits(study: Study) -> bool:
    """For what only the core answers, for a composed model, and for a verdict.

    Also if most calls lie where the inputs cannot be, and would be lost.
    """
    settings, problem = study.settings, study.problem
    if settings.facts or settings["Ages"] is not None:
        return True
    if settings.is_stochastic or study.uses_gradient or len(problem.models) > 1:
        return False
    if settings["CoarseModel"] is not None or settings["Surrogate"] is not None:
        return False
    if problem.wiring or (settings["TargetProbability"] and problem.sweep is None):
        return True
    points = study.standard([call for call in study.ledger.calls if call.y is not None])
    return 2 * np.isnan(points).any(axis=1).sum() > len(points)


class ByResponses:
    """Its `steps` end with None if the responses cannot be learnt, and the margin can be.

    The evidence has draws of its own of the `fresh` inputs.
    """

    def __init__(self, study: Study, fresh: Sequence[int] = ()) -> None:
        study.reseed()
        self.study, problem, facts = study, study.problem, study.settings.facts
        self.question = self._question(LimitState(problem), Evidence(facts, problem.space, fresh))
        self._is_last_resort = bool(facts) or problem.sweep is not None
        # A result must not follow a script's later changes to the constants of its formulas.
        wiring = problem.wiring and problem.wiring.snapshot()
        self._problem = replace(problem.without_models(), wiring=wiring)
        self._facts = tuple(fact.for_result() for fact in facts)
        self._texts = [evidence_texts(fact) for fact in facts]
        self._last: Step | None = None
        self._audited = self._tested = 0

    def _question(self, limit_state: LimitState, evidence: Evidence) -> Probability:
        return Probability(limit_state, evidence, self.study.rng)

    def _give_up(self, reason: str) -> Stop | None:
        return Stop(False, reason) if self._is_last_resort else None

    def steps(self) -> MaySteps:
        study, question = self.study, self.question
        if self._is_last_resort and study.history:  # that answer may be to another question
            study.report(Estimate.unknown())
        if surprise.is_impossible(question.evidence.facts, study.rng):
            return surprise.IMPOSSIBLE
        yield from study.call_given_design()
        self.solvers = Solver.all(study, question.limit_state, question.evidence)
        own = self.solvers[0]
        # Levels have no order, and only the method for a margin searches each of them.
        has_levels = any(own.scores.axes[i.axis] for i in discrete_inputs(study.problem.space))
        is_margin_better = has_levels or (own.has_moved and not study.problem.wiring)
        if is_margin_better and not self._is_last_resort:
            return None
        for solver in self.solvers:
            if not solver.scores.rank:
                return self._give_up(
                    "No random input reaches a solver. Call it once, and put its responses in the "
                    "formula."
                )
            if not (yield from solver.begin(self._first_point)):
                return self._give_up("Too few calls have a value: raise the budget, or mend them.")
        self._last_call = study.calls_made + _PATIENCE
        self._pair_due: float = study.calls_made + _PAIR_DUE * (own.scores.rank + SPARE_CALLS)
        return (yield from self._learn())

    def _first_point(self, solver: Solver, u: Array) -> Point:
        """The call that stands for this point of a solver's initial design."""
        return solver.cases[0], u

    def _learn(self) -> MaySteps:
        study, thorough, tries = self.study, False, 0
        while study.calls_made < self._last_call:
            calls = [solver.calls() for solver in self.solvers]
            step = self._last = self.step(calls, thorough)
            if step is None:
                return self._give_up("No level has that probability: the output may have an atom.")
            if not self.question.odds:
                study.report(step.estimate)
                if (tries := tries + 1) > _MOST_TRIES:
                    return surprise.IMPOSSIBLE
                for belief in step.given.beliefs:
                    point = belief.limit_state, belief.own(step.centre[None])[0]
                    solver = self.solvers[belief.solver]
                    yield from solver.pay(solver.new([point], 1))
                continue
            checks = self._checks(step, calls[0], self.solvers[0].scores)
            self.report(self._provisional(step, checks), step)
            if self._hands_over(step):
                return None
            is_met, was_thorough, thorough = self._is_met(step), thorough, False
            if not is_met and study.calls_made >= self._pair_due and step.paths[0].points:
                self._pair_due = math.inf
                if (yield from self._is_noisy(step)):
                    return self._give_up(
                        "The solver's responses are noisy, and this question takes no noise. "
                        "Tighten the solver's tolerances."
                    )
            elif plan := self._plan(step, checks, calls):
                yield from plan.pay(self._learn)
            elif len(calls[0].running):
                yield Request(wait=True)
            elif not is_met:
                return self._give_up(
                    "No call would reduce the error: no failure is found, or only where calls fail."
                )
            elif was_thorough:
                return (yield from self._conclude(step, checks))
            else:
                thorough = True
                yield Request()
        return self._give_up(
            f"The responses are still not learnt after {_PATIENCE} calls. Move their kinks and "
            "limits into the formula of an otak.ComposedModel, or loosen the target."
        )

    def fitted(self, calls: Sequence[Calls], failure: LimitState) -> list[Surrogate]:
        pairs = zip(self.solvers, calls, strict=True)
        surrogates = [solver.fits.fit(own, failure, self._last) for solver, own in pairs]
        self._ordinary = calls[0].inputs[self.solvers[0].fits.learner.labels == ORDINARY]
        return surrogates

    def weigh(self, calls: Sequence[Calls], thorough: bool, has_moved: bool = False) -> Step:
        surrogates = self.fitted(calls, self.question.limit_state)
        latest = self.solvers[0].fits.latest
        return self.question.weigh(surrogates, thorough, has_moved, list(latest) * thorough)

    def step(self, calls: Sequence[Calls], thorough: bool) -> Step | None:
        return self.weigh(calls, thorough)

    def _checks(self, step: Step, calls: Calls, scores: Scores) -> Checks:
        labels, beta = self.solvers[0].fits.learner.labels, step.index(self._least_share(step))
        return Checks(step, calls, labels, scores, beta, self.study.rng)

    def _hands_over(self, step: Step) -> bool:
        """Whether to leave the question to the method for a margin."""
        return False

    def _is_met(self, step: Step) -> bool:
        return step.variation < SURROGATE_SHARE * self.study.settings.target

    def _least_share(self, step: Step) -> float:
        """Of the probability, that a hidden mode must have to matter."""
        return least_share(self.study.settings.target)

    def _power(self, step: Step) -> int:
        """Of the search for hidden modes that is due at this `step`."""
        is_due = step.variation < _SEARCH_DUE or step.estimate.probability <= NOTHING
        return self.study.settings["ChallengesNumber"] if is_due else 0

    def _audits(self, step: Step, checks: Checks) -> Iterator[Array]:
        """Points that test the modes that are known."""
        return islice(checks.audits(), max(_MOST_AUDITS - self._audited, 0))

    def _visits(self, checks: Checks) -> Iterator[Array]:
        """Points that are due at once, as no surrogate could foresee them."""
        return checks.levels()

    def _is_noisy(self, step: Step) -> Generator[Request, None, bool]:
        """Whether two calls side by side differ in a response that holds much of the error."""
        study, solver, (case, u) = self.study, self.solvers[0], step.paths[0].points[0]
        shift, columns = _PAIR_STEP * study.rng.normal(size=len(u)), list(step.paths[0].limits())
        pair = replace(solver.request([(case, u), (case, u + shift)]), wait=True)
        orders = study.orders(pair)
        yield pair
        ended = Calls.of(study.problem, filter(None, map(study.ledger.find, orders))).responses
        spreads = np.subtract(*np.quantile(solver.calls().responses, [0.75, 0.25], axis=0))
        return len(ended) == 2 and bool(np.any((np.ptp(ended, axis=0) > _NOISY * spreads)[columns]))

    def _round(self, calls: Calls) -> Round:
        study = self.study
        return Round(
            study, self.solvers, stride(len(calls)) if study.is_serial else study.batch_size
        )

    def _plan(self, step: Step, checks: Checks, calls: Sequence[Calls]) -> Round:
        """The checks that are due, then the calls that remove the most error.

        Workers that are left make the checks that a later round would ask for.
        """
        study, is_met, running = self.study, self._is_met(step), calls[0].running
        plan, power = self._round(calls[0]), study.settings["ChallengesNumber"]
        workers = plan.workers
        traces = checks.traces(workers // _TRACING + 1) if not len(running) else ()
        tests = self._of_failure(chain(traces, checks.challenges(self._power(step))))
        most = _MOST_TESTS * (power + self.solvers[0].scores.rank) - self._tested
        most = most if is_met else min(most, math.ceil(_TESTING * workers))
        self._tested += plan.add(tests, most, optional=True)
        audits = self._of_failure(self._audits(step, checks))
        self._audited += plan.add(audits) if is_met else 0
        plan.add(self._of_failure(self._visits(checks)))
        for number, own in enumerate(calls):
            plan.add(load_cases(step, number, own), solver=number)
        if is_met and (study.wanted or not plan):  # no call is made only to keep a worker busy
            return plan
        if not study.is_serial:
            plan.add(audits, workers // _AUDITING)
            if is_met or not self._power(step):
                ahead = checks.challenges(power + _AHEAD if is_met else power)
                plan.add(self._of_failure(ahead), int(_SPARE_TESTING * workers), optional=True)
        worst = 0 if is_met else max(step.paths, key=lambda n: step.paths[n].variance)
        plan.add(step.paths[worst].best_calls(calls[worst].running, study.rng), solver=worst)
        # Where only the earlier fits disagree, any new call will settle it.
        is_stalled = not plan and not step.paths[worst].points
        if (is_stalled or not study.is_serial) and step.possible:  # each audits its mode
            spare = plan.add(self._of_failure(step.possible.resample(workers, study.rng)))
            self._audited += spare if is_met else 0
        return plan

    def _of_failure(self, points: Iterable[Array]) -> Iterator[Point]:
        return ((self.question.limit_state, u) for u in points)

    def _provisional(self, step: Step, checks: Checks) -> Estimate:
        """What the user gets if a limit ends the run here, before the checks are passed."""
        worth = f"that is worth {100 * self._least_share(step):.0f} % of this probability"
        self.study.notes["search"] = checks.search.account(worth)
        estimate, hidden = unchecked(step.estimate), checks.search.unexplained(step.shift)
        # The border of a jump that few calls have met can claim failures that are not there.
        unsure = 0.0 if step.belief.surrogate.is_smooth else estimate.probability
        return replace(estimate, below=unsure, above=estimate.above + hidden)

    def _conclude(self, step: Step, checks: Checks) -> MaySteps:
        target, measured = self.study.settings.target, step.estimate.surrogate_variation
        enough = spare_variation(measured, target)
        for last in self.question.finer(step, SAMPLING_SHARE * target, enough):
            final = last
            yield Request()
        return self._concluded(with_allowance(final, measured, target), step)

    def _concluded(self, final: Estimate, step: Step, stop: Stop | None = None) -> Stop | None:
        """Report the `final` estimate, and see whether anything speaks against it."""
        study, target = self.study, self.study.settings.target
        undefined, lost = step.estimate.above, self._where_calls_fail(step)
        # Two samples give the ratio, so failure may be sure even if they say otherwise.
        noise = _SURE * math.sqrt(final.sampling_variance) if self._facts else 0.0
        above = lost + (noise if final.probability + noise > 1 else 0.0)
        if step.given.readings and not step.given.readings.is_whole:
            self.report(final.widened(1.0, 1.0, target)[0], step)
            return Stop(
                False,
                "The readings are met in too many separate places to weigh them all. Give the "
                "measured quantities their signs.",
            )
        self.report(final.widened(lost, above, target)[0], step)
        if not self._is_last_resort and contradicted(Claim.last(study))[0]:
            return None
        if undefined > _NEGLIGIBLE * target * final.probability:
            return Stop(
                False,
                f"The formulas have no value with a probability of {undefined:.2g}, which widens "
                "the interval. Give them one wherever the inputs can be.",
            )
        if lost > target * final.probability:
            return Stop(
                False,
                f"Calls fail in a region whose probability of {lost:.2g} widens the interval. Mend "
                "the model there.",
            )
        return surprise.judged(stop or verdict(final, target), self.question.odds)

    def _where_calls_fail(self, step: Step) -> float:
        """The probability of that region. The loop weighs it, unless the law is another."""
        region = self.study.observations().crash_region
        if region is None or not self._is_last_resort:
            return 0.0
        inside = Exact(lambda u: region.score(step.belief.limit_state.lifted(step.belief.own(u))))
        return (
            exactly(self.question.domain(inside, step.given), self.study.rng) / self.question.total
        )

    def report(self, estimate: Estimate, step: Step) -> None:
        self.study.report(self.with_margins(estimate, step))

    def margins(self, belief: Belief) -> list[ComposedMargin]:
        """The surrogate of each component of its event."""
        margins, surrogate = [], belief.surrogate
        for index, read in enumerate(belief.limit_state.problem.components):
            seen = self.study.observations(index)
            design = seen.u, read.margin_of(seen.y)
            margins.append(ComposedMargin(self._problem, read, surrogate, design, self._ordinary))
        return margins

    def with_margins(self, estimate: Estimate, step: Step) -> Estimate:
        """With what results read: the surrogate of each component, and those of the solvers."""
        margins, details = self.margins(step.belief), dict(estimate.details)
        if self._facts:
            others = tuple(solver.fits.latest[-1] for solver in self.solvers[1:])
            details |= {"facts": self._facts, "odds": self.question.odds, "solvers": others}
            details["texts"] = self._texts
        return replace(estimate, surrogates=margins, details=details)
