"""Several events on the responses of one solver: the nodes of a curve, a design's constraints."""

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from otak._types import Array
from otak.checks.agreement import contradicted
from otak.checks.check import Claim
from otak.core.calls import Calls
from otak.core.checks import Checks
from otak.core.limit_state import LimitState
from otak.core.probability import Step
from otak.core.scores import Scores
from otak.core.surrogate import Surrogate
from otak.inference.estimate import Estimate, Stop
from otak.inference.estimator import unchecked, with_allowance
from otak.inference.request import Request
from otak.inference.study import Study
from otak.questions import surprise
from otak.questions.by_responses import ByResponses, suits
from otak.questions.floor import UNDER_FLOOR, bounded, is_under
from otak.questions.round import Round

ROUGH = 0.3
"""A coefficient of variation: from here on, it is known about where failure lies."""
_ENDS = (-2.0, 2.0)  # standard deviations: a parameter's range lies between them


def suits_a_family(study: Study) -> bool:
    """Only the methods for a margin count the region where calls fail as failure."""
    is_composed = study.problem.wiring is not None and not study.failed_calls_fail
    return suits(study) and (is_composed or bool(study.settings.facts))


class MemberByResponses(ByResponses):
    """One event of a `family`, which fits the surrogates and makes the calls.

    Well under its `floor`, it only has to show that it lies there.
    """

    last: Step

    def __init__(self, family: "FamilyByResponses", limit_state: LimitState, floor: float) -> None:
        # Only the family makes a result, and so only it takes the time to copy the formulas.
        self.study, self._facts = family.study, family._facts
        self._audited = self._tested = 0
        self.question = self._question(limit_state, family.question.evidence)
        self.family, self.floor, self._is_last_resort = family, floor, True
        self.estimate = Estimate.unknown()
        """What the user gets if the run ends here."""
        self.weighed_at = -1
        """The calls that had been made by then."""
        self.is_checked = False
        """Whether its checks had no call to propose, when they were last asked."""
        self._surrogates: Sequence[Surrogate] = ()
        self._is_thorough = False

    @property
    def is_decided(self) -> bool:
        """Whether it only has to lie on one side of its floor, and clearly does."""
        return is_under(self.last.estimate, self.floor)

    @property
    def need(self) -> float:
        """The relative error that calls have yet to bring down."""
        return 0.0 if self.is_decided else self.last.variation

    @property
    def is_met(self) -> bool:
        return self._is_met(self.last)

    def renew(self, thorough: bool = False) -> bool:
        """Weigh it on the family's surrogates; False if that had been done."""
        family = self.family
        is_same = [*map(id, self._surrogates)] == [*map(id, family.surrogates)]
        if is_same and self._is_thorough >= thorough:
            return False
        self.solvers, self._surrogates = family.solvers, family.surrogates
        self._is_thorough = thorough
        earlier = list(self.solvers[0].fits.latest) if thorough else []
        step = self.question.weigh(self._surrogates, thorough, earlier=earlier)
        self.last, self.weighed_at = step, self.study.calls_made
        if self.is_decided:
            self.last = replace(step, rarest=max(step.rarest, self.floor))
        self.estimate = step.estimate
        if self.question.odds:
            self.estimate = self._provisional(self.last, self.checks())
        return True

    def move(self, limit_state: LimitState) -> None:
        """To a law nearby, under which its checks so far still count."""
        self.question.limit_state, self._surrogates = limit_state, ()
        vars(self).pop("_scores", None)

    @cached_property
    def _scores(self) -> Scores:
        """An input that its law fixes has the scale of its range over the family."""
        whole = self.family.whole
        ends = whole.sent_at(np.outer(_ENDS, np.ones(whole.dimension)))
        called = np.vstack([self.family.calls[0].inputs, ends[np.isfinite(ends).all(axis=1)]])
        return Scores(self.question.limit_state, called, self.study.rng)

    def checks(self) -> Checks:
        return self._checks(self.last, self.family.calls[0], self._scores)

    def add_calls(self) -> None:
        """Those that it wants, to the family's round."""
        self.renew()
        self._plan(self.last, self.checks(), self.family.calls)

    def finished(self) -> Generator[Request, None, Stop]:
        """Its `estimate` is then that of a large sample."""
        step, target = self.last, self.study.settings.target
        if not self.is_decided:
            return (yield from self._conclude(step, self.checks())) or Stop(False, "")
        final = with_allowance(step.estimate, unchecked(step.estimate).surrogate_variation, target)
        stop = self._concluded(final if final.probability else step.estimate, step)
        if self.estimate.above < self.floor / UNDER_FLOOR:
            stop = surprise.judged(Stop(True, ""), self.question.odds)
        if step.estimate.probability < self.floor:
            self.estimate = bounded(self.estimate, self.floor)
        return stop or Stop(False, "")

    def _is_met(self, step: Step) -> bool:
        return self.is_decided or super()._is_met(step)

    def _least_share(self, step: Step) -> float:
        return 1 / UNDER_FLOOR if self.is_decided else super()._least_share(step)

    def _audits(self, step: Step, checks: Checks) -> Iterator[Array]:
        return iter(()) if self.is_decided else super()._audits(step, checks)

    def _round(self, calls: Calls) -> Round:
        return self.family.round

    def report(self, estimate: Estimate, step: Step) -> None:
        self.estimate = estimate


class FamilyByResponses(ByResponses):
    """A subclass says which events there are, in `_neediest`, and concludes from them all."""

    members: Sequence[MemberByResponses]
    """In the order of their checks."""
    calls: Sequence[Calls]
    surrogates: Sequence[Surrogate]
    round: Round

    def __init__(self, study: Study, fresh: Sequence[int]) -> None:
        super().__init__(study, fresh)
        self.whole = self._failure = self.question.limit_state
        """Its law covers those of all the members."""
        self._is_last_resort, self._is_thorough = bool(study.settings.facts), False

    def _neediest(self, thorough: bool) -> MemberByResponses:
        """The member whose error is the largest, weighed on the present surrogates."""
        raise NotImplementedError

    def step(self, calls: Sequence[Calls], thorough: bool) -> Step | None:
        """That of the rarest member, which says how far out the surrogates must hold."""
        self.calls, self._is_thorough = calls, thorough
        self.surrogates = self.fitted(calls, self._failure)
        lead = self._current = self._neediest(thorough)
        if lead.question.odds:
            weighed = (own for own in self.members if own.question.odds)
            lead = min(weighed, key=lambda own: (own.last.rarest, -own.last.estimate.probability))
        self.question = lead.question
        return replace(self._current.last, rarest=lead.last.rarest, likeliest=lead.last.likeliest)

    def _is_met(self, step: Step) -> bool:
        return self._current.is_met

    def _provisional(self, step: Step, checks: Checks) -> Estimate:
        self.study.notes.pop("search", None)
        return self._current.estimate

    def _plan(self, step: Step, checks: Checks, calls: Sequence[Calls]) -> Round:
        """The members that are not yet known share the workers; then each is checked in turn."""
        plan = self.round = self._round(calls[0])
        self._add_own_calls(plan)
        unmet = sorted((own for own in self.members if not own.is_met), key=lambda own: -own.need)
        workers = plan.workers
        for rank, member in enumerate(unmet[:workers], 1):
            plan.workers = math.ceil(rank * workers / min(len(unmet), workers))
            member.add_calls()
        for member in () if unmet else self.members:
            if not plan and (self._is_thorough or not member.is_checked):
                member.add_calls()
                member.is_checked = not plan
        return plan

    def _add_own_calls(self, plan: Round) -> None:
        """Those that no member would ask for."""

    def _is_refuted(self, stops: Sequence[Stop]) -> bool:
        """Whether the margin should be learnt after all, given the answer that was reported."""
        if self._is_last_resort:
            return False
        has_crashes = self.study.observations().crash_region is not None
        is_poor = has_crashes and not all(stop.converged for stop in stops)
        return is_poor or bool(contradicted(Claim.last(self.study))[0])
