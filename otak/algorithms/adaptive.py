"""The default method."""

from dataclasses import replace

import numpy as np

from otak import _checks
from otak.algorithms.assessment import LARGEST_SAMPLE, Assessment, Look, size_of
from otak.algorithms.exploration import Exploration
from otak.algorithms.settings import SurrogateSetting
from otak.algorithms.study import Request, Steps, Study
from otak.algorithms.system_base import SystemAlgorithm
from otak.algorithms.verification import verification
from otak.results.estimate import Estimate, Stop
from otak.results.result import ReliabilityResult
from otak.sampling.designs import shell_design
from otak.surrogates.kriging import Kriging

# Shares of the target coefficient of variation; their squares add up to just under 1.
_SURROGATE, _SAMPLING, _UNMODELLED = 0.92, 0.25, 0.25
_TESTED_BELOW = 0.12  # the surrogate's variation at which an answer is worth challenging
_NOTHING = 1e-14


class AdaptiveReliability(SystemAlgorithm, SurrogateSetting):
    """The default method: few calls, whatever the size, the modes and the smoothness.

    It learns a Gaussian process whose form is chosen by likelihood, weighs failure by importance
    sampling, and calls the model where that reduces the error the most. Before it stops it visits
    every predicted mode, looks for hidden ones and audits the limit state. For a system event it
    learns each component.

    Parameters
    ----------
    event : :class:`openturns.RandomVector`
        A threshold event, a domain event on an interval, or unions and intersections of those.

    Notes
    -----
    Defaults: a total coefficient of variation of 3 %, d + 3 initial points for each model, at
    most 1000 calls.

    Examples
    --------
    >>> import openturns as ot
    >>> import otak
    >>> ot.RandomGenerator.SetSeed(0)
    >>> algo = otak.AdaptiveReliability(otak.usecases.deep().event)
    >>> algo.run()
    >>> result = algo.getResult()
    >>> print(f"{result.getProbabilityEstimate():.0e}", result.getCallsNumber() < 30)
    1e-12 True
    """

    _maximum_variation = 0.03
    _challenges = 3
    _verifying = 0

    def _default_design_size(self) -> int:
        return self._problem.space.dimension + 3

    def getSurrogate(self) -> Kriging | None:  # type: ignore[override]
        """Return the :class:`~otak.Kriging` that was set, or None: the form is then chosen."""
        return super().getSurrogate() if self._kriging else None

    def setChallengesNumber(self, number: int) -> None:
        """Set the least number of calls that look for hidden modes; 3 by default.

        Raise it when a mode could be invisible from the likely inputs. The search ends early once
        no direction is left open, which with few inputs comes soon. 0 turns it off.
        """
        self._challenges = _checks.integer("number", number, 0)
        self._restart()

    def getChallengesNumber(self) -> int:
        """Return the least number of calls that look for hidden modes."""
        return self._challenges

    def verify(self, n: int) -> ReliabilityResult:
        """Spend `n` true calls on an estimate that does not rest on the surrogate being right.

        The surrogate only guides where the calls go. If it is right, the coefficient of variation
        is about ``0.6 / sqrt(n)``. A later :meth:`run` learns from these calls too.

        Parameters
        ----------
        n : int
            At least 20 for each model; they count against the budget.

        Returns
        -------
        result : :class:`~otak.ReliabilityResult`
            Also returned by :meth:`getResult`. It is converged unless it contradicts the
            surrogate's estimate, or no call failed.
        """
        models = len(self._problem.models)
        n = _checks.integer("n", n, 20 * models)
        if not self._study.estimate.surrogates:
            raise RuntimeError("verify() needs a surrogate: call run() first.")
        if n > (left := self.getMaximumCallsNumber() - self._study.ledger.paid):
            raise ValueError(
                f"verify({n}) is above the {left} calls left in the budget: raise it with "
                "setMaximumCallsNumber."
            )
        self._verifying, self._pending = n // models, []
        self._restart()
        try:
            self.run()
        finally:
            self._verifying, self._pending = 0, []
            self._restart()
        return self.getResult()

    def _learn(self, study: Study) -> Steps:
        target, size, count = self._maximum_variation, self.getInitialDesignSize(), self._block_size
        if not self._verifying:
            yield from study.fill_design(
                size, lambda n: shell_design(n, study.dimension, study.rng)
            )
        # A restart must not draw the very points of the run before it.
        study.rng = np.random.default_rng([*study.seed, len(study.ledger.calls)])
        assessment = Assessment(study, self.getSurrogate(), size, target)
        if self._verifying:
            return (yield from verification(study, assessment.look(), self._verifying))
        exploration = Exploration(study, size, self._challenges, count)
        while True:
            look = assessment.look()
            calm, sure = assessment.is_calm(look), look.variation < 0.6 * target
            request, tested = exploration.follow_up(look.belief), False
            if request is None and look.upper_guess < _NOTHING and not look.estimate.probability:
                request = exploration.search(look.belief)
                if request is None:
                    return self._found_nothing(study, look, exploration)
            if request is None and look.variation < max(_TESTED_BELOW, 1.5 * target):
                request = exploration.test(look.belief, look.failures, last=False)
                tested = request is None
            if request is None and assessment.is_audited and look.variation < _SURROGATE * target:
                look = assessment.look(thorough=True)
                if look.variation < _SURROGATE * target:
                    request = exploration.test(look.belief, look.failures, last=True)
                    if request is None:
                        return self._conclude(study, assessment.sharpened(look, _SAMPLING * target))
            hidden = 0.0 if tested else exploration.hidden(look.belief, look.estimate.probability)
            study.report(assessment.provisional(look, hidden))
            # What the tests leave of a block goes to the audit, then to refinement.
            request, calm = request or Request(), calm and len(look.failures) > 0
            if len(request.u) < count and calm and (sure or not assessment.is_audited):
                room = count - len(request.u)
                request += assessment.audit(
                    look, room if sure else min(room, assessment.audits_left)
                )
            if len(request.u) < count and not sure:
                request += assessment.refinement(look, self._model_costs(), count - len(request.u))
            yield request

    def _conclude(self, study: Study, estimate: Estimate) -> Stop:
        target = self._maximum_variation
        allowance = (_UNMODELLED * min(target, 0.03) * size_of(estimate.probability)) ** 2
        estimate = replace(estimate, surrogate_variance=estimate.surrogate_variance + allowance)
        study.report(estimate)
        if estimate.variation <= target:
            return Stop(
                True, "The coefficient of variation is met, and the answer stood its tests."
            )
        return Stop(
            False,
            f"The surrogate is good enough, but {LARGEST_SAMPLE} points on it only reach a "
            f"coefficient of variation of {estimate.variation:.2%}. Ask for less.",
        )

    @staticmethod
    def _found_nothing(study: Study, look: Look, exploration: Exploration) -> Stop:
        bound = max(exploration.hidden(look.belief, 0.0), _NOTHING)
        study.report(replace(look.estimate, sampling_variance=0.0, above=bound))
        return Stop(
            False,
            f"No failure was found, even far in the tails: a flat limit state would have a "
            f"probability below {bound:.2g}. Check the event's operator and threshold, or give "
            "failing points to setInitialDesign.",
        )
