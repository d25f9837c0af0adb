"""A service life, from the responses of the event's solver."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from otak._types import Array
from otak.core.checks import Checks
from otak.core.evidence import Evidence
from otak.core.lifetime import FLOOR, Lifetime, with_errors
from otak.core.limit_state import LimitState
from otak.core.probability import Step
from otak.inference.calibration import UNCHECKED
from otak.inference.estimate import Estimate, Stop
from otak.inference.estimator import least_error
from otak.inference.study import Study
from otak.questions.by_responses import ByResponses

# Times the target: the sample of an early period may end that coarse, once it has taken minutes.
_SLACK = 2.0


class LifetimeByResponses(ByResponses):
    """Its estimate is the probability of failing by the last period, with a table of them all."""

    def __init__(self, study: Study) -> None:
        super().__init__(study, [study.settings["Input"], *study.settings["Renewed"]])

    def _question(self, limit_state: LimitState, evidence: Evidence) -> Lifetime:
        settings = self.study.settings
        ages, renewed = np.array(settings["Ages"]), np.array(settings["Renewed"])
        survived = int(np.sum(ages <= settings["SurvivedAge"]))
        return Lifetime(limit_state, evidence, self.study.rng, ages, renewed, survived)

    def _visits(self, checks: Checks) -> Iterator[Array]:
        problem, ages = self.study.problem, np.array(self.study.settings["Ages"])
        assert problem.sweep is not None
        yield from super()._visits(checks)
        yield from checks.gaps(problem.sweep.axis(problem.space), problem.sweep.places(ages))

    def _provisional(self, step: Step, checks: Checks) -> Estimate:
        estimate = super()._provisional(step, checks)
        hidden = (estimate.above - step.estimate.above) * len(self.study.settings["Ages"])
        return _with_errors(replace(estimate, above=step.estimate.above + hidden), UNCHECKED, 0.0)

    def _concluded(self, final: Estimate, step: Step, stop: Stop | None = None) -> Stop | None:
        target = self.study.settings.target
        final = _with_errors(final, 1.0, least_error(target))
        table = final.details["periods"].cumulative
        worst = np.max(np.sqrt(table[:, 1] + table[:, 2]) / np.maximum(table[:, 0], FLOOR))
        if worst > _SLACK * target:
            stop = Stop(
                False,
                f"The largest sample only reaches a coefficient of variation of {worst:.1%} in "
                "some period. Raise setMaximumCoefficientOfVariation.",
            )
        elif final.probability < FLOOR:
            stop = Stop(True, f"Failure is rarer than {FLOOR:g}, and the checks are passed.")
        return super()._concluded(final, step, stop)


def _with_errors(estimate: Estimate, factor: float, least: float) -> Estimate:
    periods = with_errors(estimate.details["periods"], factor, least)
    return replace(estimate, details={**estimate.details, "periods": periods})
