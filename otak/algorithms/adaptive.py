"""The default method."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from otak import _checks
from otak._types import Array
from otak.checks.challenges import usual_challenges
from otak.core.design import SPARE_CALLS
from otak.engine.algorithm import Algorithm
from otak.engine.evidence import EvidenceSettings
from otak.engine.options import SurrogateOption
from otak.engine.system import SystemAlgorithm
from otak.engine.verification_plan import prepare
from otak.inference.coarse import TRIAL_CALLS, Coarse
from otak.inference.gradient_and_coarse import gradient_tests
from otak.inference.request import MaySteps, Request, Steps, until
from otak.inference.settings import USUAL_TARGET
from otak.inference.study import Study
from otak.questions.by_responses import ByResponses, suits
from otak.questions.probability import Probability
from otak.questions.question import converge
from otak.questions.verdict import Verdict
from otak.results.record import Record
from otak.results.result import ReliabilityResult
from otak.sampling.designs import shell_design

_SLOPED_CALLS = 3  # of the initial design, if each call gives its gradient


class AdaptiveAlgorithm(SurrogateOption, Algorithm):
    """The settings and the initial design of the default method. A subclass writes `_answer`."""

    _is_default = True
    _by_responses: Callable[[Study], ByResponses] | None = None
    """Its question, if that can be answered from the responses of the event's solver."""
    _suits = staticmethod(suits)

    def _defaults(self) -> dict[str, Any]:
        return {
            "BlockSize": self._workers,
            "InitialDesignSize": self._design_size,
            "MaximumCoefficientOfVariation": USUAL_TARGET,
            "ChallengesNumber": usual_challenges(self._posed),
        }

    def _workers(self) -> int:
        return self._loop.workers

    def _learn(self, study: Study) -> Steps:
        study.coarse = None
        steps = study.bookmark and study.resumed(study.bookmark)
        if not steps and self._by_responses and self._suits(study):
            steps = self._by_responses(study).steps()
        if steps:
            if stop := (yield from steps):
                return stop
            study.notes.pop("search", None)
        if calls := self._loop.sides.coarse:
            study.coarse = Coarse(study, calls.problem, study.settings["CoarseCost"], calls.pay)
            study.coarse.start_from(calls.ledger.calls[: study.coarse_at_start])
        if study.uses_gradient_or_coarse and (
            stop := (yield from self._with_gradient_or_coarse(study))
        ):
            return stop
        return (yield from self._from_values(study))

    def _from_values(self, study: Study) -> Steps:
        yield from study.fill_design(lambda size: self._first_calls(study, size))
        return (yield from self._answer(study))

    def _with_gradient_or_coarse(self, study: Study) -> MaySteps:
        """With a gradient or a coarse model, and few first calls; None once that is dropped."""
        yield from study.fill_design(lambda size: self._first_calls(study, size))
        if study.ledger.running:
            yield Request(wait=True)
        if study.coarse:
            study.coarse.judge()
            yield from (
                study.coarse.explore(self._from_values) if study.uses_gradient_or_coarse else ()
            )
        elif tests := gradient_tests(study, 1):
            yield replace(tests, wait=True)
        if not study.uses_gradient_or_coarse:
            return None
        return (yield from until(self._answer(study), lambda: not study.uses_gradient_or_coarse))

    @property
    def _learns_responses(self) -> bool:
        return bool(self._by_responses and self._suits(self._loop.study))

    def _initial_calls(self) -> int:
        """Any earlier call of a solver counts, wherever it lies."""
        study = self._loop.study
        if not self._learns_responses:
            return super()._initial_calls()
        return max(study.least_design() - sum(c.y is not None for c in study.ledger.calls), 0)

    def _design_size(self) -> int:
        study, usual = self._loop.study, self._dimension + 3
        if self._learns_responses:
            return min(self._dimension, len(study.problem.solver_inputs)) + SPARE_CALLS
        fewer = _SLOPED_CALLS if study.uses_gradient else TRIAL_CALLS
        return min(fewer, usual) if study.uses_gradient_or_coarse else usual

    def _first_calls(self, study: Study, size: int) -> Array:
        """Their last round is filled up, unless the user has set their number."""
        if "InitialDesignSize" not in study.settings.given:
            size += -size % study.batch_size
        return shell_design(size, study.dimension, study.rng)

    def _answer(self, study: Study) -> Steps:
        raise NotImplementedError

    def setChallengesNumber(self, number: int) -> None:
        """Set the power of the search for hidden modes, in extreme calls.

        The default is 18, or 1.5 for each input up to 32. A flat mode with a tenth of the
        probability is met with a chance of ``1 - 0.8**number``. The search ends once it has that
        power, which with few inputs takes fewer calls, or once a call would add next to nothing. A
        larger number also seeks harder for thin bands with safe ground beyond. With 0, none is made
        once a failure is known.
        """
        self._set("ChallengesNumber", _checks.integer("number", number, 0))

    def getChallengesNumber(self) -> int:
        """Return the power of the search for hidden modes, as a number of extreme calls."""
        return self._settings["ChallengesNumber"]


class AdaptiveReliability(AdaptiveAlgorithm, EvidenceSettings, SystemAlgorithm):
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

    def _by_responses(self, study: Study) -> ByResponses:  # type: ignore[override]
        return (Verdict if self.getTargetProbability() else ByResponses)(study)

    def _completed(self, record: Record) -> Record:
        return replace(record, context={**record.context, "target": self.getTargetProbability()})

    def setTargetProbability(self, targetProbability: float | None) -> None:
        """Stop as soon as it is sure on which side of this target the probability lies.

        The result's :meth:`~otak.ReliabilityResult.getMeetsTarget` has the verdict, and its
        interval is as wide as the verdict allows. Near the target, the run goes on to
        :meth:`setMaximumCoefficientOfVariation`. None, the default, asks for the value itself.
        """
        target = targetProbability
        if target is not None:
            target = _checks.positive("targetProbability", target, 1.0)
        self._set("TargetProbability", target)

    def getTargetProbability(self) -> float | None:
        """Return the target, or None."""
        return self._settings["TargetProbability"]

    def _answer(self, study: Study) -> Steps:
        question = Probability(study)
        yield from question.catch_up()
        return (yield from converge(question))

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
        if self._settings.facts:
            raise RuntimeError(
                "verify() takes no evidence. Verify the prior probability, on the same journal."
            )
        prepare(self._loop, n)
        if not self._loop.study.asking:
            self.run()
        return self.getResult()
