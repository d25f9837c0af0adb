"""A node of a curve: the probability at one value of the swept input."""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace

import numpy as np

from otak.checks.account import accounted
from otak.checks.challenges import Challenges
from otak.checks.check import Claim
from otak.checks.failed_calls import with_failed_calls
from otak.checks.suite import Checks
from otak.inference.calibration import UNCHECKED
from otak.inference.estimate import Estimate, Stop
from otak.inference.estimator import Answer, final_estimate
from otak.inference.request import MaySteps, Request, Steps, until
from otak.inference.system import SystemPosterior
from otak.inference.uncertainty import Uncertainty
from otak.questions.curve.family import SharedFit, reached
from otak.questions.question import Question, converge, verdict
from otak.results.curve import score

UNDER_FLOOR = 3.0
"""A node needs no accuracy this factor under the floor, so the curve is learnt just past it."""
SAME_TEST = 0.5
"""In reliability index: challenges are pushed this far, so they also test places that near."""
CHECK_POINTS = 3000
"""Of a sample that compares two posteriors or two places, whose errors then mostly cancel."""

_ROUGH = 0.1  # a coefficient of variation, which all nodes reach before any is refined
# A large design fits slowly, so a step takes one more call for every so many made: to learn, and to
# check a whole curve.
_LEARNING_STRIDE, _CHECK_STRIDE = 100, 20
_FEW_CHALLENGES = 6  # between the tested nodes: they meet three flat modes in four
_LIKELY = 0.1  # a probability that no hidden mode could raise by far
_TURN = 30  # steps at one node before the others have a turn: about what one probability takes
_ERROR_GROWTH = 1.5  # a node is learnt again if its error has grown so; less is sampling noise


def _unchecked(estimate: Estimate) -> Estimate:
    return replace(estimate, surrogate_variance=UNCHECKED**2 * estimate.surrogate_variance)


class Node(Question):
    """It is *settled* while its answer is good enough on all the calls made."""

    def __init__(self, shared: SharedFit, place: float) -> None:
        super().__init__(view := shared.family.view_at(place), shared.learner, Checks(view))
        self.shared, self.family = shared, shared.family
        self.is_tested = False
        """Only some nodes are checked."""
        self.needs_accuracy = False
        """Whether it must meet the coefficient of variation even if it lies above the target."""
        self._latest: Answer | None = None
        self._settled: Answer | None = None
        self._final = Estimate.unknown()
        self._weighed_at = self._settled_at = self.visited_at = -1

    @property
    def place(self) -> float:
        return self.view.inputs.places[0]

    def move(self, place: float, reach: float) -> None:
        self.view = replace(
            self.view, inputs=replace(self.view.inputs, places=(place,), reach=reach)
        )

    @property
    def _calls(self) -> int:
        return len(self.study.ledger.calls)

    @property
    def is_settled(self) -> bool:
        return self._settled_at == self._calls

    @property
    def current(self) -> Answer:
        """On the present posterior."""
        return self._latest if self._latest and self._weighed_at == self._calls else self.step()

    @property
    def last(self) -> Estimate:
        """On the posterior that the node was last weighed on."""
        return (self._latest or self.current).estimate

    def test(self, reach: float) -> None:
        """Have it checked, by the calls within `reach` of it."""
        self.is_tested = True
        self.move(self.place, reach)
        self.unsettle()

    def unsettle(self) -> None:
        self._settled, self._settled_at, self.visited_at = None, -1, -1

    def is_decided(self, estimate: Estimate) -> bool:
        """Whether it only has to lie on one side of the floor or the target, and clearly does."""
        low, high = _unchecked(estimate).interval()
        if target := self.family.target:
            return high < target or (low > target and not self.needs_accuracy)
        return high < self.family.floor / UNDER_FLOOR

    def sides(self) -> tuple[float, float]:
        """How far above the floor or the target the curve lies, just before it and just after."""
        excess = float(score(self.current.estimate.probability) - score(self.family.floor))
        return excess, excess

    def fit(self, thorough: bool = False, withheld: Sequence[int] = ()) -> SystemPosterior:
        return self.shared.update(thorough, withheld)

    def answer(self, fitted: SystemPosterior, thorough: bool = False) -> Answer:
        if self._calls > self._weighed_at + self.study.batch_size:
            self.estimator.forget_sample()  # other nodes have moved the posterior
        found = self.weigh(fitted, thorough)
        self._latest, self._weighed_at = (
            replace(found, estimate=reached(found.estimate)),
            self._calls,
        )
        return self._latest

    def is_met(self, answer: Answer) -> bool:
        return answer.meets_target or self.is_decided(answer.estimate)

    def tests(self, answer: Answer) -> Request:
        """A node under the floor only has to show that it is."""
        if not self.is_tested:
            return Request()
        study, floor, estimate = self.study, self.family.floor, answer.estimate
        stride = 1 if self.family.target else 1 + self._calls // _CHECK_STRIDE
        claim, count = Claim(self.view, estimate), study.wanted or max(study.batch_size, stride)
        if self.is_decided(estimate) and estimate.probability < floor:
            claim = Claim(self.view, replace(estimate, failures=None), bound=floor / UNDER_FLOOR)
        propose = self.checks.propose if self.is_met(answer) else self.checks.propose_early
        return propose(claim, count)

    def improve(self, answer: Answer, tests: Request) -> MaySteps:
        self.report_provisional(answer)
        yield tests + self._next_points(answer, self.room(answer, tests))
        return None

    def _next_points(self, answer: Answer, count: int) -> Request:
        if count > 0 and not (self.is_met(answer) or self.study.wanted):
            count = max(count, 1 + self._calls // _LEARNING_STRIDE)
        if count <= 0 or not (whole := answer.fitted).has_parts:
            return answer.next_points(count)
        # A piece that is uncertain here may only show at other values of the swept input.
        sample = answer.density.draw(CHECK_POINTS, self.view.rng)
        sample = replace(sample, u=self.view.inputs.lift(sample.u))
        uncertainty = Uncertainty(whole, sample, *whole.predict(sample.u), self.view.rng)
        request = Request(*uncertainty.best_calls(self.study.costs(), count, self.study.running))
        return request or answer.next_points(count)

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
        if estimate.probability > (self.family.target or _LIKELY):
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

    def finish(self) -> Generator[Request, None, tuple[Estimate, Stop]]:
        """The estimate on a large sample, with the calls that failed; and whether it is good."""
        stop = yield from with_failed_calls(self._finish, lambda: Claim(self.view, self._final))
        estimate, stop = accounted(Claim(self.view, self._final), stop, True)
        stays_decided = self.is_decided(self.last) and self.is_decided(estimate)
        return estimate, replace(stop, converged=stop.converged or stays_decided)

    def _finish(self) -> Steps:
        yield from self._settle()
        if self.is_decided(self.last):
            self._final = _unchecked(self.last)
            return Stop(True, "")
        self._final = yield from final_estimate(self._latest or self.current)
        return verdict(self._final, self.study.settings.target)
