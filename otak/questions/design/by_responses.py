"""A design from the responses of its solver: each constraint is an event under the design's law."""

from collections.abc import Generator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from otak._types import Array
from otak.core.belief import EVERYWHERE, Belief
from otak.core.calls import Calls
from otak.core.checks import Checks
from otak.core.domain import Domain
from otak.core.integral import Integral
from otak.core.limit_state import Section
from otak.core.paths import Point
from otak.core.probability import Step
from otak.core.updated import UpdatedLaw
from otak.inference.calibration import NOTHING
from otak.inference.estimate import Estimate, Stop
from otak.inference.request import MaySteps, Request
from otak.inference.study import Study
from otak.inference.system import SystemPosterior
from otak.problem.design_inputs import DesignInputs
from otak.problem.problem import Gate
from otak.questions import surprise
from otak.questions.design.choice import HINTS, MOST_ROUNDS, POLISHES, Choice
from otak.questions.design.constraint import margins_of
from otak.questions.family_by_responses import ROUGH, FamilyByResponses, MemberByResponses
from otak.questions.round import Round
from otak.questions.solvers import Solver

_MOST_CROWDED = 5  # steps in a row: an early surrogate may have a plateau that the model lacks
_CROWDED = Stop(
    False,
    "The design meets every target, but may not be the best, as a margin is no guide to the sizes. "
    "If it is the least of several in unlike units, divide each by its limit.",
)


class Constraint(MemberByResponses):
    """Its floor is its target."""

    family: "DesignByResponses"

    def __init__(self, design: "DesignByResponses", index: int) -> None:
        super().__init__(design, design.section(index), design.choice.targets[index])
        self.index = index

    def _power(self, step: Step) -> int:
        """No search is made while the design is still moving."""
        if not self.family.choice.is_anchored or self.family.rivals:
            return 0
        return self.study.settings["ChallengesNumber"]

    def hints(self) -> Array | None:
        """Failing points, in the coordinates in which a tail is drawn."""
        if self.is_decided or not self.last.possible:
            return None
        rng, given = self.study.rng, self.last.given
        u = self.last.possible.resample(HINTS, rng)
        if not self.question.evidence.facts:
            return u[:, self.family.section().axes]
        return np.hstack([u, rng.standard_normal((len(u), given.dimension - u.shape[1]))])


class DesignByResponses(FamilyByResponses):
    """Calls go first to the rivals of the best design, then to its constraints and their checks."""

    members: list[Constraint]
    _current: Constraint

    def __init__(self, study: Study, inputs: DesignInputs, targets: Sequence[float]) -> None:
        super().__init__(study, ())
        self._inputs, self.choice = inputs, Choice(study, inputs, targets)
        self.members, self._failure = [], self.section()
        self.rivals: list[Point] = []
        """The calls that would rule a cheaper design out."""
        self._evidence, self._rounds = Integral(study.rng), 0
        self._crowded_steps = 0
        self._law: UpdatedLaw | None = None

    def section(self, index: int | None = None, shares: Array | None = None) -> Section:
        """Of one constraint, or of their union; by default, at the best design."""
        problem = self.study.problem
        inputs = self._inputs.at(self.choice.best.shares if shares is None else shares)
        self.study.hold(inputs.middle())
        if index is not None:
            problem = replace(problem, gate=Gate(True, (problem.gate.members[index],)))
        return Section(problem, inputs, inputs.axes)

    def _first_point(self, solver: Solver, u: Array) -> Point:
        """The model is only called at designs that are allowed, so at the nearest of those."""
        if solver is not self.solvers[0]:
            return super()._first_point(solver, u)
        varying, u = self._inputs.varying, u.copy()
        row = np.argmin(cdist(u[None, varying], self._inputs.middles[:, varying]))
        u[varying] = self.study.rng.standard_normal(len(varying))
        return self.section(None, self._inputs.designs.candidates[row]), u

    def step(self, calls: Sequence[Calls], thorough: bool) -> Step | None:
        """The method for a margin finds the pieces of one that is crowded, and scales each."""
        step = super().step(calls, thorough)
        self._crowded_steps = self._crowded_steps + 1 if self._is_crowded else 0
        return step if self._is_last_resort or self._crowded_steps < _MOST_CROWDED else None

    @property
    def _is_crowded(self) -> bool:
        return any(tail.is_crowded for tail in self.choice.landscape.tails)

    def _neediest(self, thorough: bool) -> Constraint:
        study, choice = self.study, self.choice
        self._law = self._updated_law(thorough)
        fitted = SystemPosterior(
            study.problem, self.margins(Belief(self.whole, self.surrogates[0]))
        )
        choice.seek(partial(margins_of, study, fitted, law=self._law), thorough)
        calls = choice.rival_calls
        self.rivals = self.solvers[0].new(((self.whole, u) for u in calls.u), len(calls.u))
        self._follow(thorough)
        if not self.rivals and all(own.need < ROUGH for own in self.members):
            choice.is_anchored = True
        return max(self.members, key=lambda own: own.need)

    def _updated_law(self, thorough: bool) -> UpdatedLaw | None:
        """None without evidence, or while the surrogates hold it to be impossible."""
        if not self.question.evidence.facts:
            return None
        given = self.question.evidence.on(self.surrogates)
        self._evidence.weigh(Domain(EVERYWHERE, given), thorough)
        total = float(self._evidence.masses[0])
        return UpdatedLaw(given, total) if total > NOTHING else None

    def _follow(self, thorough: bool) -> None:
        """Weigh the constraints at the best design. Their checks count while it stays anchored."""
        choice, self._failure = self.choice, self.section()
        if not choice.is_anchored:
            self.members = [Constraint(self, index) for index in range(len(choice.targets))]
        for own in self.members:
            own.move(self.section(own.index))
            own.renew(thorough)
            choice.search.samplers[own.index].hints = own.hints()

    def _is_met(self, step: Step) -> bool:
        return not self.rivals and super()._is_met(step)

    def _add_own_calls(self, plan: Round) -> None:
        plan.add(self.rivals, optional=bool(np.any(self.choice.rival_calls.optional)))

    def report(self, estimate: Estimate, step: Step) -> None:
        axes, each = self.section().axes, []
        for own in (member.estimate for member in self.members):
            failures = own.failures and replace(own.failures, u=own.failures.u[:, axes])
            each.append(replace(own, failures=failures))
        details = {**estimate.details, **self.choice.details(), "estimates": each}
        if self._law:
            details |= {"total": self._law.total, "solver": self.surrogates[0]}
        whole = self.with_margins(replace(estimate, failures=None, details=details), step)
        self.study.report(whole, constraint=self._current.index, **self.choice.columns())

    def _conclude(self, step: Step, checks: Checks) -> MaySteps:
        stops, self._rounds = (yield from self._finished()), self._rounds + 1
        for _ in range(POLISHES):
            known = [0.0 if own.is_decided else own.estimate.probability for own in self.members]
            if not self.choice.polish(known):
                break
            self._follow(thorough=True)
            if self._rounds < MOST_ROUNDS and not all(own.is_met for own in self.members):
                return (yield from self._learn())
            stops = yield from self._finished()
        self._current = max(self.members, key=lambda own: own.estimate.probability / own.floor)
        worst = self._current.estimate
        self.report(replace(worst, details={**worst.details, "stops": stops}), step)
        if self._is_refuted(stops):
            return None
        stop, goes_on = self.choice.verdict([own.estimate for own in self.members], stops)
        if goes_on and self._rounds < MOST_ROUNDS:
            return (yield from self._learn())
        if stop.converged and self._is_crowded:
            return _CROWDED if self._is_last_resort else None
        return surprise.judged(stop, self.question.odds) if stop.converged else stop

    def _finished(self) -> Generator[Request, None, list[Stop]]:
        stops = []
        for own in self.members:
            stops.append((yield from own.finished()))
        return stops
