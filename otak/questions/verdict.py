"""On which side of a target a probability lies: far fewer calls than its value takes."""

import math
from dataclasses import replace

import numpy as np

from otak.core.checks import Checks
from otak.core.probability import Step
from otak.inference.calibration import NOTHING, UNCHECKED
from otak.inference.estimate import Estimate, Stop
from otak.inference.request import MaySteps
from otak.questions.by_responses import ByResponses

# The level of the interval at each look: ten looks are still wrong less than once in 200.
_SURE = 0.999
_AUDITS = 2  # calls: they show whether the largest mode is where it is thought to be
_LEAST_ERROR = 0.1  # a coefficient of variation: so few calls cannot vouch for less
# Of the usual search. A mode that overturns the verdict must outweigh all those that are known,
# which is far less likely than one that moves a probability by a tenth.
_POWER = 2 / 3
_ROOM = 0.5  # of the gap up to the target: a hidden mode of that size is searched for


class Verdict(ByResponses):
    """It stops once it is sure. Near the target, it goes on to the usual precision."""

    @property
    def _target(self) -> float:
        return self.study.settings["TargetProbability"]

    def _side(self, step: Step) -> int:
        """-1 if the probability is surely under the target, 1 if over it, and else 0."""
        low, high = _cautious(step.estimate).interval(_SURE)
        return int(low > self._target) - int(high < self._target)

    def _is_met(self, step: Step) -> bool:
        return bool(self._side(step)) or super()._is_met(step)

    def _least_share(self, step: Step) -> float:
        """Under the target, only a mode that would reach it matters."""
        gap = _ROOM * (self._target - _cautious(step.estimate).interval(_SURE)[1])
        return max(gap / max(step.rarest, NOTHING), super()._least_share(step))

    def _power(self, step: Step) -> int:
        """A hidden mode only adds to a probability that is too high already."""
        if side := self._side(step):
            return math.ceil(_POWER * self.study.settings["ChallengesNumber"]) if side < 0 else 0
        return super()._power(step) if super()._is_met(step) else 0

    def _audits(self, step: Step) -> int:
        return _AUDITS if self._side(step) else super()._audits(step)

    def _provisional(self, step: Step, checks: Checks) -> Estimate:
        estimate = super()._provisional(step, checks)
        if side := self._side(step):
            found = min(int(100 * (1 - checks.search.missed)), 99)
            self.study.notes["search"] = (
                f"Hidden failure modes: the calls made would find a mode of the solver that could "
                f"change this verdict, {found} times in 100."
                if side < 0
                else "Hidden failure modes could only add to this probability: none was sought."
            )
        return estimate

    def _conclude(self, step: Step, checks: Checks) -> MaySteps:
        if not (side := self._side(step)):
            return (yield from super()._conclude(step, checks))
        final, hidden = _cautious(step.estimate), checks.search.unexplained(step.shift)
        if side < 0:  # the search has been made, as far as any calls can make it
            hidden = min(hidden, self._least_share(step) * step.rarest)
        # The run has stopped on a look that was lucky enough, so it keeps the width of that look.
        below, above = np.abs(np.subtract(final.interval(_SURE), final.interval()))
        final = replace(final, below=below, above=final.above + above + hidden)
        words = "under" if side < 0 else "over"
        stop = Stop(
            True,
            f"The probability is surely {words} the target of {self._target:g}, and the checks are "
            "passed. For its precise value, run again with setTargetProbability(None).",
        )
        return self._concluded(final, step, stop)


def _cautious(estimate: Estimate) -> Estimate:
    least = (_LEAST_ERROR * estimate.scale) ** 2
    variance = max(UNCHECKED**2 * estimate.surrogate_variance, least)
    return replace(estimate, surrogate_variance=variance)
