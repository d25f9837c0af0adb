"""On which side of a target a probability lies: far fewer calls than its value takes."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from otak._types import Array
from otak.core.checks import Checks
from otak.core.lower_bound import MOST_DRAWS, lower_bound
from otak.core.probability import Step
from otak.inference.calibration import NOTHING
from otak.inference.estimate import Estimate, Stop
from otak.inference.estimator import unchecked
from otak.inference.request import MaySteps
from otak.inference.study import Study
from otak.questions.by_responses import ByResponses

# The level of the interval at each look: ten looks are still wrong less than once in 200.
_SURE = 0.999
_FAR_OVER = 5.0  # times the target: nearer to it, precision takes fewer calls than a bound does
_DEEPEST = 0.5  # of the failures: three calls among them show a factor of ten over the target
_LEAST_ERROR = 0.1  # a coefficient of variation: so few calls cannot vouch for less
# Of the usual search. A mode that overturns the verdict must outweigh all those that are known,
# which is far less likely than one that moves a probability by a tenth.
_POWER = 2 / 3
_ROOM = 0.5  # of the gap up to the target: a hidden mode of that size is searched for


class Verdict(ByResponses):
    """It stops once it is sure. Near the target, it goes on to the usual precision.

    A few calls leave a surrogate that may be far off. So a probability is only over the target if
    calls drawn from its failures bear that out, and under it after a search for hidden modes.
    """

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self._draws: list[tuple[float, Array]] = []

    @property
    def _target(self) -> float:
        return self.study.settings["TargetProbability"]

    def _side(self, step: Step) -> int:
        """-1 if the surrogate has the probability under the target, 1 if over it, and else 0."""
        low, high = _cautious(step).interval(_SURE)
        if high < self._target:
            return -1
        if low > self._target and super()._is_met(step):
            return 1
        if self._facts and low <= self._target:  # the draws take the evidence on trust
            return 0
        return int(self._bound(step) > self._target or self._is_far(step))

    def _is_far(self, step: Step) -> bool:
        """Whether draws may soon show that the probability is over the target."""
        is_far = step.estimate.probability > _FAR_OVER * self._target
        return is_far and len(self._draws) < MOST_DRAWS

    def _bound(self, step: Step) -> float:
        """The least probability that the calls of the draws allow."""
        limit_state, claims, has_failed = self.question.limit_state, [], []
        for claim, u in self._draws:
            if call := self.solvers[0].call_at((limit_state, u)):
                margins = limit_state.margins(limit_state.table(u[None]), call.responses)
                claims.append(claim)
                has_failed.append(margins[0] <= 0)
        return min(lower_bound(claims, has_failed), step.estimate.probability)

    def _hands_over(self, step: Step) -> bool:
        """A plain margin's modes, and its precise value, are better learnt as a margin."""
        if self.study.problem.wiring or self._is_last_resort:
            return False
        side, is_smooth = self._side(step), step.belief.surrogate.is_smooth
        return not side and step.variation < _LEAST_ERROR if is_smooth else side <= 0

    def _is_met(self, step: Step) -> bool:
        return bool(self._side(step)) or super()._is_met(step)

    def _least_share(self, step: Step) -> float:
        """Under the target, only a mode that would reach it matters."""
        gap = _ROOM * (self._target - _cautious(step).interval(_SURE)[1])
        return max(gap / max(step.rarest, NOTHING), super()._least_share(step))

    def _power(self, step: Step) -> int:
        """A hidden mode only adds to a probability that is too high already."""
        if side := self._side(step):
            return math.ceil(_POWER * self.study.settings["ChallengesNumber"]) if side < 0 else 0
        return super()._power(step) if super()._is_met(step) else 0

    def _audits(self, step: Step, checks: Checks) -> Iterator[Array]:
        """Under the target, false failures do no harm."""
        side = self._side(step)
        if side < 0:
            return checks.descent()
        if side and self._bound(step) > self._target:
            return iter(())
        # The calls of an earlier question may have borne the surrogate out already.
        is_audited = super()._is_met(step) and next(checks.audits(), None) is None
        if side and self._is_far(step) and not is_audited:
            return self._drawn(step)
        return super()._audits(step, checks)

    def _drawn(self, step: Step) -> Iterator[Array]:
        """From the deepest failures, since those near the limit state are often safe."""
        failures = step.possible[np.argsort(step.belief.median(step.possible.u))]
        shares = np.cumsum(failures.weights) / failures.weights.sum()
        last = np.searchsorted(shares, _DEEPEST)
        while len(self._draws) < MOST_DRAWS:
            u = failures[: last + 1].resample(1, self.study.rng)[0]
            self._draws.append((shares[last] * step.estimate.probability, u))
            yield u

    def _provisional(self, step: Step, checks: Checks) -> Estimate:
        estimate = super()._provisional(step, checks)
        if super()._is_met(step):
            return estimate
        return replace(estimate, below=estimate.probability - self._bound(step))

    def _conclude(self, step: Step, checks: Checks) -> MaySteps:
        if not (side := self._side(step)):
            return (yield from super()._conclude(step, checks))
        final, hidden = _cautious(step), checks.search.unexplained(step.shift)
        # The run has stopped on a look that was lucky enough, so it keeps the width of that look.
        low, high = final.interval(_SURE)
        if side < 0:  # the search has been made, as far as any calls can make it
            low, hidden = 0.0, min(hidden, self._least_share(step) * step.rarest)
        elif (bound := self._bound(step)) > self._target:
            low = bound
        below, above = np.subtract((low, high), final.interval()) * [-1, 1]
        final = replace(final, below=below, above=final.above + above + hidden)
        self.study.notes["search"] = (
            checks.search.account("that could change this verdict")
            if side < 0
            else "Hidden failure modes could only add to this probability: none was sought."
        )
        words = "under" if side < 0 else "over"
        stop = Stop(
            True,
            f"The probability is surely {words} the target of {self._target:g}, and the checks are "
            "passed. For its precise value, run again with setTargetProbability(None).",
        )
        return self._concluded(final, step, stop)


def _cautious(step: Step) -> Estimate:
    return unchecked(step.estimate, _LEAST_ERROR)
