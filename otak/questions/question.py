"""What a question is, and the one loop that answers any of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial

from otak.checks.check import Claim
from otak.checks.suite import Checks
from otak.inference.estimate import Estimate, Stop
from otak.inference.estimator import Answer, Estimator, final_estimate
from otak.inference.learners import SystemLearner, missed_steps
from otak.inference.outlook import note_noise
from otak.inference.request import MaySteps, Request, Steps
from otak.inference.system import SystemPosterior
from otak.inference.view import View
from otak.surrogates.schedule import stride

_PAIR_DUE = 0.1  # a coefficient of variation, at which a close pair of calls is made
# Small designs, after which it is made even so, as noise may keep the error high: for a usual
# model, and for one that is said to be stochastic.
_PAIR_DESIGNS = (4, 2)
_SPARE_CALLS = 3  # over the inputs, in such a design


def converge(question: "Question") -> Steps:
    """Learn until the answer is good enough, and still is on a thorough fit after its checks."""
    thorough = False
    while True:
        answer = yield from question.study.within_limits(partial(question.step, thorough))
        if not question.is_met(answer) and question.learner.call_coarse():
            thorough = False
            yield Request()
            continue
        is_met, tests = question.is_met(answer), question.pairs(answer) or question.tests(answer)
        note_noise(answer, is_met)
        if tests or not is_met:
            if stop := (yield from question.improve(answer, tests)):
                return stop
        elif thorough:
            return (yield from question.conclude(answer))
        thorough = is_met and not tests


class Question(ABC):
    """Which event to weigh on a posterior, and when the answer is good enough.

    A new kind gives `answer`, in which it may move its `view` to another event. The other methods
    suit an answer that rests on one probability.
    """

    is_last = False
    """Whether its method does nothing but `converge` on it from here on."""

    def __init__(self, view: View, learner: SystemLearner, checks: Checks) -> None:
        self.study, self.view, self.learner, self.checks = view.study, view, learner, checks
        self.estimator = Estimator()

    @abstractmethod
    def answer(self, fitted: SystemPosterior, thorough: bool = False) -> Answer:
        """The answer on this posterior, from `weigh`."""

    def fit(self, thorough: bool = False, withheld: Sequence[int] = ()) -> SystemPosterior:
        return self.learner.update(self.view, self.study.estimate.probability, thorough, withheld)

    def step(self, thorough: bool = False, withheld: Sequence[int] = ()) -> Answer:
        return self.answer(self.fit(thorough, withheld), thorough)

    def weigh(self, fitted: SystemPosterior, thorough: bool = False) -> Answer:
        """The probability of the event in `view`. The learner hears where it is uncertain."""
        answer = self.estimator.weigh(self.view, fitted, thorough)
        self.learner.attend(self.view, *answer.uncertainty.uncertain)
        return answer

    def catch_up(self) -> Iterator[Request]:
        """Go through the last calls again, if the run has been resumed."""
        for withheld in missed_steps(self.view):
            yield from self.study.within_limits(partial(self.step, False, withheld))
            if self.study.is_ending():
                yield Request()

    def is_met(self, answer: Answer) -> bool:
        return answer.meets_target

    def pairs(self, answer: Answer) -> Request:
        """The calls that tell noise from shape, once some lie near the limit state."""
        calls = min(len(surrogate.values) for surrogate in answer.system.surrogates)
        designs, is_stochastic = (
            calls / (self.study.dimension + _SPARE_CALLS),
            self.study.settings.is_stochastic,
        )
        is_due = answer.estimate.surrogate_variation < _PAIR_DUE or self.is_met(answer)
        if answer.sees_no_failure or not (is_due or designs >= _PAIR_DESIGNS[is_stochastic]):
            return Request()
        if is_stochastic:
            return self.learner.replicates(answer.fitted)
        return self.learner.close_pairs()

    def tests(self, answer: Answer) -> Request:
        """The calls that the checks want now."""
        propose = self.checks.propose if self.is_met(answer) else self.checks.propose_early
        return propose(Claim(answer.view, answer.estimate))

    def improve(self, answer: Answer, tests: Request) -> MaySteps:
        """Make the `tests`, and the calls that reduce the error the most."""
        if answer.sees_no_failure:
            surrogates = answer.estimate.surrogates
            return (yield from self.checks.look_further(self.view, surrogates, self.report))
        self.report_provisional(answer)
        request = tests + answer.next_points(self.calls_wanted(answer, tests))
        yield from self.study.hand_over(request, partial(converge, self) if self.is_last else None)
        return None

    def room(self, answer: Answer, tests: Request) -> int:
        """The calls that would fill up a block; none only to keep a worker busy."""
        is_idle = self.study.wanted and self.is_met(answer)
        return 0 if is_idle else self.study.batch_size - len(tests.u)

    def calls_wanted(self, answer: Answer, tests: Request) -> int:
        """How many calls to add to the `tests`, for learning."""
        surrogates = answer.system.surrogates
        if tests or not self.study.is_serial or any(s.is_sequential for s in surrogates):
            return self.room(answer, tests)
        return stride(min(len(surrogate.values) for surrogate in surrogates), bool(answer.noise))

    def conclude(self, answer: Answer) -> Steps:
        self.report_provisional(answer)
        self.report(final := (yield from final_estimate(answer)))
        return verdict(final, self.study.settings.target)

    def report(self, estimate: Estimate) -> None:
        self.study.report(estimate)

    def report_provisional(self, answer: Answer) -> None:
        """What the user gets if a limit ends the run here."""
        self.report(self.checks.provisional(Claim(answer.view, answer.estimate)))


def verdict(final: Estimate, target: float) -> Stop:
    if final.variation <= target:
        return Stop(True, "The target coefficient of variation is met, and the checks are passed.")
    return Stop(
        False,
        "The surrogate is good enough, but the largest sample on it only reaches a coefficient of "
        f"variation of {final.variation:.2%}. Raise setMaximumCoefficientOfVariation.",
    )
