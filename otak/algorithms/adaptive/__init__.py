"""The default method."""

from functools import partial
from typing import Any

from otak import _checks
from otak.algorithms.adaptive.assessment import Estimator
from otak.algorithms.adaptive.direct import Patience, sample_directly
from otak.algorithms.adaptive.verification import prepare
from otak.engine import options
from otak.engine.study import Request, Steps, Study
from otak.engine.system import SystemAlgorithm
from otak.results.result import ReliabilityResult
from otak.safeguards import Safeguards
from otak.safeguards.challenges import usual_challenges
from otak.sampling.designs import shell_design


def converge(
    study: Study, safeguards: Safeguards, estimator: Estimator, patience: Patience | None = None
) -> Steps:
    """Learn until the estimate meets the target and has stood its tests, or `patience` ends."""
    thorough = False
    while True:
        assessment = yield from study.within_limits(partial(estimator.assess, thorough))
        estimate = assessment.estimate
        test = safeguards.request if assessment.meets_target else safeguards.early_request
        request = test(estimate)
        if assessment.sees_no_failure:
            if stop := (yield from safeguards.look_further(estimate.surrogates)):
                return stop
        elif request or not assessment.meets_target:
            study.report(safeguards.provisional(estimate))
            if patience and patience.is_spent(estimate) and not assessment.meets_target:
                return (yield from sample_directly(study))
            request += assessment.next_points(assessment.spare(request))
            # Whoever asks for one job at a time gets one.
            yield from request.blocks(1) if study.asking and study.is_serial else [request]
        elif thorough:
            study.report(safeguards.provisional(estimate))
            return (yield from estimator.conclude(assessment))
        thorough = assessment.meets_target and not request


class AdaptiveReliability(SystemAlgorithm):
    """The default method: few calls, whatever the size, the modes and the smoothness.

    It learns a Gaussian process, or the least of several, whose form is chosen by likelihood. It
    weighs failure by importance sampling, and calls the model where that reduces the error the
    most. Before it stops it visits every predicted mode, looks for hidden ones and audits the
    limit state. It learns each component of a system, and each output of a
    :class:`WorstCaseEvent`. A model that it cannot learn is sampled directly.

    Parameters
    ----------
    event : :class:`openturns.RandomVector`
        A threshold event, a worst case, a domain event, or unions and intersections of those.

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

    setSurrogate = options.setSurrogate
    getSurrogate = options.getSurrogate

    def _defaults(self) -> dict[str, Any]:
        return {
            "InitialDesignSize": self._dimension + 3,
            "MaximumCoefficientOfVariation": 0.03,
            "ChallengesNumber": usual_challenges(self._posed),
        }

    def _learn(self, study: Study) -> Steps:
        yield from study.fill_design(lambda n: shell_design(n, study.dimension, study.rng))
        safeguards = Safeguards(study, grouped=True)
        estimator = Estimator(study, safeguards, catch_up=False)
        for step in estimator.missed_steps():
            yield from study.within_limits(step)
            if study.is_ending():
                yield Request()
        return (yield from converge(study, safeguards, estimator, Patience(study)))

    def setChallengesNumber(self, number: int) -> None:
        """Set the power of the search for hidden modes, in extreme calls.

        The default is 18, or 1.5 for each input up to 32. A flat mode with a tenth of the
        probability is met with a chance of ``1 - 0.8**number``. The search ends once it has that
        power, which with few inputs takes fewer calls. A larger number also seeks harder for thin
        bands with safe ground beyond. 0 turns it off.
        """
        self._set("ChallengesNumber", _checks.integer("number", number, 0))

    def getChallengesNumber(self) -> int:
        """Return the power of the search for hidden modes, as a number of extreme calls."""
        return self._settings["ChallengesNumber"]

    def verify(self, n: int) -> ReliabilityResult:
        """Spend `n` true calls on an estimate that does not rest on the surrogate being right.

        The surrogate only guides where the calls go. If it is right, the coefficient of variation
        is about ``0.6 / sqrt(n)``. A later :meth:`run` learns from these calls too.

        After :meth:`ask`, no call is made here: :meth:`ask` hands out the points, and
        :meth:`getResult` has the estimate once they are told. With a journal, a script that is
        run again finds its verifications there, and only pays for what they lack.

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
        prepare(self._loop, n)
        if not self._loop.study.asking:
            self.run()
        return self.getResult()
