"""What the nodes of a curve and the constraints of a design have in common."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import replace

import numpy as np

from otak.checks.account import accounted
from otak.checks.check import Claim
from otak.checks.failed_calls import with_failed_calls
from otak.checks.suite import Checks
from otak.inference.estimate import Estimate, Stop
from otak.inference.estimator import Answer, Estimator, final_estimate, unchecked
from otak.inference.learners import SystemLearner, missed_steps
from otak.inference.request import Request, Steps
from otak.inference.study import Study
from otak.inference.system import SystemPosterior
from otak.inference.uncertainty import Uncertainty
from otak.inference.view import View
from otak.questions.floor import UNDER_FLOOR, bounded, is_under
from otak.questions.question import Question, verdict

CHECK_POINTS = 3000
"""Of a sample that compares two posteriors or two places, whose errors then mostly cancel."""


def reached(estimate: Estimate) -> Estimate:
    """Where particles reach no failure, the weight of one more draw is no measure of the error."""
    return estimate if estimate.probability else replace(estimate, sampling_variance=0.0)


def provisional(view: View, fitted: SystemPosterior, stop: Stop) -> Estimate:
    """That of one event, if a limit has ended the run."""
    claim = Claim(view, reached(Estimator().weigh(view, fitted).estimate))
    return accounted(Claim(view, Checks(view).provisional(claim)), stop, False)[0]


class SharedFit:
    """The posterior over the whole space.

    Which calls are remote is judged by the least probability that matters, the `floor`.
    """

    def __init__(self, study: Study, floor: float) -> None:
        study.reseed()
        self.study, self.floor, self.learner = study, floor, SystemLearner(study)
        for withheld in [*missed_steps(View.of(study)), ()]:
            self.update(False, withheld)

    def update(self, thorough: bool = False, withheld: Sequence[int] = ()) -> SystemPosterior:
        self.latest = self.learner.update(View.of(self.study), self.floor, thorough, withheld)
        return self.latest


class Member(Question):
    """One of several events that are weighed on a `shared` posterior.

    Well under its `floor`, it only has to show that it lies there.
    """

    def __init__(self, shared: SharedFit, view: View, floor: float) -> None:
        super().__init__(view, shared.learner, Checks(view))
        self.shared, self.floor = shared, floor
        self._latest: Answer | None = None
        self._final, self._weighed_at = Estimate.unknown(), -1

    @property
    def _calls(self) -> int:
        return len(self.study.ledger.calls)

    @property
    def current(self) -> Answer:
        """On the present posterior."""
        return self._latest if self._latest and self._weighed_at == self._calls else self.step()

    @property
    def last(self) -> Estimate:
        """On the posterior that it was last weighed on."""
        return (self._latest or self.current).estimate

    def fit(self, thorough: bool = False, withheld: Sequence[int] = ()) -> SystemPosterior:
        return self.shared.update(thorough, withheld)

    def answer(self, fitted: SystemPosterior, thorough: bool = False) -> Answer:
        if self._calls > self._weighed_at + self.study.batch_size:
            self.estimator.forget_sample()  # other members have moved the posterior
        found = self.weigh(fitted, thorough)
        self._latest = replace(found, estimate=reached(found.estimate))
        self._weighed_at = self._calls
        return self._latest

    def is_decided(self, estimate: Estimate) -> bool:
        """Whether it only has to lie on one side of its floor, and clearly does."""
        return is_under(estimate, self.floor)

    def is_met(self, answer: Answer) -> bool:
        return answer.meets_target or self.is_decided(answer.estimate)

    def checked(self, answer: Answer, count: int) -> Request:
        """The calls that its checks want now."""
        claim = Claim(self.view, estimate := answer.estimate)
        if self.is_decided(estimate) and estimate.probability < self.floor:
            claim = Claim(self.view, replace(estimate, failures=None), self.floor / UNDER_FLOOR)
        propose = self.checks.propose if self.is_met(answer) else self.checks.propose_early
        return propose(claim, count)

    def calls_anywhere(self, answer: Answer, whole: SystemPosterior, count: int) -> Request:
        """For a margin with pieces: one that is uncertain here may only show in another member.

        `whole` is its event over the whole space, and the request is in that event's components.
        """
        if count <= 0 or not whole.has_parts:
            return Request()
        view, sample = self.view, answer.density.draw(CHECK_POINTS, self.view.rng)
        inputs, noises = np.split(sample.u, [view.dimension], axis=1)
        sample = replace(sample, u=np.hstack([view.inputs.lift(inputs), noises]))
        uncertainty = Uncertainty(whole, sample, *whole.predict(sample.u), view.rng)
        costs, running = self.study.costs(), self.study.running
        return Request(*uncertainty.best_calls(costs, count, lambda c: running(view.place(c))))

    def bounded(self, estimate: Estimate) -> Estimate:
        return bounded(estimate, self.floor) if self.is_decided(self.last) else estimate

    def finish(
        self, before: Callable[[], Steps] | None = None
    ) -> Generator[Request, None, tuple[Estimate, Stop]]:
        """The estimate on a large sample, with the calls that failed; and whether it is good.

        The steps `before` it are taken again if a region where calls failed proves open.
        """

        def steps() -> Steps:
            yield from before() if before else ()
            if self.is_decided(self.last):
                self._final = unchecked(self.last)
                return Stop(True, "")
            self._final = yield from final_estimate(self._latest or self.current)
            return verdict(self._final, self.study.settings.target)

        stop = yield from with_failed_calls(steps, lambda: Claim(self.view, self._final))
        estimate, stop = accounted(Claim(self.view, self._final), stop, True)
        stays_decided = self.is_decided(self.last) and self.is_decided(estimate)
        return estimate, replace(stop, converged=stop.converged or stays_decided)
