"""A probability from the responses of the event's solver, which `otak.core` learns."""

import math
from collections.abc import Generator, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice

import numpy as np

from otak._geometry import farthest
from otak._types import Array
from otak.checks.agreement import contradicted
from otak.checks.check import Claim, least_share
from otak.core.calls import Calls
from otak.core.checks import Checks
from otak.core.design import first_points
from otak.core.learner import ORDINARY
from otak.core.limit_state import LimitState
from otak.core.margin import ComposedMargin
from otak.core.probability import Probability, Step
from otak.core.scores import Scores
from otak.inference.calibration import NOTHING, UNCHECKED
from otak.inference.estimate import Estimate, Stop
from otak.inference.estimator import (
    SAMPLING_SHARE,
    SURROGATE_SHARE,
    spare_variation,
    with_allowance,
)
from otak.inference.request import MaySteps, Request
from otak.inference.study import Study
from otak.problem.levels import discrete_inputs
from otak.questions.question import verdict
from otak.surrogates.schedule import stride

SPARE_CALLS = 2
"""Over the solver's inputs, in its initial design: they fix every slope, and test the plane."""
_SEARCH_DUE = 0.3  # a coefficient of variation: from here on, the search knows how far out to look
_FIXED_POINTS = 200  # at which an input must not vary, to count as fixed
_FAR_MOVE = 0.2  # of a fixed input: a smaller change is like that of a random one
_MOST_KNOWN = 300  # earlier calls that are learnt from: a fit on more would take seconds
# Times the challenges wanted plus the inputs: tests that stay unclear rule nothing out.
_MOST_TESTS = 2
_MOST_AUDITS = 6  # calls: modes are sorted anew at each step, so one could always be found wanting
_PAIR_DUE = 5  # initial designs: if the error is still too large by then, noise may be the reason
_PAIR_STEP = 1e-3  # standard deviations: far too short for a shape to show
_NOISY = 0.01  # of a response's spread: a larger scatter needs a law of its own
_PATIENCE = 300  # calls, after which the margin is tried as one number
_NEGLIGIBLE = 0.1  # of the error that the target allows


def suits(study: Study) -> bool:
    """For a composed model; or if most calls lie where the inputs cannot be, and would be lost."""
    settings, problem = study.settings, study.problem
    if settings.is_stochastic or study.uses_gradient or len(problem.models) > 1:
        return False
    if settings["CoarseModel"] is not None or settings["Surrogate"] is not None:
        return False
    if problem.wiring:
        return True
    points = study.standard([call for call in study.ledger.calls if call.y is not None])
    return 2 * np.isnan(points).any(axis=1).sum() > len(points)


class ByResponses:
    """Its `steps` end with None if the responses cannot be learnt, and the margin must be."""

    def __init__(self, study: Study) -> None:
        self.study, self._limit_state = study, LimitState(study.problem)
        # A result must not follow a script's later changes to the constants of its formulas.
        self._wiring = study.problem.wiring and study.problem.wiring.snapshot()
        self._ordinary = np.empty(0)
        self._left_out: set[bytes] = set()
        self._audited = self._tested = 0

    def steps(self) -> MaySteps:
        study = self.study
        study.reseed()
        yield from study.call_given_design()
        self._left_out = self._of_another_structure(self._calls())
        calls = self._calls()
        self.scores = scores = Scores(self._limit_state, calls.inputs, study.rng)
        # Levels have no order, and only the method for a margin searches each of them.
        has_levels = any(scores.axes[own.axis] for own in discrete_inputs(study.problem.space))
        if has_levels or not scores.rank or (self._left_out and not study.problem.wiring):
            return None
        self._leave_out(calls)
        size = study.settings.given.get("InitialDesignSize", scores.rank + SPARE_CALLS)
        known = scores(np.vstack([calls.inputs, calls.running]))
        if study.calls_left() and len(u := first_points(scores, known, size, study.rng)):
            yield Request(u, 0)
        while study.ledger.running and len(self._calls()) < size:
            yield Request(wait=True, until_news=True)
        if len(self._calls()) < max(min(size, scores.rank + 1), 3):
            return None
        made = len(study.ledger.calls)
        self._last_call = made + _PATIENCE
        self._pair_due: float = made + (_PAIR_DUE - 1) * (scores.rank + SPARE_CALLS)
        return (yield from self._learn(Probability(self._limit_state, scores, study.rng)))

    def _calls(self) -> Calls:
        study = self.study
        left_out = self._left_out | {x.tobytes() for x in study.suspect_inputs()}
        return Calls.of(study.ledger, study.problem, left_out)

    def _of_another_structure(self, calls: Calls) -> set[bytes]:
        """The calls with a fixed input far from its present value, if too few have varied it.

        They cannot tell how it acts on the other inputs, and would make new calls look anomalous.
        """
        u = np.random.default_rng(0).normal(size=(_FIXED_POINTS, self.study.dimension))
        usual, is_far = self._limit_state.sent_at(u), np.zeros(len(calls), dtype=bool)
        for column in np.flatnonzero(np.ptp(usual, axis=0) == 0):
            values, fixed = calls.inputs[:, column], usual[0, column]
            if 2 * len(np.unique(values)) <= len(values):
                is_far |= np.abs(values - fixed) > _FAR_MOVE * abs(fixed)
        return {x.tobytes() for x in calls.inputs[is_far]}

    def _leave_out(self, calls: Calls) -> None:
        """Of too many earlier calls, keep the latest half and a spread of the others."""
        if len(calls) > _MOST_KNOWN:
            older, latest = np.split(self.scores(calls.inputs), [-_MOST_KNOWN // 2])
            dropped = np.delete(calls.inputs[: len(older)], farthest(older, latest, len(latest)), 0)
            self._left_out |= {x.tobytes() for x in dropped}

    def _learn(self, question: Probability) -> MaySteps:
        study, thorough = self.study, False
        while len(study.ledger.calls) < self._last_call:
            calls = self._calls()
            step = self.step(question, calls, thorough)
            if step is None:
                return None
            self._ordinary = calls.inputs[question.learner.labels == ORDINARY]
            least = least_share(study.settings.target) * step.estimate.scale
            checks = Checks(step, calls, question.learner.labels, self.scores, least, study.rng)
            self._report_provisional(step, checks)
            is_met, was_thorough, thorough = self._is_met(step), thorough, False
            if not is_met and len(calls) >= self._pair_due and len(step.paths.u):
                self._pair_due = math.inf
                if (yield from self._is_noisy(step)):
                    return None
            elif request := self._next_calls(step, checks, calls):
                yield from study.hand_over(request, partial(self._learn, question))
            elif not is_met:
                return None
            elif was_thorough:
                return (yield from self._conclude(question, step))
            else:
                thorough = True
                yield Request()
        return None

    def step(self, question: Probability, calls: Calls, thorough: bool) -> Step | None:
        return question.weigh(question.fit(calls), thorough)

    def _is_met(self, step: Step) -> bool:
        allowed = SURROGATE_SHARE * self.study.settings.target
        return step.estimate.probability > NOTHING and step.estimate.surrogate_variation < allowed

    def _is_noisy(self, step: Step) -> Generator[Request, None, bool]:
        """Whether two calls side by side differ in a response that holds much of the error."""
        study, columns = self.study, list(step.paths.limits())
        shifts = np.outer([0.0, _PAIR_STEP], study.rng.normal(size=study.dimension))
        orders = study.orders(pair := Request(step.paths.u[0] + shifts, 0, wait=True))
        yield pair
        ended = [call.y for call in map(study.ledger.find, orders) if call and call.y is not None]
        spreads = np.subtract(*np.quantile(self._calls().responses[:, columns], [0.75, 0.25], 0))
        return len(ended) == 2 and bool(
            np.any(np.abs(ended[0] - ended[1])[columns] > _NOISY * spreads)
        )

    def _next_calls(self, step: Step, checks: Checks, calls: Calls) -> Request:
        """The checks first, then the calls that remove the most error."""
        study, estimate, is_met = self.study, step.estimate, self._is_met(step)
        count = stride(len(calls)) if study.is_serial else study.batch_size
        power = study.settings["ChallengesNumber"]
        tests: Iterator[Array] = iter(()) if len(calls.running) else checks.traces()
        if estimate.surrogate_variation < _SEARCH_DUE or estimate.probability <= NOTHING:
            tests = chain(tests, checks.challenges(power))
        most = _MOST_TESTS * (power + self.scores.rank) - self._tested
        request = self._request(tests, min(count, max(most, 0)), optional=True)
        self._tested += len(request.u)
        if is_met and self._audited < _MOST_AUDITS:
            audits = self._request(checks.audits(), count - len(request.u))
            request, self._audited = request + audits, self._audited + len(audits.u)
        # A block is filled up, but no call is made only to keep a worker busy.
        if not is_met or (request and not study.wanted):
            best = step.paths.best_calls(calls.running, study.rng)
            request += self._request(best, count - len(request.u))
        return request or Request(wait=bool(len(calls.running)))

    def _request(self, points: Iterable[Array], count: int, optional: bool = False) -> Request:
        new = (u for u in points if self.study.is_new_to_solver(u))
        u = np.reshape(list(islice(new, count)), (-1, self.study.dimension))
        return Request(u, 0, optional=optional)

    def _report_provisional(self, step: Step, checks: Checks) -> None:
        """What the user gets if a limit ends the run here, before the checks are passed."""
        self.study.notes["search"] = (
            "Hidden failure modes: the calls made would find a mode of the solver that is worth "
            f"{100 * least_share(self.study.settings.target):.0f} % of this probability, "
            f"{min(int(100 * (1 - checks.search.missed)), 99)} times in 100."
        )
        variance = UNCHECKED**2 * step.estimate.surrogate_variance
        above = checks.search.unexplained() + step.sample.undefined
        self.report(replace(step.estimate, surrogate_variance=variance, above=above), step)

    def _conclude(self, question: Probability, step: Step) -> MaySteps:
        target, measured = self.study.settings.target, step.estimate.surrogate_variation
        for last in question.finer(
            step, SAMPLING_SHARE * target, spare_variation(measured, target)
        ):
            final, undefined = last
            yield Request()
        final = replace(with_allowance(final, measured, target), above=undefined)
        self.report(final, step)
        if contradicted(Claim.last(self.study))[0]:
            return None
        if undefined > _NEGLIGIBLE * target * final.probability:
            return Stop(
                False,
                f"The formulas have no value with a probability of {undefined:.2g}, which widens "
                "the interval. Give them one wherever the inputs can be.",
            )
        return verdict(final, target)

    def report(self, estimate: Estimate, step: Step) -> None:
        self.study.report(self.with_margins(estimate, step))

    def with_margins(self, estimate: Estimate, step: Step) -> Estimate:
        """With the surrogate of each component, which results read."""
        problem = replace(step.belief.limit_state.problem, wiring=self._wiring)
        seen, margins = self.study.observations(), []
        for read in problem.components:
            design = seen.u, read.margin_of(seen.y)
            margins.append(
                ComposedMargin(problem, read, step.belief.surrogate, design, self._ordinary)
            )
        return replace(estimate, surrogates=margins)
