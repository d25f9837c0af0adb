"""The probability of the study's own event."""

from otak.checks.suite import Checks
from otak.inference.estimator import Answer
from otak.inference.learners import SystemLearner
from otak.inference.request import MaySteps, Request
from otak.inference.study import Study
from otak.inference.system import SystemPosterior
from otak.inference.view import View
from otak.questions.direct import Progress, sample_directly
from otak.questions.question import Question


class Probability(Question):
    """A model that cannot be learnt is sampled directly in the end."""

    def __init__(self, study: Study) -> None:
        study.reseed()
        super().__init__(view := View.of(study), SystemLearner(study), Checks(view, grouped=True))
        self._progress = Progress(study)
        self.is_last = not study.uses_gradient_or_coarse and study.coarse is None

    def answer(self, fitted: SystemPosterior, thorough: bool = False) -> Answer:
        return self.weigh(fitted, thorough)

    def improve(self, answer: Answer, tests: Request) -> MaySteps:
        is_stalled = not answer.sees_no_failure and self._progress.is_too_slow(answer.estimate)
        if is_stalled and not (answer.meets_target or answer.noise):
            self.report_provisional(answer)
            return (yield from sample_directly(self.study))
        return (yield from super().improve(answer, tests))
