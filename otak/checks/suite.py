"""The checks that every method makes before it stops, unless it runs as published."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from otak.checks.audit import Audit, ClaimedFailures
from otak.checks.challenges import Challenges
from otak.checks.check import Check, Claim
from otak.checks.descent import Descent
from otak.checks.levels import Levels
from otak.checks.loudness import Loudness
from otak.checks.pockets import Pockets
from otak.checks.trace import Traces
from otak.checks.visits import Visits
from otak.inference.calibration import NOTHING, UNCHECKED
from otak.inference.estimate import Estimate, Stop
from otak.inference.request import MaySteps, Request
from otak.inference.view import View
from otak.surrogates.posterior import Posterior
from otak.surrogates.schedule import check_stride

_SEARCH_DUE = 0.12  # a coefficient of variation: a mode that is found later wastes more work
_SHARING_DUE = 0.6  # the same, for half a round of many workers: its last calls teach little
_LEAST_HALF_ROUND = 4  # calls: smaller rounds lose little by learning alone
_AUDIT_DUE = 1.3  # times the target: from here on, the audit's calls also finish the learning
_RECENT_STEPS = 8  # over which the drift of a provisional estimate is taken


def searches(view: View) -> list[Check]:
    """The checks that look for a missed mode. Each takes the room that those before it leave."""
    challenges = Challenges(view)
    modes = [Visits(), Traces(challenges), challenges, Levels(challenges), Pockets(), Descent()]
    return [*modes, Loudness()]


def audits() -> list[Check]:
    """The checks on the limit state that is known. They take the room that the searches leave."""
    return [ClaimedFailures(), Audit()]


class Checks:
    """The checks of one event. Their requests are in the points of the study.

    If `grouped`, one fit chooses several calls even where calls are made one at a time, since all
    of them are needed whatever each one gives.
    """

    def __init__(self, view: View, grouped: bool = False) -> None:
        self._study, self._grouped = view.study, grouped
        self.active = not view.study.settings.as_published
        self._searches, self._audits = searches(view), audits()
        self._recent: deque[float] = deque(maxlen=_RECENT_STEPS)

    def propose(self, claim: Claim, count: int = 0, audit: bool = True) -> Request:
        """Up to `count` calls that test `claim`, a batch by default; none if it has passed."""
        study, request = self._study, Request()
        count = count or study.batch_size
        is_grouped = self._grouped and study.is_serial
        most = check_stride(len(study.ledger.calls)) if is_grouped else count
        for check in self._searches if self.active else ():
            if len(request.u) < count and not request.wait:
                request += check.propose(claim, most - len(request.u))
        for check in self._audits if self.active and audit else ():
            if len(request.u) < count:
                request += check.propose(claim, most - len(request.u))
        return claim.view.lift(request) or Request(wait=bool(study.ledger.running))

    def is_due(self, estimate: Estimate) -> bool:
        """Whether `estimate` is good enough for the first of them to begin."""
        target = self._study.settings.target
        return estimate.surrogate_variation < max(_SEARCH_DUE, _AUDIT_DUE * target)

    def propose_early(self, claim: Claim, count: int = 0) -> Request:
        """The part of `propose` that is worth making while the surrogate is still learning."""
        variation, target = claim.estimate.surrogate_variation, self._study.settings.target
        if not self.is_due(claim.estimate):
            count = (count or self._study.batch_size) // 2
            if count < _LEAST_HALF_ROUND or not variation < _SHARING_DUE:
                return Request()
        return replace(self.propose(claim, count, variation < _AUDIT_DUE * target), wait=False)

    def reopen(self) -> None:
        """Start the audits again, because the limit state that they were testing has been moved."""
        self._audits = audits()

    def unexplained(self, claim: Claim) -> float:
        return sum(check.unexplained(claim) for check in (*self._searches, *self._audits))

    def provisional(self, claim: Claim) -> Estimate:
        """The estimate to give if a limit ends the run here, before the checks are passed."""
        estimate = claim.estimate
        if not self.active:
            return estimate
        self._recent.append(estimate.probability)
        drift = float(np.mean((np.array(self._recent) - estimate.probability) ** 2))
        variance = UNCHECKED**2 * estimate.surrogate_variance + drift
        above = estimate.above + self.unexplained(claim)
        below = estimate.below + sum(c.unconfirmed(claim) for c in (*self._searches, *self._audits))
        return replace(estimate, surrogate_variance=variance, below=below, above=above)

    def look_further(
        self, view: View, surrogates: Sequence[Posterior], report: Callable[[Estimate], None]
    ) -> MaySteps:
        """For surrogates that see no failure anywhere: call further out, or at last give up."""
        claim = Claim(view, Estimate(0.0, 0.0, 0.0, None, surrogates), is_final=True)
        bound = max(self.unexplained(claim), NOTHING)
        report(replace(claim.estimate, above=bound))
        if request := self.propose(claim):
            yield request
            return None
        return Stop(
            False,
            f"No failure was found: a flat limit state would have a probability below {bound:.2g}. "
            "Check the event's operator and threshold, or give failing points to setInitialDesign.",
        )
