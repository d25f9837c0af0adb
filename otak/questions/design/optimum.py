"""The question of a design: which one is the cheapest of those that meet every target."""

from collections import Counter
from collections.abc import Generator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from otak._types import Array
from otak.checks.agreement import contradicted
from otak.checks.check import Claim
from otak.checks.suite import Checks
from otak.inference.estimate import Estimate, Stop
from otak.inference.estimator import Answer
from otak.inference.request import MaySteps, Request, Steps
from otak.inference.study import Study
from otak.inference.system import SystemPosterior
from otak.inference.view import View
from otak.problem.design_inputs import DesignInputs
from otak.questions.design.choice import HINTS, MOST_ROUNDS, POLISHES, Choice
from otak.questions.design.constraint import Constraint, margins_of
from otak.questions.design.gradients import size_tests
from otak.questions.member import SharedFit
from otak.questions.question import Question, converge
from otak.surrogates.schedule import stride

_REACH = 0.1  # of a range of 4: calls that near count for the checks too
_SIZE_TESTS = 3  # tries to test a gradient by the sizes, whose calls may fail or be cut short

Finals = list[tuple[Estimate, Stop]]


class Optimum(Question):
    """Calls go first to the rivals of the best design, then to its constraints and their checks.

    The `Answer` of a step is that of the constraint which is the least well known.
    """

    def __init__(self, study: Study, inputs: DesignInputs, targets: Sequence[float]) -> None:
        self.shared = SharedFit(study, min(targets))
        super().__init__(view := View.of(study), self.shared.learner, Checks(view))
        self._inputs, self._choice = inputs, Choice(study, inputs, targets)
        self._asked: dict[bytes, Array] = {}
        first = inputs.at(self._choice.best.shares)
        self.constraints = [Constraint(self.shared, *pair, first) for pair in enumerate(targets)]
        self._answers: dict[Constraint, Answer] = {}
        self._goes_on, self._size_tests = False, _SIZE_TESTS

    def steps(self) -> Steps:
        for _ in range(MOST_ROUNDS):
            stop = yield from converge(self)
            if not self._goes_on:
                break
        return stop

    def fit(self, thorough: bool = False, withheld: Sequence[int] = ()) -> SystemPosterior:
        return self.shared.update(thorough, withheld)

    def answer(self, fitted: SystemPosterior, thorough: bool = False) -> Answer:
        self._choice.seek(partial(margins_of, self.study, fitted), thorough)
        self._follow()
        best = self._choice.best
        is_open = bool(self._choice.rival_calls) and not thorough
        weighed = [self.constraints[int(np.argmin(best.slacks))]] if is_open else self.constraints
        self._answers = {own: own.answer(fitted, thorough) for own in weighed}
        for own, answer in self._answers.items():
            failures = None if own.is_decided(answer.estimate) else answer.estimate.failures
            hints = failures.resample(HINTS, self.study.rng) if failures else None
            self._choice.search.samplers[own.index].hints = hints
        return self._answers[self._neediest()[0]]

    def _follow(self) -> None:
        inputs = self._inputs.at(self._choice.best.shares)
        if is_far := not self._choice.is_anchored:
            self._asked = {}
        for own in self.constraints:
            own.move(replace(inputs, reach=_REACH, asked=self._asked), is_far)

    def _neediest(self) -> list[Constraint]:
        def rank(own: Constraint) -> tuple[bool, bool, float]:
            estimate = (answer := self._answers[own]).estimate
            return own.is_met(answer), own.is_decided(estimate), -estimate.surrogate_variation

        return sorted(self._answers, key=rank)

    def pairs(self, answer: Answer) -> Request:
        if (tests := super().pairs(answer)) or not (self._size_tests and self.is_met(answer)):
            return tests
        self._size_tests -= 1
        return size_tests(
            self.study, self._inputs, self._choice.best.shares, self._choice.landscape
        )

    def is_met(self, answer: Answer) -> bool:
        return not self._choice.rival_calls and all(c.is_met(a) for c, a in self._answers.items())

    def tests(self, answer: Answer) -> Request:
        """Those of few constraints for each model, as they often serve the others too."""
        if self._choice.rival_calls:
            return self._choice.rival_calls
        request, busy, components = Request(), Counter[int](), self.study.problem.components
        if any(
            not c.is_met(a) and not c.checks.is_due(a.estimate) for c, a in self._answers.items()
        ):
            return request  # the design is still moving
        self._choice.is_anchored = True
        for own in sorted(self._answers, key=lambda own: self._choice.best.slacks[own.index]):
            models = {components[c].model for c in own.view.components}
            if all(busy[model] < stride(len(self.study.ledger.calls)) for model in models):
                tail, answer = self._choice.landscape.tails[own.index], self._answers[own]
                if (tests := own.visit(answer, tail) or own.tests(answer)).u.size:
                    request, busy = request + tests, busy + Counter(models)
        is_waiting = self.is_met(answer) and bool(self.study.ledger.running)
        return request or Request(wait=is_waiting)

    def improve(self, answer: Answer, tests: Request) -> MaySteps:
        self.report_provisional(answer)
        study, request = self.study, tests
        unmet = [own for own in self._neediest() if not own.is_met(self._answers[own])]
        count = self.room(answer, tests)
        if study.is_serial and not tests:
            models = {own.view.problem.components[0].model for own in unmet}
            count = max(len(models), stride(len(study.ledger.calls)))
        unmet = unmet or self._neediest()[:1]
        for own, share in zip(unmet, np.array_split(range(max(count, 0)), len(unmet)), strict=True):
            request += own.next_points(self._answers[own], len(share), self._inputs.varying)
        yield from request.blocks(1) if study.asking and study.is_serial else [request]
        return None

    def report_provisional(self, answer: Answer) -> None:
        own = next(own for own, known in self._answers.items() if known is answer)
        self._report(own, own.checks.provisional(Claim(own.view, answer.estimate)), {})

    def _report(self, own: Constraint, estimate: Estimate, details: dict[str, object]) -> None:
        known = self._choice.details()
        whole = replace(
            estimate,
            failures=None,
            surrogates=self.shared.latest.surrogates,
            details=known | details,
            noise=None,
        )
        self.study.report(whole, constraint=own.index, **self._choice.columns())

    def conclude(self, answer: Answer) -> Steps:
        self.report_provisional(answer)
        finals = yield from self._finals()
        for _ in range(POLISHES):
            both = zip(self.constraints, finals, strict=True)
            known = [0.0 if own.is_decided(own.last) else e.probability for own, (e, _) in both]
            if not self._choice.polish(known):
                break
            self._follow()
            finals = yield from self._finals()
        pairs = list(zip(self.constraints, finals, strict=True))
        worst = max(self.constraints, key=lambda own: finals[own.index][0].probability / own.floor)
        estimates = [replace(own.bounded(estimate), surrogates=()) for own, (estimate, _) in pairs]
        stop = self._verdict(worst, finals)
        details = {"estimates": estimates, "stops": [own for _, own in finals]}
        self._report(worst, finals[worst.index][0], dict(details))
        return stop

    def _finals(self) -> Generator[Request, None, Finals]:
        finals = []
        for own in self.constraints:
            finals.append((yield from own.finish()))
        return finals

    def _verdict(self, worst: Constraint, finals: Finals) -> Stop:
        estimate, self._goes_on = finals[worst.index][0], False
        whole = replace(estimate, failures=None, surrogates=self.shared.latest.surrogates)
        if count := contradicted(Claim(self.view, replace(whole, probability=self.shared.floor)))[
            0
        ]:
            return Stop(
                False,
                f"The surrogate puts {count} call(s) on the wrong side of their threshold, so the "
                "probabilities cannot be trusted. Look at those outputs.",
            )
        stop, self._goes_on = self._choice.verdict(*zip(*finals, strict=True))
        return stop
