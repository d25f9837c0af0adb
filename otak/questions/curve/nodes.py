"""A node of a curve: the probability at one value of the swept input."""

from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from otak.checks.challenges import Challenges
from otak.checks.check import Claim
from otak.inference.estimate import Estimate, Stop
from otak.inference.estimator import Answer, unchecked
from otak.inference.request import MaySteps, Request, Steps, until
from otak.problem.sweep import Slice
from otak.questions.curve.family import NEAR, CurveFit
from otak.questions.curve.places import LIKELY
from otak.questions.member import CHECK_POINTS, Member
from otak.questions.question import converge
from otak.results.curve import score
from otak.surrogates.schedule import check_stride, stride

SAME_TEST = 0.5
"""In reliability index: challenges are pushed this far, so they also test places that near."""

_ROUGH = 0.1  # a coefficient of variation, which all nodes reach before any is refined
_FEW_CHALLENGES = 6  # between the tested nodes: they meet three flat modes in four
_TURN = 30  # steps at one node before the others have a turn: about what one probability takes
_ERROR_GROWTH = 1.5  # a node is learnt again if its error has grown so; less is sampling noise


class Node(Member):
    """It is *settled* while its answer is good enough on all the calls made."""

    def __init__(self, shared: CurveFit, place: float) -> None:
        super().__init__(shared, shared.family.view_at(place), shared.family.floor)
        self.shared: CurveFit = shared
        self.family, self._slice = shared.family, Slice((shared.family.axis,), (place,), NEAR)
        self.is_tested = False
        """Only some nodes are checked."""
        self.needs_accuracy = False
        """Whether it must meet the coefficient of variation even if it lies above the target."""
        self._settled: Answer | None = None
        self._settled_at = self.visited_at = -1

    @property
    def place(self) -> float:
        return self._slice.places[0]

    def move(self, place: float, reach: float) -> None:
        self._slice = replace(self._slice, places=(place,), reach=reach)
        self.view = replace(self.view, inputs=self._slice)

    @property
    def is_settled(self) -> bool:
        return self._settled_at == self._calls

    def test(self, reach: float) -> None:
        """Have it checked, by the calls within `reach` of it."""
        self.is_tested = True
        self.move(self.place, reach)
        self.unsettle()

    def unsettle(self) -> None:
        self._settled, self._settled_at, self.visited_at = None, -1, -1

    def is_decided(self, estimate: Estimate) -> bool:
        """Whether it only has to lie on one side of the floor or the target, and clearly does."""
        if target := self.family.target:
            low, high = unchecked(estimate).interval()
            return high < target or (low > target and not self.needs_accuracy)
        return super().is_decided(estimate)

    def sides(self) -> tuple[float, float]:
        """How far above the floor or the target the curve lies, just before it and just after."""
        excess = float(score(self.current.estimate.probability) - score(self.family.floor))
        return excess, excess

    def tests(self, answer: Answer) -> Request:
        if not self.is_tested:
            return Request()
        count = 1 if self.family.target else check_stride(self._calls)
        return self.checked(answer, self.study.wanted or max(self.study.batch_size, count))

    def improve(self, answer: Answer, tests: Request) -> MaySteps:
        self.report_provisional(answer)
        yield tests + self._next_points(answer, self.room(answer, tests))
        return None

    def _next_points(self, answer: Answer, count: int) -> Request:
        if count > 0 and not (self.is_met(answer) or self.study.wanted):
            count = max(count, stride(self._calls))
        return self.calls_anywhere(answer, answer.fitted, count) or answer.next_points(count)

    def conclude(self, answer: Answer) -> Steps:
        """The large sample waits for the last posterior: see `finish`."""
        self.report_provisional(answer)
        self._settled = answer
        yield Request()
        return Stop(True, "")

    def report_provisional(self, answer: Answer) -> None:
        self.shared.report(self.place, answer.estimate)

    def settle(self) -> Iterator[Request]:
        """Learn for one turn: a node that cannot be settled must not take the whole budget."""
        end = self._calls + _TURN * self.study.batch_size
        yield from until(self._settle(), lambda: self._calls >= end)
        self.visited_at = self._calls

    def sketch(self) -> Generator[Request, None, bool]:
        """One step, unless the node is roughly known; returns whether it was."""
        answer = self.step()
        if self.is_met(answer) or answer.estimate.surrogate_variation < _ROUGH:
            return True
        self.report_provisional(answer)
        yield self._next_points(answer, self.study.batch_size)
        return False

    def probe(self, component: int) -> Iterator[Request]:
        """One call at a likely failure, or on the way to it if that is under the floor."""
        estimate, u = self.current.estimate, np.zeros((1, self.view.dimension))
        if estimate.failures:
            u = estimate.failures.resample(1, self.view.rng)
            if estimate.probability < (floor := self.family.floor):
                u /= max(float(np.linalg.norm(u) / (1 + abs(score(floor)))), 1.0)
        self.shared.report(self.place, estimate)
        yield self.view.lift(Request(u, component))

    def challenge(self) -> Iterator[Request]:
        """A short search for a mode that would take the curve far above its estimate here."""
        estimate, floor = self.current.estimate, self.family.floor
        if estimate.probability > (self.family.target or LIKELY):
            return
        claim = Claim(self.view, estimate, bound=max(estimate.probability, floor))
        self.shared.report(self.place, estimate)
        challenges = Challenges(self.view)
        wanted = min(challenges.wanted, _FEW_CHALLENGES)
        if request := challenges.at(claim, claim.beta or 0.0, wanted, wanted, bands=False):
            yield self.view.lift(request)

    def _settle(self) -> Steps:
        if not (self.is_settled or self._still_holds()):
            self._settled = None
            yield from converge(self)
        self._settled_at = self._calls
        return Stop(True, "")

    def _still_holds(self) -> bool:
        """Whether the calls of other nodes have left this one where it was settled."""
        if (old := self._settled) is None:
            return False
        estimate = (new := self.current).estimate
        if any(decided := [self.is_decided(estimate), self.is_decided(old.estimate)]):
            return all(decided)
        sample = new.density.draw(CHECK_POINTS, self.view.rng)
        systems = self.view.read(old.fitted), new.system
        was, now = (sample.weights @ (system.margin(sample.u) <= 0) for system in systems)
        allowed = self.study.settings.target * estimate.scale
        variance = max((old.estimate.surrogate_variation * estimate.scale) ** 2, (now - was) ** 2)
        if estimate.surrogate_variance > (_ERROR_GROWTH * allowed) ** 2:
            return False
        self._latest = replace(new, estimate=replace(estimate, surrogate_variance=variance))
        return self._latest.meets_target

    def finished(self) -> Generator[Request, None, tuple[Estimate, Stop]]:
        return self.finish(self._settle)
