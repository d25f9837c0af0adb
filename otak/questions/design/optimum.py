"""The question of a design: which one is the cheapest of those that meet every target."""

import math
from collections import Counter
from collections.abc import Generator, Sequence
from dataclasses import replace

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
from otak.inference.tails import CLEARANCE
from otak.inference.view import View
from otak.problem.design_inputs import DesignInputs
from otak.questions.design.constraint import Constraint, margins_of
from otak.questions.design.descent import Trial, descend, tried
from otak.questions.design.gradients import size_tests
from otak.questions.design.landscape import Landscape
from otak.questions.design.rivals import SAVING, Rivals
from otak.questions.design.search import Search, distance
from otak.questions.member import SharedFit
from otak.questions.question import Question, converge
from otak.surrogates.schedule import stride

# Checks count while the design stays within this share of each range from where they began. It only
# leaves to save the second, a share of the cost: a flat optimum would wander for ever.
_ANCHORED, _WORTH_A_MOVE = 0.02, 0.3 * SAVING
_REACH = 0.1  # of a range of 4: calls that near count for the checks too
_HINTS = 150  # failing points of an estimate, which keep its modes in the next tail
_POLISHES = 3  # last corrections of the sizes; one is usually enough
_MOST_ROUNDS = 3  # of the whole search, while a large sample still finds a target missed
_NARROWED, _LEAST_CLEARANCE = 3.0, 1e-9  # a costly clearance shrinks, as far as rounding allows
_SIZE_TESTS = 3  # tries to test a gradient by the sizes, whose calls may fail or be cut short
_ON_AIM = 0.5  # of the reserve that a design keeps under its targets

Finals = list[tuple[Estimate, Stop]]


class Optimum(Question):
    """Calls go first to the rivals of the best design, then to its constraints and their checks.

    The `Answer` of a step is that of the constraint which is the least well known.
    """

    def __init__(self, study: Study, inputs: DesignInputs, targets: Sequence[float]) -> None:
        self.shared = SharedFit(study, min(targets))
        super().__init__(view := View.of(study), self.shared.learner, Checks(view))
        self._inputs, self._designs = inputs, inputs.designs
        settings = inputs, targets, study.settings.target, study.rng
        self._search, self._rivals = Search(*settings), Rivals(study, inputs, Search(*settings))
        self._anchor = self._designs.candidates[0]
        self._asked: dict[bytes, Array] = {}
        first = inputs.at(self._anchor)
        self.constraints = [Constraint(self.shared, *pair, first) for pair in enumerate(targets)]
        self._best = Trial(self._anchor, math.inf, np.zeros(len(targets)))
        self._landscape: Landscape
        self._answers: dict[Constraint, Answer] = {}
        self._rival_calls = Request()
        self._is_anchored = self._goes_on = False
        self._clearance, self._trouble, self._size_tests = CLEARANCE, "", _SIZE_TESTS

    def steps(self) -> Steps:
        for _ in range(_MOST_ROUNDS):
            stop = yield from converge(self)
            if not self._goes_on:
                break
        return stop

    def fit(self, thorough: bool = False, withheld: Sequence[int] = ()) -> SystemPosterior:
        return self.shared.update(thorough, withheld)

    def answer(self, fitted: SystemPosterior, thorough: bool = False) -> Answer:
        start = self._best.shares
        while True:
            margins = margins_of(self.study, fitted, self._clearance)
            best, landscape = self._nearby(self._search.around(margins, start, thorough), start)
            if self._clearance < _LEAST_CLEARANCE or not self._is_held_back(best, landscape):
                break
            self._clearance /= _NARROWED
        self._rival_calls = Request()
        while rival := self._rivals.find(best, landscape, thorough):
            found = self._search.local(rival[1], rival[0].shares) if self._may_win(*rival) else None
            if found and found[0].beats(best, self._worth(best)):
                best, landscape = found
            self._rival_calls = self._rivals.calls(rival[0].shares, rival[1])
            if self._rival_calls or not (found and found[0] is best):
                break
        self._rival_calls = self._rival_calls or self._rivals.probe(best, margins)
        self._move(best, landscape)
        self._trouble = best.trouble
        is_open = bool(self._rival_calls) and not thorough
        weighed = [self.constraints[int(np.argmin(best.slacks))]] if is_open else self.constraints
        self._answers = {own: own.answer(fitted, thorough) for own in weighed}
        for own, answer in self._answers.items():
            failures = None if own.is_decided(answer.estimate) else answer.estimate.failures
            hints = failures.resample(_HINTS, self.study.rng) if failures else None
            self._search.samplers[own.index].hints = hints
        return self._answers[self._neediest()[0]]

    def _is_held_back(self, best: Trial, landscape: Landscape) -> bool:
        """By the clearance, which wide bounds make large beside the margins near the optimum."""
        tails = landscape.tails
        if not any(tail.spare for tail in tails):
            return False
        without = replace(landscape, tails=[tail.raised(tail.spare) for tail in tails])
        found = descend(without, best.shares, self._search.aim)
        return not found.lack and found.beats(best, self._worth(best))

    def _may_win(self, rival: Trial, landscape: Landscape) -> bool:
        """Near the best design, a descent from a rival would only lead back to it."""
        moved = np.abs(rival.shares - self._best.shares)
        is_apart = moved.max() > 5 * _ANCHORED or moved[self._designs.is_integer].any()
        return bool(is_apart) or not tried(landscape, rival.shares).lack

    def _worth(self, best: Trial) -> float:
        return _WORTH_A_MOVE * self._designs.size_of(best.cost)

    def _box(self) -> Array:
        return np.clip(self._anchor + _ANCHORED * np.array([[-1.0], [1.0]]), 0.0, 1.0)

    def _nearby(self, landscape: Landscape, start: Array) -> tuple[Trial, Landscape]:
        """The local optimum; or the best design near the anchor, if that is about as good."""
        free, moved = self._search.local(landscape, start)
        if not self._is_anchored or self._is_near(free.shares):
            return free, moved
        held = descend(landscape, start, self._search.aim, self._box())
        # An integer design on the very border would otherwise come and go with the sampling.
        lenient = replace(held, slacks=held.slacks + self._search.aim, trouble=free.trouble)
        return (free, moved) if free.beats(lenient, self._worth(held)) else (lenient, landscape)

    def _is_near(self, shares: Array) -> bool:
        is_same = np.array_equal(*(s[self._designs.is_integer] for s in (shares, self._anchor)))
        return is_same and distance(shares, self._anchor) <= _ANCHORED * (1 + 1e-6)

    def _move(self, best: Trial, landscape: Landscape) -> None:
        self._best, self._landscape = best, landscape
        inputs = self._inputs.at(best.shares)
        is_far = not (self._is_anchored and self._is_near(best.shares))
        if is_far := is_far or inputs.own.dimension != self.constraints[0].view.dimension:
            self._anchor, self._asked, self._is_anchored = best.shares, {}, False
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
        return size_tests(self.study, self._inputs, self._best.shares, self._landscape)

    def is_met(self, answer: Answer) -> bool:
        return not self._rival_calls and all(c.is_met(a) for c, a in self._answers.items())

    def tests(self, answer: Answer) -> Request:
        """Those of few constraints for each model, as they often serve the others too."""
        if self._rival_calls:
            return self._rival_calls
        request, busy, components = Request(), Counter[int](), self.study.problem.components
        if any(
            not c.is_met(a) and not c.checks.is_due(a.estimate) for c, a in self._answers.items()
        ):
            return request  # the design is still moving
        self._is_anchored = True
        for own in sorted(self._answers, key=lambda own: self._best.slacks[own.index]):
            models = {components[c].model for c in own.view.components}
            if all(busy[model] < stride(len(self.study.ledger.calls)) for model in models):
                tail, answer = self._landscape.tails[own.index], self._answers[own]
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
        """Enough for a result to weigh every constraint, if a limit ends the run here."""
        designs, shares = self._designs, self._best.shares
        known = {"shares": shares, "slacks": self._best.slacks, "clearance": self._clearance}
        whole = replace(
            estimate,
            failures=None,
            surrogates=self.shared.latest.surrogates,
            details=known | details,
            noise=None,
        )
        sizes = zip(designs.names, designs.values(shares).tolist(), strict=True)
        columns = {"constraint": own.index, "cost": designs.sign * self._best.cost}
        self.study.report(whole, **columns, **{f"design {name}": value for name, value in sizes})

    def conclude(self, answer: Answer) -> Steps:
        self.report_provisional(answer)
        finals = yield from self._finals()
        for _ in range(_POLISHES):
            if not self._polish(finals):
                break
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

    def _polish(self, finals: Finals) -> bool:
        """Move the design by what the large samples say, since the tails rest on small ones."""
        best, landscape, aim = self._best, self._landscape, self._search.aim
        slacks = best.slacks.copy()
        for own, (estimate, _) in zip(self.constraints, finals, strict=True):
            if not own.is_decided(own.last) and estimate.probability:
                slacks[own.index] = math.log(own.floor / estimate.probability)
        if best.lack or not self._designs.is_free.any():
            return False
        errors = slacks - tried(landscape, best.shares).slacks
        pairs = zip(landscape.tails, landscape.owners, strict=True)
        landscape = replace(landscape, tails=[tail.raised(errors[j]) for tail, j in pairs])
        found = descend(landscape, best.shares, aim, self._box())
        gains = np.abs(np.minimum(found.slacks, 2 * aim) - np.minimum(slacks, 2 * aim))
        if found.lack or gains.max() < _ON_AIM * aim:
            return False
        self._move(found, landscape)
        return True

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
        missed = [own for own in self.constraints if finals[own.index][0].interval()[0] > own.floor]
        missed.sort(key=lambda own: -finals[own.index][0].probability / own.floor)
        figures = [
            f"its probability is {finals[own.index][0].probability:.3g}, against a target of "
            f"{own.floor:g}"
            for own in missed
        ]
        if missed and self._best.lack:
            return Stop(
                False,
                "No feasible design was found. The nearest is given, and constraint "
                f"{missed[0].index} blocks it: {figures[0]}. Widen the bounds, or loosen that "
                "target or the problem's own constraints.",
            )
        for own, (_, stop) in zip(self.constraints, finals, strict=True):
            if not stop.converged:
                return Stop(
                    False, f"Constraint {own.index} is not known well enough. {stop.message}"
                )
        self._goes_on = bool(missed or self._trouble)
        if missed:
            return Stop(
                False,
                f"On a large sample, the design misses constraint {missed[0].index}: {figures[0]}. "
                "run() searches again from the calls made.",
            )
        if doubt := self._doubt():
            return Stop(False, f"The design meets every target, but may not be the best. {doubt}")
        return Stop(
            True,
            "Every constraint meets its target and has passed the checks, and no design that is "
            f"better by over {100 * SAVING:g} % is likely to be feasible.",
        )

    def _doubt(self) -> str:
        """Why the search cannot vouch for its optimum, if it cannot."""
        if name := self._designs.stepped:
            return (
                f"The cost or one of the problem's own constraints changes by steps with {name!r}, "
                "so it has no slope to follow. Make that variable an integer, or the function "
                "smooth."
            )
        return self._trouble and (
            f"The search for its sizes failed (SLSQP: {self._trouble}). Write the cost and the "
            "problem's own constraints as smooth functions, or narrow the bounds."
        )
